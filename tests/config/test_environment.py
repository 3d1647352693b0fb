from dataclasses import fields

import pytest
from dotenv import dotenv_values
from flask import Flask

from sigguard import ConfigError, Settings
from sigguard.config.settings import loaded
from sigguard.schemes import Scheme
from sigguard.schemes.yo import Yo

A_KEY = {
    "SIGGUARD_KEY_A_ID": "p1",
    "SIGGUARD_KEY_A_SCHEME": "yo",
    "SIGGUARD_KEY_A_SECRET": "hunter2",
    "SIGGUARD_KEY_A_NONCE_LENGTH": "32",
}
LEFTOVERS = [
    '"{}"',
    "'{}'",
    "\u201c{}\u201d",
    "{}\r",
    "{}\n",
    "\ufeff{}",
    " {}\xa0",
    "{} # why",
    '"{}" # why\r',
]


def only_key(variables):
    (key,) = loaded(Settings.from_env(variables)).keys.keyring.keys
    return key


@pytest.mark.parametrize("leftover", LEFTOVERS)
def test_a_value_with_leftovers_works_as_meant(leftover, caplog):
    variables = {
        "SIGGUARD_PROTECT": "POST /pay, /refund",
        "SIGGUARD_PATH_PREFIX": "/api",
        "SIGGUARD_REPLAY_URL": "memory://",
        "SIGGUARD_MAX_BODY": "1KiB",
        "SIGGUARD_KEY_A_SCHEME": "yo",
        "SIGGUARD_KEY_A_ROUTES": "/pay",
        "SIGGUARD_KEY_A_DISABLED": "true",
    }
    variables = A_KEY | {name: leftover.format(text) for name, text in variables.items()}
    settings, key = Settings.from_env(variables), only_key(variables)
    assert (settings.protect, settings.path_prefix) == (("POST /pay", "/refund"), "/api")
    assert (settings.replay_url, settings.max_body) == ("memory://", 1024)
    assert (key.scheme, key.routes, key.disabled) == ("yo", ("/pay",), True)
    assert not caplog.messages


@pytest.mark.parametrize(
    ("spelling", "cause"),
    [
        ("\ufeff{}", "byte-order mark"),
        ("\xef\xbb\xbf{}", "byte-order mark"),
        ("\udcef\udcbb\udcbf{}", "byte-order mark"),
        ("\xff\xfe{}", "byte-order mark"),
        ("# the shop\r{}", "comment"),
        ("{} # why", "comment"),
        ("- {}", "dash"),
        ("export\t{}", "shell command"),
        ("{} ", "white space"),
        ("export {}", "shell command"),
        ('"{}"', "quotes"),
    ],
)
def test_a_name_with_leftovers_may_only_tighten(spelling, cause, caplog):
    routes = spelling.format("SIGGUARD_KEY_A_ROUTES")
    assert only_key(A_KEY | {routes: "/pay"}).routes == ("/pay",)
    assert Settings.from_env({spelling.format("SIGGUARD_PROTECT"): "/pay"}).protect == ()
    assert Settings.from_env({spelling.format("SIGGUARD_MODE"): "report"}).mode == "enforce"
    assert [cause in message for message in caplog.messages] == [True] * 3
    assert "SIGGUARD_PROTECT has" in caplog.messages[1]


@pytest.mark.parametrize("spelling", ["#{}", "# {}"])
def test_a_name_in_a_comment_is_named_and_ignored(spelling, caplog):
    assert only_key(A_KEY | {spelling.format("SIGGUARD_KEY_A_WINDOW"): "9"}).window != 9
    (warning,) = caplog.messages
    assert warning.startswith("SIGGUARD_KEY_A_WINDOW has a comment or other text")


@pytest.mark.parametrize("spelling", ["{}: hunter2", "{} hunter2", "env {}"])
@pytest.mark.parametrize("name", ["SIGGUARD_KEY_A_WINDOW", "SIGGUARD_REPLAY_URL"])
def test_a_safeguard_inside_other_text_is_named_alone_and_stops_start_up(name, spelling):
    with pytest.raises(ConfigError, match=f"Write {name}=value") as caught:
        Settings.from_env(A_KEY | {spelling.format(name): "9"})
    assert "hunter2" not in str(caught.value)


def test_each_leftover_that_loses_a_safeguard_is_in_one_error():
    variables = {
        "SIGGUARD_PROTECT": "/orders,",
        "export SIGGUARD_PROTECT": "/refunds",
        "SIGGUARD_KEY_A_SECRET": "hunter2 SIGGUARD_REPLAY_URL=redis://db",
    }
    with pytest.raises(ConfigError) as caught:
        Settings.from_env(A_KEY | variables)
    hints = ["shell command in its name", "run into SIGGUARD_REPLAY_URL", "ends in a comma"]
    assert [hint in text for hint, text in zip(hints, caught.value.mistakes, strict=True)] == [
        True
    ] * 3
    assert "hunter2" not in str(caught.value)


