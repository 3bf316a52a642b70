import json

import msgspec
import pytest
from hypothesis import given
from hypothesis import strategies as st

from kreservoir.core.errors import BadSettings
from kreservoir.core.formats import candidate, record
from kreservoir.core.formats.candidate import Candidate
from kreservoir.core.privacy.erasure import ErasureRule
from kreservoir.core.privacy.hashing import possible_stored_keys
from kreservoir.core.privacy.redactor import Redactor
from tests.support import documents
from tests.support.masking import SECRET, defined, hashed, masking
from tests.support.messages import batch, message, shown

EMAIL = "a@example.com"
RULE = f"value:email={EMAIL}"
ROW = message({"id": 1, "email": EMAIL}, b"key", [("h", b"1")], timestamp=7)
ERASED = {"timestamp": 7, "key": None, "headers": [], "value": None, "withheld": True}
WINDOWED = {"window_ms": 1000, "slide_ms": 1000, "grace_ms": 0}
PADDING = "x" * 2000


def packed(reader, consumed):
    (body,), originals = reader.encode(batch(consumed).records)
    return candidate.pack(Candidate(5, "orders", 3, 100, body, 0.5, originals and originals[0]))


def body_of(stored):
    return json.loads(b"{%b}" % candidate.unpack(stored).body)


def swept(consumed, *rules, **settings):
    """Stored without masks, then swept."""
    return body_of(masking(*rules, **settings).redactor.redact_candidate(packed(masking(), consumed)))


_MASKS = [
    {"redact": ("value:a", "header:h")},
    {"redact": ("value:..b", "key")},
    {"hash": ("value:a", "key", "header:h")},
    {"hash": ("value:*.b",), "redact_pattern": (r"[a-z0-9]+",)},
    {"keep": ("value:a[1]", "value:..b"), "hash": ("value:..b",)},
    {"keep": ("header:h",)},
    {"redact_pattern": ("email", "card", "é")},
]


@given(documents.documents | st.binary(max_size=20), st.sampled_from(_MASKS), st.booleans())
@documents.unhurried
def test_a_sweep_gives_what_masking_at_first_would_have_and_then_changes_nothing(value, masks, windowed):
    consumed, windows = message(value, b"key-1", [("h", b"\xffh")]), WINDOWED if windowed else {}
    reader = masking("value:a=1", limit=1 << 16, **masks, **windows)
    fresh = packed(reader, consumed)
    once = reader.redactor.redact_candidate(packed(masking(limit=1 << 16, **windows), consumed))
    assert candidate.unpack(once)[:-1] == candidate.unpack(fresh)[:-1]
    assert reader.redactor.redact_candidate(once) is once
    assert reader.redactor.redact_candidate(fresh) is fresh


def test_a_published_record_is_swept_like_a_stored_one():
    redactor, old = (
        masking(hash=("value:email",)).redactor,
        packed(masking(), {"email": EMAIL, "probability": 1}),
    )
    before, after = (
        text + candidate.json_ending(0.25)
        for text in candidate.json_texts([old, redactor.redact_candidate(old)])
    )
    assert redactor.redact_published(before) == after != before
    assert redactor.redact_published(after) is after


def test_the_original_bytes_are_swept_too():
    old = packed(masking(**WINDOWED), b'{\n"email": "a@example.com"}\n')
    assert EMAIL.encode() in candidate.unpack(old).original
    new = masking(redact=("value:email",), **WINDOWED).redactor.redact_candidate(old)
    *_, body, _, original = candidate.unpack(new)
    assert json.loads(record.restore(body, original).value) == {"email": "[redacted]"}
    assert EMAIL.encode() not in new + masking(RULE, **WINDOWED).redactor.redact_candidate(old)


def test_a_record_that_its_masks_make_too_large_is_truncated():
    cut = swept({"ids": list(range(100))}, hash=("value:ids",))
    assert (cut["truncated"], len(cut["value"])) == (True, 1024)


@pytest.mark.parametrize("at", range(1, 70))
def test_wherever_a_record_was_truncated_its_secret_goes(at):
    value = json.dumps(
        {"p": "x" * (1024 - at), "n": [1.5, True, "é😀"], "email": "§" * 3, "q": PADDING}
    ).encode()
    for settings in ({"redact": ("value:email",)}, {"keep": ("value:p", "value:n")}):
        assert "00a7" not in str(swept(value, **settings))
    assert swept(value, "value:email=§§§")["withheld"]


