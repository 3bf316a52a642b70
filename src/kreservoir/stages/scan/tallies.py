"""Counts records by key, and picks the few that may enter a sample, with array operations.

Every record has a pseudo-random rank, and a key's sample is its k records of smallest rank. A tally is the
count and the candidate records of one key in one pane (a slice of time, one `--slide` long) since the last
flush. Each key and pane has a slot: an index into the arrays of counts and thresholds.

A slot's threshold is the (k+1)-th smallest rank that this scanner has seen for it. A record that ranks above
the threshold cannot be in the sample, whatever other scanners find, so it is only counted. The others, about
k ln(n / k) of n records, become candidates.

A threshold that is too high only costs extra candidates. So the cached thresholds can be dropped at any
flush, and need to be tightened only now and then. The merge stage sees the records of all scanners, so it
knows lower thresholds, and shares them. A threshold can be too low only if its key starts again from nothing,
after expiry or erasure, so `drain` drops the thresholds of such keys beforehand.
"""

from collections import defaultdict
from collections.abc import Callable, Mapping, Sequence
from itertools import compress, count, islice, pairwise, repeat

import numpy as np
from numpy.typing import NDArray

from kreservoir.core.columns import as_array, gather, invert_permutation, stable_argsort
from kreservoir.core.fields.batch import shorten_keys
from kreservoir.core.formats.candidate import PackedCandidate
from kreservoir.core.formats.flush import DrainedTallies
from kreservoir.core.rank import Ranks
from kreservoir.core.records import Key

Slots = NDArray[np.intp]

# These are the rough memory overheads of a slot, a candidate and a rank.
_SLOT_BYTES = 150
_CANDIDATE_BYTES = 100
_RANK_BYTES = 48
_NO_THRESHOLD = 2**64 - 1
_MIN_SLOTS_TO_EVICT = 500
_MAX_UNSORTED_RUNS = 16
_TIGHTEN_ONE_IN = 16
"""A drain tightens the thresholds only if more than one rank in this many is new, which soon becomes rare."""


