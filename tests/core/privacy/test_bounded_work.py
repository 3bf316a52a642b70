"""The work for one record is bounded by its size, and by a fixed amount, whatever the masks and the record.

Work is counted and not timed: the lines of Python that run, and the peak of the memory that is allocated.
"""

import json
import sys
import tracemalloc

import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st

from kreservoir.core.privacy import selector
from kreservoir.core.privacy.selector import fold_case
from tests.support.masking import hashed, masking
from tests.support.messages import batch, message, shown

LINES_PER_BYTE = 300
MEMORY_PER_BYTE = 300
FIXED_LINES = 50_000
FIXED_MEMORY = 1 << 20


def emails(count):
    return [f"user{n}@example.com" for n in range(count)]


def repeated(item, count):
    return b'{"a":[%b]}' % b",".join([item] * count)


def with_copies(count):
    return message({"a": emails(count)}, b"key", [("a", f"to {it}".encode()) for it in emails(count)])


def nested(data, depth):
    return b'{"a":' * depth + data + b"}" * depth


SHAPES = {
    "long array": lambda n: message(repeated(b'{"a":1}', n)),
    "wide object": lambda n: message(dict.fromkeys(emails(n), 1)),
    "copies in headers": with_copies,
    "values and headers": lambda n: message({"a": [10**7 + i for i in range(n)]}, None, [("", b"four")] * n),
    "copies in the key": lambda n: message({"a": emails(n)}, json.dumps(emails(n)).encode()),
    "too deep": lambda n: message(nested(b"1", n)),
    "deep array": lambda n: message(nested(repeated(b"[]", n), 90)),
    "deep numbers": lambda n: message(nested(repeated(b"1", n), 90)),
    "deep matches": lambda n: message(nested(repeated(b'{"a":1}', n), 90)),
    "arrays in arrays": lambda n: message(b'{"a":[' * 45 + repeated(b"1", n) + b"]}" * 45),
    "deep string": lambda n: message(nested(b'"%b"' % (b"x" * n), 90)),
    "JSON in strings": lambda n: message(repeated(json.dumps('{"a":[1]}').encode(), n)),
    "broken JSON": lambda n: message(repeated(b'"\1"', n)),
    "logfmt": lambda n: message(b"a=1 " * n),
    "digit groups": lambda n: message({"a": "4 " * n}),
    "many matches": lambda n: message(" ".join(emails(n)).encode()),
}
_selectors = st.lists(
    st.sampled_from(["value:a", "value:..a", "value:..b", "value:*.a", "value:a[*]", "header:*", "value"]),
    max_size=2,
    unique=True,
).map(tuple)
_settings = st.fixed_dictionaries(
    {},
    optional={
        "redact": _selectors,
        "hash": _selectors,
        "keep": _selectors,
        "redact_pattern": st.sampled_from([("email",), ("card", "jwt"), ("x(.*y)?",)]),
        "key_by": st.sampled_from([("value:b",), ("key:[0]", "header:a"), (r"match:(\w+)",)]),
        "where": st.sampled_from([("value:a not in 1,x,2024-01-01",), ("value:a[0]!~b",)]),
    },
)
_EVERY_MASK = dict.fromkeys(["redact", "hash", "keep"], ("value:..b", "value:a[*]")) | {
    "redact_pattern": ("card", "jwt")
}
_rules = st.lists(st.sampled_from(["value:..a=x", "value:a=x", "header:a=x"]), max_size=2, unique=True)


class TooMuchWork(BaseException):
    """No handler in the product catches this."""


def read_within(max_lines, reader, record):
    """Count a record and encode it, as scan does. Stop as soon as that has run too many lines."""
    lines = 0

    def count(*_):
        nonlocal lines
        if (lines := lines + 1) > max_lines:
            raise TooMuchWork(f"over {max_lines:,} lines")
        return count

    records, before = batch(record), sys.gettrace()
    sys.settrace(count)
    try:
        reader.columns(records)
        reader.encode(records.records)
    finally:
        sys.settrace(before)


