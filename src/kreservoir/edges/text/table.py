"""Aligned text for a terminal. Cells are only ever text: nothing in one is read as markup or a control."""

import shutil
import sys
from collections.abc import Iterable, Sequence
from itertools import islice
from typing import NamedTuple, TextIO

from rich.cells import cell_len, set_cell_size

from kreservoir.core.formats.message import Window
from kreservoir.edges.text.terminal import printable
from kreservoir.edges.text.units import format_duration, format_time

_GAP = "  "
_NARROWEST = 12
_ROWS_AT_ONCE = 2000


class TableColumn(NamedTuple):
    title: str
    numeric: bool = False
    elastic: bool = False
    """It is cut short when the terminal is too narrow."""


class Table:
    """Columns as wide as the rows seen so far need, so that rows can be printed as they arrive."""

    def __init__(self, columns: Sequence[TableColumn], out: TextIO | None = None) -> None:
        self._out = out or sys.stdout
        self._columns = columns
        self._widths = [len(column.title) for column in columns]
        self._titled = False

    def print(self, rows: Iterable[Sequence[str]]) -> None:
        """Print rows, under the titles if they are the first."""
        rest = (list(map(printable, row)) for row in rows)
        self._print(list(islice(rest, _ROWS_AT_ONCE)))
        while shown := list(islice(rest, _ROWS_AT_ONCE)):
            self._print(shown)

    def _print(self, shown: list[list[str]]) -> None:
        for row in shown:
            self._widths = list(map(max, self._widths, map(cell_len, row)))
        widths = self._fitted() if self._out.isatty() else self._widths
        if not self._titled:
            shown.insert(0, [column.title.upper() for column in self._columns])
            self._titled = True
        for row in shown:
            write_line(_GAP.join(map(_cell, row, self._columns, widths)).rstrip(), self._out)
        self._out.flush()

    def _fitted(self) -> list[int]:
        """Take the excess from the rightmost elastic columns."""
        widths = list(self._widths)
        excess = sum(widths) + len(_GAP) * (len(widths) - 1) - shutil.get_terminal_size().columns
        for i in reversed(range(len(widths))):
            if self._columns[i].elastic:
                cut = max(0, min(excess, widths[i] - max(_NARROWEST, len(self._columns[i].title))))
                widths[i] -= cut
                excess -= cut
        return widths


def write_line(line: str, out: TextIO | None = None) -> None:
    """Print in the terminal's encoding, escaping what that lacks."""
    out = out or sys.stdout
    encoding = out.encoding or "utf-8"
    out.write(line.encode(encoding, "backslashreplace").decode(encoding) + "\n")


def key_label(key: str | None, encoding: str | None = None) -> str:
    """Text that could pass for the null key, a binary key or another text is put in quotes."""
    if key is None:
        return "null"
    if encoding:
        return f"base64:{key}"
    mistakable = key in ("", "null") or key != key.strip() or key.startswith(("base64:", '"'))
    return f'"{key}"' if mistakable else key


def window_label(window: Window | None) -> str:
    """Its start and length."""
    if window is None:
        return ""
    return f"{format_time(window.start)} +{format_duration(window.end - window.start)}"


def age_label(ms: int) -> str:
    """In its largest whole unit."""
    units = (("d", 86_400_000), ("h", 3_600_000), ("m", 60_000))
    return next((f"{ms // one}{unit}" for unit, one in units if ms >= one), f"{max(0, ms) // 1000}s")


def _cell(text: str, column: TableColumn, width: int) -> str:
    if cell_len(text) > width:
        return set_cell_size(text, width - 3) + "..."
    return text.rjust(width) if column.numeric else set_cell_size(text, width)
