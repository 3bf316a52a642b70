"""Fields inside a string that is not simply JSON, such as a log message."""

import json

import pytest
from hypothesis import example, given
from hypothesis import strategies as st

from kreservoir.core.formats.record import RecordContent
from tests.core.privacy.test_redactor import PADDING, swept
from tests.support import documents
from tests.support.masking import hashed, masking
from tests.support.messages import message, shown

SOURCE = "value:..password"
BODY = '{"user":"ann","password":"s3cret"}'


def masked(text, *rules, **settings):
    value = shown(masking(*rules, **settings), {"message": text})["value"]
    return value and value["message"]


@pytest.mark.parametrize(
    "text",
    [
        f"body: {BODY}",
        f"POST /login {BODY} took 3 ms",
        f'[2024-01-01 10:00] [main] {{}} said 5" and {BODY}',
        f"{BODY}\n{BODY} and {BODY}",
        f"rows=[ [{BODY}], {BODY}]",
        f'first {{"n":NaN}}, then {BODY}',
        f'got {{\n  "a": "}}",\n  "b": {BODY}\n}}',
        "outer: " + json.dumps({"inner": f"body: {BODY}"}),
        "outer: " + json.dumps({"inner": BODY}),
        'body: {"user.Password":"s3cret"}',
        r'body: {"\u0070assword":"s3cret"}',
    ],
)
def test_json_among_other_text_is_masked_in_place(text):
    assert masked(text, redact=(SOURCE,)) == text.replace("s3cret", "[redacted]")
    assert masked(text, hash=(SOURCE,)) == text.replace("s3cret", hashed("s3cret"))
    assert masked(text, f"{SOURCE}=s3cret") is None
    assert masked(text, f"{SOURCE}=other") == text


@pytest.mark.parametrize(
    ("source", "text", "is_found"),
    [
        ("value:message.password", f"body: {BODY}", True),
        ("value:message.body.password", f"body: {BODY}", True),
        ("value:..login.password", f"login={BODY}", True),
        ("value:..login.password", f'…gin":1,"login":{BODY}}}', True),
        ("value:..login.password", f'got {{"login":{BODY}, "cut', True),
        ("value:message.user.login.password", f'…":1,"login":{BODY}}}}}', True),
        ("value:..login", f"login: {BODY}", True),
        ("value:message.*", f"body: {BODY[:-1]}", True),
        ("value:..login.password", f"other={BODY}", False),
        ("value:password", f"body: {BODY}", False),
    ],
)
def test_a_path_leads_into_the_string_and_may_name_the_word_before_the_json(source, text, is_found):
    assert ("s3cret" not in masked(text, redact=(source,))) is is_found


UNREADABLE = [
    f"body: {BODY[:-4]}",
    f"…{BODY[5:]}",
    f"{BODY} and {BODY[:-1]}",
    'body: {"n":NaN,"password":"s3cret"}',
    'body: {"user.password.0" : "s3cret"',
    r'body: {"\u0070assword":"s3cret"',
    f"body: {json.dumps(BODY)}",
    "body=%7B%22password%22%3A%22s3cret%22%7D",
    "body: {&quot;password&quot;:&quot;s3cret&quot;}",
    "got {'password': 's3cret'}",
    'got {"password"=>"s3cret"}',
    "got { user: 'ann', password: 's3cret' }",
    "got &{User:ann Password:s3cret}",
    "Login(password=[old, s3cret])",
]
ASSIGNMENTS = [
    "password=s3cret",
    "GET /login?user=ann&password=s3cret&x=1",
    "next=%2Flogin%3Fpassword%3Ds3cret%26x%3D1",
    "user%5Bpassword%5D=s3cret",
    'failed with Password = "s3cret".',
    "Login(user=ann, password=s3cret)",
    "password=old, now password=s3cret.",
    "<password>s3cret</password>",
]


@pytest.mark.parametrize("flag", ["redact", "hash"])
@pytest.mark.parametrize("text", UNREADABLE + ASSIGNMENTS)
def test_a_string_that_mentions_the_name_outside_json_is_redacted_whole(flag, text):
    assert masked(text, **{flag: (SOURCE,)}) == "[redacted]"
    assert masked(text, f"{SOURCE}=s3cret") is None


