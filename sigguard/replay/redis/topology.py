"""Which node owns a shard now. Requests only read the answer, and maintenance keeps it fresh."""

import math
import time
from collections.abc import Callable, Sequence
from typing import Any

from sigguard.errors import StoreError, printable
from sigguard.replay.redis.address import Node, RedisAddress
from sigguard.replay.redis.connection import Command, NotYet
from sigguard.replay.redis.shards import Shard

# A master that Sentinel has not confirmed for this long may have been replaced.
LEASE_SECONDS = 2.0

# Returns a node's replies to some commands, or raises `StoreError`.
Ask = Callable[[Node, Sequence[Command]], list[Any]]


class Topology:
    """The topology of a single address, and the base of the others.

    A DNS name or a proxy behind the address sees to any failover.
    """

    def __init__(self, address: RedisAddress) -> None:
        self._nodes = list(address.nodes)
        self._problem = "Redis has not been reached yet."

    def owner(self, shard: Shard) -> Node:
        """Return the node that owns a shard. Raise `NotYet` while that is not known."""
        return self._nodes[0]

    def refresh(self, ask: Ask) -> None:
        """Find out whatever may have changed."""

    def doubt(self, node: Node) -> None:
        """Note that a node has failed."""

    def redirect(self, shard: Shard, node: Node) -> bool:
        """Note that a shard has moved. Return False if that cannot be followed."""
        return False

    def _ask_in_turn(self, learn_from: Callable[[Node], None]) -> None:
        """Learn from the first node that answers."""
        for node in list(self._nodes):
            try:
                return learn_from(node)
            except StoreError as error:
                self._problem = str(error)
                self._ask_last(node)

    def _ask_last(self, failed: Node) -> None:
        """Move a failed node to the end of the list, so that it holds up no later refresh."""
        self._nodes = sorted(self._nodes, key=lambda node: node == failed)


class Sentinels(Topology):
    """A master that Sentinels name.

    An old master takes writes with no error, so only a recent word from a Sentinel counts.
    """

    def __init__(self, address: RedisAddress) -> None:
        super().__init__(address)
        self._service = address.service
        self._confirmed: tuple[Node | None, float] = None, -math.inf

    def owner(self, shard: Shard) -> Node:
        master, confirmed_at = self._confirmed
        if master is None or time.monotonic() - confirmed_at > LEASE_SECONDS:
            raise NotYet(f"no Sentinel confirms the master. {self._problem}")
        return master

    def refresh(self, ask: Ask) -> None:
        self._ask_in_turn(lambda sentinel: self._confirm(sentinel, ask))

    def _confirm(self, sentinel: Node, ask: Ask) -> None:
        """Ask one Sentinel for the master, and renew the lease. Raise `StoreError` if it fails."""
        asked_at = time.monotonic()
        service = self._service
        questions = [
            ("SENTINEL", "GET-MASTER-ADDR-BY-NAME", service),
            ("SENTINEL", "CKQUORUM", service),
        ]
        master, quorum = ask(sentinel, questions)
        # Cut off from the others, a Sentinel would not hear of a failover.
        if isinstance(quorum, Exception) and "NOQUORUM" in str(quorum):
            raise StoreError(f"The Sentinel at {sentinel} cannot reach most of the others.")
        if isinstance(master, Exception):  # An ACL may allow only this other question.
            master = _listed_master(ask(sentinel, [("SENTINEL", "MASTERS")])[0], service)
        if not master:
            raise StoreError(f"The Sentinel at {sentinel} names no master {printable(service)}.")
        self._confirmed = Node(master[0].decode(), int(master[1])), asked_at


class Cluster(Topology):
    """The masters of a Redis Cluster.

    A node says so itself when it no longer owns a slot, so the map may safely be old.
    """

    def __init__(self, address: RedisAddress, shards: Sequence[Shard]) -> None:
        super().__init__(address)
        self._seeds = address.nodes
        self._shards = shards
        self._owners: dict[Shard, Node] = {}
        self._is_in_doubt = True

    def owner(self, shard: Shard) -> Node:
        node = self._owners.get(shard)
        if node:
            return node
        self._is_in_doubt = True
        raise NotYet(f"no node of the cluster is known to own slot {shard.slot}. {self._problem}")

    def refresh(self, ask: Ask) -> None:
        if self._is_in_doubt:
            self._ask_in_turn(lambda node: self._read_map(node, ask))

    def doubt(self, node: Node) -> None:
        self._is_in_doubt = True
        self._ask_last(node)

    def redirect(self, shard: Shard, node: Node) -> bool:
        self._owners[shard] = node
        self._is_in_doubt = True
        return True

    def _read_map(self, asked: Node, ask: Ask) -> None:
        """Learn each shard's owner, and the other nodes, from one node."""
        [ranges] = ask(asked, [("CLUSTER", "SLOTS")])
        if isinstance(ranges, Exception) or not ranges:
            raise StoreError(
                f"{asked} gives no answer to CLUSTER SLOTS. For a service with one endpoint, "
                "use redis:// or rediss://, and SIGGUARD_REPLAY_PREFIX={sg}."
            )
        owners: dict[Shard, Node] = {}
        members = [asked]
        for first, last, *holders in ranges:
            # A node that does not know its own address leaves it out.
            nodes = [Node((host or b"").decode() or asked.host, port) for host, port, *_ in holders]
            owners |= {shard: nodes[0] for shard in self._shards if first <= shard.slot <= last}
            members += nodes
        self._nodes = list(dict.fromkeys([*members, *self._seeds]))
        self._owners = owners
        self._is_in_doubt = False
        self._problem = ""


def make_topology(address: RedisAddress, shards: Sequence[Shard]) -> Topology:
    """Return the kind of topology that the address names."""
    if address.kind == "cluster":
        return Cluster(address, shards)
    return Sentinels(address) if address.kind == "sentinel" else Topology(address)


def _listed_master(masters: Any, service: str) -> tuple[bytes, bytes] | None:
    """Return the host and port of a service in a reply to `SENTINEL MASTERS`."""
    if not isinstance(masters, list):
        return None
    for listed in masters:
        fields = dict(zip(listed[::2], listed[1::2], strict=True))
        if fields[b"name"] == service.encode():
            return fields[b"ip"], fields[b"port"]
    return None
