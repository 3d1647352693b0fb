"""sigguard for Django REST framework. It needs the Django middleware in front."""

import inspect
from collections.abc import Collection, Iterable
from dataclasses import dataclass
from difflib import get_close_matches
from typing import Any

from rest_framework.authentication import BaseAuthentication

from sigguard.caller import Caller, find_caller
from sigguard.errors import ConfigError, Refused
from sigguard.integrations.django.views import exception_for, marks_among, refusal_for
from sigguard.integrations.marking import Names, make_mark
from sigguard.pipeline.marks import Mark, check_marks

__all__ = ["SignatureAuthentication"]

_RESTRICTIONS = ("schemes", "key_ids")


@dataclass(frozen=True)
class PartnerUser:
    """`request.user` for a signed request. It is in no table, and has no permissions."""

    pk: str  # throttles count by this
    username: str

    is_authenticated = is_active = True
    is_anonymous = is_staff = is_superuser = False

    @property
    def id(self) -> str:
        return self.pk

    def get_username(self) -> str:
        return self.username

    def has_perm(self, permission: str, obj: object = None) -> bool:
        return False

    def has_perms(self, permissions: Iterable[str], obj: object = None) -> bool:
        return not list(permissions)

    def __str__(self) -> str:
        return self.username


class SignatureAuthentication(BaseAuthentication):  # type: ignore[misc]
    """Makes `request.auth` the `Caller`, and `request.user` a stand-in for the partner.

    As a view's only authentication class, it marks the view. Beside others, it leaves an unsigned
    request to them. A subclass may set `schemes` and `key_ids`, and override `get_user`.
    """

    schemes: Names = None
    key_ids: Names = None

    def __init_subclass__(cls, **kwargs: Any) -> None:
        super().__init_subclass__(**kwargs)
        _refuse_near_misses(cls, dir(cls))

    @classmethod
    def sigguard_mark(cls) -> Mark:
        """Return this class's mark. The Django middleware knows the class by this method."""
        return make_mark(cls.schemes, cls.key_ids)

    def authenticate(self, request: Any) -> tuple[Any, Caller | None] | None:
        """Return the user and the caller, or None to let the next class try."""
        _refuse_near_misses(self, vars(self))
        [mark] = marks_among(list(request.authenticators)) or [self.sigguard_mark()]
        _admit(mark, request)
        if (caller := find_caller(request)) is None:
            # With no other class to try, only report mode lets an unverified request come here.
            return None if mark.is_optional else (PartnerUser("unverified", "unverified"), None)
        return (self.get_user(caller), caller) if self._takes(caller, request) else None

    def _takes(self, caller: Caller, request: Any) -> bool:
        """Whether this class is the one to authenticate the caller.

        Of several such classes, the first that allows the caller takes it.
        """
        mark = make_mark(self.schemes, self.key_ids)  # an instance may have its own
        try:
            check_marks([mark], caller.scheme, caller.key_id)
        except Refused:
            ours = [each for each in request.authenticators if hasattr(each, "sigguard_mark")]
            if ours[-1] is not self:
                return False
            _admit(mark, request)
        return True

    def get_user(self, caller: Caller) -> Any:
        """Return `request.user`. Override this to give a user of your own."""
        return PartnerUser(f"{caller.scheme}:{caller.key_id}", caller.key_id)

    def authenticate_header(self, request: Any) -> str:
        """Have REST framework answer 401, and not 403, to a request with no credentials."""
        return "SigGuard"


def _admit(mark: Mark, request: Any) -> None:
    """Run a mark, and raise its refusal."""
    if refusal := refusal_for(mark, request):
        raise exception_for(request, refusal)


def _refuse_near_misses(owner: Any, attributes: Iterable[str]) -> None:
    """Raise `ConfigError` for an attribute that looks like a misspelt restriction.

    Nothing reads `key_id`, so a class that sets it would let every partner in.
    """
    for name in attributes:
        words = name.lower().strip("_").removeprefix("allowed_").removeprefix("allow_")
        for meant in get_close_matches(words, _RESTRICTIONS, cutoff=0.7):
            value = inspect.getattr_static(owner, name)
            if isinstance(value, str | Collection) and getattr(owner, meant) is None:
                raise ConfigError(f"{name} restricts no caller. Did you mean {meant}?")
