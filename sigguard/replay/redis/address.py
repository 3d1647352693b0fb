"""Redis URLs. No message here quotes one, since it may hold a password."""

import os
import re
from dataclasses import dataclass, field
from urllib.parse import unquote

from sigguard.errors import ConfigError
from sigguard.fields import choice

_URL = re.compile(
    r"(?P<scheme>unix|rediss?(?:\+cluster|\+sentinel)?)://"
    r"(?:(?P<user>[^:@/]*)(?::(?P<password>[^/?#]*))?@)?"
    r"(?P<hosts>[^/?#@]*)(?P<path>/[^?#]*)?(?:\?(?P<query>[^#]*))?"
)
_HOST = re.compile(r"(?:\[([0-9A-Fa-f:.]+)\]|([A-Za-z0-9._-]+))(?::([0-9]{1,5}))?")
_TLS_FILES = ("ssl_ca_certs", "ssl_certfile", "ssl_keyfile")
_TLS_OPTIONS = (*_TLS_FILES, "ssl_cert_reqs", "ssl_check_hostname")
_SENTINEL_OPTIONS = ("sentinel_username", "sentinel_password")
_OPTIONS = ("db", "username", "password", *_SENTINEL_OPTIONS, *_TLS_OPTIONS)
_FORM = (
    "write redis://user:password@host:port/db, unix:///path, redis+cluster://host:port,... or "
    "redis+sentinel://host:port,.../service, and percent-encode any / ? # or % in the password."
)

Options = tuple[tuple[str, object], ...]


@dataclass(frozen=True)
class RedisAddress:
    kind: str  # "single", "unix", "cluster" or "sentinel"
    hosts: tuple[tuple[str, int], ...]
    name: str  # the socket's path, or the Sentinel service
    prefix: str
    replicas: int
    options: Options = field(repr=False)
    sentinel_options: Options = field(repr=False)


def parse_address(url: str, prefix: str, replicas: int) -> RedisAddress:
    match = _URL.fullmatch(url)
    if not match:
        raise ConfigError(_FORM)
    protocol, _, topology = match["scheme"].partition("+")
    kind = "unix" if protocol == "unix" else topology or "single"
    given = _query(match["query"] or "")
    for part, option in (("user", "username"), ("password", "password")):
        if match[part]:
            given[option] = unquote(match[part])
    name, database = _split_path(kind, match["path"] or "")
    database = database or given.pop("db", "0")
    hosts = _hosts(match["hosts"], kind)
    if not re.fullmatch("[0-9]{1,5}", database) or (kind == "cluster" and int(database)):
        raise ConfigError(_FORM)
    tls = _tls({key: given[key] for key in _TLS_OPTIONS if key in given}, protocol == "rediss")
    login = {key: given[key] for key in ("username", "password") if key in given}
    options = tls | login | ({} if kind == "cluster" else {"db": int(database)})
    sentinel = tls | {key[9:]: given[key] for key in _SENTINEL_OPTIONS if key in given}
    return RedisAddress(
        kind, hosts, name, prefix, replicas, tuple(options.items()), tuple(sentinel.items())
    )


def _query(query: str) -> dict[str, str]:
    pairs = [each.partition("=") for each in query.split("&") if each]
    if not all(name in _OPTIONS for name, _, _ in pairs):
        raise ConfigError(f"the only options after the ? are {', '.join(_OPTIONS)}.")
    return {name: unquote(value) for name, _, value in pairs}


def _split_path(kind: str, path: str) -> tuple[str, str]:
    if kind in ("single", "cluster"):
        return "", path.strip("/")
    name, _, database = (path, "", "") if kind == "unix" else path.strip("/").partition("/")
    if not name.strip("/"):
        raise ConfigError(_FORM)
    return unquote(name), database


def _hosts(text: str, kind: str) -> tuple[tuple[str, int], ...]:
    if kind == "unix" and not text:
        return ()
    hosts: list[tuple[str, int]] = []
    for each in text.split(","):
        match = _HOST.fullmatch(each.strip())
        if (
            not match
            or int(match[3] or 0) > 65535
            or kind == "unix"
            or (hosts and kind == "single")
        ):
            raise ConfigError(_FORM)
        hosts.append(
            (match[1] or match[2], int(match[3] or (26379 if kind == "sentinel" else 6379)))
        )
    return tuple(hosts)


def _tls(given: dict[str, str], enabled: bool) -> dict[str, object]:
    if not enabled:
        if given:
            raise ConfigError("the ssl_ options need TLS. Start the URL with rediss.")
        return {}
    for name in _TLS_FILES:
        if name in given and not os.path.isfile(given[name]):
            raise ConfigError(f"{name} names no file. Check the path.")
    verify = choice(given.get("ssl_cert_reqs", "required").lower(), ("required", "none"))
    check_name = choice(given.get("ssl_check_hostname", "true").lower(), ("true", "false"))
    checks_name = check_name == "true" and verify == "required"
    return {"ssl": True, **given, "ssl_cert_reqs": verify, "ssl_check_hostname": checks_name}
