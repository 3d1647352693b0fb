"""`etc`: RSA over a JSON envelope and the scalar members of its `params`.

The specification leaves objects, arrays and nulls out of the text, and its Java code rounds
numbers. What the signature therefore does not fix counts as unsigned.
"""

import decimal
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace

from sigguard.errors import CannotSign, Refused
from sigguard.keys.key import Key
from sigguard.messages.http import Request
from sigguard.messages.json_text import Json, Number, required_string, write_json
from sigguard.messages.limits import check_count
from sigguard.messages.parameters import Parameters, check_names, json_members, read_parameters
from sigguard.schemes.base import Credentials, Gaps, Reading, Scheme, Signer
from sigguard.schemes.wire import (
    decode_signature,
    echoed_request_id,
    encode_signature,
    parse_nonce,
    parse_timestamp,
    sorted_text,
    split_scalars,
)

_SIGNED_FIELDS = ("appId", "nonce", "timestamp", "apiCode")
_FIELDS = frozenset((*_SIGNED_FIELDS, "sign"))
_ENVELOPE = _FIELDS | {"params"}
_CODES = {
    "unknown_key": "400001",
    "bad_signature": "401001",
    "unsigned_content": "401001",
    "forbidden": "401002",
    "stale_timestamp": "403001",
    "future_timestamp": "403001",
    "replayed": "403002",
    "unavailable": "500",
}
_THOUSANDTH = decimal.Decimal("0.001")
_EXACT = decimal.Context(
    decimal.MAX_PREC, decimal.ROUND_HALF_EVEN, decimal.MIN_EMIN, decimal.MAX_EMAX
)


class Etc(Scheme):
    """The `etc` scheme. SHA-1 and 1024-bit keys are the specification's choices."""

    name = "etc"
    window = 30
    algorithms = ("rsa-v1_5-sha1",)
    key_fields = ("ignore_params", "nonce_length")
    min_rsa_bits = 1024

    def recognises(self, request: Request) -> bool:
        """Whether the body is a JSON object with a signature and an app's id."""
        envelope = json_members(request)
        return envelope is not None and "sign" in envelope and "appId" in envelope

    def credentials(self, request: Request) -> Sequence[Credentials]:
        """Read the envelope's fields."""
        parameters = _read(request)
        envelope = json_members(request) or {}
        signature = decode_signature(required_string(envelope, "sign"), "sign")
        seconds = parse_timestamp(envelope.get("timestamp"), "timestamp") / 1000
        nonce = parse_nonce(required_string(envelope, "nonce"), "nonce")
        key_id = required_string(envelope, "appId")
        return [Credentials(key_id, [signature], seconds, nonce, detail=parameters)]

    def readings(self, request: Request, credentials: Credentials, key: Key) -> Iterable[Reading]:
        return _readings(credentials.detail, key.ignore_params)

    def sign(self, request: Request, signer: Signer) -> Request:
        """Add the id, the nonce, the time and the signature to the caller's JSON object."""
        given = json_members(request)
        if given is None:
            raise CannotSign('etc signs a JSON object: {"apiCode": "...", "params": {...}}.')
        timestamp = Number(signer.milliseconds)
        envelope = {**given, "appId": signer.key_id, "nonce": signer.nonce, "timestamp": timestamp}
        parameters = _read(replace(request, body=write_json(envelope).encode()))
        # A query is the receiver's own. Numbers go as written where rounding would uncover them.
        readings = _readings(parameters, [name for name, _ in parameters.query])
        text = min(readings, key=lambda reading: len(reading.unsigned)).text
        envelope["sign"] = encode_signature(signer.sign(text))
        return replace(request, body=write_json(envelope).encode())

    def refusal_body(self, refusal: Refused, request: Request, key: Key | None) -> object:
        """Return a refusal in the specification's response envelope."""
        return {
            "requestId": echoed_request_id(request, "x-request-id"),
            "responseCode": _CODES.get(refusal.reason, "400"),
            "responseMsg": refusal.detail,
            "data": None,
        }


def _members(parameters: Parameters) -> dict[str, Json]:
    """Return the members of `params`, which may be absent."""
    members = (json_members(parameters.request) or {}).get("params")
    if members is not None and not isinstance(members, dict):
        raise Refused("malformed", "params must be a JSON object. Send one, or leave it out.")
    return members or {}


def _read(request: Request) -> Parameters:
    """Read the request, and refuse a name that would stand twice in the signed text."""
    parameters = read_parameters(request)
    required_string(json_members(request) or {}, "apiCode")
    members = _members(parameters)
    check_count(len(members) + len(parameters.values), request.max_body)
    check_names([*members, *(name for name, _ in parameters.query)], request)
    if not _FIELDS.isdisjoint(members):
        name = min(_FIELDS.intersection(members))
        raise Refused("malformed", f"params holds {name}, an envelope field. Rename it.")
    return parameters


def _readings(parameters: Parameters, ignore: Sequence[str]) -> Iterator[Reading]:
    """Yield the text with numbers as Java writes them, if that differs, and then as they came."""
    unsigned = parameters.in_query(ignore) if parameters.query else set()
    envelope = json_members(parameters.request) or {}
    strays = parameters.values.keys() - (_ENVELOPE & envelope.keys()) - unsigned
    if strays:
        raise Refused("unsigned_content", "{} is not signed. Move it into params.", min(strays))
    written, others = split_scalars(_members(parameters))
    unsigned.update(others)
    gaps = Gaps(blank=[name for name, value in others.items() if not value])
    # The specification's Java code skips blank names.
    if not all(map(str.strip, written)):
        unsigned.update(name for name in written if not name.strip())
        written = {name: text for name, text in written.items() if name.strip()}
    numbers = {name: _java_format(text) for name, text in written.items() if type(text) is Number}
    for name in _SIGNED_FIELDS:
        written[name] = str(envelope[name])
    reformatted = {name: text for name, text in numbers.items() if text != written[name]}
    if reformatted:
        rounded = [
            name
            for name, text in reformatted.items()
            if decimal.Decimal(text) != decimal.Decimal(written[name])
        ]
        yield _reading(parameters, written | reformatted, unsigned.union(rounded), gaps)
    yield _reading(parameters, written, unsigned, gaps)


def _reading(
    parameters: Parameters, signed: dict[str, str], unsigned: set[str], gaps: Gaps
) -> Reading:
    text = sorted_text(signed).encode()
    return Reading(text, signed.items(), unsigned, parameters.for_app, _gaps=gaps)


def _java_format(number: str) -> str:
    """Write a JSON number as `java.text.NumberFormat` does without grouping."""
    if number.lstrip("-").isdigit():
        return "0" if number == "-0" else number
    exponent = number.lower().partition("e")[2].lstrip("+-0")
    if len(exponent) > 3 or int(exponent or 0) > 308:
        raise Refused("malformed", "A number's exponent is beyond 308. Send it as a string.")
    rounded = _EXACT.quantize(decimal.Decimal(number), _THOUSANDTH)
    return f"{rounded:f}".rstrip("0").removesuffix(".")
