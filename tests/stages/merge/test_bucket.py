import tracemalloc
from collections import defaultdict
from itertools import count, islice

from hypothesis import given
from hypothesis import strategies as st

from kreservoir.core.formats.state import MAX_TIME_MS, MIN_TIME_MS, StoredReservoir
from kreservoir.core.sampler import Windows
from kreservoir.stages.merge.bucket import BucketTallies
from tests.support.flushes import buckets_by_shard, packed

TALLIES = st.lists(
    st.tuples(st.sampled_from([None, b"a", b"b"]), st.integers(-8, 8)), min_size=1, unique=True
)
FIRST_OPEN_WINDOWS = st.sampled_from([MIN_TIME_MS, *range(-100, 100, 10), MAX_TIME_MS])


def entries_of(offset, first_open_window, tallies):
    return [(offset, first_open_window, bucket.tallies) for bucket in buckets_by_shard(tallies, 1)[0]]


@given(st.lists(st.tuples(FIRST_OPEN_WINDOWS, TALLIES), min_size=1), st.integers(1, 5), st.integers(-1, 3))
def test_a_window_gains_the_tallies_that_came_while_it_was_open_and_that_it_lacks(flushes, panes, held):
    windows, ranks = Windows(10 * panes, 10, 0), count()
    entries, due, late = [], defaultdict(list), 0
    for offset, (first_open_window, places) in enumerate(flushes):
        tallies = [(key, pane, 3, [packed(next(ranks), "in", 0, 0, b"{}")]) for key, pane in places]
        entries += entries_of(offset, first_open_window, tallies)
        for key, pane, records, candidates in tallies:
            starts = windows.starts(pane, first_open_window)
            late += 0 if starts else records
            for start in starts:
                due[key, start] += candidates if offset > held else []

    bucket, found = BucketTallies(entries, windows), []
    for key, window, row_ranges in bucket.reservoirs():
        reservoir = StoredReservoir(last_flush_offset=held)
        assert bucket.add_to(reservoir, row_ranges) == reservoir.seen == 3 * len(reservoir.candidates)
        found.append(((key, window), sorted(reservoir.candidates)))

    assert found == sorted(due.items(), key=lambda item: (item[0][0] or b"", item[0][1]))
    assert bucket.late == late


def test_a_page_of_sliding_windows_takes_little_memory():
    tallies = [(b"k", pane, 1, []) for pane in range(5000)]
    bucket = BucketTallies(entries_of(0, MIN_TIME_MS, tallies), Windows(900, 1, 0))

    tracemalloc.start()
    try:
        page = list(islice(bucket.reservoirs(), 1000, 1128))
        peak_bytes = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()

    assert [bucket.add_to(StoredReservoir(), row_ranges) for _, _, row_ranges in page] == [900] * 128
    assert peak_bytes < 1 << 20
