import asyncio
import itertools
import multiprocessing
import os
import resource
import shutil
import sqlite3
import subprocess
import sys
import textwrap
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing, suppress
from dataclasses import replace
from functools import partial
from pathlib import Path
from types import SimpleNamespace

import pytest

from sigguard import Claim, ConfigError
from sigguard._util.concurrency import run_blocking
from sigguard.errors import StoreError
from sigguard.replay.claims import Forgotten
from sigguard.replay.events import Aliases, Delivery
from sigguard.replay.memory import MemoryStore
from sigguard.replay.sqlite import SqliteStore
from sigguard.replay.upkeep import BackgroundWorker
from tests.support.gate import NOW, Gate, call_asgi, order, partner
from tests.support.processes import Process, clean_environment, wait_until
from tests.support.stores import SENDER, aged, losses_logged

URL = "sqlite:///data/replay.db"


def sql(*statements):
    with closing(sqlite3.connect("data/replay.db", isolation_level=None)) as db:
        return [db.execute(statement).fetchall() for statement in statements][-1]


def test_claims_survive_a_restart_in_a_private_file(gate):
    request = order(SENDER)
    assert [gate(SENDER, replay_url=URL)(request).outcome for _ in range(2)] == [
        "accept",
        "replayed",
    ]
    assert os.stat("data/replay.db").st_mode & 0o077 == 0


def test_a_file_with_no_tables_for_events_gains_them():
    Path("data").mkdir()
    sql(
        "CREATE TABLE claims (id TEXT PRIMARY KEY, signed_at REAL NOT NULL, "
        "expires_at REAL NOT NULL, token TEXT NOT NULL) WITHOUT ROWID",
        "CREATE TABLE state (identity TEXT NOT NULL, lost_at REAL NOT NULL, "
        "dropped_signed_at REAL NOT NULL, dropped_expires_at REAL NOT NULL)",
        "INSERT INTO state VALUES ('AB', -1, -1, -1)",
        f"INSERT INTO claims VALUES ('held', {NOW}, {NOW + 9}, '1')",
        "PRAGMA application_id = 1397183044",
        "PRAGMA user_version = 1",
    )
    store = SqliteStore(Path("data/replay.db"), lambda: NOW)
    assert [store.claim(Claim((id_,), NOW, NOW + 9, "2")) for id_ in ("held", "new")] == [
        False,
        True,
    ]
    assert (
        run_blocking(
            store.for_threads().begin(
                Delivery("event", "text", "1", NOW, NOW + 9), Aliases("a", "b", NOW + 9)
            )
        )
        == "new"
    )
    assert sql("PRAGMA user_version") == [(1,)]


@pytest.mark.parametrize(
    ("pragma", "message"),
    [("user_version = 2", "Upgrade"), ("application_id = 0", "another program")],
)
def test_a_file_of_another_format_is_left_alone(gate, caplog, pragma, message):
    gate(SENDER, replay_url=URL)
    sql(f"PRAGMA {pragma}")
    assert gate(SENDER, replay_url=URL)(order(SENDER)).outcome == "unavailable"
    assert message in caplog.text
    assert sql("SELECT count(*) FROM claims") == [(0,)]


def test_expired_rows_are_cleared():
    now = [NOW]
    store = SqliteStore(Path("data/replay.db"), lambda: now[0])
    for count, now[0] in ((12_000, NOW), (2_500, NOW + 10)):
        for _ in range(count):
            assert store.claim(Claim((os.urandom(12).hex(),), now[0], now[0] + 9, "1"))
    wait_until(lambda: sql("SELECT count(*) FROM claims") == [(2_500,)], 5)


def test_waiting_for_a_lock_does_not_hold_up_the_event_loop():
    guarded = Gate("asgi", SENDER, replay_url=URL)
    assert guarded(order(SENDER)).outcome == "accept"

    async def unlock_meanwhile(db):
        request = asyncio.create_task(call_asgi(guarded.middleware, order(SENDER)))
        await asyncio.sleep(0.2)
        assert not request.done()
        db.execute("COMMIT")
        return await request

    with closing(sqlite3.connect("data/replay.db", isolation_level=None)) as db:
        db.execute("BEGIN EXCLUSIVE")
        assert asyncio.run(unlock_meanwhile(db))[0]["status"] == 200


