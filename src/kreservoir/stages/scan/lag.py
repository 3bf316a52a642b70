"""Telling a backlog from a busy topic, which has records waiting at all times too, but none for long."""

import logging
import math
from collections import deque
from collections.abc import Collection, Mapping

from kreservoir.core.errors import CorruptState
from kreservoir.core.records import Partition
from kreservoir.stages.plan import EndOffsets
from kreservoir.stages.positions import Offsets
from kreservoir.stages.stats import Stats

_HOPELESS = 2_000_000
"""So many records take seconds to read, and there is no need to wait and see."""

log = logging.getLogger(__name__)

STALL_S = 60.0
_LONGEST_STEP_S = 5.0
"""Scan looks more often than this while it reads. The rest of a longer pause is not the partition's fault."""

_PATIENCE_S = 60.0
"""Scan waits when a flush is still unmerged this long after its interval."""


class Backlog:
    def __init__(self) -> None:
        self.age_s = 0.0
        """How long ago it was first seen, as of the last `note`. It lasts until all of it has been read."""
        self._end = 0
        self._since = 0.0

    def note(self, reached: int, lag: int, now: float) -> None:
        """Both are sums over the partitions."""
        if reached >= self._end:
            self._end, self._since = reached + lag, -math.inf if lag > _HOPELESS else now
        self.age_s = now - self._since


class LagTracker:
    def __init__(self, stats: Stats) -> None:
        self.backlog = Backlog()
        self._stats = stats
        self._waiting: dict[Partition, tuple[int, float]] = {}
        """The offset that each partition with lag is at, and since when, by `_reading_s`."""
        self._reading_s = self._noted_at = 0.0
        stats.lag, stats.stalled = {}, ()

    def note(
        self,
        reached: Mapping[Partition, int],
        ends: Mapping[Partition, int],
        reading: Collection[Partition],
        now: float,
    ) -> None:
        """`reading` are the partitions that scan is trying to read."""
        lags = self._stats.lag = {each: max(0, ends[each] - offset) for each, offset in reached.items()}
        self.backlog.note(sum(reached.values()), sum(lags.values()), now)
        self._reading_s += min(abs(now - self._noted_at), _LONGEST_STEP_S)
        self._noted_at, elapsed_s = now, self._reading_s
        unmoved = {each: was for each, was in self._waiting.items() if was[0] == reached.get(each)}
        self._waiting = {
            each: unmoved.get(each, (reached[each], elapsed_s)) for each in reading if lags[each]
        }
        stalled = tuple(each for each, (_, since) in self._waiting.items() if elapsed_s - since >= STALL_S)
        for partition in set(stalled).difference(self._stats.stalled):
            log.warning(
                "%s has %d offsets to read after %d, but has delivered none for %.0f s. Check its leader, "
                "its tiered storage, and that no transaction hangs in it.",
                *(partition, lags[partition], reached[partition], STALL_S),
            )
        self._stats.stalled = stalled


def require_not_truncated(reached: Mapping[Partition, int], ends: Mapping[Partition, int]) -> None:
    for partition, offset in reached.items():
        if ends[partition] < offset:
            raise CorruptState(
                f"{partition} ends at offset {ends[partition]}, but was already read up to {offset}: "
                "the brokers lost records"
            )


class BackPressure:
    def __init__(self, offsets: Offsets, interval_s: float, stats: Stats) -> None:
        self._offsets = offsets
        self._interval_s = interval_s
        self._stats = stats
        self._unmerged: deque[tuple[float, EndOffsets]] = deque()

    def note_flush(self, reached: dict[Partition, int], now: float) -> None:
        if not self._unmerged or now - self._unmerged[-1][0] > self._interval_s / 4:
            self._unmerged.append((now, EndOffsets(dict(reached))))

    def must_wait(self, now: float) -> bool:
        unmerged, overdue = self._unmerged, now - self._interval_s - _PATIENCE_S
        while unmerged and unmerged[0][0] < overdue and self._offsets.has_merged(unmerged[0][1]):
            unmerged.popleft()
        held = bool(unmerged) and unmerged[0][0] < overdue
        if held and not self._stats.waiting_for_merge:
            log.warning("scan waits for merge to catch up")
        self._stats.waiting_for_merge = held
        return held
