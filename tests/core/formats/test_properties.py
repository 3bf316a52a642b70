"""The state and shuffle formats give back whatever they were given, and notice damage."""

import msgspec
import pytest
from hypothesis import example, given
from hypothesis import strategies as st

from kreservoir.core import rank
from kreservoir.core.errors import CorruptState, Failure
from kreservoir.core.formats import flush, framing, state
from kreservoir.core.formats.candidate import Candidate, pack, unpack
from kreservoir.core.records import Partition
from tests.support.documents import unhurried
from tests.support.flushes import buckets_by_shard, tallies_in, weighted_rank


def few(items):
    return st.lists(items, max_size=3)


ints = st.integers(-(2**63), 2**63 - 1)
floats = st.floats(allow_nan=False)
keys = st.none() | st.binary(max_size=4)
topics = st.sampled_from(["orders", "orders-2", "a.b-c_d"])
limits = st.integers(16, 200)
ranks = st.integers(0, 2) | st.integers(0, 2**64 - 1)
numbers, offsets = st.integers(0, 2**31 - 1), st.integers(0, 2**63 - 1)
bodies = st.binary().map(lambda data: data.replace(b"\n", b","))
originals = st.none() | st.binary(min_size=1) | st.just(b"\n\0\n")
unpacked = st.builds(Candidate, ranks, topics, numbers, offsets, bodies, floats, originals)
candidates = few(unpacked.map(pack))
partitions = st.builds(Partition, topics, st.integers(0, 2**31 - 1))
spans = st.dictionaries(partitions, st.tuples(ints, ints), max_size=2)
gaps = few(st.tuples(topics, ints, ints, ints))
clock = st.builds(flush.PartitionTime, st.none() | ints, st.none() | ints, ints, st.booleans())
clocks = st.dictionaries(partitions, clock, max_size=2)
coverages = st.builds(state.Coverage, spans, gaps)
closings = few(st.builds(state.WindowClosing, ints, coverages)).map(tuple)
progress = st.builds(state.ShuffleProgress, ints, ints, coverages, clocks, ints, ints, closings)
reservoirs = st.builds(state.StoredReservoir, ints, candidates, ints, ints, ints)
checkpoints = st.builds(state.Checkpoint, progress, ints, ints, ints)
buckets = few(st.builds(flush.Bucket, ints, ints, st.binary()))
inputs = st.dictionaries(topics, ints)
flushes = st.builds(flush.Flush, spans, gaps, inputs, clocks, st.booleans(), buckets)
places = st.tuples(st.none() | st.integers(state.MIN_TIME_MS, state.MAX_TIME_MS), st.integers(0, 63), keys)


@given(unpacked, unpacked)
@unhurried
def test_candidates_read_back_and_sort_by_rank_then_topic_partition_and_offset(one, other):
    assert unpack(pack(one)) == one
    if one[:4] != other[:4]:
        assert (pack(one) < pack(other)) == (one[:4] < other[:4])


@given(floats, floats)
@example(0.0, -0.0)
@unhurried
def test_weighted_ranks_keep_their_value_and_order_as_integers(one, other):
    assert rank.as_logarithm(weighted_rank(one)) == one
    assert (weighted_rank(one) < weighted_rank(other)) == (one < other)
    assert (weighted_rank(one) == weighted_rank(other)) == (one == other)


@given(reservoirs | checkpoints, limits)
@unhurried
def test_state_reads_back_from_rows_of_any_size(value, limit):
    rows = state.to_rows(b"name", value, limit)
    assert all(len(row) <= limit for _, row in rows)
    found, payload = state.read_rows(b"name", dict(rows).get)
    decode = state.decode_reservoir if isinstance(value, state.StoredReservoir) else state.decode_checkpoint
    assert (found, decode(payload)) == (rows, value)


@given(places, places)
@unhurried
def test_names_read_back_and_sort_by_window_then_bucket(one, other):
    names = [state.reservoir_name(*place) for place in (one, other)]
    assert state.parse_name(names[0]) == (one[0], one[2])
    assert (names[0] == names[1]) == (one == other)
    if None not in (one[0], other[0]) and one[:2] != other[:2]:
        assert (names[0] < names[1]) == (one[:2] < other[:2])


@given(flushes, limits)
@unhurried
def test_a_flush_reads_back_from_fragments_of_any_size(value, limit):
    fragments = list(flush.fragments(b"id", value, limit))
    assert all(len(fragment) <= limit for fragment in fragments)
    pieces, indexes, counts = zip(*(framing.unframe(b"id", it, "it") for it in fragments), strict=True)
    assert (list(indexes), set(counts)) == (list(range(len(fragments))), {len(fragments)})
    assert flush.decode_flush(b"".join(pieces)) == value


@given(few(st.tuples(keys, ints, ints, candidates)), st.integers(1, 256))
@unhurried
def test_each_tally_is_sent_once_to_its_keys_shard(tallies, shards):
    for shard, buckets in enumerate(buckets_by_shard(tallies, shards)):
        sent = [tally for bucket in buckets for tally in tallies_in(bucket.tallies)]
        expected = [tally for tally in tallies if flush.shard_of(tally[0], shards) == shard]
        assert sorted(sent, key=repr) == sorted(expected, key=repr)


@pytest.mark.parametrize("columns", [[[b"k"], [0], [], [0], []], [[b"k"], [0], [1], [2], [b"one"]]])
def test_tallies_whose_columns_disagree_are_refused(columns):
    with pytest.raises(CorruptState, match="damaged"):
        flush.decode_tallies(msgspec.msgpack.encode(columns))


def test_no_flipped_bit_or_lost_row_passes_for_other_state():
    reservoir = state.StoredReservoir(9, [pack(Candidate(1, "orders", 0, 5, b"body" * 5))], 3, 2, 1)
    rows = dict(state.to_rows(b"name", reservoir, 32))
    damaged = [rows | {key: None} for key in list(rows)[1:]]
    for key, row in rows.items():
        flips = (int.from_bytes(row) ^ 1 << bit for bit in range(8 * len(row)))
        damaged += [rows | {key: flip.to_bytes(len(row))} for flip in flips]
    for each in damaged:
        with pytest.raises(Failure):
            state.decode_reservoir(state.read_rows(b"name", each.get)[1])


def test_a_frame_is_bound_to_its_key():
    with pytest.raises(CorruptState, match="damaged"):
        framing.unframe(b"other", framing.frame(b"key", b"piece"), "it")