def test_a_deleted_file_is_a_loss_that_other_workers_hear_of(gate):
    running, request = gate(SENDER, replay_url=URL), order(SENDER)
    assert running(request).outcome == "accept"
    for path in Path("data").iterdir():
        path.unlink()
    assert b"lost its records" in running(request).body
    assert gate(SENDER, replay_url=URL)(request).outcome == "stale_timestamp"
    assert running(order(partner("yo", at=NOW + 3))).outcome == "accept"


def copy_through_sqlite(source, target):
    with closing(sqlite3.connect(source)) as old, closing(sqlite3.connect(target)) as new:
        old.backup(new)


@pytest.mark.parametrize("put_back", [os.replace, copy_through_sqlite])
def test_an_older_copy_put_back_is_a_loss_that_is_logged_once(gate, caplog, put_back):
    workers = [gate(SENDER, replay_url=URL) for _ in range(3)]
    for moment in (NOW + 2, NOW + 4):
        copy_through_sqlite("data/replay.db", "older.db")
        requests = [order(partner("yo", at=moment)) for _ in range(300)]
        for worker in workers:
            worker.now = moment
        assert set(workers[0].outcomes(*requests)) == {"accept"}
        put_back("older.db", "data/replay.db")
        time.sleep(1)  # A worker that has seen none of the lost rows hears of it from one that has.
        assert {each(requests[-1]).outcome for each in workers[::-1]} == {"stale_timestamp"}
        assert workers[1](order(partner("yo", at=moment + 1))).outcome == "accept"
        assert sql("PRAGMA integrity_check") == [("ok",)]
    assert losses_logged(caplog) == 2


LITESTREAM = (
    "CREATE TABLE _litestream_seq (id INTEGER PRIMARY KEY, seq INTEGER)",
    "CREATE TABLE _litestream_lock (id INTEGER)",
)
EMPTY_THE_LOG = "PRAGMA wal_checkpoint(TRUNCATE)"
# Workers look at the file after each of these.
MAINTENANCE = [
    ["ANALYZE"],
    ["ANALYZE", "PRAGMA optimize"],
    [*LITESTREAM, "INSERT INTO _litestream_seq VALUES (1, 1)"],
    ["CREATE INDEX by_time ON claims (signed_at)", EMPTY_THE_LOG],
    ["CREATE TABLE t (id INTEGER PRIMARY KEY AUTOINCREMENT, name UNIQUE)"],
    ["ALTER TABLE t ADD COLUMN more"],
    ["DROP INDEX by_time", "DROP TABLE _litestream_seq", "DROP TABLE _litestream_lock"],
    ["DROP TABLE sqlite_stat1"],
    ["VACUUM", EMPTY_THE_LOG],
    ["SELECT * FROM claims WHERE token = '1'", "PRAGMA optimize(0x10002)", EMPTY_THE_LOG],
]


@pytest.fixture
def worker(monkeypatch):
    """Makes stores that have opened the file, and whose visits the test makes itself."""
    monkeypatch.setattr(BackgroundWorker, "hurry", lambda worker: None)
    monkeypatch.setattr("sigguard.replay.upkeep.INTERVAL_SECONDS", 600)
    aged(URL)
    stores = []

    def make():
        store = SqliteStore(Path("data/replay.db"), lambda: NOW)
        store.inspect()
        stores.append(store)
        return store

    yield make
    for store in stores:
        store.close()


def old_claim(id_):
    return Claim((id_,), NOW - 5, NOW + 99, os.urandom(8).hex())


def maintain(*stores):
    for store in stores:
        store.visit()


