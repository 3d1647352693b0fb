"""`sigguard explain`."""

import json
import os
import stat
from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import asdict
from datetime import UTC, datetime
from functools import cache, partial
from pathlib import Path
from typing import IO, Any, BinaryIO

import click

from sigguard._util import aligned
from sigguard.cli.common import Misuse, keys_option, say, settings_for_reading
from sigguard.config.settings import Settings, loaded
from sigguard.errors import SigGuardError, printable
from sigguard.explain import explanation
from sigguard.explain.causes import duration
from sigguard.explain.explanation import Explanation, explain_saved, read_saved
from sigguard.explain.readers import as_utf8, read_capture
from sigguard.reporting.capture import SavedRequest

_SHOWN_BYTES = 4000
_CONTEXT = 30
_UNREAD = "unreadable"
_SINCE_NOW = "ago", "in the future"
_SINCE_ARRIVAL = "before it arrived", "after it arrived"
_COLOURS = {"ok": "green", "failed": "red"}


@click.command()
@click.argument("files", nargs=-1, required=True, type=click.Path(exists=True, allow_dash=True))
@keys_option
@click.option("--now", metavar="TIME", help="When it arrived: Unix seconds, or ISO 8601 (UTC).")
@click.option("--signed-text", type=click.File("rb"), help="The partner's text, to compare.")
@click.option("--body", type=click.File("rb"), help="The body, where the file lacks it.")
@click.option("--entry", type=int, help="Which of several requests. Default: the first signed.")
@click.option("--json", "as_json", is_flag=True, help="Print one JSON object.")
def explain(
    files: tuple[str, ...],
    key_file: Path | None,
    now: str | None,
    signed_text: BinaryIO | None,
    body: BinaryIO | None,
    entry: int | None,
    as_json: bool,
) -> None:
    """Say why captured requests are refused.

    Each file (or -) is a request that the server saved in SIGGUARD_CAPTURE_DIR, or raw HTTP, a curl
    or PowerShell command, the output of curl -v, or a HAR file. For several files or a folder, the
    causes are summed up. The replay store is not used. Exits 0 if all would be accepted, 1 if one
    would be refused, and 2 if one cannot be read.

    \b
    Examples:
      sigguard explain request.txt --keys keys.toml
      sigguard explain refused/
    """
    # The keys are loaded only once for each server's settings.
    explainer = partial(_explain, cache(_settings), key_file, _parse_time(now) if now else None)
    if len(files) > 1 or os.path.isdir(files[0]):
        if signed_text or body or entry is not None:
            raise Misuse("--signed-text, --body and --entry are about one request. Give one file.")
        raise SystemExit(_explain_all(_files_in(files), explainer, as_json=as_json))
    theirs = as_utf8(signed_text.read()) if signed_text else None
    result = explainer(files[0], body.read() if body else None, entry, theirs)
    if as_json:
        click.echo(json.dumps(_as_json(result), indent=2))
    else:
        _show(result)
    raise SystemExit(0 if result.verdict == "accept" else 1)


def _explain(
    settings_for: Callable[..., Settings],
    key_file: Path | None,
    now: float | None,
    path: str,
    body: bytes | None = None,
    entry: int | None = None,
    partner_text: bytes | None = None,
) -> Explanation:
    with click.open_file(path, "rb") as file:
        data = as_utf8(file.read())
        saved = read_saved(data, body)
        key_file = key_file or (_servers_key_file(saved, file) if saved else None)
    if saved is None:
        captures = read_capture(data, entry, body)
        return explanation.explain(captures, settings_for(key_file), now, partner_text)
    settings = settings_for(key_file, **_as_on_the_server(saved))
    return explain_saved(saved, settings, now, partner_text)


def _files_in(paths: Sequence[str]) -> list[str]:
    """Put each folder's files in its place, less hidden ones and those still being written."""
    files = []
    for path in paths:
        if os.path.isdir(path):
            inside = (each for each in sorted(Path(path).glob("[!.]*")) if each.is_file())
            files += [str(each) for each in inside if each.suffix != ".part"]
        else:
            files.append(path)
    if not files:
        raise Misuse("There are no files in that folder.")
    return files


def _explain_all(files: list[str], explainer: Callable[..., Explanation], *, as_json: bool) -> int:
    """Print each file's cause and then a count of the causes. Return the exit status."""
    answers: list[dict[str, Any]] = []
    for path in files:
        try:
            result = explainer(path)
        except (SigGuardError, Misuse, OSError) as error:
            why = error.strerror if isinstance(error, OSError) else str(error)
            answers.append({"file": path, "verdict": _UNREAD, "error": why})
            if not as_json:
                say(f"{path}: {_UNREAD}. {why}", "red")
                say()
            continue
        answers.append({"file": path, **_as_json(result)})
        if not as_json:
            say(f"{path}: {result.verdict}{_sender(result)}")
            _show_advice(result)
            say()
    counts = Counter((each["verdict"], tuple(each.get("causes", ()))) for each in answers)
    summary = counts.most_common()
    if as_json:
        rows = [{"count": n, "verdict": each, "causes": causes} for (each, causes), n in summary]
        click.echo(json.dumps({"requests": answers, "summary": rows}, indent=2))
    else:
        cells = [[str(n), verdict, ", ".join(causes) or "-"] for (verdict, causes), n in summary]
        for line in aligned([["requests", "verdict", "causes"], *cells]):
            say(line)
    verdicts = {verdict for verdict, _ in counts}
    return 2 if _UNREAD in verdicts else int(verdicts != {"accept"})


