"""The callbacks example, set up and called just as docs/callbacks.md says."""

import re
import sqlite3
import subprocess
from contextlib import closing
from pathlib import Path

from examples import callbacks
from sigguard.testing import Partner, make_settings
from tests.support.processes import ROOT, Process, clean_environment, free_port

STRIPE_EVENT = {
    "type": "payment_intent.succeeded",
    "data": {"object": {"amount_received": 500, "metadata": {"order_no": "T1"}}},
}


def shipments():
    with closing(sqlite3.connect("shipments.sqlite3")) as db:
        return db.execute("SELECT * FROM shipments").fetchall()


def test_the_guides_commands_give_the_guides_output():
    page = (ROOT / "docs/callbacks.md").read_text().partition("\n## Try it")[2].split("\n## ")[0]
    set_up, serve, *sessions = re.findall(r"```\w+\n(.*?)```", page, re.DOTALL)
    Path("examples").symlink_to(ROOT / "examples")
    port, environment = free_port(), clean_environment()
    subprocess.run(["sh", "-ec", set_up], env=environment, check=True)
    with Process(["sh", "-c", f"exec env {serve}".replace("8000", str(port))], port=port, cwd="."):
        for session in sessions:
            for command, output in re.findall(r"\$ ((?:.*\\\n)*.*)\n(.*\n)", session):
                command = command.replace("8000", str(port)) + " 2>&1"
                assert subprocess.check_output(command, shell=True, env=environment) == (
                    output.encode()
                )
    assert shipments() == [("T1", 500), ("T2", 900)]


def test_two_events_about_one_order_ship_it_once_and_no_other_partner_can():
    stripe, other = Partner("stripe"), Partner("github")
    client = callbacks.create_app(make_settings(stripe, other)).test_client()
    assert other.send(client, "POST", "/hooks/stripe", json=STRIPE_EVENT).status_code == 403
    assert shipments() == []
    for event_id in ("evt_1", "evt_2"):
        reply = stripe.send(client, "POST", "/hooks/stripe", json=STRIPE_EVENT | {"id": event_id})
        assert reply.status_code == 204
    assert shipments() == [("T1", 500)]
