"""How far behind scan is in its partitions, and whether any of them is stuck."""

import logging
from collections.abc import Collection, Mapping

from kreservoir.core.errors import CorruptState
from kreservoir.core.log import Partition
from kreservoir.stages.scan.backlog import Backlog
from kreservoir.stages.stats import Stats

log = logging.getLogger(__name__)

STALL_S = 60.0
_LONGEST_STEP_S = 5.0
"""Scan looks more often than this while it reads. The rest of a longer pause is not the partition's fault."""


class Lag:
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


def require_intact(reached: Mapping[Partition, int], ends: Mapping[Partition, int]) -> None:
    for partition, offset in reached.items():
        if ends[partition] < offset:
            raise CorruptState(
                f"{partition} ends at offset {ends[partition]}, but was already read up to {offset}: "
                "the brokers lost records"
            )
