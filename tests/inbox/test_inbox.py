"""An event's row and its work commit together, and the provider hears success only then."""

import asyncio
import contextvars
import gc
import itertools
import json
import re
import threading
import time
import unittest
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, suppress
from dataclasses import replace
from functools import partial, wraps
from hashlib import sha256

import fastapi
import flask
import pytest
import sqlalchemy as sa
from alembic.autogenerate import compare_metadata
from alembic.migration import MigrationContext
from asgiref.sync import sync_to_async
from django.core.handlers.asgi import ASGIHandler
from django.core.handlers.wsgi import WSGIHandler
from django.core.management import call_command
from django.db import IntegrityError, connections, transaction
from django.http import HttpResponse
from django.urls import path
from django.views import View
from sqlalchemy.orm import Session

from sigguard import ConfigError, asgi, wsgi
from sigguard.inbox.sqlalchemy import Inbox
from sigguard.integrations import django as for_django
from sigguard.integrations import fastapi as for_fastapi
from sigguard.integrations import flask as for_flask
from sigguard.messages.http import Request
from sigguard.schemes import DeclaredScheme
from sigguard.testing import Partner, make_settings
from tests.support.gate import call_asgi, raw
from tests.support.integrations import as_dict, call, django_site
from tests.support.processes import ROOT
from tests.support.shops import (
    ALIAS,
    KINDS,
    ONE_OF_EACH,
    WITH_DJANGO,
    WITH_SQLALCHEMY,
    Effect,
    Shop,
    Tools,
    pay,
)
from tests.support.versions import need_newer_fastapi

STRIPE = Partner("stripe")
TRIES = itertools.count()  # A sender dates each equal request a second later.
PAID = ["balance", "payment"]
every_kind = pytest.mark.parametrize("kind", KINDS)
one_of_each = pytest.mark.parametrize("kind", ONE_OF_EACH)
with_sqlalchemy = pytest.mark.parametrize("kind", WITH_SQLALCHEMY)


class StoreThatIsDown:
    def claim(self, *_):
        raise ConnectionError

    release = begin = finish = claim


@pytest.fixture
def open_shop():
    """No shop has a replay store that works."""

    def make(kind, database, *senders, settings=None, **options):
        chosen = make_settings(*senders or [STRIPE], **settings or {})
        shop = Shop(kind, database, chosen, replay_store=StoreThatIsDown(), **options)
        return shops.enter_context(shop)

    with ExitStack() as shops:
        yield make


def event(sender=STRIPE, url="/hook", method="POST", **content):
    return sender.sign(method, url, json=content or {"id": "evt_1", "try": next(TRIES)})


def hear(shop, request=None):
    reply = call(shop.app, request or event())
    return reply.reason or reply.status


def rows(database):
    return database.run("SELECT scheme, event_id FROM sigguard_inbox WHERE handled_at IS NOT NULL")


def assert_nothing_saved_and_a_retry_pays(shop):
    database = shop.database
    assert (database.saved(), database.run("SELECT * FROM sigguard_inbox")) == ([], [])
    shop.work = pay
    assert [hear(shop), hear(shop), database.saved()] == [200, "duplicate", PAID]


@every_kind
def test_an_event_takes_effect_once(open_shop, kind, database):
    decisions, callers = [], []
    shop = open_shop(kind, database, settings={"on_decision": decisions.append})
    shop.work = lambda tools: callers.append(tools.caller) or pay(tools)
    assert [hear(shop), hear(shop), hear(shop, event(id="evt_2"))] == [200, "duplicate", 200]
    assert database.saved() == database.saved("evt_2") == PAID
    assert sorted(rows(database)) == [("stripe", "evt_1"), ("stripe", "evt_2")]
    assert [each.repeated for each in callers] == [True, True]
    assert [each.reason for each in decisions] == [None, "duplicate", None]


def break_the_transaction(tools):
    if tools.session is None:
        transaction.set_rollback(True, ALIAS)
    else:
        tools.session.connection().rollback()
    return 200


@every_kind
@pytest.mark.parametrize(
    ("ending", "heard"),
    [
        (lambda tools: 409, 409),
        (lambda tools: 302, 302),
        (lambda tools: {}["no such key"], 500),
        (lambda tools: 1 / 0, "unavailable"),
        (break_the_transaction, "unavailable"),
    ],
    ids=["409", "redirect", "raises", "a handler answers 200", "rolled back"],
)
def test_a_view_that_does_not_succeed_saves_nothing(open_shop, kind, database, ending, heard):
    shop = open_shop(kind, database)
    shop.work = lambda tools: pay(tools) and ending(tools)
    if kind == "django-async" and heard == "unavailable" and ending is not break_the_transaction:
        heard = 500  # Its stack has no handler, so that all of it is async.
    assert hear(shop) == heard
    assert_nothing_saved_and_a_retry_pays(shop)


@every_kind
def test_a_commit_that_fails_is_503_with_no_retry_after(open_shop, kind, database):
    if database.kind == "mysql":
        fault = "KILL CONNECTION_ID()"  # It has no deferred constraint.
    else:
        database.run("CREATE TABLE orders (id int PRIMARY KEY)")
        database.run("CREATE TABLE lines (id int REFERENCES orders DEFERRABLE INITIALLY DEFERRED)")
        fault = "INSERT INTO lines VALUES (404)"
    shop = open_shop(kind, database)
    if database.kind == "sqlite" and kind in WITH_SQLALCHEMY:
        engine = getattr(shop.engine, "sync_engine", shop.engine)
        sa.event.listen(
            engine, "connect", lambda raw, _: raw.cursor().execute("PRAGMA foreign_keys=1")
        )

    def work(tools):
        pay(tools)
        with suppress(Exception):
            tools.sql(fault)
        return 200

    shop.work = work
    reply = call(shop.app, event())
    assert (reply.status, reply.headers.get("retry-after")) == (503, None)
    assert_nothing_saved_and_a_retry_pays(shop)


