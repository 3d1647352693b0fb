"""One request as its program made it, through the redirects and retries of an HTTP client.

httpx and requests follow a redirect, and urllib3 retries, without asking the `auth` again. The old
signature is then refused. So, as with digest authentication, the refusal is taken as the cue to
sign afresh and send once more.
"""

from collections.abc import Iterable, Mapping
from urllib.parse import parse_qsl, urlsplit

from sigguard.client.sender import Sender, SignedRequest
from sigguard.messages.http import Pair, Response


class Exchange:
    def __init__(
        self, sender: Sender, method: str, url: str, headers: list[Pair], body: bytes
    ) -> None:
        self._sender, self._first_url = sender, url
        self._sign(method, url, headers, body)

    def _sign(self, method: str, url: str, headers: list[Pair], body: bytes) -> None:
        self._unsigned = method, url, headers, body
        self.signed: SignedRequest = self._sender.sign(method, url, headers, body)

    def sign_again(self) -> None:
        self._sign(*self._unsigned)

    def sign_redirected(self, method: str, url: str, headers: list[Pair]) -> bool:
        """Sign the request that a redirect led to, unless that is for another server."""
        signed, (_, unsigned_url, unsigned_headers, body) = self.signed, self._unsigned
        if not _is_same_server(self._first_url, url):
            return False
        # Take out what the last signing put in, which the client has carried over.
        given = {name.lower(): value for name, value in unsigned_headers}
        lines = [
            (name, given[name.lower()] if signed.headers.get(name.lower()) == value else value)
            for name, value in headers
            if name.lower() in given or name.lower() not in signed.headers
        ]
        target = urlsplit(url)
        if _pairs(target.query) == _pairs(urlsplit(signed.url).query):
            url = target._replace(query=urlsplit(unsigned_url).query).geturl()
        self._sign(method, url, lines, body if method == signed.method else b"")
        return True

    def needs_body(self, headers: Mapping[str, str]) -> bool:
        """Whether `check` needs a response's body. A stream that is unsigned may never end."""
        return bool(self._sender.server_keys) and "sigguard-unsigned" not in headers

    def check(self, status: int, headers: Iterable[Pair], body: bytes) -> None:
        self._sender.check(self.signed, Response(status, list(headers), body))


def is_refusal(status: int, headers: Mapping[str, str]) -> bool:
    return status == 401 or (status == 400 and "sigguard-reason" in headers)


def _pairs(query: str) -> list[Pair]:
    return parse_qsl(query, keep_blank_values=True, encoding="latin-1")


def _is_same_server(first: str, second: str) -> bool:
    """The step from HTTP to HTTPS counts as staying, as it does for a password."""
    ours, theirs = urlsplit(first), urlsplit(second)
    places = [(u.scheme, u.port or {"http": 80}.get(u.scheme, 443)) for u in (ours, theirs)]
    is_upgrade = places == [("http", 80), ("https", 443)]
    return ours.hostname == theirs.hostname and (places[0] == places[1] or is_upgrade)
