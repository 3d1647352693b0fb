"""Whatever an integration accepts, its framework reads exactly the verified values."""

import random

import pytest

from sigguard.testing import make_settings
from tests.messages.test_differential import CASES, generated
from tests.support.frameworks import difference
from tests.support.gate import NOW, partner
from tests.support.integrations import KINDS, Site
from tests.support.oracle import is_parsed, signed_anyhow


@pytest.mark.parametrize("scheme", ["yo", "yop", "rsa2"])
@pytest.mark.parametrize("kind", KINDS)
def test_the_view_reads_what_was_verified(kind, scheme):
    sender = partner(scheme, on_repeat="deliver", dialect="rfc3986" if scheme == "yo" else None)
    settings = make_settings(sender, sign_responses="off", protect="marked")
    rng, compared, wrong = random.Random(f"{kind} {scheme}"), 0, []
    with Site(kind, settings, clock=lambda: NOW + 2) as site:
        for _ in range(CASES // 10):
            case = generated(rng, rng.choice(["query", "form", "multipart"]))
            if (request := signed_anyhow(sender, *case)) is None:
                continue
            site.seen.clear()
            assert site(request).status in (200, 400, 401)
            if site.seen and site.seen[0].fields is not None and is_parsed(request):
                compared += 1
                if found := difference(site.seen[0].caller, site.seen[0].fields):
                    wrong.append((case, found))
    assert wrong[:5] == []
    assert compared > CASES / 100