def test_a_truncated_record_stays_if_a_sweep_has_nothing_to_do_in_it():
    reader = masking("value:id=2", redact=("value:email",))
    cut = packed(reader, {"id": 1, "email": EMAIL, "a": [{"padding": PADDING}]})
    assert (body_of(cut)["truncated"], body_of(cut).get("withheld")) == (True, None)
    assert reader.redactor.redact_candidate(cut) is cut


@pytest.mark.parametrize(
    ("source", "value"),
    [
        ("value:..name", {"users": [{"name": "bob"}, {"x": PADDING, "name": "ann"}]}),
        ("value:..name", {"name": "bob", "x": PADDING, "friends": [[{"name": "ann"}]]}),
        ("value:*.name", {"payer": {"name": "bob"}, "x": PADDING, "payee": {"name": "ann"}}),
        ("value:names", {"names": ["bob", PADDING, "ann"]}),
        ("value:order.users.name", {"order": {"users": [{"name": "bob", "x": PADDING}, {"name": "ann"}]}}),
        ("value:before.name", {"before": {"name": "bob", "x": PADDING}, "after": {"name": "ann"}}),
    ],
)
def test_a_truncated_record_is_withheld_if_the_value_may_follow_another_after_the_cut(source, value):
    assert swept(value)["truncated"]
    assert shown(masking(f"{source}=ann"), value)["withheld"]
    assert swept(value, f"{source}=ann")["withheld"]


@pytest.mark.parametrize(
    ("source", "value"),
    [
        ("value:names", {"names": ["bob"], "id": 1, "x": PADDING}),
        ("value:users[*].name", {"users": [{"name": "bob"}], "more": {"x": PADDING}}),
        ("value:user.name", {"user": {"name": "bob", "x": PADDING}}),
        ("value:name", {"schema": {}, "payload": {"name": "bob", "x": PADDING}}),
    ],
)
def test_a_truncated_record_stays_if_its_field_ends_before_the_cut(source, value):
    assert swept(value, f"{source}=ann") == swept(value)


def test_a_record_that_is_too_costly_to_search_is_withheld_and_reported():
    reader, reported = masking("value:..name=ann", limit=1 << 22), []
    records = batch({"name": "bob"}, {"name": "bob", "numbers": [0] * 300_000}, {"name": "ann"}).records
    bodies, _ = reader.encode(records, reported.append)
    assert [record.decode(body).withheld for body in bodies] == [False, True, True]
    assert reported == [1]


def test_the_first_record_that_a_mask_cannot_parse_is_logged():
    reader, warnings = masking(redact=("value:email",)), []
    reader.mask_check.warn = warnings.append
    reader.encode(batch(ROW).records)
    assert not warnings
    reader.encode(batch(b'{"email": "a@', b"\0\1").records)
    assert ["cannot be parsed, so that record is withheld" in text for text in warnings] == [True]


def test_what_is_left_of_a_withheld_record_is_still_masked():
    withheld = packed(masking(redact=("value:a",)), message(b"{", headers=[("h", b"1")]))
    body = body_of(masking(redact=("value:a", "header:h")).redactor.redact_candidate(withheld))
    assert (body["headers"], body["withheld"]) == ([["h", "[redacted]"]], True)


@pytest.mark.parametrize("secret", [None, SECRET])
@pytest.mark.parametrize("rule", [RULE, f'value:..EMAIL = "{EMAIL}"', "value:id=1", "key=key", "header:H=1"])
def test_a_record_under_a_rule_only_holds_its_place(rule, secret):
    assert shown(masking(rule, secret=secret), ROW) == swept(ROW, rule, secret=secret) == ERASED


def test_a_rule_spares_other_records():
    for value in ({"email": "b@example.com", "other": EMAIL}, {"email": None}, b"some text", None):
        assert shown(masking(RULE), value) == shown(masking(), value)


def test_a_rule_finds_an_element_of_an_array():
    assert shown(masking(RULE), {"email": ["b@example.com", EMAIL]})["withheld"]


