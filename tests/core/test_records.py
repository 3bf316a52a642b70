import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from kreservoir.core.records import Batch, Partition, PartitionRun
from tests.support.messages import message

FIRST, SECOND = Partition("in", 0), Partition("in", 1)


@given(st.lists(st.integers(0, 30), max_size=20), st.integers(0, 20), st.integers(1, 50))
def test_the_parts_of_a_batch_hold_its_records_in_order_and_only_the_last_ends_it(sizes, cut, max_bytes):
    records, cut = [message(b"x" * size) for size in sizes], min(cut, len(sizes))
    runs = [
        run
        for run in (PartitionRun(FIRST, 0, cut), PartitionRun(SECOND, cut, len(sizes)))
        if run.start < run.stop
    ]
    batch = Batch(records, np.arange(len(sizes)), runs, {FIRST: 99}, [SECOND])
    *parts, last = batch.split(max_bytes)

    for partition in (FIRST, SECOND):
        assert [each for part in (*parts, last) for each in part.records_of(partition)] == list(
            batch.records_of(partition)
        )
    assert all(sum(len(each.value()) for each in part.records[1:]) < max_bytes for part in (*parts, last))
    assert not any(part.eof_offsets or part.out_of_range for part in parts)
    assert (last.eof_offsets, last.out_of_range) == ({FIRST: 99}, [SECOND])


@given(st.dictionaries(st.sampled_from([FIRST, SECOND]), st.integers(0, 12)))
def test_a_sampler_gets_only_its_own_partitions_of_a_batch_from_its_own_offsets(starts):
    offsets, runs = np.array([2, 3, 7, 0, 5]), [PartitionRun(FIRST, 0, 3), PartitionRun(SECOND, 3, 5)]
    batch = Batch([message(b"%d" % n) for n in range(5)], offsets, runs, {FIRST: 10})
    own = batch.starting_at(starts)

    for partition in (FIRST, SECOND):
        wanted = [each for each in batch.records_of(partition) if each[0] >= starts.get(partition, 99)]
        assert list(own.records_of(partition)) == wanted
    assert own.next_offsets() == {
        partition: end for partition, end in {FIRST: 10, SECOND: 6}.items() if end > starts.get(partition, 99)
    }
