"""Writing a signed request as a `curl` command that is safe to paste."""

from shlex import quote

from sigguard.client import SignedRequest

_LEFT_TO_CURL = ("content-length", "host", "accept-encoding", "connection")


def curl_command(request: SignedRequest) -> str:
    words = ["curl", "--globoff", "--path-as-is"]
    words += ["--head"] if request.method == "HEAD" else ["-X", request.method]
    words.append(request.url)
    for name, value in request.headers.items():
        if name not in _LEFT_TO_CURL or (name == "host" and f"//{value}/" not in request.url):
            words += ["-H", f"{name}: {value.encode('latin-1').decode(errors='replace')}"]
    pipe = ""
    if request.body:
        if "content-type" not in request.headers:
            words += ["-H", "content-type:"]  # or curl would call it a form
        text = request.body.decode(errors="surrogateescape")
        if text.isprintable():
            words += ["--data-raw", text]
        else:
            pipe = f"printf '{''.join(map(_for_printf, request.body))}' | "
            words += ["--data-binary", "@-"]
    return pipe + " ".join(map(quote, words))


def _for_printf(byte: int) -> str:
    return chr(byte) if 32 <= byte < 127 and byte not in b"'%\\-" else f"\\{byte:03o}"
