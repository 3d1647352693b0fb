import subprocess
import sys

import pytest

from examples.acme_scheme import Acme
from sigguard import ConfigError, Settings
from sigguard.schemes import Reading
from sigguard.testing import check_scheme
from tests.support.gate import SCHEMES, order, partner
from tests.support.processes import ROOT, clean_environment


@pytest.mark.parametrize("scheme", [*SCHEMES, Acme()])
def test_every_scheme_keeps_the_contract(scheme):
    etc = {"json": {"apiCode": "pay", "params": {"amount": 731904}}}
    check_scheme(scheme, **etc if scheme == "etc" else {})


def test_the_contract_catches_a_scheme_that_signs_too_little():
    class Careless(Acme):
        def readings(self, request, credentials, key):
            return [Reading(b"the same every time")]

        def sign(self, request, signer):
            signed = super().sign(request, signer)
            good = signed.body[-66:-2]
            signed.body = signed.body.replace(
                good, signer.sign(b"the same every time").hex().encode()
            )
            return signed

    with pytest.raises(AssertionError, match="an altered request should give bad_signature"):
        check_scheme(Careless())


def test_a_users_scheme_gets_replay_protection_and_signed_responses(gate):
    sender = partner(Acme())
    guarded, request = gate(sender, extra_schemes=[Acme()]), order(sender)
    assert "x-pay-sign" in guarded(request).headers
    assert guarded(request).outcome == "replayed"


def test_a_scheme_that_raises_refuses(gate, caplog):
    class Broken(Acme):
        def readings(self, request, credentials, key):
            raise KeyError("hunter2")

    sender = partner(Acme())
    assert gate(sender, extra_schemes=[Broken()])(order(sender)).status == 503
    assert "KeyError at test_registry.py" in caplog.text
    assert "hunter2" not in caplog.text


@pytest.mark.parametrize(
    "attributes",
    [
        {"name": "A b"},
        {"window": 0},
        {"algorithms": ("none",)},
        {"headers": ("X-A",)},
    ],
)
def test_a_badly_declared_scheme_stops_start_up(attributes):
    with pytest.raises(ConfigError):
        Settings(extra_schemes=[type("Bad", (Acme,), attributes)()])


def test_a_package_registers_its_scheme_by_entry_point(tmp_path):
    info = tmp_path / "acme-1.dist-info"
    info.mkdir()
    (info / "METADATA").write_text("Metadata-Version: 2.1\nName: acme\nVersion: 1\n")
    (info / "entry_points.txt").write_text("[sigguard.schemes]\nacme = examples.acme_scheme:Acme\n")
    code = "from sigguard.testing import check_scheme; check_scheme('acme'); print('kept')"
    environment = clean_environment(PYTHONPATH=f"{ROOT}:{tmp_path}")
    assert subprocess.check_output([sys.executable, "-c", code], env=environment) == b"kept\n"
