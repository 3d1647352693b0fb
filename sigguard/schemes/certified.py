"""`paypal` and `sns`: senders that name their certificate by a URL.

Each signs for all of its customers with one key, so the id of our key is what binds a message to
this receiver. The URL is not signed, and a stranger chooses it. Only the sender's own certificate
addresses pass, also under a pinned key. A certificate is trusted for the address that served it.
"""

import re
import uuid
import zlib
from abc import abstractmethod
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from datetime import UTC, datetime
from functools import partial
from typing import NamedTuple
from urllib.parse import unquote_plus

from sigguard.errors import ConfigError, Refused
from sigguard.keys.key import Certificate, Key
from sigguard.messages.content import UTF8, check_signed_bytes, read_content_type
from sigguard.messages.http import Request
from sigguard.messages.json_text import Json, parse_json, parse_object, required_string, write_json
from sigguard.messages.limits import check_count
from sigguard.routes.syntax import parse_route
from sigguard.schemes.base import NO_EXCUSES, Credentials, Event, Gaps, Provider, Reading, Signer
from sigguard.schemes.wire import (
    decode_signature,
    encode_signature,
    parse_nonce,
    read_time,
    single_header,
)


class Untrusted(Refused):
    """A request names a certificate that this key cannot take."""

    def __init__(self, sentence: str) -> None:
        super().__init__("unknown_key", sentence)


class CertifiedScheme(Provider):
    """What both senders share. The credentials' `detail` has the certificate's URL as `url`."""

    _names_certificate = True

    @abstractmethod
    def _url_pattern(self, key: Key) -> str:
        """Return a regular expression for the whole URL of each certificate that a key may take."""

    def _is_subject(self, common_names: Sequence[str], key: Key) -> bool:
        """Whether a certificate with these names is one that signs this sender's messages."""
        return True

    def confuses(self, key_id: str, other_id: str) -> bool:
        return False

    def apply_key(self, credentials: Credentials, key: Key) -> Credentials:
        """Refuse a URL that is not the sender's own."""
        if not re.fullmatch(self._url_pattern(key), credentials.detail.url):
            hint = ' A key for the sandbox needs dialect = "sandbox".' if self.dialects else ""
            raise Untrusted(
                f"The certificate's URL is not one that this {self.name} key takes.{hint}"
            )
        return credentials

    def certified_key(self, key: Key, certificate: Certificate, credentials: Credentials) -> Key:
        """Return the listed key with the certificate's public key in it, or raise `Untrusted`."""
        if certificate.public_key is None:
            raise Untrusted("The certificate does not hold an RSA key of 2048 bits or more.")
        if not self._is_subject(certificate.common_names, key):
            raise Untrusted(f"The certificate's name is not one that this {self.name} key takes.")
        if not certificate.not_before <= (credentials.timestamp or 0) <= certificate.not_after:
            raise Untrusted("The certificate was not valid at the time of signing.")
        return key.changed(material=certificate.public_key)


def _iso_time(signer: Signer, precision: str) -> str:
    moment = datetime.fromtimestamp(signer.milliseconds / 1000, UTC)
    return moment.isoformat(timespec=precision).replace("+00:00", "Z")


# PayPal


_ID = "paypal-transmission-id"
_TIME = "paypal-transmission-time"
_SIGNATURE = "paypal-transmission-sig"
_URL = "paypal-cert-url"
_SIMULATORS_ID = "WEBHOOK_ID"


class _Transmission(NamedTuple):
    url: str
    time: str  # as it is written


