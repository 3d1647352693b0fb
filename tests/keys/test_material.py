import base64
import datetime
import re

import pytest
from cryptography import x509
from cryptography.hazmat.primitives import hashes
from cryptography.hazmat.primitives.serialization import (
    BestAvailableEncryption,
    Encoding,
    NoEncryption,
    PrivateFormat,
    PublicFormat,
)

from sigguard import ConfigError
from sigguard.keys.material import (
    load_private_key,
    load_public_key,
    read_key_source,
    read_secret_file,
)
from tests.support.by_hand import PRIVATE

PUBLIC = PRIVATE.public_key()
NAME, DAY = x509.Name.from_rfc4514_string("CN=partner"), datetime.datetime(2026, 1, 1)
CERTIFICATE = x509.CertificateBuilder(NAME, NAME, PUBLIC, 1, DAY, DAY).sign(
    PRIVATE, hashes.SHA256()
)
PUBLIC_PEMS = {
    "spki": PUBLIC.public_bytes(Encoding.PEM, PublicFormat.SubjectPublicKeyInfo),
    "pkcs1": PUBLIC.public_bytes(Encoding.PEM, PublicFormat.PKCS1),
    "certificate": CERTIFICATE.public_bytes(Encoding.PEM),
}
PRIVATE_PEMS = {
    "pkcs8": PRIVATE.private_bytes(Encoding.PEM, PrivateFormat.PKCS8, NoEncryption()),
    "pkcs1": PRIVATE.private_bytes(Encoding.PEM, PrivateFormat.TraditionalOpenSSL, NoEncryption()),
}


def bare(pem):
    return "\n".join(pem.splitlines()[1:-1])


SPELLINGS = {
    "pem": str,
    "der": lambda pem: base64.b64decode(bare(pem)),
    "base64 in lines": bare,
    "base64": lambda pem: bare(pem).replace("\n", ""),
    "one line": lambda pem: pem.replace("\n", ""),
    "spaces": lambda pem: pem.replace("\n", " "),
    "literal backslash-n": lambda pem: pem.replace("\n", "\\n"),
    "wrong label": lambda pem: re.sub("(BEGIN|END) [A-Z ]+", r"\1 RSA PUBLIC KEY", pem),
    "crlf": lambda pem: pem.replace("\n", "\r\n").encode(),
    "bom": lambda pem: bare(pem).encode("utf-8-sig"),
    "bom in text": lambda pem: "\ufeff" + pem,
    "utf-16": lambda pem: pem.encode("utf-16"),
    "quoted": lambda pem: f'"{bare(pem)}"',
    "non-breaking spaces": lambda pem: pem.replace(" ", "\xa0").replace("\n", "\xa0\n"),
    "dashes": lambda pem: pem.replace("-----", "\u2014\u2013"),
    "bare carriage returns": lambda pem: pem.replace("\n", "\r"),
    "hex": lambda pem: base64.b64decode(bare(pem)).hex(),
    "in a mail": lambda pem: f"Hi, our key:\n\n{pem}\nRegards",
}


@pytest.mark.parametrize("spell", SPELLINGS.values(), ids=SPELLINGS)
@pytest.mark.parametrize("pem", PUBLIC_PEMS.values(), ids=PUBLIC_PEMS)
def test_public_keys_as_people_paste_them(pem, spell):
    assert load_public_key(read_key_source(spell(pem.decode()))) == PUBLIC


@pytest.mark.parametrize("spell", SPELLINGS.values(), ids=SPELLINGS)
@pytest.mark.parametrize("pem", PRIVATE_PEMS.values(), ids=PRIVATE_PEMS)
def test_private_keys_as_people_paste_them(pem, spell):
    assert load_private_key(read_key_source(spell(pem.decode()))).public_key() == PUBLIC


def test_the_wrong_half_is_named():
    with pytest.raises(ConfigError, match="a private key, where a public key belongs"):
        load_public_key(PRIVATE_PEMS["pkcs8"])
    with pytest.raises(ConfigError, match="a public key, where a private key belongs"):
        load_private_key(PUBLIC_PEMS["spki"])


@pytest.mark.parametrize("form", [PrivateFormat.PKCS8, PrivateFormat.TraditionalOpenSSL])
def test_an_encrypted_key_is_named(form):
    with pytest.raises(ConfigError, match="protected by a password"):
        load_private_key(PRIVATE.private_bytes(Encoding.PEM, form, BestAvailableEncryption(b"x")))


@pytest.mark.parametrize(
    "data",
    ["", "hello", "中文", b"\x30\xff", b"\xff\xfe\x00", "whpk_AA", PUBLIC_PEMS["spki"][:200]],
)
def test_what_is_not_a_key(data):
    with pytest.raises(ConfigError, match="not a key"):
        load_public_key(data)


@pytest.mark.parametrize(
    "saved", [b" s ", b" s \n", b" s \r\n", b"\xef\xbb\xbf s \r\n", " s \r\n".encode("utf-16")]
)
def test_what_an_editor_adds_is_not_part_of_a_secret(tmp_path, saved):
    (tmp_path / "secret").write_bytes(saved)
    assert read_secret_file(tmp_path / "secret") == b" s "