@pytest.mark.parametrize("is_closed", [False, True])
def test_analyze_vacuum_and_other_programs_tables_are_no_loss(worker, caplog, is_closed):
    busy = worker()
    idle = worker()
    for number, statements in enumerate(MAINTENANCE):
        assert busy.claim(old_claim(f"before {number}"))
        maintain(busy, idle)
        if is_closed:
            busy.close()
            idle.close()
        sql(*statements)
        assert busy.claim(old_claim(f"after {number}"))
        maintain(idle, busy)
        assert not busy.claim(old_claim(f"before {number}"))
    assert (
        run_blocking(
            busy.for_threads().begin(
                Delivery("event", "text", "1", NOW, NOW + 9), Aliases("a", "b", NOW + 9)
            )
        )
        == "new"
    )
    assert not caplog.messages


def test_tables_that_come_while_requests_and_maintenance_run_are_no_loss(gate, caplog):
    running = gate(SENDER, replay_url=URL)
    for number in range(30):
        sql(f"CREATE TABLE t{number} (id)")
        assert running(order(SENDER)).outcome == "accept"
        time.sleep(0.02)
    assert not caplog.messages


# What is done to the file after it was copied, to the copy, and to the file after the restore.
RESTORES = {
    "plain": ([], [], []),
    "from before ANALYZE": (["ANALYZE"], [], []),
    "from before a backup tool": (LITESTREAM, [], []),
    "with a table added": ([], LITESTREAM[:1], []),
    "and then ANALYZE": ([], [], ["ANALYZE"]),
    "with two tables added, and then ANALYZE": ([], LITESTREAM, ["ANALYZE"]),
}


@pytest.mark.parametrize("restore", RESTORES.values(), ids=RESTORES)
@pytest.mark.parametrize("sign", ["the count of all", "its own count"])
def test_a_restore_is_a_loss_whatever_it_does_to_the_schema(worker, caplog, restore, sign):
    """Each case leaves the worker that must notice only the one sign."""
    to_file, to_copy, afterwards = restore
    observer = worker()
    writer = observer if sign == "its own count" else worker()
    copy_through_sqlite("data/replay.db", "older.db")
    sql("SELECT 1", *to_file)
    assert writer.claim(old_claim("lost"))
    if sign == "the count of all":
        writer.close()
        observer._file.counter = "writes:observer"
        maintain(observer)
    with closing(sqlite3.connect("older.db")) as copy:
        copy.executescript(";".join(to_copy))
    assert not caplog.messages

    copy_through_sqlite("older.db", "data/replay.db")
    if sign == "its own count":  # Another worker's writes make up for the lost one.
        sql("INSERT INTO texts VALUES ('writes:another', 5, 9e999)")
    sql("SELECT 1", *afterwards, EMPTY_THE_LOG)
    maintain(observer)
    with pytest.raises(Forgotten):
        worker().claim(old_claim("lost"))
    maintain(observer)
    assert losses_logged(caplog) == 1


def test_a_visit_takes_the_write_lock_only_to_write(worker):
    busy, idle = worker(), worker()
    assert busy.claim(old_claim("a"))
    with closing(sqlite3.connect("data/replay.db", isolation_level=None)) as db:
        db.execute("BEGIN IMMEDIATE")
        maintain(idle, busy, worker())
        with pytest.raises(StoreError, match="locked"):
            busy.claim(old_claim("b"))


def test_a_folder_that_is_removed_is_a_loss_and_is_made_again(gate, caplog):
    idle, request = gate(SENDER, replay_url=URL), order(SENDER)
    assert idle(request).outcome == "accept"
    shutil.rmtree("data")
    wait_until(lambda: losses_logged(caplog), 5)
    assert gate(SENDER, replay_url=URL)(request).outcome == "stale_timestamp"


def test_a_file_that_is_made_long_after_the_last_look_is_a_loss_too(gate, worker, caplog):
    running = gate(SENDER, replay_url=URL)
    shutil.rmtree("data")
    running.now += 600
    assert running(order(partner("yo", at=NOW + 599))).outcome == "stale_timestamp"
    assert losses_logged(caplog) == 1


