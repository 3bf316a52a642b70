"""A timer for work that should run at most once in each period. The caller passes the time in."""

import math
from dataclasses import dataclass


@dataclass(slots=True)
class IntervalTimer:
    period_s: float
    started_at: float = -math.inf
    """When the current period began. By default, the timer is due at once."""

    def is_due(self, now: float) -> bool:
        # With `abs`, the timer also fires if the clock was set back, instead of waiting for the clock.
        return abs(now - self.started_at) >= self.period_s

    def restart_if_due(self, now: float) -> bool:
        """Return whether the timer is due. If it is, the next period starts now."""
        if due := self.is_due(now):
            self.started_at = now
        return due
