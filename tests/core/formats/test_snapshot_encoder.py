import json
import math

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from kreservoir import Snapshot
from kreservoir.core.formats import record
from kreservoir.core.formats.candidate import unpack
from kreservoir.core.formats.message import raw_record, stored_gaps, stored_ranges
from kreservoir.core.formats.snapshot_encoder import SnapshotEncoder
from kreservoir.core.formats.state import Coverage, StoredReservoir
from kreservoir.core.records import Partition
from kreservoir.core.sampler import Definition, Names
from tests.support import oracle
from tests.support.flushes import packed, weighted_rank

COVERAGE = Coverage({Partition("in", 1): (5, 9), Partition("in", 0): (0, 2**40)}, [("in", 1, 6, 8)])


def candidates(*lengths):
    return [packed(n, "in", 0, n, b'"value":"%b"' % (b"x" * length)) for n, length in enumerate(lengths)]


def publish(
    reservoir,
    key=b"k",
    window=None,
    *,
    name="s",
    message_bytes=1 << 20,
    omit_offsets=False,
    coverage=COVERAGE,
    **definition,
):
    definition = Definition(seed="", window_ms=None if window is None else 1000, **definition)
    encoder = SnapshotEncoder(
        Names(name, "out"), definition, 17, omit_offsets=omit_offsets, message_bytes=message_bytes
    )
    return encoder.encode(
        key, window, reservoir, encoder.shared_members(coverage, 12.5, final=window is not None)
    )


def test_a_snapshot_says_what_it_covers_and_leaves_out_the_spare_candidate():
    reservoir = StoredReservoir(seen=8, candidates=candidates(1, 2, 3), sequence=4)
    [write] = publish(reservoir, window=-1000, size=2)

    assert (write.topic, reservoir.sequence, reservoir.parts) == ("out", 5, 1)
    assert json.loads(write.value) == {
        "version": 1,
        "sampler": "s",
        "generation": 17,
        "key": "k",
        "window": {"start": -1000, "end": 0},
        "seed": "",
        "final": True,
        "sequence": 5,
        "published_at": 12_500,
        "size": 2,
        "seen": 8,
        "part": 0,
        "parts": 1,
        "offsets": {"in": {"0": [0, 2**40], "1": [5, 9]}},
        "gaps": [["in", 1, 6, 8]],
        "records": [
            {"topic": "in", "partition": 0, "offset": 0, "probability": 0.25, "value": "x"},
            {"topic": "in", "partition": 0, "offset": 1, "probability": 0.25, "value": "xx"},
        ],
    }


def test_omitting_offsets_keeps_the_gaps():
    [write] = publish(StoredReservoir(1, candidates(1)), omit_offsets=True)

    assert json.loads(write.value).keys() & {"offsets", "gaps"} == {"gaps"}


@pytest.mark.parametrize(
    ("seen", "expected"), [(2, [1, 1]), (50, [1 - math.exp(-3 * 0.5), 1 - math.exp(-0.1 * 0.5)])]
)
def test_weighted_probabilities_follow_from_the_first_rank_that_is_left_out(seen, expected):
    ranked = [(-3.0, 3), (-2.0, 0.1), (math.log(0.5), 7)][:seen]
    held = [packed(weighted_rank(r), "in", 0, 0, b'"value":1', math.log(weight)) for r, weight in ranked]
    [write] = publish(StoredReservoir(seen, held), size=2, weight_by="bytes")

    assert [record["probability"] for record in json.loads(write.value)["records"]] == pytest.approx(expected)


@settings(deadline=None)
@given(
    st.none() | st.binary(max_size=8) | st.text(max_size=8).map(str.encode), st.none() | st.integers(-9, 9)
)
def test_any_key_is_written_as_documented_and_all_its_messages_share_a_route(key, window):
    writes = publish(StoredReservoir(2, candidates(300, 300)), key, window, message_bytes=900)

    assert [write.key for write in writes] == [oracle.message_key("s", key, window, part) for part in (0, 1)]
    assert {write.route or write.key for write in writes} == {oracle.message_key("s", key)}
    assert json.loads(writes[0].value).items() >= oracle.spell_key(key).items()