@every_kind
def test_a_caught_database_error_never_gives_success_for_lost_work(open_shop, kind, database):
    """PostgreSQL takes the COMMIT of a broken transaction for a ROLLBACK, and reports no error."""

    def work(tools):
        pay(tools)
        with suppress(Exception):
            tools.sql("SELECT * FROM no_such_table")
        return 200

    shop = open_shop(kind, database)
    shop.work = work
    expected = ("unavailable", []) if database.kind == "postgresql" else (200, PAID)
    assert (hear(shop), database.saved()) == expected


@pytest.mark.parametrize("kind", ["django-wsgi", "django-async"])
@pytest.mark.parametrize("error", ["save", "bulk_create", "value"])
@pytest.mark.parametrize("caught", ["beside the work", "in its own block", "around its own block"])
def test_work_that_django_rolls_back_in_silence_is_no_success(
    open_shop, kind, database, error, caught
):
    from sigguard.inbox.django.models import InboxRow

    table = InboxRow.objects.using(ALIAS)
    fail = {
        "save": lambda: table.create(id=table.get().id),
        "bulk_create": lambda: table.bulk_create([table.get()]),
        "value": lambda: table.create(id="new", handled_at=1),
    }[error]
    catch, block = suppress(IntegrityError, TypeError), partial(transaction.atomic, ALIAS)

    def work(tools):
        with block():
            pay(tools)
            if caught == "beside the work":
                with catch:
                    fail()
            elif caught == "in its own block":
                with block(), catch:
                    fail()
            else:
                with catch, block():
                    tools.write("mistake")
                    fail()
        return 200

    shop = open_shop(kind, database)
    shop.work = work
    if caught == "beside the work":
        assert hear(shop) == "unavailable"
        assert_nothing_saved_and_a_retry_pays(shop)
    else:
        assert (hear(shop), database.saved()) == (200, PAID)
    assert connections[ALIAS].execute_wrappers == []


@every_kind
def test_the_views_own_rollback_keeps_the_row_and_drops_its_callbacks(open_shop, kind, database):
    called = []

    def work(tools):
        tools.commit("payment")
        tools.undo(lambda: (tools.write("mistake"), tools.on_commit(lambda: called.append("no"))))
        tools.write("balance")
        tools.on_commit(lambda: called.append(database.saved()))
        return status

    shop = open_shop(kind, database)
    shop.work, status = work, 500
    assert (hear(shop), called) == (500, [])
    status = 200
    assert [hear(shop), hear(shop), called] == [200, "duplicate", [PAID]]


@every_kind
def test_a_copy_that_comes_meanwhile_never_runs_the_view(open_shop, kind, database):
    has_begun = threading.Event()

    def slowly(tools):
        has_begun.set()
        time.sleep(0.5)
        return pay(tools)

    def send():
        if isinstance(shop.app, WSGIHandler | flask.Flask):
            return hear(shop)
        start = asyncio.run(call_asgi(shop.app, event()))[0]
        headers = {name.lower(): value for name, value in start["headers"]}
        return headers.get(b"sigguard-reason", b"").decode() or start["status"]

    shop = open_shop(kind, database)
    shop.work = slowly
    with ThreadPoolExecutor() as pool:
        first = pool.submit(send)
        assert has_begun.wait(20)
        heard = [pool.submit(send).result(), first.result()]
    assert heard == ["in_progress" if database.kind == "postgresql" else "duplicate", 200]
    assert (shop.runs, database.saved()) == (1, PAID)


@one_of_each
def test_a_missing_table_is_named_in_the_log(open_shop, kind, database, caplog):
    shop = open_shop(kind, database)
    database.run("DROP TABLE sigguard_inbox")
    assert (hear(shop), shop.runs) == ("unavailable", 0)
    assert "sigguard_inbox is missing" in caplog.text


@one_of_each
def test_a_row_that_is_deleted_lets_the_event_in_again(open_shop, kind, sqlite):
    shop = open_shop(kind, sqlite)
    assert hear(shop) == 200
    sqlite.run("DELETE FROM sigguard_inbox WHERE event_id = 'evt_1'")
    assert (hear(shop), shop.runs) == (200, 2)


# Which requests are one event


@one_of_each
def test_a_row_covers_the_key_id_and_the_path_and_no_more(open_shop, kind, sqlite):
    rotated, other = Partner("stripe", "old"), Partner("stripe", "other")
    keys = [STRIPE.key, rotated.key.changed(id=STRIPE.key.id), other.key]
    shop = open_shop(kind, sqlite, settings={"keys": keys})
    shop.work = lambda tools: 200
    copies = [event(rotated), event(method="PUT"), event(url="/hook/"), event(id="evt_1", a=1)]
    assert [hear(shop, each) for each in (event(), *copies)] == [200, *["duplicate"] * 4]
    assert [hear(shop, event(other)), hear(shop, event(url="/second"))] == [200, 200]


def test_the_id_of_a_row_is_as_documented(open_shop, sqlite):
    hear(
        open_shop("django-wsgi", sqlite, Partner("stripe", "shop")),
        event(Partner("stripe", "shop"), "/hooks/stripe"),
    )
    expected = sha256(b'["stripe", "shop", "hooks/stripe"]evt_1').hexdigest()[:32]
    assert sqlite.run("SELECT id FROM sigguard_inbox") == [(expected,)]


