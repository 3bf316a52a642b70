import pytest
from msgspec.structs import replace

from kreservoir.edges.store.selection import Selection
from kreservoir.edges.store.snapshot_index import SnapshotIndex
from kreservoir.edges.store.window_warnings import window_warnings
from tests.support.snapshots import HOUR, snapshot


def warnings(final, not_final=(), *, since=None, until=None, merge=False):
    """Windows are an hour long. They and the range are given in hours."""
    index = SnapshotIndex()
    for start in (*final, *not_final):
        index.put(replace(snapshot(window=int(start * HOUR)), final=start in final))
    since, until = (None if hours is None else int(hours * HOUR) for hours in (since, until))
    found = window_warnings(index, Selection(since=since, until=until, merge=merge))
    return [text.replace("1970-01-01T", "").replace(":00Z", "") for text in found]


@pytest.mark.parametrize(
    "selection",
    [
        {"since": 0, "until": 2},
        {"until": 2, "merge": True},
        {"since": 1, "until": 4},
        {"since": 2, "until": 4},
    ],
)
def test_a_range_of_whole_final_windows_needs_no_warning_even_if_some_had_no_records(selection):
    assert warnings([0, 1], [5], **selection) == []


@pytest.mark.parametrize("selection", [{}, {"merge": True}, {"since": 0}, {"since": 0, "until": 24}])
def test_windows_that_are_not_final_are_named(selection):
    [warning] = warnings([0], [1, 2], **selection)
    assert "2 windows are not final, so counts and samples from 01:00 to 03:00 may be incomplete" in warning


@pytest.mark.parametrize(("since", "until"), [(0.5, 2), (0, 1.5), (0.5, 1.5)])
@pytest.mark.parametrize("merge", [False, True])
def test_a_window_that_straddles_an_end_of_the_range_is_named(since, until, merge):
    [warning] = warnings([0, 1, 2], since=since, until=until, merge=merge)
    assert "this covers 00:00 to 02:00, which includes time outside" in warning


@pytest.mark.parametrize(("since", "until"), [(0, 24), (1, None), (24, 48)], ids=["part", "open", "empty"])
def test_a_range_beyond_the_newest_window_may_be_waiting_to_become_final(since, until):
    [warning] = warnings([0, 1], since=since, until=until)
    assert "nothing has been published for the time after 02:00" in warning
    assert "--final-only" in warning


def test_of_sliding_windows_only_those_that_a_merge_uses_count():
    assert warnings([0, 0.5, 1], [1.5], since=0, until=2, merge=True) == []
    assert len(warnings([0, 0.5, 1], [1.5], since=0, until=2)) == 2
    [warning] = warnings([0, 0.5], since=0, until=2, merge=True)
    assert "the time after 01:00" in warning


def test_a_sample_of_all_time_has_no_windows_to_choose_or_to_wait_for():
    index = SnapshotIndex()
    index.put(snapshot())
    assert list(window_warnings(index, Selection())) == []
    assert "is of all time" in next(window_warnings(index, Selection(since=0)))
