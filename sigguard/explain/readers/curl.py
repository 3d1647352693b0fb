"""The request that a `curl` command would send.

A partner wrote the command, so nothing in it is run or expanded, and it does not choose which local
files are read. Where it names a file, the operator gives that file with `--body`.

A command does not say which shell it is for, and browsers quote some characters in ways that no
shell undoes. So it is split into words in each way that fits, and the signature picks one.
`shlex` knows neither the `$'...'` of "Copy as cURL" nor Windows' carets.
"""

import base64
import re
from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import replace
from functools import partial
from itertools import product
from urllib.parse import quote

from sigguard.errors import Refused, printable
from sigguard.explain.mistakes import line_end_forms
from sigguard.explain.readers.capture import BadCapture, Capture, pick
from sigguard.messages.content import FORM, STARTS_LIKE_JSON
from sigguard.messages.forms import Part, write_multipart
from sigguard.messages.http import Pair

_PROMPT = re.compile(rb"\A[^\n'\"]{0,100}?[$>%#] *(?=curl|printf|echo|cat )")
# What a script puts before the program's name: shell options, sudo, variables and a folder.
_LAUNCH = re.compile(rb"\A(?:set -.*\n\s*|(?:sudo|env|time|\w+=[\w.:/*,-]*) +)*(?:/\S*/)?(?=curl)")
_START = re.compile(rb"(?:(?:printf|echo|cat) .*?\| *)?curl(?:\.exe)?\s", re.DOTALL)
_HERE_DOCUMENT = re.compile(
    rb"<< *(['\"]?)(\w+)\1([^\n]*\n)(?P<text>.*?\n)\2\r?$", re.DOTALL | re.MULTILINE
)
_CURL = (b"curl", b"curl.exe")
_GLOB = re.compile(rb"(?<!\\)(?:\{|\[\w+-\w+)")
_JSON_STRING = re.compile(rb'"(?:[^"\\]|\\.)*+"?')
_BOUNDARY = "sigguard-explain-boundary"
_NOT_READ = "so the request that it sends is not known. Add --trace FILE, and give that file."

Option = tuple[str, bytes]

_UNKNOWN = "unknown"
_DATA = ("data", "data-ascii", "data-binary", "data-raw", "data-urlencode", "json")
_FORMS = ("form", "form-string")