@pytest.mark.parametrize("text", ASSIGNMENTS)
def test_a_rule_spares_a_record_that_assigns_another_value(text):
    assert masked(text, f"{SOURCE}=s3c") == masked(text, f"{SOURCE}=ann") == text


def test_a_rule_finds_an_assigned_value_that_has_spaces_or_is_url_encoded():
    assert masked("User(name=Ann B. Smith, age=7)", "value:..name=Ann B. Smith") is None
    assert masked("/?email=ann%40example.com", "value:..email=ann@example.com") is None


def test_a_letter_that_folds_to_two_neither_hides_a_value_nor_erases_another():
    assert masked("Straße name=Ann", "value:..name=Ann") is None
    assert masked("Straße name=Bob", "value:..name=Ann") == "Straße name=Bob"
    assert masked("Straße=Ring", "value:..strasse=Ring") is None


def test_a_rule_spares_a_record_in_which_a_pattern_has_masked_another_value():
    text = masked("/?email=bob@example.com", "value:..email=ann@example.com", redact_pattern=("email",))
    assert text == "/?email=[redacted]"


@pytest.mark.parametrize(
    "text",
    [
        "Invalid password: it's too short",
        'the "password" field is missing',
        "old_password=1 passwords=2",
        'body: {"hint":"password","new_password":1}',
    ],
)
def test_prose_and_other_names_are_left_alone(text):
    assert masked(text, f"{SOURCE}=1", redact=(SOURCE,)) == text


def test_text_that_begins_like_json_is_redacted_on_less_evidence():
    assert masked('{"a":1} old_password: s3cret', redact=(SOURCE,)) == "[redacted]"


@pytest.mark.parametrize(
    "value",
    [
        f"level=info msg={json.dumps('body: ' + BODY)}".encode(),
        json.dumps(f"INFO body: {BODY}").encode(),
        f"INFO body: {BODY}".encode(),
        f"level=info body={BODY}".encode(),
        rb'INFO body: {"\u0070assword":"s3cret"}',
    ],
)
def test_a_value_that_is_itself_a_line_of_log_shows_no_secret(value):
    for reader in (masking(redact=(SOURCE,)), masking(f"{SOURCE}=s3cret")):
        assert "s3cret" not in str(shown(reader, value))


def test_a_copy_of_the_field_in_a_header_is_masked_too():
    record = message({"message": f"body: {BODY}"}, headers=[("h", b"s3cret")])
    assert shown(masking(redact=(SOURCE,)), record)["headers"] == [["h", "[redacted]"]]


def test_patterns_still_see_the_whole_string():
    text = masked(f"ann@example.com sent {BODY}", hash=(SOURCE,), redact_pattern=("email", "sent ."))
    assert text == "[redacted]"
    text = masked(f"ann@example.com sent {BODY}", hash=(SOURCE,), redact_pattern=("email",))
    assert text == "[redacted] sent " + BODY.replace("s3cret", hashed("s3cret"))


@pytest.mark.parametrize("at", range(15, 75, 3))
def test_wherever_a_stored_record_was_truncated_its_secret_goes(at):
    value = {"p": "x" * (1024 - at), "m": f"body: {BODY}", "q": PADDING}
    assert "s3" not in str(swept(value, redact=(SOURCE,)))
    assert swept(value, f"{SOURCE}=s3cret")["withheld"]


_pieces = st.sampled_from([BODY, json.dumps(BODY), '{"n":12345}', "password", "a@b.cd", *"{}[]\"':=\\ ß"])


@given(
    st.lists(_pieces, max_size=6).map("".join),
    st.sampled_from(["redact", "hash"]),
    st.sampled_from([(), ("email",), (r"\d{5}|,",)]),
)
@example(f"{{'password:{BODY}", "hash", ())
@documents.unhurried
def test_no_text_around_it_reveals_the_field_and_masking_again_changes_nothing(text, flag, patterns):
    masks = masking(**{flag: (SOURCE,)}, redact_pattern=patterns).redactor.masks
    once = masks.apply(RecordContent(None, json.dumps({"m": text}).encode(), None, 0)).content
    assert b"s3cret" not in once.value
    assert masks.apply(once).content == once
