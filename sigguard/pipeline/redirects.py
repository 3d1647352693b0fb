"""Naming the cause when a framework redirects a request for the sake of a final slash.

A client that follows such a redirect sends its old signature again, and is refused although no
view has run. Nothing in the second request shows why, so the log says it at the first.
"""

import logging
from urllib.parse import unquote

from sigguard.errors import printable
from sigguard.messages.http import Request, Response

logger = logging.getLogger("sigguard")


def other_spelling(path: str) -> str:
    """Return the path with a final slash if it has none, and else without."""
    return path.removesuffix("/") if path.endswith("/") else f"{path}/"


def log_slash_redirect(request: Request, response: Response) -> None:
    """Log the response to a verified request, if it is such a redirect."""
    location = unquote((response.header("location") or "").partition("?")[0])
    if request.route.strip("/") and location.endswith(other_spelling(request.route)):
        log_wrong_slash(request.method, request.route)


def log_wrong_slash(method: str, route: str) -> None:
    logger.warning(
        "%s is redirected to %s, because of the final slash. A client that follows the redirect "
        "with the same signature can get replayed or bad_signature. Have it call the second path.",
        printable(f"{method} {route}", 200),
        printable(other_spelling(route), 200),
    )
