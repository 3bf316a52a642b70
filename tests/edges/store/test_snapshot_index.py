import itertools
import json
import random
import tracemalloc

import pytest

from kreservoir.core.errors import Failure
from kreservoir.edges.store.snapshot_index import SnapshotIndex, TopicIndex
from tests.support.snapshots import HOUR, messages, snapshot


def fed(pairs, *arguments):
    index = SnapshotIndex(*arguments)
    for message in pairs:
        index.add(*message)
    return index


def split(records=20, **options):
    return messages(range(records), message_bytes=1000, **options)


def sequences(latest):
    return [each.sequence for each in latest]


def test_parts_of_different_reservoirs_may_interleave():
    pairs = split(key=b"c") + split(key=b"b") + split(key=b"a", window=0) + split(key=b"a", window=HOUR)
    random.Random(1).shuffle(pairs)
    assert [len(each.records) for each in fed(pairs)] == [20] * 4


def test_parts_left_over_by_compaction_are_never_mixed_into_a_newer_snapshot():
    old, new = split(sequence=1), split(sequence=2)
    partial = fed(old[1:] + new[:1])
    assert (list(partial), partial.incomplete) == ([], 1)
    whole = fed(old[1:] + new)
    assert (sequences(whole), whole.incomplete) == ([2], 0)


def test_the_older_snapshot_stands_while_a_newer_one_is_incomplete():
    assert sequences(fed(split(sequence=1) + split(sequence=2)[:-1])) == [1]


def test_a_snapshot_that_shrank_outlives_the_tombstones_of_its_spare_parts():
    large = split()
    small = split(2, sequence=2, parts_before=len(large))
    assert small[-1][1] is None
    assert sequences(fed(large + small)) == sequences(fed(dict(large + small).items())) == [2]


def test_a_tombstone_removes_a_reservoir():
    pairs = split() + messages(key=b"other")
    tombstones = [(key, None) for key, _ in split()]
    assert [each.key for each in fed(pairs + tombstones)] == ["other"]


def test_an_older_snapshot_read_later_from_another_partition_does_not_win():
    latest = fed(messages(sequence=5))
    latest.add(*messages(sequence=4)[0], partition=1)
    assert sequences(latest) == [5]


def test_only_a_samplers_newest_generation_is_current():
    pairs = messages(key=b"gone", sequence=9) + messages(sequence=9) + messages(generation=2)
    pairs += messages(sampler="t", sequence=3)
    assert [(each.sampler, each.key, each.sequence) for each in fed(pairs)] == [("s", "k", 1)]


def test_other_samplers_and_keys_are_ignored_even_in_a_newer_format():
    [(key, value)] = messages(sampler="newer")
    newer = [(key, value.replace(b'"version":1', b'"version":2'))]
    latest = fed(newer + messages(key=None) + messages(key=b"null"), "s", {None})
    assert [each.key for each in latest] == [None]
    assert latest.assembler.samplers == {"s", "newer"}
    with pytest.raises(Failure, match="version 2"):
        fed(newer)


def test_foreign_messages_are_counted_and_change_nothing():
    [(key, value)] = messages()
    foreign = [(None, b"x"), (b"\xff", value), (b"{}", None), (key, b"junk"), (key, b'{"version":1}')]
    foreign += [(key, value.replace(b'"part":0', b'"part":7'))]
    latest = fed([(key, value), *foreign])
    assert (list(latest), latest.assembler.foreign_messages) == ([snapshot()], len(foreign))


def test_snapshots_are_sorted_by_key_and_window_and_lookalike_keys_stay_apart():
    order = [
        (key, window) for key in (None, b"", b"/w==", b"null", b"\xff") for window in (-HOUR, 0, 9 * HOUR)
    ]
    pairs = [pair for key, window in reversed(order) for pair in messages(key=key, window=window)]
    assert [(each.key_bytes, each.window.start) for each in fed(pairs)] == order


def test_a_successor_completes_what_was_begun():
    *first, last = split()
    assert fed(first).assembler.add(*last) == snapshot(range(20))


def published(at, **options):
    [(key, value)] = messages(**options)
    return key, json.dumps(json.loads(value) | {"published_at": at}).encode()


def test_a_reservoir_that_returns_starts_again_at_sequence_1_even_if_its_tombstone_was_compacted():
    assert sequences(fed([published(10, sequence=9), published(5, sequence=1)])) == [1]


def test_across_partitions_the_order_of_reading_does_not_matter():
    old, returned = published(10, sequence=9), published(30, sequence=1)
    former, tombstone, again = (*old, 0, 10), (old[0], None, 1, 20), (*returned, 1, 30)
    assert sequences(fed([former, tombstone])) == sequences(fed([tombstone, former])) == []
    for order in ([former, tombstone, again], [tombstone, former, again], [tombstone, again, former]):
        assert sequences(fed(order)) == [1]
    assert sequences(fed([again, (old[0], None, 0, 20)])) == [1]


def test_the_busiest_come_first_through_many_ties():
    counts = {b"%04d" % n: 1 + n % 2 * n % 3 for n in range(900)}
    index = fed(pair for key, seen in counts.items() for pair in messages(key=key, seen=seen))
    assert [each.key for each in index.summaries(sort="seen")] == sorted(
        counts, key=lambda it: (-counts[it], it)
    )


