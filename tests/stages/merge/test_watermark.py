import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from kreservoir.core.formats.flush import Clock
from kreservoir.core.log import Partition
from kreservoir.stages.merge.watermark import watermark


def mark(*clocks):
    return watermark({Partition("in", n): clock for n, clock in enumerate(clocks)}, {"in": len(clocks)})


def idle(highest, at, silent_for):
    return Clock(highest, idle_at=at, idle_for=silent_for)


@pytest.mark.parametrize(
    ("clocks", "expected"),
    [
        pytest.param([Clock(70), Clock(50)], 50, id="the slowest partition sets it"),
        pytest.param([Clock(70), Clock(0)], 0, id="the epoch is a time"),
        pytest.param([Clock(70), Clock()], None, id="one with no time yet holds it"),
        pytest.param([Clock(70), Clock(90, holding=True)], None, id="one short of a fixed end holds it"),
        pytest.param([Clock(70), idle(10, 900, 60)], 70, id="an idle one is left behind"),
        pytest.param([Clock(70), idle(None, 900, 60)], 70, id="so is an empty one"),
        pytest.param([Clock(950), idle(10, 900, 60)], 900, id="but not past its last report"),
        pytest.param([idle(70, 900, 60), idle(10, 900, 200)], 130, id="all idle: on by the shortest silence"),
        pytest.param([idle(880, 910, 60), idle(10, 900, 200)], 900, id="all idle: not past any report"),
        pytest.param([idle(None, 900, 60)], 900, id="all idle and empty"),
        pytest.param([], None, id="no input"),
    ],
)
def test_the_rules_of_time(clocks, expected):
    assert mark(*clocks) == expected


def test_every_partition_of_every_input_counts_and_no_other():
    clocks = {Partition("a", 0): Clock(70), Partition("b", 0): Clock(60), Partition("gone", 0): Clock(1)}

    assert watermark(clocks, {"a": 1, "b": 1}) == 60
    assert watermark(clocks, {"a": 2, "b": 1}) is None


TIMES = st.integers(-100, 100)


@settings(deadline=None)
@given(st.lists(st.builds(Clock, TIMES, st.none() | TIMES, st.integers(0, 100)), min_size=1, max_size=4))
def test_it_passes_no_active_partition_and_no_idle_ones_report_in_whichever_order(clocks):
    found = mark(*clocks)

    assert all(found <= (clock.highest if clock.idle_at is None else clock.idle_at) for clock in clocks)
    assert mark(*reversed(clocks)) == found
