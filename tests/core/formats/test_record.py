"""A sampled record's body: its JSON, its limits, and the way back to the bytes."""

import base64
import json

import pytest
from hypothesis import given
from hypothesis import strategies as st

from kreservoir.core.formats import record
from kreservoir.core.formats.record import RecordContent
from tests.support import documents
from tests.support.messages import message

LIMIT = 1024

# Text that JSON's escapes make six times as long, text of several bytes a character, and no text at all.
_long = st.builds(
    bytes.__mul__, st.sampled_from([b"x", b"\x01", b'"', "🙂".encode(), b"\xff"]), st.integers(0, 1500)
)
_data = st.none() | st.binary(max_size=6) | _long
_names = st.text(max_size=3) | st.builds(str.__mul__, st.sampled_from("h\x01"), st.integers(0, 900))
_headers = st.lists(st.tuples(_names, _data), max_size=3) | st.integers(0, 2000).map(
    lambda n: [("", None)] * n
)
contents = st.builds(RecordContent, _data, documents.payloads | _data, _headers, st.integers(-1, 2**63 - 1))


def members(body):
    return json.loads(b"{%b}" % body)


def parse_bytes(text, encoding=None):
    if text is None:
        return None
    return base64.b64decode(text) if encoding == "base64" else text.encode()


@pytest.mark.parametrize(
    ("value", "expected"),
    [
        (b'{"total": 1.10, "big": 1E400}', b'{"total": 1.10, "big": 1E400},"value_encoding":"json"'),
        (b' {\r\n"a":1}\n', b'{"a":1},"value_encoding":"json"'),
        (b"null", b'null,"value_encoding":"json"'),
        (b"plain\n", b'"plain\\n","value_encoding":"text"'),
        (b"", b'"","value_encoding":"text"'),
        (b"\xff\x00", b'"/wA=","value_encoding":"base64"'),
        (None, b"null"),
    ],
)
def test_a_value_is_json_digit_for_digit_or_else_text_or_base64(value, expected):
    body = record.encode(RecordContent(b"k", value, None, 7), LIMIT)
    assert body == b'"timestamp":7,"key":"k","headers":[],"value":' + expected


def test_binary_keys_and_headers_are_marked():
    headers = [("a", b"text"), ("a", b"\xfe"), ("b", None)]
    shown = members(record.encode(RecordContent(b"\xff", None, headers, 7), LIMIT))
    assert (shown["key"], shown["key_encoding"]) == ("/w==", "base64")
    assert shown["headers"] == [["a", "text"], ["a", "/g==", "base64"], ["b", None]]


def test_json_that_is_too_deep_is_shown_as_text():
    bodies = [
        record.encode(RecordContent(None, documents.nested(depth), None, 7), LIMIT) for depth in (100, 101)
    ]
    assert [members(body)["value_encoding"] for body in bodies] == ["json", "text"]


def test_the_limit_counts_key_value_and_headers():
    content = RecordContent(b"k" * 24, b"v" * 900, [("name", b"h" * 96)], 7)
    assert record.encode(content, LIMIT)
    assert record.encode(content, LIMIT - 1) is None


def test_text_is_not_cut_within_a_character():
    shown = members(record.encode_truncated(RecordContent(b"k", "🙂".encode() * 1000, None, 7), LIMIT, 4000))
    assert (shown["key"], shown["value"], shown["value_encoding"]) == ("k", "🙂" * 255, "text")
    assert (shown["truncated"], shown["value_bytes"]) == (True, 4000)


def test_a_large_key_or_header_leaves_the_value_half_the_room():
    headers = [("large", b"h" * 5000), ("small", b"kept")]
    shown = members(record.encode_truncated(RecordContent(b"k" * 5000, b"v" * 5000, headers, 7), LIMIT, 5000))
    assert shown["key"] == "k" * (LIMIT // 4)
    assert shown["headers"] == [["small", "kept"]]
    assert len(shown["value"]) >= LIMIT // 2


@given(contents)
@documents.unhurried
def test_a_whole_record_comes_back_byte_for_byte(content):
    body = record.encode(content, 8 * LIMIT)
    if body is not None:
        assert len(body) <= record.max_body_bytes(8 * LIMIT)
        assert b"\n" not in body
        restored = record.restore(body, record.encode_original(content, body))
        assert restored == content._replace(headers=content.headers or None)


@given(contents, st.booleans())
@documents.unhurried
def test_a_truncated_record_is_a_bounded_beginning_of_the_whole(content, withheld):
    body = record.encode_truncated(content, LIMIT, 2**31, withheld=withheld)
    assert len(body) <= record.max_body_bytes(LIMIT)
    shown = members(body)
    key = parse_bytes(shown["key"], shown.get("key_encoding"))
    value = parse_bytes(shown["value"], shown.get("value_encoding"))
    headers = [(name, parse_bytes(*data)) for name, *data in shown["headers"]]
    assert RecordContent(key, value, headers, 0).size <= LIMIT
    assert key is content.key is None or content.key.startswith(key)
    assert value is content.value is None or content.value.startswith(value)
    assert all(header in content.headers for header in headers)
    assert record.restore(body, None) is None


@given(
    st.lists(
        contents | st.builds(RecordContent, st.just(b"k"), documents.documents, st.none(), st.just(7)),
        max_size=10,
    )
)
@documents.unhurried
def test_the_fast_path_writes_what_the_slow_one_would(batch):
    messages = [message(it.value, it.key, it.headers, it.timestamp) for it in batch]
    for each, body in zip(messages, record.encode_plain(messages, LIMIT), strict=True):
        content = RecordContent(each.key(), each.value(), each.headers() or None, each.timestamp()[1])
        if body is not None:
            assert body == record.encode(content, LIMIT)
            assert record.restore(body, None) == content


def test_the_usual_record_takes_the_fast_path():
    assert all(record.encode_plain([message({"a": 1}, b"k", [("h", b"v")]), message([1])], LIMIT))
