"""What every built-in store must do for `once`, blocking and on an event loop."""

import os

import pytest

from sigguard.replay.events import IN_PROGRESS_SECONDS, Delivery, make_delivery
from sigguard.replay.locations import open_store, parse_location
from tests.support.by_hand import key
from tests.support.gate import NOW

REMEMBER = 4000


def delivery(event="a", text=None, after=0):
    at = NOW + after
    return Delivery(
        f"0000e{event}", f"0000t{text or event}", os.urandom(8).hex(), at, at + REMEMBER
    )


@pytest.fixture(params=["memory://", "sqlite:///replay.db", "redis"])
def store(request):
    is_redis = request.param == "redis"
    url = request.getfixturevalue("redis_server").url if is_redis else request.param
    return open_store(parse_location(url, "sigguard", 0), lambda: NOW)


def test_no_two_names_share_an_id():
    names = [["ab", "c"], ["a", "bc"], ["abc"], ["abc", ""], ["1:a"], ["\ud800"], []]
    ids = {make_delivery(key("yo"), name, bytes(32), NOW, 9).event for name in names}
    assert len(ids) == len(names)


def test_an_event_runs_until_it_has_succeeded(store):
    first, second = delivery(), delivery()
    assert [store.begin(first), store.begin(delivery())] == ["new", "in_progress"]
    store.finish(first, False)
    assert [store.begin(second), store.begin(delivery())] == ["repeated", "in_progress"]
    store.finish(second, True)
    assert store.begin(delivery(after=REMEMBER)) == "duplicate"
    assert store.begin(delivery(after=REMEMBER + 1)) == "new"


def test_a_late_failure_undoes_nothing_and_a_late_success_counts(store):
    slow, second = delivery(), delivery(after=IN_PROGRESS_SECONDS)
    assert store.begin(slow) == "new"
    assert store.begin(delivery(after=IN_PROGRESS_SECONDS - 1)) == "in_progress"
    assert store.begin(second) == "repeated"
    store.finish(slow, False)
    assert store.begin(delivery(after=IN_PROGRESS_SECONDS)) == "in_progress"
    store.finish(slow, True)
    store.finish(second, False)
    assert store.begin(delivery(after=IN_PROGRESS_SECONDS)) == "duplicate"


def test_a_step_that_is_sent_twice_gets_the_same_answer(store):
    first, second = delivery(), delivery()
    assert [store.begin(first), store.begin(first)] == ["new", "new"]
    store.finish(first, False)
    assert [store.begin(second), store.begin(second)] == ["repeated", "repeated"]


def test_a_known_text_under_another_name_is_marked(store):
    first = delivery("a", "x")
    assert store.begin(first) == "new"
    store.finish(first, True)
    assert store.begin(delivery("a", "y")) == "duplicate"
    others = [delivery("b", "x"), delivery("c", "y"), delivery("d", "z")]
    assert list(map(store.begin, others)) == ["repeated", "repeated", "new"]
