"""Finds stray quotes, which a CSV parser would take for the start of a cell that spans several rows.

The titles `"Heroes` and `single 12"` in two rows of a table look like one quoted cell. CSV has a standard for
quotes, so there the cell stands, and gets a warning. Most programs that write tabs or `|` never quote, so
there the quote is taken for text, unless the file shows that it does quote its cells.
"""

import re
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from itertools import chain, islice

from kreservoir.edges.files.cells import BLANK, is_number

_LINES_AHEAD = 5
_QUOTED_CELL = re.compile(r' *"[^"]*"')


def escape_stray_quotes(
    lines: Iterable[str], delimiter: str, on_stray: Callable[[], None] = lambda: None
) -> Iterable[str]:
    """Return the same lines, in which each cell that begins with a stray quote is quoted properly."""
    return _escaped(iter(lines), delimiter, on_stray) if delimiter in "\t|" else lines


def may_hold_rows(row: Sequence[str], delimiter: str, width: int, *, spaced: bool) -> bool:
    """Return whether a row of several lines has enough delimiters inside its cells to make another row.

    Prose has a space after each comma, so those commas count only in a table that is `spaced` in that way.
    """
    delimiters = sum(cell.count(delimiter) - (0 if spaced else cell.count(f"{delimiter} ")) for cell in row)
    # An escaped quote suggests a real cell, such as JSON. Then every one of its lines must make a row.
    extra_rows = max(cell.count("\n") if '"' in cell else 0 for cell in row)
    return delimiters >= (min(width, len(row)) - 1) * max(1, extra_rows)


def _escaped(lines: Iterator[str], delimiter: str, on_stray: Callable[[], None]) -> Iterator[str]:
    cell = rf'(?: *+"[^"]*+"|(?! *+")[^{delimiter}]*+)'
    is_whole_row = re.compile(rf"{cell}(?:[{delimiter}]{cell})*+[\r\n]*").fullmatch
    ahead: deque[str] = deque()
    row_above = ""
    while line := ahead.popleft() if ahead else next(lines, ""):
        if '"' in line and not (row_above and is_whole_row(line)):
            ahead.extend(islice(lines, _LINES_AHEAD - len(ahead)))
            if not (row_above and _are_rows([line, *ahead], delimiter, row_above.count(delimiter) + 1)):
                # This is a quoted header, an escaped quote or a real cell of several lines, so the file
                # quotes its cells.
                yield from chain([line], ahead, lines)
                return
            on_stray()
            line = delimiter.join(map(_escape, line.rstrip("\r\n").split(delimiter))) + "\n"
        if delimiter in line:
            row_above = line
        yield line


def _are_rows(lines: Sequence[str], delimiter: str, width: int) -> bool:
    """Return whether the lines, up to the next one with a quote, are whole rows and not parts of a cell."""
    last = next((n for n, line in enumerate(lines) if n and '"' in line), len(lines))
    filled = [line for line in lines[: last + 1] if line.strip(BLANK)]
    if any('""' in line or line.count(delimiter) != width - 1 for line in filled):
        return False
    if len(filled) == 1:
        return len(lines) <= _LINES_AHEAD  # This is the file's last row.
    first, *others = rows = [line.split(delimiter) for line in filled]
    if first[0] and not any(row[0] for row in others):  # These lines are indented, like source code.
        return False
    numbers = [sum(is_number(cell.strip(BLANK)) for cell in column) for column in zip(*rows, strict=True)]
    return max(numbers) != 1  # A row with a number has it in the same column as some other row.


def _escape(cell: str) -> str:
    return cell if _QUOTED_CELL.fullmatch(cell) else '"{}"'.format(cell.replace('"', '""'))
