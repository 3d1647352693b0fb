"""`rsa2`: RSA over the sorted parameters, with Alipay's two dialects."""

import hashlib
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import replace

from sigguard.errors import ConfigError, Refused
from sigguard.keys.key import Key
from sigguard.keys.material import PublicKey
from sigguard.messages.http import Request, Response
from sigguard.messages.json_text import Json, parse_object, scalar_text, write_json
from sigguard.messages.parameters import (
    Parameters,
    add_parameters,
    json_members,
    peek_parameters,
    read_parameters,
)
from sigguard.schemes import alipay
from sigguard.schemes.base import Credentials, Reading, Scheme, Signer
from sigguard.schemes.wire import (
    decode_signature,
    encode_signature,
    is_signed_by,
    parse_timestamp,
    signable_values,
    sorted_text,
    split_scalars,
)

_CHARSETS = ("utf-8", "gbk", "gb2312", "gb18030")
_NEVER_IGNORED = ("app_id", "sign", "sign_type", "timestamp", "notify_time", "charset")


class Rsa2(Scheme):
    name = "rsa2"
    window = 900
    algorithms = ("rsa-v1_5-sha256",)
    dialects = (alipay.GATEWAY, alipay.NOTIFY)
    key_fields = ("ignore_params", "utc_offset")
    response_signatures = ("native", "xpay")

    def recognises(self, request: Request) -> bool:
        names = peek_parameters(request)
        return "sign" in names and "app_id" in names

    def prepare_key(self, key: Key) -> Key:
        if set(key.ignore_params) & set(_NEVER_IGNORED):
            raise ConfigError(f"ignore_params cannot name {', '.join(_NEVER_IGNORED)}.")
        return alipay.with_defaults(key) if key.dialect else key

    def credentials(self, request: Request) -> Sequence[Credentials]:
        parameters = _read(request)
        if parameters.text("sign_type") != "RSA2":
            raise Refused("malformed", "sign_type must be RSA2. Sign with RSA and SHA-256.")
        if not parameters.values.get("notify_time"):
            parameters.text("timestamp")
        signature = decode_signature(parameters.text("sign"), "sign")
        # The time's field and format depend on the key's dialect.
        return [Credentials(parameters.text("app_id"), [signature], 0, None, None, parameters)]

    def apply_key(self, credentials: Credentials, key: Key) -> Credentials:
        parameters: Parameters = credentials.detail
        if key.dialect:
            credentials.timestamp = alipay.read_time(parameters, key)
        else:
            credentials.timestamp = (
                parse_timestamp(parameters.text("timestamp"), "timestamp") / 1000
            )
        return credentials

    def readings(self, request: Request, credentials: Credentials, key: Key) -> Iterable[Reading]:
        return _readings(credentials.detail, key.dialect, key.ignore_params)

    def sign(self, request: Request, signer: Signer) -> Request:
        if (members := json_members(request)) is not None:
            request = replace(request, body=write_json(_flattened(members)).encode())
        given = _read(request)
        when = alipay.write_time(signer) if signer.dialect else {"timestamp": signer.milliseconds}
        needed = {"app_id": signer.key_id, "sign_type": "RSA2", **when}
        needed |= {f"{name}_hash": _md5(data) for name, data in given.files.items()}
        added = {name: str(value) for name, value in needed.items() if name not in given.values}
        request = add_parameters(request, added) if added else request
        text = next(_readings(_read(request), signer.dialect, ())).text
        return add_parameters(request, {"sign": encode_signature(signer.sign(text))})

    def refusal_body(self, refusal: Refused, request: Request, key: Key | None) -> object:
        # Before the key is known, only the method's name shows that Alipay's SDK is calling.
        method = scalar_text(peek_parameters(request).get("method")) or ""
        if key.dialect == alipay.GATEWAY if key else method.startswith("alipay."):
            return alipay.refusal_body(refusal)
        return {"code": refusal.reason, "msg": refusal.detail}

    def sign_response(
        self, response: Response, request: Request, credentials: Credentials, signer: Signer
    ) -> Response | None:
        members = None if signer.dialect == alipay.NOTIFY else parse_object(response.body)
        if members is None:
            return None
        if signer.dialect == alipay.GATEWAY:
            return response.with_body(alipay.envelope(response.body, credentials.detail, signer))
        members = _flattened(members)
        members["sign"] = encode_signature(signer.sign(_response_text(members)))
        return response.with_body(write_json(members).encode(errors="backslashreplace"))

    def verify_response(
        self, response: Response, request: Request, server_key: PublicKey, dialect: str | None
    ) -> bool | None:
        members = None if dialect == alipay.NOTIFY else parse_object(response.body)
        if members is None or not isinstance(signature := members.get("sign"), str):
            return None
        if dialect == alipay.GATEWAY:
            text = alipay.enveloped_bytes(response.body)
        else:
            text = _response_text(_flattened(members))
        return text is not None and is_signed_by(server_key, self.algorithms[0], signature, text)


def _read(request: Request) -> Parameters:
    charset = (scalar_text(peek_parameters(request).get("charset")) or "utf-8").lower()
    if charset not in _CHARSETS:
        raise Refused("malformed", "The charset {} is not supported. Use UTF-8.", charset)
    return read_parameters(request, charset)


def _readings(
    parameters: Parameters, dialect: str | None, ignore: Sequence[str]
) -> Iterator[Reading]:
    ignored = parameters.in_query(ignore) if ignore else set()
    values, nulls = signable_values(parameters, ("sign", *ignored, *parameters.files))
    mismatch = _check_files(parameters.files, values)
    empty = [name for name in values if not values[name]] if "" in values.values() else []
    omissions = [empty, []] if empty else [empty]
    if dialect == alipay.NOTIFY:
        omissions = [["sign_type", *names] for names in omissions] + omissions
    for omitted in omissions:
        signed = values.copy()
        for name in omitted:
            del signed[name]
        text = _encode(sorted_text(signed), parameters.charset)
        unsigned = (*ignored, *nulls, *omitted)
        yield Reading(text, signed.items(), unsigned, parameters.for_app, b"", mismatch)


def _encode(text: str, charset: str) -> bytes:
    if charset == "utf-8":
        return text.encode()
    data = text.encode(charset, errors="replace")
    if data.decode(charset) != text:
        raise Refused("malformed", f"A value cannot be written in {charset.upper()}. Use UTF-8.")
    return data


def _check_files(files: Mapping[str, bytes], values: Mapping[str, str]) -> str:
    mismatch = ""
    for name, data in files.items():
        declared = values.get(f"{name}_hash")
        if not declared:
            raise Refused(
                "unsigned_content",
                "The file {} is not covered. Send its hex MD5 as the parameter {}.",
                name,
                f"{name}_hash",
            )
        if declared.lower() != _md5(data):
            mismatch = "A file does not match its _hash parameter. Send the hex MD5 of its bytes."
    return mismatch


def _md5(data: bytes) -> str:
    return hashlib.md5(data).hexdigest()  # noqa: S324 - the wire format's choice


def _flattened(members: Mapping[str, Json]) -> dict[str, Json]:
    return {
        name: write_json(value) if isinstance(value, dict | list) else value
        for name, value in members.items()
    }


def _response_text(members: Mapping[str, Json]) -> bytes:
    texts, _ = split_scalars(members)
    signed = {name: text for name, text in texts.items() if text and name != "sign"}
    return sorted_text(signed).encode(errors="replace")
