"""Progress on standard error: the bar that all commands share, and a replica's report while it catches up."""

import logging
import sys
import time
from collections import deque
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager
from dataclasses import dataclass
from typing import TYPE_CHECKING, NamedTuple

from kreservoir.edges.monitoring.logs import above_live_display
from kreservoir.edges.text.terminal import printable
from kreservoir.stages.stats import Stats
from kreservoir.stages.timer import IntervalTimer

if TYPE_CHECKING:  # Importing rich is slow, and a pipe or a container never needs it.
    from rich.console import Console, RenderableType

_REDRAW_S = 0.2
_BAR_CELLS = 20

Render = Callable[["Console"], "RenderableType"]

log = logging.getLogger(__name__)

_MEASURE_EVERY_S = 0.25
_LOG_EVERY_S = 10.0
_RATE_WINDOW_S = 20.0


def is_interactive() -> bool:
    return sys.stderr.isatty() and _console().is_interactive


def progress_bar(
    status: Callable[[], tuple[float | None, str]], redraw_s: float = _REDRAW_S
) -> AbstractContextManager[Callable[[], None]]:
    """Display one bar. `status` returns the fraction that is done, or None if unknown, and a caption."""
    return live_display(lambda console: progress_line(*status(), console.width), redraw_s)


@contextmanager
def live_display(render: Render, redraw_s: float = _REDRAW_S) -> Iterator[Callable[[], None]]:
    """Yield a function to call at each step, which redraws on a terminal. The display is erased at exit."""
    if not is_interactive():
        yield lambda: None
        return
    from rich.live import Live

    console, timer = _console(), IntervalTimer(redraw_s)

    def draw() -> None:
        if timer.restart_if_due(time.monotonic()):
            live.update(render(console), refresh=True)

    live = Live(console=console, auto_refresh=False, transient=True, redirect_stdout=False)
    with live, above_live_display():
        # A second Ctrl-C ends the process on the spot, and would leave the cursor hidden.
        console.show_cursor()
        yield draw


def progress_line(done: float | None, caption: str, width: int) -> "RenderableType":
    from rich.progress_bar import ProgressBar
    from rich.table import Table

    line, cells = Table.grid(padding=(0, 1)), min(_BAR_CELLS, width // 4)
    line.add_column(width=cells)
    line.add_column(no_wrap=True, max_width=max(1, width - cells - 1))
    line.add_row(ProgressBar(None if done is None else 1.0, done or 0.0, cells), printable(caption))
    return line


def _console() -> "Console":
    from rich.console import Console

    return Console(stderr=True, markup=False, emoji=False, highlight=False, soft_wrap=True)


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
        running = (
            each for each in stats.samplers.values() if not each.registry_problem or len(stats.samplers) == 1
        )
        last = _Measurement(now, sum(sum(each.lag.values()) for each in running), stats.total_consumed)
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
            samplers = self.stats.samplers.values()
            paused, kind = sum(sum(each.paused.values()) for each in samplers), "topic"
            if len(samplers) > 1:
                paused, kind = sum(each.state == "paused" for each in samplers), "sampler"
            but = f", except for {paused} paused {kind}{'s' * (paused > 1)}" * bool(paused)
            log.info("caught up%s. %s", but, self.done_message)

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
