import json

import pytest

from kreservoir.core.privacy.field_names import FieldNames
from tests.support.masking import defined


def names_in(*values, for_masks=True, **settings):
    names = FieldNames(defined(**settings), for_masks=for_masks)
    for value in values:
        names.add_document("value", value if isinstance(value, bytes) else json.dumps(value).encode())
    return names


def listed(*values, **settings):
    return [str(field) for field in names_in(*values, **settings)]


def test_a_name_after_many_repeated_ones_is_found():
    value = {"by": {f"555{n:07}": 1 for n in range(2000)}, "email": 1}
    assert listed(value, redact=("value:emial",)) == ["value:by", "value:email"]


def test_a_new_name_in_a_later_wide_record_is_found():
    wide = {f"f{n}": 1 for n in range(1500)}
    assert listed(wide, wide | {"email": 1})[-1] == "value:email"


def test_the_number_of_names_is_bounded():
    assert len(listed(*({f"{letter}{n}": 1 for n in range(900)} for letter in "abc"))) == 2000


def test_a_mask_sees_below_every_member_of_a_repeated_name():
    assert listed(b'{"a":{"email":1},"a":{}}') == ["value:a", "value:a.email"]


def test_a_mask_sees_through_wrappers_and_a_source_does_not():
    value = {"schema": None, "payload": {"rows": [json.dumps({"email": 1})]}}
    assert names_in(value).describe("value") == "They have value:rows[*].email."
    expected = "They have value:schema, value:payload.rows[0]."
    assert names_in(value, for_masks=False).describe("value") == expected


@pytest.mark.parametrize("envelopes", [60, 70, 80, 90])
def test_wrappers_without_end_do_not_exhaust_the_stack(envelopes):
    text = "{}"
    for _ in range(12):
        quoted = text.replace("\\", "\\u005c").replace('"', "\\u0022")
        text = '{"schema":0,"payload":' * envelopes + f'"{quoted}"' + "}" * envelopes
    assert listed(text.encode()) == []


@pytest.mark.parametrize("for_masks", [True, False])
def test_names_that_may_be_data_or_lie_below_a_mask_are_not_listed(for_masks):
    value = {"notes": {"ann": 1}, "by": {"5551234567": {"bob": 1}, "eve": 1}}
    names = names_in(value, for_masks=for_masks, redact=("value:NOTES",), redact_pattern=("(?:eve)",))
    names.add_headers([("eve", None), ("trace", b"1")])
    assert names.describe("value") == "They have value:notes, value:by.*."
    assert names.describe("header") == "They have header:*, header:trace."


@pytest.mark.parametrize("for_masks", [True, False])
@pytest.mark.parametrize("flag", ["redact", "hash"])
@pytest.mark.parametrize(
    ("mask", "value"),
    [
        ("value:notes", {"schema": None, "payload": {"id": 1, "notes": {"ann": 1}}}),
        ("value:payload.notes", {"schema": None, "payload": {"id": 1, "notes": {"ann": 1}}}),
        ("value:after.notes", {"before": {"id": 1, "notes": {"ann": 1}}, "after": None}),
        (
            "value:before.notes",
            {"schema": 0, "payload": {"before": 0, "after": {"id": 1, "notes": {"ann": 1}}}},
        ),
    ],
)
def test_names_below_a_mask_are_not_listed_in_an_envelope_or_the_other_image(mask, value, flag, for_masks):
    fields = listed(value, for_masks=for_masks, **{flag: (mask,)})
    last_names = {field.replace(":", ".").rpartition(".")[2] for field in fields}
    assert {"id", "notes"} <= last_names
    assert "ann" not in last_names


@pytest.mark.parametrize("for_masks", [True, False])
def test_no_name_in_a_masked_payload_is_listed(for_masks):
    value = {"schema": None, "payload": {"ann": 1}}
    assert "ann" not in names_in(value, for_masks=for_masks, redact=("value:payload",)).describe("value")


@pytest.mark.parametrize(
    ("settings", "deepest"),
    [({}, "value:a.b.c.d.e"), ({"hash": ("key",)}, "value:a.b.c.d"), ({"keep": ("value:x",)}, "value:a")],
)
def test_masks_limit_the_depth_that_is_listed_for_a_source(settings, deepest):
    assert listed({"a": {"b": {"c": {"d": {"e": 1}}}}}, for_masks=False, **settings)[-1] == deepest
