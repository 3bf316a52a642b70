"""Counting records, and picking out the few that may be in a sample, with array operations.

Each (key, pane) has a *slot* in two arrays: its count since the last flush, and its *threshold*, the
(k+1)-th smallest rank that this scanner has met for it. A record that ranks above the threshold cannot be in
the sample, whatever other scanners find, so it is only counted. Of n records about k ln(n / k) rank below.

Any threshold that is too high is still correct. So the cache can be dropped at any flush, and it only needs
to be tightened now and then.
"""

from collections.abc import Sequence
from itertools import compress
from typing import cast

import numpy as np
from numpy.typing import NDArray

from kreservoir.core.candidate import Candidate
from kreservoir.core.flush import Tally
from kreservoir.core.log import Key
from kreservoir.core.rank import Ranks

Slots = NDArray[np.intp]

# What each takes in memory beside its bytes, roughly.
_SLOT_BYTES = 150
_CANDIDATE_BYTES = 250
_RANK_BYTES = 48


class _PaneSlots(dict[Key, int]):
    """A key that is new to the pane takes the next slot in `keys`, which all panes share."""

    def __init__(self, keys: list[Key]) -> None:
        self._keys = keys

    def __missing__(self, key: Key) -> int:
        slot = self[key] = len(self._keys)
        self._keys.append(key)
        return slot


class Tallies:
    def __init__(self, size: int, *, uniform: bool, cache_bytes: int) -> None:
        self._keep = size + 1
        self._cache_bytes = cache_bytes
        self._no_threshold = np.array([2**64 - 1], np.uint64) if uniform else np.array([np.inf])
        self._forget_slots()

    def _forget_slots(self) -> None:
        self._by_pane: dict[int, _PaneSlots] = {}
        self._keys: list[Key] = []
        self._panes: list[int] = []
        self._slot_bytes = 0
        self._counts = np.zeros(0, np.int64)
        self._thresholds = self._no_threshold[:0]
        self._forget_ranks()

    def _forget_ranks(self) -> None:
        # The ranks not above their thresholds. The first `_sent` were flushed; the rest have candidates.
        self._slots: list[Slots] = [np.zeros(0, np.intp)]
        self._ranks: list[Ranks] = [self._no_threshold[:0]]
        self._candidates: list[Candidate] = []
        self._sent = self._unsorted = self._candidate_bytes = 0

    @property
    def pending_bytes(self) -> int:
        """The memory that `drain` would free."""
        return self._candidate_bytes + max(0, self._slot_bytes - self._cache_bytes)

    def slots(self, keys: Sequence[Key], panes: NDArray[np.int64] | None) -> Slots:
        if panes is None or panes.min() == panes.max():
            slots = self._pane_slots(keys, 0 if panes is None else int(panes[0]))
        else:
            slots = np.empty(len(keys), np.intp)
            order = np.argsort(panes)
            for rows in np.split(order, np.flatnonzero(np.diff(panes[order])) + 1):
                slots[rows] = self._pane_slots([keys[row] for row in rows.tolist()], int(panes[rows[0]]))
        if (short := len(self._keys) - len(self._counts)) > 0:
            more = short + len(self._counts)
            self._counts = np.concatenate([self._counts, np.zeros(more, np.int64)])
            self._thresholds = np.concatenate([self._thresholds, self._no_threshold.repeat(more)])
        return slots

    def contenders(self, slots: Slots, ranks: Ranks) -> NDArray[np.intp]:
        """The rows that need a candidate."""
        return np.flatnonzero(ranks <= self._thresholds[slots])

    def count(self, slots: Slots) -> None:
        np.add.at(self._counts, slots, 1)

    def add(self, slots: Slots, ranks: Ranks, candidates: list[Candidate]) -> None:
        self._slots.append(slots)
        self._ranks.append(ranks)
        self._candidates += candidates
        self._candidate_bytes += _weigh(candidates)
        self._unsorted += len(candidates)
        if self._unsorted > max(4 * self._keep, len(self._slots[0]) // 4):
            self._tighten()

    def drain(self) -> list[Tally]:
        """Everything since the last drain."""
        self._tighten()
        pending = self._slots[0][self._sent :]
        candidates = [self._candidates[row] for row in np.argsort(pending, kind="stable").tolist()]
        counted = np.flatnonzero(self._counts)
        stops = np.bincount(pending, minlength=len(self._counts))[counted].cumsum().tolist()
        keys, panes = self._keys, self._panes
        tallies = [
            Tally(keys[slot], panes[slot], count, candidates[start:stop])
            for slot, count, start, stop in zip(
                counted.tolist(), self._counts[counted].tolist(), [0, *stops], stops, strict=False
            )
        ]
        self._counts.fill(0)
        self._sent, self._candidates, self._candidate_bytes = len(self._slots[0]), [], 0
        if self._slot_bytes > self._cache_bytes:
            self._forget_slots()
        elif self._sent * _RANK_BYTES > self._cache_bytes:
            self._forget_ranks()
        return tallies

    def _pane_slots(self, keys: Sequence[Key], pane: int) -> Slots:
        if pane not in self._by_pane:
            self._by_pane[pane] = _PaneSlots(self._keys)
        slots = np.fromiter(map(self._by_pane[pane].__getitem__, keys), np.intp, len(keys))
        new = self._keys[len(self._panes) :]
        self._panes += [pane] * len(new)
        self._slot_bytes += _SLOT_BYTES * len(new) + sum(map(len, filter(None, new)))
        return slots

    def _tighten(self) -> None:
        """Lower each threshold to its slot's (k+1)-th smallest rank, and drop what is now above it."""
        slots, ranks = np.concatenate(self._slots), np.concatenate(self._ranks)
        held = np.bincount(slots, minlength=len(self._counts))
        crowded = np.flatnonzero(held > self._keep)
        if len(crowded):
            rows = np.flatnonzero(held[slots] > self._keep)
            rows = rows[np.argsort(ranks[rows])]
            # Sorting (slot, place by rank) packed in one integer is much faster than lexsort.
            places = np.sort((slots[rows] << 32) | np.arange(len(rows))) & 0xFFFFFFFF
            firsts = held[crowded].cumsum() - held[crowded]
            self._thresholds[crowded] = ranks[rows[places[firsts + self._keep - 1]]]

            alive = ranks <= self._thresholds[slots]
            pending = alive[self._sent :]
            self._candidate_bytes -= _weigh(
                [self._candidates[row] for row in np.flatnonzero(~pending).tolist()]
            )
            self._candidates = list(compress(self._candidates, pending.tolist()))
            slots, ranks = slots[alive], ranks[alive]
            self._sent = len(slots) - len(self._candidates)
        self._slots, self._ranks, self._unsorted = [slots], [cast(Ranks, ranks)], 0


def _weigh(candidates: list[Candidate]) -> int:
    sizes = [len(each.body) + len(each.original or b"") for each in candidates]
    return sum(sizes) + _CANDIDATE_BYTES * len(sizes)
