"""Regroups the tallies of many flushes by the reservoir that they belong to.

A tally is one key's record count and candidate records, for one pane (a slice of time) in one flush from
scan. A reservoir is the count and the sample of one key in one window. A bucket is a share of a shard's keys
that is small enough to merge in memory.

The tallies stay in columns, one row each, ordered by key and then by flush. What a reservoir gains is then a
few ranges of rows, and running totals give a range's count and candidates without visiting its rows.
"""

from bisect import bisect_right
from collections import defaultdict
from collections.abc import Iterator, Sequence
from functools import reduce
from itertools import count, pairwise
from operator import iadd
from typing import Any

import numpy as np
from msgspec.structs import astuple
from numpy.typing import NDArray

from kreservoir.core.columns import as_array, gather, stable_argsort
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
        order = stable_argsort(key_numbers)
        candidate_counts = as_array(sizes)
        flush_of = np.arange(len(flushes)).repeat([len(flush.keys) for flush in flushes])[order]
        self._offsets = as_array(offsets)[flush_of]
        self._min_offset = min(offsets)
        self._key_starts = _running_totals(np.bincount(key_numbers))
        self._record_totals = _running_totals(as_array(counts)[order])
        self._candidate_totals = _running_totals(candidate_counts[order])
        self._candidates = gather(candidates, stable_argsort(key_numbers.repeat(candidate_counts)).tolist())
        if windows:
            self._first_open_windows = as_array(first_open_windows)[flush_of].tolist()
            self._panes = as_array(panes)[order].tolist()

    def reservoirs(self) -> Iterator[tuple[Key, int | None, list[RowRange]]]:
        """Yield each key and window with its rows, in the order of the keys."""
        for key, (start, stop) in zip(self._keys, pairwise(self._key_starts), strict=True):
            if self._windows is None:
                yield key, None, [(start, stop)]
                continue
            by_window: defaultdict[int, list[RowRange]] = defaultdict(list)
            for row in range(start, stop):
                windows = self._windows.starts(self._panes[row], self._first_open_windows[row])
                if not windows:
                    self.late += self._record_totals[row + 1] - self._record_totals[row]
                row_range = row, row + 1
                for window in windows:
                    by_window[window].append(row_range)
            for window in sorted(by_window):
                yield key, window, by_window[window]

    def add_to(self, reservoir: StoredReservoir, row_ranges: list[RowRange]) -> int:
        """Add the rows of the flushes that the reservoir lacks, and return how many records they count."""
        gained = 0
        for start, stop in row_ranges:
            # Skip the flushes that the reservoir already holds, which happens only in a replay after a crash.
            if reservoir.last_flush_offset >= self._min_offset:
                start = bisect_right(self._offsets, reservoir.last_flush_offset, start, stop)
            gained += self._record_totals[stop] - self._record_totals[start]
            first, end = self._candidate_totals[start], self._candidate_totals[stop]
            reservoir.candidates += self._candidates[first:end]
        reservoir.seen += gained
        return gained


def _concatenate(lists: Sequence[list[Any]]) -> list[Any]:
    return reduce(iadd, lists, [])


def _running_totals(numbers: NDArray[np.int64]) -> list[int]:
    return [0, *numbers.cumsum().tolist()]
