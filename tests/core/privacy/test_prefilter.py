import json

import pytest
from hypothesis import example, given
from hypothesis import strategies as st

from kreservoir.core.formats.record import RecordContent
from tests.support import documents
from tests.support.flushes import packed
from tests.support.masking import masking
from tests.support.messages import message

_names = st.sampled_from(
    ["ss", "SS", "ß", "b", "before", "after", "b.ss", "b_ss", "ss.0", "ss[0].b", "b[ss]", "ss.b"]
)
_texts = ['a {"ss": 1}', "/?ss=1&b=2", "ss%3D1", "<ss>1<", "ss[0]=1", "a {ss: 1}", "%22ss%22%3A1"]
_values = st.recursive(
    st.sampled_from([1, "1", "{'ss': 1}", "[ss]", "É", None, True, *_texts]),
    lambda inner: (
        st.lists(inner, max_size=2) | st.dictionaries(_names, inner, max_size=3) | inner.map(json.dumps)
    ),
    max_leaves=5,
)
_payloads = st.builds(json.dumps, st.dictionaries(_names, _values), ensure_ascii=st.booleans()).map(
    str.encode
)
_rules = [
    "value:ss=1",
    "value:..ss=É",
    "value:b.ss=true",
    "value:ss[0]=1",
    "value:*=1",
    "value:after=1",
    "value:..ss=1",
    'value:"b.ss"=1',
    "value:ss.0=1",
    "key=k",
]


@given(st.lists(_payloads | st.binary(max_size=9), min_size=1, max_size=4), st.sampled_from(_rules))
@example(['{"ß":1}'.encode(), b'{"ss":"', b'{"SS" : "1"}', b'{"ss":[1]}', b'{"\\u0073s":1}'], "value:ss=1")
@documents.unhurried
def test_the_prefilter_misses_nothing_that_the_walk_finds(payloads, rule):
    reader = masking(rule, limit=1 << 16)
    contents = [RecordContent(b"k", payload, None, 7) for payload in payloads]
    bodies, _ = reader.encode([message(payload, b"k", timestamp=7) for payload in payloads])
    assert bodies == [reader.redactor.encode(content, content)[0] for content in contents]


@given(
    st.lists(_payloads | st.binary(max_size=9), min_size=1, max_size=4),
    st.sampled_from([*_rules, "value:value=1", "value:key=k", "header:h=1"]),
    st.sampled_from([20, 1 << 16]),
)
@example([b'{"ss":1}', b'{"ss":2}', b'{"b":"%b"}' % (b"x" * 30), b"ss=1"], "value:ss=1", 20)
@documents.unhurried
def test_the_prefilter_misses_nothing_among_stored_records(payloads, rule, limit):
    bodies, _ = masking(limit=limit).encode([message(payload, b"k", [("h", b"1")]) for payload in payloads])
    sample = [packed(1, "orders", 0, offset, body) for offset, body in enumerate(bodies)]
    redactor = masking(rule, limit=limit).redactor
    assert redactor.redact_candidates(sample) == list(map(redactor.redact_candidate, sample))


@pytest.mark.parametrize("value", [*_texts, {"ss.0": 1}, {"ss[0].b": 1}, {"b[ss]": 1}, {"ss": "ss=1"}])
def test_the_prefilter_passes_flattened_names_and_fields_in_strings(value):
    assert masking("value:..ss=1").redactor.prefilter([message({"ss": 2}), message({"a": value})]) == {1}


def test_only_records_with_the_value_are_walked():
    records = [message(b'{"user":{"id":%d},"name":"Zo\xc3\xab"}' % n) for n in range(100)]
    assert masking("value:user.id=7", "value:user.id=70").redactor.prefilter(records) == {7, 70}
