"""Requests as Fiddler, Charles and Wireshark show them."""

import re
from pathlib import Path

import pytest

from tests.support.by_hand import MS, OTHER_PRIVATE, b64, key, rsa_sign, xpay
from tests.support.commands import explained, raw_http, unread
from tests.support.deployment import key_entry

BODY = '{"log":"HTTP/1.1 200 OK","note":"中文"}'
TEXT = f"POST\n/pay\na=1\n{MS}\np1{BODY}"
REQUEST = xpay(TEXT, target="/pay?a=1", body=BODY)
SENT = raw_http(REQUEST)
HEAD, _, CONTENT = SENT.partition(b"\r\n\r\n")
HEADERS = HEAD.partition(b"\r\n")[2]
PSEUDO = b":method: POST\r\n:authority: api.example.test\r\n:scheme: https\r\n:path: /pay?a=1\r\n"
ANSWER = b"HTTP/1.1 401 Unauthorized\r\ncontent-length: 2\r\n\r\n{}"
OTHER = b"GET /favicon.ico HTTP/1.1\r\nHost: a\r\n\r\n" + ANSWER
UNMEASURED = HEAD.rpartition(b"\r\n")[0] + b"\r\n\r\n" + CONTENT
RULE = b"\r\n\r\n" + b"-" * 66 + b"\r\n\r\n"


def hex_dump(data, margin=b""):
    rows = ((at, data[at : at + 16]) for at in range(0, len(data), 16))
    return b"".join(
        b"%s%08X  %-24s %-24s  %s\n"
        % (margin, at, row[:8].hex(" ").encode(), row[8:].hex(" ").encode(), b"." * len(row))
        for at, row in rows
    )


TSHARK = b"\n" + b"=" * 67 + b"\nFollow: tcp,hex\nFilter: tcp.stream eq 0\nNode 0: 127.0.0.1:5\n"
COPIES = {
    "tshark, in hex": TSHARK + hex_dump(SENT) + hex_dump(ANSWER, b"\t") + b"=" * 67 + b"\n",
    "offsets in lower case": hex_dump(SENT).lower(),
    "netcat": b"Listening on 0.0.0.0 8000\nConnection received on localhost 5\n" + SENT,
    "between rulers": TSHARK + SENT + b"\r\n" + b"=" * 67 + b"\r\n",
    "no length, and a ruler": UNMEASURED + b"\r\n" + b"=" * 67 + b"\r\n",
    "no length, and a count": UNMEASURED + b"\r\n3 packets captured\r\n",
    "Fiddler": SENT.replace(b" /pay", b" https://api.example.test/pay") + b"\r\n" + ANSWER + RULE,
    "Fiddler, after a tunnel": b"CONNECT a:443 HTTP/1.1\r\nHost: a\r\n\r\nhello" + RULE + SENT,
    "Wireshark": SENT + ANSWER,
    "Wireshark, a kept connection": OTHER + SENT + ANSWER + OTHER,
    "Wireshark, in hex": hex_dump(SENT) + hex_dump(ANSWER, b"    "),
    "100 Continue": HEAD + b"\r\n\r\nHTTP/1.1 100 Continue\r\n\r\n" + CONTENT + ANSWER,
    "100 Continue, set apart": HEAD + b"\r\n\r\n\r\nHTTP/1.1 100 Continue\r\n\r\n" + CONTENT,
    "indented": b"\r\n" + b"".join(b"    " + line for line in SENT.splitlines(keepends=True)),
    "no length, and a remark": UNMEASURED + b"\r\n\r\nWe get this:\r\n" + ANSWER,
    "HTTP/2": PSEUDO + HEADERS + b"\r\n\r\n" + CONTENT + b"\r\n\r\n:status: 401\r\n\r\n{}",
    "HTTP/2 under a request line": b"POST /pay?a=1 HTTP/2\r\n" + PSEUDO + SENT.split(b"\r\n", 1)[1],
    "Charles' table": (PSEUDO + HEADERS).replace(b": ", b"\t") + b"\r\n\r\n" + CONTENT,
    "JSON laid out by the viewer": SENT.replace(b'{"', b'{\n  "').replace(b',"', b',\n  "'),
}


@pytest.fixture(autouse=True)
def keys(isolated):
    Path("keys.toml").write_text(key_entry(key("xpay")))


@pytest.mark.parametrize("line_end", [b"\r\n", b"\n"])
@pytest.mark.parametrize("copy", COPIES.values(), ids=COPIES)
def test_a_good_request_is_accepted(copy, line_end):
    assert explained(copy.replace(b"\r\n", line_end))["verdict"] == "accept"


def test_entry_picks_among_several():
    assert explained(OTHER + SENT)["notes"] == ["This is request 2 of 2; see --entry."]
    assert explained(OTHER + SENT, "--entry", 1)["verdict"] == "missing_signature"
    assert "holds 2 requests" in unread(OTHER + SENT, "--entry", 3)


