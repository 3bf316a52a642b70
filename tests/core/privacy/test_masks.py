import json
from base64 import b64encode

import pytest
from hypothesis import given
from hypothesis import strategies as st

from kreservoir.core.fields.notation import EVERY_ELEMENT
from kreservoir.core.fields.payload import document_of
from kreservoir.core.formats.record import RecordContent
from kreservoir.core.privacy.masks import Masks
from kreservoir.core.privacy.selector import Selector
from kreservoir.core.sampler import Definition
from tests.support import documents, oracle
from tests.support.masking import hashed, masking
from tests.support.messages import message, shown


def apply(texts, key=None, value=None, headers=None):
    masks = Masks(Definition(seed="s", redact=tuple(texts.split())), None)
    content, withheld, _ = masks.apply(RecordContent(key, value, headers, 7))
    return (*content[:3], withheld)


@pytest.mark.parametrize(
    ("sources", "before", "after"),
    [
        ("value:a", ' {"a" :\t"s" ,\n"n": 1.10, "é":"\\u00e9"} ', ' {"a" :\t# ,\n"n": 1.10, "é":"\\u00e9"} '),
        ("value:a", '{"a":{"b":[1,"}"]},"b":{"a":1}}', '{"a":#,"b":{"a":1}}'),
        ("value:a", '{"a":1,"a":null,"\\u0061":3}', '{"a":#,"a":#,"\\u0061":#}'),
        ("value:a.b", '{"a":{"b":1},"a":{"b":2},"a":3}', '{"a":{"b":#},"a":{"b":#},"a":3}'),
        ("value:a[1]", '{"a":[0,1,2]}', '{"a":[0,#,2]}'),
        ("value:a[*].b", '{"a":[{"b":1},2,{"c":3,"b":4}]}', '{"a":[{"b":#},2,{"c":3,"b":#}]}'),
        ("value:[*][*]", "[[1,2],[],[3]]", "[[#,#],[],[#]]"),
        ("value:a.b value:a value:c", '{"c":1,"a":{"b":2}}', '{"c":#,"a":#}'),
        ("value:a", '{"A":1}', '{"A":#}'),
        ("value:a", '"a"', '"a"'),
        ("value:a", '{"n":%s,"a":1}' % ("9" * 5000), '{"n":%s,"a":#}' % ("9" * 5000)),
    ],
    ids=lambda text: text[:30],
)
def test_fields_are_replaced_and_every_other_byte_stays(sources, before, after):
    assert apply(sources, value=before.encode()) == (
        None,
        after.replace("#", '"[redacted]"').encode(),
        None,
        False,
    )


def test_keys_and_every_occurrence_of_a_header_are_redacted():
    headers = [("h", b"1"), ("other", b"2"), ("h", b"\xff")]
    hidden = [("h", b"[redacted]"), ("other", b"2"), ("h", b"[redacted]")]
    assert apply("key header:h", b"\xff", b"not json", headers) == (b"[redacted]", b"not json", hidden, False)
    assert apply("key:a", b'{"a":1}') == (b'{"a":"[redacted]"}', None, None, False)


UNREADABLE = [payload for payload in documents.NOT_JSON if document_of(payload) is None]


@pytest.mark.parametrize("payload", UNREADABLE, ids=range(len(UNREADABLE)))
def test_it_fails_closed(payload):
    assert apply("value:a", b"k", payload) == (b"k", None, None, True)
    assert apply("key:a", payload, b"v") == (None, None, None, True)


def test_a_tombstone_stays_one():
    assert apply("value:a key:a") == (None, None, None, False)


def redacted(value, paths):
    """On the oracle's tree, which keeps repeated names."""
    if () in paths:
        return "[redacted]"

    def below(*steps):
        return [path[1:] for path in paths if path[0] in steps]

    def member(name, child):
        if name == "a.b":  # A flattened name.
            return redacted(child, [path[1:] for path in below("a") if path[:1] in ((), ("b",))])
        return redacted(child, below(name))

    if type(value) is oracle.Object:
        return oracle.Object((name, member(name, child)) for name, child in value)
    if type(value) is list:
        named = [path for path in paths if isinstance(path[0], str)]
        return [redacted(child, below(index, EVERY_ELEMENT) + named) for index, child in enumerate(value)]
    return value


