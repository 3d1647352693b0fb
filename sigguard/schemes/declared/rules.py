"""What a declaration's fields must keep to together. Each refusal names the field to change."""

from collections.abc import Collection
from itertools import pairwise

from sigguard.errors import ConfigError
from sigguard.keys.algorithms import PLAIN_HASHES, takes_secret
from sigguard.schemes.declared.declaration import Declaration
from sigguard.schemes.declared.header_format import STAMPS

_OR_AMBIGUOUS = 'If the sender really signs so, add allow = ["ambiguous"].'
# A text of only these says nothing about what is asked for.
_NO_CONTENT = {*STAMPS, "secret", "method"}


def check_rules(declared: Declaration, written: Collection[str]) -> None:
    """Raise `ConfigError` for an unsafe or senseless whole. `written` are the fields given."""
    _check_content(declared)
    _check_places(declared, written)
    _check_stamps(declared, written)
    _check_algorithms(declared)
    _check_one_reading(declared)


def _check_content(declared: Declaration) -> None:
    names = declared.signed_text.names
    if names.count("body") > 1:
        raise ConfigError("signed_text: it holds {body} twice. Keep one.")
    signs_nothing = set(names) <= {"secret"}
    if signs_nothing or (set(names) <= _NO_CONTENT and "unsigned" not in declared.allow):
        raise ConfigError(
            "signed_text: it signs none of the content, so anybody could change that. Add {body} "
            'or {params}. If the sender signs only a time or a nonce, add allow = ["unsigned"].'
        )
    for source in declared.require:
        if source in declared.signatures or not declared.can_sign(source):
            raise ConfigError(
                f"require: {source} is not signed, so no request could pass. Put {{{source}}} in "
                "signed_text, or require another value."
            )


def _check_places(declared: Declaration, written: Collection[str]) -> None:
    """Each stamp is read from one place, and the signature does not cover itself."""
    taken = dict.fromkeys(declared.signatures, "signature")
    for stamp, source in declared.stamps.items():
        field = f"{stamp}_header" if f"{stamp}_header" in written else stamp
        if stamp in declared.signature_format.stamps:
            raise ConfigError(f"{field}: signature_format already has {{{stamp}}}. Keep one.")
        if source in taken:
            raise ConfigError(
                f"{field}: the {taken[source]} is there. Name another place, or put {{{stamp}}} "
                "in signature_format instead."
            )
        taken[source] = stamp
    for source in declared.signatures:
        if source in declared.named_in_text:
            raise ConfigError(
                f"signed_text: the signature cannot cover itself. Leave out {{{source}}}."
            )
        if source.kind == "json" and declared.signs_body:
            raise ConfigError(
                "signed_text: {body} holds the signature, which cannot cover itself. Use "
                "{params} or {json:a.b} instead."
            )


def _check_stamps(declared: Declaration, written: Collection[str]) -> None:
    """A time or a nonce that is read must be signed, and one that is signed must be read."""
    for stamp in ("timestamp", "nonce"):
        if declared.reads(stamp) and not declared.signs_stamp(stamp):
            raise ConfigError(
                f"signed_text: it lacks {{{stamp}}}, so anybody could change the {stamp} that is "
                "read. Add it, or read none."
            )
        if stamp in declared.signed_text.names and not declared.reads(stamp):
            raise ConfigError(f"signed_text: {_needs(stamp)}")
    for field in ("window", "timestamp_unit"):
        if field in written and not declared.reads("timestamp"):
            raise ConfigError(f"{field}: {_needs('timestamp')}")
    if declared.remember and declared.remember < (declared.window or 0):
        raise ConfigError(
            f"remember: it is less than the window. Make it {declared.window} seconds or more."
        )


def _needs(stamp: str) -> str:
    return (
        f'this needs a {stamp}, and none is read. Set {stamp} = "header:Name" or "param:name", or '
        f"put {{{stamp}}} in signature_format."
    )


def _check_algorithms(declared: Declaration) -> None:
    text = declared.signed_text
    ends_in_secret = text.names[-1] == "secret" and not text.placeholders[-1].literal
    for name in declared.algorithms:
        if name.endswith("md5") and "md5" not in declared.allow:
            raise ConfigError(
                f'algorithm: {name} is weak. If the sender has nothing better, add allow = ["md5"].'
            )
        if name in PLAIN_HASHES and not ends_in_secret:
            raise ConfigError(
                f"signed_text: under the plain hash {name} it must end in {{secret}}, as in "
                '"{params}&key={secret}". Otherwise anybody could sign, or extend a signed text.'
            )
        if "secret" in text.names and not takes_secret(name):
            raise ConfigError(
                f"signed_text: {name} is checked with a public key, so there is no {{secret}}. "
                "Leave it out."
            )


def _check_one_reading(declared: Declaration) -> None:
    text = declared.signed_text
    is_strict = "ambiguous" not in declared.allow
    for first, second in pairwise(text.placeholders):
        names = (first.name, second.name)
        if first.literal or "secret" in names:
            continue
        touch = f"signed_text: {first.written} touches {second.written}"
        if "timestamp" in names and declared.timestamp_unit == "auto":
            raise ConfigError(
                f"{touch}, and an auto time has no fixed length. Put text between them, or set "
                'timestamp_unit to "s" or "ms".'
            )
        if is_strict and (first.needs_delimiter or second.needs_delimiter):
            raise ConfigError(
                f"{touch}, so characters could move from one to the other. Put text between "
                f"them. {_OR_AMBIGUOUS}"
            )
    if is_strict and "params" in text.names and not declared.params.has_separators:
        raise ConfigError(
            "params: the text would not show where a name or a value ends. Write pair = "
            f'"{{name}}={{value}}" and join = "&". {_OR_AMBIGUOUS}'
        )
