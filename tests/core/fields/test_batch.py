"""A batch's columns against the oracle, and against the same records read one at a time."""

import hashlib
import json

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from kreservoir.core.fields import number, times
from kreservoir.core.fields.batch import BatchFields, shorten_keys
from kreservoir.core.fields.filter import Filter
from kreservoir.core.fields.payload_reader import PayloadReader
from kreservoir.core.fields.source import Source
from kreservoir.core.records import Batch, Partition, PartitionRun
from kreservoir.core.sampler import Definition
from tests.support import documents, oracle
from tests.support.messages import batch, message
from tests.support.record import Record

PLAIN = PayloadReader(Definition(seed="s"))

# A column of one kind takes the fast paths, and a single value of another kind sends it down the slow ones.
columns = st.one_of(
    st.lists(documents.payloads, min_size=1, max_size=12),
    *(
        st.lists(fields.map(lambda field: b'{"a": %b }' % field.encode()), min_size=1, max_size=12)
        for fields in (documents.plain_scalars, documents.numbers, st.integers(-(2**63), 2**63).map(str))
    ),
)
sources = st.lists(st.just("value:a") | st.sampled_from(documents.SOURCES), min_size=1, max_size=3)


def keys(key_by, *records):
    parsed = [Source.parse(text) for text in key_by]
    return BatchFields(batch(*records), parsed, PLAIN).keys(parsed)


@pytest.mark.parametrize(
    ("field", "key"),
    [
        ('"eu"', b"eu"),
        ('"\\u00e9\\n"', "é\n".encode()),
        ('""', b""),
        ("42", b"42"),
        ('"42"', b"42"),
        ("42.0", b"42.0"),
        ("12345678901234567890123", b"12345678901234567890123"),
        ("true", b"true"),
        ("null", None),
        ('"null"', b"null"),
        ('{ "z": [1, 2.50], "a": "\\u00e9" }', '{"a":"é","z":[1,2.50]}'.encode()),
        ('"first", "a": "last"', b"last"),
    ],
)
def test_a_field_is_a_key_by_its_text(field, key):
    assert keys(["value:a"], b'{"a": %b}' % field.encode()) == [key]


@pytest.mark.parametrize("other_records", [0, 20])
def test_what_is_not_json_has_no_fields(other_records):
    for payload in [None, *documents.UNREADABLE]:
        assert keys(["value:a"], *[{"a": 1}] * other_records, payload, {"a": 2}) == [b"1"] * other_records + [
            None,
            b"2",
        ]


@pytest.mark.parametrize("other_records", [0, 20])
def test_depth_counts_open_brackets_outside_strings(other_records):
    wide = {"a": "wide", "b": [[]] * 500, "c": '\\"' + "[" * 500}
    found = keys(["value:a"], documents.nested(100), documents.nested(101), wide, *[{}] * other_records)
    assert found[:3] == [b"deep", None, b"wide"]


def test_the_last_of_a_repeated_header_counts():
    headers = [None, [("h", b"1"), ("H", b"2")], [("h", b"1"), ("h", b"3")], [("h", b"1"), ("h", None)]]
    assert keys(["header:h"], *(message(headers=each) for each in headers)) == [None, b"1", b"3", None]


def test_each_run_has_its_own_topic():
    runs = [PartitionRun(Partition("a", 0), 0, 2), PartitionRun(Partition("b", 0), 2, 3)]
    fields = BatchFields(Batch([message()] * 3, np.arange(3), runs), [Source("topic")], PLAIN)
    assert fields.keys([Source("topic")]) == [b"a", b"a", b"b"]


def test_several_sources_make_a_json_array():
    record = message({"n": 42}, key=b'{"r":"eu"}', headers=[("h", b"\xff")])
    found = keys(["key:r", "value:n", "value:absent", "header:h"], record)
    assert found == [b'["eu","42",null,"base64:/w=="]']


def test_without_a_source_every_key_is_null():
    assert keys([], message(key=b"a"), message(key=b"b")) == [None, None]


def test_a_key_over_4_kib_becomes_its_digest():
    longest, over = b"x" * 4096, b"x" * 4097
    digest = f"sha256:{hashlib.sha256(over).hexdigest()}".encode()
    found = shorten_keys(keys(["key"], *(message(key=key) for key in (longest, over, None, b""))))
    assert found == [longest, digest, None, b""]


@given(columns, sources)
@documents.unhurried
def test_keys_equal_the_oracles(values, key_by):
    rules = oracle.Rules("s", key_by=tuple(key_by))
    assert keys(key_by, *values) == [oracle.key_of(rules, Record(None, value)) for value in values]


@given(columns, sources)
@documents.unhurried
def test_a_column_equals_its_records_read_one_at_a_time(values, texts):
    parsed = [Source.parse(text) for text in texts]
    fields, source = BatchFields(batch(*values), parsed, PLAIN), parsed[0]
    singly = [source.text_of(source.field("orders", None, None, value)) for value in values]
    assert fields.texts(source) == singly
    assert fields.times(source).tolist() == [times.parse_ms(text) for text in singly]
    weights = [None if np.isnan(weight) else weight for weight in fields.weights(source).tolist()]
    assert weights == [number.as_float(text) for text in singly]


@given(
    columns,
    st.sampled_from(["=", "!=", "<", "<=", ">", ">="]),
    st.sampled_from(["5", '"5"', "-1e3", "abc", "null", '"null"', json.dumps("")]),
)
@documents.unhurried
def test_filter_results_equal_the_oracles(values, op, literal):
    text = f"value:a{op}{literal}"
    where, rules = Filter.parse(text), oracle.Rules("s", where=(text,))
    expected = [oracle.skip_reason(rules, Record(None, value)) is None for value in values]
    assert BatchFields(batch(*values), [where.source], PLAIN).matches(where).tolist() == expected
    assert [where.matches("orders", None, None, value) for value in values] == expected
