"""`sigguard keys`."""

import json
import os
import re
import time
from pathlib import Path
from typing import Any

import click

from sigguard._util import aligned, iso_time
from sigguard._util.validators import choice, error_context
from sigguard.cli.common import Misuse, keys_option, opened_key, say, settings_for_reading
from sigguard.config.key_file import configured_scheme
from sigguard.config.required_lines import lines_to_add
from sigguard.config.settings import loaded
from sigguard.keys.algorithms import takes_secret
from sigguard.keys.key import Key, check_key_id
from sigguard.keys.material import (
    PrivateKey,
    describe_key,
    fingerprint,
    is_weak,
    load_key,
    new_private_key,
    private_pem,
    public_pem,
)
from sigguard.routes.matching import Routes
from sigguard.schemes.base import Scheme
from sigguard.schemes.registry import BUILT_IN


@click.group()
def keys() -> None:
    """Make, list and inspect keys.

    \b
    Example:
      sigguard keys new --scheme xpay --id acme >> keys.toml
    """


@keys.command()
@click.option("--scheme", help="The partner's scheme, such as xpay.")
@click.option("--id", "key_id", help="The partner's key id.")
@click.option("--server", is_flag=True, help="Make the server's response-signing key instead.")
@click.option("--algorithm", help="For a scheme that has several, such as ed25519.")
@click.option("--dialect", help="The scheme's dialect, such as alipay-notify.")
@click.option(
    "--route",
    "routes",
    multiple=True,
    help='A route that the key may call, such as "POST /hooks/stripe". You can give several.',
)
@click.option(
    "--out",
    type=click.Path(file_okay=False, path_type=Path),
    help="The folder for the files. Default: this one.",
)
@keys_option
def new(
    scheme: str | None,
    key_id: str | None,
    server: bool,
    algorithm: str | None,
    dialect: str | None,
    routes: tuple[str, ...],
    out: Path | None,
    key_file: Path | None,
) -> None:
    """Make a key pair or a secret, and print the entry for the key file.

    Only their owner can read the files, and none is ever overwritten. The key file is only read,
    for the schemes that it declares.

    \b
    Examples:
      sigguard keys new --scheme xpay --id acme >> keys.toml
      sigguard keys new --scheme stripe --id stripe --route "POST /stripe" >> keys.toml
      sigguard keys new --server
    """
    # A relative path would be read from the key file's folder, wherever that is.
    folder = out.absolute() if out else Path()
    if server:
        return _new_server_key(folder / _stem(key_id or "server"), algorithm)
    if not (scheme and key_id):
        raise click.UsageError("Give --scheme and --id, or --server.")
    with error_context("--id"):
        stem = folder / _stem(check_key_id(key_id))
    with error_context("--route"):
        Routes(routes)
    chosen = configured_scheme(scheme, key_file)
    return _new_partner_key(chosen, key_id, stem, algorithm, dialect, routes)


def _new_server_key(stem: Path, algorithm: str | None) -> None:
    algorithms = dict.fromkeys(name for each in BUILT_IN for name in each.response_algorithms)
    with error_context("--algorithm"):
        algorithm = choice(algorithm or "rsa-v1_5-sha256", algorithms)
    private, public = files = _files(stem, new_private_key(algorithm))
    _write_new(files)
    say(f"SIGGUARD_SIGNING_KEY={private}")
    say(f"Set that variable, and give {public} to your partners.", err=True)


