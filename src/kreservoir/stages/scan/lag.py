"""Watches whether scan keeps up with its input, and whether merge keeps up with scan.

`LagTracker` measures the lag of the input partitions, and warns of any that have stopped delivering records.
`Backlog` measures how old that lag is. `BackPressure` pauses scan when merge falls behind, so that
the shuffle topic, which carries scan's flushes to merge, cannot grow without bound.
"""

import logging
import math
from collections import deque
from collections.abc import Collection, Mapping

from kreservoir.core.records import Partition
from kreservoir.stages.plan import EndOffsets
from kreservoir.stages.position_records import Offsets
from kreservoir.stages.stats import SamplerStats

log = logging.getLogger(__name__)

_OffsetMap = Mapping[Partition, int]

_LARGE_LAG = 2_000_000
"""A lag above this takes seconds to read, so the backlog's age is set to infinity without waiting."""
STALL_S = 60.0
"""A partition is stalled once it has had lag, but delivered nothing, for this long."""
_MAX_CHECK_GAP_S = 5.0
"""At most this much time between two lag checks counts toward a stall. A longer gap is scan's own delay."""
_MERGE_DELAY_S = 60.0
"""Scan pauses when one of its flushes is still not merged after `--interval` and this much more."""


class Backlog:
    """Measures how long records wait. Lag alone proves no backlog, because a busy topic always has some."""

    def __init__(self) -> None:
        self.age_s = 0.0
        """The backlog's age at the last `note`. It restarts once the records that it began with are read."""
        self._end = 0
        self._since = 0.0

    def note(self, offset: int, lag: int, now: float) -> None:
        """`offset` is the sum of the partitions' next offsets, and `lag` is the sum of their lags."""
        if offset >= self._end:
            self._end = offset + lag
            self._since = -math.inf if lag > _LARGE_LAG else now
        self.age_s = now - self._since


class LagTracker:
    def __init__(self, stats: SamplerStats) -> None:
        self.backlog = Backlog()
        self._stats = stats
        self._waiting: dict[Partition, tuple[int, float]] = {}
        """For each partition with lag, its next offset and the `_reading_s` clock when it reached it."""
        self._reading_s = self._noted_at = 0.0
        stats.lag, stats.stalled = {}, ()

    def note(self, offsets: _OffsetMap, ends: _OffsetMap, reading: Collection[Partition], now: float) -> None:
        """Update the lag. Only the partitions in `reading`, which scan is trying to read, can be stalled.

        A partition whose end is unknown, as it has no leader, is taken to have lag so that it is noticed.
        """
        lags = self._stats.lag = {
            each: max(0, ends[each] - offset) if each in ends else max(1, self._stats.lag.get(each, 0))
            for each, offset in offsets.items()
        }
        self.backlog.note(sum(offsets.values()), sum(lags.values()), now)
        self._reading_s += min(abs(now - self._noted_at), _MAX_CHECK_GAP_S)
        self._noted_at = now
        elapsed_s = self._reading_s
        unmoved = {each: old for each, old in self._waiting.items() if old[0] == offsets.get(each)}
        self._waiting = {
            each: unmoved.get(each, (offsets[each], elapsed_s)) for each in reading if lags[each]
        }
        stalled = tuple(each for each, (_, since) in self._waiting.items() if elapsed_s - since >= STALL_S)
        for partition in set(stalled).difference(self._stats.stalled):
            log.warning(
                "%s has %d offsets to read after %d, but has delivered none for %.0f s. Check its leader, "
                "its tiered storage, and that no transaction hangs in it.",
                *(partition, lags[partition], offsets[partition], STALL_S),
            )
        self._stats.stalled = stalled


class BackPressure:
    def __init__(self, offsets: Offsets, interval_s: float, stats: SamplerStats) -> None:
        self._offsets = offsets
        self._interval_s = interval_s
        self._stats = stats
        self._unmerged: deque[tuple[float, EndOffsets]] = deque()

    def note_flush(self, offsets: dict[Partition, int], now: float) -> None:
        if not self._unmerged or now - self._unmerged[-1][0] > self._interval_s / 4:
            self._unmerged.append((now, EndOffsets(dict(offsets))))

    def keep_only(self, partitions: Collection[Partition]) -> None:
        """Stop waiting for other partitions, which merge may no longer list."""
        self._unmerged = deque(
            (at, EndOffsets({each: end.offsets[each] for each in partitions if each in end.offsets}))
            for at, end in self._unmerged
        )

    def must_wait(self, now: float) -> bool:
        unmerged, overdue = self._unmerged, now - self._interval_s - _MERGE_DELAY_S
        while unmerged and unmerged[0][0] < overdue and self._offsets.has_merged(unmerged[0][1]):
            unmerged.popleft()
        must_wait = bool(unmerged) and unmerged[0][0] < overdue
        if must_wait and not self._stats.waiting_for_merge:
            log.warning("scan waits for merge to catch up")
        self._stats.waiting_for_merge = must_wait
        return must_wait