@one_of_each
def test_an_unsigned_id_is_never_used(open_shop, kind, sqlite, caplog):
    razorpay = Partner("razorpay")

    def copy(header):
        return razorpay.sign("POST", "/hook", json={}, headers={"X-Razorpay-Event-Id": header})

    with open_shop(kind, sqlite, razorpay, mark={}) as shop:
        assert (hear(shop, copy("a")), shop.runs) == ("unavailable", 0)
        assert "event_id=" in caplog.text
    shop = open_shop(kind, sqlite, razorpay, mark={"event_id": lambda caller, body: body})
    assert [hear(shop, copy("a")), hear(shop, copy("b"))] == [200, "duplicate"]


def documented_function(sender):
    page = (ROOT / "docs/callbacks.md").read_text()
    code = re.search(rf"^\| [^|]*{sender}[^|]* \| `(.+)` \|$", page, re.MULTILINE)[1]
    return eval("lambda caller, body: " + code.replace("\\|", "|"), {"json": json})


def adyen_item(number, attempt):
    amount = {"value": 5, "currency": "EUR"}
    item = {"pspReference": str(number), "amount": amount, "eventCode": "AUTHORISATION"}
    item |= {"success": "true", "eventDate": str(attempt)}
    return {"json": {"notificationItems": [{"NotificationRequestItem": item}]}}


def wechat_xml(number, attempt):
    fields = f"<result_code>SUCCESS</result_code><transaction_id>{number}</transaction_id>"
    return {"content": f"<xml>{fields}</xml>", "headers": {"content-type": "text/xml"}}


@pytest.mark.parametrize(
    ("name", "scheme", "content"),
    [
        ("Revolut", "revolut", lambda number, attempt: {"json": {"order": number}}),
        ("Wise", "wise", lambda number, attempt: {"json": {"data": number, "sent_at": attempt}}),
        ("YeePay", "yop-notify", lambda number, attempt: {"json": {"orderId": number}}),
        ("Adyen", "adyen", adyen_item),
        ("WeChat Pay v2", "wechatpay-v2", wechat_xml),
    ],
)
def test_the_documented_functions_tell_events_apart(open_shop, sqlite, name, scheme, content):
    sender = Partner(scheme, allow_unsigned=["*"]) if scheme == "adyen" else Partner(scheme)
    mark = {"schemes": [scheme], "event_id": documented_function(name)}
    shop = open_shop("flask-sqlalchemy", sqlite, sender, mark=mark)
    texts = {
        "yop-notify": "SUCCESS",
        "wechatpay-v2": "<xml><return_code>SUCCESS</return_code></xml>",
    }
    shop.work = lambda tools: (200, texts.get(scheme, ""))
    sent = [sender.sign("POST", "/hook", **content(*each)) for each in ((1, 1), (1, 2), (2, 1))]
    assert [hear(shop, each) for each in sent] == [200, "duplicate", 200]


@pytest.mark.parametrize("function", [lambda *_: None, lambda *_: "", lambda *_: [1], lambda: 1])
def test_a_function_that_names_no_event_is_503(open_shop, sqlite, function):
    shop = open_shop("flask-sqlalchemy", sqlite, mark={"event_id": function})
    assert (hear(shop), shop.runs) == ("unavailable", 0)


@one_of_each
@pytest.mark.parametrize(
    ("scheme", "advice"),
    [("razorpay", "event_id="), ("twilio", "event_id="), ("xpay", "API calls")],
)
def test_a_scheme_that_cannot_use_the_inbox_stops_start_up(open_shop, kind, sqlite, scheme, advice):
    sender = Partner(scheme, routes=["POST /hook"])
    with pytest.raises(ConfigError, match=advice):
        shop = open_shop(kind, sqlite, sender, mark={"schemes": [scheme]})
        shop.framework.testing = True
        call(shop.framework, event(sender))


@pytest.mark.parametrize("kind", WITH_SQLALCHEMY)
def test_a_scheme_that_is_not_enabled_is_named_and_its_events_are_refused(
    open_shop, kind, sqlite, caplog
):
    shop = open_shop(kind, sqlite, STRIPE, Partner("xpay"), settings={"schemes": "xpay"})
    if kind == "flask-sqlalchemy":
        shop.framework.register_error_handler(Exception, lambda error: "sorry")
    assert (hear(shop), shop.runs) == ("missing_signature", 0)
    assert 'names the scheme "stripe", which is not enabled' in caplog.text


@pytest.mark.parametrize("kind", ["flask-sqlalchemy", "fastapi-async"])
def test_a_fault_in_the_check_of_the_routes_is_no_success(open_shop, kind, sqlite, monkeypatch):
    """A shop's error handler answers 200 for this error."""
    for integration in (for_flask, for_fastapi):
        monkeypatch.setattr(integration, "mismatches", lambda *_: 1 / 0)
    shop = open_shop(kind, sqlite)
    if kind == "fastapi-async":
        shop.framework.add_exception_handler(Exception, lambda *_: fastapi.Response("sorry"))
    assert (hear(shop, event(url="/hook")), shop.runs) == (500, 0)


def test_a_partners_call_is_503_where_the_mark_names_no_scheme(open_shop, sqlite):
    partner = Partner("xpay")
    shop = open_shop("flask-sqlalchemy", sqlite, partner, mark={"event_id": lambda _, body: body})
    assert (hear(shop, event(partner)), shop.runs) == ("unavailable", 0)


def test_a_handshake_runs_each_time_with_no_row(open_shop, sqlite):
    slack = Partner("slack")
    shop = open_shop("flask-sqlalchemy", sqlite, slack, STRIPE, mark={})
    shop.work = lambda tools: 200
    assert [hear(shop, event(slack, type="url_verification")) for _ in range(2)] == [200, 200]
    others = [event(slack, type="other"), event(type="url_verification")]
    assert ([hear(shop, each) for each in others], rows(sqlite)) == (["unavailable"] * 2, [])


