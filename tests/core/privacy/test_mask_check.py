import json

import pytest

from kreservoir.core.errors import BadSettings
from kreservoir.core.privacy import validation
from kreservoir.core.privacy.mask_check import MAX_RECORDS
from tests.support.connect import ORDER, envelope, order
from tests.support.masking import defined, masking
from tests.support.messages import batch, message

EMAIL = "a@example.com"
ROW = {"id": 1, "email": EMAIL}


def tried(*records, new=True, **settings):
    """Return the warnings of the mask check."""
    reader, warnings = masking(**settings), []
    reader.mask_check.may_refuse, reader.mask_check.warn = lambda: new, warnings.append
    reader.columns(batch(*records))
    reader.finish()
    assert EMAIL not in str(warnings)
    return warnings


@pytest.mark.parametrize("flag", ["redact", "keep", "hash"])
@pytest.mark.parametrize(
    ("source", "record", "meant"),
    [
        ("value:emial", ROW, "value:email"),
        ("value:e_mail", {"schema": {"emails": 1}, "payload": ROW}, "value:email"),
        ("value:email", {"emailAddress": EMAIL}, "value:emailAddress"),
        ("value:email", {"users": [ROW]}, "value:users[*].email"),
        ("value:usr.email", {"billing": ROW, "user": ROW}, "value:user.email"),
        ("value:..emial", {"user": ROW}, "value:user.email"),
        ("value:token", message({}, headers=[("token", b"1")]), "header:token"),
        ("header:authorisation", message({}, headers=[("Authorization", b"1")]), "header:Authorization"),
    ],
)
def test_a_mistyped_path_stops_a_new_sampler_and_warns_a_running_one(flag, source, record, meant):
    with pytest.raises(BadSettings) as refusal:
        tried(record, **{flag: (source,)})
    assert str(refusal.value).startswith(f"--{flag} {source} matches nothing")
    assert f"Use --{flag} {meant}" in str(refusal.value)
    assert tried(record, new=False, **{flag: (source,)}) == [str(refusal.value)]


def test_a_mask_that_redacts_a_string_for_mentioning_its_name_has_matched():
    assert tried({"msg": "{user:ann password:x}"}, redact=("value:..password",)) == []


def test_longer_names_that_a_mask_leaves_are_named():
    row = {"password": 1, "user_password": 2, "db": {"rootPassword": 3}, "id": 4, "order_id": 5}
    (warning,) = tried(row, redact=("value:..password", "value:..id"))
    assert "leaves value:user_password, value:db.rootPassword." in warning
    assert tried(row, redact=("value:..password", "value:user_password", "value:..rootpassword")) == []


def test_longer_names_are_named_whatever_the_case_of_the_mask():
    (warning,) = tried({"apiKey": 1, "old_apikey": 2}, redact=("value:..apiKey",))
    assert "leaves value:old_apikey." in warning


def test_masks_that_remove_an_envelopes_schema_get_a_warning():
    row = envelope(ORDER, order())
    (warning,) = tried(row, keep=("value:payload.day",))
    assert "add --keep value:schema" in warning
    assert tried(row, redact=("value:..name",)) == [warning]
    assert tried(row, keep=("value:payload.day", "value:schema")) == []
    assert tried(row, redact=("value:payload..name",)) == tried(row, redact=("value:payload.name",)) == []


def test_an_optional_path_is_never_a_mistake():
    assert tried(ROW, redact=("value:emial?",)) == []


def test_one_record_with_the_field_is_enough_even_if_it_is_null():
    assert tried({"emails": 1}, {"email": None}, redact=("value:email",)) == []


def test_a_path_that_resembles_no_bare_field_is_only_warned_of():
    (warning,) = tried(ROW, redact=("value:email", "header:email"))
    assert warning == "--redact header:email matches nothing in the first record. They have no headers."


def test_names_that_may_be_data_are_not_listed():
    value = {"by": {EMAIL: 1, "5551234567": 1}, "notes": {"ann": 1}}
    (warning,) = tried(value, value, redact=("value:phone", "value:notes"))
    assert warning.endswith("none of the first 2 records. They have value:by.*, value:notes.")


def test_payloads_that_cannot_be_parsed_get_advice():
    (warning,) = tried(b"some text", redact=("value:email",))
    assert "for text, use --redact-pattern" in warning


@pytest.mark.parametrize("source", ["value:..email", "value:..email?"])
def test_a_mask_that_blanks_lines_of_text_is_pointed_out_with_the_first_batch(source):
    reader, warnings = masking(redact=(source,)), []
    reader.mask_check.warn = warnings.append
    for _ in range(2):
        reader.columns(batch(ROW, b"Started in 3 s", b'{"email": "cut off', b"INFO ready"))
        (warning,) = warnings
    assert warning.startswith(f"2 of the first 4 records are plain text. --redact {source} cannot")
    assert "withheld whole" in warning
    assert "use --redact-pattern email" in warning


