"""A flattened name, such as `user.email`, matches as its path does."""

import json

import pytest
from hypothesis import given
from hypothesis import strategies as st

from kreservoir.core.fields.notation import EVERY_ELEMENT
from kreservoir.core.privacy.selector import Selector
from kreservoir.core.privacy.validation import is_stricter
from tests.core.privacy.test_redactor import PADDING, swept
from tests.support import documents
from tests.support.masking import defined, hashed, masking
from tests.support.messages import message, shown

EMAIL = "b@example.com"
MATCHES = [
    ("user.email", {"user.email": EMAIL}),
    ("..email", {"user.email": EMAIL}),
    ("*.email", {"User.Email": EMAIL}),
    ("user.email", {"user[email]": EMAIL}),
    ("user.email", {"user_email": EMAIL}),
    ("..user.home.email", {"a.user__home__email": EMAIL}),
    ("a.b.c", {"a": {"b.c": EMAIL}}),
    ("a.b.c", {"a.b": {"c": EMAIL}}),
    ("users.email", {"users.0.email": EMAIL}),
    ("users.email", {"users": {"0.email": EMAIL}}),
    ("users[*].email", {"users[12].email": EMAIL}),
    ("users[1].email", {"users.1.email": EMAIL}),
    ("users.1.email", {"users": [None, {"email": EMAIL}]}),
    ("users.007.email", {"users": [{"007": {"email": EMAIL}}]}),
    ("users.*.email", {"users.ann@example.org.email": EMAIL}),
    ("users.*.email", {"users": {"ann@example.org": {"email": EMAIL}}}),
    ("emails", {"emails.0": EMAIL}),
    ("emails", {"emails[]": EMAIL}),
    ('"user.email"', {"user": {"email": EMAIL}}),
    ('"users[0].email"', {"users": [{"email": EMAIL}]}),
    ('a."b.c"', {"a.b": {"c": EMAIL}}),
    ('"."', {".": EMAIL}),
    ("user.email", {"schema": None, "payload": {"user.email": EMAIL}}),
    ("after.email", {"before.email": EMAIL, "after": None}),
    ("after.email", {"before_email": EMAIL, "after_email": None, "op": "d"}),
    ("..email", {"body": json.dumps({"user.email": EMAIL})}),
    ("user.email", f"level=info user.email={EMAIL}".encode()),
]


@pytest.mark.parametrize("part", ["key", "value"])
@pytest.mark.parametrize(("path", "payload"), MATCHES, ids=str)
def test_masks_and_rules_find_a_flattened_name(part, path, payload):
    payload = payload if isinstance(payload, bytes) else json.dumps(payload).encode()
    record, source = message(payload) if part == "value" else message(b"1", payload), f"{part}:{path}"
    for flag, mask in (("redact", "[redacted]"), ("hash", hashed(EMAIL))):
        for masked in (shown(masking(**{flag: (source,)}), record), swept(record, **{flag: (source,)})):
            assert (EMAIL in str(masked), mask in str(masked)) == (False, True)
    assert shown(masking(f"{source}={EMAIL}"), record)["withheld"]
    assert swept(record, f"{source}={EMAIL}")["withheld"]
    assert EMAIL in str(shown(masking(f"{source}=other"), record))


@pytest.mark.parametrize(
    ("source", "value"),
    [
        ("value:email", {"user.email": 1}),
        (
            "value:user.email",
            {"user.emails": 1, "superuser.email": 1, "user.work.email": 1, "user_emails": 1},
        ),
        ("value:..id", {"order_id": 1, "user.order_id": 1}),
        ("value:users[0].email", {"users.1.email": 1}),
        ("value:after_tax", {"before_tax": 1, "after_fees": 1}),
        ("header:user", message({}, headers=[("user.email", b"1")])),
    ],
)
def test_other_names_are_left_alone(source, value):
    assert shown(masking(f"{source}=1", redact=(source,)), value) == shown(masking(), value)


def test_a_mask_takes_every_part_of_its_field_but_a_rule_needs_the_value_itself():
    value = {"user.age": 42, "user.name": "ann"}
    assert shown(masking(redact=("value:user",)), value)["value"] == dict.fromkeys(value, "[redacted]")
    assert shown(masking("value:user=42"), value)["value"] == value
    assert shown(masking("value:users=ann"), {"users.0.name": "ann"})["withheld"]


@pytest.mark.parametrize("source", ["value:user", "value:user.id", "value:..id"])
def test_keep_does_not_publish_more_for_flattened_names_or_json_after_a_prefix(source):
    value = {"user.id": 1, "user_id": 1, "user": 'got {"id": 1}' if source != "value:user" else None}
    assert "1" not in str(shown(masking(keep=(source,)), value)["value"])


def test_keep_takes_a_flattened_name_in_quotes_and_no_nested_field_for_it():
    value = {"user.id": 1, "user": {"id": 2}}
    reader = masking(keep=('value:"user.id"',), hash=("value:user.id",))
    assert shown(reader, value)["value"] == {"user.id": hashed("1")}


def test_a_truncated_record_is_withheld_if_a_flattened_array_may_go_on():
    value = {"users.0.name": "bob", "x": PADDING, "users.1.name": "ann"}
    assert swept(value, "value:users.name=ann")["withheld"]
    value = {"user.name": "bob", "ids.0": 1, "x": PADDING}
    assert swept(value, "value:user.name=ann") == swept(value)


def test_a_repeated_flattened_name_in_logfmt_is_withheld_by_a_rule():
    assert shown(masking('value:"user.id"=1'), b"user.id=1 user.id=2")["withheld"]


def test_a_rule_knows_that_a_flattened_mask_has_removed_its_value():
    assert masking(redact=("value:..email",)).redactor.is_masked_away('value:"user.email"=a')


def test_a_sampler_that_was_given_both_spellings_keeps_its_history():
    one, both = defined(redact=("value:a.b",)), defined(redact=("value:a.b", 'value:"a.b"'))
    assert is_stricter(both, one, "name")


_steps = st.lists(st.sampled_from(["a", "b", 0, 1]), min_size=1, max_size=5)
_masks = st.lists(st.sampled_from(["a", "b", 0, EVERY_ELEMENT]), min_size=1, max_size=3)


@given(_steps, st.lists(st.sampled_from([".", "[", None]), min_size=5, max_size=5), _masks, st.booleans())
@documents.unhurried
def test_every_way_to_flatten_a_field_is_masked_and_erased_as_the_nested_field_is(steps, joints, mask, deep):
    nested, flattened = "secret", "secret"
    for step, joint in zip(reversed(steps), joints, strict=False):
        nested = {step: nested} if isinstance(step, str) else [None] * step + [nested]
        if joint and isinstance(flattened, dict):
            ((name, value),) = flattened.items()
            flattened = {f"{step}.{name}" if joint == "." else f"{step}[{name}]": value}
        else:
            flattened = {str(step): flattened}
    source = str(Selector("value", tuple(mask)))
    source = source.replace(":", ":..") if deep and isinstance(mask[0], str) else source
    masked = ["secret" in str(shown(masking(redact=(source,)), it)) for it in (nested, flattened)]
    assert masked[0] == masked[1]
    if mask[-1] == steps[-1] and shown(masking(f"{source}=secret"), flattened).get("withheld"):
        assert shown(masking(f"{source}=secret"), nested)["withheld"]
