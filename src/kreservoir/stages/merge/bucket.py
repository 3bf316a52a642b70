"""A bucket's tallies from many flushes, regrouped by reservoir.

They stay in columns, ordered by key and then by flush. What a reservoir gains is then a few stretches of
rows, and running totals give the count and the candidates of a stretch without visiting its rows.
"""

from bisect import bisect_right
from collections import defaultdict
from collections.abc import Iterator, Sequence
from itertools import accumulate, chain, count

import numpy as np

from kreservoir.core.columns import as_array, gather
from kreservoir.core.formats.flush import decode_tallies
from kreservoir.core.formats.state import Kept
from kreservoir.core.log import Key
from kreservoir.core.sampler.window import Windows

Stretch = tuple[int, int]
"""Rows [from, to), all of one key."""


class BucketTallies:
    def __init__(self, posted: Sequence[tuple[int, int, bytes]], windows: Windows | None) -> None:
        """`posted` is what `Store.collect` gives, and is not empty."""
        self.late = 0
        """Records whose windows had all closed. Complete once `reservoirs` has ended."""
        self._windows = windows
        offsets, first_opens, payloads = zip(*posted, strict=True)
        flushes = [decode_tallies(payload) for payload in payloads]
        keys = list(chain.from_iterable(flush.keys for flush in flushes))
        counts = list(chain.from_iterable(flush.counts for flush in flushes))
        sizes = as_array(list(chain.from_iterable(flush.sizes for flush in flushes)))
        candidates = list(chain.from_iterable(flush.candidates for flush in flushes))

        numbers: dict[Key, int] = defaultdict(count().__next__)
        owners = as_array(gather(numbers, keys))
        order = np.argsort(owners, kind="stable")
        rows = order.tolist()
        flush_of = np.arange(len(flushes)).repeat([len(flush.keys) for flush in flushes])[order].tolist()
        self._numbers = numbers
        self._key_starts = [0, *np.bincount(owners).cumsum().tolist()]
        self._offsets = gather(offsets, flush_of)
        self._counted = [0, *accumulate(gather(counts, rows))]
        self._held = [0, *sizes[order].cumsum().tolist()]
        self._candidates = gather(candidates, np.argsort(owners.repeat(sizes), kind="stable").tolist())
        if windows:
            self._first_opens = gather(first_opens, flush_of)
            self._panes = gather(list(chain.from_iterable(flush.panes for flush in flushes)), rows)

    def reservoirs(self) -> Iterator[tuple[Key, int | None, list[Stretch]]]:
        """Each key and window with its rows, the keys in the store's order."""
        for key in sorted(self._numbers, key=lambda key: key or b""):
            number = self._numbers[key]
            start, stop = self._key_starts[number], self._key_starts[number + 1]
            if self._windows is None:
                yield key, None, [(start, stop)]
                continue
            by_window: defaultdict[int, list[Stretch]] = defaultdict(list)
            for row in range(start, stop):
                windows = self._windows.starts(self._panes[row], self._first_opens[row])
                if not windows:
                    self.late += self._counted[row + 1] - self._counted[row]
                stretch = row, row + 1
                for window in windows:
                    by_window[window].append(stretch)
            for window in sorted(by_window):
                yield key, window, by_window[window]

    def add_to(self, kept: Kept, stretches: list[Stretch]) -> int:
        """Add the rows of those flushes that it does not hold yet, and return their count of records."""
        gained = 0
        for first, stop in stretches:
            start = bisect_right(self._offsets, kept.through, first, stop)
            gained += self._counted[stop] - self._counted[start]
            kept.candidates += self._candidates[self._held[start] : self._held[stop]]
        kept.seen += gained
        return gained