def test_masks_that_leave_text_alone_give_no_such_warning():
    assert tried(b"some text", redact=("header:h?",), redact_pattern=("email",)) == []


def test_a_flattened_name_or_json_after_a_prefix_counts_as_a_match():
    assert tried({"user.email": EMAIL}, redact=("value:user.email",)) == []
    assert tried({"user": ROW}, redact=('value:"user.email"',)) == []
    assert tried({"log": f"got {json.dumps(ROW)}"}, redact=("value:log.email",)) == []


def test_keep_is_told_how_to_name_a_flattened_field():
    with pytest.raises(BadSettings, match=r'Use --keep value:"user\.id"'):
        tried({"user.id": 1}, keep=("value:user.id",))


@pytest.mark.parametrize(
    ("other", "place"),
    [
        ({"billing.email": EMAIL}, 'value:"billing.email"'),
        ({"log": f"a {json.dumps(ROW)}"}, "value:log.email"),
    ],
)
def test_the_same_name_in_a_flattened_name_or_a_string_is_pointed_out(other, place):
    (warning,) = tried(ROW | other, redact=("value:email",))
    assert f"{place} too. --redact value:..email masks" in warning


@pytest.mark.parametrize("flag", ["redact", "hash"])
@pytest.mark.parametrize(
    ("mask", "key_by"),
    [
        ("value:user.email", 'value:"user.email"'),
        ("value:..email", 'value:"user.email"'),
        ("value:user", 'value:"user.email"'),
        ('value:"user.email"', "value:user.email"),
    ],
)
def test_an_overlap_through_a_flattened_name_stops_only_a_new_sampler_and_changes_no_key(flag, mask, key_by):
    settings, record = {flag: (mask,), "key_by": (key_by,)}, {"user.email": EMAIL, "user": ROW}
    validation.check_masks(defined(**settings))
    with pytest.raises(BadSettings, match=f"overlaps --key-by {key_by}.*Use --hash {key_by} instead"):
        tried(record, **settings)
    assert "overlaps --key-by" in " ".join(tried(record, new=False, **settings))
    assert masking(**settings).columns(batch(record)).keys == [EMAIL.encode()]
    assert tried(record, hash=(mask, key_by), key_by=(key_by,)) == []


def test_the_same_name_in_another_place_is_pointed_out():
    (warning,) = tried({"before": ROW, "after": ROW, "op": "u"}, redact=("value:after.email",))
    assert "value:before.email too. --redact value:..email masks" in warning
    assert tried({"before": ROW, "after": ROW}, redact=("value:..email",)) == []


@pytest.mark.parametrize("masks", [{"redact": ("value:email",)}, {"redact_pattern": ("email",)}])
def test_a_masked_value_in_the_reservoirs_key_is_pointed_out(masks):
    record = message(ROW, EMAIL.encode())
    (warning,) = tried(record, record, **masks)
    assert "--hash key" in warning
    assert tried(record, hash=("key",), **masks) == tried(record, key_by=("value:id",), **masks) == []


def test_a_field_that_is_renamed_later_is_counted_and_warned_of_once(caplog):
    reader = masking(redact=("value:email", "value:phone?"))
    reader.mask_check.may_refuse = lambda: True
    reader.columns(batch(*[ROW] * MAX_RECORDS))
    renamed = batch(ROW, None, *[{"e_mail": EMAIL}] * 5)
    reader.columns(renamed)
    reader.encode(renamed.records)
    assert reader.mask_check.misses == {"--redact value:email": 5}
    assert caplog.messages == [
        "--redact value:email matches nothing in a record that has value:e_mail instead."
    ]


def test_only_the_first_records_are_tried():
    reader = masking(redact=("value:email",))
    for _ in range(3):
        reader.columns(batch(*[ROW] * 600))
    assert reader.mask_check.seen == MAX_RECORDS


def test_a_key_that_is_matched_in_masked_text_reveals_nothing():
    line, settings = (
        b"ERROR for a@example.com",
        {"redact_pattern": ("email",), "key_by": (r"match:for (\S+)",)},
    )
    assert tried(line, **settings) == []
    assert masking(**settings).columns(batch(line)).keys == [b"[redacted]"]


def test_an_overlap_that_format_1_accepted_stops_only_a_new_sampler():
    settings = {"redact": ("value:Email",), "key_by": ("value:email",)}
    validation.check_masks(defined(**settings))
    with pytest.raises(BadSettings, match="overlaps --key-by value:email"):
        tried(ROW, **settings)
    assert "overlaps --key-by value:email" in " ".join(tried(ROW, new=False, **settings))
