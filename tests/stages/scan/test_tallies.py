import gc
import hashlib
import tracemalloc
from collections import Counter, defaultdict

import numpy as np
from hypothesis import given, settings
from hypothesis import strategies as st

from kreservoir.core.formats.candidate import unpack
from kreservoir.stages.scan.tallies import Tallies
from tests.support.flushes import packed, rows_of

ROOMY = 1 << 30


def offer(tallies, rows, first_offset=0):
    """Take (key, pane, rank) rows as a scanner does. Returns how many of them needed a candidate."""
    keys, panes, ranks = zip(*rows, strict=True)
    ranks = np.array(ranks, np.uint64)
    slots = tallies.slots(keys, np.array(panes))
    chosen = tallies.candidate_rows(slots, ranks)
    candidates = [packed(rows[row][2], "t", 0, first_offset + row, b"body") for row in chosen.tolist()]
    tallies.add(slots[chosen], ranks[chosen], candidates)
    tallies.count(slots)
    return len(chosen)


def scripts(ranks):
    """Batches, each with whether a drain follows it."""
    row = st.tuples(st.sampled_from([None, b"", b"a"]), st.sampled_from([-1, 0]), ranks)
    return st.lists(st.tuples(st.lists(row, min_size=1, max_size=30), st.booleans()), max_size=6)


HASHES = scripts(st.integers(0, 5) | st.integers(2**64 - 3, 2**64 - 1) | st.integers(0, 2**64 - 1))


@settings(deadline=None)
@given(HASHES, st.integers(1, 3), st.sampled_from([0, 400, 1000, ROOMY]))
def test_after_any_drain_the_tallies_so_far_hold_every_count_and_the_smallest_ranks(
    script, size, cache_bytes
):
    tallies = Tallies(size, cache_bytes)
    offered, drained, counts, offset = defaultdict(list), defaultdict(list), Counter(), 0
    for rows, drain in [*script, ([(b"a", 0, 1)], True)]:
        offer(tallies, rows, offset)
        for key, pane, rank in rows:
            offered[key, pane].append((rank, offset))
            offset += 1
        if drain:
            for key, pane, count, candidates in rows_of(tallies.drain()):
                counts[key, pane] += count
                drained[key, pane] += [(each.rank, each.offset) for each in map(unpack, candidates)]
            assert counts == {place: len(records) for place, records in offered.items()}
            for place, records in offered.items():
                assert sorted(drained[place])[: size + 1] == sorted(records)[: size + 1]
            assert (tallies.pending_bytes, rows_of(tallies.drain())) == (0, [])


def test_few_of_a_long_streams_records_need_a_candidate():
    tallies, random = Tallies(10, cache_bytes=ROOMY), np.random.default_rng(0)
    needed = 0
    for _ in range(200):
        needed += offer(tallies, [(b"k", 0, rank) for rank in random.integers(2**63, size=100).tolist()])
        assert len(tallies.drain().candidates) <= 11

    assert needed < 200  # The first batch, and then about 11 ln(200).


def test_a_key_whose_records_all_rank_too_high_is_still_counted():
    tallies = Tallies(1, cache_bytes=ROOMY)
    offer(tallies, [(b"k", 0, rank) for rank in (1, 2, 3)])
    tallies.drain()

    assert offer(tallies, [(b"k", 0, 9), (b"k", 0, 8)]) == 0
    assert rows_of(tallies.drain()) == [(b"k", 0, 2, [])]


def test_a_long_key_is_drained_as_its_digest_and_weighs_what_it_did():
    tallies, key = Tallies(1, cache_bytes=0), b"x" * 50_000
    offer(tallies, [(key, 0, 1), (b"short", 0, 2), (key, 0, 3)])

    assert tallies.pending_bytes > len(key)
    assert [(key, count) for key, _, count, _ in rows_of(tallies.drain())] == [
        (b"sha256:" + hashlib.sha256(key).hexdigest().encode(), 2),
        (b"short", 1),
    ]


def test_panes_that_have_passed_are_forgotten_long_before_the_cache_is_full():
    tallies, keys = Tallies(1, ROOMY), [b"%d" % n for n in range(20)]
    for pane in range(200):
        offer(tallies, [(key, pane, 1) for key in keys])
        tallies.drain()

    assert tallies.slots(keys, np.full(20, 200)).max() < 600  # Of 4,020 that there have been.


def test_quiet_keys_of_the_present_pane_keep_their_thresholds():
    tallies, keys = Tallies(1, ROOMY), [b"%d" % n for n in range(1000)]
    offer(tallies, [(key, 7, rank) for key in keys for rank in (1, 2, 3)])
    tallies.drain()
    offer(tallies, [(keys[0], 7, 9)], 3000)
    tallies.drain()

    assert offer(tallies, [(key, 7, 9) for key in keys], 4000) == 0


def test_memory_does_not_grow_with_the_keys_and_panes_that_have_passed():
    tallies, held = Tallies(1, cache_bytes=20_000), []
    tracemalloc.start()
    try:
        for pane in range(200):
            offer(tallies, [(b"%d" % n, pane, n) for n in range(20)])
            assert tallies.pending_bytes > 0
            tallies.drain()
            if pane in (49, 199):
                gc.collect()  # It also empties the interpreter's free lists.
                held.append(tracemalloc.get_traced_memory()[0])
    finally:
        tracemalloc.stop()

    assert held[1] - held[0] < 60_000  # The 3,000 slots in between would take over 300,000.