def _new_partner_key(
    scheme: Scheme,
    key_id: str,
    stem: Path,
    algorithm: str | None,
    dialect: str | None,
    routes: tuple[str, ...],
) -> None:
    # A sender that may use any of its algorithms gets a key that names none.
    names_algorithm = scheme.algorithms[1:] and (algorithm or not scheme._tries_each_algorithm)
    with error_context("--algorithm"):
        algorithm = choice(algorithm or scheme.algorithms[0], scheme.algorithms)
    entry: dict[str, Any] = {"id": key_id, "scheme": scheme.name}
    if dialect:
        if dialect not in scheme.dialects:
            raise Misuse(f"--dialect: {scheme.name} has {', '.join(scheme.dialects) or 'none'}.")
        entry["dialect"] = dialect
    if names_algorithm:
        entry["algorithm"] = algorithm
    if takes_secret(algorithm):
        [theirs] = files = _files(stem, scheme._new_secret())
        entry["secret_file"] = str(theirs)
    else:
        theirs, public = files = _files(stem, new_private_key(algorithm))
        entry["public_key_file"] = str(public)
    advice = f"The partner signs with {theirs}"
    if made := scheme._new_decryption_key():
        more = _files(Path(f"{stem}.decryption"), made)
        files |= more
        entry["decryption_key_file"] = str(next(iter(more)))
        advice += f", and encrypts with {next(reversed(more))}"
    advice += ". The entry goes in the key file."
    if routes:
        entry["routes"] = routes
    if scheme._names_certificate:
        scheme.prepare_key(
            Key(key_id, scheme.name, fetch_key=True, dialect=dialect, routes=routes or None)
        )
        advice += (
            f" For {scheme.name}'s own messages, put fetch_key = true in place of public_key_file."
        )
    _write_new(files)
    for line in lines_to_add(Key(**entry), scheme):
        entry[line.field] = line.value
        advice += f" {line.reminder}"
    # The empty line keeps `>>` safe on a file that has no final newline.
    say()
    say("[[keys]]")
    for name, value in entry.items():
        say(f"{name} = {json.dumps(value, ensure_ascii=False)}")
    say(advice, err=True)


@keys.command("list")
@keys_option
def list_keys(key_file: Path | None) -> None:
    """Show the configured keys: id, scheme, fingerprint and expiry.

    A secret has no fingerprint, since one would help to guess it.

    \b
    Example:
      sigguard keys list --keys keys.toml
    """
    found = loaded(settings_for_reading(key_file)).keys.keyring.keys
    if not found:
        raise Misuse("There are no keys. Give --keys, or set SIGGUARD_KEYS.")
    rows = [["id", "scheme", "key", "fingerprint", "expires", "state"], *map(_row, found)]
    for line in aligned(rows):
        say(line)


@keys.command()
@click.argument("file", type=click.Path(dir_okay=False, allow_dash=True))
@click.argument("other", type=click.Path(dir_okay=False, allow_dash=True), required=False)
def inspect(file: str, other: str | None) -> None:
    """Say what the key in FILE (or -) is, and whether it and OTHER are a pair.

    Exits 1 if the two do not belong together. SIGGUARD_SIGNING_PASSWORD opens an encrypted key.

    \b
    Example:
      sigguard keys inspect acme.private.pem pasted.txt
    """
    found = []
    for path in filter(None, (file, other)):
        with click.open_file(path, "rb") as stream, error_context(path):
            found.append(key := opened_key(stream.read(), load_key))
        half = "private" if isinstance(key, PrivateKey) else "public"
        weak = ", weak" if is_weak(key) else ""
        say(f"{path}: {describe_key(key)} {half} key{weak}, fingerprint {fingerprint(key)}")
    if other:
        if fingerprint(found[0]) != fingerprint(found[1]):
            say("They are not a pair.", "red")
            raise SystemExit(1)
        is_pair = isinstance(found[0], PrivateKey) != isinstance(found[1], PrivateKey)
        say("They are a pair." if is_pair else "They are the same key.", "green")


def key_state(key: Key, now: float) -> str:
    if key.disabled:
        return "disabled"
    if key.is_valid_at(now):
        return "active"
    return "expired" if key.not_after and key.not_after.timestamp() < now else "not yet valid"


def _row(key: Key) -> list[str]:
    return [
        key.id,
        key.scheme,
        describe_key(key.material),
        "-" if isinstance(key.material, bytes) else fingerprint(key.material),
        iso_time(key.not_after.timestamp()) if key.not_after else "never",
        key_state(key, time.time()),
    ]


def _stem(key_id: str) -> str:
    return re.sub(r"^[.-]|[^A-Za-z0-9_.-]", "_", key_id)[:100]


def _files(stem: Path, key: PrivateKey | str) -> dict[Path, str]:
    """Return a secret's file, or those of a key pair with the private one first, with contents."""
    if isinstance(key, str):
        return {Path(f"{stem}.secret"): key + "\n"}
    return {
        Path(f"{stem}.private.pem"): private_pem(key),
        Path(f"{stem}.public.pem"): public_pem(key),
    }


def _write_new(files: dict[Path, str]) -> None:
    for path in files:
        if os.path.lexists(path):
            raise Misuse(f"{path} exists, and is never overwritten. Move it, or use --out.")
    for path, text in files.items():
        path.parent.mkdir(mode=0o700, parents=True, exist_ok=True)
        with open(os.open(path, os.O_WRONLY | os.O_CREAT | os.O_EXCL, 0o600), "w") as stream:
            stream.write(text)
