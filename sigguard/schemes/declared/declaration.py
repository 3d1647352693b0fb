"""The fields of a declaration, each checked by itself and then all together."""

from collections.abc import Callable, Collection, Mapping, Sequence
from functools import partial
from itertools import pairwise
from typing import Any

from sigguard._util import validators
from sigguard.errors import ConfigError, printable
from sigguard.keys.algorithms import ALGORITHMS, PLAIN_HASHES, takes_secret
from sigguard.keys.key import REPEAT_POLICIES
from sigguard.keys.secrets import SECRET_DECODERS
from sigguard.schemes.declared.formats import TIME_PATTERNS, HeaderFormat
from sigguard.schemes.declared.templates import (
    STAMPS,
    ParamsTable,
    Source,
    TextTemplate,
    header_source,
    parse_source,
)
from sigguard.schemes.events import SuccessAnswer

_Checks = Mapping[str, Callable[[object], object]]

_DEFAULT_WINDOW = 300
_ALGORITHMS = [name for name in ALGORITHMS if name not in ("ecdsa-p384-sha384", "sha1")]
# Each of these may be written in a shorter way, for a header.
_FOR_A_HEADER = {"signature": "signature_header", "timestamp": "timestamp_header"}


class Declaration:
    """What a `[schemes.<name>]` table says, and what follows from that."""

    def __init__(self, table: Mapping[str, object]) -> None:
        """Raise `ConfigError`, with the field's name first, for a mistake in any one field."""
        given = _with_required_fields(_checked(table, _CHECKS, "a scheme"))
        # Several only if they are headers: the first present counts.
        self.signatures: tuple[Source, ...] = given["signature"]
        self.signature_encoding: str = given["signature_encoding"]

        # One for all of `signatures`, or one for each.
        self.timestamps: tuple[Source, ...] = given.get("timestamp", ())
        self.timestamp_unit: str = given.get("timestamp_unit", "s")
        # `timestamp`, `nonce` and `key_id`, unless the format has them.
        self.stamps: dict[str, Source] = {name: given[name] for name in STAMPS if name in given}
        if self.timestamps:
            self.stamps["timestamp"] = self.timestamps[0]
        self.optional_nonce: bool = given.get("optional_nonce", False)

        with validators.error_context("params: pair"):
            self.params = ParamsTable(given.get("params", {}))
        with validators.error_context("signature_format"):
            form = given.get("signature_format", "{signature}")
            self.signature_format = HeaderFormat(form, self.timestamp_unit)
        with validators.error_context("signed_text"):
            # They differ only in `|lower`. The first names the event.
            self.texts = [TextTemplate(each, self.stamps) for each in given["signed_text"]]
        self.signed_text = self.texts[0]

        # None where no time is signed.
        self.window = given.get("window", _DEFAULT_WINDOW) if self.reads("timestamp") else None
        self.algorithms: tuple[str, ...] = given.get("algorithm", ("hmac-sha256",))
        self.event_ids: tuple[Source, ...] = given.get("event_id", ())
        self.require: tuple[Source, ...] = given.get("require", ())
        self.allow: tuple[str, ...] = given.get("allow", ())
        self.success = _success(given)
        self.probe: Source | None = given.get("probe")

        # Defaults for the scheme's keys. Without `on_repeat`, requests may be events or calls.
        has_events = bool(self.event_ids or self.success)
        self.on_repeat: str | None = given.get("on_repeat", "once" if has_events else None)
        self.remember: int | None = given.get("remember")
        self.utc_offset: str | None = given.get("utc_offset")
        self.secret_encoding: str | None = given.get("secret_encoding")
        # Whether it describes a provider's callbacks, and not a partner's calls.
        self.is_for_events = has_events or self.on_repeat not in (None, "refuse")

        self._work_out_the_text()
        self._work_out_the_parsing()

    def _work_out_the_text(self) -> None:
        """Settle what the text signs."""
        text = self.signed_text
        self.signs_body = "body" in text.names

        # The sources that have a placeholder of their own.
        sources = (each.source or self.stamps.get(each.name) for each in text.placeholders)
        self.named_in_text = tuple(filter(None, sources))

        # The sources that each request must have inside its signed text. A stamp in a header is not
        # among them. Its placeholder signs it in every request.
        stamps = [source for name, source in self.stamps.items() if self.signs_stamp(name)]
        self.must_be_signed = (*self.require, *(each for each in stamps if not each.is_header))

        # Whether a value may not hold the literal text that ends it.
        is_delimited = any(each.needs_delimiter for each in text.placeholders)
        self.checks_delimiters = is_delimited and "ambiguous" not in self.allow

        # No value may hold this. Else a sender that signs for several ids could be made to sign
        # another's, inside a value.
        key_id = self.stamps.get("key_id")
        is_pair = key_id and not key_id.is_header
        self.start_of_key_id = self.params.start_of_pair(key_id.name) if key_id and is_pair else b""

        # A copy could be cut into another id and another nonce. Only its whole text stays the same.
        may_be_cut_anew = "ambiguous" in self.allow and bool(self.event_ids)
        # Whether a retry is known by its text less the time and the nonce.
        self.has_lasting_text = (bool(self.window) or self.reads("nonce")) and not may_be_cut_anew

        # The parameters that a sender's retry may change.
        fresh = (source for name, source in self.stamps.items() if name != "key_id")
        self.fresh_params = [source.name for source in fresh if not source.is_header]

    def _work_out_the_parsing(self) -> None:
        """Settle how a request is read."""
        # The stamps that go with each signature, by its name.
        self.stamps_beside = {each.name: self.stamps for each in self.signatures}
        for signature, time in zip(self.signatures, self.timestamps, strict=False):
            self.stamps_beside[signature.name] = {**self.stamps, "timestamp": time}

        sources = (*self.signatures, *self.stamps.values(), *self.named_in_text, *self.require)
        has_params = "params" in self.signed_text.names
        names_json = any(each.kind == "json" for each in sources)
        probes_json = self.probe is not None and self.probe.kind == "json"

        # Whether the query and the body must be parsed. Otherwise both are only bytes.
        self.reads_values = (
            has_params
            or not self.signs_body
            or "unsigned" in self.allow
            or any(not each.is_header for each in sources)
            or any(each.kind == "param" for each in self.event_ids)
        )

        # Whether `{params}` holds a JSON object's members, and whether `param:` finds them.
        self.sorts_json = has_params and not self.signs_body
        self.param_finds_json = not (names_json or self.signatures[0].is_header)
        self.reads_json = names_json or probes_json or self.param_finds_json or not self.signs_body

    def reads(self, stamp: str) -> bool:
        """Whether a request brings its `timestamp`, `nonce` or `key_id`."""
        return stamp in self.stamps or stamp in self.signature_format.stamps

    def can_sign(self, source: Source) -> bool:
        """Whether the text covers this source. For a parameter, that may depend on where it is."""
        text = self.signed_text
        if source in self.named_in_text:
            return True
        if source.is_header:
            return False
        if self.signs_body or (source.kind == "param" and text.covers_query):
            return True
        is_parameter = source.kind == "param" or source.path == (source.name,)
        return is_parameter and "params" in text.names and source.name not in self.params.skip

    def signs_stamp(self, stamp: str) -> bool:
        """Whether the request brings this stamp, and the text covers it."""
        source = self.stamps.get(stamp)
        if source is not None:
            return self.can_sign(source) and not (stamp == "key_id" and self._may_be_beside(source))
        return self.reads(stamp) and stamp in self.signed_text.names

    def _may_be_beside(self, source: Source) -> bool:
        """Whether only `{body}` could sign a parameter, which a sender may put in the query."""
        text = self.signed_text
        is_named = source in self.named_in_text or source in self.require
        signs_query = text.covers_query or "params" in text.names
        return source.kind == "param" and not (is_named or signs_query)


