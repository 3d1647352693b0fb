"""Settings of the key under which a refused request would pass."""

import json
from collections.abc import Iterator
from contextlib import suppress
from urllib.parse import parse_qsl

from sigguard.config.keyring import prepare_key
from sigguard.errors import ConfigError
from sigguard.explain.case import Case
from sigguard.explain.findings import Finding, Findings
from sigguard.explain.providers import is_from_provider

_MOST_NAMES = 20
_CONDITIONS = {
    "ignore_params": " only if those belong to our URL. If they are your data, sign them.",
    "allow_unsigned": " only if it does not matter that those can be altered on the way.",
}


def key_setting(case: Case) -> Findings:
    """Return the first one setting that makes the request pass."""
    tried = [case.keys[key] for key in case.tried]
    for name, value in _settings_to_try(case):
        keys = []
        for written in tried:
            with suppress(ConfigError):
                changed = written.changed(**{name: value})
                keys.append(prepare_key(changed, case.scheme))
        if case.run(case.request, keys).caller:
            change = f"without {name}" if value is None else f"with {name} = {json.dumps(value)}"
            condition = _CONDITIONS.get(name, ", or fit the request to the key.")
            sentence = f"The request passes if your key is set up {change}. Ask us for that"
            to_operator = f"The request passes if the key is set up {change}."
            return (Finding("dialect", sentence + condition, to_operator=to_operator),)
    return ()


def _settings_to_try(case: Case) -> Iterator[tuple[str, object]]:
    request, diagnostics = case.request, case.trial.diagnostics
    yield from (("dialect", dialect) for dialect in (*case.scheme.dialects, None))
    yield from (("algorithm", algorithm) for algorithm in case.scheme.algorithms)
    names = [name for name, _ in parse_qsl(request.query, keep_blank_values=True)]
    # Where the query is all there is, a name left out of it is the sender's own. A provider leaves
    # out none of its own, and adds them to the merchant's URL.
    if names and (request.body or is_from_provider(case)):
        ignored = diagnostics.key.ignore_params if diagnostics.key else ()
        leading = [names[:count] for count in range(2, min(len(names), _MOST_NAMES))]
        for more in (*([name] for name in names[:_MOST_NAMES]), *leading, names):
            yield "ignore_params", list(dict.fromkeys([*ignored, *more]))
    if diagnostics.reading and diagnostics.key and diagnostics.step == "coverage":
        yield (
            "allow_unsigned",
            sorted({*diagnostics.reading.unsigned, *(diagnostics.key.allow_unsigned or ())}),
        )
    yield "nonce_length", len(case.credentials.nonce or "")
    yield "require_components", ()
    yield "optional_keyid", True
