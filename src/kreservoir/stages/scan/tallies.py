"""Counting records, and picking out the few that may be in a sample, with array operations.

Each (key, pane) has a *slot* in two arrays: its count since the last flush, and its *threshold*, the
(k+1)-th smallest rank that this scanner has met for it. A record that ranks above the threshold cannot be in
the sample, whatever other scanners find, so it is only counted. Of n records about k ln(n / k) rank below.

Any threshold that is too high is still correct. So the cache can be dropped at any flush, and it only needs
to be tightened now and then. Merge knows lower ones, from all scanners and all their lives, and hands
those over. Only a key that starts afresh makes a threshold too low, so its own is forgotten first.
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

# What each takes in memory beside its bytes, roughly.
_SLOT_BYTES = 150
_CANDIDATE_BYTES = 100
_RANK_BYTES = 48
_NO_THRESHOLD = 2**64 - 1
_FEW_SLOTS = 500
_FEW_STRETCHES = 16
_WORTH_SORTING = 16
"""A drain tightens the thresholds once one in so many of the ranks is new. A warm scanner meets few."""


class Tallies:
    def __init__(self, size: int, cache_bytes: int) -> None:
        self._keep = size + 1
        self._cache_bytes = cache_bytes
        self._handed: Mapping[int, Mapping[Key, int]] = {}
        self._forget_slots()

    def _forget_slots(self) -> None:
        # A key that is new to its pane takes the next slot.
        next_slot = count().__next__
        self._by_pane: defaultdict[int, dict[Key, int]] = defaultdict(lambda: defaultdict(next_slot))
        self._keys: list[Key] = []
        self._slot_bytes = 0
        self._panes = np.zeros(0, np.int64)
        self._counts = np.zeros(0, np.int64)
        self._thresholds = np.zeros(0, np.uint64)
        self._flushed_at = np.zeros(0, np.int64)
        self._forget_ranks()

    def _forget_ranks(self) -> None:
        # The ranks not above their thresholds. The first `_sent` were flushed; the rest have candidates.
        self._slots: list[Slots] = [np.zeros(0, np.intp)]
        self._ranks: list[Ranks] = [np.zeros(0, np.uint64)]
        self._candidates: list[PackedCandidate] = []
        self._sent = self._unsorted = self._candidate_bytes = 0

    @property
    def pending_bytes(self) -> int:
        """The memory that `drain` would free."""
        return self._candidate_bytes + max(0, self._slot_bytes - self._cache_bytes)

    def adopt_thresholds(self, thresholds: Mapping[int, Mapping[Key, int]]) -> None:
        """Take merge's thresholds, by pane and key."""
        self._handed = thresholds
        for pane, handed in thresholds.items():
            table = self._by_pane.get(pane, {})
            keys = list(handed.keys() & table.keys())
            self._lower(as_array(gather(table, keys)), np.array(gather(handed, keys), np.uint64))

    def slots(self, keys: Sequence[Key], panes: NDArray[np.int64] | None) -> Slots:
        if panes is None:
            return self._pane_slots(keys, 0)
        # Time mostly runs on within a partition, so a batch is a few stretches of one pane each.
        order = None
        if len(turns := np.flatnonzero(panes[1:] != panes[:-1])) > _FEW_STRETCHES:
            order = np.argsort(panes)
            keys, panes = gather(keys, order.tolist()), panes[order]
            turns = np.flatnonzero(panes[1:] != panes[:-1])
        stretches = pairwise([0, *(turns + 1).tolist(), len(keys)])
        slots = np.concatenate([self._pane_slots(keys[a:b], int(panes[a])) for a, b in stretches])
        return slots if order is None else slots[invert_permutation(order)]

    def candidate_rows(self, slots: Slots, ranks: Ranks) -> NDArray[np.intp]:
        """The rows that need a candidate."""
        return np.flatnonzero(ranks <= self._thresholds[slots])

    def count(self, slots: Slots) -> None:
        np.add.at(self._counts, slots, 1)

    def add(self, slots: Slots, ranks: Ranks, candidates: list[PackedCandidate]) -> None:
        self._slots.append(slots)
        self._ranks.append(ranks)
        self._candidates += candidates
        self._candidate_bytes += _weigh(candidates)
        self._unsorted += len(candidates)
        if self._unsorted > max(4 * self._keep, len(self._slots[0]) // 4):
            self._tighten()

    def drain(
        self,
        at: int = 0,
        expiry_cutoff_ms: int | None = None,
        key_restarts: Callable[[Key], bool] | None = None,
    ) -> DrainedTallies:
        """Everything since the last drain, which is `at` this time.

        Afterwards there is no threshold for a key that was last drained by the `horizon`, or that `restarts`.
        """
        self._join()
        if self._unsorted > len(self._slots[0]) // _WORTH_SORTING:
            self._tighten()
        counted = np.flatnonzero(self._counts)
        drained = DrainedTallies(
            gather(self._keys, counted.tolist()),
            self._panes[counted],
            self._counts[counted],
            self._candidates,
            (np.cumsum(self._counts > 0) - 1)[self._slots[0][self._sent :]],
        )
        self._counts.fill(0)
        self._sent, self._candidates, self._candidate_bytes = len(self._slots[0]), [], 0
        self._flushed_at[counted] = at
        if expiry_cutoff_ms is not None:
            self._reset(self._flushed_at <= expiry_cutoff_ms)
        if key_restarts:
            self._reset(np.isin(np.arange(len(self._counts)), counted[list(map(key_restarts, drained.keys))]))
        if self._slot_bytes > self._cache_bytes or self._mostly_before(drained.panes):
            self._forget_slots()
        elif self._sent * _RANK_BYTES > self._cache_bytes:
            self._forget_ranks()
        return drained

    def _mostly_before(self, panes: NDArray[np.int64]) -> bool:
        """Whether time has moved on from the panes of most slots, which would else creep up to the limit."""
        if not len(panes) or len(self._keys) < _FEW_SLOTS:
            return False
        passed = np.count_nonzero(self._panes[: len(self._keys)] < panes.min())
        return bool(4 * passed > 3 * len(self._keys))

    def _reset(self, chosen: NDArray[np.bool_]) -> None:
        """Just after a drain, when all the ranks that are held have been sent."""
        self._thresholds[chosen] = _NO_THRESHOLD
        staying = ~chosen[self._slots[0]]
        self._slots, self._ranks = [self._slots[0][staying]], [self._ranks[0][staying]]
        self._sent = len(self._slots[0])

    def _lower(self, slots: Slots, thresholds: Ranks) -> None:
        self._thresholds[slots] = np.minimum(self._thresholds[slots], thresholds)

    def _pane_slots(self, keys: Sequence[Key], pane: int) -> Slots:
        table = self._by_pane[pane]
        known = len(table)
        found = gather(table, keys)
        if len(table) > known:
            self._admit(list(islice(reversed(table), len(table) - known))[::-1], pane)
        return as_array(found)

    def _admit(self, keys: list[Key], pane: int) -> None:
        """The keys that have just taken slots, in order."""
        first = len(self._keys)
        self._keys += shorten_keys(keys)
        self._slot_bytes += _SLOT_BYTES * len(keys) + sum(map(len, filter(None, keys)))
        if len(self._keys) > len(self._counts):
            more = (0, len(self._keys))
            self._panes, self._counts = np.pad(self._panes, more), np.pad(self._counts, more)
            self._flushed_at = np.pad(self._flushed_at, more)
            self._thresholds = np.append(self._thresholds, np.full(more[1], _NO_THRESHOLD, np.uint64))
        self._panes[first : len(self._keys)] = pane
        if handed := self._handed.get(pane):
            self._thresholds[first : len(self._keys)] = list(map(handed.get, keys, repeat(_NO_THRESHOLD)))

    def _join(self) -> tuple[Slots, Ranks]:
        self._slots, self._ranks = [np.concatenate(self._slots)], [np.concatenate(self._ranks)]
        return self._slots[0], self._ranks[0]

    def _tighten(self) -> None:
        """Lower each threshold to its slot's (k+1)-th smallest rank, and drop what is now above it."""
        slots, ranks = self._join()
        held = np.bincount(slots, minlength=len(self._counts))
        crowded = np.flatnonzero(held > self._keep)
        if len(crowded):
            rows = np.flatnonzero(held[slots] > self._keep)
            rows = rows[np.argsort(ranks[rows])]
            places = stable_argsort(slots[rows])
            firsts = held[crowded].cumsum() - held[crowded]
            self._lower(crowded, ranks[rows[places[firsts + self._keep - 1]]])

            alive = ranks <= self._thresholds[slots]
            pending = alive[self._sent :]
            self._candidate_bytes -= _weigh(
                [self._candidates[row] for row in np.flatnonzero(~pending).tolist()]
            )
            self._candidates = list(compress(self._candidates, pending.tolist()))
            slots, ranks = slots[alive], ranks[alive]
            self._sent = len(slots) - len(self._candidates)
        self._slots, self._ranks, self._unsorted = [slots], [ranks], 0


def _weigh(candidates: list[PackedCandidate]) -> int:
    return sum(map(len, candidates)) + _CANDIDATE_BYTES * len(candidates)