_paths = st.lists(st.sampled_from(["a", "a", "b", "é", 0, EVERY_ELEMENT]), min_size=1, max_size=2).map(tuple)


@given(documents.documents, st.lists(_paths, min_size=1, max_size=4))
@documents.unhurried
def test_editing_the_text_equals_editing_the_tree(payload, paths):
    masked = apply(" ".join(str(Selector("value", path)) for path in paths), value=payload)[1]
    assert oracle.parse_json(masked) == redacted(oracle.parse_json(payload), paths)


EMAIL = "a@example.com"
ROW = {"id": 1, "email": EMAIL}


@pytest.mark.parametrize(
    ("source", "record"),
    [
        ("value:email", {"Email": EMAIL}),
        ("value:straße", {"STRASSE": EMAIL}),
        ("value:email", [ROW]),
        ("value:email", message(json.dumps(ROW))),
        ("value:email", message(json.dumps(json.dumps(ROW)))),
        ("value:email", {"schema": {"type": "struct"}, "payload": ROW}),
        ("value:email", message(ROW, key=EMAIL.encode())),
        ("value:email", message(ROW, key=b'{"to":"mailto:a@example.com"}', headers=[("h", EMAIL.encode())])),
        ("value:users.email", {"users": [ROW, [ROW]]}),
        ("value:users.*.email", {"users": {"7": ROW}}),
        (
            "header:authorization",
            message(ROW["id"], headers=[("Authorization", b"Bearer " + EMAIL.encode())]),
        ),
        ("value:after.email", {"before": ROW, "after": None, "op": "d"}),
        ("value:after.email", {"schema": None, "payload": {"before": ROW, "after": ROW}}),
        ("value:..email", {"a": [{"b": json.dumps({"c": ROW})}]}),
        ("value:..email", {"body": json.dumps(ROW)[:-1]}),
    ],
)
def test_a_redacted_field_is_found_however_it_is_wrapped(source, record):
    assert EMAIL in str(shown(masking(), record))
    masked = shown(masking(redact=(source,)), record)
    assert EMAIL not in str(masked)
    assert "[redacted]" in str(masked)


def test_json_in_a_string_stays_json_in_a_string():
    value = shown(masking(redact=("value:..email",)), {"body": json.dumps(ROW), "note": "an email"})["value"]
    assert (json.loads(value["body"]), value["note"]) == ({"id": 1, "email": "[redacted]"}, "an email")


def test_documents_nested_in_strings_without_end_are_redacted_whole():
    value = json.dumps(ROW)
    for _ in range(12):
        value = "[" * 99 + json.dumps(value).replace("\\\\", "\\u005c").replace('\\"', "\\u0022") + "]" * 99
    assert "example" not in str(shown(masking(limit=1 << 20, redact=("value:..email",)), value.encode()))


def test_a_short_value_is_not_taken_for_a_copy():
    assert shown(masking(redact=("value:age",)), message({"age": 42}, key=b"42"))["key"] == "42"


def test_patterns_reach_every_text_and_leave_numbers_alone():
    value = b'{"a\\u0040example.com":["to a@example.com",12345,4111111111111111],'
    value += b'"s":"\\"a\\\\u0040example.com\\""}'
    record = message(value, b"12345", [(EMAIL, b"\xff " + EMAIL.encode())])
    masked = shown(masking(redact_pattern=("email", "card", r"\d{5}")), record)
    assert masked["value"] == {"[redacted]": ["to [redacted]", 12345, "[redacted]"], "s": '"[redacted]"'}
    assert masked["key"] == "[redacted]"
    assert masked["headers"] == [["[redacted]", b64encode(b"\xff [redacted]").decode(), "base64"]]


def test_patterns_mask_plain_text_and_withhold_nothing():
    masked = shown(masking(redact_pattern=("email",)), b"login by a@example.com failed")
    assert (masked["value"], "withheld" in masked) == ("login by [redacted] failed", False)