def test_a_listing_goes_on_while_snapshots_are_added_and_removed():
    index = fed(pair for n in range(600) for pair in messages(key=b"%03d" % n))
    listing = iter(index)
    assert next(listing).key == "000"
    index.add(messages(key=b"001")[0][0], None)
    index.add(*messages(key=b"z")[0])
    assert [each.key for each in listing] == [*(f"{n:03d}" for n in range(2, 600)), "z"]


@pytest.mark.parametrize("asked_early", [False, True])
def test_keys_are_listed_with_each_record_counted_once(asked_early):
    index = fed([])
    if asked_early:
        assert index.totals() == (0, 0)
    pairs = messages(key=b"Ann", window=0, seen=2) + messages(key=b"gone", window=0)
    for start, seen in ((0, 5), (HOUR // 2, 9), (HOUR, 7)):
        pairs += messages(key=b"Ann", window=start, seen=seen, sequence=2)
    pairs += [*messages(key=None, window=0, seen=20), (messages(key=b"gone", window=0)[0][0], None)]
    for pair in pairs:
        index.add(*pair)
    assert [each[:3] for each in index.keys(sort="seen")] == [(None, 20, 1), (b"Ann", 12, 3)]
    assert [each.key for each in index.keys("an") + index.keys("nul") + index.keys(offset=1)] == [
        b"Ann",
        None,
        b"Ann",
    ]
    assert index.totals() == (2, 32)


def test_the_parts_of_incomplete_snapshots_wait_on_disk():
    index, values = SnapshotIndex(), ["x" * 100_000] * 20
    tracemalloc.start()
    try:
        for key in range(10):
            for message in messages(values, b"%d" % key, message_bytes=300_000)[1:]:
                index.add(*message)
        held_bytes = tracemalloc.get_traced_memory()[0]
    finally:
        tracemalloc.stop()
    index.add(*messages(values, b"3", message_bytes=300_000)[0])

    assert held_bytes < 2 << 20
    assert (list(index), index.incomplete) == ([snapshot(values, b"3")], 9)


@pytest.mark.parametrize("on_disk", [True, False])
def test_a_tombstone_in_a_former_partition_leaves_the_parts_that_have_arrived(on_disk):
    first, *rest = split()
    index = SnapshotIndex(on_disk=on_disk)
    index.add(*first, partition=2)
    index.add(first[0], None, partition=0)
    for pair in rest:
        index.add(*pair, partition=2)
    assert list(index) == [snapshot(range(20))]


def test_samplers_that_share_a_topic_get_what_each_would_get_alone():
    pairs = []
    for n, sampler in enumerate("abc", 1):
        pairs += split(key=b"parts", sampler=sampler, seen=100 * n)
        pairs += messages(sampler=sampler, seen=n, window=n * HOUR) + messages(sampler=sampler, seen=n)
    pairs += [(messages(sampler="a")[0][0], None), *messages(key=b"new", sampler="b", generation=2)]
    pairs += split(key=b"unfinished", sampler="c")[1:]
    shared = TopicIndex(lambda sampler: True)
    for pair in pairs:
        shared.add(*pair)

    def answers(index):
        listings = list(index), list(index.summaries(sort="seen")), index.keys(), index.busiest(9)
        return *listings, index.totals(), index.windows(), len(index), bool(index), index.incomplete

    for sampler in "abcd":
        assert answers(shared.of(sampler)) == answers(fed(pairs, sampler))
    assert [len(shared.of(sampler)) for sampler in "abcd"] == [2, 1, 3, 0]


def test_a_tombstone_from_another_partition_holds_back_only_its_own_samplers_snapshot():
    shared = TopicIndex(lambda sampler: True)
    shared.add(published(10, sampler="a")[0], None, 1, 20)
    for sampler in "ab":
        shared.add(*published(10, sampler=sampler), 0, 10)
    assert [len(shared.of(sampler)) for sampler in "ab"] == [0, 1]


def test_a_sampler_that_is_not_wanted_is_not_parsed():
    [(key, value)] = messages(sampler="newer")
    shared = TopicIndex("s".__eq__)
    for pair in [(key, value.replace(b'"version":1', b'"version":2')), *messages()]:
        shared.add(*pair)
    assert [name for name, index in shared.indexes.items() if index] == ["s"]


@pytest.mark.parametrize(("keys", "sort"), [({b"0500"}, "key"), ({b"0500", b"x"}, "seen"), (None, "seen")])
def test_a_short_listing_does_not_scan_the_other_keys(keys, sort):
    index = fed(pair for n in range(2000) for pair in messages(key=b"%04d" % n, seen=1 + (n == 500)))
    next(index.summaries(sort="seen"))
    steps = []
    index._db.connection.set_progress_handler(lambda: steps.append(1), 1)
    if keys:
        assert [each.key for each in index.summaries(keys, sort=sort)] == [b"0500"]
    else:
        assert [each.key for each in itertools.islice(index.summaries(sort=sort), 2)] == [b"0500", b"0000"]
    assert len(steps) < (1000 if keys else 15_000)
