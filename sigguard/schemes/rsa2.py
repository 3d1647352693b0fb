"""`rsa2`: RSA with SHA-256 over the sorted parameters, as many Chinese gateways sign.

A key with no dialect takes a partner's calls, and `notify` takes a gateway's notifications.
`alipay.py` has what Alipay does differently.

The credentials are among the parameters, so they are read before the key, and with it the dialect,
is known. `credentials` therefore takes what any dialect may send, and `apply_key` refuses what the
key's own may not.
"""

import hashlib
from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import partial

from sigguard.errors import ConfigError, Refused
from sigguard.keys.key import Key
from sigguard.keys.material import PublicKey
from sigguard.messages.forms import is_utf8
from sigguard.messages.http import Request, Response
from sigguard.messages.json_text import Json, parse_object, scalar_text, write_json
from sigguard.messages.limits import check_count
from sigguard.messages.parameters import (
    Parameters,
    add_parameters,
    json_members,
    peek_parameters,
    read_parameters,
)
from sigguard.schemes import alipay
from sigguard.schemes.base import Credentials, Event, Gaps, Reading, Scheme, Signer
from sigguard.schemes.wire import (
    decode_signature,
    encode_signature,
    is_signed_by,
    parse_timestamp,
    signable_values,
    sorted_text,
    split_scalars,
)

NOTIFY = "notify"

# The dialects of callbacks. Their senders retry, and expect the app's answer as it is.
_CALLBACKS = (alipay.NOTIFY, NOTIFY)
_CHARSETS = ("utf-8", *alipay.CHINESE_CHARSETS)
# The most characters outside GBK in one text. GB18030 writes each by searching a table.
_RARE_CHARACTERS = 50_000
_NEVER_IGNORED = ("app_id", "sign", "sign_type", "timestamp", "notify_time", "charset")


