"""Shared secrets: decoding them, and noticing text that was not meant as one."""

import re
from collections.abc import Callable

from sigguard.errors import ConfigError
from sigguard.keys.material import decode_base64

SECRET_DECODERS: dict[str, Callable[[bytes], bytes]] = {
    "utf-8": bytes,
    "base64": lambda data: decode_base64(b"".join(data.split())),
    "hex": lambda data: bytes.fromhex(data.decode()),
}
QUOTES = "\"'`\u2018\u2019\u201c\u201d"

# Each is narrow enough that a password generator will not produce it.
_PLACEHOLDERS = {
    r"#+(\s.*|[A-Za-z]+ .*|(?i:todo|fixme))?": "a comment",
    r".*\$\{\{? ?[A-Za-z_][\w.]+(:[-?=]?[^}]*)? ?\}.*|\$\{\w\}|\$\([\w ./-]+\)|\{\{.+\}\}"
    r"|\$(env:\w+|[A-Z_]+|[A-Za-z]+(_[A-Za-z0-9]+)+)|%[A-Z][A-Z0-9_]+%": (
        "a variable that was not expanded"
    ),
    r"(op://|arn:aws:secretsmanager:|@Microsoft\.KeyVault\(|vault:\w+/).+": (
        "a reference to a secret manager that was not expanded"
    ),
    r"(?i:<[a-z][a-z _-]+>|null|none|nil|undefined|todo|tbd|(change|replace)[ _-]?me)": (
        "a placeholder"
    ),
    "": "empty quotes, a placeholder",
}
_SLIPS = {
    r"[\r\n]\Z": "ends in a line break",
    r"\A\ufeff": "starts with a byte-order mark",
    rf"\A\s*[{QUOTES}].*[{QUOTES}]\s*(#.*)?\Z": "has quotes around it",
    r"\s#": "seems to end in a comment",
    r"\A\s|\s\Z": "starts or ends with white space",
}


def decode_secret(value: object, encoding: str = "utf-8") -> bytes:
    if not isinstance(value, str | bytes):
        raise ConfigError("a secret is text. In TOML, put it in quotes.")
    try:
        secret = SECRET_DECODERS[encoding](value.encode() if isinstance(value, str) else value)
    except ValueError:
        slip = slip_in(value)
        remedy = f"It {slip}." if slip else "Check how it was copied."
        raise ConfigError(f"the secret is not valid {encoding}. {remedy}") from None
    if not secret or (encoding == "utf-8" and secret.isspace()):
        raise ConfigError("the secret is empty. Give the secret that the partner signs with.")
    return secret


def refuse_placeholder(value: object) -> None:
    """Anyone who has seen the template, or can guess it, could sign with such a text."""
    if not (text := _as_text(value).strip().lstrip("\ufeff")):
        return
    uncommented = re.sub(r"\s+#.*", "", text)
    for placeholder, what in _PLACEHOLDERS.items():
        if re.fullmatch(placeholder, uncommented.strip(QUOTES).strip(), re.DOTALL):
            raise ConfigError(
                f"this is {what}, and not a secret. Give the secret that the partner signs with."
            )


def slip_in(value: object) -> str | None:
    """Say what an env file may have left on a secret, as the rest of a sentence about it."""
    text = _as_text(value)
    return next((slip for sign, slip in _SLIPS.items() if re.search(sign, text, re.DOTALL)), None)


def _as_text(value: object) -> str:
    if isinstance(value, bytes):
        return value.decode(errors="replace")
    return value if isinstance(value, str) else ""
