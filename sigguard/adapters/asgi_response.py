"""Sending a refusal, or the app's response, over ASGI."""

from collections.abc import Sequence

from starlette.types import Message, Receive, Scope, Send

from sigguard.messages.http import Pair, Response
from sigguard.pipeline.outcomes import Checkpoint
from sigguard.pipeline.responses import HeldResponse

_POLICY_VIOLATION = 1008
# The bytes of these never pass through the middleware, so they could not be held back.
_FILE_EXTENSIONS = (
    "http.response.pathsend",
    "http.response.zerocopy",
    "http.response.zerocopysend",
)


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
    """Takes one response to the client by way of a checkpoint.

    A response is held until its last body message, which comes before background tasks.
    """

    _held: HeldResponse | None = None
    _start: Message | None = None  # while it is held back
    _waiting: tuple[Message, ...] = ()  # what must follow the start, such as a server push
    _encodings: Sequence[tuple[bytes, bytes]] = ()

    def __init__(self, scope: Scope, send: Send, checkpoint: Checkpoint) -> None:
        """Hide from the app whatever would let it answer with bytes that we cannot read."""
        self._scope, self._send, self._checkpoint = scope, send, checkpoint
        if checkpoint.signs:
            lines = scope["headers"]
            self._encodings = [line for line in lines if line[0].lower() == b"accept-encoding"]
            if self._encodings:
                scope["headers"] = [line for line in lines if line not in self._encodings]
        if checkpoint.needs_body and (extensions := scope.get("extensions")):
            scope["extensions"] = {k: v for k, v in extensions.items() if k not in _FILE_EXTENSIONS}

    def give_back(self) -> None:
        """Put `Accept-Encoding` into the scope again, for compression further out."""
        if self._encodings:
            self._scope["headers"] = [*self._scope["headers"], *self._encodings]
            self._encodings = ()

    async def send(self, message: Message) -> None:
        if message["type"] == "http.response.start":
            return await self._begin(message)
        held = self._held
        if held is None:
            return await self._send(message)
        if message["type"] != "http.response.body":
            return await self._send_extension(message)
        more = message.get("more_body", False)
        if self._start is not None:
            held.add(message.get("body", b""))
            if more and held.wants_more:
                return None
            message = {**message, "body": await self._send_off(self._start, held)}
        elif not (held.has_body or held.streams_because):
            message = {**message, "body": b""}
        if not more:
            await self._checkpoint.ended()
        return await self._send(message)

    async def _send_extension(self, message: Message) -> None:
        if self._start is None:
            return await self._send(message)
        if message["type"] in _FILE_EXTENSIONS:
            raise RuntimeError(f"{message['type']} was not offered, since sigguard needs the body.")
        self._waiting += (message,)
        return None

    async def _begin(self, start: Message) -> None:
        self.give_back()
        headers = [(k.decode("latin-1"), v.decode("latin-1")) for k, v in start.get("headers", ())]
        if not self._checkpoint.holds:
            headers = self._checkpoint.headers(start["status"], headers)
            return await self._send({**start, "headers": _raw(headers)})
        self._start, self._held = start, self._checkpoint.hold(start["status"], headers)
        if self._held.streams_because:
            await self._send_off(start, self._held)
        return None

    async def _send_off(self, start: Message, held: HeldResponse) -> bytes:
        """Send the status and headers, and return the body that was held."""
        self._start, response = None, await self._checkpoint.send_off(held)
        if start.get("trailers"):
            # Under HTTP/1.1, only a response with no declared length can have trailers.
            response = response.with_headers({"content-length": None})
        await self._send({**start, "headers": _raw(response.headers)})
        for message in self._waiting:
            await self._send(message)
        return response.body


def _raw(headers: list[Pair]) -> list[tuple[bytes, bytes]]:
    return [(k.lower().encode("latin-1"), v.encode("latin-1")) for k, v in headers]