def peak_bytes(reader, record):
    records = batch(record)
    tracemalloc.start()
    try:
        reader.columns(records)
        reader.encode(records.records)
        return tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()


def size_of(record):
    """A header takes at least two bytes in Kafka."""
    headers = sum(2 + len(name) + len(data) for name, data in record.headers() or ())
    return len(record.key() or b"") + len(record.value()) + headers


@given(st.sampled_from(list(SHAPES)), st.sampled_from([1, 30, 1000, 3000]), _settings, _rules)
@example("values and headers", 3000, {"redact": ("value:a",)}, [])
@example("deep array", 1000, {}, ["value:..a=x"])
@example("arrays in arrays", 1000, {}, ["value:..a=x"])
@example("arrays in arrays", 3000, {"redact": ("value:*.a", "value:..b")}, ["value:..a=x"])
@example("digit groups", 3000, {"redact_pattern": ("card", "jwt"), "key_by": (r"match:(\w+)",)}, [])
@example("too deep", 30, _EVERY_MASK, ["value:..a=x", "value:a=x"])
@example("deep numbers", 1000, _EVERY_MASK, ["value:..a=x", "value:a=x"])
@settings(max_examples=40)
def test_the_work_for_a_record_is_bounded_by_its_size(shape, count, flags, rules):
    record = SHAPES[shape](count)
    size = size_of(record)
    read_within(FIXED_LINES + LINES_PER_BYTE * size, masking(*rules, **flags), record)
    assert peak_bytes(masking(*rules, **flags), record) <= FIXED_MEMORY + MEMORY_PER_BYTE * size


def in_strings(depth, text):
    for _ in range(depth):
        text = "a " + json.dumps({"a": text}).replace("\\\\", "\\u005c").replace('\\"', "\\u0022")
    return text


TEXTS = {
    "documents": lambda n: 'a={"a":1}' * n,
    "unclosed documents": lambda n: "x" + '{"b":' * n,
    "invalid documents": lambda n: 'x {"b"}' * n,
    "documents in documents": lambda n: in_strings(12, 'x {"b":1}' * n),
    "mentions": lambda n: "a=,,,,,,%2c " * n,
    "almost mentions": lambda n: "'" + "a." * n,
    "escapes": lambda n: "\\u0061" * n + "=",
    "printed groups": lambda n: "%20" + "4111." * n,
    "parts of a name": lambda n: json.dumps({"a." * n: 1}),
    "indexes in a name": lambda n: json.dumps({".".join(map(str, range(n))): 1}),
}


@pytest.mark.parametrize("count", [1, 1000])
@pytest.mark.parametrize("text", TEXTS)
def test_the_work_for_flattened_names_and_fields_in_strings_is_bounded_too(text, count):
    def reader():
        masks = {"redact": ("value:..b", "value:*.*.c"), "hash": ("value:..a.b",)}
        return masking("value:..a=x", "value:a.*=x", redact_pattern=("card", "jwt"), **masks)

    peak_bytes(reader(), message({"a": TEXTS[text](2)}))  # A process compiles its patterns only once.
    record = message({"a": TEXTS[text](count)})
    read_within(FIXED_LINES + LINES_PER_BYTE * size_of(record), reader(), record)
    assert peak_bytes(reader(), record) <= FIXED_MEMORY + MEMORY_PER_BYTE * size_of(record)


@pytest.mark.parametrize("shape", ["long array", "too deep", "broken JSON", "logfmt", "digit groups"])
def test_beyond_the_size_limit_the_work_does_not_grow(shape):
    reader = masking("value:..a=x", redact=("value:..b",), redact_pattern=("card",), key_by=("value:b",))
    read_within(FIXED_LINES, reader, SHAPES[shape](5_000_000))


WITHHELD = {"key": None, "headers": [], "value": None, "withheld": True}


