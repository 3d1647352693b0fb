"""Reading a verified JSON body for the id of its event."""

import json
from collections.abc import Sequence


class _Integer(str):
    """Kept as text, since `int` refuses more than a few thousand digits."""


_DECODER = json.JSONDecoder(parse_int=_Integer)


def json_document(body: bytes) -> object:
    """Parse a body as the app would. One that is not JSON is no error, and gives None."""
    try:
        return _DECODER.decode(body.decode(json.detect_encoding(body), "surrogatepass"))
    except (ValueError, RecursionError):
        return None


def id_at(document: object, path: Sequence[str | None]) -> str | None:
    """Return the integer, or the string that is not empty, under these nested names.

    None in the path stands for the only item of an array.
    """
    for name in path:
        if name is None:
            document = document[0] if isinstance(document, list) and len(document) == 1 else None
        else:
            document = document.get(name) if isinstance(document, dict) else None
    return str(document) if isinstance(document, str) and document else None
