"""Draws a progress bar, or the demo's live table, on standard error while a command works."""

import sys
import time
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager
from typing import TYPE_CHECKING

from kreservoir.edges.monitoring.logs import above_live_display
from kreservoir.edges.text.terminal import printable
from kreservoir.stages.timer import IntervalTimer

if TYPE_CHECKING:  # Importing rich is slow, and a pipe or a container never needs it.
    from rich.console import Console, RenderableType

_REDRAW_S = 0.2
_BAR_CELLS = 20

Render = Callable[["Console"], "RenderableType"]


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