def _sender(result: Explanation) -> str:
    if not result.scheme:
        return ""
    key = f', key "{printable(result.key_id)}"' if result.key_id else ""
    return f" (scheme {result.scheme}{key})"


def _settings(key_file: Path | None, **overrides: str) -> Settings:
    settings = settings_for_reading(key_file, **overrides)
    if not loaded(settings).keys.keyring.keys:
        raise Misuse("There are no keys to check against. Give --keys, or set SIGGUARD_KEYS.")
    return settings


def _as_on_the_server(saved: SavedRequest) -> dict[str, str]:
    """The operator's shell need not have the server's variables."""
    fields = {"path_prefix": saved.path_prefix, "public_origin": saved.public_origin}
    if saved.enabled_schemes and "SIGGUARD_SCHEMES" not in os.environ:
        fields["schemes"] = saved.enabled_schemes
    return fields


def _servers_key_file(saved: SavedRequest, file: IO[Any]) -> Path | None:
    """Only a file that is still as private as the server left it may choose what else is read."""
    if os.environ.get("SIGGUARD_KEYS", "").strip() or not os.path.isfile(saved.key_file):
        return None
    try:
        mode = os.fstat(file.fileno()).st_mode
    except OSError:
        return None
    return Path(saved.key_file) if stat.S_ISREG(mode) and not mode & 0o077 else None


def _parse_time(text: str) -> float:
    try:
        if text.replace(".", "", 1).isdecimal():
            return datetime.fromtimestamp(float(text), UTC).timestamp()
        moment = datetime.fromisoformat(text)
    except (ValueError, OverflowError, OSError):
        raise Misuse("--now takes Unix seconds, or a time like 2026-12-21T08:30:00Z.") from None
    return moment.replace(tzinfo=moment.tzinfo or UTC).timestamp()


def _as_json(result: Explanation) -> dict[str, object]:
    text = result.signed_text
    return {
        "verdict": result.verdict,
        "scheme": result.scheme,
        "key_id": result.key_id,
        "cause": result.findings[0].cause if result.findings else None,
        "causes": [finding.cause for finding in result.findings],
        "hint": result.hint,
        "signed_text": None if text is None else text.decode(errors="backslashreplace"),
        "unsigned": result.unsigned,
        "age": result.age,
        "first_difference": result.first_difference,
        "checks": [asdict(check) for check in result.checks],
        "notes": result.notes,
    }


def _show(result: Explanation) -> None:
    say(f"Verdict: {result.verdict}", "green" if result.verdict == "accept" else "red")
    if result.scheme:
        key = f", key {printable(result.key_id)}" if result.key_id else ""
        say(f"Request: {result.scheme}{key}{_age(result)}")
    say()
    for check in result.checks:
        say(f"  {check.result:8}{check.name:13}{check.detail}".rstrip(), _COLOURS.get(check.result))
    if (text := result.signed_text) is not None:
        say()
        say(f"The text that the server built ({len(text)} bytes):")
        for line in text[:_SHOWN_BYTES].splitlines(keepends=True):
            say(f"  {_visible(line)}")
        if len(text) > _SHOWN_BYTES:
            say("  (cut here; --json gives all of it)")
        say(f"Left unsigned: {', '.join(map(printable, result.unsigned)) or 'nothing'}")
        if result.partner_text is not None:
            _show_difference(text, result.partner_text, result.first_difference)
        elif result.first_difference is not None:
            say()
            say(
                f"The partner's text first differs at byte {result.first_difference}. It is not "
                "shown, since it may hold a secret other than yours."
            )
    say()
    _show_advice(result)


def _show_advice(result: Explanation) -> None:
    if result.findings:
        say(f"Cause: {', '.join(finding.cause for finding in result.findings)}", "yellow")
    if result.for_partner:
        say(f"Tell the partner: {result.for_partner}")
    if result.for_operator:
        say(f"On your side: {result.for_operator}")
    if result.verdict == "accept":
        say(result.hint)
    for note in result.notes:
        say(f"Note: {note}")


def _show_difference(ours: bytes, theirs: bytes, at: int | None) -> None:
    say()
    if at is None:
        return say("The partner's text is the same as ours.")
    say(f"The partner's text first differs at byte {at}, counting from 0:")
    start = max(0, at - _CONTEXT)
    # In ASCII, so that the marker lines up whatever the width of a character.
    before, *afters = (
        repr(text)[2:-1] for text in (ours[start:at], ours[at:][:_CONTEXT], theirs[at:][:_CONTEXT])
    )
    for whose, after in zip(("ours  ", "theirs"), afters, strict=True):
        say(f"  {whose}  {before}{after or '(ends)'}")
    say(" " * (10 + len(before)) + "^")
    if theirs.rstrip(b"\r\n") == ours:
        say("Only a final newline differs, which an editor may have added.")
    return None


def _visible(line: bytes) -> str:
    text = printable(line.replace(b"\\", b"\\\\").decode(errors="backslashreplace"), None)
    bare = text.removesuffix("\\n").rstrip(" ")
    return bare + text[len(bare) :].replace(" ", "\\x20")


def _age(result: Explanation) -> str:
    if result.age is None:
        return ""
    earlier, later = _SINCE_ARRIVAL if result.was_saved else _SINCE_NOW
    return f", signed {duration(abs(result.age))} {earlier if result.age >= -0.5 else later}"
