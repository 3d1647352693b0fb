"""The inbox for SQLAlchemy, and so for Flask-SQLAlchemy and SQLModel.

While the view runs, its session is bound to one connection, which is in our transaction. The
session's own commits and rollbacks become savepoints. Listeners refuse whatever would save a part
of the work apart from that transaction.
"""

import inspect
import logging
import re
from collections.abc import Callable
from contextlib import ExitStack, suppress
from contextvars import ContextVar
from datetime import UTC, datetime
from functools import partial
from time import perf_counter
from typing import Any

import sqlalchemy as sa
from sqlalchemy import event
from sqlalchemy.orm import Session, SessionTransaction

from sigguard.adapters.guard import entry_of, serving
from sigguard.errors import ConfigError, describe
from sigguard.inbox import TABLE, WRITES, BaseTransaction, Call
from sigguard.pipeline.results import Row

__all__ = ["Inbox"]

logger = logging.getLogger("sigguard")

_BEGAN = "sigguard.began"  # in a session's or a connection's `info`, by `perf_counter`
_SESSIONS = "sigguard.sessions"  # in a scope: those that were used before the mark
_COMMITS = re.compile(r"\s*(COMMIT|END|ROLLBACK(?!.*\bTO\b))\b", re.IGNORECASE)
_SECOND_SESSION = (
    "the view writes through a second session or connection. Use only the session that the "
    "Inbox was given."
)
_SHARED_SESSION = (
    "two requests use one session at a time. Give each its own: under FastAPI, no scoped_session."
)
_RAW_COMMIT = "the view ends its connection's transaction. Commit or roll back the session instead."

_current: ContextVar["SessionInboxTransaction | None"] = ContextVar("sigguard.inbox", default=None)


class Inbox:
    """The inbox of one database. Give it to `signature_required(inbox=...)`.

    The table is added to `metadata`, where Alembic and `create_all` find it. Under Flask, `session`
    is a scoped session, such as `db.session`. Under FastAPI, it is the dependency that gives the
    view its `Session` or `AsyncSession`.
    """

    def __init__(self, metadata: sa.MetaData, session: Callable[..., Any]) -> None:
        if not (isinstance(metadata, sa.MetaData) and callable(session)):
            raise ConfigError(
                "Write Inbox(db.metadata, db.session), or Inbox(Base.metadata, get_session)."
            )
        self.session = session
        self.table = sa.Table(
            TABLE,
            metadata,
            sa.Column("id", sa.String(32), primary_key=True),
            sa.Column("scheme", sa.String(64), nullable=False),
            sa.Column("event_id", sa.String(255), nullable=False),
            sa.Column("handled_at", sa.DateTime(timezone=True)),
            keep_existing=True,
        )

    def on_commit(self, function: Callable[[], object]) -> None:
        """Call a function after the event has been committed, and before the answer leaves.

        It is dropped if the session rolls back the work around this call. Its exceptions are only
        logged, and a worker that dies never calls it.
        """
        transaction = _current.get()
        if transaction is None or not transaction.is_watching:
            raise ConfigError("Inbox.on_commit works only while a view with an inbox runs.")
        if inspect.iscoroutinefunction(function):
            raise ConfigError("Inbox.on_commit takes a plain function. Use a background task.")
        transaction.add_callback(function)


