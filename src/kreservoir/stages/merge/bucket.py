"""Regroups the tallies of many flushes by the reservoir that they belong to.

A tally is one key's record count and candidate records, for one pane (a slice of time) in one flush from
scan. A reservoir is the count and the sample of one key in one window. A bucket is a share of a shard's keys
that is small enough to merge in memory.

The tallies stay in columns, one row each, ordered by key, pane and flush. What a reservoir gains is then one
range of rows, less any rows that came after its window had closed. Running totals give a range's count and
candidates without visiting its rows.
"""

from bisect import bisect_left
from collections.abc import Iterator, Sequence
from functools import reduce
from itertools import count, pairwise
from operator import iadd
from typing import Any

import numpy as np
from msgspec.structs import astuple
from numpy.typing import NDArray

from kreservoir.core.columns import as_array, gather, invert_permutation, stable_argsort
from kreservoir.core.formats.flush import decode_tallies
from kreservoir.core.formats.state import StoredReservoir
from kreservoir.core.records import Key
from kreservoir.core.sampler import Windows

RowRange = tuple[int, int]
"""The rows [from, to), which all have the same key."""


class BucketTallies:
    def __init__(self, entries: Sequence[tuple[int, int, bytes]], windows: Windows | None) -> None:
        """`entries` come from `Store.take_from_inbox`, for one or more buckets, and must not be empty."""
        self.late = 0
        """The number of records whose windows had all closed. It is complete once `reservoirs` has ended."""
        self._windows = windows
        offsets, first_open_windows, payloads = zip(*entries, strict=True)
        flushes = [decode_tallies(payload) for payload in payloads]
        keys, panes, counts, sizes, candidates = map(_concatenate, zip(*map(astuple, flushes), strict=True))

        self._keys = sorted(dict.fromkeys(keys), key=lambda key: key or b"")
        key_numbers = as_array(gather(dict(zip(self._keys, count())), keys))
        order = np.lexsort((as_array(panes), key_numbers)) if windows else stable_argsort(key_numbers)
        candidate_counts = as_array(sizes)
        flush_of = np.arange(len(flushes)).repeat([len(flush.keys) for flush in flushes])[order]
        self._offsets = as_array(offsets)[flush_of]
        self._min_offset = min(offsets)
        self._key_starts = _running_totals(np.bincount(key_numbers))
        self._record_totals = _running_totals(as_array(counts)[order])
        self._candidate_totals = _running_totals(candidate_counts[order])
        candidate_rows = invert_permutation(order).repeat(candidate_counts)
        self._candidates = gather(candidates, stable_argsort(candidate_rows).tolist())
        if windows:
            self._first_open_windows = as_array(first_open_windows)[flush_of].tolist()
            self._panes = as_array(panes)[order].tolist()

    def reservoirs(self) -> Iterator[tuple[Key, int | None, list[RowRange]]]:
        """Yield each key and window with its rows, in the order of the keys and then of the windows."""
        for key, (start, stop) in zip(self._keys, pairwise(self._key_starts), strict=True):
            if self._windows is None:
                yield key, None, [(start, stop)]
            else:
                for window, row_ranges in self._windows_of(self._windows, start, stop):
                    yield key, window, row_ranges

    def add_to(self, reservoir: StoredReservoir, row_ranges: list[RowRange]) -> int:
        """Add the rows of the flushes that the reservoir lacks, and return how many records they count."""
        # Skip the flushes that the reservoir already holds, which happens only in a replay after a crash.
        if (held := reservoir.last_flush_offset) >= self._min_offset:
            rows = (row for start, stop in row_ranges for row in range(start, stop))
            row_ranges = [(row, row + 1) for row in rows if self._offsets[row] > held]
        gained = 0
        for start, stop in row_ranges:
            gained += self._record_totals[stop] - self._record_totals[start]
            first, end = self._candidate_totals[start], self._candidate_totals[stop]
            reservoir.candidates += self._candidates[first:end]
        reservoir.seen += gained
        return gained

    def _windows_of(self, windows: Windows, start: int, stop: int) -> Iterator[tuple[int, list[RowRange]]]:
        """Yield the windows of one key's rows. A row can be in 1,000 windows, so none is listed ahead."""
        panes, first_open_windows = self._panes, self._first_open_windows
        panes_per_window = windows.length_ms // windows.slide_ms
        late_rows = []  # These came after some of their windows had closed, or all of them.
        for row in range(start, stop):
            open_windows = windows.starts(panes[row], first_open_windows[row])
            if len(open_windows) < panes_per_window:
                late_rows.append(row)
            if not open_windows:
                self.late += self._record_totals[row + 1] - self._record_totals[row]

        next_window = min(first_open_windows[start:stop])
        for pane in panes[start:stop]:
            for window in windows.starts(pane, next_window):
                next_window = window + windows.slide_ms
                first = bisect_left(panes, window // windows.slide_ms, start, stop)
                end = bisect_left(panes, window // windows.slide_ms + panes_per_window, first, stop)
                late_here = late_rows[bisect_left(late_rows, first) : bisect_left(late_rows, end)]
                row_ranges = []
                for row in [*(row for row in late_here if first_open_windows[row] > window), end]:
                    if first < row:
                        row_ranges.append((first, row))
                    first = row + 1
                if row_ranges:
                    yield window, row_ranges


def _concatenate(lists: Sequence[list[Any]]) -> list[Any]:
    return reduce(iadd, lists, [])


def _running_totals(numbers: NDArray[np.int64]) -> list[int]:
    return [0, *numbers.cumsum().tolist()]