def test_a_scheme_can_say_that_its_signed_text_names_the_event(open_shop, sqlite):
    class Named(DeclaredScheme):
        def readings(self, *arguments):
            for reading in super().readings(*arguments):
                named = replace(reading.event(), is_named_by_signed_text=True)
                yield replace(reading, event=lambda named=named: named)

    fields = {"signature_header": "Sig", "signature_encoding": "hex", "signed_text": "{body}"}
    sender = Partner(Named("named", on_repeat="once", **fields))
    shop = open_shop("flask-sqlalchemy", sqlite, sender, mark={})
    shop.work = lambda tools: 200
    assert [hear(shop, event(sender, n=n)) for n in (1, 1, 2)] == [200, "duplicate", 200]


@one_of_each
def test_a_2xx_without_the_success_text_is_no_success(open_shop, kind, sqlite):
    alipay = Partner("rsa2", dialect="alipay-notify")
    notice = alipay.sign("POST", "/hook", data={"notify_id": "1", "trade_status": "TRADE_SUCCESS"})
    shop = open_shop(kind, sqlite, alipay, mark={})
    shop.work = lambda tools: (pay(tools), "fail")
    assert (hear(shop, notice), sqlite.saved()) == ("unavailable", [])
    shop.work = lambda tools: (pay(tools), "success")
    assert [call(shop.app, notice).body for _ in range(2)] == [b"success"] * 2
    assert (shop.runs, sqlite.saved()) == (2, PAID)


@one_of_each
def test_report_mode_does_not_reach_an_inbox(open_shop, kind, sqlite, caplog):
    shop = open_shop(kind, sqlite, settings={"mode": "report"})
    forged = replace(event(), body=b'{"id":"evt_9"}')
    assert [hear(shop), hear(shop), hear(shop, forged)] == [200, "duplicate", "bad_signature"]
    assert "Would refuse" not in caplog.text


# Set-ups that would split the transaction


def second_session(tools, shop):
    with Session(shop.database.engine) as other:
        other.add(Effect(event="evt_1", part="other"))
        other.commit()


def second_session_that_commits_later(tools, shop):
    shop.other = Session(shop.database.engine)
    shop.other.add(Effect(event="evt_1", part="other"))


def second_session_that_is_closed(tools, shop):
    with Session(shop.database.engine) as other:
        other.add(Effect(event="evt_1", part="other"))


def second_engine_in_autocommit(tools, shop):
    with shop.database.engine.connect().execution_options(isolation_level="AUTOCOMMIT") as other:
        other.exec_driver_sql("INSERT INTO effects VALUES ('evt_1', 'other')")


@with_sqlalchemy
@pytest.mark.parametrize(
    "slip",
    [
        second_session,
        second_session_that_commits_later,
        second_session_that_is_closed,
        second_engine_in_autocommit,
        lambda tools, shop: tools.session.connection().commit(),
        lambda tools, shop: tools.sql("commit"),
    ],
)
def test_work_outside_the_transaction_is_refused_even_if_the_view_goes_on(
    open_shop, kind, database, slip
):
    def work(tools):
        tools.commit("payment")
        for step in (partial(slip, tools, shop), partial(tools.commit, "balance")):
            with suppress(Exception):
                step()
        return 200

    shop = open_shop(kind, database)
    shop.work = work
    assert hear(shop) == "unavailable"
    assert_nothing_saved_and_a_retry_pays(shop)


@pytest.mark.parametrize("status", [200, 409])
def test_a_dependencys_own_session_cannot_commit_after_the_answer(open_shop, sqlite, status):
    shop = open_shop("fastapi-sqlmodel", sqlite)
    sqlite.run("INSERT INTO effects VALUES ('evt_1', 'unpaid')")

    def order():
        with Session(shop.engine) as other:
            try:
                yield other.scalar(sa.select(Effect))
            finally:
                other.commit()

    loaded = fastapi.Depends(order)
    mark = for_fastapi.signature_required(inbox=shop.inbox)
    shop.framework.router.routes.clear()

    @shop.framework.post("/hook", dependencies=[loaded, mark], status_code=status)
    def view(found=loaded):
        found.part = "paid"

    assert hear(shop) == ("unavailable" if status == 200 else status)
    assert (sqlite.saved(), rows(sqlite)) == (["unpaid"], [])


@pytest.mark.parametrize("kind", ["fastapi-sqlmodel", "fastapi-async"])
def test_the_dependency_under_another_scope_gives_a_second_session(open_shop, sqlite, kind):
    shop = open_shop(kind, sqlite)

    def get_session():
        with Session(shop.engine) as session:
            yield session

    if kind == "fastapi-sqlmodel":
        shop.framework.dependency_overrides[shop.get_session] = get_session
    mark = for_fastapi.signature_required(inbox=shop.inbox)
    scoped = fastapi.Depends(shop.get_session, scope="function")
    shop.framework.router.routes.clear()

    @shop.framework.post("/hook", dependencies=[mark])
    def view(session=scoped):
        session.add(Effect(event="evt_1", part="payment"))

    assert (hear(shop), rows(sqlite)) == ("unavailable", [])


@pytest.mark.parametrize("other", ["/hook", "/closes"])
def test_a_session_that_two_requests_share_gives_no_success(open_shop, sqlite, other, caplog):
    shop = open_shop("fastapi-sqlmodel", sqlite, settings={"protect": "marked"})
    shared, heard = Session(shop.engine), []
    shop.framework.dependency_overrides[shop.get_session] = lambda: shared
    shop.framework.post("/closes")(lambda: shared.close())
    shop.framework.router.routes.reverse()

    def send():
        return asyncio.run(call_asgi(shop.app, event(url=other, id="evt_2")))[0]["status"]

    def work(tools):
        shop.work = pay
        tools.write("payment")
        with ThreadPoolExecutor() as pool:
            heard.append(pool.submit(send).result())
        return 200

    shop.work = work
    assert (hear(shop), heard) == ("unavailable", [503 if other == "/hook" else 200])
    assert "two requests use one session" in caplog.text
    assert_nothing_saved_and_a_retry_pays(shop)


