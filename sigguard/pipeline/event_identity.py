"""Which deliveries are one event at one endpoint.

An event has two names. Its *name* holds all that can tell two endpoints apart. Only a success
under that name lets sigguard answer in the app's place. Its *alias* holds less, so that more
deliveries share it, and can only cause a mark.

Nothing that the holder of a copy can vary freely goes into a name, unless something already does.
Otherwise one callback could be delivered without end, and fill the store.
"""

import os
from collections.abc import Sequence
from hashlib import sha256
from urllib.parse import parse_qsl

from sigguard.config.settings import Settings
from sigguard.keys.key import Key, material_digest
from sigguard.pipeline.results import Signed
from sigguard.replay.claims import GRACE_SECONDS
from sigguard.replay.event_names import Part, make_id
from sigguard.replay.events import Delivery
from sigguard.schemes.registry import runs_our_code


def alias_of(signed: Signed, key: Key) -> str:
    """Return the event's alias under this key's id. It is the only name that older workers know.

    Few senders sign the route. Without it here, a copy on another route could use up the event.
    """
    request = signed.request
    return make_id(key, "event", (request.method, request.route, *_which_event(signed)))


def name_of(signed: Signed, settings: Settings) -> str:
    """Return the event's name at this endpoint."""
    request = signed.request
    endpoint: list[Part] = [
        material_digest(signed.key),
        settings.public_origin or "",
        settings.path_prefix,
        request.mount,
        request.method,
        request.route,
    ]
    parts = [*endpoint, *_which_event(signed)]
    if signed.event.id is None:
        parts += _unsigned_parts(signed)
    return make_id(signed.key, "endpoint", parts)


def delivery_of(
    signed: Signed, key: Key, name: str, now: float, closes_at: float | None
) -> Delivery:
    """Return this arrival of the event. `closes_at` is the end of the request's window."""
    text = signed.event.text
    text_digest = signed.digest if text is None else sha256(text).digest()
    expires_at = now + (key.remember or 0)
    if closes_at is not None:
        # Under `once` no claim is made, so the event itself must outlast the request's window.
        expires_at = max(expires_at, closes_at + GRACE_SECONDS)
    return Delivery(
        event=name,
        text=make_id(key, "text", [text_digest]),
        token=os.urandom(8).hex(),
        started_at=now,
        expires_at=expires_at,
    )


def _which_event(signed: Signed) -> Sequence[Part]:
    event = signed.event
    if event.id is not None:
        return "id", event.id
    return "text", signed.digest, event.unsigned_id


def _unsigned_parts(signed: Signed) -> Sequence[Part]:
    """Return what else tells apart deliveries of one signed text."""
    request = signed.request
    if signed.event.unsigned_id:
        # A copy can vary that id anyway, and merchants often type one secret for many endpoints.
        return request.headers.get("host", ""), request.query
    if runs_our_code(signed.scheme):
        return ()
    # A user's scheme names its unsigned values, but not where they are. One may be the status.
    in_query = [name for name, _ in parse_qsl(request.query, keep_blank_values=True)]
    elsewhere = sorted(set(signed.reading.unsigned).difference(in_query))
    if not elsewhere:
        return ()
    return [request.body, *(request.headers.get(name.lower(), "") for name in elsewhere)]
