"""Redis URLs, as redis-py, valkey-py, Celery and Django write them.

No message here quotes a URL, since it may hold a password.
"""

import inspect
import os
import re
from dataclasses import dataclass, field
from typing import NamedTuple
from urllib.parse import unquote

import redis.asyncio.connection

from sigguard._util.validators import choice
from sigguard.errors import ConfigError

_SCHEME = r"unix|(?:redis|valkey)\+socket|sentinels?|(?:redis|valkey)s?(?:\+cluster|\+sentinel)?"
_URL = re.compile(
    rf"(?P<scheme>(?i:{_SCHEME}))://"
    r"(?:(?P<user>[^:/?#]*?)(?::(?P<password>[^/?#]*))?@)?"
    r"(?P<hosts>[^/?#@]*)(?P<path>/[^?#]*)?(?:\?(?P<query>[^#]*))?"
)
_NEXT_URL = re.compile(rf"[,;]\s*(?=(?i:{_SCHEME})://)")
_HOST = re.compile(r"(?:\[([0-9A-Fa-f:.]+)\]|([A-Za-z0-9._-]*))(?::([0-9]{0,5}))?")
_FORM = (
    "write redis://user:password@host:port/db, unix:///path, redis+cluster://host:port,... or "
    "redis+sentinel://host:port,.../service, and percent-encode any / ? # or % in the password."
)

_TLS_PATHS = ("ssl_ca_certs", "ssl_ca_path", "ssl_certfile", "ssl_keyfile")
_TLS_OPTIONS = (
    *_TLS_PATHS,
    *("ssl_cert_reqs", "ssl_check_hostname", "ssl_ca_data", "ssl_password"),
    *("ssl_min_version", "ssl_ciphers"),
)
_LOGIN = ("username", "password")
_SERVICE = ("master_name", "service_name")
_HONOURED = (
    *("db", "virtual_host", "client_name", "ssl", *_SERVICE),
    *(*_LOGIN, "sentinel_username", "sentinel_password", *_TLS_OPTIONS),
)
# To ignore an option with such a name could weaken TLS or the login.
_GUARDING = re.compile("ssl|tls|cert|verif|secur|user|pass|pwd|auth|cred|token|secret|class", re.I)
_TRUE = ("true", "1", "yes", "y", "on")
_FALSE = ("false", "0", "no", "n", "f", "off")

Options = tuple[tuple[str, object], ...]


class Node(NamedTuple):
    """A server's address. With no port, `host` is the path of a socket."""

    host: str
    port: int | None

    def __str__(self) -> str:
        return self.host if self.port is None else f"{self.host}:{self.port}"


@dataclass(frozen=True)
class RedisAddress:
    """All that the settings say of a Redis: where it is, how to log in, and how to use it."""

    kind: str  # "single", "cluster" or "sentinel"
    nodes: tuple[Node, ...]
    service: str  # Sentinel's name for the master
    prefix: str
    replicas: int
    options: Options = field(repr=False)
    discovery_options: Options = field(repr=False)  # for the nodes that say where the others are
    warnings: tuple[str, ...] = ()


def parse_address(url: str, prefix: str, replicas: int) -> RedisAddress:
    """Parse a Redis URL, or a list of them. Raise `ConfigError` if it cannot be followed.

    Celery lists Sentinels as several URLs, and Django a master and then its replicas.
    """
    urls = _NEXT_URL.split(url)
    matches = list(filter(None, map(_URL.fullmatch, urls)))
    if len(matches) < len(urls):
        raise ConfigError(_FORM)
    scheme = matches[0]["scheme"].lower()
    kind = next((each for each in ("cluster", "sentinel") if each in scheme), "single")
    warnings = []
    if kind == "single" and len(matches) > 1:
        matches = matches[:1]
        warnings.append("SIGGUARD_REPLAY_URL lists several servers. Only the first is used.")
    if any(each["scheme"].lower() != scheme for each in matches):
        raise ConfigError(_FORM)

    given: dict[str, str] = {}
    for each in reversed(matches):  # An earlier URL's options win.
        given |= _options(each)
    ignored = [name for name in given if name not in _HONOURED]
    if ignored:
        warnings.append(
            f"SIGGUARD_REPLAY_URL: ignoring {', '.join(ignored)}. sigguard manages its own "
            "connections and time-outs."
        )

    nodes, service, database = _places(scheme, kind, matches, given)
    database = database or given.get("db") or given.get("virtual_host") or "0"
    if not re.fullmatch("[0-9]{1,5}", database) or (kind == "cluster" and int(database)):
        raise ConfigError(_FORM)
    wants_tls = scheme.partition("+")[0] in ("rediss", "valkeys", "sentinels")
    tls = _tls(given, wants_tls or _flag(given, "ssl", default=False))
    if tls and nodes[0].port is None:
        raise ConfigError("a socket's path cannot be used with TLS.")
    plain = {name: given[name] for name in (*_LOGIN, "client_name") if name in given}
    options = tls | plain | {"db": int(database)}
    discovery = options
    if kind == "sentinel":
        if not replicas:
            warnings.append("A failover can lose the last claims. Set SIGGUARD_REPLAY_REPLICAS=1.")
        discovery = tls | {n: given[f"sentinel_{n}"] for n in _LOGIN if f"sentinel_{n}" in given}
    return RedisAddress(
        kind=kind,
        nodes=nodes,
        service=service,
        prefix=prefix,
        replicas=replicas,
        options=tuple(options.items()),
        discovery_options=tuple(discovery.items()),
        warnings=tuple(warnings),
    )


