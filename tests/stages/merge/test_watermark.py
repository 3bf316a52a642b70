import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from kreservoir.core.formats.flush import PartitionTime
from kreservoir.core.records import Partition
from kreservoir.stages.merge.flush_ledger import watermark


def mark(*clocks):
    return watermark({Partition("in", n): clock for n, clock in enumerate(clocks)}, {"in": len(clocks)})


def idle(highest, at, silent_for):
    return PartitionTime(highest, idle_at_ms=at, idle_for_ms=silent_for)


@pytest.mark.parametrize(
    ("clocks", "expected"),
    [
        pytest.param([PartitionTime(70), PartitionTime(50)], 50, id="the slowest partition sets it"),
        pytest.param([PartitionTime(70), PartitionTime(0)], 0, id="the epoch is a time"),
        pytest.param([PartitionTime(70), PartitionTime()], None, id="one with no time yet holds it"),
        pytest.param(
            [PartitionTime(70), PartitionTime(90, holds_windows=True)],
            None,
            id="one short of a fixed end holds it",
        ),
        pytest.param([PartitionTime(70), idle(10, 900, 60)], 70, id="an idle one is left behind"),
        pytest.param([PartitionTime(70), idle(None, 900, 60)], 70, id="so is an empty one"),
        pytest.param([PartitionTime(950), idle(10, 900, 60)], 900, id="but not past its last report"),
        pytest.param([idle(70, 900, 60), idle(10, 900, 200)], 130, id="all idle: on by the shortest silence"),
        pytest.param([idle(880, 910, 60), idle(10, 900, 200)], 900, id="all idle: not past any report"),
        pytest.param([idle(None, 900, 60)], 900, id="all idle and empty"),
        pytest.param([], None, id="no input"),
    ],
)
def test_the_rules_of_time(clocks, expected):
    assert mark(*clocks) == expected


def test_every_partition_of_every_input_counts_and_no_other():
    clocks = {
        Partition("a", 0): PartitionTime(70),
        Partition("b", 0): PartitionTime(60),
        Partition("gone", 0): PartitionTime(1),
    }

    assert watermark(clocks, {"a": 1, "b": 1}) == 60
    assert watermark(clocks, {"a": 2, "b": 1}) is None


TIMES = st.integers(-100, 100)


@settings(deadline=None)
@given(
    st.lists(st.builds(PartitionTime, TIMES, st.none() | TIMES, st.integers(0, 100)), min_size=1, max_size=4)
)
def test_the_watermark_passes_no_active_partition_and_no_idle_report_in_any_order(clocks):
    found = mark(*clocks)

    assert all(
        found <= (clock.max_event_time_ms if clock.idle_at_ms is None else clock.idle_at_ms)
        for clock in clocks
    )
    assert mark(*reversed(clocks)) == found
