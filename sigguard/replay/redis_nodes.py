"""Reaching Redis: which node owns a slot, and how threads and event loops wait for it.

redis-py's connections do the protocol, TLS and the login. Its clients are not used. They cost more
than a claim does, the cluster's sends `WAIT` to another node than the write, and they find nodes
with commands that a restricted user need not have.
"""

import asyncio
import math
import threading
import time
from abc import ABC, abstractmethod
from collections import deque
from collections.abc import Awaitable, Callable, Sequence
from contextlib import suppress
from itertools import chain, starmap
from typing import Any

import redis.asyncio
from redis.exceptions import RedisError, ResponseError

from sigguard._util.concurrency import LazyTimer, run_blocking, wait_in_thread
from sigguard.errors import StoreError, printable
from sigguard.replay.redis_address import Node, Options, RedisAddress

# So many steps hold Redis up for a few milliseconds.
MAX_BATCH = 256
REPLICA_WAIT_SECONDS = 0.5
# For each round trip of the handshake. No request waits that long: connecting goes on without it.
_HANDSHAKE_SECONDS = 2.0
# How long a link's user waits for a connection at a time, since others are queued behind it.
_CONNECT_SECONDS = 0.1
# A reply that is this much later than usual is given up, in time to try a new connection.
_REPLY_SECONDS = 0.45
_SLOWEST_REPLY_SECONDS = 1.5
# A stalled loop gets this long to read a reply that has arrived, before Redis is blamed.
_STALL_SECONDS = 0.02
_PAUSE_SECONDS = 0.02
# A master that Sentinel has not confirmed for this long may have been replaced.
_LEASE_SECONDS = 2.0

# A command's name and its arguments.
Command = Sequence[str | bytes | int]
# Makes one round trip for a batch of items, and notes in each item what became of it.
Exchange = Callable[["Link", list[Any]], Awaitable[None]]


class NotYet(StoreError):
    """Nothing was done, and it may work in a moment."""


class Interrupted(StoreError):
    """The connection failed while in use. The commands may or may not have run."""