def _checked(table: Mapping[Any, object], checks: _Checks, what: str) -> dict[str, Any]:
    """Return a table with each field in its one form. `what` names the table in an error."""
    given = {}
    for name, value in table.items():
        if name not in checks:
            raise ConfigError(
                f"{printable(str(name), 40)} is not a field of {what}. "
                f"Did you mean {validators.nearest(str(name), checks)}?"
            )
        with validators.error_context(name):
            given[name] = checks[name](value)
    return given


def _with_required_fields(given: dict[str, Any]) -> dict[str, Any]:
    for name, short in _FOR_A_HEADER.items():
        if name in given and short in given:
            raise ConfigError(f"{name}: {short} says where it is too. Keep one of them.")
        if short in given:
            given[name] = given.pop(short)
    for name, example in _REQUIRED.items():
        if name not in given:
            raise ConfigError(f"{name} is missing. Add {example}.")
    return given


def _success(given: Mapping[str, Any]) -> SuccessAnswer | None:
    if "duplicate_text" in given and "success_text" in given:
        raise ConfigError("duplicate_text: a duplicate gets success_text. Keep one of them.")
    with validators.error_context("success_field"):
        if "success_text" in given:
            return SuccessAnswer(given["success_text"], given.get("success_field", ""))
        if "success_field" in given:
            raise ConfigError("""it needs the whole answer, as in success_text = '{"code":0}'.""")
    text = given.get("duplicate_text")
    return None if text is None else SuccessAnswer(text, is_demanded=False)


