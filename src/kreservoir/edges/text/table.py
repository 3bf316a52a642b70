"""Prints aligned tables. Nothing in a cell is ever interpreted as markup or as a control character."""

import base64
import shutil
import sys
from collections.abc import Iterable, Sequence
from typing import NamedTuple, TextIO

from rich.cells import cell_len, set_cell_size

from kreservoir.core.formats.message import Window, format_bytes
from kreservoir.core.records import Key
from kreservoir.core.units import format_duration, format_time
from kreservoir.edges.text.terminal import printable

_GAP = "  "
_MIN_ELASTIC_WIDTH = 12
_BATCH_ROWS, _BATCH_CHARS = 2000, 4 << 20


class TableColumn(NamedTuple):
    title: str
    numeric: bool = False
    elastic: bool = False
    """Whether the column is truncated when the terminal is too narrow."""


class Table:
    """Prints rows as they arrive. Each column is as wide as the rows so far need."""

    def __init__(self, columns: Sequence[TableColumn], out: TextIO | None = None) -> None:
        self._out = out or sys.stdout
        self._columns = columns
        self._widths = [len(column.title) for column in columns]
        self._printed_titles = False

    def print(self, rows: Iterable[Sequence[str]]) -> None:
        """Print the rows. The first call also prints the column titles."""
        batch: list[list[str]] = []
        chars = 0
        for row in rows:
            batch.append(list(map(printable, row)))
            chars += sum(map(len, batch[-1]))
            if len(batch) == _BATCH_ROWS or chars >= _BATCH_CHARS:
                self._print_batch(batch)
                batch, chars = [], 0
        self._print_batch(batch)

    def _print_batch(self, batch: list[list[str]]) -> None:
        # Measuring long text is slow, and a last column needs no width unless it is right-aligned or cut.
        last = self._columns[-1]
        aligned = len(self._columns) - (not (last.numeric or (last.elastic and self._out.isatty())))
        for row in batch:
            self._widths[:aligned] = map(max, self._widths, map(cell_len, row[:aligned]))
        widths = self._fitted_widths() if self._out.isatty() else self._widths
        if not self._printed_titles:
            batch.insert(0, [column.title.upper() for column in self._columns])
            self._printed_titles = True
        for row in batch:
            cells = [*map(_cell, row[:aligned], self._columns, widths), *row[aligned:]]
            write_line(_GAP.join(cells).rstrip(), self._out)
        self._out.flush()

    def _fitted_widths(self) -> list[int]:
        """Return widths that fit the terminal, narrowing the rightmost elastic columns first."""
        widths = list(self._widths)
        excess = sum(widths) + len(_GAP) * (len(widths) - 1) - shutil.get_terminal_size().columns
        for i in reversed(range(len(widths))):
            if self._columns[i].elastic:
                cut = max(0, min(excess, widths[i] - max(_MIN_ELASTIC_WIDTH, len(self._columns[i].title))))
                widths[i] -= cut
                excess -= cut
        return widths


def write_line(line: str, out: TextIO | None = None) -> None:
    """Print a line, escaping the characters that the stream's encoding lacks."""
    out = out or sys.stdout
    encoding = out.encoding or "utf-8"
    out.write(line.encode(encoding, "backslashreplace").decode(encoding) + "\n")


def key_label(key: str | None, encoding: str | None = None) -> str:
    """Format a key. Text that could be mistaken for the null key, a binary key or other text is quoted."""
    if key is None:
        return "null"
    if encoding:
        return f"base64:{key}"
    mistakable = key in ("", "null") or key != key.strip() or key.startswith(("base64:", '"'))
    return f'"{key}"' if mistakable else key


def label_of(key: Key) -> str:
    """Return a printable label like those in the commands' tables. It is never empty, and is unique."""
    text, encoding = format_bytes(key)
    if key and text and not text.isprintable():
        text, encoding = base64.b64encode(key).decode(), "base64"
    return key_label(text, encoding)


def window_label(window: Window | None) -> str:
    if window is None:
        return ""
    return f"{format_time(window.start)} +{format_duration(window.end - window.start)}"


def age_label(ms: int) -> str:
    """Format an age, rounded down to its largest unit. `format_duration` would give it exactly."""
    for unit, unit_ms in (("d", 86_400_000), ("h", 3_600_000), ("m", 60_000)):
        if ms >= unit_ms:
            return f"{ms // unit_ms}{unit}"
    return f"{max(0, ms) // 1000}s"


def _cell(text: str, column: TableColumn, width: int) -> str:
    if cell_len(text) > width:
        return set_cell_size(text, width - 3) + "..."
    return text.rjust(width) if column.numeric else set_cell_size(text, width)