class Link(ABC):
    """A connection to one node, and its queue. Whatever waits there goes out together.

    After any failure it drops the connection and starts afresh, so that a late reply is never taken
    for the answer to another command.
    """

    _api: Any  # redis-py's blocking or asyncio module

    def __init__(self, node: Node, options: Options) -> None:
        self.node = node
        self._options = dict(options)
        self._connection: Any = None
        self._connecting: Any = None  # the thread or task that makes a connection
        self._why_not_connected = ""
        self._reply_timeout = _REPLY_SECONDS
        self._waiting: deque[tuple[list[Any], Any]] = deque()  # items, with their sender's signal
        self._is_busy = False

    @abstractmethod
    async def send(self, items: list[Any], exchange: Exchange) -> None:
        """Wait until the items have been exchanged, together with any others."""

    @abstractmethod
    async def drop(self) -> None:
        """Close the connection. It opens again if it is used later."""

    @abstractmethod
    async def _wait_for_connection(self) -> None:
        """Start `_connect` unless it is running, and wait for it a little."""

    @abstractmethod
    async def _log_in(self, connection: Any) -> None:
        """Open one of redis-py's connections."""

    @abstractmethod
    async def _round_trip(self, packed: list[bytes], count: int, seconds: float) -> list[Any]:
        """Send the commands, and wait that long for their replies. Errors are replies."""

    async def ask(self, commands: Sequence[Command]) -> list[Any]:
        """Return a reply for each command. The caller must have its turn, or be alone."""
        if self._connection is None:
            await self._wait_for_connection()
        if self._connection is None:
            if self._why_not_connected:
                raise StoreError(self._why_not_connected)
            raise NotYet(f"Redis failed at {self.node}: no connection in time.")
        seconds = self._reply_timeout + (REPLICA_WAIT_SECONDS if commands[-1][0] == "WAIT" else 0)
        started = time.monotonic()
        try:
            pieces = chain.from_iterable(starmap(self._connection.pack_command, commands))
            replies = await self._round_trip([b"".join(pieces)], len(commands), seconds)
        except BaseException as error:
            await self.drop()
            if isinstance(error, Exception):
                raise Interrupted(self.describe(error)) from None
            raise
        took = time.monotonic() - started
        self._reply_timeout = min(self._reply_timeout, _REPLY_SECONDS + 2 * took)
        return replies

    def describe(self, error: BaseException) -> str:
        """Say what went wrong, without a password."""
        text = f"{type(error).__name__}: {str(error) or 'no answer in time.'}"
        for name in ("password", "ssl_password"):
            secret = self._options.get(name)
            if secret:
                text = text.replace(str(secret), "***").replace(repr(secret)[1:-1], "***")
        return f"Redis failed at {self.node}: {printable(text, 300)}"

    async def _connect(self) -> None:
        """Make a connection, and set the time-out for replies by how long that took."""
        self._why_not_connected = ""
        options = self._options | {"protocol": 2, "socket_connect_timeout": _HANDSHAKE_SECONDS}
        host, port = self.node
        kind = self._api.SSLConnection if options.pop("ssl", False) else self._api.Connection
        started = time.monotonic()
        try:
            if port is None:
                connection = self._api.UnixDomainSocketConnection(path=host, **options)
            else:
                connection = kind(host=host, port=port, **options)
            connection.socket_timeout = _HANDSHAKE_SECONDS
            await self._log_in(connection)
        except Exception as error:
            self._why_not_connected = self.describe(error)
        else:
            took = time.monotonic() - started
            self._reply_timeout = min(_REPLY_SECONDS + 2 * took, _SLOWEST_REPLY_SECONDS)
            self._connection = connection

    def _take_batch(self) -> tuple[list[Any], list[Any]]:
        """Take from the queue the items that go out together, and their senders' signals."""
        batch: list[Any] = []
        signals = []
        while self._waiting and len(batch) < MAX_BATCH:
            items, signal = self._waiting.popleft()
            batch += items
            signals.append(signal)
        return batch, signals


class BlockingLink(Link):
    """A link that blocks its user. Whichever thread finds the connection free sends for all."""

    _api = redis

    def __init__(self, node: Node, options: Options) -> None:
        super().__init__(node, options)
        self._lock = threading.Lock()
        self._changed = threading.Condition(self._lock)

    async def send(self, items: list[Any], exchange: Exchange) -> None:
        sent: list[bool] = []
        self._waiting.append((items, sent))
        while not sent:
            with self._lock:
                while self._is_busy and not sent:
                    self._changed.wait()
                if sent:
                    return
                self._is_busy = True
            items, signals = self._take_batch()
            try:
                await exchange(self, items)
            finally:
                with self._lock:
                    for signal in signals:
                        signal.append(True)
                    self._is_busy = False
                    if self._waiting or len(signals) > 1:
                        self._changed.notify_all()

    async def drop(self) -> None:
        connection, self._connection = self._connection, None
        if connection:
            connection.disconnect()

    async def _wait_for_connection(self) -> None:
        # A thread bounds what no socket time-out can, such as DNS.
        if self._connecting is None or not self._connecting.is_alive():
            self._connecting = threading.Thread(
                target=run_blocking, args=[self._connect()], name="sigguard-connect", daemon=True
            )
            self._connecting.start()
        self._connecting.join(_CONNECT_SECONDS)

    async def _log_in(self, connection: Any) -> None:
        connection.connect()

    async def _round_trip(self, packed: list[bytes], count: int, seconds: float) -> list[Any]:
        connection = self._connection
        connection.send_packed_command(packed, check_health=False)
        replies = []
        for _ in range(count):
            if not connection.can_read(timeout=seconds):
                raise TimeoutError
            try:
                replies.append(connection.read_response())
            except ResponseError as error:
                replies.append(error.with_traceback(None))
        return replies


