"""The clock that a replica goes by, which a wrong wall clock cannot move.

Windows close and keys expire as time passes, and neither can be undone. So the time is read once, at startup,
and from then on it advances with the monotonic clock. The brokers stamp the records of the positions topic
with their own time, which gives a second opinion:

    what happens                                          the replica goes by
    at startup, the wall clock is a minute or more off    the brokers' time
    later, the wall clock jumps                           the monotonic clock
    later, the brokers' time jumps                        the monotonic clock
    both agree on a new time, as after a suspend          that time, after half a minute
"""

import logging

from kreservoir.core.records import Batch
from kreservoir.core.units import format_duration
from kreservoir.stages.ports import Now

log = logging.getLogger(__name__)

LOG_APPEND_TIME = 2
"""The type of a timestamp that the broker has set."""

_AGREEMENT_S = 60.0
"""The wall clock and the brokers agree if they are this close, which allows for a slow request."""
_CONFIRMATION_S = 30.0
"""They must agree for this long, because one record that arrives late could agree with a slow clock."""
_WRONG_S = 5.0


class Clock:
    def __init__(self, wall: Now, monotonic: Now) -> None:
        self._wall = wall
        self._monotonic = monotonic
        self._offset_s = wall() - monotonic()
        self._was_wrong = False
        self._agreed_since: float | None = None

    def now(self) -> float:
        return self._monotonic() + self._offset_s

    @property
    def skew_s(self) -> float:
        """How far the wall clock is ahead of this one."""
        return self._wall() - self.now()

    @property
    def is_wall_clock_wrong(self) -> bool:
        return abs(self.skew_s) > _WRONG_S

    def start(self, broker_time_ms: int) -> None:
        """Take the time at which a broker has just appended a record."""
        if abs(behind_s := broker_time_ms / 1000 - self.now()) > _AGREEMENT_S:
            self._offset_s += behind_s
        elif abs(behind_s) > _WRONG_S:
            log.warning(
                "this host's clock and the brokers' differ by %.0f s. The replica goes by this host's, so "
                "windows may close and keys may expire that much early or late. Synchronise the clocks.",
                abs(behind_s),
            )

    def observe(self, positions: Batch) -> None:
        """Take the newest records of the positions topic, and log it if the wall clock has gone wrong."""
        kind, time_ms = positions.records[-1].timestamp() if positions.records else (0, 0)
        if kind == LOG_APPEND_TIME:
            self._follow_if_agreed(time_ms / 1000 - self.now())
        was_wrong, self._was_wrong = self._was_wrong, self.is_wall_clock_wrong
        if self._was_wrong and not was_wrong:
            skew_s = self.skew_s
            log.warning(
                "this host's clock is %s %s, so the replica keeps time without it. Check the host's time "
                "synchronisation. If this clock is right, check the brokers' clocks and restart the replica.",
                *(format_duration(1000 * round(abs(skew_s))), "ahead" if skew_s > 0 else "behind"),
            )

    def _follow_if_agreed(self, broker_skew_s: float) -> None:
        now, skew_s = self.now(), self.skew_s
        if abs(skew_s) < 1 or abs(broker_skew_s - skew_s) > min(abs(broker_skew_s) / 2, _AGREEMENT_S):
            self._agreed_since = None
        elif self._agreed_since is None:
            self._agreed_since = now
        elif now - self._agreed_since >= _CONFIRMATION_S:
            self._offset_s, self._agreed_since = self._offset_s + skew_s, None
            log.info("the replica follows this host's clock again, because the brokers agree with it")