@pytest.fixture(params=["a small disk", "a limit on each file"])
def little_room(request, monkeypatch):
    """Leave the store 1 MiB. Return a check that it has never needed more."""
    size = 2**20
    if request.param == "a limit on each file":
        before = resource.getrlimit(resource.RLIMIT_FSIZE)
        resource.setrlimit(resource.RLIMIT_FSIZE, (size, before[1]))
        request.addfinalizer(partial(resource.setrlimit, resource.RLIMIT_FSIZE, before))
        return lambda: all(path.stat().st_size < size for path in Path("data").iterdir())

    # To mount a disk takes privileges, so this one is only reported.
    def usage(folder):
        return SimpleNamespace(
            free=size - sum(each.stat().st_size for each in Path(folder).iterdir())
        )

    monkeypatch.setattr(shutil, "disk_usage", usage)
    return lambda: usage("data").free > 0


def test_a_full_store_forgets_nothing_and_comes_back_as_its_rows_expire(little_room, caplog):
    now, held = [NOW], []
    store = SqliteStore(Path("data/replay.db"), lambda: now[0])

    def claim(seconds):
        new = Claim((os.urandom(100).hex(),), now[0], now[0] + seconds, "1")
        with suppress(StoreError):
            return store.claim(new) and new

    for seconds in itertools.cycle([9, 9, 9, 999]):
        if not (new := claim(seconds)):
            break
        held.append(new)
        assert little_room()
    assert len(held) > 2000
    now[0] += 10
    for _ in range(len(held) // 4):
        wait_until(lambda: claim(999), 10)
        assert little_room()
    assert not any(store.claim(replace(each, token="2")) for each in held[3::4])
    assert not caplog.messages
    store.close()


def test_idle_workers_stop_writing(worker):
    workers = [worker() for _ in range(3)]
    assert workers[0].claim(old_claim("a"))
    maintain(*workers, *workers)
    size = os.path.getsize("data/replay.db-wal")
    maintain(*workers, *workers)
    assert os.path.getsize("data/replay.db-wal") == size


READER = """
import sqlite3, time
db = sqlite3.connect("replay.db", isolation_level=None)
db.execute("BEGIN")
db.execute("SELECT * FROM claims").fetchall()
print("reading", flush=True)
time.sleep(60)
"""
# SQLite leaves WAL mode only if no other process holds a lock on the file.
LEAVE_WAL = "import sqlite3; sqlite3.connect('replay.db', 0).execute('PRAGMA journal_mode=DELETE')"


def test_the_log_is_synced_while_another_process_reads(worker, monkeypatch):
    synced_sizes = []
    fsync = os.fsync

    def note_a_sync(descriptor):
        fsync(descriptor)
        if os.path.samestat(os.fstat(descriptor), os.stat("data/replay.db-wal")):
            synced_sizes.append(os.fstat(descriptor).st_size)

    store = worker()
    other = worker()
    maintain(store, other)
    monkeypatch.setattr(os, "fsync", note_a_sync)
    with Process([sys.executable, "-c", READER], cwd="data") as reader:
        wait_until(lambda: "reading" in reader.output)
        # Its own maintenance, that of another if it was killed, and its shut-down.
        for sync in (store.visit, other.visit, store.close):
            assert store.claim(old_claim(os.urandom(12).hex()))
            size = os.path.getsize("data/replay.db-wal")
            sync()
            assert max(synced_sizes, default=0) >= size
    intruder = subprocess.run([sys.executable, "-c", LEAVE_WAL], cwd="data", capture_output=True)
    assert b"database is locked" in intruder.stderr


# These run in another process, since closing one of the files here would drop SQLite's locks.
LOG_LOSSES = {
    "deleted": "rm replay.db-wal replay.db-shm",
    "wiped": "dd if=/dev/zero of=replay.db-wal bs=32 count=1 conv=notrunc && "
    "dd if=/dev/zero of=replay.db-shm bs=96 count=1 conv=notrunc",
}


@pytest.fixture(params=LOG_LOSSES.values(), ids=LOG_LOSSES)
def lose_the_log(request, monkeypatch):
    """Whatever is written stays in the log until then, and the file itself stays whole."""
    monkeypatch.setattr(SqliteStore, "_checkpoint", lambda store: None)
    aged(URL)
    sql("PRAGMA wal_checkpoint(TRUNCATE)")
    # A connection that stays open, as another worker's would, keeps ours from saving the log.
    holder = "import sqlite3; db = sqlite3.connect('replay.db'); db.execute('PRAGMA user_version')"
    holder += "; print('open', flush=True); import time; time.sleep(60)"
    with Process([sys.executable, "-c", holder], cwd="data") as other:
        wait_until(lambda: "open" in other.output)
        yield partial(subprocess.run, ["sh", "-c", request.param], cwd="data", check=True)


def test_a_lost_log_is_a_loss(gate, caplog, lose_the_log):
    running, request = gate(SENDER, replay_url=URL), order(SENDER)
    assert running(request).outcome == "accept"
    lose_the_log()
    assert running(request).outcome == "stale_timestamp"
    assert running(order(partner("yo", at=NOW + 3))).outcome == "accept"
    assert losses_logged(caplog) == 1


def test_an_idle_worker_notices_that_its_last_claims_went_with_the_log(gate, caplog, lose_the_log):
    idle, request = (
        gate(SENDER.key.changed(on_repeat="retry_failed"), replay_url=URL),
        order(SENDER),
    )
    assert idle(request).outcome == "accept"
    idle.status = 500
    assert idle(order(SENDER)).outcome == "accept"
    lose_the_log()
    wait_until(lambda: losses_logged(caplog), 5)
    assert gate(SENDER, replay_url=URL)(request).outcome == "stale_timestamp"


def test_an_event_that_went_with_the_log_is_delivered_marked(gate, lose_the_log):
    notifier = partner("stripe")
    running, event = gate(notifier, replay_url=URL), notifier.sign("POST", "/", json={"id": "1"})
    assert not running(event).caller.repeated
    lose_the_log()
    assert running(event).caller.repeated


def test_a_claim_that_was_released_or_cleared_is_no_loss(caplog):
    store, released = (
        SqliteStore(Path("data/replay.db"), lambda: NOW),
        Claim(("a",), NOW, NOW + 9, "1"),
    )
    assert store.claim(released)
    store.release(released)
    assert store.claim(Claim(("b",), NOW, NOW + 9, "2"))
    store.close()
    ahead = SqliteStore(Path("data/replay.db"), lambda: NOW + 10)
    ahead.release(released)
    wait_until(lambda: sql("SELECT * FROM claims") == [], 5)
    assert store.claim(Claim(("c",), NOW, NOW + 99, "3"))
    assert not losses_logged(caplog)


def test_taking_a_backup_or_reopening_is_no_loss(caplog):
    store = SqliteStore(Path("data/replay.db"), lambda: NOW)
    for id_ in "ab":
        assert store.claim(Claim((id_,), NOW - 5, NOW + 9, "1"))
        copy_through_sqlite("data/replay.db", "backup.db")
        store.close()
    assert not caplog.messages


def test_a_worker_that_has_served_nothing_dates_a_loss_when_it_happens(gate, caplog):
    idle = gate(SENDER, replay_url=URL)
    for path in Path("data").iterdir():
        path.unlink()
    wait_until(lambda: losses_logged(caplog), 5)
    idle.now += 30
    assert idle(order(partner("yo", at=NOW + 3))).outcome == "accept"


def _claim_steadily(path, count, sizes):
    store, now, longest = SqliteStore(path, time.time), time.time(), 0
    for number in range(count):
        assert store.claim(Claim((os.urandom(12).hex(),), now, now + 999, "1"))
        if number % 100 == 0:
            longest = max(longest, os.path.getsize(f"{path}-wal"))
    sizes.put(longest)


@pytest.mark.filterwarnings("ignore:.*fork:DeprecationWarning")
def test_the_log_stays_bounded_while_workers_never_pause(tmp_path):
    """These claims write over 400 MB to the log."""
    context = multiprocessing.get_context("fork")
    arguments = (tmp_path / "replay.db", 40_000, sizes := context.Queue())
    workers = [context.Process(target=_claim_steadily, args=arguments) for _ in range(2)]
    for worker in workers:
        worker.start()
    longest = max(sizes.get(timeout=120) for _ in workers)
    for worker in workers:
        worker.join()
    assert longest < 100 * 2**20


def test_claims_do_not_queue_behind_the_apps_own_threads():
    guarded = Gate("asgi", SENDER, replay_url=URL)

    async def with_a_full_executor():
        loop, done = asyncio.get_running_loop(), threading.Event()
        loop.set_default_executor(ThreadPoolExecutor(1))
        blocker = loop.run_in_executor(None, done.wait, 5)
        sent = await call_asgi(guarded.middleware, order(SENDER))
        assert not blocker.done()
        done.set()
        return sent

    assert asyncio.run(with_a_full_executor())[0]["status"] == 200


def _start_and_claim(path, barrier, results):
    barrier.wait()
    store = SqliteStore(path, time.time)
    store.inspect()
    now = time.time()
    results.put(
        [store.claim(Claim((f"id {n}",), now, now + 99, str(os.getpid()))) for n in range(50)]
    )


@pytest.mark.filterwarnings("ignore:.*fork:DeprecationWarning")
@pytest.mark.parametrize("attempt", range(3))
def test_sixteen_workers_start_at_once_on_a_new_file(tmp_path, attempt):
    context = multiprocessing.get_context("fork")
    arguments = (tmp_path / "new/replay.db", context.Barrier(16), results := context.Queue())
    workers = [context.Process(target=_start_and_claim, args=arguments) for _ in range(16)]
    for worker in workers:
        worker.start()
    answers = [results.get(timeout=30) for _ in workers]
    for worker in workers:
        worker.join()
    assert list(map(sum, zip(*answers, strict=True))) == [1] * 50


def test_a_default_file_that_cannot_be_written_stops_start_up(gate):
    """Root ignores permissions, so a file stands where the folder should be."""
    Path(".sigguard").touch()
    advice = r"SIGGUARD_REPLAY_URL: cannot write .* serverless .* Redis.* Name a file"
    for url in (None, "sqlite:///.sigguard/named.db"):
        with pytest.raises(ConfigError, match=advice):
            gate(SENDER, replay_url=url)
    own_store = MemoryStore(1, lambda: NOW)
    assert gate(SENDER, replay_url=None, replay_store=own_store)(order(SENDER)).outcome == "accept"


FORKING = """
import gc, itertools, os, signal, sqlite3, sys, threading, time, traceback
from contextlib import suppress
from functools import partial
from pathlib import Path

# If these came after sigguard, their own fork handlers would make two forks take turns.
import concurrent.futures.thread, logging

# Registered first, so that these run after sigguard's own handler, just before the fork.
during_fork = []
os.register_at_fork(before=lambda: [each() for each in during_fork])

from sigguard import Claim
from sigguard.errors import StoreError
from sigguard.replay.sqlite import SqliteStore

PATH = Path("replay.db").absolute()

def claim(store):
    assert store.claim(Claim((os.urandom(12).hex(),), time.time(), time.time() + 99, "1"))

def opened():
    store = SqliteStore(PATH, time.time)
    store.inspect()
    return store

def descriptors():
    count = 0
    for name in os.listdir("/dev/fd"):
        with suppress(OSError):
            count += os.path.samestat(os.fstat(int(name)), PATH.stat())
    return count

def fork_and_claim(store=None):
    pid = os.fork()
    if pid == 0:
        try:
            signal.alarm(20)
            assert descriptors() == 0, "a connection crossed the fork"
            claim(store or SqliteStore(PATH, time.time))
            os._exit(0)
        except BaseException:
            traceback.print_exc()
            os._exit(1)
    assert os.waitpid(pid, 0)[1] == 0
"""


def run_alone(code):
    """Run the code in a process of its own, where a deadlock harms no other test."""
    program = FORKING + textwrap.dedent(code)
    command = [sys.executable, "-Wignore::DeprecationWarning", "-c", program]
    done = subprocess.run(
        command, env=clean_environment(), capture_output=True, text=True, timeout=60
    )
    assert (done.returncode, done.stderr) == (0, ""), done.stderr


def test_a_fork_waits_for_a_connection_that_is_being_dropped():
    run_alone("""
        is_closing = threading.Event()

        class SlowToClose(sqlite3.Connection):
            def close(self):
                is_closing.set()
                time.sleep(0.3)
                super().close()

        sqlite3.connect = partial(sqlite3.connect, factory=SlowToClose)
        threading.Thread(target=opened).start()
        is_closing.wait()
        fork_and_claim()
    """)


def test_a_store_that_is_made_during_a_fork_opens_nothing_until_it_is_over():
    run_alone("""
        opened()
        made = []
        maker = threading.Thread(target=lambda: made.append(opened()))
        during_fork += [maker.start, partial(maker.join, 0.3), during_fork.clear]
        fork_and_claim()
        maker.join()
        assert made
    """)


def test_threads_fork_at_once_while_others_claim_and_drop_stores():
    run_alone("""
        stores = [SqliteStore(PATH, time.time) for _ in range(3)]
        claim(stores[0])
        during_fork.append(partial(time.sleep, 0.2))
        is_done = threading.Event()

        def keep_busy(store):
            while not is_done.wait(0.001):
                claim(store)
                opened()

        def dawdle(frame, event, argument):
            if frame.f_code.co_name == "<lambda>":
                time.sleep(0.01)
                return dawdle

        def keep_forking():
            sys.settrace(dawdle)  # so that one fork is still ending when the other begins
            for _ in range(3):
                fork_and_claim(stores[0])

        busy = [threading.Thread(target=keep_busy, args=[store]) for store in stores[:2]]
        forkers = [threading.Thread(target=keep_forking) for _ in range(2)]
        for thread in busy + forkers:
            thread.start()
        for thread in forkers:
            thread.join()
        is_done.set()
    """)


def test_a_worker_that_is_forked_without_pythons_hooks_makes_its_own_connection():
    """As uWSGI forks, and here while another thread is using the store."""
    run_alone("""
        import ctypes
        from sigguard.replay import sqlite

        store = opened()
        inherited = store._file.db
        with sqlite._locks.get():
            pid = ctypes.PyDLL(None).fork()
            if pid == 0:
                signal.alarm(20)
                store._background.start = lambda: None
                claim(store)
                os._exit(store._file.db is inherited)
        assert os.waitpid(pid, 0)[1] == 0
        claim(store)
    """)


def test_a_finalizer_cannot_reopen_a_collected_store_behind_a_forks_back():
    run_alone("""
        class App:
            def __del__(self):
                survivors.append(self.store)

        survivors = []
        app = App()
        app.itself = app
        app.store = opened()
        del app
        gc.collect()
        with suppress(StoreError):
            claim(survivors[0])
        fork_and_claim()
    """)


def test_a_claim_does_not_wait_for_a_checkpoint(worker):
    store = worker()
    assert store.claim(old_claim("before"))
    meanwhile = []

    def claim_from_a_thread(statement):
        if "PASSIVE" in statement:
            meanwhile.append(pool.submit(store.claim, old_claim("meanwhile")).result(5))

    for connection in (store._file.db, store._file._copier):
        connection.set_trace_callback(claim_from_a_thread)
    with ThreadPoolExecutor(1) as pool:
        maintain(store)
    assert meanwhile == [True]
