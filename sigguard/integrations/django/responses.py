"""Django's responses: making one of ours, and taking the app's through the gate's follow-up.

The app's response stays the same object, so tests and middleware find its other attributes.
"""

from collections.abc import AsyncIterator, Generator, Iterator
from itertools import chain
from typing import Any, Self

from asgiref.sync import sync_to_async
from django.http import HttpResponse

from sigguard.coroutines import run_blocking
from sigguard.messages.http import Pair, Response
from sigguard.pipeline.gate import FollowUp
from sigguard.pipeline.responses import HeldResponse


class _Answer(HttpResponse):  # type: ignore[misc]
    def __await__(self) -> Generator[None, None, Self]:
        """An async class-based view has a plain `dispatch`, whose result Django awaits."""
        yield from ()
        return self


def to_django(response: Response) -> Any:
    made = _Answer(response.body, status=response.status)
    set_headers(made, response.headers)
    return made


def set_headers(response: Any, headers: list[Pair]) -> None:
    """Django keeps one value for a name, and cookies apart."""
    values: dict[str, tuple[str, str]] = {}
    for name, value in headers:
        if name.lower() == "set-cookie" and name not in response:
            response.cookies.load(value)
        elif earlier := values.get(name.lower()):
            values[name.lower()] = name, f"{earlier[1]}, {value}"
        else:
            values[name.lower()] = name, value
    for name, value in list(response.items()):
        if values.get(name.lower()) == (name, value):
            del values[name.lower()]
        else:
            del response[name]
    for name, value in values.values():
        response[name] = value


def hold(response: Any, follow_up: FollowUp) -> HeldResponse | None:
    """Return None if the response only needed its headers changed."""
    if not follow_up.holds:
        set_headers(response, follow_up.headers(response.status_code, list(response.items())))
        return None
    held = follow_up.hold(response.status_code, list(response.items()))
    if not response.streaming:
        held.add(response.content)
    return held


def collect(response: Any, held: HeldResponse) -> Iterator[bytes]:
    """Take from a stream until it ends or must go out, and return the rest."""
    chunks: Iterator[bytes] = iter(response)
    while held.wants_more and (chunk := next(chunks, None)) is not None:
        held.add(chunk)
    return chunks


async def collect_async(response: Any, held: HeldResponse) -> AsyncIterator[bytes]:
    chunks: AsyncIterator[bytes] = aiter(response.streaming_content)
    while held.wants_more and (chunk := await anext(chunks, None)) is not None:
        held.add(chunk)
    return chunks


async def send_off(
    response: Any,
    held: HeldResponse,
    rest: Iterator[bytes] | AsyncIterator[bytes] | None,
    follow_up: FollowUp,
    *,
    is_async: bool,
) -> None:
    """`rest` is what remains of a stream, or None if nothing was taken from it."""
    sent = await follow_up.send_off(held)
    set_headers(response, sent.headers)
    if not response.streaming:
        if held.has_body:
            response.content = sent.body
        await follow_up.ended()
        return
    if rest is None:
        if follow_up.is_final:
            return
        rest = response.streaming_content
    if isinstance(rest, AsyncIterator):
        response.streaming_content = _to_the_end_async(sent.body, rest, follow_up)
    elif follow_up.is_final:
        response.streaming_content = chain([sent.body], rest)
    elif is_async:
        response.streaming_content = _to_the_end_async(sent.body, _in_a_thread(rest), follow_up)
    else:
        response.streaming_content = _to_the_end(sent.body, rest, follow_up)


def _to_the_end(first: bytes, rest: Iterator[bytes], follow_up: FollowUp) -> Iterator[bytes]:
    try:
        yield first
        yield from rest
    except BaseException as error:
        run_blocking(follow_up.raised(error))
        raise
    run_blocking(follow_up.ended())


async def _to_the_end_async(
    first: bytes, rest: AsyncIterator[bytes], follow_up: FollowUp
) -> AsyncIterator[bytes]:
    try:
        yield first
        async for chunk in rest:
            yield chunk
    except BaseException as error:
        await follow_up.raised(error)
        raise
    await follow_up.ended()


async def _in_a_thread(chunks: Iterator[bytes]) -> AsyncIterator[bytes]:
    while (chunk := await sync_to_async(lambda: next(chunks, None))()) is not None:
        yield chunk
