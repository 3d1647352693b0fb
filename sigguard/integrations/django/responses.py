"""Django's responses: making one of ours, and taking the app's through a checkpoint.

The app's response stays the same object, so tests and middleware find its other attributes.
"""

from collections.abc import AsyncIterator, Generator, Iterator
from itertools import chain
from typing import Any, Self

from asgiref.sync import async_to_sync, sync_to_async
from django.db import connections
from django.http import HttpResponse

from sigguard._util.concurrency import run_blocking
from sigguard.integrations.django.requests import is_asgi
from sigguard.messages.http import Pair, Response
from sigguard.pipeline.checkpoints import Checkpoint
from sigguard.pipeline.responses import HeldResponse


class _Answer(HttpResponse):  # type: ignore[misc]
    """A response of our own, which also works where Django awaits a view's result."""

    def __await__(self) -> Generator[None, None, Self]:
        """An async class-based view has a plain `dispatch`, whose result Django awaits."""
        yield from ()
        return self


def to_django(response: Response) -> Any:
    """Return one of our responses as Django's."""
    made = _Answer(response.body, status=response.status)
    set_headers(made, response.headers)
    return made


def set_headers(response: Any, headers: list[Pair]) -> None:
    """Give a response exactly these headers.

    Django keeps one value for a name, and cookies apart.
    """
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


def atomic_aliases(view: object) -> list[str]:
    """Return the databases in which `ATOMIC_REQUESTS` gives this view a transaction."""
    exempt = getattr(view, "_non_atomic_requests", ())
    databases = connections.settings.items()
    return [alias for alias, each in databases if each["ATOMIC_REQUESTS"] and alias not in exempt]


class AtomicRequest:
    """Shows whether the transaction of `ATOMIC_REQUESTS` is rolled back, though the answer is 200.

    It is an `on_commit` function, which a commit calls and a rollback drops. No hook of ours runs
    inside that transaction, so it is put on the connection's list just before.
    """

    def __init__(self, alias: str) -> None:
        connection = self._connection = connections[alias]
        connection.ensure_connection()  # That would empty the list.
        self._depth = len(connection.atomic_blocks)
        self._is_committed = False
        connection.run_on_commit.append((self, self._commit, False))

    def __contains__(self, savepoint: str) -> bool:
        """Whether a savepoint's rollback drops this. In a `TestCase`, the transaction is one."""
        return len(self._connection.atomic_blocks) <= self._depth

    def _commit(self) -> None:
        self._is_committed = True

    def was_rolled_back(self) -> bool:
        """Stop watching, and return whether the function was dropped."""
        waiting = self._connection.run_on_commit
        ours = [each for each in waiting if each[0] is self]
        for each in ours:
            waiting.remove(each)
        return not (self._is_committed or ours)


async def send_off(request: Any, response: Any, checkpoint: Checkpoint, is_async: bool) -> None:
    """Take a response through the checkpoint. `is_async` is whether the event loop runs this."""
    if not checkpoint.holds:
        set_headers(response, checkpoint.headers(response.status_code, list(response.items())))
        return
    held = checkpoint.hold(response.status_code, list(response.items()))
    rest: Any = None  # what remains of a stream, if anything has been taken from it
    if not response.streaming:
        held.add(response.content)
    elif held.wants_more:
        if is_async and response.is_async:
            rest = await _collect_async(response, held)
        elif is_async:
            rest = await sync_to_async(_collect)(response, held)
        elif response.is_async and is_asgi(request):
            rest = async_to_sync(_collect_async)(response, held)
        else:  # Under WSGI, Django itself reads an async stream whole.
            rest = _collect(response, held)

    sent = await checkpoint.send_off(held)
    set_headers(response, sent.headers)
    if not response.streaming:
        if held.has_body:
            response.content = sent.body
        await checkpoint.ended()
        return
    if rest is None:
        if checkpoint.is_final:
            return
        rest = response.streaming_content
    if isinstance(rest, AsyncIterator):
        response.streaming_content = _to_the_end_async(sent.body, rest, checkpoint)
    elif checkpoint.is_final:
        response.streaming_content = chain([sent.body], rest)
    elif is_async:
        response.streaming_content = _to_the_end_async(sent.body, _in_a_thread(rest), checkpoint)
    else:
        response.streaming_content = _to_the_end(sent.body, rest, checkpoint)


def _collect(response: Any, held: HeldResponse) -> Iterator[bytes]:
    """Take from a stream until it ends or must go out, and return the rest."""
    chunks: Iterator[bytes] = iter(response)
    while held.wants_more and (chunk := next(chunks, None)) is not None:
        held.add(chunk)
    return chunks


async def _collect_async(response: Any, held: HeldResponse) -> AsyncIterator[bytes]:
    """Like `_collect`, for an async stream."""
    chunks: AsyncIterator[bytes] = aiter(response.streaming_content)
    while held.wants_more and (chunk := await anext(chunks, None)) is not None:
        held.add(chunk)
    return chunks


def _to_the_end(first: bytes, rest: Iterator[bytes], checkpoint: Checkpoint) -> Iterator[bytes]:
    """Yield the whole body, and tell the checkpoint how it ends."""
    try:
        yield first
        yield from rest
    except BaseException as error:
        run_blocking(checkpoint.raised(error))
        raise
    run_blocking(checkpoint.ended())


async def _to_the_end_async(
    first: bytes, rest: AsyncIterator[bytes], checkpoint: Checkpoint
) -> AsyncIterator[bytes]:
    """Like `_to_the_end`, for an async stream."""
    try:
        yield first
        async for chunk in rest:
            yield chunk
    except BaseException as error:
        await checkpoint.raised(error)
        raise
    await checkpoint.ended()


async def _in_a_thread(chunks: Iterator[bytes]) -> AsyncIterator[bytes]:
    """Yield a blocking stream's chunks without holding the event loop."""
    while (chunk := await sync_to_async(lambda: next(chunks, None))()) is not None:
        yield chunk