class SessionInboxTransaction(BaseTransaction):
    """One delivery's transaction, under a session."""

    is_watching = False  # whether the view's work must go into it
    # Whether the view may still run in a thread. Its session then stays on the closed connection.
    is_abandoned = False
    split_because = ""
    connection: sa.Connection

    def __init__(
        self, inbox: Inbox, session: Session, arrived_at: float, call: Call, call_back: Call
    ) -> None:
        """Make this in the view's own context. `arrived_at` is the request's `perf_counter`.

        `call` runs the SQL, and `call_back` the app's `on_commit` functions.
        """
        super().__init__(call)
        self._call_back = call_back
        self.session = session
        self._served = serving.get()  # The scope itself would keep the body after the request.
        self.sessions: set[Session] = self._served[0].get(_SESSIONS, set())
        self._table = inbox.table
        self._arrived_at = arrived_at
        self._undo = ExitStack()
        self._transaction: sa.Transaction | None = None
        self._callbacks: list[tuple[Callable[[], object], list[SessionTransaction]]] = []
        _current.set(self)

    async def commit(self) -> None:
        await super().commit()
        for function, _ in self._callbacks:
            try:
                await self._call_back(function)
            except Exception as error:
                logger.error("An on_commit function failed: %s", describe(error))

    def add_callback(self, function: Callable[[], object]) -> None:
        """Keep a function, with the session's transactions whose rollback drops it."""
        session = self.session
        inner = session.get_nested_transaction() or session.get_transaction()
        around = []
        while inner is not None:
            around.append(inner)
            inner = inner.parent
        self._callbacks.append((function, around))

    def _drop_callbacks(self, session: Session, rolled_back: SessionTransaction) -> None:
        self._callbacks = [each for each in self._callbacks if rolled_back not in each[1]]

    def _begin(self) -> None:
        session = self.session
        if not isinstance(session, Session):
            raise ConfigError("what the Inbox was given must give a Session or an AsyncSession.")
        bind = session.get_bind(clause=self._table.insert())
        # Only a test suite begins a transaction before the request arrives.
        for holder in (session, bind) if isinstance(bind, sa.Connection) else (session,):
            if holder.in_transaction() and holder.info.get(_BEGAN, 0) >= self._arrived_at:
                raise ConfigError(
                    "the session was used before the mark, and is still in that transaction. "
                    "Put the mark first, or end the transaction."
                )
        if session.in_transaction() and _BEGAN in session.info:
            session.commit()
        connection = bind if isinstance(bind, sa.Connection) else bind.connect()
        if connection is not bind:
            self._undo.callback(connection.close)
        self.connection = connection
        self._is_postgresql = connection.dialect.name == "postgresql"
        is_nested = connection.in_transaction()
        if not is_nested:
            self._transaction = connection.begin()
        if self._is_autocommit():
            raise ConfigError("the engine is set to AUTOCOMMIT, so it has no transactions.")
        if is_nested:
            self._transaction = connection.begin_nested()

    def _is_autocommit(self) -> bool:
        connection = self.connection
        raw: Any = connection.connection
        if connection.dialect.name != "sqlite":
            return connection.dialect.detect_autocommit_setting(raw.dbapi_connection)
        # SQLite's driver begins only at a write. Before that, a savepoint's release would commit.
        try:
            connection.execute(self._table.delete().where(sa.false()))
        except sa.exc.OperationalError:
            self._require_table()
            raise
        return not raw.driver_connection.in_transaction

    def _run(self, statement: str) -> object:
        result = self.connection.exec_driver_sql(statement)
        return result.scalar() if result.returns_rows else None

    def _insert(self, row: Row) -> bool:
        try:
            with self.connection.begin_nested():
                self.connection.execute(self._table.insert().values(row._asdict()))
        except sa.exc.IntegrityError:
            return False
        return True

    def _times_handled(self, row: Row) -> list[object]:
        columns = self._table.c
        query = sa.select(columns.handled_at).where(columns.id == row.id)
        return list(self.connection.scalars(query))

    def _has_table(self) -> bool:
        return sa.inspect(self.connection).has_table(TABLE, self._table.schema)

    def _mark_handled(self, row: Row) -> int:
        columns = self._table.c
        update = self._table.update().where(columns.id == row.id, columns.handled_at.is_(None))
        return self.connection.execute(update.values(handled_at=datetime.now(UTC))).rowcount

    def _hand_over(self) -> None:
        session, connection = self.session, self.connection
        choose = session.get_bind

        # Flask-SQLAlchemy ignores `session.bind`, and a session may have several.
        def get_bind(*args: Any, **kwargs: Any) -> Any:
            if self._meets_another_request():
                raise ConfigError(_SHARED_SESSION)
            bind = choose(*args, **kwargs)
            return connection if bind.engine is connection.engine else bind

        names = ("get_bind", "join_transaction_mode")
        self._replaced = {name: vars(session)[name] for name in names if name in vars(session)}
        vars(session).update(get_bind=get_bind, join_transaction_mode="create_savepoint")
        event.listen(session, "after_soft_rollback", self._drop_callbacks)
        event.listen(session, "after_transaction_end", self._meets_another_request)
        self._undo.callback(self._release_session)
        self.is_watching = True

    def _meets_another_request(self, *_: object) -> bool:
        """Whether another request is using the session just now. That rules out the commit."""
        is_other_scope = serving.get(self._served) is not self._served
        is_other = is_other_scope or _current.get() not in (None, self)
        if is_other:
            self.split_because = _SHARED_SESSION
        return is_other

    def _release_session(self) -> None:
        if self.is_abandoned:
            return
        event.remove(self.session, "after_soft_rollback", self._drop_callbacks)
        event.remove(self.session, "after_transaction_end", self._meets_another_request)
        del vars(self.session)["get_bind"]
        vars(self.session).update(self._replaced)

    def _take_back(self) -> None:
        self.drop_strays()
        if self.split_because:
            raise ConfigError(self.split_because)
        self.session.commit()

    def drop_strays(self) -> None:
        """Empty each second session that holds changes, which it would commit after the answer."""
        for other in self.sessions - {self.session}:
            changed = {type(each) for each in (*other.new, *other.dirty, *other.deleted)}
            if any(self.shares_database(other.get_bind(each)) for each in changed):
                self.split_because = _SECOND_SESSION
                other.expunge_all()

    def _end(self, *, commits: bool) -> None:
        was_handed_over = self.is_watching
        self.is_watching = was_handed_over and self.is_abandoned
        with self._undo:
            if self._transaction is None:
                return
            if commits:
                try:
                    return self._transaction.commit()
                except Exception:
                    _roll_back_driver(self.connection)
                    raise
            if was_handed_over and not self.is_abandoned:
                with suppress(sa.exc.SQLAlchemyError):  # Its savepoint may be gone.
                    self.session.rollback()
                self.drop_strays()
            self._transaction.close()

    def shares_database(self, bind: sa.Engine | sa.Connection) -> bool:
        """Whether this leads to the inbox's database, perhaps through another driver."""
        ours, theirs = self.connection.engine.url, bind.engine.url
        return (ours.host, ours.port, ours.database) == (theirs.host, theirs.port, theirs.database)


