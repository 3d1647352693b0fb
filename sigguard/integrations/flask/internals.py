"""All that touches Werkzeug's private names: what a request remembers of its environ."""

from io import BytesIO
from typing import Any

import flask
from flask import Request

_FROM_THE_BODY = ("stream", "data", "form", "files", "values", "_cached_data", "_cached_json")
_FROM_THE_HEAD = (
    "args",
    "url",
    "full_path",
    "content_length",
    "accept_encodings",
    "_parsed_content_type",
)


def current_request() -> Request:
    """Return the request itself, since each use of the proxy costs about a microsecond."""
    proxy: Any = flask.request
    request: Request = proxy._get_current_object()
    return request


def rewind(request: Request) -> None:
    """Make a body readable again, if a signal receiver has had Werkzeug read and keep it."""
    if kept := vars(request).get("_cached_data"):
        request.environ["wsgi.input"] = BytesIO(kept)


def forget_body(request: Request) -> None:
    _forget(request, _FROM_THE_BODY)


def forget_all(request: Request) -> None:
    """Have the request read everything afresh from its environ."""
    _forget(request, (*_FROM_THE_BODY, *_FROM_THE_HEAD))
    request.query_string = request.environ.get("QUERY_STRING", "").encode("latin-1")


def _forget(request: Any, names: tuple[str, ...]) -> None:
    for name in names:
        vars(request).pop(name, None)
