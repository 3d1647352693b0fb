import pytest

from sigguard.integrations.listing import AppRoute, guarding, mismatches, table
from sigguard.pipeline.marks import Mark
from sigguard.testing import make_settings


@pytest.mark.parametrize(
    ("entry", "route", "under_protect", "under_exempt"),
    [
        ("/orders/{id}", "/orders/<int:pk>", True, True),
        ("/orders/7", "/orders/{id}", True, True),
        ("/orders/new", "/orders/{id:int}", False, False),
        ("/orders/*", "/orders", True, True),
        ("/orders/*", "/orders/{id}/refund", True, True),
        ("/orders/*/refund", "/orders/{id}", False, False),
        ("/files/a/b.txt", "/files/<path:name>", True, True),
        ("/report.csv", "/report.<format>", True, True),
        ("/pay/", "/pay", True, False),
        ("/api/pay", "/pay", True, False),
        ("GET /pay", "/pay", False, False),
        ("OPTIONS /*", "/pay", True, True),
    ],
)
def test_whether_an_entry_matches_a_route(entry, route, under_protect, under_exempt):
    routes = [AppRoute("POST", route)]
    found = [mismatches(routes, make_settings(**{n: entry}), "/api") for n in ("protect", "exempt")]
    assert [not each for each in found] == [under_protect, under_exempt]


def test_marked_with_no_marks_is_reported():
    [text] = mismatches([AppRoute("POST", "/pay")], make_settings(protect="marked"))
    assert "nothing is guarded" in text


@pytest.mark.parametrize(("protect", "answer"), [("marked", "if signed"), ((), "yes")])
def test_an_optional_mark(protect, answer):
    route = AppRoute("POST", "/pay", [Mark(is_optional=True)])
    assert list(guarding([route], make_settings(protect=protect))) == [(route, answer)]


def test_the_table_owns_up_to_report_mode_and_to_marks_that_exclude_each_other():
    marks = [Mark(key_ids=frozenset(name)) for name in "ab"]
    _, row, note = table([AppRoute("POST", "/pay", marks)], make_settings(mode="report")).split(
        "\n"
    )
    assert (row.split()[-1], "none of this is enforced" in note) == ("nobody", True)