_LONG_NAMES = {
    "X": "request", "H": "header", "d": "data", "F": "form", "G": "get", "I": "head",
    "A": "user-agent", "e": "referer", "b": "cookie", "u": "user", "T": "upload-file",
    "g": "globoff", "K": "config", "r": "range", ":": "next",
    **dict.fromkeys("omxwDEcCUYyz", "output"),  # each has a value that leaves the request as it is
}  # fmt: skip
_WITH_VALUE = {
    *_DATA, *_FORMS, "request", "request-target", "header", "url", "url-query", "upload-file",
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

Words = list[bytes]

_BASH = re.compile(
    rb"""(?P<gap>\s+|[\\`^][ \t]*\r?\n)
      | '(?P<plain>[^']*)'
      | \$'(?P<ansi>(?:[^'\\]|\\.)*+)'
      | "(?P<double>(?:[^"\\]|\\.)*+)"
      | \\(?P<escaped>.)
      | (?P<bare>[^\s'"\\])
      | (?P<unclosed>.)""",
    re.VERBOSE | re.DOTALL,
)
_POWERSHELL = re.compile(
    rb"""(?P<gap>\s+|`[ \t]*\r?\n)
      | '(?P<doubled>(?:[^']|'')*+)'
      | "(?P<ticked>(?:[^"`]|`.|"")*+)"
      | (?P<bare>[^\s'"])
      | (?P<unclosed>.)""",
    re.VERBOSE | re.DOTALL,
)
# What is left for the program itself to split, once cmd.exe has taken its carets.
_WINDOWS = re.compile(
    rb"""(?P<gap>\s+) | "(?P<quoted>(?:[^"\\]|\\.|"")*+)" | \\(?P<escaped>") | (?P<bare>[^\s"])
      | (?P<unclosed>.)""",
    re.VERBOSE | re.DOTALL,
)
# By the name of a piece's group. Any other piece stands as it is.
_UNQUOTE: dict[str, Callable[[bytes], bytes]] = {
    "double": lambda text: re.sub(rb'\\(?:\r?\n|(["\\$`]))', rb"\1", text),
    "doubled": lambda text: text.replace(b"''", b"'"),
    "ticked": lambda text: re.sub(rb'`(["`$])|"(")', rb"\1\2", text),
}
_CARET = rb"\^\r?\n(?P<newline>\r?\n)?|\^(?P<character>.)"
_ESCAPE = re.compile(
    rb"\\(?:x([0-9A-Fa-f]{1,2})|u((?:[dD][89abAB][0-9A-Fa-f]{2}\\u)?[0-9A-Fa-f]{4})|([0-7]{1,3})|(.))",
    re.DOTALL,
)
_NAMED = dict(zip(b"abefnrtv\\'\"", b"\a\b\x1b\f\n\r\t\v\\'\"", strict=True))
_VARIABLE = re.compile(rb"\\.|(\$[A-Za-z_{(]|`\w)", re.DOTALL)
_CMD_VARIABLE = re.compile(rb"%(?![0-9A-Fa-f]{2})[A-Za-z_]\w+%")


def is_curl(data: bytes) -> bool:
    """Whether this starts like a curl command."""
    return bool(_START.match(_bare(data)))


def read_curl(command: bytes, entry: int | None, body: bytes | None) -> list[Capture]:
    """Return each request that the command could mean. `body` is the file that it names."""
    if not is_curl(command):
        return []
    command, stdin = _bare(command), None
    if here := _HERE_DOCUMENT.search(command):
        command, stdin = command[: here.start()] + here[3], here["text"]
    likeliest, *others = _split_words(command)
    captures = list(_captures(likeliest, entry, stdin, body))
    for words in others:
        with suppress(BadCapture):
            captures += _captures(words, entry, stdin, body)
    if _has_variable(command) or (here and not here[1] and re.search(rb"[$`\\]", here["text"])):
        doubt = f"The command holds a shell variable or expression, {_NOT_READ}"
        return [replace(each, doubt=doubt) for each in captures]
    if re.search(rb'\s\^".*\^ (?!\s*\n)', command):
        doubt = "Chrome's copy for cmd blanks all but ASCII. Copy the request for bash."
        return [replace(each, doubt=doubt) for each in captures]
    if body is None and re.search(rb'\s\^"', command):
        return [earlier for each in captures for earlier in _before_chrome(each)]
    return captures


def _before_chrome(capture: Capture) -> list[Capture]:
    """Chrome's copy for cmd writes a space for a tab, and a line feed for any line end."""
    is_json = STARTS_LIKE_JSON.match(capture.body)  # whose strings can hold neither
    if not re.search(rb"[ \n]", _JSON_STRING.sub(b"", capture.body) if is_json else capture.body):
        return [capture]
    doubt = "Chrome's copy for cmd changes tabs and line ends. Copy the request for bash."
    indented = re.sub(rb"(?m)^ +", lambda margin: b"\t" * len(margin[0]), capture.body)
    bodies = (capture.body, indented, capture.body.replace(b" ", b"\t"))
    return [replace(capture, body=each, body_doubt=doubt) for each in dict.fromkeys(bodies)]


def _bare(command: bytes) -> bytes:
    return _LAUNCH.sub(b"", _PROMPT.sub(b"", command))


def _captures(
    words: Words, entry: int | None, stdin: bytes | None, body: bytes | None
) -> Iterator[Capture]:
    starts = [
        at
        for at, word in enumerate(words)
        if word in _CURL and not (at and words[at - 1].startswith(b"-"))
    ] or [0]
    ends = [*starts[1:], len(words)]
    command, notes = pick([words[a + 1 : b] for a, b in zip(starts, ends, strict=True)], entry)
    options = list(_read_options(command))
    stdin = dict(options).get("stdin", _piped(words[: starts[0]]) or stdin)
    # Versions of curl differ in how they write a space, and the escapes of a query that they build.
    for space, in_lower_case in product(("+", "%20"), (False, True)):
        capture = _capture(options, _Files(stdin, body), space, in_lower_case).noting(*notes)
        bodies = line_end_forms(capture.body) if body is None else [body, capture.body]
        yield from map(capture.sent_with, bodies)


class _Files:
    """What stands for the files that a command names."""

    def __init__(self, stdin: bytes | None, body: bytes | None) -> None:
        self._stdin, self.given = stdin, body

    def read(self, name: bytes) -> bytes:
        if name == b"-" and self._stdin is not None:
            return self._stdin
        if self.given is None:
            shown = printable(name.decode(errors="replace"))
            raise BadCapture(f"The command reads the file {shown}. Give it with --body FILE.")
        return self.given


def _piped(words: Words) -> bytes | None:
    match words:
        case [b"printf", b"%s", text, b"|"] | [b"echo", b"-n", text, b"|"]:
            return text
        case [b"printf", text, b"|"]:
            return _unescape(text.replace(b"%%", b"%"))
        case [b"echo", text, b"|"]:
            return text + b"\n"
    return None


def _capture(options: list[Option], files: _Files, space: str, in_lower_case: bool) -> Capture:
    given = dict(options)
    data = b""
    for name, value in options:
        if name in _DATA:
            data += b"&" * bool(data and name != "json") + _data(name, value, files, space)
    has_data = not given.keys().isdisjoint(_DATA)
    queries = [
        value[1:] if value.startswith(b"+") else _data("data-urlencode", value, files, space)
        for name, value in options
        if name == "url-query"
    ]
    method, body, label = "GET", b"", ""
    if "get" in given and has_data:
        queries = [data]
    elif parts := [_part(name, value, files) for name, value in options if name in _FORMS]:
        method, (body, label) = "POST", _multipart(parts, files.given)
    elif "upload-file" in given:
        method, body = "PUT", files.read(given["upload-file"])
    elif has_data or files.given is not None:
        method, body, label = "POST", data, FORM * has_data
    label = "application/json" if "json" in given else label
    method = given.get("request", b"").decode("latin-1") or ("HEAD" if "head" in given else method)
    if in_lower_case:
        queries = [re.sub(rb"%[0-9A-F]{2}", lambda m: m[0].lower(), each) for each in queries]
    url = _url(options, queries).decode(errors="surrogateescape")
    return Capture(method, url, _headers(options, label), body, doubt=_doubt(options, url))


def _url(options: list[Option], queries: list[bytes]) -> bytes:
    given, urls = dict(options), [value for name, value in options if name == "url"]
    if not urls:
        raise BadCapture("The curl command has no URL. Copy the whole command.")
    url = next((each for each in urls if b"://" in each), b"http://" + urls[0])
    if "globoff" not in given:
        url = re.sub(rb"\\([][{}])", rb"\1", url)
    origin, path, query = re.findall(rb"(.*?://[^/?#]*)([^?#]*)(\??[^#]*)", url, re.DOTALL)[0]
    if "path-as-is" not in given:
        path = _without_dot_segments(path)
    if given.get("upload-file", b"-") != b"-" and path[-1:] in b"/":
        path = (path or b"/") + quote(re.split(rb"[/\\]", given["upload-file"])[-1]).encode()
    if added := b"&".join(queries):
        query = b"?" + b"&".join(filter(None, (query[1:], added)))
    return bytes(origin + given.get("request-target", path + query))


def _without_dot_segments(path: bytes) -> bytes:
    """`urljoin` would merge slashes too, which curl does not."""
    kept: list[bytes] = []
    for segment in path.split(b"/")[1:]:
        if segment == b"..":
            del kept[-1:]
        elif segment != b".":
            kept.append(segment)
    return b"/".join([b"", *kept]) + b"/" * path.endswith((b"/.", b"/.."))


def _doubt(options: list[Option], url: str) -> str:
    given, urls = dict(options), [value for name, value in options if name == "url"]
    if _UNKNOWN in given:
        option = printable(given[_UNKNOWN].decode(errors="replace"))
        return f"The command has the option {option}, {_NOT_READ}"
    if "config" in given or any(n == "header" and v.startswith(b"@") for n, v in options):
        return f"The command takes options or headers from a file, {_NOT_READ}"
    if len(urls) > 1:
        return f"The command has words that belong to no option, {_NOT_READ}"
    if not url.isascii() or ("globoff" not in given and _GLOB.search(urls[0])):
        return f"The URL has characters that curl rewrites, {_NOT_READ}"
    return ""


def _headers(options: list[Option], label: str) -> list[Pair]:
    given = {name: value.decode("latin-1") for name, value in options}
    added = {name: given.get(name, "") for name in ("user-agent", "referer", "cookie")}
    added |= {"accept": "application/json" if "json" in given else "*/*", "content-type": label}
    if "user" in given:
        added["authorization"] = f"Basic {base64.b64encode(dict(options)['user']).decode()}"
    if "oauth2-bearer" in given:
        added["authorization"] = f"Bearer {given['oauth2-bearer']}"
    headers = []
    for line in (value.decode("latin-1") for name, value in options if name == "header"):
        name, colon, value = (text.strip(" \t\r\n") for text in line.partition(":"))
        name = name.lower()
        if name == "content-type" and "boundary=" in label:
            continue
        added.pop(name, None)
        if value:  # with no value, curl drops the header
            headers.append((name, value))
        elif not colon and name.endswith(";"):
            headers.append((name[:-1], ""))
    return headers + [(name, value) for name, value in added.items() if value]


def _data(option: str, value: bytes, files: _Files, space: str) -> bytes:
    if option == "data-urlencode":
        name, mark, text = value.partition(b"=" if b"=" in value else b"@")
        name, text = (name, text) if mark else (b"", value)
        encoded = quote(files.read(text) if mark == b"@" else text, "").replace("%20", space)
        return name + b"=" * bool(name) + encoded.encode()
    if option == "data-raw" or not value.startswith(b"@"):
        return value
    content = files.read(value[1:])
    return content.translate(None, b"\r\n") if option in ("data", "data-ascii") else content


def _part(option: str, value: bytes, files: _Files) -> Part:
    name, _, text = value.partition(b"=")
    if option == "form-string":
        return Part(name, text)
    mark, quoted, bare = re.findall(rb'([@<]?)(?:"((?:[^"\\]|\\.)*)"|([^;]*))', text, re.DOTALL)[0]
    text = re.sub(rb'\\(["\\])', rb"\1", quoted) or bare.strip()
    if mark != b"@":
        return Part(name, files.read(text) if mark else text)
    head = b'Content-Disposition: form-data; name="%s"; filename="upload"' % name
    return Part(name, files.read(text), is_file=True, head=head)


def _multipart(parts: list[Part], given: bytes | None) -> tuple[bytes, str]:
    """Return the body and its Content-Type. A whole body that was given keeps its boundary."""
    if given and (first := re.match(rb"--([!-~]{1,70})\r\nContent-", given)):
        return given, f"multipart/form-data; boundary={first[1].decode()}"
    try:
        body = write_multipart(parts, _BOUNDARY.encode())
    except Refused:
        raise BadCapture(f"The command's form cannot be rebuilt, {_NOT_READ}") from None
    return body, f"multipart/form-data; boundary={_BOUNDARY}"


def _read_options(words: list[bytes]) -> Iterator[Option]:
    """Yield each option by its long name. One that may change the request unseen is `_UNKNOWN`."""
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
                yield (name, b"") if _FLAGS.fullmatch(name) else (_UNKNOWN, b"--" + option)
        elif word.startswith(b"-"):
            for index, letter in enumerate(word[1:].decode("latin-1"), 2):
                name = _LONG_NAMES.get(letter, letter)
                if name in _WITH_VALUE:
                    yield name, word[index:] or next(remaining, b"")
                    break
                yield (name, b"") if _FLAGS.fullmatch(name) else (_UNKNOWN, word)
        elif word == b"<<<":
            yield "stdin", next(remaining, b"") + b"\n"
        elif word == b"<":
            next(remaining, b"")
        else:
            yield "url", word


def _split_words(command: bytes) -> list[Words]:
    """Return each list of words that the command could mean, likeliest first."""
    ways = []
    if not _is_for_cmd(command):
        ways.append(_split(command, _BASH, ansi=_unescape))
        # Firefox writes é as \xe9. Some versions put a caret before & and |, even for bash.
        words = _split(command, _BASH, ansi=partial(_unescape, as_characters=True))
        ways.append([re.sub(rb"\^([&|])", rb"\1", word) for word in words])
        if re.search(rb"curl\.exe|`\r?\n", command):
            words = _split(command, _POWERSHELL)
            # Before version 7.3, a quote reached the program only with a backslash before it.
            ways.append([word.replace(b'\\"', b'"') for word in words])
    if _is_for_cmd(command) or not re.search(rb"\s\$?'", command):
        for by_browser, all_carets in product((True, False), repeat=2):
            ways.append(_for_cmd(command, all_carets=all_carets, by_browser=by_browser))
    if not any(ways):
        raise BadCapture("A quote in the curl command is not closed. Copy the whole command.")
    return [list(words) for words in dict.fromkeys(map(tuple, ways)) if words]


def _has_variable(command: bytes) -> bool:
    """Whether a shell would have put something else in place of a part of this command."""
    if _CMD_VARIABLE.search(command) and not re.search(rb"\s\$?'", command):
        return True
    if _is_for_cmd(command):
        return False
    open_text = b"".join(
        match[0] if match.lastgroup in ("double", "bare") else b" "
        for match in _BASH.finditer(command)
    )
    return any(_VARIABLE.findall(open_text))


def _unescape(text: bytes, *, as_characters: bool = False) -> bytes:
    """Undo the escapes of `$'...'` and `printf`. `\\xe9` is a byte, or else a character."""

    def unescaped(match: re.Match[bytes]) -> bytes:
        if match[2]:
            units = bytes.fromhex(match[2].decode().replace("\\u", ""))
            return units.decode("utf-16-be", "replace").encode()
        if match[1] or match[3]:
            code = (int(match[1], 16) if match[1] else int(match[3], 8)) % 256
            return chr(code).encode() if as_characters else bytes([code])
        return bytes([_NAMED[match[4][0]]]) if match[4][0] in _NAMED else match[0]

    return _ESCAPE.sub(unescaped, text)


def _is_for_cmd(command: bytes) -> bool:
    return bool(re.search(rb'\s\^"|[ "]\^\r?\n', command)) and not re.search(rb"-[Hd] '", command)


def _for_cmd(command: bytes, *, all_carets: bool, by_browser: bool) -> Words:
    """cmd.exe keeps a caret inside plain quotes, but Chrome has written them there too."""

    def uncareted(match: re.Match[bytes]) -> bytes:
        if match[0].startswith(b'"'):
            return match[0]
        return match["character"] or (b"\n" if match["newline"] else b" ")

    if by_browser:  # Firefox closes the quotes around a line break
        command = re.sub(rb'"\^(\r?\n|\r)\1"', rb"\1", command)
    command = re.sub(_CARET if all_carets else rb'"[^"]*"|' + _CARET, uncareted, command)
    # Browsers double every backslash. Windows halves only those before a quote.
    escapes = rb'\\(["\\$`])|"(")' if by_browser else rb'\\("|\\(?=\\*(?:"|\Z)))|"(")'
    return _split(command, _WINDOWS, quoted=lambda text: re.sub(escapes, rb"\1\2", text))


def _split(command: bytes, pieces: re.Pattern[bytes], **unquote: Callable[[bytes], bytes]) -> Words:
    """Return the words, or none if a quote is not closed. `unquote` adds to `_UNQUOTE`."""
    words: list[list[bytes]] = [[]]
    for piece in pieces.finditer(command):
        kind = str(piece.lastgroup)
        if kind == "unclosed":
            return []
        if kind == "gap":
            words.append([])
        else:
            words[-1].append((_UNQUOTE | unquote).get(kind, bytes)(piece[kind]))
    return [b"".join(word) for word in words if word]
