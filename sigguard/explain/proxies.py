"""What changed between the signer and the server: the method, the target or a signed header.

Each likely change is undone on the request itself, and the real checks are run again. So this
needs no knowledge of a scheme, and a change is named only when undoing it makes the signature
verify. One proxy often makes several changes, so they are also undone together.
"""

import re
import time
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from itertools import chain, combinations, islice, product

from sigguard.errors import printable
from sigguard.explain.case import Case
from sigguard.explain.variants import Finding, Findings, Variant
from sigguard.messages.http import Request

Undone = Iterator[tuple[Finding, Request]]
Change = Callable[[Request, Case], Undone]

_MOST_TRIALS = 5000
_MOST_SECONDS = 5
_MOST_SPELLINGS = 200
_MOST_SEGMENTS = 10
_COMMON_PREFIXES = ("/api", "/v1", "/api/v1", "/gateway", "/openapi", "/prod", "/yop-center")
_METHODS = ("HEAD", "GET", "POST", "PUT", "PATCH", "DELETE", "OPTIONS")
# Why a request that was signed with one of these methods arrives as a GET.
_TURNED_INTO_GET = {
    "HEAD": "A cache asks with GET for a HEAD. In nginx, set proxy_cache_convert_head off.",
    "POST": "A client that follows a 301 or 302 does that. Give the partner the final URL.",
}
_ESCAPABLE = "@:+,=;&$!*'()~[]|"
_HEADER_LINES = ("@authority", "@scheme")
_TARGET_LINES = ("path", "query", "@path", "@query", "@target-uri", "@request-target")
_KEEP_PATH = "Make your proxy pass the path on as it is."
_LEAVE_TARGET = (
    "Make your proxy pass the URL on as it is: in nginx, give proxy_pass no path. If it already "
    "does, the partner's HTTP library changed the URL after it was signed."
)


def proxy_changes(case: Case) -> Findings:
    """Return the fewest changes on the way that explain a bad signature."""
    deadline = time.monotonic() + _MOST_SECONDS
    signed_text = case.text
    changes = [
        change
        for change in (_method, _path, _query, _prefix, _origin, _header)
        if any(
            case.run(each).text != signed_text for _, each in islice(change(case.request, case), 40)
        )
    ]
    groups = chain.from_iterable(combinations(changes, count) for count in (1, 2, 3))
    attempts = chain.from_iterable(_undo(group, case.request, case) for group in groups)
    for findings, request in islice(attempts, _MOST_TRIALS):
        if case.run(request).is_signed:
            return findings
        if time.monotonic() > deadline:
            break
    return ()


def changed_lines(variants: Sequence[Variant], signed_text: bytes, request: Request) -> Findings:
    """Name the lines in which the signed text differs from ours, if a proxy can alter them."""
    for variant in variants:
        ours, theirs = variant.render().split(b"\n"), signed_text.split(b"\n")
        if len(ours) != len(theirs):
            continue
        names = {part.text: part.name for part in reversed(variant.parts)}
        findings = [
            _changed_line(names.get(arrived, ""), signed, arrived, request)
            for signed, arrived in zip(theirs, ours, strict=True)
            if signed != arrived
        ]
        if findings and all(findings):
            return tuple(filter(None, findings))
    return ()


def _changed_line(name: str, signed: bytes, arrived: bytes, request: Request) -> Finding | None:
    label = re.compile(rf'\A"?{re.escape(name)}"?: ?')
    before, after = (label.sub("", text.decode("latin-1")) for text in (signed, arrived))
    if name in _TARGET_LINES:
        return _finding("path_changed", f"The {name}", before, after, _LEAVE_TARGET)
    if name in _HEADER_LINES or (name in request.headers and label.match(signed.decode("latin-1"))):
        return _header_finding(name, before, after)
    return None


def _undo(
    changes: tuple[Change, ...], request: Request, case: Case
) -> Iterator[tuple[Findings, Request]]:
    if not changes:
        yield (), request
        return
    for finding, earlier in changes[0](request, case):
        if earlier != request:
            for findings, earliest in _undo(changes[1:], earlier, case):
                yield (finding, *findings), earliest


def _finding(cause: str, what: str, signed: str, arrived: str, remedy: str) -> Finding:
    signed, arrived = printable(signed, 200), printable(arrived, 200)
    sentence = f'{what} was signed as "{signed}", and arrived as "{arrived}". {remedy}'
    return Finding(cause, sentence, is_ours=True)


def _header_finding(name: str, signed: str, arrived: str) -> Finding:
    remedy = "Make the proxy, or the partner's HTTP library, leave it as it is."
    return _finding("header_changed", f"The header {name}", signed, arrived, remedy)