class LoopLink(Link):
    """A link that belongs to one event loop. Under load, it gathers what arrives in one turn."""

    _api = redis.asyncio
    # Whether the last sender found several waiting. Then the next to come waits for others too.
    _is_crowded = False

    async def send(self, items: list[Any], exchange: Exchange) -> None:
        if self._is_busy or self._is_crowded:
            sent = asyncio.get_running_loop().create_future()
            self._waiting.append((items, sent))
            if not self._is_busy:
                self._pass_turn(exchange)
            try:
                await sent
            finally:
                items.clear()  # A request that is cancelled must not be sent later.
            return
        # To send from the request's own task saves two turns of the loop.
        self._is_busy = True
        try:
            await exchange(self, items)
        finally:
            self._pass_turn(exchange)

    def _pass_turn(self, exchange: Exchange) -> None:
        """Send what waits from a task of its own, which no cancelled request can end."""
        self._is_busy = bool(self._waiting)
        if self._is_busy:
            self._sender = asyncio.create_task(self._send_batch(exchange))

    async def _send_batch(self, exchange: Exchange) -> None:
        items, signals = self._take_batch()
        self._is_crowded = len(signals) > 1
        try:
            if items:
                await exchange(self, items)
        finally:
            for sent in signals:
                if not sent.cancelled():
                    sent.set_result(None)
            self._pass_turn(exchange)

    async def drop(self) -> None:
        if self._connecting and self._connecting.cancel():
            await asyncio.wait([self._connecting])
        connection, self._connection = self._connection, None
        if connection:
            # To close TLS takes a round trip, which a node that has failed never completes.
            with suppress(RedisError, OSError):
                async with asyncio.timeout(_CONNECT_SECONDS):
                    await connection.disconnect()

    async def _wait_for_connection(self) -> None:
        if self._connecting is None or self._connecting.done():
            self._connecting = asyncio.create_task(self._connect())
        await asyncio.wait([self._connecting], timeout=_CONNECT_SECONDS)

    async def _log_in(self, connection: Any) -> None:
        if self._options.get("ssl"):
            await wait_in_thread(connection.ssl_context.get)  # It would hold the loop for 35 ms.
        try:
            await connection.connect()
        except BaseException:
            await connection.disconnect(nowait=True)
            raise
        connection.socket_timeout = None  # `_round_trip` keeps the time, at less cost.

    async def _round_trip(self, packed: list[bytes], count: int, seconds: float) -> list[Any]:
        connection = self._connection
        loop = asyncio.get_running_loop()
        replies = []
        async with asyncio.timeout(None) as limit:
            timer = LazyTimer(seconds, lambda: limit.reschedule(loop.time() + _STALL_SECONDS))
            try:
                await connection.send_packed_command(packed, check_health=False)
                for _ in range(count):
                    try:
                        replies.append(await connection.read_response())
                    except ResponseError as error:
                        replies.append(error.with_traceback(None))
            finally:
                timer.cancel()
        return replies


class Links(dict[Node, Link]):
    """A link to each node, made when it is first used. A node that fails holds up no other."""

    def __init__(self, kind: type[BlockingLink | LoopLink], options: Options) -> None:
        self._kind = kind
        self._options = options

    def __missing__(self, node: Node) -> Link:
        return self.setdefault(node, self._kind(node, self._options))

    def ask(self, node: Node, *commands: Command) -> list[Any]:
        """Block for a node's replies, past its queue. Only a thread that is alone may do so."""
        try:
            return run_blocking(self[node].ask(commands))
        except Interrupted:  # The connection may only have gone stale.
            return run_blocking(self[node].ask(commands))

    async def pause(self) -> None:
        """Wait a moment before a retry."""
        if self._kind is LoopLink:
            await asyncio.sleep(_PAUSE_SECONDS)
        else:
            time.sleep(_PAUSE_SECONDS)

    async def close(self) -> None:
        """Close every connection."""
        for link in list(self.values()):
            await link.drop()