def test_a_shared_session_is_noticed_while_another_request_is_checked(open_shop, sqlite, caplog):
    def on_decision(decision):
        if decision.reason == "missing_signature":
            shared.close()

    shop = open_shop("fastapi-sqlmodel", sqlite, settings={"on_decision": on_decision})
    shared = Session(shop.engine)
    shop.framework.dependency_overrides[shop.get_session] = lambda: shared

    def work(tools):
        tools.write("payment")
        with ThreadPoolExecutor() as pool:
            pool.submit(asyncio.run, call_asgi(shop.app, raw("POST", "/hook"))).result()
        return 200

    shop.work = work
    assert hear(shop) == "unavailable"
    assert "two requests use one session" in caplog.text
    assert_nothing_saved_and_a_retry_pays(shop)


def test_a_copy_of_an_events_context_does_not_keep_its_body(open_shop, sqlite):
    """uvicorn's keep-alive timer has one for seconds."""
    shop, copies = open_shop("fastapi-sqlmodel", sqlite), []
    shop.work = lambda tools: copies.append(contextvars.copy_context()) or pay(tools)
    assert (hear(shop, event(url="/kept")), len(copies)) == (200, 1)
    gc.collect()
    assert "/kept" not in [each.route for each in gc.get_objects() if type(each) is Request]


def test_the_view_may_take_its_session_to_a_thread(open_shop, sqlite):
    def work(tools):
        with ThreadPoolExecutor() as pool:
            return pool.submit(pay, tools).result()

    shop = open_shop("fastapi-sqlmodel", sqlite)
    shop.work = work
    assert (hear(shop), sqlite.saved()) == (200, PAID)


@with_sqlalchemy
def test_a_second_session_may_read_and_another_database_may_commit(open_shop, kind, sqlite):
    def work(tools):
        with Session(sqlite.engine) as other:
            other.scalars(sa.select(Effect)).all()
        with sa.create_engine("sqlite:///audit.db", poolclass=sa.NullPool).begin() as audit:
            audit.exec_driver_sql("CREATE TABLE log AS SELECT 1")
        return pay(tools)

    shop = open_shop(kind, sqlite)
    shop.work = work
    assert (hear(shop), sqlite.saved()) == (200, PAID)


@one_of_each
def test_a_commit_through_the_driver_never_makes_a_duplicate(open_shop, kind, database, caplog):
    def work(tools):
        tools.commit("payment")
        tools.driver.commit()
        return 500

    shop = open_shop(kind, database)
    shop.work = work
    assert hear(shop) == 500
    if database.kind == "postgresql":
        return assert_nothing_saved_and_a_retry_pays(shop)
    assert (hear(shop), shop.runs) == ("unavailable", 1)
    assert "delete the row" in caplog.text


@with_sqlalchemy
def test_an_engine_in_autocommit_is_refused(open_shop, kind, database, caplog):
    shop = open_shop(kind, database, engine={"isolation_level": "AUTOCOMMIT"})
    assert (hear(shop), shop.runs) == ("unavailable", 0)
    assert database.run("SELECT * FROM sigguard_inbox") == [] and "AUTOCOMMIT" in caplog.text


@pytest.mark.parametrize("kind", ["flask-sqlalchemy", "fastapi-async"])
def test_repeatable_read_still_gives_a_duplicate(open_shop, kind, on_a_server):
    shop = open_shop(kind, on_a_server, engine={"isolation_level": "REPEATABLE READ"})
    assert_nothing_saved_and_a_retry_pays(shop)


def test_a_session_that_was_used_before_the_mark_is_refused(open_shop, sqlite, caplog):
    shop = open_shop("flask-sqlalchemy", sqlite)
    slips = [sa.text("INSERT INTO effects VALUES ('evt_1', 'early')")]
    shop.framework.before_request(
        lambda: (slips and shop.db.session.execute(slips.pop()).close()) or None
    )
    assert hear(shop) == "unavailable" and "before the mark" in caplog.text
    assert_nothing_saved_and_a_retry_pays(shop)


@pytest.mark.parametrize("began_by", ["the test", "the dependency"])
def test_a_session_may_be_bound_to_a_test_suites_connection(open_shop, database, began_by):
    shop = open_shop("fastapi-sqlmodel", database)
    with database.engine.connect() as connection, Session(connection) as session:

        def bound():
            connection.begin()
            return session

        if began_by == "the dependency":  # It would commit only after the answer.
            shop.framework.dependency_overrides[shop.get_session] = bound
            assert (hear(shop), shop.runs) == ("unavailable", 0)
            return
        connection.begin()
        session.scalars(sa.select(Effect)).all()
        shop.framework.dependency_overrides[shop.get_session] = lambda: session
        shop.work = lambda tools: pay(tools) and 409
        assert hear(shop) == 409
        shop.work = pay
        assert [hear(shop), hear(shop)] == [200, "duplicate"]
        assert sorted(each.part for each in session.scalars(sa.select(Effect))) == PAID
    assert (database.saved(), rows(database)) == ([], [])


def test_a_dependency_may_begin_the_sessions_transaction(open_shop, sqlite):
    def in_a_block():
        with Session(shop.engine) as session, session.begin():
            yield session

    shop = open_shop("fastapi-sqlmodel", sqlite)
    shop.framework.dependency_overrides[shop.get_session] = in_a_block
    shop.work = lambda tools: tools.write("payment") or 200
    assert [hear(shop), hear(shop), sqlite.saved()] == [200, "duplicate", ["payment"]]


def in_atomic(get_response):
    return transaction.atomic(ALIAS)(get_response)