@pytest.mark.parametrize("value", [b'{"email": "a@example.com', b"\0\0\0\0\1\x1aa@example.com"])
def test_a_record_that_may_hold_the_field_but_cannot_be_read_is_withheld(value):
    assert shown(masking(RULE), value)["withheld"]


def test_a_rule_finds_a_stored_record_whose_field_is_hashed():
    stored = packed(masking(hash=("value:email",)), ROW)
    assert body_of(masking(RULE, hash=("value:email",)).redactor.redact_candidate(stored)) == ERASED
    assert masking("value:email=b", hash=("value:email",)).redactor.redact_candidate(stored) is stored


@pytest.mark.parametrize(
    ("settings", "blind"),
    [
        ({"redact": ("value:..email",)}, True),
        ({"keep": ("value:id",)}, True),
        ({"redact_pattern": ("email",)}, True),
        ({"redact_pattern": ("card",)}, False),
        ({"hash": ("value:email",)}, False),
    ],
)
def test_a_rule_on_a_masked_field_finds_new_records_but_maybe_not_stored_ones(settings, blind):
    reader = masking(RULE, **settings)
    assert shown(reader, ROW) == ERASED
    assert (body_of(reader.redactor.redact_candidate(packed(masking(**settings), ROW))) != ERASED) is blind
    assert reader.redactor.is_masked_away(RULE) is blind


def test_a_rule_holds_no_value_and_is_the_same_each_time():
    redactor = Redactor(defined(), None, salt="salt")
    rule = redactor.rule_for_value(RULE)
    stored = msgspec.json.encode(rule)
    assert msgspec.json.decode(stored, type=ErasureRule) == rule == redactor.rule_for_value(RULE)
    assert b"example" not in stored + msgspec.json.encode(redactor.rule_for_keys([EMAIL.encode()]))
    others = [Redactor(defined(), None, salt="other"), Redactor(defined(), SECRET, salt="salt")]
    assert len({rule.digests, *(it.rule_for_value(RULE).digests for it in others)}) == 3
    assert rule.id != redactor.rule_for_value(f"value:to={EMAIL}").id


@pytest.mark.parametrize("text", [EMAIL, f"value:a!={EMAIL}", f"value:a=={EMAIL}", "value:a=", f"to={EMAIL}"])
def test_a_bad_rule_is_refused_without_repeating_its_value(text):
    with pytest.raises(BadSettings) as refusal:
        Redactor(defined()).rule_for_value(text.replace(EMAIL, "private"))
    assert "private" not in str(refusal.value)


@pytest.mark.parametrize(
    ("secret", "remedy"), [(None, "needs a secret: set"), ("other", "the earlier secret")]
)
def test_a_missing_or_changed_secret_is_refused(secret, remedy):
    with pytest.raises(BadSettings, match=remedy):
        Redactor(defined(hash=("key",)), secret)
    with pytest.raises(BadSettings, match=remedy):
        Redactor(defined(), secret, [Redactor(defined(), SECRET).rule_for_value(RULE)])


@pytest.mark.parametrize("settings", [{}, {"hash": ("key",)}])
@pytest.mark.parametrize("key", [b"gone", None, b"long" * 2000], ids=["text", "null", "long"])
def test_the_records_of_a_forgotten_key_are_skipped(key, settings):
    reader = masking(keys=[key], where=("value:ok=true",), **settings)
    records = [message({"ok": ok}, it) for it, ok in [(key, True), (b"", True), (key, False)]]
    for _ in range(2):
        columns = reader.columns(batch(*records))
        assert (columns.included.tolist(), columns.skipped) == (
            [False, True, False],
            {"filtered": 1, "forgotten": 1},
        )
    assert reader.redactor.erases_key(reader.redactor.stored_key(key))
    assert not reader.redactor.erases_key(reader.redactor.stored_key(b""))


def test_only_the_hashed_sources_of_a_key_are_hashed_and_the_plain_key_finds_it():
    reader = masking(key_by=("value:id", "value:email"), hash=("value:..email",))
    (stored,) = reader.columns(batch(ROW)).keys
    plain = b'["1","a@example.com"]'
    assert json.loads(stored) == ["1", hashed(EMAIL)]
    assert reader.redactor.stored_key(plain) == reader.redactor.stored_key(stored) == stored
    assert stored in possible_stored_keys([plain], SECRET)
    assert possible_stored_keys([plain, None], None) == {plain, None}