@pytest.mark.parametrize(
    "damaged",
    [
        SENT[:-5],
        HEAD,
        HEAD.rpartition(b"\r\n")[0],
        SENT.replace("中文".encode(), b"......"),
        SENT.replace("中文".encode(), "\ufffd\ufffd".encode()),
    ],
    ids=["cut short", "no body", "no body or length", "Wireshark's dots", "replacement marks"],
)
def test_a_damaged_copy_is_not_the_signers_mistake(damaged):
    assert "--body" in unread(damaged)
    Path("body").write_text(BODY, "utf-8")
    assert explained(damaged, "--body", "body")["verdict"] == "accept"


def test_a_cause_that_does_not_rest_on_the_body_is_proved_without_it():
    signature = b64(rsa_sign(TEXT, "sha1", OTHER_PRIVATE))
    cut = raw_http(xpay(TEXT, target="/pay?a=1", body=BODY, signature=signature))[:-5]
    assert explained(cut)["causes"] == ["wrong_key"]


def test_a_shell_variable_is_not_the_signers_mistake():
    headers = " ".join(f'-H "{name}: {value}"' for name, value in REQUEST.headers.items())
    assert "variable" in unread(f'curl "https://a/pay?a=1" {headers} -d "$BODY"')


def test_a_mail_programs_spaces_are_not_the_signers_mistake():
    assert "non-breaking" in unread(SENT.replace(b"x-pay-sign: ", "x-pay-sign:\xa0".encode()))


def test_a_response_straight_after_the_headers():
    head = raw_http(xpay(f"POST\n/pay\n\n{MS}\np1", body="")).removesuffix(b"\r\n")
    assert explained(head + ANSWER)["verdict"] == "accept"


def as_viewed(body):
    sent = raw_http(xpay(f"POST\n/pay\n\n{MS}\np1{body}", body=body))
    return sent.removesuffix(body.encode()) + re.sub(rb"[^ -~]", b".", body.encode())


def test_white_space_that_a_viewer_hid_in_json_is_restored():
    assert explained(as_viewed('{\n\t"a": 1.5,\n\t"b": "c.d"\n}\n'))["verdict"] == "accept"


@pytest.mark.parametrize("body", ['{"a":"5元 off"}', '{"a":"café"}', "<a>\n <b/></a>", "a=1\n"])
def test_a_few_hidden_bytes_are_not_the_signers_mistake(body):
    assert "dots" in unread(as_viewed(body))


def test_an_ascii_trace_may_hide_a_byte_behind_any_dot():
    viewed = as_viewed("one\ntwo")
    trace = b"=> Send header, %d bytes (0x0)\n" % len(viewed)
    lines = re.finditer(rb"([^\r]*)\r\n|(.+)", viewed)
    trace += b"".join(b"%04x: %s\n" % (line.start(), line[1] or line[2] or b"") for line in lines)
    assert "dots" in unread(trace)


def test_an_unclear_end_is_not_the_signers_mistake():
    assert "where the body ends" in unread(UNMEASURED + b" and\r\n\r\nmore")
    assert explained(UNMEASURED + b" and")["causes"] == ["text_differs"]


@pytest.mark.parametrize("start", ["/usr/bin/", "sudo ", "no_proxy=* ", "#!/bin/sh\nset -eu\n\n"])
def test_a_command_in_a_script(start):
    headers = " ".join(f"-H '{name}: {value}'" for name, value in REQUEST.headers.items())
    command = f"{start}curl 'https://a/pay?a=1' {headers} -d '{BODY}'"
    assert explained(command.encode())["verdict"] == "accept"


def test_a_hex_dump_that_lacks_a_line_is_not_judged():
    lines = hex_dump(SENT).splitlines(keepends=True)
    assert "edited or cut" in unread(b"".join(lines[:8] + lines[9:]))


def test_a_banner_hides_no_mistake_of_the_signers():
    wrong = raw_http(xpay(TEXT.replace("\n", "\r\n"), target="/pay?a=1", body=BODY))
    assert explained(TSHARK + hex_dump(wrong) + b"=" * 67)["causes"] == ["separator"]


def test_chromes_copy_for_cmd_has_spaces_for_tabs():
    def copied(body):
        request = xpay(f"POST\n/pay\n\n{MS}\np1{body}", body=body)
        headers = "".join(f' -H ^"{name}: {value}^"' for name, value in request.headers.items())
        text = body.replace("\t", " ").replace('"', '^\\^"').replace("\n", "^\n\n")
        return f'curl ^"https://a.test/pay^"{headers} --data-raw ^"{text}^"'.encode()

    assert explained(copied('{\n\t"a": {\n\t\t"b": 1\n\t}\n}'))["verdict"] == "accept"
    assert "Copy the request for bash" in unread(copied('{"a":\t1, "b":\t2}'))
