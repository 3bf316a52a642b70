"""What a file's first lines say of it as a table: its delimiter, its titles, and whether it is one at all."""

import csv
import re
from collections import Counter
from collections.abc import Sequence
from contextlib import suppress

from kreservoir.edges.files.cells import BLANK, is_number

Row = list[str]

_DELIMITERS = ";\t|,"
"""In a tie the comma loses, as the one most likely to stand inside a cell."""
_DECLARATION = re.compile(r'"?sep=(.)"?[,;\t]*[\r\n]+', re.IGNORECASE)
_MAX_TITLE_ROWS = 50
_MAX_NAME_WORDS = 8
_LOGGED = re.compile(
    r"\d:\d\d|\d\.\d+\.\d|\d{9}|\w=[\w\"]|\b(?:TRACE|DEBUG|INFO|WARN|WARNING|ERROR|FATAL)\b[\]:]? +\S"
)
"""A time of day, an address, an id, a pair, or a level with a message."""
_MISSING = re.compile(
    r"n/?a|nan|null|none|nil|unknown|missing|[-?.\u2013\u2014]+|#.*[!?]|#n/a", re.IGNORECASE
)


class TableLayout:
    def __init__(self, head: Sequence[str]) -> None:
        self.declared = _DECLARATION.fullmatch(head[0]) if head else None
        self.lines = ["\n", *head[1:]] if self.declared else head
        found = self.declared[1] if self.declared else _find_delimiter(head)
        self.delimiter = found or ","
        self.rows = _sample(self.lines, self.delimiter)
        self.titles = _count_titles(self.rows) if found else 0
        self.has_columns = found is not None

    @property
    def is_regular(self) -> bool:
        """Most rows have as many cells as the first below the titles, and nearly all have several."""
        widths = [len(row) for row in self.rows[self.titles :]]
        usual = Counter(widths).most_common(1)[0][1] if widths else 0
        cut = sum(width > 1 for width in widths)
        return self.has_columns and min(usual / 0.6, cut / 0.75) >= len(widths) > self.titles / 5

    @property
    def has_header(self) -> bool:
        """The first row below the titles reads as names, and not as one more of the rows under it."""
        header, *body = [[cell.strip(BLANK) for cell in row] for row in self.rows[self.titles :]] or [[]]
        body = [row for row in body if row != header]
        if self.titles and sum(map(bool, header)) < 2:  # Lines that are indented, as in a stack trace.
            return False
        for at, name in enumerate(header):
            if is_logged(name):
                return False
            below = [row[at] for row in body if at < len(row)]
            if name and not is_number(name) and below.count(name) > max(1, len(below) // 20):
                return False
        # A question may name a column, but then its answers are shorter.
        wordy = [at for at, name in enumerate(header) if len(name.split()) > _MAX_NAME_WORDS]
        return all(_words(body, at) < _MAX_NAME_WORDS / 2 for at in wordy)

    @property
    def is_one_column(self) -> bool:
        """A name of one word over short cells, or any name over numbers."""
        if self.has_columns or not self.rows or not self.has_header:
            return False
        (name, *_), *body = self.rows
        if body and sum(is_number(row[0].strip(BLANK)) for row in body) > len(body) / 2:
            return True
        return re.fullmatch(r"[^\W\d][\w.-]*", name.strip(BLANK)) is not None and _words(body, 0) <= 3


def is_logged(cell: str) -> bool:
    return _LOGGED.search(cell) is not None


def is_units(row: Row, below: Sequence[Row]) -> bool:
    """It has no number, and has text that does not recur above a column of numbers."""
    cells = [cell.strip(BLANK) for cell in row]
    if any(map(is_number, cells)):
        return False
    for at, cell in enumerate(cells):
        column = [text for each in below if at < len(each) and (text := each[at].strip(BLANK))]
        known = [text for text in column if not _MISSING.fullmatch(text)]
        numeric = sum(map(is_number, known)) > 0.9 * len(known)
        if cell and numeric and cell not in column and not _MISSING.fullmatch(cell):
            return True
    return False


def is_filled(row: Row) -> bool:
    return bool("".join(row).strip(BLANK))


def extent(row: Row) -> int:
    """How many cells there are up to the last that is not empty."""
    return next((i for i in range(len(row), 0, -1) if row[i - 1].strip(BLANK)), 0)


def _words(rows: Sequence[Row], at: int) -> float:
    return sum(len(row[at].split()) for row in rows if at < len(row)) / max(len(rows), 1)


def _sample(head: Sequence[str], delimiter: str) -> list[Row]:
    """The rows that are not empty. The last may be cut short."""
    rows: list[Row] = []
    with suppress(csv.Error):
        rows.extend(filter(is_filled, csv.reader(head, delimiter=delimiter, skipinitialspace=True)))
    return rows


def _find_delimiter(head: Sequence[str]) -> str | None:
    """None if there is only one column."""
    fits = {each: _fit(head, each) for each in _DELIMITERS}
    best = max(fits, key=fits.__getitem__)
    return best if any(fits[best]) else None


def _fit(head: Sequence[str], delimiter: str) -> tuple[float, int]:
    """The share of rows that it cuts into the usual number of cells, and that number; or zeros."""
    widths = [len(row) for row in _sample(head, delimiter)]
    cut = Counter(width for width in widths if width > 1)
    if not cut or (widths[0] == 1 and cut.total() <= len(widths) / 2 and widths[-1] == 1):
        return 0, 0
    return max((count / len(widths), width) for width, count in cut.items())


def _count_titles(rows: Sequence[Row]) -> int:
    """A title reaches no more than half way across the table, whether or not delimiters pad it out."""
    extents = Counter(reach for reach in map(extent, rows) if reach > 1)
    usual = max(extents, key=lambda reach: (extents[reach], reach), default=0)
    for count, row in enumerate(rows[:_MAX_TITLE_ROWS]):
        if extent(row) > usual / 2 and not (row[0].startswith("#") and extent(row) != usual):
            return count
    return 0
