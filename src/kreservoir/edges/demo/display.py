"""The table that a terminal shows while the generated traffic flows."""

from rich.console import Group, RenderableType
from rich.table import Table
from rich.text import Text

from kreservoir.core.snapshot.snapshot import Snapshot
from kreservoir.edges.text.escapes import printable
from kreservoir.edges.text.table import key_label
from kreservoir.edges.text.units import spell_time

_EXAMPLE_FROM_CELLS = 56
"""A narrower terminal gets the counts alone."""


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
