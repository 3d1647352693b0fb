"""One connection to one node. `blocking.py` and `on_loop.py` say how it waits."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import Any

from redis import exceptions
from redis.backoff import NoBackoff

from sigguard.errors import StoreError, printable
from sigguard.replay.redis.address import Node, Options
from sigguard.replay.redis.shards import Script

# For each round trip of the handshake. No request waits that long: connecting goes on without it.
HANDSHAKE_SECONDS = 2.0
# How long a connection's user waits for a connection at a time, since others are queued behind it.
CONNECT_SECONDS = 0.1
REPLICA_WAIT_SECONDS = 0.5
# A reply that is this much later than usual is given up, in time to try a new connection.
_REPLY_SECONDS = 0.45
_SLOWEST_REPLY_SECONDS = 1.5
# A connection that was not used for this long is closed when a connection to a new node is opened.
IDLE_SECONDS = 60
CUT_SHORT = "the claims that were sent together with this one were cut short."

# A command's name and its arguments.
Command = Sequence[str]
# A script, and what follows it in a command: the number of keys, the keys and the arguments.
Call = tuple[Script, Command]


class NotYet(StoreError):
    """Nothing was done, and the operation may succeed in a moment."""


class Interrupted(StoreError):
    """The connection failed while in use. The operation may or may not have been done."""


class Connection(ABC):
    """A connection to one node, around a *raw* one of redis-py's.

    It has one user at a time. After any failure it drops the raw connection and starts afresh, so
    that a late reply is never taken for the answer to another command.
    """

    def __init__(self, node: Node, options: Options) -> None:
        self.node = node
        self._options = dict(options)
        self._raw: Any = None
        self._reply_timeout = _REPLY_SECONDS
        self.used_at = self.now()
        self._loaded: set[Script] = set()
        self._may_call_by_hash = True

    @abstractmethod
    def now(self) -> float:
        """Return the time in which this connection's deadlines are given."""

    @abstractmethod
    async def _connect(self) -> tuple[Any, float] | None:
        """Return a new connection and how long it took, or None if it is still being made."""

    @abstractmethod
    async def _round_trip(self, packed: list[bytes], timeouts: Sequence[float]) -> list[Any]:
        """Send the commands, and wait that long for each reply. Errors are replies."""

    @abstractmethod
    async def drop(self) -> None:
        """Close the connection, and give up one that is being made."""

    async def ask(self, commands: Sequence[Command]) -> list[Any]:
        """Return a reply for each command. Raise `NotYet` while there is no connection."""
        if self._raw is None:
            await self._open()
        timeouts = [self._reply_timeout] * len(commands)
        if commands[-1][0] == "WAIT":
            timeouts[-1] += REPLICA_WAIT_SECONDS
        started = self.now()
        self.used_at = started
        try:
            replies = await self._round_trip([_pack(commands)], timeouts)
        except BaseException as error:
            await self.drop()
            if isinstance(error, Exception):
                raise Interrupted(self.describe(error)) from None
            raise
        self._reply_timeout = min(self._reply_timeout, _REPLY_SECONDS + 2 * (self.now() - started))
        return replies

    async def run(self, calls: Sequence[Call], after: Sequence[Command]) -> list[Any]:
        """Run the scripts, and then the commands `after`, which see all of their writes.

        A script that Redis does not know by its hash is sent again as text. So are the commands
        `after`, which would otherwise miss its writes.
        """
        commands = [*map(self._command, calls), *after]
        replies = await self.ask(commands)
        unknown = [
            index
            for index, reply in enumerate(replies)
            if isinstance(reply, Exception) and self._needs_text(commands[index], reply)
        ]
        if unknown:
            unknown_calls = [calls[index] for index in unknown]
            again = [("EVAL", script.text, *words) for script, words in unknown_calls]
            places = [*unknown, *range(len(calls), len(replies))]
            for index, reply in zip(places, await self.ask([*again, *after]), strict=True):
                replies[index] = reply
        return replies

    def describe(self, error: BaseException) -> str:
        """Say what went wrong, without a password."""
        text = f"{type(error).__name__}: {str(error) or 'no answer in time.'}"
        for name in ("password", "ssl_password"):
            secret = self._options.get(name)
            if secret:
                text = text.replace(str(secret), "***").replace(repr(secret)[1:-1], "***")
        return f"Redis failed at {self.node}: {printable(text, 300)}"

    def _make_raw(self, api: Any, retry: Any) -> Any:
        """Return a raw connection of redis-py's blocking or asyncio `api`, not yet connected.

        redis-py's own retries are off, so that the time taken stays bounded.
        """
        options = self._options | {
            "retry": retry(NoBackoff(), 0),
            "protocol": 2,
            "socket_timeout": HANDSHAKE_SECONDS,
            "socket_connect_timeout": HANDSHAKE_SECONDS,
        }
        if self.node.port is None:
            return api.UnixDomainSocketConnection(path=self.node.host, **options)
        kind = api.SSLConnection if options.pop("ssl", False) else api.Connection
        return kind(host=self.node.host, port=self.node.port, **options)

    async def _open(self) -> None:
        """Connect, and set the time-out for replies by how long that took."""
        self.used_at = self.now()
        try:
            made = await self._connect()
        except Exception as error:
            raise StoreError(self.describe(error)) from None
        if made is None:
            raise NotYet(f"Redis failed at {self.node}: no connection in time.")
        self._raw, seconds = made
        self._reply_timeout = min(_REPLY_SECONDS + 2 * seconds, _SLOWEST_REPLY_SECONDS)

    def _command(self, call: Call) -> Command:
        """Return the command that calls a script: as text once, and then by its hash if allowed."""
        script, words = call
        if self._may_call_by_hash and script in self._loaded:
            return ("EVALSHA", script.sha, *words)
        self._loaded.add(script)
        return ("EVAL", script.text, *words)

    def _needs_text(self, command: Command, error: Exception) -> bool:
        """Return whether a script must be sent again as text, and remember an ACL's refusal."""
        if command[0] != "EVALSHA":
            return False
        is_refused = (
            isinstance(error, exceptions.NoPermissionError) or "evalsha" in str(error).lower()
        )
        if is_refused:
            self._may_call_by_hash = False
        return is_refused or isinstance(error, exceptions.NoScriptError)


def _pack(commands: Sequence[Command]) -> bytes:
    """Encode commands in RESP, Redis's protocol.

    redis-py's own packing, which takes any type, costs about 14 µs more for one claim.
    """
    parts = []
    for command in commands:
        parts.append(b"*%d\r\n" % len(command))
        for word in map(str.encode, command):
            parts.append(b"$%d\r\n%b\r\n" % (len(word), word))
    return b"".join(parts)