def _options(url: re.Match[str]) -> dict[str, str]:
    """Return a URL's options, with the login among them."""
    given = {}
    for pair in filter(None, (url["query"] or "").split("&")):
        name, equals, value = pair.partition("=")
        if name not in _HONOURED:
            # This may be the rest of a password that holds a "?", so it must not be named.
            is_option = equals and re.fullmatch(r"[A-Za-z][\w.-]{0,50}", name, re.ASCII)
            if not is_option or "@" in url["query"]:
                raise ConfigError(_FORM)
            if _GUARDING.search(name):
                raise ConfigError(
                    f"the option {name} is not supported, and to ignore it could weaken TLS or "
                    f"the login. Those supported are {', '.join(_HONOURED)}."
                )
        given[name] = unquote(value)
    for part, option in (("user", "username"), ("password", "password")):
        if url[part]:
            given[option] = unquote(url[part])
    return given


def _places(
    scheme: str, kind: str, urls: list[re.Match[str]], given: dict[str, str]
) -> tuple[tuple[Node, ...], str, str]:
    """Return the nodes, Sentinel's name for the master, and any database that the path names."""
    path = next((url["path"] for url in urls if url["path"]), "")
    if scheme == "unix" or scheme.endswith("+socket"):
        if urls[0]["hosts"] or not path.strip("/"):
            raise ConfigError(_FORM)
        return (Node(unquote(path), None),), "", ""
    port = 26379 if kind == "sentinel" else 6379
    hosts = [host.strip() for url in urls for host in url["hosts"].split(",")]
    if (kind == "single" and len(hosts) > 1) or (kind != "single" and not all(hosts)):
        raise ConfigError(_FORM)
    nodes = tuple(_node(host, port) for host in hosts)
    path = path.strip("/")
    if kind != "sentinel":
        return nodes, "", path
    service = next((given[name] for name in _SERVICE if name in given), "")
    if not service and not (scheme.startswith("sentinel") and path.isdigit()):
        service, _, path = path.partition("/")
    if not service:
        raise ConfigError("name the master that the Sentinels watch, with ?master_name=NAME.")
    return nodes, unquote(service), path


def _node(text: str, default_port: int) -> Node:
    """Parse `host:port`, of which either part may be missing."""
    match = _HOST.fullmatch(text)
    if not match or int(match[3] or 0) > 65535:
        raise ConfigError(_FORM)
    return Node(match[1] or match[2] or "localhost", int(match[3] or default_port))


def _tls(options: dict[str, str], enabled: bool) -> dict[str, object]:
    """Return redis-py's options for TLS. The server is verified unless the URL says otherwise."""
    given = {name: options[name] for name in _TLS_OPTIONS if name in options}
    if not enabled:
        if given:
            raise ConfigError("the ssl_ options need TLS. Start the URL with rediss.")
        return {}
    supported = inspect.signature(redis.asyncio.connection.SSLConnection).parameters
    for name, value in given.items():
        if name not in supported:
            raise ConfigError(f"{name} needs a newer redis-py. Upgrade it.")
        if name in _TLS_PATHS and not os.path.exists(value):
            raise ConfigError(f"{name} names no file. Check the path.")
    required = given.get("ssl_cert_reqs", "required").lower().removeprefix("ssl.")
    # For a client, "optional" means the same as "required".
    verifies = choice(required.removeprefix("cert_"), ("required", "optional", "none")) != "none"
    tls: dict[str, object] = {"ssl": True, **given}
    tls["ssl_cert_reqs"] = "required" if verifies else "none"
    tls["ssl_check_hostname"] = _flag(given, "ssl_check_hostname", default=True) and verifies
    if "ssl_certfile" in given:  # With no key file, redis-py may send no certificate on a loop.
        tls.setdefault("ssl_keyfile", given["ssl_certfile"])
    if "ssl_min_version" in given:
        tls["ssl_min_version"] = int(choice(given["ssl_min_version"], ("771", "772")))
    return tls


def _flag(given: dict[str, str], name: str, *, default: bool) -> bool:
    """Return an option that is true or false."""
    if name not in given:
        return default
    if given[name].lower() not in _TRUE + _FALSE:
        raise ConfigError(f"set {name} to true or false.")
    return given[name].lower() in _TRUE
