"""Catching up at the start: a bar on a terminal, a log line now and then elsewhere, and then "caught up"."""

import logging
import sys
import time
from collections import deque
from collections.abc import Callable
from contextlib import ExitStack
from typing import NamedTuple

from kreservoir.edges.monitoring.screen import is_interactive, progress_bar
from kreservoir.stages.stats import Stats
from kreservoir.stages.timer import IntervalTimer

log = logging.getLogger(__name__)

_LOOK_S = 0.25
_LINE_S = 10.0
_RATE_OVER_S = 20.0


class _Look(NamedTuple):
    at: float
    lag: int
    consumed: int


class CatchUpReporter:
    def __init__(
        self,
        stats: Stats,
        done_message: str,
        clock: Callable[[], float] = time.monotonic,
        on_done: Callable[[], None] = lambda: None,
    ) -> None:
        """`farewell` follows "caught up"."""
        self._on_done = on_done
        self._stats = stats
        self._done_message = done_message
        self._clock = clock
        self._looking = IntervalTimer(_LOOK_S)
        self._telling = IntervalTimer(_LINE_S)
        self._looks: deque[_Look] = deque()
        self._most_lag = 0
        self._display = ExitStack()
        self._draw: Callable[[], None] | None = None
        self._done = False

    def tick(self) -> None:
        now, stats = self._clock(), self._stats
        if self._done or not self._looking.restart_if_due(now):
            return
        if not stats.scan.ready:
            self._looks.clear()  # The lag will be that of other partitions.
            return
        last = _Look(now, sum(stats.lag.values()), stats.consumed_in_all)
        self._looks.append(last)
        while now - (first := self._looks[0]).at > _RATE_OVER_S:
            self._looks.popleft()
        self._most_lag = max(self._most_lag, last.lag)
        seconds = last.at - first.at
        # Under live traffic the lag is never quite 0. Less than half a second's reading is as good.
        if last.lag <= ((last.consumed - first.consumed) / seconds / 2 if seconds else 0):
            if stats.merge.ready:
                self.finish()
        elif seconds >= 1 or sys.stderr.isatty():
            gained = first.lag - last.lag
            left = f", about {_roughly(last.lag * seconds / gained)} left" if gained > 0 else ""
            self._show(1 - last.lag / self._most_lag, f"{last.lag:,} records to go{left}", now)

    def finish(self) -> None:
        self.close()
        if not self._done:
            self._done = True
            self._on_done()
            log.info("caught up. %s", self._done_message)

    def close(self) -> None:
        self._display.close()

    def _show(self, share: float, text: str, now: float) -> None:
        self._status = share, f"catching up: {share:.0%}, {text}"
        if not self._draw and is_interactive() and log.isEnabledFor(logging.INFO):
            self._draw = self._display.enter_context(progress_bar(lambda: self._status, redraw_s=0))
        if self._draw:
            self._draw()
        elif self._telling.restart_if_due(now):
            log.info("catching up: %d%%, %s", 100 * share, text)


def _roughly(seconds: float) -> str:
    if seconds < 100:
        return f"{max(1, seconds):.0f} s"
    return f"{seconds / 60:.0f} min" if seconds < 6000 else f"{seconds / 3600:.1f} h"