class Rsa2(Scheme):
    """The `rsa2` scheme, in all its dialects."""

    name = "rsa2"
    window = 900
    algorithms = ("rsa-v1_5-sha256",)
    dialects = (*alipay.DIALECTS, NOTIFY)
    key_fields = ("ignore_params", "utc_offset")
    response_signatures = ("native", "xpay")

    def recognises(self, request: Request) -> bool:
        """Whether the parameters hold a signature and name an app."""
        names = peek_parameters(request)
        return "sign" in names and ("app_id" in names or alipay.is_service_message(names))

    def prepare_key(self, key: Key) -> Key:
        """Fill in the dialect's defaults. What the checks read may never be left unsigned."""
        if set(key.ignore_params) & set(_NEVER_IGNORED):
            raise ConfigError(f"ignore_params cannot name {', '.join(_NEVER_IGNORED)}.")
        if key.dialect == NOTIFY:
            if key.window:
                raise ConfigError("window: the notify dialect reads no time. Remove it.")
            # To the keyring, a window of 0 means that the scheme's own does not apply.
            return key.changed(window=0, on_repeat=key.on_repeat or "once")
        return alipay.with_defaults(key) if key.dialect else key

    def _has_events(self, key: Key) -> bool:
        return key.dialect in _CALLBACKS

    def _names_events(self, key: Key) -> bool:
        return key.dialect != NOTIFY

    def credentials(self, request: Request) -> Sequence[Credentials]:
        """Read the app's id and the signature."""
        parameters = _read(request)
        if parameters.values.get("sign_type") not in ("RSA2", "", None):
            raise Refused("malformed", "sign_type must be RSA2. Sign with RSA and SHA-256.")
        signature = decode_signature(parameters.text("sign"), "sign")
        if alipay.is_service_message(parameters.values):
            app_id, created_at = alipay.read_origin(parameters)
            return [Credentials(app_id, [signature], created_at, detail=parameters)]
        # The time's field and format depend on the key's dialect.
        return [Credentials(parameters.text("app_id"), [signature], 0, detail=parameters)]

    def apply_key(self, credentials: Credentials, key: Key) -> Credentials:
        """Hold the request to the key's dialect, and read the time where that dialect has it."""
        parameters: Parameters = credentials.detail
        if key.dialect != NOTIFY:
            parameters.text("sign_type")
        if _is_service_message(parameters, key.dialect):
            alipay.check_signed_parts(parameters, key)
            return credentials
        if "app_id" not in parameters.values:
            raise Refused("malformed", "Only an alipay-notify key takes a service message.")
        if key.dialect in alipay.DIALECTS:
            return replace(credentials, timestamp=alipay.read_time(parameters, key))
        named = _named_charset(parameters.values) or "utf-8"
        if parameters.charset != named:
            raise Refused(
                "malformed", f"A parameter is not valid {named.upper()}. Send it in that charset."
            )
        if key.dialect == NOTIFY:
            return replace(credentials, timestamp=None)
        milliseconds = parse_timestamp(parameters.text("timestamp"), "timestamp")
        return replace(credentials, timestamp=milliseconds / 1000)

    def readings(self, request: Request, credentials: Credentials, key: Key) -> Iterable[Reading]:
        """Return the texts that this key's sender may have signed."""
        # Alipay's SDKs sign no files.
        bare_files = (key.allow_unsigned or ()) if key.dialect in alipay.DIALECTS else ()
        return _readings(credentials.detail, key.dialect, key.ignore_params, bare_files)

    def sign(self, request: Request, signer: Signer) -> Request:
        """Add `sign`, and each required parameter that the caller has not given."""
        members = json_members(request)
        if members is not None:
            request = replace(request, body=write_json(_flattened(members)).encode())
        given = _read(request)
        needed = _required_parameters(given, signer)
        needed |= {f"{name}_hash": _md5(data) for name, data in given.files.items()}
        added = {name: str(value) for name, value in needed.items() if name not in given.values}
        if added:
            request = add_parameters(request, added)
        text = next(_readings(_read(request), signer.dialect)).text
        return add_parameters(request, {"sign": encode_signature(signer.sign(text))})

    def refusal_body(self, refusal: Refused, request: Request, key: Key | None) -> object:
        """Return a refusal in the form that the caller's SDK can parse."""
        # Before the key is known, only the method's name shows that Alipay's SDK is calling.
        method = scalar_text(peek_parameters(request).get("method")) or ""
        is_alipay = key.dialect == alipay.GATEWAY if key else method.startswith("alipay.")
        if is_alipay:
            return alipay.refusal_body(refusal)
        return {"code": refusal.reason, "msg": refusal.detail}

    def sign_response(
        self, response: Response, request: Request, credentials: Credentials, signer: Signer
    ) -> Response | None:
        """Sign a JSON answer inside its body. An answer to a callback is left as it is."""
        if signer.dialect == alipay.GATEWAY:
            asked: Parameters = credentials.detail
            return alipay.enveloped(response, asked.text("method"), _answer_charset(asked), signer)
        members = None if signer.dialect in _CALLBACKS else parse_object(response.body)
        if members is None:
            return None
        members = _flattened(members)
        members["sign"] = encode_signature(signer.sign(_response_text(members)))
        return response.with_body(write_json(members).encode(errors="backslashreplace"))

    def verify_response(
        self, response: Response, request: Request, server_key: PublicKey, dialect: str | None
    ) -> bool | None:
        """Check the signature inside a response's body, for a client."""
        algorithm = self.algorithms[0]
        if dialect == alipay.GATEWAY:
            opened = alipay.opened_envelope(response.body, _answer_charset(_read(request)))
            if opened:
                inner, inner_signature = opened
                return is_signed_by(server_key, algorithm, inner_signature, inner)
        members = None if dialect in _CALLBACKS else parse_object(response.body)
        if members is None or not isinstance(signature := members.get("sign"), str):
            return None
        text = _response_text(_flattened(members))
        return dialect is None and is_signed_by(server_key, algorithm, signature, text)


def _is_service_message(parameters: Parameters, dialect: str | None) -> bool:
    return dialect == alipay.NOTIFY and alipay.is_service_message(parameters.values)


def _required_parameters(given: Parameters, signer: Signer) -> dict[str, object]:
    """Return what a message of the signer's dialect must have besides `sign`."""
    if signer.dialect == NOTIFY:
        return {"app_id": signer.key_id}
    if _is_service_message(given, signer.dialect):
        return {"sign_type": "RSA2"}  # the id and the time are in the caller's XML
    time: dict[str, object] = {"timestamp": signer.milliseconds}
    if signer.dialect:
        time = alipay.time_parameter(given, signer)
    return {"app_id": signer.key_id, "sign_type": "RSA2", **time}


def _named_charset(values: Mapping[str, Json]) -> str:
    """Return the `charset` parameter in lower case, or an empty string."""
    return (scalar_text(values.get("charset")) or "").lower()


def _answer_charset(parameters: Parameters) -> str:
    """Return the charset in which Alipay's SDK decodes the answer: that of its request."""
    return _named_charset(parameters.values) or parameters.charset


def _read(request: Request) -> Parameters:
    """Read the parameters in the charset that they name, or else in UTF-8.

    The key is not known yet, so this also tries what only Alipay may send. `apply_key` refuses that
    under any other dialect.
    """
    named = _named_charset(peek_parameters(request))
    if named and named not in _CHARSETS:
        raise Refused("malformed", "The charset {} is not supported. Use UTF-8.", named)
    try:
        return read_parameters(request, named or "utf-8")
    except Refused:
        if alipay.may_be_gb18030(request, named):
            with suppress(Refused):
                return read_parameters(request, "gb18030")
        raise


