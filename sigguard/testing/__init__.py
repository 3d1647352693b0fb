"""Help for testing an app behind sigguard, and for testing a scheme of your own."""

from sigguard.testing.clients import guard_django_client
from sigguard.testing.contract import check_scheme
from sigguard.testing.isolation import isolated
from sigguard.testing.partners import Partner, fake_caller, make_environ, make_settings

__all__ = [
    "Partner",
    "check_scheme",
    "fake_caller",
    "guard_django_client",
    "isolated",
    "make_environ",
    "make_settings",
]
