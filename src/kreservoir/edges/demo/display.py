"""What a terminal shows on standard error while the demo runs. It is wiped before the result is printed."""

import logging
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from rich.console import Console, Group, RenderableType
from rich.live import Live
from rich.progress_bar import ProgressBar
from rich.table import Table
from rich.text import Text

from kreservoir.core.snapshot.snapshot import Snapshot
from kreservoir.edges.text.escapes import printable
from kreservoir.edges.text.table import key_label
from kreservoir.edges.text.units import spell_time
from kreservoir.stages.pace import Pace

_FRAME_S = 0.2
_BAR_CELLS = 20
_EXAMPLE_FROM_CELLS = 56
"""A narrower terminal gets the counts alone."""

Draw = Callable[[Callable[[Console], RenderableType]], None]


@contextmanager
def screen() -> Iterator[Draw]:
    """A function to offer frames to. It asks for one only when it is due, and never off a terminal."""
    console = Console(stderr=True, markup=False, emoji=False, highlight=False)
    if not (sys.stderr.isatty() and console.is_interactive):
        yield lambda frame: None
        return
    frames = Pace(_FRAME_S)

    def draw(frame: Callable[[Console], RenderableType]) -> None:
        if frames.take(time.monotonic()):
            live.update(frame(console), refresh=True)

    handlers = [each for each in logging.getLogger().handlers if isinstance(each, logging.StreamHandler)]
    with Live(console=console, auto_refresh=False, transient=True, redirect_stdout=False) as live:
        # A second Ctrl-C ends the process on the spot, and would leave the cursor hidden.
        console.show_cursor()
        # For now, what is written to `sys.stderr` appears above the frame.
        streams = [handler.setStream(sys.stderr) for handler in handlers]
        try:
            yield draw
        finally:
            for handler, stream in zip(handlers, streams, strict=True):
                handler.setStream(stream)


def progress(done: float | None, words: str, width: int) -> RenderableType:
    """`done` is a fraction, or None if nobody knows."""
    line = Table.grid(padding=(0, 1))
    cells = min(_BAR_CELLS, width // 4)
    bar = ProgressBar(total=None if done is None else 1.0, completed=done or 0.0, width=cells)
    line.add_column(width=cells)
    line.add_column(no_wrap=True, max_width=max(1, width - cells - 1))
    line.add_row(bar, Text(printable(words)))
    return line


def live_table(title: str, snapshots: list[Snapshot], footer: RenderableType, width: int) -> RenderableType:
    windowed = any(snapshot.window for snapshot in snapshots)
    table = Table(box=None, pad_edge=False, expand=width >= _EXAMPLE_FROM_CELLS)
    table.add_column("KEY", style="cyan", no_wrap=True, min_width=9, max_width=max(9, width // 4))
    if windowed:
        table.add_column("WINDOW", no_wrap=True)
    table.add_column("SEEN", style="bold", justify="right", no_wrap=True, min_width=9)
    table.add_column("SAMPLED", justify="right", no_wrap=True)
    if table.expand:
        table.add_column("ONE OF THEM", style="dim", no_wrap=True, ratio=1)
    for snapshot in snapshots:
        cells = [
            key_label(snapshot.key, snapshot.key_encoding),
            *([spell_time(snapshot.window.start).partition("T")[2]] if snapshot.window else []),
            f"{snapshot.seen:,}",
            f"{len(snapshot.records):,}",
            *([_example(snapshot)[:width]] if table.expand else []),
        ]
        table.add_row(*(Text(printable(cell)) for cell in cells))
    return Group(Text(title), "", table, "", footer)


def _example(snapshot: Snapshot) -> str:
    """The newest in the sample, which shows it changing."""
    return max(snapshot.records, key=lambda record: record.offset).value_text or ""