def _texts(value: object) -> tuple[str, ...]:
    texts = tuple(map(validators.text, _items(value)))
    if len({each.replace("|lower", "") for each in texts}) > 1:
        raise ConfigError(
            "the texts of a list may differ only in |lower. Declare a scheme for each."
        )
    return texts


def _params(value: object) -> dict[str, Any]:
    if not isinstance(value, Mapping):
        raise ConfigError('this must be a table, such as { join = "&", skip = ["sign_type"] }.')
    return _checked(value, _PARAMS_CHECKS, "this table")


def _join(value: object) -> str:
    if not isinstance(value, str):
        raise ConfigError('this must be text, such as "&" or "".')
    return value


def _items(value: object) -> Sequence[object]:
    """Return a list's items exactly as they are written, or else the one value."""
    items = value if isinstance(value, list | tuple) else [value]
    if not items:
        raise ConfigError("this list is empty. Give at least one item.")
    return items


def _any_number(value: object, check: Callable[[str], object]) -> tuple[object, ...]:
    items = (value,) if isinstance(value, str) else validators.text_list(value)
    return tuple(dict.fromkeys(map(check, items)))


def _one_or_more(value: object, check: Callable[[str], object]) -> tuple[object, ...]:
    return tuple(_items(_any_number(value, check)))


def _one_of(*allowed: str) -> Callable[[object], str]:
    return partial(validators.choice, allowed=allowed)


_REQUIRED = {
    "signature": 'signature_header = "Acme-Signature", or signature = "param:sign"',
    "signature_encoding": 'signature_encoding = "hex", or "base64"',
    "signed_text": 'one such as signed_text = "{timestamp}.{body}"',
}
_PARAMS_CHECKS: _Checks = {
    "pair": validators.text,
    "join": _join,
    "skip": validators.text_list,
    "sign_empty": validators.boolean,
    "xml": validators.boolean,
}
_CHECKS: _Checks = {
    "signature": lambda value: (parse_source(value),),
    "signature_header": partial(_one_or_more, check=header_source),
    "signature_format": validators.text,
    "signature_encoding": _one_of("hex", "base64", "base64-percent"),
    "signed_text": _texts,
    "timestamp": lambda value: (parse_source(value),),
    "timestamp_header": lambda value: tuple(map(header_source, _items(value))),
    "timestamp_unit": _one_of(*TIME_PATTERNS),
    "window": validators.whole_number,
    "nonce": parse_source,
    "optional_nonce": validators.boolean,
    "key_id": parse_source,
    "algorithm": partial(_one_or_more, check=_one_of(*_ALGORITHMS)),
    "params": _params,
    "event_id": partial(_one_or_more, check=parse_source),
    "require": partial(_any_number, check=parse_source),
    "allow": partial(_any_number, check=_one_of("md5", "unsigned", "ambiguous")),
    "success_text": validators.text,
    "success_field": validators.text,
    "duplicate_text": validators.text,
    "probe": parse_source,
    "on_repeat": _one_of(*REPEAT_POLICIES),
    "remember": validators.whole_number,
    "utc_offset": validators.utc_offset,
    "secret_encoding": _one_of(*SECRET_DECODERS),
}


# What the fields must keep to together. Each refusal names the field to change.


_OR_AMBIGUOUS = 'If the sender really signs so, add allow = ["ambiguous"].'
# A text of only these says nothing about what is asked for.
_NO_CONTENT = {*STAMPS, "secret", "method"}


def check_rules(declared: Declaration, written: Collection[str]) -> None:
    """Raise `ConfigError` for an unsafe or senseless whole. `written` are the fields given."""
    _check_content(declared)
    for stamps in declared.stamps_beside.values():
        _check_places(declared, stamps, written)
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


def _check_places(
    declared: Declaration, stamps: Mapping[str, Source], written: Collection[str]
) -> None:
    """Each stamp is read from one place, and the signature does not cover itself."""
    taken = dict.fromkeys(declared.signatures, "signature")
    for stamp, source in stamps.items():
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
    if len(declared.timestamps) not in (0, 1, len(declared.signatures)):
        raise ConfigError("timestamp_header: give one name, or one for each signature_header.")
    if declared.optional_nonce and "nonce" not in declared.stamps:
        raise ConfigError('optional_nonce: this needs nonce = "header:Name" or "param:name".')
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
