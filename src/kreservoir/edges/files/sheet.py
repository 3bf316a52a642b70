"""The layout of a CSV file: its delimiter, its header and its rows, as a spreadsheet or a person saved them.

Whatever is guessed, or made to fit, gets one warning that names the line.
"""

import csv
import logging
import re
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress
from itertools import chain

import msgspec

from kreservoir.core.errors import BadSettings
from kreservoir.edges.files.cells import BLANK, Cells, Mark, is_number

log = logging.getLogger(__name__)

MAX_VALUE_BYTES = 64 << 20
"""A record is in memory several times over."""

_DELIMITERS = ";\t|,"
"""In a tie the comma loses, as the one most likely to stand inside a cell."""
_DECLARATION = re.compile(r'"?sep=(.)"?[,;\t]*[\r\n]+', re.IGNORECASE)
_TOTAL = re.compile("(grand )?totals?:?|sum:?", re.IGNORECASE)
_MAX_TITLE_ROWS = 50

Row = list[str]


class Sheet:
    def __init__(self, name: str, head: Sequence[str], rest: Iterable[str], decimal: Mark | None) -> None:
        """`head` is the first lines, which decide how all are read."""
        csv.field_size_limit(MAX_VALUE_BYTES)
        self._name = name
        self._warned: set[str] = set()
        self._line = 0
        """Where the current row begins."""
        if declared := _DECLARATION.fullmatch(head[0]):
            head = ["\n", *head[1:]]
        found = declared[1] if declared else _find_delimiter(head)
        delimiter = found or ","
        sample = _sample(head, delimiter)
        titles = _count_titles(sample) if found else 0
        self._cells = Cells(delimiter, decimal, chain.from_iterable(sample[titles + 1 :]), self._warn)

        self._rows = self._read(chain(head, rest), delimiter)
        filled = filter(_filled, self._rows)
        for _ in range(titles):
            next(filled)
        self._header = next(filled, [])
        if titles:
            self._warn("is taken for the header, and what is above it for a title")
        self.columns = self._name_columns(sample[titles + 1 :])

    def objects(self) -> Iterator[bytes]:
        """Each row as a JSON object. An empty row is no row."""
        width, header, spell = len(self.columns), self._header, self._cells.__getitem__
        template = _template(self.columns)
        last: Row = []
        for row in self._rows:
            if len(row) == width:
                values = tuple(map(spell, row))
                if width > 1 and row[-1] == header[-1] and self._is_header(row):
                    continue
                # With one column, a pair of quotes is the only way to write an empty cell.
                if values.count(b"null") < width or row == [""]:
                    last, last_line = row, self._line
                    yield template % values
            elif _filled(row) and not self._is_header(row):
                last, last_line = row, self._line
                yield self._ragged(row)
        if last and _TOTAL.fullmatch(last[0].strip(BLANK)):
            self._line = last_line
            self._warn("looks like a row of totals, but is sampled like any other. If it is one, remove it")

    def _read(self, lines: Iterable[str], delimiter: str) -> Iterator[Row]:
        reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True, strict=True)
        self._line = 1
        try:
            for row in reader:
                yield row
                self._line = reader.line_num + 1
        except csv.Error as error:
            # Going on would take the rows up to the next quote for one cell.
            raise BadSettings(
                f"{self._name}, line {self._line}, has a quote that does not end its cell ({error}). "
                'A cell with quotes in it is written "like ""this"" one"'
            ) from None

    def _name_columns(self, rows: Sequence[Row]) -> list[str]:
        titles = [cell.strip(BLANK) for cell in self._header]
        used = max((_extent(row) for row in [titles, *rows]), default=0)
        titles = titles[:used]
        if titles and all(map(is_number, titles)):
            raise BadSettings(
                f"{self._name}, line {self._line}, has only numbers, so the file seems to have no header. "
                "Add a first line that names the columns"
            )
        if any(map(is_number, titles)):
            self._warn("is taken for the header, though it has numbers. If it is data, add a header above it")
        names: list[str] = []
        for title in titles:
            names.append(_unique(title or f"column_{len(names) + 1}", names, titles))
            if title and names[-1] != title:
                self._warn("names a column twice, so the second gets a number, as in name_2")
        return names

    def _is_header(self, row: Row) -> bool:
        if same := [cell.strip(BLANK) for cell in row] == [cell.strip(BLANK) for cell in self._header]:
            self._warn("repeats the header. Such lines are left out")
        return same

    def _ragged(self, row: Row) -> bytes:
        names = list(self.columns)
        if len(row) < len(names):
            self._warn("has fewer cells than the header. Those that are missing are null")
        while len(names) < _extent(row):
            self._warn("has more cells than the header; is a delimiter not quoted? They are named column_N")
            names.append(_unique(f"column_{len(names) + 1}", names))
        cells = (row + [""] * len(names))[: len(names)]
        return _template(names) % tuple(map(self._cells.__getitem__, cells))

    def _warn(self, problem: str) -> None:
        if problem not in self._warned:
            self._warned.add(problem)
            log.warning("%s, line %d, %s", self._name, self._line, problem)


def _sample(head: Sequence[str], delimiter: str) -> list[Row]:
    """The rows that are not empty. The last may be cut short."""
    rows: list[Row] = []
    with suppress(csv.Error):
        rows.extend(filter(_filled, csv.reader(head, delimiter=delimiter, skipinitialspace=True)))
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
    extents = Counter(extent for extent in map(_extent, rows) if extent > 1)
    usual = max(extents, key=lambda extent: (extents[extent], extent), default=0)
    for count, row in enumerate(rows[:_MAX_TITLE_ROWS]):
        if _extent(row) > usual / 2 and not (row[0].startswith("#") and _extent(row) != usual):
            return count
    return 0


def _filled(row: Row) -> bool:
    return bool("".join(row).strip(BLANK))


def _extent(row: Row) -> int:
    """How many cells there are up to the last that is not empty."""
    return next((i for i in range(len(row), 0, -1) if row[i - 1].strip(BLANK)), 0)


def _unique(name: str, taken: Sequence[str], reserved: Sequence[str] = ()) -> str:
    candidate, number = name, 1
    while candidate in taken or (number > 1 and candidate in reserved):
        number += 1
        candidate = f"{name}_{number}"
    return candidate


def _template(names: Sequence[str]) -> bytes:
    return b"{%b}" % b",".join(msgspec.json.encode(name).replace(b"%", b"%%") + b":%b" for name in names)
