import random

import pytest
from msgspec.structs import replace

from kreservoir import Snapshot, merge
from kreservoir.core.errors import BadSettings
from kreservoir.core.formats.message import Window
from kreservoir.core.sampler import Definition
from kreservoir.core.snapshot.merging import adjacent_windows, with_ranks
from tests.support.snapshots import HOUR, ranked_window, snapshot

MODES = {
    "uniform": {},
    "weighted": {"weight_by": "value:x"},
    "decayed": {"half_life_ms": HOUR // 4},
    "both": {"weight_by": "value:x", "half_life_ms": 60_000, "time_by": "value:at"},
}
modes = pytest.mark.parametrize("mode", MODES.values(), ids=MODES)


def log(seed, counts):
    """Return (offset, time, x) for each record. `counts` gives the number of records in each hour."""
    rng = random.Random(seed)
    times = [hour * HOUR + rng.randrange(HOUR) for hour, count in enumerate(counts) for _ in range(count)]
    return [(offset, time, round(rng.paretovariate(1), 3)) for offset, time in enumerate(times)]


def hours(records, mode, sizes):
    definitions = [Definition(seed="seed", size=size, window_ms=HOUR, **mode) for size in sizes]
    return [ranked_window(records, each, hour * HOUR) for hour, each in enumerate(definitions)]


def whole(records, mode, size, length):
    return ranked_window(records, Definition(seed="seed", size=size, window_ms=length * HOUR, **mode), 0)


def as_in_format_1(window):
    records = tuple(replace(each, log_weight=None) for each in window.records)
    return replace(window, seed=None, threshold=None, records=records)


@modes
@pytest.mark.parametrize("counts", [(40, 3, 90, 5, 6), (1, 2, 1, 1, 1), (1, 1, 1, 1, 1), (1, 1, 1, 1, 900)])
def test_merged_hours_are_the_long_window_record_for_record(mode, counts):
    for seed in range(5):
        records = log(seed, counts)
        merged, expected = merge(reversed(hours(records, mode, [5] * 5))), whole(records, mode, 5, 5)
        assert replace(merged, sequence=1) == expected
        assert Snapshot.parse(merged.to_json()) == merged


@modes
def test_windows_of_different_sizes_merge_at_the_smallest(mode):
    records = log(1, (50, 50, 50))
    assert merge(hours(records, mode, [9, 4, 20])).records == whole(records, mode, 4, 3).records


@modes
def test_merged_windows_merge_again(mode):
    first, *rest = hours(log(2, (30, 30, 30)), mode, [5] * 3)
    assert merge([first, merge(rest)]) == merge([first, *rest])


@modes
def test_windows_of_format_1_merge_given_the_definition(mode):
    records = log(3, (40, 3, 90))
    *old, new = hours(records, mode, [5] * 3)
    definition = Definition(seed="seed", **mode)
    merged = merge(with_ranks(each, definition) for each in [*map(as_in_format_1, old), new])
    expected = whole(records, mode, 5, 3).records
    assert [each.offset for each in merged.records] == [each.offset for each in expected]
    assert [each.probability for each in merged.records] == pytest.approx(
        [each.probability for each in expected]
    )


def test_windows_of_format_1_are_refused_rather_than_merged_by_a_guess():
    uniform, weighted = (
        [*map(as_in_format_1, hours(log(4, (50, 50)), mode, [20] * 2))] for mode in ({}, MODES["weighted"])
    )
    assert merge(uniform, seed="seed").seen == 100
    for windows, seed in ((uniform, None), (weighted, "seed")):
        with pytest.raises(BadSettings, match="how their records were ranked"):
            merge(windows, seed=seed)
    with pytest.raises(BadSettings, match="do not show their weights"):
        with_ranks(weighted[0], Definition(seed="seed", weight_by="value:masked"))


def test_what_cannot_be_merged_is_explained():
    first, second = hours(log(5, (9, 9)), {}, [5] * 2)
    for windows, reason in [
        ([], "no snapshots"),
        ([snapshot()], "no windows"),
        ([first, first], "overlap"),
        ([first, replace(second, window=Window(HOUR // 2, HOUR * 3 // 2))], "overlap"),
        ([first, replace(second, key="other")], "one key"),
        ([first, replace(second, records=second.records[:1])], "lacks some"),
    ]:
        with pytest.raises(BadSettings, match=reason):
            merge(windows)


@pytest.mark.parametrize(
    ("since", "until", "starts"),
    [(None, None, [0, 60]), (20, None, [20, 80]), (7, 100, [-20, 40]), (7, 99, [0, 60])],
)
def test_sliding_windows_are_chosen_end_to_end(since, until, starts):
    windows = [Window(start, start + 60) for start in range(-20, 100, 20)]
    assert [each.start for each in adjacent_windows(windows, since, until)] == starts
