"""A body that was signed first, and compressed afterwards."""

import re
import zlib
from contextlib import suppress

from sigguard.config.settings import Settings, loaded
from sigguard.explain.dry_run import dry_run
from sigguard.explain.findings import Finding, Findings
from sigguard.messages.http import Request

_FORMS = (("gzip", 16 + zlib.MAX_WBITS), ("deflate", zlib.MAX_WBITS), ("deflate", -zlib.MAX_WBITS))


def compressed_body(request: Request, settings: Settings, now: float) -> Findings:
    """No more is decompressed than the server would take as a body."""
    for name, window in _FORMS:
        with suppress(zlib.error):
            inflater = zlib.decompressobj(window)
            plain = request.with_body(inflater.decompress(request.body, settings.max_body))
            keys = loaded(settings).keys.keyring.keys
            if inflater.eof and dry_run(plain, settings, keys, now).is_signed:
                sentence = (
                    f"You signed the body, and then it was compressed with {name}. Send it "
                    "uncompressed."
                )
                return (Finding("compressed", sentence),)
    return ()


def unproved_compression(request: Request) -> str:
    """Return a sentence on a compression that cannot be undone here, if the request names one."""
    named = re.search(
        r"\b(?:br|zstd|compress)\b", request.headers.get("content-encoding", "").lower()
    )
    if not (named and request.body):
        return ""
    return (
        f"The body is compressed with {named[0]}. If it was signed before that, this is the cause: "
        "send it uncompressed."
    )