class Topology:
    """Which node owns a slot. Requests only read that, and the background worker keeps it fresh.

    Behind a single address, a DNS name or a proxy sees to any failover. A cluster's node says so
    when it has lost a slot, so the map may safely be old. But an old master under Sentinel takes
    writes with no error, so only a recent word from a Sentinel counts.
    """

    def __init__(self, address: RedisAddress) -> None:
        self.links = Links(BlockingLink, address.discovery_options)
        self._address = address
        self._to_ask = list(address.nodes)
        # Ranges of slots, each with its first and last slot and its owner.
        self._owners = [(0, math.inf, address.nodes[0])] if address.kind == "single" else []
        self._good_until = -math.inf if address.kind == "sentinel" else math.inf
        self._is_in_doubt = True
        self._problem = "Redis has not been reached yet."

    def owner(self, slot: int) -> Node:
        """Return the node that owns a slot. Raise `NotYet` while that is not known."""
        if time.monotonic() > self._good_until:
            raise NotYet(f"no Sentinel confirms the master. {self._problem}")
        for first, last, node in self._owners:
            if first <= slot <= last:
                return node
        self._is_in_doubt = True
        raise NotYet(f"no node of the cluster is known to own slot {slot}. {self._problem}")

    def doubt(self, node: Node, *, knows_better: bool = False) -> None:
        """Note that a node has failed, and is asked last, or has named another owner."""
        self._is_in_doubt = True
        self._to_ask = sorted(self._to_ask, key=lambda each: (each == node) != knows_better)

    def refresh(self) -> None:
        """Learn whatever may have changed, from the first node that answers."""
        for node in list(self._to_ask):
            try:
                if self._address.kind == "sentinel":
                    self._ask_sentinel(node)
                elif self._address.kind == "cluster" and self._is_in_doubt:
                    self._ask_cluster(node)
                return
            except StoreError as error:
                self._problem = str(error)
                self.doubt(node)

    def _ask_sentinel(self, sentinel: Node) -> None:
        """Ask one Sentinel for the master, and renew the lease."""
        asked_at = time.monotonic()
        service = self._address.service
        master, quorum = self.links.ask(
            sentinel,
            ("SENTINEL", "GET-MASTER-ADDR-BY-NAME", service),
            ("SENTINEL", "CKQUORUM", service),
        )
        # Cut off from the others, a Sentinel would not hear of a failover.
        if isinstance(quorum, Exception) and "NOQUORUM" in str(quorum):
            raise StoreError(f"The Sentinel at {sentinel} cannot reach most of the others.")
        if isinstance(master, Exception):  # An ACL may allow only this other question.
            [masters] = self.links.ask(sentinel, ("SENTINEL", "MASTERS"))
            for listed in masters if isinstance(masters, list) else ():
                fields = dict(zip(listed[::2], listed[1::2], strict=True))
                if fields[b"name"] == service.encode():
                    master = [fields[b"ip"], fields[b"port"]]
        if not isinstance(master, list):
            raise StoreError(f"The Sentinel at {sentinel} names no master {printable(service)}.")
        self._owners = [(0, math.inf, Node(master[0].decode(), int(master[1])))]
        self._good_until = asked_at + _LEASE_SECONDS

    def _ask_cluster(self, asked: Node) -> None:
        """Learn each slot's owner, and the other nodes, from one node."""
        [ranges] = self.links.ask(asked, ("CLUSTER", "SLOTS"))
        if isinstance(ranges, Exception) or not ranges:
            raise StoreError(
                f"{asked} gives no answer to CLUSTER SLOTS. For a service with one endpoint, "
                "use redis:// or rediss://, and SIGGUARD_REPLAY_PREFIX={sg}."
            )
        owners = []
        members = [asked]
        for first, last, *holders in ranges:
            # A node that does not know its own address leaves it out.
            nodes = [Node((host or b"").decode() or asked.host, port) for host, port, *_ in holders]
            owners.append((first, last, nodes[0]))
            members += nodes
        self._to_ask = list(dict.fromkeys([*members, *self._address.nodes]))
        self._owners = owners
        self._is_in_doubt = False
        self._problem = ""
