"""A bucket's tallies from many flushes, regrouped by reservoir.

They stay in columns, ordered by key and then by flush. What a reservoir gains is then a few stretches of
rows, and running totals give the count and the candidates of a stretch without visiting its rows.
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
"""Rows [from, to), all of one key."""


class BucketTallies:
    def __init__(self, posted: Sequence[tuple[int, int, bytes]], windows: Windows | None) -> None:
        """`posted` is what `Store.collect` gives, for one bucket or several, and is not empty."""
        self.late = 0
        """Records whose windows had all closed. Complete once `reservoirs` has ended."""
        self._windows = windows
        offsets, first_open_windows, payloads = zip(*posted, strict=True)
        flushes = [decode_tallies(payload) for payload in payloads]
        keys, panes, counts, sizes, candidates = map(_joined, zip(*map(astuple, flushes), strict=True))

        self._keys = sorted(dict.fromkeys(keys), key=lambda key: key or b"")
        owners = as_array(gather(dict(zip(self._keys, count())), keys))
        order, held = stable_argsort(owners), as_array(sizes)
        flush_of = np.arange(len(flushes)).repeat([len(flush.keys) for flush in flushes])[order]
        self._offsets = as_array(offsets)[flush_of]
        self._earliest = min(offsets)
        self._key_starts = _running_totals(np.bincount(owners))
        self._counted = _running_totals(as_array(counts)[order])
        self._held = _running_totals(held[order])
        self._candidates = gather(candidates, stable_argsort(owners.repeat(held)).tolist())
        if windows:
            self._first_open_windows = as_array(first_open_windows)[flush_of].tolist()
            self._panes = as_array(panes)[order].tolist()

    def reservoirs(self) -> Iterator[tuple[Key, int | None, list[RowRange]]]:
        """Each key and window with its rows, the keys in order."""
        for key, (start, stop) in zip(self._keys, pairwise(self._key_starts), strict=True):
            if self._windows is None:
                yield key, None, [(start, stop)]
                continue
            by_window: defaultdict[int, list[RowRange]] = defaultdict(list)
            for row in range(start, stop):
                windows = self._windows.starts(self._panes[row], self._first_open_windows[row])
                if not windows:
                    self.late += self._counted[row + 1] - self._counted[row]
                row_range = row, row + 1
                for window in windows:
                    by_window[window].append(row_range)
            for window in sorted(by_window):
                yield key, window, by_window[window]

    def add_to(self, reservoir: StoredReservoir, row_ranges: list[RowRange]) -> int:
        """Add the rows of those flushes that it does not hold yet, and return their count of records."""
        gained = 0
        for start, stop in row_ranges:
            if reservoir.last_flush_offset >= self._earliest:  # Only in a replay.
                start = bisect_right(self._offsets, reservoir.last_flush_offset, start, stop)
            gained += self._counted[stop] - self._counted[start]
            reservoir.candidates += self._candidates[self._held[start] : self._held[stop]]
        reservoir.seen += gained
        return gained


def _joined(lists: Sequence[list[Any]]) -> list[Any]:
    return reduce(iadd, lists, [])


def _running_totals(numbers: NDArray[np.int64]) -> list[int]:
    return [0, *numbers.cumsum().tolist()]