@pytest.mark.parametrize(
    "slip",
    [{"middleware": [in_atomic]}, {"around": in_atomic}, {"options": {"AUTOCOMMIT": False}}],
    ids=["middleware", "decorator", "AUTOCOMMIT"],
)
def test_a_transaction_further_out_is_refused_under_django(open_shop, sqlite, slip, caplog):
    open_shop("django-wsgi", sqlite).close()  # Django cannot migrate SQLite with no AUTOCOMMIT.
    shop = open_shop("django-wsgi", sqlite, **slip)
    assert (hear(shop), shop.runs, rows(sqlite)) == ("unavailable", 0, [])
    assert "atomic block" in caplog.text


@pytest.mark.parametrize("kind", ["django-wsgi", "django-asgi", "django-rest"])
def test_atomic_requests_may_stay_and_its_rollback_takes_the_row(open_shop, kind, database):
    shop = open_shop(kind, database, options={"ATOMIC_REQUESTS": True})
    shop.work = lambda tools: pay(tools) and break_the_transaction(tools)
    assert hear(shop) == "unavailable"
    assert_nothing_saved_and_a_retry_pays(shop)


def test_djangos_test_case_works_and_keeps_nothing(open_shop, database):
    from django.test import TestCase

    shop = open_shop("django-wsgi", database)

    class Callbacks(TestCase):
        databases = frozenset({ALIAS})

        def runTest(self):
            send = partial(STRIPE.send, self.client, "POST", "/hook", json={"id": "evt_1"})
            heard.extend(send().headers.get("SigGuard-Reason") for _ in range(2))

    heard = []
    result = unittest.TestSuite([Callbacks()]).run(unittest.TestResult())
    assert (result.errors, heard, shop.runs) == ([], [None, "duplicate"], 1)
    assert (database.saved(), rows(database)) == ([], [])


@pytest.mark.parametrize("kind", ONE_OF_EACH)
def test_a_guard_further_out_is_refused(open_shop, kind, sqlite, caplog):
    shop = open_shop(kind, sqlite)
    middleware = asgi if kind.startswith("fastapi") else wsgi
    shop.app = middleware.SigGuardMiddleware(shop.app, make_settings(STRIPE))
    assert (hear(shop), shop.runs) == ("unavailable", 0)
    assert "further out" in caplog.text


def test_a_mark_on_a_helper_is_refused_under_flask(open_shop, sqlite):
    shop = open_shop("flask-sqlalchemy", sqlite, settings={"protect": "/helper"})
    ran, helpers = [], []
    helpers.append(for_flask.signature_required(inbox=shop.inbox)(lambda: ran.append(1)))
    shop.framework.post("/helper")(lambda: helpers[0]() or "ok")
    assert (hear(shop, event(url="/helper")), ran) == ("unavailable", [])


@pytest.mark.parametrize("place", ["on a hook", "above the route"])
def test_a_mark_that_cannot_hold_the_view_stops_flask(open_shop, sqlite, place):
    shop = open_shop("flask-sqlalchemy", sqlite)
    app, mark = shop.framework, for_flask.signature_required(inbox=shop.inbox)
    if place == "on a hook":
        app.before_request(mark(lambda: None))
    else:
        mark(app.post("/above")(lambda: "ok"))
    app.testing = True
    with pytest.raises(ConfigError, match="cannot hold its view"):
        hear(shop)


def test_a_mark_that_fastapi_does_not_run_stops_it(open_shop, sqlite):
    need_newer_fastapi("router's mark on a plain route")
    shop = open_shop("fastapi-async", sqlite)
    router = fastapi.APIRouter(dependencies=[for_fastapi.signature_required(inbox=shop.inbox)])
    router.add_route("/plain", lambda request: fastapi.Response())
    shop.framework.include_router(router)
    with pytest.raises(ConfigError, match="does not run the inbox"):
        call(shop.framework, event())


def test_a_route_class_that_could_hide_a_failure_stops_it(open_shop, sqlite):
    class Envelope(fastapi.routing.APIRoute):
        def get_route_handler(self):
            return super().get_route_handler()

    shop = open_shop("fastapi-async", sqlite)
    router = fastapi.APIRouter(route_class=Envelope)
    mark = for_fastapi.signature_required(inbox=shop.inbox)
    router.post("/enveloped", dependencies=[mark])(lambda: None)
    shop.framework.include_router(router)
    with pytest.raises(ConfigError, match="route class of /enveloped"):
        call(shop.framework, event())


def test_a_transaction_that_middleware_holds_around_the_request_is_refused(sqlite, caplog):
    engine = sa.create_engine(sqlite.url, poolclass=sa.NullPool)

    def get_session(request: fastapi.Request):
        with Session(request.scope["connection"]) as session:
            yield session

    def in_a_transaction(inner):
        async def serve(scope, receive, send):
            with engine.begin() as scope["connection"]:
                await inner(scope, receive, send)

        return serve

    inbox, app = Inbox(sa.MetaData(), get_session), fastapi.FastAPI()
    inbox.table.create(engine, checkfirst=True)
    for_fastapi.SigGuard(app, make_settings(STRIPE))
    app.add_middleware(in_a_transaction)
    app.post("/hook", dependencies=[for_fastapi.signature_required(inbox=inbox)])(lambda: None)
    assert (call(app, event()).reason, rows(sqlite)) == ("unavailable", [])
    assert "before the mark" in caplog.text


def test_an_error_that_rest_framework_and_then_middleware_disguise(open_shop, sqlite):
    def rebuilt(inner):
        return lambda request: HttpResponse(inner(request).content)

    shop = open_shop("django-rest", sqlite, middleware=[rebuilt])
    shop.work = lambda tools: pay(tools) / 0
    assert hear(shop) == "unavailable"
    assert_nothing_saved_and_a_retry_pays(shop)


