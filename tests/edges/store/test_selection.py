import pytest

from kreservoir.core.errors import BadSettings
from kreservoir.core.formats.message import Window
from kreservoir.core.sampler import Definition
from kreservoir.edges.store.selection import Selection, select
from kreservoir.edges.store.snapshot_index import SnapshotIndex
from tests.support.snapshots import HOUR, ranked_window

COUNTS = {b"a": {0: 6, 1: 6, 2: 6}, b"b": {1: 10}}


@pytest.fixture
def chosen():
    index, definition = SnapshotIndex(), Definition(seed="s", size=4, window_ms=HOUR)
    for key, counts in COUNTS.items():
        records = [
            (100 * hour + n, hour * HOUR, hour + 1) for hour, count in counts.items() for n in range(count)
        ]
        for hour in counts:
            index.put(ranked_window(records, definition, hour * HOUR, key))
    return lambda **selection: list(select(index, Selection(**selection)))


def places(snapshots):
    return [f"{each.key}{each.window.start // HOUR}" for each in snapshots]


def test_a_range_takes_the_windows_that_overlap_it_and_leaves_out_its_end(chosen):
    assert places(chosen(since=HOUR, until=2 * HOUR)) == ["a1", "b1"]
    assert places(chosen(since=HOUR - 1, keys={b"a"})) == ["a0", "a1", "a2"]
    assert chosen(since=3 * HOUR, merge=True) == []


def test_merged_keys_share_one_span_and_sort_by_their_whole_count(chosen):
    assert places(chosen(sort="seen", limit=2)) == ["b1", "a0"]
    merged = chosen(merge=True, sort="seen")
    assert [(each.key, each.seen, each.window) for each in merged] == [
        ("a", 18, Window(0, 3 * HOUR)),
        ("b", 10, Window(0, 3 * HOUR)),
    ]


def test_a_filter_keeps_counts_and_probabilities_and_applies_after_the_merge(chosen):
    [whole], [filtered] = (chosen(keys={b"a"}, merge=True, where=where) for where in ((), ("value:x>1",)))
    assert filtered.records == tuple(each for each in whole.records if each.value["x"] > 1) != whole.records
    assert filtered.seen == 18
    assert places(chosen(where=("value:x=3",), limit=1)) == ["a2"]


def test_with_records_the_limit_counts_records(chosen):
    assert [len(each.records) for each in chosen(records=True, limit=6)] == [4, 2]


@pytest.mark.parametrize(
    ("selection", "warning"),
    [
        ({"records": True, "limit": 6}, "first 6 of 16 sampled records, from 2 of 4 snapshots"),
        ({"records": True, "limit": 8}, "first 8 of 16 sampled records, from 2 of 4 snapshots"),
        ({"records": True, "limit": 15, "sort": "seen"}, "first 15 of 16 sampled records, from 4 of 4"),
        ({"records": True, "limit": 4, "merge": True}, "first 4 of the sampled records, from 1 of the"),
        ({"limit": 3}, "first 3 of 4 snapshots"),
        ({"limit": 1, "where": ("value:x=2",)}, "first 1 of the snapshots"),
    ],
)
def test_a_limit_says_what_it_cut(chosen, caplog, selection, warning):
    chosen(**selection)
    [message] = caplog.messages
    assert warning in message
    assert ("no longer add up" in message) == ("records" in selection)


@pytest.mark.parametrize(
    "selection",
    [
        {"records": True, "limit": 16},
        {"limit": 4},
        {"limit": 2, "merge": True},
        {"limit": 1, "where": ("value:x=1",)},
        {"limit": 1, "sort": "seen"},
    ],
)
def test_a_limit_that_cuts_nothing_or_picks_the_busiest_says_nothing(chosen, caplog, selection):
    assert chosen(**selection)
    assert caplog.messages == []


def test_a_range_that_ends_before_it_begins_is_refused():
    with pytest.raises(BadSettings, match="--since must be earlier than --until"):
        Selection(since=2, until=1)


def test_a_merge_reports_its_growth_which_ends_when_the_sample_is_full():
    index, definition, sizes = SnapshotIndex(), Definition(seed="s", size=4, window_ms=HOUR), []
    records = [(n, n // 2 * HOUR, 1) for n in range(8)]
    for hour in range(4):
        index.put(ranked_window(records, definition, hour * HOUR))
    window_bytes = next(index.summaries()).bytes

    list(select(index, Selection(merge=True), check_merged_bytes=sizes.append))

    assert [round(size / window_bytes) for size in sizes] == [1, 2, 2, 2]
