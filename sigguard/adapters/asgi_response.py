"""Sending a refusal, or the app's response, over ASGI."""

from collections.abc import Callable
from functools import partial

from starlette.types import Message, Receive, Scope, Send

from sigguard.adapters.asgi_ports import LoopPorts
from sigguard.attempt import Attempt
from sigguard.config.signing_keys import ResponsePolicy
from sigguard.messages.http import Response
from sigguard.messages.limits import LARGE_BODY
from sigguard.responses import HeldResponse

_POLICY_VIOLATION = 1008


async def refuse(scope: Scope, receive: Receive, send: Send, response: Response) -> None:
    kind = "http.response"
    if scope["type"] == "websocket":
        await receive()
        kind = "websocket.http.response"
        if kind not in (scope.get("extensions") or ()):
            return await send({"type": "websocket.close", "code": _POLICY_VIOLATION})
    await send({"type": f"{kind}.start", "status": response.status, "headers": _raw(response)})
    return await send({"type": f"{kind}.body", "body": response.body})


class Responder:
    """Holds one response back until its last body message, which is before background tasks."""

    _held: HeldResponse | None = None
    _start: Message | None = None

    def __init__(
        self,
        send: Send,
        attempt: Attempt,
        policy: ResponsePolicy | None,
        ports: LoopPorts,
        limit: int,
        clock: Callable[[], float],
    ) -> None:
        self._send, self._attempt, self._policy = send, attempt, policy
        self._ports, self._limit, self._clock = ports, limit, clock

    async def send(self, message: Message) -> None:
        if message["type"] == "http.response.start":
            return await self._begin(message)
        held = self._held
        if message["type"] != "http.response.body" or not (held and self._policy):
            return await self._send(message)
        more = message.get("more_body", False)
        held.add(message.get("body", b""))
        if self._start is None:  # the headers of a response with no body have gone out
            return await self._send({**message, "body": b""})
        if held.unsigned_because:
            response = held.unsigned()
        elif more and held.has_body:
            return None
        else:
            sign = partial(held.signed, self._attempt, self._policy, self._clock)
            response = await self._ports.signing.run(sign, is_large=held.size > LARGE_BODY)
        start, self._start, self._held = self._start, None, None if held.has_body else held
        await self._commit({**start, "headers": _raw(response)})
        return await self._send(
            {"type": "http.response.body", "body": response.body, "more_body": more}
        )

    async def _begin(self, start: Message) -> None:
        if self._policy is None:
            return await self._commit(start)
        headers = [(k.decode("latin-1"), v.decode("latin-1")) for k, v in start.get("headers", ())]
        held = HeldResponse(self._attempt.request.method, start["status"], headers, self._limit)
        if held.unsigned_because:
            return await self._commit({**start, "headers": _raw(held.unsigned())})
        self._start, self._held = start, held
        return None

    async def _commit(self, start: Message) -> None:
        """Only now is the status the sender's answer. A claim is released before they see it."""
        if self._attempt.claim:
            await self._ports.settle(self._attempt, start["status"])
        await self._send(start)


def _raw(response: Response) -> list[tuple[bytes, bytes]]:
    return [(k.lower().encode("latin-1"), v.encode("latin-1")) for k, v in response.headers]
