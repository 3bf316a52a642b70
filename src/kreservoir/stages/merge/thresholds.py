"""The thresholds that a shard shares with the scanners, through the positions topic.

A key's sample is its k records of smallest rank. Its threshold is the (k+1)-th smallest rank so far, and a
scanner only counts a record that ranks above it. With the shared thresholds, even a scanner that has just
started sends few records to merge.

A threshold only falls, so a stale one is too high, which is safe. The exception is a key that starts again
from nothing, after expiry or erasure, and scanners use no shared threshold for such a key.
"""

from heapq import nlargest
from operator import itemgetter

from kreservoir.core.formats.candidate import rank_of
from kreservoir.core.formats.state import StoredReservoir
from kreservoir.core.privacy.redactor import Redactor
from kreservoir.core.records import Key, Write
from kreservoir.stages.plan import SamplerPlan
from kreservoir.stages.position_records import Threshold
from kreservoir.stages.positions import Positions

_MAX_THRESHOLDS = 16_384
"""The limit for all shards together. Every replica holds them all, and only the busiest keys matter much."""
_MAX_DEPLOYMENT_THRESHOLDS = 65_536
_CANDIDATES_PER_ENTRY = 2
"""The table is republished after this many new candidates per entry, which adds about 10% to their bytes."""


class ThresholdTable:
    def __init__(self, plan: SamplerPlan, positions: Positions, shard: int, first_open_window: int) -> None:
        self._positions = positions
        self._shard = shard
        share = min(_MAX_THRESHOLDS, _MAX_DEPLOYMENT_THRESHOLDS // plan.process.samplers)
        self._max_entries = max(1, share // plan.definition.shards)
        self._message_bytes = plan.process.budget.message_bytes
        # Windows may have closed since the table was published, and nothing would drop their entries again.
        stored = positions.thresholds.for_shard(shard)
        self._table = {each[:2]: each for each in stored if each[1] is None or each[1] >= first_open_window}
        self._new_candidates = 0
        # With sliding windows, no thresholds are published. A scanner tests a record once for all of its
        # windows, and some of those windows may have no threshold yet.
        self._enabled = plan.definition.window_ms == plan.definition.slide_ms

    def note(self, key: Key, window: int | None, reservoir: StoredReservoir, arrived: int) -> None:
        """Note the threshold of a reservoir that holds k + 1 candidates, after `arrived` new ones came."""
        if self._enabled:
            self._table[key, window] = key, window, reservoir.seen, rank_of(reservoir.candidates[-1])
            self._new_candidates += arrived
            if len(self._table) > 2 * self._max_entries:
                self._keep_busiest(self._max_entries)

    def drop(self, key: Key, window: int | None) -> None:
        self._table.pop((key, window), None)

    def writes(self, redactor: Redactor, *, swept: bool) -> list[Write]:
        """Return the table's record if it is due. `swept` (new erasure rules were applied) makes it due."""
        if "expire" in self._positions.sampler.facts:
            self._table, self._new_candidates = {}, 0
            swept = swept or bool(self._positions.thresholds.for_shard(self._shard))
        entries = min(len(self._table), self._max_entries)
        if not swept and self._new_candidates <= _CANDIDATES_PER_ENTRY * entries:
            return []
        self._table = {each[:2]: each for each in self._table.values() if not redactor.erases_key(each[0])}
        self._new_candidates = 0
        count = self._max_entries
        while True:
            self._keep_busiest(count)
            write = self._positions.thresholds.write(self._shard, list(self._table.values()))
            if len(write.key or b"") + len(write.value or b"") <= self._message_bytes:
                return [write]
            count = len(self._table) // 2

    def _keep_busiest(self, count: int) -> None:
        busiest: list[Threshold] = nlargest(count, self._table.values(), key=itemgetter(2))
        self._table = {each[:2]: each for each in busiest}