def _method(request: Request, case: Case) -> Undone:
    remedies = _TURNED_INTO_GET if request.method == "GET" else {}
    for method in _METHODS:
        remedy = remedies.get(method, "Check whether a proxy changes the method.")
        finding = _finding("method_changed", "The method", method, request.method, remedy)
        yield finding, replace(request, method=method)


def _prefix(request: Request, case: Case) -> Undone:
    for finding, dropped, added in prefix_changes(request, case):
        yield finding, replace(request, path=added + request.path.removeprefix(dropped))


def prefix_changes(request: Request, case: Case) -> Iterator[tuple[Finding, str, str]]:
    """Yield each finding, with what the signer left off the path and what stood there."""
    path, configured = request.path, case.settings.path_prefix
    inner = re.escape(path.removeprefix(configured))
    theirs = re.findall(rf"(/\S*?){inner}", (case.partner_text or b"")[:8192].decode("latin-1"))
    told = [request.headers.get(name, "") for name in ("x-forwarded-prefix", "x-script-name")]
    likely = [*filter(None, told), *theirs[:1], *_COMMON_PREFIXES]
    starts = [path[: match.start()] for match in re.finditer("(?<=[^/])/", path)][:_MOST_SEGMENTS]
    changes = [
        *(("", prefix) for prefix in likely),
        *(("", origin) for origin in (request.origin, request.origin.replace("https:", "http:"))),
        *((start, "") for start in (path[:1], *starts)),
        *product((configured, *starts[:1]), likely),
    ]
    for dropped, added in dict.fromkeys(changes):
        if path.startswith(dropped):
            yield _prefix_finding(dropped, added, configured), dropped, added


def _prefix_finding(dropped: str, added: str, configured: str) -> Finding:
    old, new = f'"{printable(dropped)}"', f'"{printable(added)}"'
    if added and not added.startswith("/"):
        return Finding("path_prefix", "You signed the whole URL. Sign the path alone.")
    if dropped and dropped == configured:
        how, remedy = (
            (f"with {new}", f"Change it to {new}") if added else ("without it", "Unset it")
        )
        return Finding(
            "path_prefix",
            f"SIGGUARD_PATH_PREFIX puts {old} before the path, but the path was signed {how}. "
            f"{remedy}, unless callers do send {old}.",
            is_ours=True,
        )
    if not added:
        return Finding(
            "path_prefix",
            f"You signed the path without its leading {old}. Sign the path as you send it.",
            to_operator=f"The path was signed without its leading {old}. {_KEEP_PATH}",
        )
    if dropped:
        change = f"The path was signed with {new} at its start, and arrived with {old}."
        return Finding(
            "path_prefix",
            f"{change} Sign the path as you send it. If you did, a proxy of ours rewrites it "
            "and must not.",
            to_operator=f"{change} {_KEEP_PATH}",
        )
    verb = "change" if configured else "set"
    remedy = f'{verb} SIGGUARD_PATH_PREFIX to "{printable(added + configured)}"'
    return Finding(
        "path_prefix",
        f"You signed the path with {new} in front. Sign the path as you send it. (If you did, "
        f"a proxy strips that prefix, and the server should {remedy}.)",
        to_operator=f"The path was signed with {new} in front. If a proxy strips it, {remedy}.",
    )


def _path(request: Request, case: Case) -> Undone:
    path = request.path
    combined = (
        (f"{first}, and {second}", twice)
        for first, once in _escapes(path)
        for second, twice in _slashes(once)
    )
    for what, earlier in islice(chain(_slashes(path), _escapes(path), combined), _MOST_SPELLINGS):
        yield _respelled("The path", earlier, path, what), replace(request, path=earlier)


def _respelled(part: str, signed: str, arrived: str, what: str) -> Finding:
    return _finding("path_changed", part, signed, arrived, f"On the way, {what}. {_LEAVE_TARGET}")


def _slashes(path: str) -> Iterator[tuple[str, str]]:
    if "//" in path:
        yield "a slash was doubled", path.replace("//", "/", 1)
        yield "slashes were doubled", re.sub("//+", "/", path)
    if path.endswith("/"):
        yield "a final slash was added", path[:-1] or "/"
    else:
        yield "the final slash was removed", f"{path}/"
    places = [match.start() for match in re.finditer("/", path)][:12]
    for at in places:
        yield "two slashes were merged into one", f"{path[:at]}/{path[at:]}"
    for count in (1, 2, 3):
        for chosen in combinations(places[1:], count):
            spelled = "".join("%2F" if at in chosen else mark for at, mark in enumerate(path))
            yield "an escaped slash (%2F) was decoded", spelled
            yield "an escaped slash (%2f) was decoded", spelled.replace("%2F", "%2f")


