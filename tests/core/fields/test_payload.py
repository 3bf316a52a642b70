"""What producers send in place of strict JSON."""

import json
from collections import Counter

import pytest
from hypothesis import given
from hypothesis import strategies as st

from kreservoir.core.fields import document, payload
from kreservoir.core.fields.filter import Filter
from kreservoir.core.fields.source import Source

NEARLY = [
    (b'\xef\xbb\xbf{"t":"a"}', {}),
    (b'{"t":"a","x":NaN}', {"x": "NaN"}),
    (
        b'{"t":"a","x":[Infinity,-Infinity,-nan,inf,"NaN inf"]}',
        {"x": ["Infinity", "-Infinity", "NaN", "Infinity", "NaN inf"]},
    ),
    (b'{"t":"a"}\0', {}),
    (b'{"t":"a"}\n\0\0\0', {}),
    (b'{"t":"a","city":"Z\xfcrich \x80"}', {"city": "Zürich €"}),
    (b'{"t":"a","cut":"\\ud83d","tab":"\t\\ud83d\\ude42"}', {"cut": "\ufffd", "tab": "\t🙂"}),
    ('{"t":"a"}'.encode("utf-16"), {}),
    ('{"t":"a"}'.encode("utf-16-le"), {}),
    (b'\xef\xbb\xbf{"t":"a","x":NaN,"c":"\xe9"}\0', {"x": "NaN", "c": "é"}),
    (b't=a msg="two words"', {"msg": "two words"}),
    (b't=a  e= q="\\"\\n\\x1b" path="C:\\dir"\n', {"e": "", "q": '"\n\x1b', "path": "C:\\dir"}),
    (b"t=a debug url=/?a=1", {"debug": True, "url": "/?a=1"}),
]


@pytest.mark.parametrize("other_records", [0, 20])
@pytest.mark.parametrize(("data", "rest"), NEARLY)
def test_a_repaired_payload_has_its_fields_and_a_strict_document(data, rest, other_records):
    unreadable = Counter()
    column = payload.extract([b'{"t":"b"}'] * other_records + [data], [("t",)], unreadable)["t",]
    assert document.texts_of(column) == [b"b"] * other_records + [b"a"]
    assert not unreadable
    assert document.is_json(payload.document_of(data))
    assert json.loads(payload.document_of(data)) == {"t": "a"} | rest


@pytest.mark.parametrize(
    ("data", "cause"),
    [
        (b'{"t":', "malformed_json"),
        (b'{"t":NaNa}', "malformed_json"),
        (b"[" * 200 + b"]" * 200, "too_deep"),
        (b"[INFO] t=a", "text"),
        (b"t=5 is the answer", "text"),
        (b"dGV4dA==", "text"),
        (b"t=a&u=b", "text"),
        (b"t=a\nu=b", "text"),
        (b't="open', "text"),
        (b"\x08\x96\x01", "binary"),
        (b"\0\0\0\0\7avro", "no_registry"),
        (b"\3\0" + bytes(range(20)), "glue"),
    ],
)
def test_what_stays_unreadable_is_counted_by_cause(data, cause):
    unreadable = Counter()
    assert payload.extract([data, b"", b"5", b"[]"], [("t",)], unreadable)["t",] == [document.NULL] * 4
    assert unreadable == {cause: 1}
    assert cause in payload.UNREADABLE_CAUSES


@pytest.mark.parametrize("line", [b"name=Ada Lovelace level=info", b"a=1,email=x b=2"])
def test_logfmt_in_which_a_mask_could_miss_is_ambiguous(line):
    assert payload.document_of(line)
    assert payload.document_of(line, unambiguous=True) is None


def test_nan_is_no_number():
    assert Source.parse("value:x").number("t", None, None, b'{"x":NaN}') is None
    assert Source.parse("value:y").number("t", None, None, b'{"x":NaN,"y":2}') == 2


@pytest.mark.parametrize(
    ("source", "text"),
    [
        ("match: (INFO|WARN) ", b"WARN"),
        (r"match:\d+ s", b"3 s"),
        ("match:(x)?slow", None),
        ("match:(none)", None),
    ],
)
def test_match_gives_the_first_group(source, text):
    parsed = Source.parse(source)
    assert str(parsed) == source
    assert parsed.text_of(parsed.field("t", None, None, b"12:00 WARN \xfc slow, 3 s INFO ")) == text


def decimal(field, scale="2"):
    name = "org.apache.kafka.connect.data.Decimal"
    return {"field": field, "type": "bytes", "name": name, "parameters": {"scale": scale}}


@pytest.mark.parametrize(
    ("path", "text"),
    [
        ("total", b"12.50"),
        ("after.debt", b"-0.001"),
        ("after.rates[0]", b"1250"),
        ("after.any", b"125.0"),
        ("after.plain", b"BOI="),
        ("after.numeric", b"1.5"),
        ("after.broken", b"!!!!"),
    ],
)
def test_connects_decimals_are_numbers(path, text):
    inner = [decimal("debt", "3"), {"field": "rates", "items": decimal(None, "0")}, {"field": "plain"}]
    inner += [
        decimal("numeric"),
        decimal("broken"),
        {"field": "any", "name": "io.debezium.data.VariableScaleDecimal"},
    ]
    after = {"debt": "/w==", "rates": ["BOI="], "plain": "BOI=", "numeric": 1.5, "broken": "!!!!"}
    value = json.dumps(
        {
            "schema": {"type": "struct", "fields": [decimal("total"), {"field": "after", "fields": inner}]},
            "payload": {"total": "BOI=", "after": after | {"any": {"scale": 1, "value": "BOI="}}},
        }
    ).encode()
    source = Source.parse(f"value:payload.{path}")
    assert source.text_of(source.field("t", None, None, value)) == text
    assert Filter.parse("value:payload.total>10").matches("t", None, None, value)


@given(st.text('[]{}"\\a', max_size=8), st.sampled_from([1, 30_000]), st.integers(99, 101))
def test_depth_counts_only_the_brackets_outside_strings(text, repeats, depth):
    inner = json.dumps([text * repeats, text])
    nested = "[" * 50 + inner + "," + "[" * (depth - 51) + inner + "]" * (depth - 1)
    assert document.is_too_deep(nested.encode()) == (depth > document.MAX_DEPTH)
    assert document.end_of_container(nested + ",[]", 0) == (None if depth > 100 else len(nested))