@one_of_each
@pytest.mark.parametrize("event_id", [None, lambda caller, body: json.loads(body)["id"]])
def test_paypals_event_takes_effect_once_when_signed_anew_or_forged(
    open_shop, kind, sqlite, event_id
):
    paypal = Partner("paypal", routes=["POST /hook"])
    shop = open_shop(kind, sqlite, paypal, mark={"schemes": ["paypal"], "event_id": event_id})
    first, anew, other = (event(paypal, id=each) for each in ("plumless", "plumless", "evt_2"))
    forged = replace(first, body=first.body.replace(b"plumless", b"buckeroo"))  # the same CRC-32
    assert first.headers["paypal-transmission-id"] != anew.headers["paypal-transmission-id"]
    heard = [hear(shop, each) for each in (first, anew, forged, other)]
    assert (heard, shop.runs) == ([200, "duplicate", "duplicate", 200], 2)


def test_under_rest_framework_the_mark_may_be_on_a_method_and_not_on_a_permission(
    open_shop, sqlite
):
    from rest_framework.decorators import api_view, permission_classes
    from rest_framework.permissions import AllowAny
    from rest_framework.response import Response
    from rest_framework.views import APIView

    shop = open_shop("django-wsgi", sqlite)
    mark = for_django.signature_required(inbox=ALIAS)

    def handle(request):
        return Response({}, pay(Tools(request, request.body)))

    class ByMethod(APIView):
        post = mark(lambda self, request: handle(request))

    by_function = api_view(["POST"])(mark(handle))
    permission = mark(type("Signed", (AllowAny,), {}))
    by_permission = api_view(["POST"])(permission_classes([permission])(lambda r: handle(r)))
    views = {"method": ByMethod.as_view(), "function": by_function, "permission": by_permission}
    with django_site([path(*each) for each in views.items()], as_dict(make_settings(STRIPE))):
        shop.app = WSGIHandler()
        heard = {n: [hear(shop, event(url=f"/{n}", id=n)) for _ in range(2)] for n in views}
    assert heard.pop("permission") == ["unavailable"] * 2 and sqlite.saved("permission") == []
    assert all(each == [200, "duplicate"] and sqlite.saved(n) == PAID for n, each in heard.items())


def test_an_error_that_rest_framework_disguises_after_the_marked_method(open_shop, sqlite):
    from rest_framework.response import Response
    from rest_framework.views import APIView

    shop = open_shop("django-wsgi", sqlite)

    @for_django.signature_required(inbox=ALIAS)
    def handle(self, request):
        return Response({}, pay(Tools(request, request.body)))

    class Hook(APIView):
        post = wraps(handle)(lambda self, request: handle(self, request) and 1 / 0)

        def get_exception_handler(self):
            return lambda error, context: Response()

    with django_site([path("hook", Hook.as_view())], as_dict(make_settings(STRIPE))):
        shop.app = WSGIHandler()
        assert (hear(shop), rows(sqlite)) == ("unavailable", [])


def test_django_ninja_and_an_async_view_class(open_shop, sqlite):
    import ninja

    shop, api = open_shop("django-asgi", sqlite), ninja.NinjaAPI(urls_namespace="inbox")
    mark = for_django.signature_required(inbox=ALIAS)

    @api.post("/ninja")
    @mark
    def operation(request):
        return pay(Tools(request, request.body))

    @mark
    class ByClass(View):
        async def post(self, request):
            return HttpResponse(status=await sync_to_async(pay)(Tools(request, request.body)))

    patterns = [path("class", ByClass.as_view()), path("", api.urls)]
    with django_site(patterns, as_dict(make_settings(STRIPE))):
        shop.app = ASGIHandler()
        for name in ("ninja", "class"):
            heard = [hear(shop, event(url=f"/{name}", id=name)) for _ in range(2)]
            assert (heard, sqlite.saved(name)) == ([200, "duplicate"], PAID)


# Success from elsewhere


@one_of_each
def test_a_maintenance_page_is_no_success(open_shop, kind, sqlite):
    page = {"middleware": [lambda _: lambda request: HttpResponse("back soon")]}
    shop = open_shop(kind, sqlite, **page if kind in WITH_DJANGO else {})
    if kind == "flask-sqlalchemy":
        shop.framework.before_request(lambda: "back soon")
    elif kind == "fastapi-async":
        shop.framework.add_middleware(lambda app: fastapi.Response("back soon"))
    assert (hear(shop), shop.runs) == ("unavailable", 0)


@pytest.mark.parametrize(
    ("change", "heard"),
    [({}, 200), ({"headers": []}, "missing_signature"), ({"method": "GET"}, "unavailable")],
)
def test_fastapis_middleware_may_copy_or_divert_a_request(open_shop, sqlite, change, heard):
    shop = open_shop("fastapi-async", sqlite, settings={"exempt": "GET /*"})
    shop.framework.get("/hook")(lambda: "back soon")
    shop.framework.add_middleware(lambda app: lambda scope, *rest: app(scope | change, *rest))
    assert hear(shop) == heard


def test_a_request_that_is_diverted_by_its_root_path_is_no_success(open_shop, sqlite):
    shop = open_shop("fastapi-async", sqlite, settings={"protect": "marked"})
    app = shop.framework
    app.root_path = "/api"
    app.post("/api/hook")(lambda: "back soon")
    app.router.routes.reverse()
    app.add_middleware(lambda app: lambda scope, *rest: app(scope | {"root_path": ""}, *rest))
    assert hear(shop, event(url="/api/hook")) == "unavailable"


