"""Sorting a `curl` command's words into options and their values."""

import re
from collections.abc import Iterator

Option = tuple[str, bytes]

UNKNOWN = "unknown"
DATA = ("data", "data-ascii", "data-binary", "data-raw", "data-urlencode", "json")
FORMS = ("form", "form-string")

_LONG_NAMES = {
    "X": "request", "H": "header", "d": "data", "F": "form", "G": "get", "I": "head",
    "A": "user-agent", "e": "referer", "b": "cookie", "u": "user", "T": "upload-file",
    "g": "globoff", "K": "config", "r": "range", ":": "next",
    **dict.fromkeys("omxwDEcCUYyz", "output"),  # each has a value that leaves the request as it is
}  # fmt: skip
_WITH_VALUE = {
    *DATA, *FORMS, "request", "request-target", "header", "url", "url-query", "upload-file",
    "user-agent", "referer", "cookie", "user", "oauth2-bearer", "range", "config", "output",
    "output-dir", "max-time", "connect-timeout", "connect-to", "resolve", "write-out", "stderr",
    "dump-header", "cert", "cert-type", "key", "key-type", "pass", "cacert", "capath", "ciphers",
    "cookie-jar", "retry", "retry-delay", "retry-max-time", "proxy", "proxy-user", "proxy-header",
    "noproxy", "socks5", "socks5-hostname", "max-redirs", "limit-rate", "interface", "trace",
    "trace-ascii", "unix-socket", "tls-max", "pinnedpubkey", "expect100-timeout",
}  # fmt: skip
_FLAGS = re.compile(
    r"get|head|globoff|path-as-is|compressed|insecure|silent|verbose|include|show-\w+|fail\S*"
    r"|location\S*|http[0-9]\S*|tlsv1\S*|ssl\S*|ipv[46]|no-\S+|progress-bar|trace-\w+|raw|basic"
    r"|remote-\S+|retry-\S+|post30[123]|proxy-insecure|proxytunnel|disable|tcp-\w+|[^:]"
)
_END = re.compile(rb"[|;&]{1,2}|[0-9&]?>.*|#", re.DOTALL)


def read_options(words: list[bytes]) -> Iterator[Option]:
    """Yield each option by its long name. One that may change the request unseen is `UNKNOWN`."""
    remaining = iter(words)
    for word in remaining:
        if _END.fullmatch(word):
            return
        if word.startswith(b"--"):
            option, equals, value = word[2:].partition(b"=")
            name = option.decode("latin-1")
            if name in _WITH_VALUE:
                yield name, value if equals else next(remaining, b"")
            else:
                yield (name, b"") if _FLAGS.fullmatch(name) else (UNKNOWN, b"--" + option)
        elif word.startswith(b"-"):
            for index, letter in enumerate(word[1:].decode("latin-1"), 2):
                name = _LONG_NAMES.get(letter, letter)
                if name in _WITH_VALUE:
                    yield name, word[index:] or next(remaining, b"")
                    break
                yield (name, b"") if _FLAGS.fullmatch(name) else (UNKNOWN, word)
        elif word == b"<<<":
            yield "stdin", next(remaining, b"") + b"\n"
        elif word == b"<":
            next(remaining, b"")
        else:
            yield "url", word
