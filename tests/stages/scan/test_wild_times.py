"""One time far ahead of the rest must not close every window."""

import numpy as np
import pytest

from kreservoir.core.records import Partition
from kreservoir.stages.scan.event_times import EventTimeTracker

ORDERS = Partition("orders", 0)
DAY = 86_400_000
NOW = 1000 * DAY / 1000


def highest(*batches, caught_up=False, silent_s=0):
    tracker = EventTimeTracker([ORDERS], 60, NOW)
    for times in batches:
        tracker.observe(ORDERS, np.array(times), NOW)
        tracker.note_end_offsets({ORDERS: 1}, {ORDERS: 1 if caught_up else 2}, NOW + silent_s)
    return tracker.report(ORDERS, holds_windows=False).max_event_time_ms


@pytest.mark.parametrize(
    "batches",
    [[[1, 3 * DAY, 2, 5]], [[1, 2, 3 * DAY], [5]], [[3 * DAY], [1, 5]], [[1, 900 * DAY, 5, 3 * DAY, 2]]],
)
def test_a_leap_that_the_next_record_does_not_confirm_is_ignored(batches):
    assert highest(*batches) == 5


def test_two_records_in_a_row_are_believed():
    assert highest([1, 2, 900 * DAY], [900 * DAY + 1]) == 900 * DAY + 1


def test_a_leap_in_the_last_record_is_a_pause_unless_it_is_long():
    assert highest([1, 2, 3 * DAY]) == 2
    assert highest([1, 2, 3 * DAY], caught_up=True) == 3 * DAY
    assert highest([1, 2, 900 * DAY], caught_up=True) == 2
    assert highest([1, 2, 900 * DAY], caught_up=True, silent_s=60) == 900 * DAY


def test_a_partition_that_had_no_leader_is_idle_only_once_it_is_read_to_its_true_end():
    tracker = EventTimeTracker([ORDERS], 60, NOW)
    for offset, ends, is_idle in [(0, {}, False), (1, {ORDERS: 9}, False), (9, {ORDERS: 9}, True)]:
        tracker.note_end_offsets({ORDERS: offset}, ends, NOW + 100)
        assert bool(tracker.report(ORDERS, holds_windows=False).idle_at_ms) == is_idle
