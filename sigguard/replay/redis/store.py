"""The Redis store. Concurrent claims go out together, so a process needs one connection."""

import os
import queue
import threading
import time
import weakref
from collections.abc import Callable
from concurrent.futures import Future
from contextlib import suppress
from functools import partial

from sigguard.coroutines import run_blocking
from sigguard.errors import StoreError
from sigguard.replay.claims import BuiltInStore, Claim, LoopStore
from sigguard.replay.events import Delivery, Verdict
from sigguard.replay.redis.address import RedisAddress
from sigguard.replay.redis.batches import MAX_BATCH, Job, LoopBatches, serve
from sigguard.replay.redis.ledger import Ledger
from sigguard.replay.redis.links import Master, RedisLink

_PATIENCE = 1.5
_PATROL_EVERY = 0.5


class RedisStore(BuiltInStore):
    def __init__(self, address: RedisAddress, clock: Callable[[], float]) -> None:
        self._address, self._clock = address, clock
        self._ledger = Ledger(address, clock)
        self._master = Master()
        self._inboxes: dict[int, queue.SimpleQueue[Job]] = {}

    def inspect(self) -> list[str]:
        link = self._link(for_loop=False)
        try:
            # Knowing the markers, this worker notices a loss even before its first request.
            run_blocking(self._ledger.visit_every_shard(link, self._clock()))
            policies = run_blocking(link.eviction_policies())
        finally:
            run_blocking(link.close())
        warnings = [
            f"Redis has maxmemory-policy {policy}, so it may drop claims and let replays in. "
            "Set it to noeviction."
            for policy in sorted(policies - {"noeviction"})
        ]
        if not policies:
            warnings.append("Redis does not show its maxmemory-policy. Make sure of noeviction.")
        if self._address.kind == "sentinel" and not self._address.replicas:
            warnings.append("A failover can lose the last claims. Set SIGGUARD_REPLAY_REPLICAS=1.")
        return warnings

    def claim(self, claim: Claim) -> bool:
        return self._submit(Job(claim, False, Future()))

    def release(self, claim: Claim) -> None:
        self._submit(Job(claim, True, Future()))

    def begin(self, delivery: Delivery) -> Verdict:
        raise StoreError("this store does not keep events yet.")

    def finish(self, delivery: Delivery, succeeded: bool) -> None:
        raise StoreError("this store does not keep events yet.")

    def close(self) -> None:
        """The thread ends when the store is dropped."""

    def for_event_loop(self) -> LoopStore:
        return LoopBatches(self._ledger, partial(self._link, for_loop=True), self.start_thread)

    def start_thread(self) -> "queue.SimpleQueue[Job]":
        """Start this process's thread if need be. It sends blocking claims, and patrols."""
        if (inbox := self._inboxes.get(os.getpid())) is None:
            fresh: queue.SimpleQueue[Job] = queue.SimpleQueue()
            if (inbox := self._inboxes.setdefault(os.getpid(), fresh)) is fresh:
                link = self._link(for_loop=False)
                arguments = (weakref.ref(self), self._ledger, link, inbox)
                threading.Thread(target=_work, args=arguments, name="sigguard", daemon=True).start()
        return inbox

    def _link(self, *, for_loop: bool) -> RedisLink:
        return RedisLink(self._address, self._master, for_loop=for_loop)

    def _submit(self, job: Job) -> bool:
        """Waiting on a thread bounds what no socket time-out can: DNS, or many hosts in turn."""
        self.start_thread().put(job)
        try:
            return bool(job.future.result(_PATIENCE))
        except TimeoutError:
            if job.future.cancel():
                raise StoreError(f"Redis did not answer in {_PATIENCE} seconds.") from None
        return bool(job.future.result())


def _work(
    owner: "weakref.ref[RedisStore]",
    ledger: Ledger,
    link: RedisLink,
    inbox: "queue.SimpleQueue[Job]",
) -> None:
    patrol_at = time.monotonic() + _PATROL_EVERY
    while owner() is not None:
        jobs = []
        with suppress(queue.Empty):
            jobs.append(inbox.get(timeout=_PATROL_EVERY))
            while len(jobs) < MAX_BATCH:
                jobs.append(inbox.get_nowait())
        if jobs and not run_blocking(serve(ledger, link, jobs)):
            continue
        if time.monotonic() >= patrol_at:
            with suppress(StoreError):  # requests report that
                run_blocking(link.find_master())
                run_blocking(ledger.patrol(link, _PATROL_EVERY))
            patrol_at = time.monotonic() + _PATROL_EVERY
    run_blocking(link.close())