def _readings(
    parameters: Parameters,
    dialect: str | None,
    ignore: Sequence[str] = (),
    bare_files: Collection[str] = (),
) -> Iterator[Reading]:
    """Yield a reading for each set of parameters that the sender may have left out.

    `bare_files` names the files that may come without a hash.
    """
    ignored = parameters.in_query(ignore) if ignore else set()
    values, nulls = signable_values(parameters, ("sign", *ignored, *parameters.files))
    files = parameters.files
    bare = [name for name in bare_files if name in files and not values.get(f"{name}_hash")]
    hashed = {name: data for name, data in files.items() if name not in bare}
    mismatch = _check_files(hashed, values)

    # The specification leaves empty values out, but some clients sign them.
    empty = [name for name in values if not values[name]] if "" in values.values() else []
    omissions = [empty, []] if empty else [empty]
    is_service_message = _is_service_message(parameters, dialect)
    if dialect == alipay.NOTIFY and not is_service_message:
        # Alipay leaves sign_type out of a trade notification's text.
        omissions = [["sign_type", *names] for names in omissions] + omissions
    beside_body = parameters.beside_body()
    for omitted in omissions:
        signed = values.copy()
        for name in omitted:
            del signed[name]
        text = _encode(sorted_text(signed), parameters, dialect)
        unsigned = (*ignored, *nulls, *bare, *omitted)
        reading = Reading(text, signed.items(), unsigned, parameters.for_app, mismatch=mismatch)
        # Alipay's SDKs put some parameters into the query, and the others into the body.
        movable = () if dialect else beside_body.intersection(signed)
        reading._gaps = Gaps(("sign_type",), nulls.union(omitted) - beside_body, movable)
        if is_service_message:
            # Only the app can write the XML answer, so it gets every copy.
            reading.event = partial(Event, _is_retried=False)
        elif dialect == alipay.NOTIFY:
            reading.event = partial(alipay.event_of, parameters.request.method, signed, text)
        elif dialect == NOTIFY:
            reading.event = partial(_notification_event, signed)
        yield reading


def _notification_event(signed: Mapping[str, str]) -> Event:
    """Return the event of a gateway's notification, which has no id and is known by its text.

    A retry that is signed with a new `timestamp` runs the app again, but is marked as repeated.
    """
    timeless = {name: value for name, value in signed.items() if name != "timestamp"}
    return Event(text=sorted_text(timeless).encode())


def _encode(text: str, parameters: Parameters, dialect: str | None) -> bytes:
    """Return the signed text as bytes, in the request's charset.

    A character that the charset lacks is refused. Senders write `?` for it, so different values
    would share a signature.
    """
    if parameters.charset == "utf-8":
        return text.encode()
    named = _named_charset(parameters.values)
    common = "gb2312" if named == "gb2312" else "gbk"
    rare = len(text) - len(text.encode(common, errors="ignore").decode(common))
    if named in ("", "gb18030"):
        what = "characters that GBK lacks"
        check_count(rare, parameters.request.max_body, _RARE_CHARACTERS, what)
    else:
        if dialect in alipay.DIALECTS and named == "gbk":
            rare -= text.count("\u20ac")  # Java's GBK has the euro sign, and Python's does not
        if rare > 0:
            raise Refused("malformed", f"A value cannot be written in {named.upper()}. Use UTF-8.")
    data = text.encode("gb2312" if named == "gb2312" else "gb18030")
    # Here only Content-Type named the charset. Anyone can add an unsigned parameter that is not
    # UTF-8, so it is the signed bytes themselves that must not be.
    if not named and is_utf8(data) and not data.isascii():
        raise Refused("malformed", "The parameters are in two charsets. Send them in one.")
    return data


def _check_files(files: Mapping[str, bytes], values: Mapping[str, str]) -> str:
    """Refuse a file that has no signed hash. Return a sentence if one does not match its hash."""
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
    """Turn nested values into JSON strings, since the specification signs only the first level."""
    return {
        name: write_json(value) if isinstance(value, dict | list) else value
        for name, value in members.items()
    }


def _response_text(members: Mapping[str, Json]) -> bytes:
    """Return a response's signed text, which is built as a request's is."""
    texts, _ = split_scalars(members)
    signed = {name: text for name, text in texts.items() if text and name != "sign"}
    return sorted_text(signed).encode(errors="replace")
