import json
import math

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from kreservoir.core.errors import Failure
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
    reservoir, key=b"k", window=None, *, name="s", message_bytes=1 << 20, omit_offsets=False, **definition
):
    definition = Definition(seed="", window_ms=None if window is None else 1000, **definition)
    encoder = SnapshotEncoder(
        Names(name, "out"), definition, 17, omit_offsets=omit_offsets, message_bytes=message_bytes
    )
    return encoder.encode(
        key, window, reservoir, encoder.shared_members(COVERAGE, 12.5, final=window is not None)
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


def test_a_record_that_fits_in_no_message_is_refused_with_a_way_out():
    with pytest.raises(Failure, match=r"does not fit in a message.*--omit-offsets"):
        publish(StoredReservoir(2, candidates(1, 900)), message_bytes=1000)
