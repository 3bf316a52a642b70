"""When scan looks at the cluster, and when it flushes."""

from kreservoir.stages.pace import Pace
from kreservoir.stages.plan import Plan

_FLUSH_S = 0.4
"""Keeps the delay from record to snapshot close to the interval."""
_BACKLOG_S = 3.0
_BACKLOG_FLUSH_S = 5.0
"""With a backlog as old as `_BACKLOG_S`, the delay is long anyway, and fewer flushes catch up sooner."""
_QUIET_S = 2.0


class Schedule:
    def __init__(self, plan: Plan, now: float) -> None:
        self._quiet = Pace(min(_QUIET_S, plan.interval_s))
        self._prompt = Pace(min(_FLUSH_S, plan.interval_s / 8))
        self._backlog = Pace(min(_BACKLOG_FLUSH_S, plan.interval_s / 2), now)
        # Only the passing of time closes the windows of a quiet stream, and expires its keys.
        timed = plan.definition.windows or plan.expire_s
        self._heartbeat = Pace(min(plan.interval_s, plan.heartbeat_s) if timed else plan.heartbeat_s)

    def survey_due(self, now: float, *, news: bool) -> bool:
        return self._quiet.due(now) or (news and self._prompt.due(now))

    def flush_due(self, now: float, *, news: bool, backlog_s: float) -> bool:
        """Ask just after a survey."""
        return (news and (backlog_s <= _BACKLOG_S or self._backlog.due(now))) or self._heartbeat.due(now)

    def note_survey(self, now: float) -> None:
        self._quiet.last = self._prompt.last = now

    def note_flush(self, now: float) -> None:
        self._backlog.last = self._heartbeat.last = now
