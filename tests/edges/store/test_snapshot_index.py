import random

import pytest

from kreservoir.core.errors import Failure
from kreservoir.edges.store.snapshot_index import SnapshotIndex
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


def test_other_samplers_and_keys_are_passed_over_even_in_a_newer_format():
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
    assert (list(latest), latest.assembler.foreign) == ([snapshot()], len(foreign))


def test_snapshots_are_sorted_by_key_and_window_and_lookalike_keys_stay_apart():
    order = [
        (key, window) for key in (None, b"", b"/w==", b"null", b"\xff") for window in (-HOUR, 0, 9 * HOUR)
    ]
    pairs = [pair for key, window in reversed(order) for pair in messages(key=key, window=window)]
    assert [(each.key_bytes, each.window.start) for each in fed(pairs)] == order


def test_a_successor_completes_what_was_begun():
    *first, last = split()
    assert fed(first).assembler.add(*last) == snapshot(range(20))