@pytest.mark.parametrize(
    ("typo", "meant"),
    [
        ("SIGGUARD_REPLAY_URI", "REPLAY_URL"),
        ("SIGGUARD_REDIS_URL", "REPLAY_URL"),
        ("SIGUARD_REPLAY_URL", "REPLAY_URL"),
        ("SIG_GUARD_PROTECT", "PROTECT"),
        ("SIGGUARD__PROTECT", "PROTECT"),
        ("SIGGUARD_PROTECTED_ROUTES", "PROTECT"),
        ("sigguard_require_http", "REQUIRE_HTTPS"),
        ("SIGGUARD_EXEMPTS", "EXEMPT"),
        ("SIGGUARD_SIGNING_KEY_YOPP", "SIGNING_KEY_YOP"),
        ("SIGGUARD_KEY_A_DIALEKT", "KEY_A_DIALECT"),
        ("SIGGUARD_KEY_A_ON_REPEATS", "KEY_A_ON_REPEAT"),
        ("SIGGAURD_KEY_A_ROUTES", "KEY_A_ROUTES"),
    ],
)
def test_a_near_miss_of_a_name_stops_start_up(typo, meant):
    with pytest.raises(ConfigError, match=f"{typo} is not a setting.* SIGGUARD_{meant}[?]"):
        Settings.from_env(A_KEY | {typo: "1"})


@pytest.mark.parametrize("service", ["SIGGUARD", "SIGGUARD_REPLAY", "SIGGUARD_KEYS"])
def test_kubernetes_service_variables_and_other_programs_names_pass(service, caplog):
    endings = ["PORT", "SERVICE_HOST", "SERVICE_PORT_HTTP", "PORT_80_TCP", "PORT_80_TCP_PROTO"]
    names = [*(f"{service}_{each}" for each in endings), "SAFEGUARD_MODE", "MY_SIGGUARD_KEYS"]
    assert only_key(A_KEY | dict.fromkeys(names, "1")).id == "p1"
    assert not caplog.messages


def test_each_field_has_a_variable_unless_it_is_for_code_only(caplog):
    in_code_only = {"signing_keys", "key_variables", "on_decision", "on_refusal", "key_transport"}
    for name in (each.name for each in fields(Settings) if each.name[0] != "_"):
        caplog.clear()
        try:
            Settings.from_env({f"SIGGUARD_{name.upper()}": ""})
            said = caplog.text
        except ConfigError as error:
            said = str(error)
        assert ("is not a setting" in said) == (name in in_code_only), name


@pytest.mark.parametrize("joint", ["", " ", "\r"])
def test_a_variable_that_has_run_into_the_next_stops_start_up(joint):
    with pytest.raises(ConfigError, match="PROTECT has run into SIGGUARD_KEY_B_SECRET") as caught:
        Settings.from_env({"SIGGUARD_PROTECT": f"/pay{joint}SIGGUARD_KEY_B_SECRET=hunter2"})
    assert "hunter2" not in str(caught.value)


@pytest.mark.parametrize(
    "text",
    [
        *("$C1_SECRET", "$SECRET1", "${partner-secret}", "${SECRET", "$(cat /s | tr -d x)"),
        *("#{Secret}#", "__SECRET__", "<%= ENV['S'] %>", "{SECRET}", "%env(SECRET)%"),
        *("<SECRET_1>", "<\u5bc6\u94a5>", "#\u5bc6\u94a5", "#fill-me-in", "// fill in"),
        *("your-secret-here", "********", "ENC[AES256_GCM,data:x]", "\xef\xbb\xbf${S}"),
    ],
)
def test_what_a_template_left_is_no_secret(text):
    with pytest.raises(ConfigError, match=r"SIGGUARD_KEY_A_SECRET: .* not a secret"):
        Settings.from_env(A_KEY | {"SIGGUARD_KEY_A_SECRET": text})


@pytest.mark.parametrize("text", ["#k9$Lm2xQ", "$2b$12$abc", "$K9X2M4Q7", "{a8F3k}", "//8Ab+c="])
def test_a_generated_secret_may_start_as_a_placeholder_does(text, caplog):
    assert only_key(A_KEY | {"SIGGUARD_KEY_A_SECRET": text}).material == text.encode()
    assert not caplog.messages


