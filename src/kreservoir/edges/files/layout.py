"""Detects from a file's first lines whether it is a table, its delimiter, and any titles above its header."""

import csv
import re
from collections import Counter
from collections.abc import Sequence
from contextlib import suppress

from kreservoir.edges.files.cells import BLANK, is_number
from kreservoir.edges.files.quotes import escape_stray_quotes

MAX_VALUE_BYTES = 64 << 20
"""The size limit of one record, which is held in memory several times over."""

Row = list[str]

_DELIMITERS = ";\t|,"
"""The comma comes last and so loses a tie, because it is the most likely to occur inside a cell."""
_DECLARATION = re.compile(r'"?sep=(.)"?[,;\t]*[\r\n]+', re.IGNORECASE)
_MAX_TITLE_ROWS = 50
_MAX_NAME_WORDS = 8
# Detection looks at no more than this of each line.
_MAX_LINE_CHARS = 1 << 20
_MAX_COLUMNS = 1000
_LOG_TEXT = re.compile(
    r"\d:\d\d|\d\.\d+\.\d|\d{9}|\w=[\w\"]|\b(?:TRACE|DEBUG|INFO|WARN|WARNING|ERROR|FATAL)\b[\]:]? +\S"
)
"""Matches what logs hold: a time of day, an IP address, an id, name=value, or a level and a message."""
_MISSING = re.compile(
    r"n/?a|nan|null|none|nil|unknown|missing|[-?.\u2013\u2014]+|#.*[!?]|#n/a", re.IGNORECASE
)


class TableLayout:
    def __init__(self, head: Sequence[str]) -> None:
        csv.field_size_limit(MAX_VALUE_BYTES)
        self.declared = _DECLARATION.fullmatch(head[0]) if head else None
        self.lines = ["\n", *head[1:]] if self.declared else head
        found = self.declared[1] if self.declared else _find_delimiter(head)
        self.delimiter = found or ","
        self.rows = _parse_rows(self.lines, self.delimiter)
        self.title_rows = _count_title_rows(self.rows) if found else 0
        self.has_columns = found is not None

    @property
    def is_regular(self) -> bool:
        """Whether most rows below the titles have the same number of cells, and nearly all have several."""
        widths = [len(row) for row in self.rows[self.title_rows :]]
        usual = Counter(widths).most_common(1)[0][1] if widths else 0
        split = sum(width > 1 for width in widths)
        return self.has_columns and min(usual / 0.6, split / 0.75) >= len(widths) > self.title_rows / 5

    @property
    def has_header(self) -> bool:
        """Whether the first row below the titles looks like column names rather than data."""
        rows = (row[:_MAX_COLUMNS] for row in self.rows[self.title_rows :])
        header, *body = [[cell.strip(BLANK) for cell in row] for row in rows] or [[]]
        body = [row for row in body if row != header]
        if self.title_rows and sum(map(bool, header)) < 2:  # These are indented lines, as in a stack trace.
            return False
        for index, name in enumerate(header):
            if is_log_text(name):
                return False
            below = [row[index] for row in body if index < len(row)]
            if name and not is_number(name) and below.count(name) > max(1, len(below) // 20):
                return False
        # A question may name a column, but then its answers are shorter.
        wordy = [index for index, name in enumerate(header) if len(name.split()) > _MAX_NAME_WORDS]
        return all(_mean_words(body, index) < _MAX_NAME_WORDS / 2 for index in wordy)

    @property
    def is_one_column(self) -> bool:
        """Whether this is one column: a one-word name above short cells, or any name above numbers."""
        if self.has_columns or not self.rows or not self.has_header:
            return False
        (name, *_), *body = self.rows
        if body and sum(is_number(row[0].strip(BLANK)) for row in body) > len(body) / 2:
            return True
        return re.fullmatch(r"[^\W\d][\w.-]*", name.strip(BLANK)) is not None and _mean_words(body, 0) <= 3


def is_log_text(cell: str) -> bool:
    return _LOG_TEXT.search(cell) is not None


def is_units(row: Row, below: Sequence[Row]) -> bool:
    """Whether the row holds no number, and has text above a numeric column that never repeats that text."""
    cells = [cell.strip(BLANK) for cell in row[:_MAX_COLUMNS]]
    if any(map(is_number, cells)):
        return False
    for index, cell in enumerate(cells):
        column = [text for other in below if index < len(other) and (text := other[index].strip(BLANK))]
        known = [text for text in column if not _MISSING.fullmatch(text)]
        numeric = sum(map(is_number, known)) > 0.9 * len(known)
        if cell and numeric and cell not in column and not _MISSING.fullmatch(cell):
            return True
    return False


def is_filled(row: Row) -> bool:
    return bool("".join(row).strip(BLANK))


def filled_width(row: Row) -> int:
    """Count the cells up to the last one that is not empty."""
    return next((i for i in range(len(row), 0, -1) if row[i - 1].strip(BLANK)), 0)


def _mean_words(rows: Sequence[Row], index: int) -> float:
    return sum(len(row[index].split()) for row in rows if index < len(row)) / max(len(rows), 1)


def _parse_rows(head: Sequence[str], delimiter: str) -> list[Row]:
    """Return the rows that are not empty. The last one may be truncated."""
    rows: list[Row] = []
    lines = escape_stray_quotes((line[:_MAX_LINE_CHARS] for line in head), delimiter)
    with suppress(csv.Error):
        rows.extend(filter(is_filled, csv.reader(lines, delimiter=delimiter, skipinitialspace=True)))
    return rows


def _find_delimiter(head: Sequence[str]) -> str | None:
    """Return None if there is only one column."""
    scores = {delimiter: _score(head, delimiter) for delimiter in _DELIMITERS}
    best = max(scores, key=scores.__getitem__)
    return best if any(scores[best]) else None


def _score(head: Sequence[str], delimiter: str) -> tuple[float, int]:
    """Score a delimiter: the share of rows that get the usual number of cells, and that number, or zeros."""
    widths = [len(row) for row in _parse_rows(head, delimiter)]
    split = Counter(width for width in widths if width > 1)
    if not split or (widths[0] == 1 and split.total() <= len(widths) / 2 and widths[-1] == 1):
        return 0, 0
    return max((count / len(widths), width) for width, count in split.items())


def _count_title_rows(rows: Sequence[Row]) -> int:
    """Count the title rows. A title fills at most half the table's width, even if delimiters pad it."""
    widths = Counter(width for width in map(filled_width, rows) if width > 1)
    usual = max(widths, key=lambda width: (widths[width], width), default=0)
    for count, row in enumerate(rows[:_MAX_TITLE_ROWS]):
        if filled_width(row) > usual / 2 and not (row[0].startswith("#") and filled_width(row) != usual):
            return count
    return 0
