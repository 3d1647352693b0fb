"""The request's `Content-Type` (RFC 9110, section 8.3), which the code calls its *label*.

The label chooses the app's parser, and few schemes sign it. So it is refused wherever frameworks
would read it in different ways.
"""

import re
from dataclasses import dataclass
from typing import Literal

from sigguard.errors import Refused
from sigguard.messages.http import Request

Kind = Literal["empty", "json", "form", "multipart", "opaque"]

FORM = "application/x-www-form-urlencoded"
_KINDS: dict[str, Kind] = {
    "application/json": "json",
    FORM: "form",
    "multipart/form-data": "multipart",
}

_BARE = r"[\t !#-+\--:<-~]"  # visible ASCII less the quote, comma and semicolon
_QUOTED = r'"(?:[\t !#-\[\]-~\xa0-\xff]|\\[ -\[\]-~])*+"'
_SEGMENT = re.compile(rf"({_BARE}*+)((?<==){_QUOTED}[ \t]*|(?<=[ \t]){_QUOTED}[ \t]*)?(?:;|\Z)")
_MULTIPART_VALUE = re.compile(r"""[A-Za-z0-9'*+._-]+|"[A-Za-z0-9'*+._(),/:=?-]+\"""")
_ONCE = "Send Content-Type once, as one media type with plain parameters."


@dataclass(frozen=True, slots=True)
class ContentType:
    """What a label says: how the body is parsed, in which charset, and with which boundary."""

    kind: Kind
    charset: str | None = None
    boundary: bytes = b""
    # The header in UTF-8 and with a lower-case media type, where the one sent is not.
    plain: str | None = None


_WITHOUT_PARAMETERS = {media_type: ContentType(kind) for media_type, kind in _KINDS.items()}


def read_content_type(request: Request) -> ContentType:
    """Read the request's label, or refuse it as malformed. An absent one is `opaque`."""
    if request.repeated_headers and "content-type" in request.repeated_headers:
        raise Refused("malformed", _ONCE)
    header = request.headers.get("content-type", "")
    return _WITHOUT_PARAMETERS.get(header) or _parse(header)


def _parse(header: str) -> ContentType:
    """Parse a label that is not one of the usual three.

    A starred parameter (RFC 2231) is refused, since only some frameworks would decode it.
    """
    media_type, *segments = _split(header)
    name = media_type.lower()
    # Django ends the media type at an "=", and would find a form where nothing else does.
    if '"' in name or ("=" in name and name.partition("=")[0].strip() in _KINDS):
        raise Refused("malformed", _ONCE)
    kind = "json" if name.endswith("+json") else _KINDS.get(name, "opaque")
    values: dict[str, str] = {}
    kept = [name]
    for segment in segments:
        written, equals, value = segment.partition("=")
        name = written.strip().lower()
        if not equals and '"' not in segment:
            continue
        if name in values or "*" in name or '"' in name:
            raise Refused("malformed", "Content-Type repeats or stars {}. Send it once.", name)
        if kind == "multipart" and (
            written[-1:].isspace() or not _MULTIPART_VALUE.fullmatch(value)
        ):
            raise Refused(
                "malformed",
                "Write the multipart parameter {} with no space around its = and only letters, "
                "digits and '*+._- in its value.",
                name,
            )
        values[name] = value.strip().strip('"')
        kept.append("charset=utf-8" if name == "charset" else segment)
    charset = values["charset"].lower() if "charset" in values else None
    is_plain = charset in (None, "utf-8") and media_type == kept[0]
    boundary = values.get("boundary", "").encode()
    return ContentType(kind, charset, boundary, None if is_plain else "; ".join(kept))


def _split(header: str) -> list[str]:
    """Split the header at each semicolon outside quotes. A comma there is a second header."""
    segments = []
    position = 0
    while True:
        match = _SEGMENT.match(header, position)
        if not match:
            raise Refused("malformed", _ONCE)
        segments.append(match[0].removesuffix(";").strip())
        position = match.end()
        if position == len(header):
            return segments
