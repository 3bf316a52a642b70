"""Reports the catch-up after a start: as a bar on a terminal, or else as occasional log lines."""

import logging
import sys
import time
from collections import deque
from collections.abc import Callable
from contextlib import ExitStack
from dataclasses import dataclass
from typing import NamedTuple

from kreservoir.edges.monitoring.screen import is_interactive, progress_bar
from kreservoir.stages.stats import Stats
from kreservoir.stages.timer import IntervalTimer

log = logging.getLogger(__name__)

_MEASURE_EVERY_S = 0.25
_LOG_EVERY_S = 10.0
_RATE_WINDOW_S = 20.0


class _Measurement(NamedTuple):
    at: float
    lag: int
    consumed: int


@dataclass
class CatchUpReporter:
    stats: Stats
    done_message: str
    """The text that follows "caught up" in the log."""
    clock: Callable[[], float] = time.monotonic
    on_done: Callable[[], None] = lambda: None

    def __post_init__(self) -> None:
        self._measure_timer = IntervalTimer(_MEASURE_EVERY_S)
        self._log_timer = IntervalTimer(_LOG_EVERY_S)
        self._measurements: deque[_Measurement] = deque()
        self._max_lag = 0
        self._display = ExitStack()
        self._draw: Callable[[], None] | None = None
        self._done = False

    def tick(self) -> None:
        now, stats = self.clock(), self.stats
        if self._done or not self._measure_timer.restart_if_due(now):
            return
        if not stats.scan.ready:
            self._measurements.clear()  # After the rebalance, the lag will be that of other partitions.
            return
        last = _Measurement(now, sum(stats.lag.values()), stats.total_consumed)
        self._measurements.append(last)
        while now - (first := self._measurements[0]).at > _RATE_WINDOW_S:
            self._measurements.popleft()
        self._max_lag = max(self._max_lag, last.lag)
        seconds = last.at - first.at
        # Under live traffic the lag is never 0, so what can be read in half a second counts as caught up.
        if last.lag <= ((last.consumed - first.consumed) / seconds / 2 if seconds else 0):
            if stats.merge.ready:
                self.finish()
        elif seconds >= 1 or sys.stderr.isatty():
            gained = first.lag - last.lag
            left = f", about {_format_roughly(last.lag * seconds / gained)} left" if gained > 0 else ""
            self._show(1 - last.lag / self._max_lag, f"{last.lag:,} records to go{left}", now)

    def finish(self) -> None:
        self.close()
        if not self._done:
            self._done = True
            self.on_done()
            log.info("caught up. %s", self.done_message)

    def close(self) -> None:
        self._display.close()

    def _show(self, share: float, text: str, now: float) -> None:
        self._status = share, f"catching up: {share:.0%}, {text}"
        if not self._draw and is_interactive() and log.isEnabledFor(logging.INFO):
            self._draw = self._display.enter_context(progress_bar(lambda: self._status, redraw_s=0))
        if self._draw:
            self._draw()
        elif self._log_timer.restart_if_due(now):
            log.info("catching up: %d%%, %s", 100 * share, text)


def _format_roughly(seconds: float) -> str:
    if seconds < 100:
        return f"{max(1, seconds):.0f} s"
    return f"{seconds / 60:.0f} min" if seconds < 6000 else f"{seconds / 3600:.1f} h"
