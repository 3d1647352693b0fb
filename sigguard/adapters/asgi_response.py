"""Sending a refusal, or the app's response, over ASGI."""

from starlette.types import Message, Receive, Scope, Send

from sigguard.messages.http import Response
from sigguard.pipeline.gate import FollowUp
from sigguard.pipeline.responses import HeldResponse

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

    def __init__(self, send: Send, follow_up: FollowUp) -> None:
        self._send, self._follow_up = send, follow_up

    async def send(self, message: Message) -> None:
        if message["type"] == "http.response.start":
            return await self._begin(message)
        held = self._held
        if message["type"] != "http.response.body" or not held:
            return await self._send(message)
        more = message.get("more_body", False)
        held.add(message.get("body", b""))
        if self._start is None:  # the headers of a response with no body have gone out
            return await self._send({**message, "body": b""})
        if more and held.has_body and not held.unsigned_because:
            return None
        response = await self._follow_up.finished(held)
        start, self._start, self._held = self._start, None, None if held.has_body else held
        await self._commit({**start, "headers": _raw(response)})
        return await self._send(
            {"type": "http.response.body", "body": response.body, "more_body": more}
        )

    async def _begin(self, start: Message) -> None:
        headers = [(k.decode("latin-1"), v.decode("latin-1")) for k, v in start.get("headers", ())]
        if (held := self._follow_up.hold(start["status"], headers)) is None:
            return await self._commit(start)
        if held.unsigned_because:
            return await self._commit({**start, "headers": _raw(held.unsigned())})
        self._start, self._held = start, held
        return None

    async def _commit(self, start: Message) -> None:
        """Only now is the status the sender's answer. A claim is released before they see it."""
        await self._follow_up.settle(start["status"])
        await self._send(start)


def _raw(response: Response) -> list[tuple[bytes, bytes]]:
    return [(k.lower().encode("latin-1"), v.encode("latin-1")) for k, v in response.headers]