@settings(deadline=None)
@given(st.lists(st.integers(0, 200), min_size=1, max_size=15), st.integers(650, 1500), st.integers(0, 12))
def test_parts_fit_the_limit_join_to_the_whole_and_tombstone_those_left_over(lengths, limit, parts_before):
    [whole] = publish(StoredReservoir(len(lengths), candidates(*lengths)))
    reservoir = StoredReservoir(len(lengths), candidates(*lengths), parts=parts_before)
    writes = publish(reservoir, message_bytes=limit)
    parts = [json.loads(write.value) for write in writes[: reservoir.parts]]

    assert all(len(write.key) + len(write.value or b"") <= limit for write in writes)
    assert [(part["part"], part["parts"]) for part in parts] == [
        (n, reservoir.parts) for n in range(reservoir.parts)
    ]
    assert all(part["records"] for part in parts)
    records = [record for part in parts for record in part["records"]]
    assert all(
        part | {"part": 0, "parts": 1, "records": records} == json.loads(whole.value) for part in parts
    )
    assert [(write.key, write.value) for write in writes[reservoir.parts :]] == [
        (oracle.message_key("s", b"k", None, part), None) for part in range(reservoir.parts, parts_before)
    ]


def holding(*values):
    bodies = [record.encode(record.RecordContent(b"k", value, None, 7), 1 << 20) for value in values]
    return StoredReservoir(len(bodies), [packed(n, "in", 0, n, body) for n, body in enumerate(bodies)])


@pytest.mark.parametrize(
    "value", [b"x" * 5000, b"\x01" * 5000, b"\xff" * 5000, b'{"a":"%b"}' % (b"x" * 5000)]
)
def test_a_record_that_fits_in_no_message_is_truncated_in_the_snapshot_alone(value, caplog):
    reservoir = holding(b"small", value)
    stored = list(reservoir.candidates)
    writes = publish(reservoir, message_bytes=2000)
    small, large = Snapshot.join(Snapshot.parse(write.value) for write in writes).records

    assert all(len(write.key) + len(write.value) <= 2000 for write in writes)
    assert (small.value, small.truncated) == ("small", False)
    assert (large.truncated, large.value_bytes, large.offset, large.probability) == (True, len(value), 1, 1)
    assert len(raw_record(large).value) > 300
    assert value.startswith(raw_record(large).value)
    assert reservoir.candidates == stored
    assert "key 'k'" in caplog.text


def test_a_key_that_fits_in_no_message_is_named_and_not_published(caplog):
    reservoir = holding(b"small")

    assert publish(reservoir, b"\x01" * 1000, message_bytes=2000) == []
    assert (reservoir.sequence, reservoir.parts) == (0, 0)
    assert "is not published" in caplog.text
    assert "\x01" not in caplog.text


def test_offsets_that_fit_in_no_message_are_left_out_and_the_snapshot_says_so():
    coverage = Coverage({Partition("in", number): (0, 10**9) for number in range(200)})
    [write] = publish(holding(b"small"), message_bytes=2000, coverage=coverage)
    snapshot = Snapshot.parse(write.value)

    assert (snapshot.offsets, snapshot.partial_offsets, snapshot.records[0].value) == (None, True, "small")


def test_a_plain_name_means_the_newest_incarnation_and_reading_undoes_that():
    first, other = Partition("in", 0), Partition("in", 1)
    ranges = {first: (0, 9), first.in_incarnation(1): (0, 5), first.in_incarnation(2): (3, 4), other: (0, 1)}
    gaps = [("in", 0, 1, 2), ("in#2", 0, 3, 4)]
    reservoir = StoredReservoir(1, [packed(1, "in#2", 0, 3, record.erased_body(7))])
    [write] = publish(reservoir, coverage=Coverage(ranges, gaps))
    written, snapshot = json.loads(write.value), Snapshot.parse(write.value)

    assert written["offsets"] == {
        "in": {"0": [3, 4], "1": [0, 1]},
        "in#0": {"0": [0, 9]},
        "in#1": {"0": [0, 5]},
    }
    assert written["gaps"] == [["in#0", 0, 1, 2], ["in", 0, 3, 4]]
    assert written["incarnations"] == {"in": {"0": 2}}
    assert written["records"][0].items() >= {"topic": "in", "incarnation": 2, "offset": 3}.items()
    assert (stored_ranges(snapshot), stored_gaps(snapshot)) == (ranges, set(gaps))
    assert unpack(reservoir.candidates[0]).body == record.erased_body(7)


@pytest.mark.parametrize("key_by", [("key",), (), ("value:tenant", "header:zone")])
def test_a_snapshot_says_what_its_key_is_made_of_unless_that_is_the_kafka_key(key_by):
    encoder = SnapshotEncoder(
        Names("s", "out"), Definition(seed="", key_by=key_by), 1, omit_offsets=False, message_bytes=10_000
    )
    shared = encoder.shared_members(Coverage({}), 0, final=False)
    [write] = encoder.encode(b"k", None, holding(b"{}"), shared)
    assert (b'"key_by"' in write.value) == (key_by != ("key",))
    assert Snapshot.parse(write.value).key_by == key_by
    assert Snapshot.parse(Snapshot.parse(write.value).to_json()).key_by == key_by
