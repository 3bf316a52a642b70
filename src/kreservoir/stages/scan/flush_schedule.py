"""Decides when scan checks the cluster's topics and end offsets, and whether it then flushes.

A flush is what scan has counted since the last one, written to the shuffle topic in one transaction.
"""

from kreservoir.stages.plan import SamplerPlan
from kreservoir.stages.timer import IntervalTimer

_FLUSH_S = 0.4
"""Flushing this often keeps the delay from record to snapshot close to `--interval`."""
_OLD_BACKLOG_S = 3.0
_BACKLOG_FLUSH_S = 5.0
"""Scan flushes only this often once a backlog is older than `_OLD_BACKLOG_S`, to catch up sooner."""
_QUIET_S = 2.0
"""The topics and their end offsets are checked this often when no records arrive."""


class CheckSchedule:
    """One check of the topics serves all samplers, and is followed by the flushes that are due."""

    def __init__(self, interval_s: float, gathering_s: float) -> None:
        self._quiet_check = IntervalTimer(min(_QUIET_S, interval_s))
        self._busy_check = IntervalTimer(min(_FLUSH_S + 4 * gathering_s, interval_s / 8))

    def is_due(self, now: float, *, has_changes: bool) -> bool:
        return self._quiet_check.is_due(now) or (has_changes and self._busy_check.is_due(now))

    def note_check(self, now: float) -> None:
        self._quiet_check.started_at = self._busy_check.started_at = now


class FlushSchedule:
    def __init__(self, plan: SamplerPlan, now: float) -> None:
        self._backlog_flush = IntervalTimer(min(_BACKLOG_FLUSH_S, plan.interval_s / 2), now)
        # Merge learns the time only from flushes, so even a quiet stream needs them for windows and expiry.
        timed, heartbeat_s = plan.definition.windows or plan.expire_s, plan.process.heartbeat_s
        self._heartbeat = IntervalTimer(min(plan.interval_s, heartbeat_s) if timed else heartbeat_s)

    def is_due(self, now: float, *, has_changes: bool, backlog_s: float) -> bool:
        """Call this only after a check, because the checks are what limits the flush rate."""
        is_deferred = backlog_s > _OLD_BACKLOG_S and not self._backlog_flush.is_due(now)
        return (has_changes and not is_deferred) or self._heartbeat.is_due(now)

    def note_flush(self, now: float) -> None:
        self._backlog_flush.started_at = self._heartbeat.started_at = now