@pytest.mark.parametrize(
    ("flags", "value"),
    [
        ({"redact": ("value:..b",)}, repeated(b"1", 250_000)),
        ({"hash": ("value:a",)}, repeated(b"[[[[1]]]]", 50_000)),
        ({"keep": ("value:..b",)}, nested(b'"%b"' % (b"x" * 1_000_000), 90)),
        ({"redact_pattern": ("card",)}, b"4 " * 100_000),
        ({"redact_pattern": ("x(.*y)?",)}, b"x" * 1_000_000),
        ({"redact_pattern": ("email",)}, json.dumps(emails(30_000)).encode("utf-16")),
        ({"redact": ("value:..b",)}, {"a." * 250_000: 1}),
        ({"redact": ("value:..b",)}, {"a": TEXTS["documents"](50_000)}),
        ({"redact": ("value:..a",)}, {"b": TEXTS["almost mentions"](250_000)}),
    ],
    ids=[
        *("many values", "many hashes", "deep and long", "digit groups", "reading ahead", "not repaired"),
        *("parts of a name", "documents in a string", "almost mentions"),
    ],
)
def test_a_record_that_cannot_be_masked_in_bounded_work_is_withheld_whole(flags, value):
    costly, unmaskable = message(value, b"key", [("h", b"copy")]), []
    assert WITHHELD.items() <= shown(masking(**flags), costly).items()

    masking(**flags).encode([message(b"{}"), costly], unmaskable.append)
    assert unmaskable == [1]


def test_a_record_that_an_erasure_rule_cannot_search_is_erased():
    assert WITHHELD.items() <= shown(masking("value:..b=x", limit=1 << 20), repeated(b"1", 250_000)).items()


def test_an_erasure_rule_searches_a_thread_of_replies_however_deep_it_is():
    reply = b'{"author":"%b","text":"I agree with this.","score":1,"replies":[%b]}'
    thread = reply % (b"first", b"")
    for _ in range(45):
        thread = reply % (b"other", thread)
    whole = shown(masking(limit=1 << 16), thread)
    assert shown(masking("value:..replies=nobody", limit=1 << 16), thread) == whole
    assert shown(masking("value:..replies=first", limit=1 << 16), thread)["withheld"]


def test_a_deep_key_is_not_copied_for_each_level():
    record = SHAPES["deep string"](1_000_000)
    assert peak_bytes(masking(key_by=("value:a",)), record) < 20 * size_of(record)


def test_a_large_field_that_no_mask_enters_costs_no_steps():
    value = b'{"email":"private","b":%b}' % repeated(b'["]\\\\"]', 500_000)
    assert shown(masking(redact=("value:email",)), value)["value"].startswith('{"email":"[redacted]","b":')


def test_every_copy_of_ten_thousand_values_is_masked():
    headers = shown(masking(limit=1 << 20, hash=("value:a",)), with_copies(10_000))["headers"]
    assert headers == [["a", f"to {hashed(it)}"] for it in emails(10_000)]


def test_one_huge_record_does_not_end_the_mask_check(caplog):
    reader = masking(redact=("value:..emial",))
    reader.columns(batch(repeated(b"1", 3_000_000), {"email": "private"}))
    assert "but they have value:email" in caplog.text


def test_a_long_run_of_combining_marks_is_normalized_in_short_pieces(monkeypatch):
    assert fold_case("E\u0301" * 100) == "é" * 100
    lengths = []
    monkeypatch.setattr(selector, "normalize", lambda _, piece: lengths.append(len(piece)) or piece)
    fold_case("a" + "\u0301\u0316" * 1000)
    assert max(lengths) <= 30


@pytest.mark.parametrize("part", ["key", "header"])
def test_a_huge_key_or_header_is_not_escaped_before_it_is_truncated(part):
    huge = bytes(10_000_000)
    record = message({"a": 1}, huge) if part == "key" else message({"a": 1}, None, [("h", huge)])
    assert peak_bytes(masking(key_by=()), record) < 2 * len(huge)
    assert shown(masking(), record)["truncated"]
