"""Running the command line in process."""

import json
from pathlib import Path

from click.testing import CliRunner

from sigguard.cli import main
from tests.support.gate import NOW


def sigguard(*arguments, **options):
    """A traceback fails the test, since no mistake of a user's may give one."""
    return CliRunner().invoke(main, list(map(str, arguments)), catch_exceptions=False, **options)


def raw_http(request):
    headers = {"host": "api.example.test", **request.headers, "content-length": len(request.body)}
    lines = [f"{request.method} {request.url} HTTP/1.1", *(f"{k}: {v}" for k, v in headers.items())]
    return "\r\n".join([*lines, "", ""]).encode("latin-1") + request.body


def explained(capture, *options, now=NOW):
    """Explain a request, or a file's bytes, against ./keys.toml."""
    Path("capture").write_bytes(capture if isinstance(capture, bytes) else raw_http(capture))
    options += ("--now", now) if now else ()
    result = sigguard("explain", "capture", "--keys", "keys.toml", "--json", *options)
    assert result.exit_code != 2, result.output
    answer = json.loads(result.stdout)
    assert result.exit_code == (answer["verdict"] != "accept")
    return answer


def unread(capture, *options):
    """Return what `explain` says of a file that it will not judge."""
    result = sigguard("explain", "-", "--keys", "keys.toml", "--now", NOW, *options, input=capture)
    assert (result.exit_code, result.output.count("\n")) == (2, 1), result.output
    return result.output
