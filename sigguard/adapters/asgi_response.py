"""Sending a refusal, or the app's response, over ASGI."""

from collections.abc import Callable
from functools import partial

from starlette.types import Message, Receive, Scope, Send

from sigguard.adapters.asgi_ports import LoopPorts
from sigguard.attempt import Attempt
from sigguard.keys.server import ResponsePolicy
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
    _start: Message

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
            if self._attempt.claim:
                await self._ports.settle(self._attempt, message["status"])
            if self._policy:
                held = self._hold(message)
                if not held.unsigned_because:
                    self._start, self._held = message, held
                    return None
                message = {**message, "headers": _raw(held.unsigned())}
        elif message["type"] == "http.response.body" and self._held and self._policy:
            held, more = self._held, message.get("more_body", False)
            held.add(message.get("body", b""))
            if held.unsigned_because:
                await self._flush(held.unsigned(), more)
            elif not more:
                sign = partial(held.signed, self._attempt, self._policy, self._clock)
                signed = await self._ports.signing.run(sign, is_large=held.size > LARGE_BODY)
                await self._flush(signed, more)
            return None
        return await self._send(message)

    def _hold(self, start: Message) -> HeldResponse:
        headers = [(k.decode("latin-1"), v.decode("latin-1")) for k, v in start.get("headers", ())]
        return HeldResponse(self._attempt.request.method, start["status"], headers, self._limit)

    async def _flush(self, response: Response, more: bool) -> None:
        self._held = None
        await self._send({**self._start, "headers": _raw(response)})
        await self._send({"type": "http.response.body", "body": response.body, "more_body": more})


def _raw(response: Response) -> list[tuple[bytes, bytes]]:
    return [(k.lower().encode("latin-1"), v.encode("latin-1")) for k, v in response.headers]
