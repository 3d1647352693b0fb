"""Sends the recorded requests through each integration, and holds them to their runners' checks.

python -m tests.integrations.recorded FOLDER, where the folder holds conformance/ and callbacks/.
"""

import importlib.util
import json
import logging
import sys
import tempfile
from pathlib import Path

from sigguard import Settings
from tests.support.gate import raw
from tests.support.integrations import KINDS, Site


def load(file):
    spec = importlib.util.spec_from_file_location(file.parent.name, file)
    module = importlib.util.module_from_spec(spec)
    spec.loader.exec_module(module)
    return module


def through_integrations(harness, conformance):
    """Return the runner's harness, with a real framework in place of its bare app."""

    class Harness(harness):
        def __init__(self, kind):
            self.now, self.seen = 0, None
            # Parsing the signing key anew would take most of each case's time.
            settings = Settings.from_env(protect="marked", signing_key=conformance.SERVER_KEY)
            self.site = Site(kind, settings, clock=lambda: self.now)

        def close(self):
            self.site.close()

        def send(self, request):
            self.now, self.site.seen = request["now"], []
            is_callback = hasattr(self, "answer")
            status, text = self.answer if is_callback else (200, conformance.REPLY)
            self.site.answer = lambda: (
                status,
                "text/plain" if is_callback else "application/json",
                text,
            )
            body = conformance.body_of(request)
            sent = raw(request["method"], request["target"], request["headers"], body)
            scheme = "scheme" if self.site.kind in ("fastapi", "django-asgi") else "wsgi.url_scheme"
            reply = self.site(sent, **{scheme: "https"})
            self.seen = None
            for seen in self.site.seen:
                details = () if is_callback else (seen.query, seen.content_type)
                self.seen = (seen.caller, *details, seen.body)
            return reply.status, reply.headers, reply.body

    return Harness


def main(folder):
    logging.disable()
    conformance, callbacks = (
        load(folder / name / "run.py") for name in ("conformance", "callbacks")
    )
    conformance.Harness = through_integrations(conformance.Harness, conformance)
    callbacks.Receiver = through_integrations(callbacks.Receiver, conformance)
    files = [(conformance, file) for file in sorted(folder.glob("conformance/cases/*.jsonl"))]
    files.append((callbacks, folder / "callbacks/cases.jsonl"))
    passed = failed = 0
    with tempfile.TemporaryDirectory() as scratch:
        for runner, file in files:
            for case in map(json.loads, file.read_bytes().splitlines()):
                for kind in KINDS:
                    try:
                        runner.run_case(case, kind, scratch)
                        passed += 1
                    except Exception as error:
                        failed += 1
                        print(f"FAIL {case['id']} [{kind}]: {error!r}")
    print(f"{passed} passed, {failed} failed")
    return 0 if passed and not failed else 1


if __name__ == "__main__":
    sys.exit(main(Path(sys.argv[1])))
