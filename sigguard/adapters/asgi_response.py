"""Sending a refusal, or the app's response, over ASGI."""

from starlette.types import Message, Receive, Scope, Send

from sigguard.messages.http import Pair, Response
from sigguard.pipeline.gate import FollowUp
from sigguard.pipeline.responses import HeldResponse

_POLICY_VIOLATION = 1008


async def send_answer(scope: Scope, receive: Receive, send: Send, response: Response) -> None:
    kind = "http.response"
    if scope["type"] == "websocket":
        await receive()
        kind = "websocket.http.response"
        if kind not in (scope.get("extensions") or ()):
            return await send({"type": "websocket.close", "code": _POLICY_VIOLATION})
    await send(
        {"type": f"{kind}.start", "status": response.status, "headers": _raw(response.headers)}
    )
    return await send({"type": f"{kind}.body", "body": response.body})


class Responder:
    """Takes one response to the client by way of the gate's follow-up.

    A response is held until its last body message, which comes before background tasks.
    """

    _held: HeldResponse | None = None
    _start: Message | None = None  # while it is held back

    def __init__(self, send: Send, follow_up: FollowUp) -> None:
        self._send, self._follow_up = send, follow_up

    async def send(self, message: Message) -> None:
        if message["type"] == "http.response.start":
            return await self._begin(message)
        held = self._held
        if held is None or message["type"] != "http.response.body":
            return await self._send(message)
        more = message.get("more_body", False)
        if self._start is not None:
            held.add(message.get("body", b""))
            if more and held.has_body and not held.streams_because:
                return None
            message = {**message, "body": await self._send_off(self._start, held)}
        elif not (held.has_body or held.streams_because):
            message = {**message, "body": b""}
        if not more:
            await self._follow_up.ended()
        return await self._send(message)

    async def _begin(self, start: Message) -> None:
        headers = [(k.decode("latin-1"), v.decode("latin-1")) for k, v in start.get("headers", ())]
        if not self._follow_up.holds:
            return await self._send({**start, "headers": _raw(self._follow_up.headers(headers))})
        self._start, self._held = start, self._follow_up.hold(start["status"], headers)
        if self._held.streams_because:
            await self._send_off(start, self._held)
        return None

    async def _send_off(self, start: Message, held: HeldResponse) -> bytes:
        """Send the status and headers, and return the body that was held."""
        self._start, response = None, await self._follow_up.send_off(held)
        await self._send({**start, "headers": _raw(response.headers)})
        return response.body


def _raw(headers: list[Pair]) -> list[tuple[bytes, bytes]]:
    return [(k.lower().encode("latin-1"), v.encode("latin-1")) for k, v in headers]
