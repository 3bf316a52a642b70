"""What `demo` and `sample` draw on standard error while they read. It is wiped before the result."""

import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from rich.console import Console, RenderableType
from rich.live import Live
from rich.progress_bar import ProgressBar
from rich.table import Table
from rich.text import Text

from kreservoir.edges.monitoring.logs import above_live_display
from kreservoir.edges.text.escapes import printable
from kreservoir.stages.pace import Pace

_FRAME_S = 0.2
_BAR_CELLS = 20

Frame = Callable[[Console], RenderableType]


@contextmanager
def drawing(frame: Frame) -> Iterator[Callable[[], None]]:
    """A function to call at each step. It draws a frame only when one is due, and never off a terminal."""
    console = Console(stderr=True, markup=False, emoji=False, highlight=False)
    if not (sys.stderr.isatty() and console.is_interactive):
        yield lambda: None
        return
    frames = Pace(_FRAME_S)

    def draw() -> None:
        if frames.take(time.monotonic()):
            live.update(frame(console), refresh=True)

    live = Live(console=console, auto_refresh=False, transient=True, redirect_stdout=False)
    with live, above_live_display():
        # A second Ctrl-C ends the process on the spot, and would leave the cursor hidden.
        console.show_cursor()
        yield draw


def progress(done: float | None, words: str, width: int) -> RenderableType:
    """`done` is a fraction, or None if nobody knows."""
    line = Table.grid(padding=(0, 1))
    cells = min(_BAR_CELLS, width // 4)
    bar = ProgressBar(total=None if done is None else 1.0, completed=done or 0.0, width=cells)
    line.add_column(width=cells)
    line.add_column(no_wrap=True, max_width=max(1, width - cells - 1))
    line.add_row(bar, Text(printable(words)))
    return line