def test_one_and_zero_may_be_numbers():
    assert only_key(A_KEY | {"SIGGUARD_KEY_A_DISABLED": 1}).disabled is True
    assert Settings.from_env({"SIGGUARD_DEBUG": 0}).debug is False


def test_a_limit_that_has_slipped_into_metadata_stops_start_up(tmp_path):
    lines = ["[[keys]]", 'id = "p1"', 'scheme = "yo"', 'secret = "hunter2"', "[keys.metadata]"]
    (file := tmp_path / "keys.toml").write_text("\n".join([*lines, "disabled = true"]))
    with pytest.raises(ConfigError, match="disabled is inside metadata"):
        only_key({"SIGGUARD_KEYS": file})


def test_the_exact_name_wins_and_a_group_may_be_in_lower_case(caplog):
    variables = {name.replace("_A_", "_a_"): value for name, value in A_KEY.items()}
    variables |= {"SIGGUARD_MAX_BODY": "1", "sigguard_max_body": "2"}
    assert (Settings.from_env(variables).max_body, only_key(variables).id) == (1, "p1")
    assert "lower-case letters in its name, so it is ignored" in caplog.text


@pytest.mark.parametrize("empty", ["", '""', " ", "# to do", None])
def test_an_empty_limit_is_never_lifted(empty, caplog):
    key = only_key(A_KEY | {"SIGGUARD_KEY_A_ROUTES": empty, "SIGGUARD_KEY_A_ALLOW_UNSIGNED": empty})
    assert (key.routes, key.allow_unsigned) == ((), ())
    assert "routes is empty" in caplog.text
    for field in ("NOT_AFTER", "DISABLED", "WINDOW"):
        with pytest.raises(ConfigError, match=f"SIGGUARD_KEY_A_{field} is empty"):
            Settings.from_env(A_KEY | {f"SIGGUARD_KEY_A_{field}": empty})
    assert Settings.from_env({"SIGGUARD_PROTECT": empty}).protect == ()


@pytest.mark.parametrize(
    ("name", "value", "cause"),
    [
        ("EXEMPT", "/orders,", "comma"),
        ("KEY_A_ROUTES", "/orders,", "comma"),
        ("KEY_A_ID", "shop #1", "comment"),
        ("KEY_A_ID", '"shop', "quotes"),
        ("KEY_A_ID", "${SHOP}", "not expanded"),
        ("KEY_A_ALLOW_UNSIGNED", '["a", "b"]', "quotes"),
        ("REPLAY_URL", "sqlite:///replay.db # here", "comment"),
        ("KEY_A_SECRET", "hunter2\r\n", "line break"),
        ("KEY_A_SECRET", '"hunter2"', "quotes"),
        ("KEY_A_SECRET", "hunter2 # live", "comment"),
        ("KEY_A_SECRET", "\ufeffhunter2", "byte-order mark"),
        ("KEY_A_SECRET", "hunter2 ", "white space"),
        ("KEY_A_SECRET", '"hunter2', "quotes"),
        ("KEY_A_SECRET", "hunter2,", "comma"),
        ("KEY_A_SECRET", "hunter2\\n", "line break"),
        ("KEY_A_ALLOW_UNSIGNED", "[]", "brackets"),
        ("PATH_PREFIX", "/$PREFIX", "not expanded"),
    ],
)
def test_what_only_looks_odd_is_kept_with_a_warning(name, value, cause, caplog):
    key = only_key(A_KEY | {f"SIGGUARD_{name}": value})
    (warning,) = caplog.messages
    assert warning.startswith(f"SIGGUARD_{name} ")
    assert cause in warning
    assert "hunter2" not in warning
    assert key.id == (value if name == "KEY_A_ID" else "p1")
    assert key.material == (value if name == "KEY_A_SECRET" else "hunter2").encode()


def test_an_error_names_the_typo_behind_it():
    with pytest.raises(ConfigError, match="SIGGUARD_MODE still has quotes"):
        Settings.from_env({"SIGGUARD_MODE": '"enforce'})
    quoted = {"SIGGUARD_KEY_A_SECRET": '"00ff"', "SIGGUARD_KEY_A_SECRET_ENCODING": "hex"}
    with pytest.raises(ConfigError, match="quotes"):
        Settings.from_env(A_KEY | quoted)


def test_a_list_may_have_a_line_for_each_item():
    text = "/pay  # payments\r\n# /old\nPOST /refund\n"
    assert Settings.from_env({"SIGGUARD_PROTECT": text}).protect == ("/pay", "POST /refund")
    with pytest.raises(ConfigError, match="SIGGUARD_PROTECT: a route follows a comment"):
        Settings.from_env({"SIGGUARD_PROTECT": "/pay # first, /refund"})