def test_an_outer_apps_time_limit_is_no_success(open_shop, sqlite):
    def time_limit(app):
        async def limited(*exchange):
            try:
                await asyncio.wait_for(app(*exchange), 0.05)
            except TimeoutError:
                await fastapi.Response("busy")(*exchange)

        return limited

    shop = open_shop("fastapi-async", sqlite)
    shop.framework.add_middleware(lambda app: lambda *exchange: asyncio.Event().wait())
    outer = fastapi.FastAPI()
    outer.mount("/pay", shop.framework)
    outer.add_middleware(time_limit)
    for_fastapi.SigGuard(outer, make_settings(STRIPE, exempt="/pay/*"))
    assert call(outer, event(url="/pay/hook")).reason == "unavailable"


@pytest.mark.parametrize("kind", ["flask-sqlalchemy", "django-wsgi"])
def test_a_failure_that_middleware_makes_a_200_is_still_a_failure(open_shop, kind, sqlite):
    def as_200(response):
        response.status_code = 200
        return response

    envelope = {"middleware": [lambda inner: lambda request: as_200(inner(request))]}
    shop = open_shop(kind, sqlite, **envelope if kind in WITH_DJANGO else {})
    if kind not in WITH_DJANGO:
        shop.framework.after_request(as_200)
    shop.work = lambda tools: pay(tools) and 409
    assert hear(shop) == "unavailable"
    assert_nothing_saved_and_a_retry_pays(shop)


def test_the_last_error_handlers_success_is_503(open_shop, sqlite):
    shop = open_shop("fastapi-async", sqlite)
    shop.framework.add_exception_handler(Exception, lambda *_: fastapi.Response("sorry"))
    shop.work = lambda tools: pay(tools) and {}["no such key"]
    assert hear(shop) == "unavailable"
    assert_nothing_saved_and_a_retry_pays(shop)


def test_a_view_that_outlives_a_time_limit_saves_nothing(open_shop, sqlite):
    may_go_on, has_ended = threading.Event(), threading.Event()

    def slowly(tools):
        try:
            may_go_on.wait(20)
            return pay(tools)
        finally:
            has_ended.set()

    def time_limit(app):
        async def limited(scope, receive, send):
            try:
                await asyncio.wait_for(app(scope, receive, send), 20 if has_ended.is_set() else 0.5)
            except TimeoutError:
                await fastapi.Response(status_code=202)(scope, receive, send)

        return limited

    shop = open_shop("fastapi-sqlmodel", sqlite)
    shop.framework.add_middleware(time_limit)
    shop.work = slowly
    assert hear(shop) == "unavailable"
    may_go_on.set()
    assert has_ended.wait(20)
    assert_nothing_saved_and_a_retry_pays(shop)


def test_a_background_task_runs_after_the_commit_and_not_after_one_that_fails(open_shop, sqlite):
    shop, seen = open_shop("fastapi-sqlmodel", sqlite), []
    mark, of_app = (
        for_fastapi.signature_required(inbox=shop.inbox),
        fastapi.Depends(shop.get_session),
    )
    shop.framework.router.routes.clear()

    @shop.framework.post("/hook", dependencies=[mark])
    def view(event: dict, tasks: fastapi.BackgroundTasks, session=of_app):
        session.add(Effect(event="evt_1", part=event["part"]))
        tasks.add_task(lambda: seen.append(sqlite.saved()))

    assert (hear(shop, event(id="evt_1", part=["no text"])), seen) == ("unavailable", [])
    assert (hear(shop, event(id="evt_1", part="payment")), seen) == (200, [["payment"]])


# What the operator sees


def test_routes_shows_the_inbox(open_shop, sqlite):
    app = open_shop("flask-sqlalchemy", sqlite).framework
    listing = app.test_cli_runner().invoke(args=["sigguard", "routes"]).output
    assert [line.split()[0] for line in listing.splitlines() if "inbox" in line] == ["/<path:rest>"]


@one_of_each
@pytest.mark.parametrize(("route", "is_asked"), [("/hook", False), ("/static/*", True)])
def test_a_shared_store_is_asked_for_only_if_a_key_reaches_a_view_with_no_inbox(
    kind, sqlite, caplog, route, is_asked
):
    if is_asked and kind != "flask-sqlalchemy":
        sender, mark = STRIPE, {"inbox": False if kind in WITH_DJANGO else None}
    else:
        sender, mark = Partner("stripe", routes=[route]), {}
    with Shop(kind, sqlite, make_settings(sender, replay_url=None), mark=mark) as shop:
        hear(shop, event(sender))
    assert ("other hosts do not share" in caplog.text) == is_asked


def test_alembic_finds_the_table_and_django_makes_the_same(open_shop, database):
    metadata = sa.MetaData()
    Inbox(metadata, Session)

    def changes():
        only_ours = {"include_name": lambda name, kind, _: kind != "table" or "sigguard" in name}
        with database.engine.connect() as connection:
            context = MigrationContext.configure(connection, opts=only_ours)
            found = compare_metadata(context, metadata)
        # Django adds an index for LIKE on PostgreSQL.
        return [each[0] for each in found if each[0] != "remove_index"]

    assert changes() == ["add_table"]
    open_shop("django-wsgi", database)
    assert changes() == []
    call_command("makemigrations", "sigguard_inbox", check=True, dry_run=True, verbosity=0)


@pytest.mark.parametrize(
    "slip",
    [
        lambda: for_flask.signature_required(inbox=True),
        lambda: for_fastapi.signature_required(inbox=False),
        lambda: for_flask.signature_required(event_id=lambda caller, body: body),
        lambda: for_django.signature_required(inbox="no such alias"),
        lambda: for_django.signature_required(inbox=True, event_id="id"),
        lambda: Inbox(Session, sa.MetaData()),
        lambda: Inbox(sa.MetaData(), Session).on_commit(print),
    ],
)
def test_a_wrong_argument_is_an_error_at_once(slip):
    with pytest.raises(ConfigError):
        slip()