class Tallies:
    def __init__(self, size: int, cache_bytes: int) -> None:
        self._keep = size + 1
        self.cache_bytes = cache_bytes
        self.wanted_cache_bytes = 0
        """How large a cache would have kept every threshold and rank at the last drain."""
        self._from_merge: Mapping[int, Mapping[Key, int]] = {}
        self._forget_slots()

    def _forget_slots(self) -> None:
        # Looking up a key that is new to its pane gives it the next free slot number.
        next_slot = count().__next__
        self._by_pane: defaultdict[int, dict[Key, int]] = defaultdict(lambda: defaultdict(next_slot))
        self._keys: list[Key] = []
        self._slot_bytes = 0
        self._panes = np.zeros(0, np.int64)
        self._counts = np.zeros(0, np.int64)
        self._thresholds = np.zeros(0, np.uint64)
        self._drained_at_ms = np.zeros(0, np.int64)
        self._forget_ranks()

    def _forget_ranks(self) -> None:
        # These parallel arrays hold the slot and the rank of each candidate. The first `_drained` entries
        # belong to earlier flushes. Each of the rest has its record in `_candidates`.
        self._slots: list[Slots] = [np.zeros(0, np.intp)]
        self._ranks: list[Ranks] = [np.zeros(0, np.uint64)]
        self._candidates: list[PackedCandidate] = []
        self._drained = self._new_ranks = self._candidate_bytes = 0

    @property
    def pending_bytes(self) -> int:
        """The memory that `drain` would free."""
        return self._candidate_bytes + max(0, self._slot_bytes - self.cache_bytes)

    def adopt_thresholds(self, thresholds: Mapping[int, Mapping[Key, int]]) -> None:
        """Use the thresholds that merge has shared, by pane and key, wherever they are lower."""
        self._from_merge = thresholds
        for pane, shared in thresholds.items():
            table = self._by_pane.get(pane, {})
            keys = list(shared.keys() & table.keys())
            self._lower(as_array(gather(table, keys)), np.array(gather(shared, keys), np.uint64))

    def slots(self, keys: Sequence[Key], panes: NDArray[np.int64] | None) -> Slots:
        """Return the slot of each record, creating slots for new keys."""
        if panes is None:
            return self._pane_slots(keys, 0)
        # Timestamps mostly rise within a partition, so a batch is usually a few runs of one pane each.
        order = None
        if len(boundaries := np.flatnonzero(panes[1:] != panes[:-1])) > _MAX_UNSORTED_RUNS:
            order = np.argsort(panes)
            keys, panes = gather(keys, order.tolist()), panes[order]
            boundaries = np.flatnonzero(panes[1:] != panes[:-1])
        runs = pairwise([0, *(boundaries + 1).tolist(), len(keys)])
        slots = np.concatenate([self._pane_slots(keys[a:b], int(panes[a])) for a, b in runs])
        return slots if order is None else slots[invert_permutation(order)]

    def candidate_rows(self, slots: Slots, ranks: Ranks) -> NDArray[np.intp]:
        """Return the indexes of the records that do not rank above their thresholds."""
        return np.flatnonzero(ranks <= self._thresholds[slots])

    def count(self, slots: Slots) -> None:
        np.add.at(self._counts, slots, 1)

    def add(self, slots: Slots, ranks: Ranks, candidates: list[PackedCandidate]) -> None:
        self._slots.append(slots)
        self._ranks.append(ranks)
        self._candidates += candidates
        self._candidate_bytes += _memory_bytes(candidates)
        self._new_ranks += len(candidates)
        if self._new_ranks > max(4 * self._keep, len(self._slots[0]) // 4):
            self._tighten()

    def drain(
        self,
        now_ms: int = 0,
        expiry_cutoff_ms: int | None = None,
        was_erased: Callable[[Key], bool] | None = None,
    ) -> DrainedTallies:
        """Remove and return the tallies since the last drain.

        This also drops the threshold of each key that may start again from nothing: a key that was last
        drained at or before `expiry_cutoff_ms`, or for which `was_erased` returns True.
        """
        self._concatenate_ranks()
        if self._new_ranks > len(self._slots[0]) // _TIGHTEN_ONE_IN:
            self._tighten()
        counted = np.flatnonzero(self._counts)
        drained = DrainedTallies(
            gather(self._keys, counted.tolist()),
            self._panes[counted],
            self._counts[counted],
            self._candidates,
            (np.cumsum(self._counts > 0) - 1)[self._slots[0][self._drained :]],
        )
        self._counts.fill(0)
        self._drained = len(self._slots[0])
        self._candidates, self._candidate_bytes = [], 0
        self._drained_at_ms[counted] = now_ms
        if expiry_cutoff_ms is not None:
            self._reset_thresholds(self._drained_at_ms <= expiry_cutoff_ms)
        if was_erased:
            erased = counted[list(map(was_erased, drained.keys))]
            self._reset_thresholds(np.isin(np.arange(len(self._counts)), erased))
        self.wanted_cache_bytes = max(self._slot_bytes, self._drained * _RANK_BYTES)
        if self._slot_bytes > self.cache_bytes or self._most_slots_are_older(drained.panes):
            self._forget_slots()
        elif self._drained * _RANK_BYTES > self.cache_bytes:
            self._forget_ranks()
        return drained

    def _most_slots_are_older(self, panes: NDArray[np.int64]) -> bool:
        """Return whether most slots belong to panes older than `panes`, and so only fill the cache."""
        if not len(panes) or len(self._keys) < _MIN_SLOTS_TO_EVICT:
            return False
        passed = np.count_nonzero(self._panes[: len(self._keys)] < panes.min())
        return bool(4 * passed > 3 * len(self._keys))

    def _reset_thresholds(self, chosen: NDArray[np.bool_]) -> None:
        """Forget the chosen slots' thresholds and ranks. Call this only just after a drain."""
        self._thresholds[chosen] = _NO_THRESHOLD
        staying = ~chosen[self._slots[0]]
        self._slots, self._ranks = [self._slots[0][staying]], [self._ranks[0][staying]]
        self._drained = len(self._slots[0])

    def _lower(self, slots: Slots, thresholds: Ranks) -> None:
        self._thresholds[slots] = np.minimum(self._thresholds[slots], thresholds)

    def _pane_slots(self, keys: Sequence[Key], pane: int) -> Slots:
        table = self._by_pane[pane]
        known = len(table)
        found = gather(table, keys)
        if len(table) > known:
            self._add_slots(list(islice(reversed(table), len(table) - known))[::-1], pane)
        return as_array(found)

    def _add_slots(self, keys: list[Key], pane: int) -> None:
        """Extend the arrays for keys that have just been given slots. The keys must be in slot order."""
        first = len(self._keys)
        self._keys += shorten_keys(keys)
        self._slot_bytes += _SLOT_BYTES * len(keys) + sum(map(len, filter(None, keys)))
        if len(self._keys) > len(self._counts):
            padding = (0, len(self._keys))
            self._panes, self._counts = np.pad(self._panes, padding), np.pad(self._counts, padding)
            self._drained_at_ms = np.pad(self._drained_at_ms, padding)
            self._thresholds = np.append(self._thresholds, np.full(padding[1], _NO_THRESHOLD, np.uint64))
        self._panes[first : len(self._keys)] = pane
        if shared := self._from_merge.get(pane):
            self._thresholds[first : len(self._keys)] = list(map(shared.get, keys, repeat(_NO_THRESHOLD)))

    def _concatenate_ranks(self) -> tuple[Slots, Ranks]:
        self._slots, self._ranks = [np.concatenate(self._slots)], [np.concatenate(self._ranks)]
        return self._slots[0], self._ranks[0]

    def _tighten(self) -> None:
        """Lower each threshold to its slot's (k+1)-th smallest rank, and drop what is now above it."""
        slots, ranks = self._concatenate_ranks()
        rank_counts = np.bincount(slots, minlength=len(self._counts))
        overfull = np.flatnonzero(rank_counts > self._keep)
        if len(overfull):
            rows = np.flatnonzero(rank_counts[slots] > self._keep)
            rows = rows[np.argsort(ranks[rows])]
            by_slot = stable_argsort(slots[rows])
            firsts = rank_counts[overfull].cumsum() - rank_counts[overfull]
            self._lower(overfull, ranks[rows[by_slot[firsts + self._keep - 1]]])

            alive = ranks <= self._thresholds[slots]
            pending = alive[self._drained :]
            dropped = [self._candidates[row] for row in np.flatnonzero(~pending).tolist()]
            self._candidate_bytes -= _memory_bytes(dropped)
            self._candidates = list(compress(self._candidates, pending.tolist()))
            slots, ranks = slots[alive], ranks[alive]
            self._drained = len(slots) - len(self._candidates)
        self._slots, self._ranks, self._new_ranks = [slots], [ranks], 0


def _memory_bytes(candidates: list[PackedCandidate]) -> int:
    return sum(map(len, candidates)) + _CANDIDATE_BYTES * len(candidates)
