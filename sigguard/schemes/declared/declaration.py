"""The fields of a declaration, each checked by itself and then all together."""

from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from itertools import pairwise
from typing import Any

from sigguard._util import validators
from sigguard.errors import ConfigError, printable
from sigguard.keys.algorithms import ALGORITHMS, PLAIN_HASHES, takes_secret
from sigguard.keys.key import REPEAT_POLICIES
from sigguard.keys.secrets import SECRET_DECODERS
from sigguard.schemes.declared.formats import TIME_PATTERNS, HeaderFormat
from sigguard.schemes.declared.templates import STAMPS, ParamsTable, TextTemplate
from sigguard.schemes.declared.values import Layout, Source, header_source, parse_source
from sigguard.schemes.events import SuccessAnswer

_DEFAULT_WINDOW = 300
_DEFAULT_PARAMS = ParamsTable()
_ALGORITHMS = [name for name in ALGORITHMS if name not in ("ecdsa-p384-sha384", "sha1")]
# Each of these may be written in a shorter way, for a header.
_FOR_A_HEADER = {"signature": "signature_header", "timestamp": "timestamp_header"}


@dataclass(frozen=True)
class Declaration:
    """What a `[schemes.<name>]` table says. What follows from it is worked out once."""

    signatures: tuple[Source, ...]  # several only if they are headers: the first present counts
    signature_format: HeaderFormat
    signature_encoding: str
    signed_text: TextTemplate  # the first, which names the event
    other_texts: tuple[TextTemplate, ...]  # these differ from it only in `|lower`
    stamps: Mapping[str, Source]  # `timestamp`, `nonce` and `key_id`, unless the format has them
    timestamps: tuple[Source, ...]  # one for all of `signatures`, or one for each
    optional_nonce: bool
    timestamp_unit: str
    window: int | None  # None where no time is signed
    algorithms: tuple[str, ...]
    params: ParamsTable
    event_ids: tuple[Source, ...]
    require: tuple[Source, ...]
    allow: tuple[str, ...]
    success: SuccessAnswer | None
    probe: Source | None
    # Defaults for the scheme's keys.
    on_repeat: str | None  # None where nothing shows whether requests are events or calls
    remember: int | None
    utc_offset: str | None
    secret_encoding: str | None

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

    @cached_property
    def stamps_beside(self) -> dict[str, Mapping[str, Source]]:
        """The stamps that go with each signature, by its name."""
        stamps = {each.name: self.stamps for each in self.signatures}
        for signature, time in zip(self.signatures, self.timestamps, strict=False):
            stamps[signature.name] = {**self.stamps, "timestamp": time}
        return stamps

    @cached_property
    def alternatives(self) -> list["Declaration"]:
        """This declaration, with each of its other texts in place of the first."""
        return [replace(self, signed_text=text, other_texts=()) for text in self.other_texts]

    @cached_property
    def named_in_text(self) -> tuple[Source, ...]:
        """The sources that have a placeholder of their own."""
        text = self.signed_text
        sources = (each.source or self.stamps.get(each.name) for each in text.placeholders)
        return tuple(filter(None, sources))

    @cached_property
    def must_be_signed(self) -> tuple[Source, ...]:
        """The sources that each request must have inside its signed text.

        A stamp in a header is not among them. Its placeholder signs it in every request.
        """
        stamps = [source for name, source in self.stamps.items() if self.signs_stamp(name)]
        return (*self.require, *(each for each in stamps if not each.is_header))

    @cached_property
    def is_for_events(self) -> bool:
        """Whether it describes a provider's callbacks, and not a partner's calls."""
        return bool(self.event_ids or self.success) or self.on_repeat not in (None, "refuse")

    @cached_property
    def signs_body(self) -> bool:
        return "body" in self.signed_text.names

    @cached_property
    def signs_own_key_id(self) -> bool:
        """Whether `{key_id}` stands for the id of the key that is tried."""
        return "key_id" in self.signed_text.names and not self.reads("key_id")

    @cached_property
    def checks_delimiters(self) -> bool:
        """Whether a value may not hold the literal text that ends it."""
        has_any = any(each.needs_delimiter for each in self.signed_text.placeholders)
        return has_any and "ambiguous" not in self.allow

    @cached_property
    def has_lasting_text(self) -> bool:
        """Whether a retry is known by its text less the time and the nonce."""
        is_fresh = bool(self.window) or self.reads("nonce")
        # A copy could be cut into another id and another nonce. Only its whole text stays the same.
        may_be_cut_anew = "ambiguous" in self.allow and bool(self.event_ids)
        return is_fresh and not may_be_cut_anew

    @cached_property
    def credentials_need_body(self) -> bool:
        return not all(each.is_header for each in (*self.signatures, *self.stamps.values()))

    @cached_property
    def reads_values(self) -> bool:
        """Whether the query and the body must be parsed. Otherwise both are only bytes."""
        if not self.signs_body or "params" in self.signed_text.names or "unsigned" in self.allow:
            return True
        return any(not each.is_header for each in self._sources) or any(
            each.kind == "param" for each in self.event_ids
        )

    @cached_property
    def layout(self) -> Layout:
        """How the body is read, where it is parsed."""
        names_json = any(each.kind == "json" for each in self._sources)
        param_finds_json = not (names_json or self.signatures[0].is_header)
        probes_json = self.probe is not None and self.probe.kind == "json"
        return Layout(
            signs_bytes=self.signs_body,
            reads_xml=self.params.xml,
            reads_json=names_json or param_finds_json or probes_json or not self.signs_body,
            sorts_json="params" in self.signed_text.names and not self.signs_body,
            param_finds_json=param_finds_json,
        )

    @property
    def _sources(self) -> tuple[Source, ...]:
        return (*self.signatures, *self.stamps.values(), *self.named_in_text, *self.require)


