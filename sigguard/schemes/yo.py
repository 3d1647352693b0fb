"""`yo`: HMAC over the sorted parameters, the nonce and the timestamp, in four dialects."""

import re
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING

from sigguard.errors import Refused
from sigguard.keys.key import Key
from sigguard.messages.http import Pair, Request
from sigguard.messages.json_text import Json
from sigguard.messages.parameters import Parameters, read_parameters
from sigguard.messages.percent import RFC3986, Encoding
from sigguard.schemes import php
from sigguard.schemes.base import Credentials, Reading, Scheme, Signer
from sigguard.schemes.wire import (
    decode_signature,
    encode_signature,
    parse_nonce,
    parse_timestamp,
    sorted_text,
    split_scalars,
)

if TYPE_CHECKING:
    from sigguard.schemes.drafts import Draft

_CLIENT, _NONCE, _TIMESTAMP, _SIGNATURE = "yo-client-id", "yo-nonce", "yo-timestamp", "yo-signature"
_URL_SEARCH_PARAMS = Encoding("-._*", space="+")
_HEX_MAC = re.compile(rb"[0-9a-f]{64}")
_ARRAY_INDEX = re.compile(r"0|[1-9][0-9]{0,9}")
_NAME_IT = "Name it in yo-without, or send it as a string."


class Yo(Scheme):
    name = "yo"
    window = 60
    algorithms = ("hmac-sha256",)
    headers = (_CLIENT, _NONCE, _TIMESTAMP, _SIGNATURE)
    dialects = ("rfc3986", "js", "raw", "php")
    key_fields = ("ignore_params", "nonce_length")

    def credentials(self, request: Request) -> Sequence[Credentials]:
        signature = decode_signature(request.header(_SIGNATURE), _SIGNATURE)
        timestamp = parse_timestamp(request.header(_TIMESTAMP), _TIMESTAMP)
        nonce = parse_nonce(request.header(_NONCE), _NONCE)
        is_hex = bool(_HEX_MAC.fullmatch(signature))
        mac = bytes.fromhex(signature.decode()) if is_hex else signature
        return [Credentials(request.header(_CLIENT), [mac], timestamp, nonce, None, is_hex)]

    def readings(self, request: Request, credentials: Credentials, key: Key) -> Iterator[Reading]:
        is_hex: bool = credentials.detail
        parameters = read_parameters(request)
        values, unsigned = _select(parameters, key.ignore_params)
        if key.dialect:
            reading = _reading(parameters, values, unsigned, key.dialect)
            if is_hex != (key.dialect == "php"):
                reading.mismatch = (
                    f"This key's dialect is {key.dialect}. Only php sends the base64 of the "
                    "MAC's hex text; the others send the base64 of its bytes."
                )
            yield reading
        elif is_hex:
            yield _reading(parameters, values, unsigned, "php")
        else:
            yield _reading(parameters, values, unsigned, "rfc3986")
            yield _reading(parameters, values, unsigned, "js")
            # Raw text with one of these could pass for the encoding of other values.
            everything = "".join(map("".join, split_scalars(values)[0].items())) + "".join(values)
            if not any(mark in everything for mark in "%+&"):
                yield _reading(parameters, values, unsigned, "raw")

    def sign(self, request: Request, signer: Signer) -> Request:
        request = request.with_headers(
            {_CLIENT: signer.key_id, _NONCE: signer.nonce, _TIMESTAMP: str(signer.seconds)}
        )
        parameters = read_parameters(request)
        values, unsigned = _select(parameters, ())
        is_nested = any(isinstance(value, dict | list) for value in values.values())
        dialect = signer.dialect or ("php" if is_nested else "rfc3986")
        mac = signer.sign(_reading(parameters, values, unsigned, dialect).text)
        signature = encode_signature(mac.hex().encode() if dialect == "php" else mac)
        return request.with_headers({_SIGNATURE: signature})

    def confuses(self, key_id: str, other_id: str) -> bool:
        return True  # the id is not signed

    def drafts(self, request: Request, credentials: Credentials, key: Key) -> Iterable["Draft"]:
        from sigguard.schemes import mistakes
        from sigguard.schemes.drafts import PARAMETERS, Finding, draft_of_parameters

        parameters = read_parameters(request)
        values, unsigned = _select(parameters, key.ignore_params)
        lines = (
            (PARAMETERS, b""),
            *((h, request.headers[h].encode()) for h in (_NONCE, _TIMESTAMP)),
        )
        for dialect in (key.dialect,) if key.dialect else self.dialects:
            try:
                reading = _reading(parameters, values, unsigned, dialect)
            except Refused:
                continue
            draft = draft_of_parameters(reading, parameters.values)
            if credentials.detail != (dialect == "php"):
                wanted = "the MAC's lower-case hex text" if dialect == "php" else "the MAC's bytes"
                sentence = f"With this form of the text, send the base64 of {wanted}."
                draft = replace(draft, findings=(Finding("encoding", sentence),))
            encoding = {"rfc3986": RFC3986, "js": _URL_SEARCH_PARAMS, "php": php.ENCODING}.get(
                dialect
            )
            yield replace(
                draft,
                lines=lines,
                separator=b"",
                name_encoding=encoding,
                value_encoding=encoding,
                equals=b"%3D" if dialect == "php" else b"=",
                joiner=b"%26" if dialect == "php" else b"&",
                mistakes=(*mistakes.OF_LINES, *mistakes.OF_PARAMETERS),
            )


def _select(parameters: Parameters, ignore: Sequence[str]) -> tuple[Mapping[str, Json], set[str]]:
    """Return the values to sign, and the names of those left out."""
    parameters.require_parameter_body()
    unsigned = parameters.in_query(ignore) if ignore else set()
    if without := parameters.request.headers.get("yo-without"):
        listed = without.encode("latin-1").decode(errors="replace").split(",")
        names = filter(None, map(str.strip, listed))
        unsigned.update(n for n in names if n in parameters.values or n in parameters.files)
    for name in parameters.files:
        if name not in unsigned:
            raise Refused("unsigned_content", f"The file {{}} is not signed. {_NAME_IT}", name)
    if not unsigned:
        return parameters.values, unsigned
    return {
        name: each for name, each in parameters.values.items() if name not in unsigned
    }, unsigned


def _reading(
    parameters: Parameters, values: Mapping[str, Json], unsigned: set[str], dialect: str
) -> Reading:
    request = parameters.request
    if dialect == "php":
        pairs, vanished = php.flatten(values, request)
        unsigned = unsigned | vanished
        text = php.ENCODING.encode_pairs(pairs, request.max_text)
    else:
        texts, others = split_scalars(values)
        for name, value in others.items():
            if value is not None:
                raise Refused("unsigned_content", f"{{}} is an object or array. {_NAME_IT}", name)
            texts[name] = "" if dialect == "rfc3986" else "null"
        pairs = sorted(texts.items(), key=_js_order if dialect == "js" else None)
        if dialect == "raw":
            text = sorted_text(texts).encode()
        else:
            encoding = RFC3986 if dialect == "rfc3986" else _URL_SEARCH_PARAMS
            text = encoding.encode_pairs(pairs, request.max_text)
    text += (request.headers[_NONCE] + request.headers[_TIMESTAMP]).encode()
    return Reading(text, pairs, unsigned, parameters.for_app)


def _js_order(pair: Pair) -> tuple[int, str]:
    """A JavaScript object lists its array-index keys first, in numeric order."""
    not_an_index = 2**32 - 1
    index = int(pair[0]) if _ARRAY_INDEX.fullmatch(pair[0]) else not_an_index
    return min(index, not_an_index), pair[0]