@pytest.mark.parametrize(
    ("keep", "before", "after"),
    [
        ("value:id", ROW, {"id": 1}),
        ("value:id", {"email": EMAIL}, {}),
        ("value:id", [ROW, EMAIL], [{"id": 1}, None]),
        ("value:id", EMAIL, "[redacted]"),
        ("value:a.id value:b", {"a": EMAIL, "b": [ROW], "c": ROW}, {"b": [ROW]}),
        ("value:a[1]", {"a": [0, 1, 2]}, {"a": [None, 1, None]}),
        ("value:..id", {"a": {"b": json.dumps(ROW)}, "c": {"d": 1}}, {"a": {"b": '{"id": 1}'}}),
        ("value:id", {"schema": {"a": 1}, "payload": ROW}, {"schema": None, "payload": {"id": 1}}),
        ("value:after.id", {"before": ROW, "after": ROW}, {"after": {"id": 1}}),
        ("header:h", ROW, {}),
        ("value", ROW, ROW),
    ],
)
def test_keep_drops_every_other_field(keep, before, after):
    assert shown(masking(keep=tuple(keep.split())), before)["value"] == after


def test_keep_drops_other_headers_and_a_key_that_is_not_the_reservoirs():
    record = message(ROW, b"key", [("Trace", b"1"), ("other", b"2")])
    kept = shown(masking(keep=("header:trace",)), record)
    assert (kept["key"], kept["headers"]) == ("key", [["Trace", "1"]])
    assert shown(masking(keep=("value:id",), key_by=()), record)["key"] is None
    assert shown(masking(keep=("key",), key_by=()), record)["key"] == "key"


def test_equal_values_get_equal_hashes_wherever_they_are():
    reader = masking(hash=("value:id", "value:ids", "value:none", "header:h", "key"))
    record = message({"id": 42, "ids": ["42", "é"], "none": None}, b"42", [("h", b"42")])
    masked, same = shown(reader, record), hashed("42")
    assert masked["value"] == {"id": same, "ids": [same, hashed("é")], "none": None}
    assert (masked["key"], masked["headers"]) == (same, [["h", same]])


def test_the_copy_of_a_hashed_field_is_hashed():
    assert shown(masking(hash=("value:email",)), message(ROW, EMAIL.encode()))["key"] == hashed(EMAIL)


def test_a_value_that_only_looks_like_a_hash_is_hashed():
    imitation = "hash:" + "0" * 32
    assert shown(masking(hash=("value:a",)), {"a": imitation})["value"] == {"a": hashed(imitation)}


@pytest.mark.parametrize("flag", ["redact", "keep", "hash"])
def test_a_payload_that_cannot_be_parsed_is_withheld_if_a_part_of_it_is_named(flag):
    masked = shown(masking(**{flag: ("value:id",)}), b'{"id": "a@example.com", ')
    assert (masked["value"], masked["withheld"]) == (None, True)


@pytest.mark.parametrize(
    "payload",
    [
        b'\xef\xbb\xbf{"email":"a@example.com"}',
        b'{"n":NaN,"email":"a@example.com"}\0',
        '{"name":"é","email":"a@example.com"}'.encode("latin-1"),
        '{"email":"a@example.com"}'.encode("utf-16"),
        b"level=info email=a@example.com",
        b"email=a@example.com email=b@example.com",
    ],
)
@pytest.mark.parametrize("masks", [{"redact": ("value:email",)}, {"redact_pattern": ("email",)}])
def test_what_is_nearly_json_is_masked_and_not_kept_as_it_came(payload, masks):
    reader = masking(window_ms=1000, **masks)
    (body,), originals = reader.encode([message(payload)])
    assert (b"[redacted]" in body, b"example" in body, originals) == (True, False, None)
    assert shown(masking("value:email=a@example.com"), payload).get("withheld")


def test_logfmt_that_may_hide_a_field_is_withheld():
    assert shown(masking(redact=("value:email",)), b"a=1 email=Ann a@example.com")["withheld"]