def _escapes(text: str, marks: str = _ESCAPABLE) -> Iterator[tuple[str, str]]:
    present = [mark for mark in marks if mark in text]
    for chosen in (*present, *["".join(present)] * (len(present) > 1)):
        escapes = {ord(mark): f"%{ord(mark):02X}" for mark in chosen}
        what = f"the escape {' and '.join(escapes.values())} was decoded"
        yield what, text.translate(escapes)
        if (lower := _recased(text.translate(escapes), str.lower)) != text.translate(escapes):
            yield what, lower
    for recase in (str.upper, str.lower):
        if (recased := _recased(text, recase)) != text:
            yield "the escapes changed their case", recased
    if (once := re.sub("%25(?=[0-9A-Fa-f]{2})", "%", text)) != text:
        yield "the escapes were escaped again", once


def _recased(text: str, recase: Callable[[str], str]) -> str:
    return re.sub("%[0-9A-Fa-f]{2}", lambda match: recase(match[0]), text)


def _query(request: Request, case: Case) -> Undone:
    query = request.query
    spaces = [
        ("a space was respelled", query.replace(*pair)) for pair in (("+", "%20"), ("%20", "+"))
    ]
    for what, earlier in chain(_escapes(query, "/@:+,;$!*'()~[]|"), spaces):
        yield _respelled("The query", earlier, query, what), replace(request, query=earlier)


def _origin(request: Request, case: Case) -> Undone:
    scheme, _, host = request.origin.partition("://")
    headers, theirs = request.headers, (case.partner_text or b"")[:8192].decode("latin-1")
    hosts = [
        host,
        headers.get("host", ""),
        *(
            headers.get(name, "").split(",")[0].strip()
            for name in ("x-forwarded-host", "x-original-host")
        ),
        *re.findall(r'(?i)\bhost="?([^";, ]+)', headers.get("forwarded", ""))[:1],
        *re.findall(r'(?:"@authority": |https?://)([\w.:-]+)', theirs)[:1],
    ]
    bare = [re.sub(r":[0-9]+\Z", "", each) for each in hosts if each]
    ports = filter(None, (headers.get("x-forwarded-port"), "8443", "8080"))
    hosts += [*bare, *(f"{each}:{port}" for port in ports for each in bare)]
    if case.settings.public_origin:
        # That setting gives the URL's host. It does not restore a Host header that is signed.
        arrived = headers.get("host", "")
        remedy = "Make the proxy pass the Host header on. SIGGUARD_PUBLIC_ORIGIN does not do that."
        for signed in dict.fromkeys(filter(None, hosts)):
            finding = _finding("header_changed", "The header host", signed, arrived, remedy)
            yield finding, request.with_headers({"host": signed})
    for other_scheme in dict.fromkeys((scheme, "https", "http")):
        for other_host in dict.fromkeys(filter(None, hosts)):
            origin = f"{other_scheme}://{other_host}"
            if case.settings.public_origin:
                remedy = (
                    "That is SIGGUARD_PUBLIC_ORIGIN. Change it to the address that partners use."
                )
            elif other_scheme == scheme:
                remedy = "Make the proxy pass the Host header on, or set SIGGUARD_PUBLIC_ORIGIN."
            else:
                remedy = "Set SIGGUARD_PUBLIC_ORIGIN to the address that partners use."
            finding = _finding("header_changed", "The host", origin, request.origin, remedy)
            earlier = request if other_host == host else request.with_headers({"host": other_host})
            yield finding, replace(earlier, origin=origin)


def _header(request: Request, case: Case) -> Undone:
    text = (case.text or b"").decode("latin-1")
    for name, value in request.headers.items():
        if name in text and name != "host":
            for earlier in dict.fromkeys(_header_spellings(name, value)):
                yield _header_finding(name, earlier, value), request.with_headers({name: earlier})


def _header_spellings(name: str, value: str) -> Iterator[str]:
    if name == "content-type":
        kind = value.partition(";")[0].strip()
        yield kind
        for gap in (" ", ""):
            yield from (f"{kind};{gap}charset={charset}" for charset in ("utf-8", "UTF-8"))
    elif name == "accept-encoding":
        yield from ("gzip", "identity", "gzip, deflate", "gzip, deflate, br")
    yield value.lower()
    yield value.rpartition(",")[0].strip() or value  # a proxy appended its own item
    for mark in ",;":
        yield from (re.sub(f"{mark} *", mark + gap, value) for gap in ("", " "))
