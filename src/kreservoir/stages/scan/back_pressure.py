"""Making scan wait for merge, so that the shuffle topic cannot grow without bound."""

import logging
from collections import deque

from kreservoir.core.log import Partition
from kreservoir.stages.plan import Goal
from kreservoir.stages.positions import Positions
from kreservoir.stages.stats import Stats

log = logging.getLogger(__name__)

_PATIENCE_S = 60.0
"""Scan waits when a flush is still unmerged this long after its interval."""


class BackPressure:
    def __init__(self, positions: Positions, interval_s: float, stats: Stats) -> None:
        self._positions = positions
        self._interval_s = interval_s
        self._stats = stats
        self._unmerged: deque[tuple[float, Goal]] = deque()

    def note_flush(self, reached: dict[Partition, int], now: float) -> None:
        if not self._unmerged or now - self._unmerged[-1][0] > self._interval_s / 4:
            self._unmerged.append((now, Goal(dict(reached))))

    def holds(self, now: float) -> bool:
        unmerged, overdue = self._unmerged, now - self._interval_s - _PATIENCE_S
        while unmerged and unmerged[0][0] < overdue and self._positions.merged(unmerged[0][1]):
            unmerged.popleft()
        held = bool(unmerged) and unmerged[0][0] < overdue
        if held and not self._stats.held_back:
            log.warning("scan waits for merge to catch up")
        self._stats.held_back = held
        return held
