"""The canonical request of `yop`, in each form that its official SDKs give it.

The SDKs disagree on encoding and on order. Each form is tried, and the app is given the values of
the one that verified, so it never reads anything but what was signed.
"""

import hashlib
import re
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace

from sigguard.errors import Refused
from sigguard.messages.content import STARTS_LIKE_JSON, Content, normalise, read_content
from sigguard.messages.content_type import FORM
from sigguard.messages.http import Pair, Request
from sigguard.messages.limits import check_text_size
from sigguard.messages.percent import RFC3986, form_decode
from sigguard.schemes.yop.authorization import V2, Authorization

_SPACES = re.compile(" {2,}")
_NEEDS_NO_ENCODING = re.compile(r"[A-Za-z0-9._~-]*")


@dataclass(slots=True, repr=False)
class Layout:
    """Where a request's parameters are, and which part of the signed text covers them."""

    request: Request
    content: Content
    pairs: list[Pair]
    is_form: bool

    @property
    def files(self) -> list[str]:
        """The names of the uploaded files, which `yop` never signs."""
        return [part.name.decode() for part in self.content.parts if part.is_file]

    def for_app(self, pairs: Sequence[Pair]) -> Request:
        """Return an ordinary request that carries the values that were signed."""
        request = self.request
        content = self.content
        if not self.is_form:
            return normalise(request, content, pairs, ())
        if content.kind == "empty" and pairs:
            # The fields came in the URL, but were signed as a form.
            request = replace(request, query="", body=RFC3986.encode_pairs(pairs))
            return request.with_headers({"content-type": FORM})
        return normalise(request, content, (), pairs)


def read_layout(request: Request, authorization: Authorization) -> Layout:
    """Sort a request into the kinds that `yop` can cover, and refuse any other."""
    content = read_content(request)
    query, fields = content.decode()
    if request.method in ("GET", "HEAD"):
        if request.body:
            raise _uncovered("A body on GET or HEAD is not signed. Send none.")
    elif content.label.kind in ("form", "multipart"):
        if query and request.body:
            raise _uncovered("A query beside a form is not signed. Send everything in the form.")
        return Layout(request, content, fields or query, is_form=True)
    elif authorization.version == V2 and (request.body or query):
        raise _uncovered(f"{V2} signs only a GET's query or a form. Use yop-auth-v3.")
    elif content.kind == "json" and not STARTS_LIKE_JSON.match(request.body):
        raise Refused(
            "malformed", "A JSON body must start with { or [. Send its true Content-Type."
        )
    elif content.kind == "opaque" and "content-type" not in authorization.signed_headers:
        raise _uncovered("Such a body is covered only if content-type is a signed header. Add it.")
    return Layout(request, content, query, is_form=False)


def canonical_forms(pairs: list[Pair], limit: int) -> Iterable[tuple[bytes, list[Pair]]]:
    """Return each distinct canonical form, with the values that it stands for."""
    return _forms_of(pairs, limit) if pairs else [(b"", pairs)]


def _forms_of(pairs: list[Pair], limit: int) -> Iterator[tuple[bytes, list[Pair]]]:
    """Yield the forms one at a time, since each may be large, and the first usually verifies."""
    for values in value_readings(pairs):
        seen = set()
        encoded = _encoded_values(values, limit)
        names = [name.encode() for name, _ in values]
        spellings = [[RFC3986.encode(name, limit) for name in names]]
        # Some SDKs leave names unencoded. With one of these in it, a name could pass for others.
        if spellings[0] != names and not re.search(b"[%&=]", b"".join(names)):
            spellings.append(names)
        by_name = sorted(range(len(values)), key=values.__getitem__)
        for spelling in spellings:
            fields = [spelling[index] + b"=" + encoded[index] for index in by_name]
            check_text_size(sum(map(len, fields)) + len(fields), limit)
            # Some SDKs sort by name, and some sort the whole `name=value` strings.
            for order in (fields, sorted(fields)):
                form = b"&".join(order)
                digest = hashlib.sha256(form).digest()  # kept in place of a form of megabytes
                if digest not in seen:
                    seen.add(digest)
                    yield form, values


def value_readings(pairs: list[Pair]) -> Iterator[list[Pair]]:
    """Yield the values as HTTP has them, then decoded once more if that gives others.

    Some SDKs encode each value twice on the wire, and sign it encoded once.
    """
    yield pairs
    try:
        decoded = [(name, form_decode(value.encode()).decode()) for name, value in pairs]
    except UnicodeDecodeError:
        return
    if decoded != pairs:
        yield decoded


def header_blocks(headers: dict[str, str]) -> list[str]:
    """Return the signed headers' lines: as they are, then with runs of spaces collapsed."""
    blocks = [_header_lines(headers)]
    if "  " in ",".join(headers.values()):
        collapsed = {name: _SPACES.sub(" ", value) for name, value in headers.items()}
        blocks.append(_header_lines(collapsed))
    return blocks


def signed_text(request: Request, prefix: str, query: bytes, header_block: str) -> bytes:
    """Return the canonical request. The SDKs do not sign the gateway's `/yop-center` prefix."""
    path = request.path
    if path == "/yop-center" or path.startswith("/yop-center/"):
        path = path.removeprefix("/yop-center")
    start = f"{prefix}\n{request.method}\n{path}\n".encode("latin-1")
    return b"%s%s\n%s" % (start, query, header_block.encode())


def _header_lines(headers: dict[str, str]) -> str:
    """Write `name:value` for each signed header, with the value percent-encoded."""
    if not _NEEDS_NO_ENCODING.fullmatch("".join(headers.values())):
        headers = {n: RFC3986.encode(v.encode("latin-1")).decode() for n, v in headers.items()}
    return "\n".join(map(":".join, headers.items()))


def _encoded_values(pairs: Sequence[Pair], limit: int) -> list[bytes]:
    return [RFC3986.encode(value.encode(), limit) for _, value in pairs]


def _uncovered(sentence: str) -> Refused:
    return Refused("unsigned_content", sentence)
