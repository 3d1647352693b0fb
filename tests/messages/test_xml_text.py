import pytest

from sigguard import Refused
from sigguard.messages.xml_text import FlatXml, parse_xml, write_xml


def test_all_that_is_allowed():
    body = (
        '\ufeff<?xml version="1.0" encoding="UTF-8"?>\n<r>\r\n <a><![CDATA[<&]]>中</a><b/>'
        "<c> &#65;&#x42;&amp;&lt;&gt;&quot;&apos; </c><r>1</r></r>\n"
    )
    fields = {"a": "<&中", "b": "", "c": " AB&<>\"' ", "r": "1"}
    assert parse_xml(body.encode()) == ("r", fields)


@pytest.mark.parametrize(
    "body",
    [
        b"<!DOCTYPE r><r/>",
        b'<!DOCTYPE r [<!ENTITY e "1">]><r><a>&e;</a></r>',
        b"<r><a>&nbsp;</a></r>",
        b"<r><a>1<!---->0</a></r>",
        b"<r/><!---->",
        b"<r><?p?></r>",
        b'<r a="1"/>',
        b'<r><a xmlns="u"/></r>',
        b"<r><n:a/></r>",
        b"<r><a><b/></a></r>",
        b"<r><a/><a/></r>",
        b"<r>text</r>",
        b"<r/><r/>",
        b"<r>",
        b"<r><a>\xe9</a></r>",
        b'<?xml version="1.0" encoding="ISO-8859-1"?><r/>',
        "<r/>".encode("utf-16"),
        "<r/>".encode("utf-16-le"),
    ],
)
def test_anything_else_is_malformed(body):
    with pytest.raises(Refused, match=r"^malformed"):
        parse_xml(body)


def test_long_text_is_no_long_tag():
    text = "中" * 200_000
    body = f"<r><a>{text}</a>{' ' * 300_000}<b><![CDATA[{text}]]></b></r>"
    assert parse_xml(body.encode()).fields == {"a": text, "b": text}


def test_what_is_written_reads_back():
    document = FlatXml("xml", {"a": "]]> <b>&amp;\r\n", "b": ""})
    assert parse_xml(write_xml(document)) == document
