"""Doing something no more often than every so many seconds."""

import math


class IntervalTimer:
    def __init__(self, period_s: float, last: float = -math.inf) -> None:
        self._period_s = period_s
        self.started_at = last

    def is_due(self, now: float) -> bool:
        # A clock that was set back must not stall the work until it has caught up.
        return abs(now - self.started_at) >= self._period_s

    def restart_if_due(self, now: float) -> bool:
        """Whether it is due. If so, the next period starts now."""
        if due := self.is_due(now):
            self.started_at = now
        return due