def test_a_hash_inside_json_or_a_file_name_is_no_comment(tmp_path):
    (file := tmp_path / "secret #1").write_text("hunter2")
    variables = {"SIGGUARD_KEY_A_METADATA": '{"shop": "no #1"} # why'} | A_KEY
    del variables["SIGGUARD_KEY_A_SECRET"]
    key = only_key(variables | {"SIGGUARD_KEY_A_SECRET_FILE": str(file)})
    assert (key.metadata, key.material) == ({"shop": "no #1"}, b"hunter2")


def test_flasks_config_is_a_source(monkeypatch, caplog):
    for name, value in (A_KEY | {"SIGGUARD_KEY_A_ID": "1001", "SIGGUARD_DEBUG": "true"}).items():
        monkeypatch.setenv(f"FLASK_{name}", value)
    config = Flask(__name__).config
    config.from_prefixed_env()
    config.update(SIGGUARD_EXEMPT=["/a"], SIGGUARD_MAX_BODY=5, SIGGUARD_ON_REFUSAL=print)
    config.update({"SIGGUARD_SIGN_RESPONSES": False, "SIGGUARD_KEYS": None, 7: "no name"})
    settings = Settings.from_env(config)
    assert (settings.exempt, settings.max_body, settings.debug) == (("/a",), 5, True)
    assert (settings.on_refusal, settings.sign_responses) == (print, "off")
    assert only_key(config).id == "1001"
    assert not caplog.messages


def test_secret_env_looks_in_the_mapping_first(tmp_path, monkeypatch, caplog):
    lines = ["SHOP=from-the-file", "SIGGUARD_KEY_A_SECRET_ENV=SHOP", "SIGGUARD_PROTECT"]
    lines += ["SIGGUARD_KEY_A_ID=p1", "SIGGUARD_KEY_A_SCHEME=yo", "SIGGUARD_KEY_A_NONCE_LENGTH=32"]
    (tmp_path / ".env").write_text("\n".join(lines), encoding="utf-8-sig")
    monkeypatch.setenv("SHOP", "from-the-environment\n")
    variables = dotenv_values(tmp_path / ".env")
    assert only_key(variables).material == b"from-the-file"
    assert not caplog.messages
    del variables[next(iter(variables))]
    assert only_key(variables).material == b"from-the-environment\n"
    assert "SHOP ends in a line break" in caplog.text


@pytest.mark.parametrize("field", ["DECRYPTION_KEY", "DECRYPTION_KEY_ENV"])
def test_a_placeholder_for_a_decryption_key_names_its_variable(field):
    name = f"SIGGUARD_KEY_A_{field}"
    variables = {name: "APIV3", "APIV3": "${V3}"} if field.endswith("ENV") else {name: "${V3}"}
    with pytest.raises(ConfigError, match=f"{[*variables][-1]}: .* not a secret"):
        Settings.from_env(A_KEY | variables)


class Mine(Yo):
    name = "mine"


def test_extra_schemes_by_name():
    named = {"SIGGUARD_EXTRA_SCHEMES": f"{__name__}:Mine", "SIGGUARD_KEY_A_SCHEME": "mine"}
    (scheme,) = Settings.from_env(A_KEY | named).extra_schemes
    assert isinstance(scheme, Scheme)
    assert only_key(A_KEY | named).scheme == scheme.name == "mine"


def test_odd_routes_are_warned_of(caplog):
    odd = {"SIGGUARD_PROTECT": "/a;b", "SIGGUARD_EXEMPT": "/c d", "SIGGUARD_KEY_A_ROUTES": "/e;f"}
    Settings.from_env(A_KEY | odd)
    places = [message.partition(":")[0] for message in caplog.messages]
    assert places == ["SIGGUARD_PROTECT", "SIGGUARD_EXEMPT", "SIGGUARD_KEY_A_*"]


@pytest.mark.parametrize("ending", ["\r", "\r\n", "\r\r\n"])
def test_a_key_file_loads_with_any_line_ending(tmp_path, ending):
    lines = ["[[keys]]", 'id = "p1"', 'scheme = "yo"', 'secret = "a\xa0b"', "nonce_length = 32"]
    (file := tmp_path / "keys.toml").write_bytes(ending.join(lines).encode())
    assert only_key({"SIGGUARD_KEYS": file}).material == "a\xa0b".encode()
    file.write_bytes(ending.join(lines).replace("scheme ", "scheme\xa0").encode())
    with pytest.raises(ConfigError, match=r"line 3.*non-breaking space"):
        Settings.from_env({"SIGGUARD_KEYS": file})
