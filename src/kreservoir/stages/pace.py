"""Doing something no more often than every so many seconds."""

import math


class Pace:
    def __init__(self, period_s: float, last: float = -math.inf) -> None:
        self._period_s = period_s
        self.last = last

    def due(self, now: float) -> bool:
        # A clock that was set back must not stall the work until it has caught up.
        return abs(now - self.last) >= self._period_s

    def take(self, now: float) -> bool:
        """Whether it is due. If so, the next period starts now."""
        if due := self.due(now):
            self.last = now
        return due
