"""Whatever is accepted, Starlette, Flask and Django read exactly the verified values."""

import os
import random

import pytest

from tests.support.gate import FORM, MULTIPART, multipart
from tests.support.oracle import compare, compare_xml

CASES = int(os.environ.get("TEST_EXAMPLES", "150")) * 20
FORM_PIECES = [
    *(bytes([byte]) for byte in b"ab1=&&==;+% \t\r\n#[]\"'\\{\0\xff"),
    *b"%20 %2B %26 %3D %3B %25 %zz %0A %00 %C3%A9 %ff %2541 %u00e9 f charset=GBK& %B2%E2".split(),
    "é".encode(),
    "\ufeff".encode(),
]
PART_PIECES = [
    *(bytes([byte]) for byte in b"a;=\"'\\ \t\r\n*-:,/%<>\x0b\x0c\x1c\x7f\xe9"),
    *(
        b'"<z>"',
        b"\r\n",
        b"\r\n\r\n",
        b"--B",
        b"\r\n--B\r\n",
        b"--",
        b"%22",
        b"%0A",
        b"%41",
        b'\\"',
        b"&amp;",
    ),
    *(b'; name="z"', b'; filename="z"', b'; filename=""', b"; filename*=UTF-8''z"),
    *(
        b"\r\nContent-Type: text/plain; charset=%s" % name
        for name in (b"utf-8", b"iso-8859-1", b"gbk")
    ),
    b"\r\nContent-Type: multipart/mixed; boundary=C",
    b"\r\nContent-Transfer-Encoding: quoted-printable",
    b"\r\nContent-Length: 1",
    b'\r\nX: ; filename="z"',
    *(text.encode() for text in ("é", "\x85", "\u2028", "\xa0", "=?utf-8?q?z?=")),
]
LABEL_PIECES = [
    *(bytes([byte]) for byte in b";=\" ,*'\\B\t"),
    *(b"; charset=%s" % name for name in (b"utf8", b"GBK", b"iso-8859-1", b'"us-ascii"', b"utf-7")),
    *(b"; boundary=C", b"; text/html", b"; boundary", b"; charset"),
]
XML_PIECES = [
    *(bytes([byte]) for byte in b"a<>/&; \r\n\t]:\0\xff"),
    *b"&amp; &#65; &#xD; &nbsp; <![CDATA[<x>]]> <!--c--> <?p?> <c/> <c>3</c> <a>9</a>".split(),
    *(b' x="1"', b' xmlns="u"', b"<!DOCTYPE xml>", b"\r\n", b"<n:c/>"),
    *(text.encode() for text in ("é", "\x85", "\ufeff")),
]
XML_STARTS = [
    b"",
    *(b'<?xml version="1.0" encoding="%s"?>' % name for name in (b"UTF-8", b"ISO-8859-1")),
]
MULTIPARTS = [
    multipart((b'name="a"', b"1"), (b"name=b", "é+%41".encode())),
    multipart((b'name="a"', b""), (b'name="f"; filename="f.txt"', b"data"), (b'name="c"', b"3")),
    multipart(
        (b'name="a"', b"Content-Type: text/plain", b"line\r\n"), (b'name="_charset_"', b"gbk")
    ),
]


def mutated(rng, data, pieces, most):
    for _ in range(rng.randint(0, most)):
        at = rng.randint(0, len(data))
        removed = rng.choice([0, 0, 0, 1, 2])
        data = (
            data[:at] + rng.choice([b"", *pieces]) * rng.choice([0, 1, 1, 1]) + data[at + removed :]
        )
    return data


def generated(rng, kind):
    form = mutated(rng, b"a=1&b=%C3%A9", FORM_PIECES, 5)
    label = (MULTIPART if kind == "multipart" else FORM)["content-type"].encode()
    if rng.random() < 0.3:
        label = rng.choice([label, label.upper(), label.title()]) + mutated(
            rng, b"", LABEL_PIECES, 3
        )
    if kind == "query":
        return form.decode("latin-1"), label.decode(), b""
    body = form if kind == "form" else mutated(rng, rng.choice(MULTIPARTS), PART_PIECES, 3)
    return "", label.decode(), body


@pytest.mark.parametrize("scheme", ["yo", "yop", "rsa2", "sorted"])
@pytest.mark.parametrize("kind", ["query", "form", "multipart"])
def test_the_frameworks_read_what_was_verified(scheme, kind):
    rng, accepted, wrong = random.Random(f"{scheme} {kind}"), 0, []
    for _ in range(CASES if scheme == "yo" else CASES // 3):
        case = generated(rng, kind)
        result = compare(scheme, *case)
        accepted += result is not None
        if result:
            wrong.append((case, result))
    assert sorted(wrong, key=lambda each: len(repr(each)))[:5] == []
    assert accepted > CASES / 40


def test_xml_parsers_read_what_was_verified():
    rng = random.Random("xml")
    plain = "<xml> <a>1234567é</a>\n<b><![CDATA[two & more]]></b></xml>".encode()
    starts = rng.choices(XML_STARTS, k=CASES // 2)
    bodies = [start + mutated(rng, plain, XML_PIECES, 3) for start in starts]
    results = {body: compare_xml(body) for body in bodies}
    assert {body: wrong for body, wrong in results.items() if wrong} == {}
    assert sum(result is not None for result in results.values()) > CASES / 40
