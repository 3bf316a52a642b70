"""The thresholds that a shard hands to the scanners, so that a new one filters well from its first flush.

A reservoir's threshold only falls, so one that is stale is too high, which is safe. That fails only for a key
that starts afresh, and scanners take none for those.
"""

from heapq import nlargest
from operator import itemgetter

from kreservoir.core.formats.candidate import rank_of
from kreservoir.core.formats.state import StoredReservoir
from kreservoir.core.privacy.redactor import Redactor
from kreservoir.core.records import Key, Write
from kreservoir.stages.plan import Plan
from kreservoir.stages.positions import Positions, Threshold

_MOST = 16_384
"""In all shards. Every replica holds them, and the busiest keys bring nearly all of the gain."""
_CANDIDATES_PER_ENTRY = 2
"""A table is written again once so many have arrived, which keeps it to about a tenth of their bytes."""


class ThresholdTable:
    def __init__(self, plan: Plan, positions: Positions, shard: int) -> None:
        self._positions = positions
        self._shard = shard
        self._most = _MOST // plan.definition.shards
        self._message_bytes = plan.budget.message_bytes
        self._table = {each[:2]: each for each in positions.thresholds.of(shard)}
        self._arrived = 0
        # A scanner counts by pane, and a pane of sliding windows belongs to some that have not begun.
        self._useful = plan.definition.window_ms == plan.definition.slide_ms

    def note(self, key: Key, window: int | None, reservoir: StoredReservoir, arrived: int) -> None:
        """For a reservoir that holds k + 1 candidates."""
        if self._useful:
            self._table[key, window] = key, window, reservoir.seen, rank_of(reservoir.candidates[-1])
            self._arrived += arrived
            if len(self._table) > 2 * self._most:
                self._keep_busiest(self._most)

    def drop(self, key: Key, window: int | None) -> None:
        self._table.pop((key, window), None)

    def writes(self, redactor: Redactor, *, swept: bool) -> list[Write]:
        """The table, if it is due. After a sweep it is, since it spells keys that may have been erased."""
        if "expire" in self._positions.sampler.facts:
            self._table, self._arrived = {}, 0
            swept = swept or bool(self._positions.thresholds.of(self._shard))
        if not swept and self._arrived <= _CANDIDATES_PER_ENTRY * min(len(self._table), self._most):
            return []
        self._table = {place: each for place, each in self._table.items() if not redactor.erases_key(each[0])}
        self._arrived, count = 0, self._most
        while True:
            self._keep_busiest(count)
            write = self._positions.thresholds.write(self._shard, list(self._table.values()))
            if len(write.key or b"") + len(write.value or b"") <= self._message_bytes:
                return [write]
            count = len(self._table) // 2

    def _keep_busiest(self, count: int) -> None:
        busiest: list[Threshold] = nlargest(count, self._table.values(), key=itemgetter(2))
        self._table = {each[:2]: each for each in busiest}
