import random
import string

import pytest

from sigguard import ConfigError, Key


@pytest.mark.parametrize(
    "text",
    [
        "# fill in from the portal",
        "#fill this in",
        "${SHOP_SECRET}",
        "${S}",
        '"${SHOP_SECRET}"\r\n',
        "${SHOP_SECRET:-}",
        "whsec_${SHOP_SECRET}",
        "${{ secrets.SHOP }}",
        "$SHOP_SECRET # live",
        "$(SHOP_SECRET)",
        "$(cat /run/secrets/shop)",
        "{{ .Values.secret }}",
        "%SHOP_SECRET%",
        "<your secret>",
        "op://live/shop/secret",
        "CHANGE_ME",
        "None",
        '""',
    ],
)
def test_a_placeholder_is_no_secret(text, tmp_path, monkeypatch):
    monkeypatch.setenv("SHOP", text)
    (tmp_path / "secret").write_text(text)
    for source in ({"secret": text}, {"secret_env": "SHOP"}, {"secret_file": tmp_path / "secret"}):
        with pytest.raises(ConfigError, match="not a secret") as caught:
            Key("p1", "yo", **source)
        assert "SHOP_SECRET" not in str(caught.value)


def test_generated_passwords_are_not_taken_for_placeholders():
    chance, alphabet = random.Random(1), string.ascii_letters + string.digits + string.punctuation
    for start in "#$%<{a":
        for _ in range(500):
            secret = start + "".join(chance.choices(alphabet, k=15))
            assert Key("p1", "yo", secret=secret).material == secret.encode()
