"""Hypothesis strategies for JSON as producers write it, and for what they send in its place."""

import json

from hypothesis import HealthCheck, settings
from hypothesis import strategies as st

unhurried = settings(max_examples=50, deadline=None, suppress_health_check=[HealthCheck.too_slow])
"""Documents are slow to generate. `make fuzz` searches further."""

NAMES = ["a", "b", "a.b", "é", 'q"', ""]
SOURCES = [
    "value:a",
    "value:b",
    "value:a.b",
    'value:"a.b"',
    "value:é",
    'value:"q\\""',
    'value:""',
    "value:a[0]",
    "value:[1].a",
]

_space = st.sampled_from(["", "", "", " ", "\n", "\r\n\t"])


def _strings(texts):
    return st.builds(lambda text, ascii: json.dumps(text, ensure_ascii=ascii), texts, st.booleans())


numbers = st.integers(-(10**21), 10**21).map(str) | st.sampled_from(
    ["0", "-0", "5", "5.0", "0.5e1", "1.10", "1E400", "1e-400", "1700000000", "1700000000123.9"]
)
plain_scalars = numbers | st.sampled_from(
    ["null", "true", "false", '"null"', '""', '"5"', '"abc"', '"1700000000"', '"2024-02-29T12:00:00+01:00"']
)
scalars = plain_scalars | _strings(st.text(max_size=5) | st.text('[]{}",:\\\n', max_size=4))


def _arrays(values):
    return st.lists(values, max_size=3).map(lambda items: f"[{','.join(items)}]")


def _objects(values):
    """Names may repeat."""
    member = st.tuples(_space, _strings(st.sampled_from(NAMES[:2] * 3 + NAMES)), _space, st.just(":"), values)
    return st.lists(member.map("".join), max_size=4).map(lambda members: f"{{{','.join(members)}}}")


def _spaced(values):
    return st.tuples(_space, values, _space).map("".join)


_values = st.recursive(
    _spaced(scalars), lambda inner: _spaced(_arrays(inner) | _objects(inner)), max_leaves=8
)
documents = (_objects(_values) | _values).map(str.encode)


def nested(depth: int) -> bytes:
    """An object with the field `a`, this many levels deep in all."""
    return b'{"a":"deep","b":%b}' % (b"[" * (depth - 1) + b"]" * (depth - 1))


NEARLY_JSON = [
    b'{"a":NaN}',
    b'{"a":"\\ud800"}',
    b'{"a":1,"b":"\\udc00"}',
    b'{"a":1,"b":"\xe9"}',
    b'{"a":1,"b":"\n"}',
    b'\xef\xbb\xbf{"a":1}',
    b'{"a":1}\0',
]
UNREADABLE = [
    b"",
    b" ",
    b"\xff",
    b'{"a":1',
    b'{"a":1}x',
    b'{"a":1,}',
    b'{"a":01}',
    b'{"a":1,"b":"\\x"}',
    nested(101),
    b"[" * 5000,
]
NOT_JSON = NEARLY_JSON + UNREADABLE


@st.composite
def _damaged(draw):
    document = draw(documents)
    at = draw(st.integers(0, len(document)))
    return document[:at] + draw(st.binary(max_size=1)) + document[at + draw(st.integers(0, 1)) :]


payloads = st.one_of(documents, documents, _damaged(), st.sampled_from([None, nested(100), *NOT_JSON]))