def read_declaration(table: Mapping[str, object]) -> Declaration:
    """Raise `ConfigError`, with the field's name first, for a mistake in any one field."""
    given = _checked_fields(table)
    stamps = {name: given[name] for name in STAMPS if name in given}
    timestamps = given.get("timestamp", ())
    if timestamps:
        stamps["timestamp"] = timestamps[0]
    unit = given.get("timestamp_unit", "s")
    with validators.error_context("signature_format"):
        form = HeaderFormat(given.get("signature_format", "{signature}"), unit)
    with validators.error_context("signed_text"):
        text, *others = (TextTemplate.parse(each, stamps) for each in given["signed_text"])
    has_time = "timestamp" in (*stamps, *form.stamps)
    has_events = not given.keys().isdisjoint(("event_id", "success_text", "duplicate_text"))
    return Declaration(
        signatures=given["signature"],
        signature_format=form,
        signature_encoding=given["signature_encoding"],
        signed_text=text,
        other_texts=tuple(others),
        stamps=stamps,
        timestamps=timestamps,
        optional_nonce=given.get("optional_nonce", False),
        timestamp_unit=unit,
        window=given.get("window", _DEFAULT_WINDOW) if has_time else None,
        algorithms=given.get("algorithm", ("hmac-sha256",)),
        params=given.get("params", _DEFAULT_PARAMS),
        event_ids=given.get("event_id", ()),
        require=given.get("require", ()),
        allow=given.get("allow", ()),
        success=_success(given),
        probe=given.get("probe"),
        on_repeat=given.get("on_repeat", "once" if has_events else None),
        remember=given.get("remember"),
        utc_offset=given.get("utc_offset"),
        secret_encoding=given.get("secret_encoding"),
    )


def _checked_fields(table: Mapping[str, object]) -> dict[str, Any]:
    given: dict[str, Any] = {}
    for name, value in table.items():
        if name not in _CHECKS:
            raise ConfigError(
                f"{printable(name, 40)} is not a field of a scheme. "
                f"Did you mean {validators.nearest(name, _CHECKS)}?"
            )
        with validators.error_context(name):
            given[name] = _CHECKS[name](value)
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
_CHECKS: dict[str, Callable[[object], object]] = {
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
    "params": ParamsTable,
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
        _check_places(replace(declared, stamps=stamps), written)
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