def _roll_back_driver(connection: sa.Connection) -> None:
    """After a commit that has raised, SQLAlchemy would pool the connection with no rollback."""
    if not (connection.invalidated or connection.closed):
        connection.connection.rollback()


def _watching(connection: sa.Connection) -> SessionInboxTransaction | None:
    """Return the running view's transaction, if it is in this connection's database."""
    transaction = _current.get()
    if transaction and transaction.is_watching and transaction.shares_database(connection):
        return transaction
    return None


def _refuse(transaction: SessionInboxTransaction, connection: sa.Connection) -> None:
    """Raise, and rule out the event's commit even if the view catches that."""
    why = _RAW_COMMIT if connection is transaction.connection else _SECOND_SESSION
    transaction.split_because = transaction.split_because or why
    _roll_back_driver(connection)
    raise ConfigError(transaction.split_because)


@event.listens_for(sa.Engine, "commit")
def _before_commit(connection: sa.Connection) -> None:
    if transaction := _watching(connection):
        _refuse(transaction, connection)


@event.listens_for(sa.Engine, "rollback")
def _before_rollback(connection: sa.Connection) -> None:
    transaction = _watching(connection)
    if transaction and connection is transaction.connection:
        transaction.split_because = _RAW_COMMIT


@event.listens_for(sa.Engine, "before_cursor_execute")
def _before_statement(connection: sa.Connection, cursor: object, statement: str, *_: Any) -> None:
    if transaction := _watching(connection):
        forbidden = _COMMITS if connection is transaction.connection else WRITES
        if transaction.split_because or forbidden.match(statement):
            _refuse(transaction, connection)


@event.listens_for(sa.Engine, "begin")
def _date_connection(connection: sa.Connection) -> None:
    connection.info[_BEGAN] = perf_counter()


@event.listens_for(Session, "after_begin")
def _date_session(session: Session, *_: object) -> None:
    session.info[_BEGAN] = perf_counter()


@event.listens_for(Session, "after_transaction_create")
def _note_session(session: Session, _: object) -> None:
    """Note each session of a request for an inbox. FastAPI may use one before the mark."""
    transaction = _current.get()
    if transaction and transaction.is_watching:
        transaction.sessions.add(session)
    elif entry_of(scope := serving.get()[0]):
        scope.setdefault(_SESSIONS, set()).add(session)
    else:
        return
    vars(session).setdefault("close", partial(_close, session))


def _close(session: Session) -> None:
    """Close a noted session. That drops its changes before any listener could see them."""
    transaction = _current.get()
    if transaction and transaction.is_watching:
        transaction.drop_strays()
    type(session).close(session)