class PayPal(CertifiedScheme):
    """PayPal's webhooks. The key's id is the webhook's, which is signed but not sent.

    Only the body's CRC-32 is signed, and anyone with a copy can make another body that has it. So
    nothing in the body names the event, and a key has one route: the signed text then succeeds
    only once, whatever body comes with it.
    """

    name = "paypal"
    window = 4 * 86400
    algorithms = ("rsa-v1_5-sha256",)
    headers = (_SIGNATURE, _ID, _TIME, _URL)
    dialects = ("sandbox",)
    _signs_checksum = True

    def prepare_key(self, key: Key) -> Key:
        if not re.fullmatch(r"[\w-]+", key.id):
            raise ConfigError("id: give the webhook's id, as PayPal's dashboard shows it.")
        if key.id == _SIMULATORS_ID and key.dialect != "sandbox":
            raise ConfigError(
                f"id: anyone can have PayPal's simulator sign for {_SIMULATORS_ID}. Give your "
                'webhook\'s own id. For a test, add dialect = "sandbox".'
            )
        if key.routes is not None and not _is_one_post_route(key.routes):
            raise ConfigError(
                "routes: give one POST route with no placeholder, or a copy could bring a forged "
                f"body to another. Write it as in: {key._line('routes', ['POST /hooks/paypal'])}"
            )
        return super().prepare_key(key)

    def _url_pattern(self, key: Key) -> str:
        path = "/v1/notifications/certs/CERT-[0-9A-Za-z-]{1,64}"
        return rf"https://api(-m)?\.{_domain_pattern(key)}{path}"

    def _is_subject(self, common_names: Sequence[str], key: Key) -> bool:
        pattern = rf"messageverificationcerts\.{_domain_pattern(key)}"
        return bool(re.fullmatch(pattern, " ".join(common_names)))

    def credentials(self, request: Request) -> Sequence[Credentials]:
        """Read the four headers. `PAYPAL-AUTH-ALGO` is ignored: the key names the algorithm."""
        signature = decode_signature(single_header(request, _SIGNATURE), _SIGNATURE)
        nonce = parse_nonce(single_header(request, _ID), _ID)
        sent = _Transmission(single_header(request, _URL), single_header(request, _TIME))
        seconds = read_time(sent.time, "auto", None, _TIME)
        return [Credentials(None, [signature], seconds, nonce, None, sent)]

    def readings(self, request: Request, credentials: Credentials, key: Key) -> Iterable[Reading]:
        unsigned = ["body", *(name for name, _ in check_signed_bytes(request))]
        lasting = f"{key.id}|{zlib.crc32(request.body)}"
        text = f"{credentials.nonce}|{credentials.detail.time}|{lasting}"
        event = partial(Event, text=lasting.encode(), is_named_by_signed_text=True)
        return [Reading(text.encode(), (), unsigned, event=event, _gaps=NO_EXCUSES)]

    def sign(self, request: Request, signer: Signer) -> Request:
        """Add the headers. A transmission id, time or URL that the caller has set is kept."""
        check_signed_bytes(request)
        host = "api.sandbox.paypal.com" if signer.dialect else "api.paypal.com"
        headers = {
            _ID: signer.nonce,
            _TIME: _iso_time(signer, "seconds"),
            _URL: f"https://{host}/v1/notifications/certs/CERT-test",
            "paypal-auth-algo": "SHA256withRSA",
            **request.headers,
        }
        text = f"{headers[_ID]}|{headers[_TIME]}|{signer.key_id}|{zlib.crc32(request.body)}"
        headers[_SIGNATURE] = encode_signature(signer.sign(text.encode()))
        return request.with_headers(headers)


def _domain_pattern(key: Key) -> str:
    return r"(sandbox\.)?paypal\.com" if key.dialect == "sandbox" else r"paypal\.com"


def _is_one_post_route(routes: Sequence[str]) -> bool:
    parsed = [parse_route(each) for each in routes]
    return [each.method for each in parsed] == ["POST"] and not re.search(r"[{<*]|/:", routes[0])


# Amazon SNS


_TYPE = "x-amz-sns-message-type"
# The region's form keeps out a host such as sns.s3-us-west-2.amazonaws.com, which is a bucket's.
_TOPIC = re.compile(
    r"arn:(?P<partition>aws|aws-cn|aws-us-gov):sns:(?P<region>[a-z]{2}(?:-[a-z]+)+-[0-9]+)"
    r":[0-9]{12}:[\w.-]+"
)
_OF_A_CONFIRMATION = (
    "Message",
    "MessageId",
    "SubscribeURL",
    "Timestamp",
    "Token",
    "TopicArn",
    "Type",
)
# The signed members of each type of message, in the order signed.
_SIGNED = {
    "Notification": ("Message", "MessageId", "Subject", "Timestamp", "TopicArn", "Type"),
    "SubscriptionConfirmation": _OF_A_CONFIRMATION,
    "UnsubscribeConfirmation": _OF_A_CONFIRMATION,
}
_OF_THE_SIGNATURE = ("Signature", "SignatureVersion", "SigningCertURL")


class _Envelope(NamedTuple):
    url: str
    members: Mapping[str, Json]
    signed: Mapping[str, str]


