import json
import math
import pickle
from decimal import Decimal

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from kreservoir import Snapshot
from kreservoir.core.errors import Failure
from kreservoir.core.snapshot.snapshot import NotASnapshot
from tests.support.snapshots import messages, snapshot

AWKWARD_JSON = [
    b"1e999",
    b"1e99999999999999999999999",
    b"7" * 5000,
    b"-0",
    b"0.10000000000000000000001",
    b'{"a":1,"a":2.50}',
    b'"\\u00e9 \\/"',
    b"null",
    b"[" * 100 + b"]" * 100,
]


@pytest.mark.parametrize("value", AWKWARD_JSON, ids=lambda value: value[:12].decode())
def test_any_json_value_survives_digit_for_digit(value):
    whole = snapshot([value])
    assert b'"value":%b,' % value in whole.to_json()
    assert whole.records[0].value_text == whole.rows()[0]["value"] == value.decode()
    assert Snapshot.parse(whole.to_json()) == whole
    assert "SampledRecord(in[0]@0" in repr(whole)


def test_values_are_python_objects():
    values = [b'{"a": [1, 2.5]}', b"plain", b"", b"\xff\x00", None, b"1e999", b"7" * 5000]
    assert [record.value for record in snapshot(values).records] == [
        *({"a": [1, 2.5]}, "plain", "", b"\xff\x00", None, math.inf, Decimal("7" * 5000))
    ]


@settings(max_examples=60, deadline=None)
@given(
    values=st.lists(st.none() | st.binary(max_size=1500) | st.text().map(str.encode), min_size=1, max_size=3),
    key=st.none() | st.binary(),
    headers=st.lists(st.tuples(st.text(), st.none() | st.binary()), max_size=2),
    window=st.none() | st.integers(-(2**50), 2**50),
)
def test_the_line_says_all_that_the_message_says(values, key, headers, window):
    [(_, message)] = messages(values, key, headers=headers, window=window, max_record_bytes=1024)
    parsed = Snapshot.parse(message)
    assert json.loads(parsed.to_json()) == json.loads(message)
    assert parsed.key_bytes == key


def test_a_line_is_one_line_whatever_the_message_was():
    [(_, message)] = messages([{"a": [1, "x\ny"]}])
    assert b"\n" not in Snapshot.parse(json.dumps(json.loads(message), indent=2)).to_json()


def test_parts_join_in_any_order_and_only_when_all_are_there():
    parts = [Snapshot.parse(value) for _, value in messages(range(20), message_bytes=1000)]
    assert len(parts) > 2
    assert Snapshot.join(reversed(parts)) == snapshot(range(20))
    later = Snapshot.parse(messages(range(20), message_bytes=1000, sequence=2)[0][1])
    for wrong in ([], parts[1:], parts[:-1], [parts[1], *parts[1:]], [later, *parts[1:]]):
        with pytest.raises(ValueError, match="not all the parts"):
            Snapshot.join(wrong)


@pytest.mark.parametrize(
    "message", [messages()[0][1].replace(b'"version":1', b'"version":2'), b'{"version":2}']
)
def test_a_newer_version_is_refused_whatever_its_shape(message):
    with pytest.raises(Failure, match=r"version 2.*Upgrade"):
        Snapshot.parse(message)


def test_added_members_are_tolerated():
    assert Snapshot.parse(b'{"new":1e999,' + messages()[0][1][1:]) == snapshot()


@pytest.mark.parametrize("message", [b"", b"\xff", b"[]", b'{"version":1}', b'{"a":' + b"[" * 100_000])
def test_other_bytes_are_not_a_snapshot(message):
    with pytest.raises(NotASnapshot):
        Snapshot.parse(message)


def test_a_snapshot_can_be_sent_to_another_process():
    assert pickle.loads(pickle.dumps(snapshot([{"a": 1}]))) == snapshot([{"a": 1}])