class Sns(CertifiedScheme):
    """Amazon SNS's messages to an HTTPS subscription. The key's id is the topic's ARN."""

    name = "sns"
    window = 86400
    algorithms = ("rsa-v1_5-sha256", "rsa-v1_5-sha1")
    headers = (_TYPE,)
    _credentials_need_body = True
    _tries_each_algorithm = True

    def prepare_key(self, key: Key) -> Key:
        _host_of(key.id)
        return super().prepare_key(key)

    def _test_key_id(self, name: str) -> str:
        return name if name.startswith("arn:") else f"arn:aws:sns:us-east-1:123456789012:{name}"

    def _url_pattern(self, key: Key) -> str:
        host = re.escape(_host_of(key.id))
        return rf"https://{host}/SimpleNotificationService-[0-9a-f]{{32}}\.pem"

    def credentials(self, request: Request) -> Sequence[Credentials]:
        members = _members_of(request)
        signed = _signed_members(members)
        if signed["Type"] != single_header(request, _TYPE):
            raise Refused("malformed", f"{_TYPE} differs from the body's Type. Make them agree.")
        signature, _, url = (required_string(members, name) for name in _OF_THE_SIGNATURE)
        signatures = [decode_signature(signature, "Signature")]
        seconds = read_time(signed["Timestamp"], "auto", None, "Timestamp")
        envelope = _Envelope(url, members, signed)
        return [Credentials(signed["TopicArn"], signatures, seconds, detail=envelope)]

    def readings(self, request: Request, credentials: Credentials, key: Key) -> Iterable[Reading]:
        envelope: _Envelope = credentials.detail
        signed = envelope.signed
        others = envelope.members.keys() - {*signed, *_OF_THE_SIGNATURE}
        unsigned = others.union(name for name, _ in check_signed_bytes(request))
        event = partial(Event, id=signed["MessageId"])
        gaps = Gaps(take_out=partial(_take_out, envelope.members, others))
        return [Reading(_signed_text(signed), signed.items(), unsigned, event=event, _gaps=gaps)]

    def sign(self, request: Request, signer: Signer) -> Request:
        """Fill in what a JSON object with a `Message` lacks. Any other body becomes the message."""
        given = parse_object(request.body) or {}
        if "Message" not in given:
            given = {"Message": request.body.decode(errors="replace")}
        host = _host_of(signer.key_id)
        members: dict[str, Json] = {
            "Type": "Notification",
            "MessageId": str(uuid.uuid4()),
            "TopicArn": signer.key_id,
            "Timestamp": _iso_time(signer, "milliseconds"),
            "SigningCertURL": f"https://{host}/SimpleNotificationService-{'0' * 32}.pem",
            **given,
            "SignatureVersion": "1" if signer.algorithm.endswith("sha1") else "2",
        }
        signed = _signed_members(members)
        members["Signature"] = encode_signature(signer.sign(_signed_text(signed)))
        headers = {_TYPE: signed["Type"], "content-type": "text/plain; charset=UTF-8"}
        return request.with_headers(headers).with_body(write_json(members).encode())


def _host_of(arn: str) -> str:
    """Return the host that serves the certificates of a topic's region."""
    topic = _TOPIC.fullmatch(arn)
    if not topic:
        raise ConfigError(
            "id: give the topic's ARN, such as arn:aws:sns:us-east-1:123456789012:orders."
        )
    return f"sns.{topic['region']}.amazonaws.com" + (
        ".cn" if topic["partition"] == "aws-cn" else ""
    )


def _members_of(request: Request) -> dict[str, Json]:
    """Parse the body, and refuse a label under which the app would read other values."""
    if request.headers.get("x-amz-sns-rawdelivery", "").lower() == "true":
        raise Refused("malformed", "A raw message is not signed. Turn raw message delivery off.")
    label = read_content_type(request)
    if label.kind in ("form", "multipart") or label.charset not in UTF8:
        raise Refused("malformed", "Label the body as text/plain or as JSON, in UTF-8.")
    members = parse_json(request.body, request.max_body)
    if not isinstance(members, dict):
        raise Refused("malformed", "The body is not an SNS message. Send a JSON object.")
    check_count(len(members), request.max_body)
    return members


def _signed_members(members: Mapping[str, Json]) -> dict[str, str]:
    """Return the signed members, in order.

    Only `Message` may hold a line feed. Otherwise the text of another topic's message, which its
    owner writes, could be cut so that it names ours.
    """
    names = _SIGNED.get(required_string(members, "Type"))
    if names is None:
        raise Refused("malformed", f"Type is not known. Send one of {', '.join(_SIGNED)}.")
    present = (name for name in names if name != "Subject" or members.get(name) is not None)
    signed = {name: required_string(members, name) for name in present}
    for name, text in signed.items():
        if name != "Message" and "\n" in text:
            raise Refused("malformed", f"{name} holds a line feed. Leave it out.")
    return signed


def _signed_text(signed: Mapping[str, str]) -> bytes:
    return "".join(f"{name}\n{text}\n" for name, text in signed.items()).encode()


def _take_out(
    members: Mapping[str, Json], unsigned: set[str], request: Request, key: Key
) -> Request:
    """Return the request without the unsigned members and query that the key does not allow."""
    allowed = key.allow_unsigned or ()
    unwanted = unsigned.difference(allowed)
    if unwanted:
        kept = {name: value for name, value in members.items() if name not in unwanted}
        request = request.with_body(write_json(kept).encode())
    items = (
        each for each in request.query.split("&") if unquote_plus(each.split("=")[0]) in allowed
    )
    return replace(request, query="&".join(items))
