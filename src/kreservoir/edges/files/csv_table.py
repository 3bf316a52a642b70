"""Turns the rows of a CSV file into JSON objects, tolerating what spreadsheets and people write.

Each kind of guess or repair gets one warning, which names the line.
"""

import csv
import logging
import re
from collections.abc import Container, Iterable, Iterator, Sequence
from dataclasses import replace
from functools import partial
from itertools import chain

import msgspec

from kreservoir.core.errors import BadSettings
from kreservoir.core.fields.filter import Filter
from kreservoir.core.fields.source import Source
from kreservoir.core.sampler import Definition
from kreservoir.core.snapshot.file_columns import match_column
from kreservoir.edges.files.cells import BLANK, CellConverter, DecimalMark, is_number
from kreservoir.edges.files.layout import Row, TableLayout, filled_width, is_filled, is_log_text, is_units
from kreservoir.edges.files.quotes import escape_stray_quotes, may_hold_rows

log = logging.getLogger(__name__)

_MAX_LINE_DELIMITERS = 1_000_000
"""A cell takes up to 30 times as much memory as it does in the file."""
_TOTAL = re.compile("(grand )?totals?:?|sum:?", re.IGNORECASE)


class CsvTable:
    def __init__(self, name: str, layout: TableLayout, rest: Iterable[str], mark: DecimalMark | None) -> None:
        """`rest` holds the lines that follow those from which `layout` was detected."""
        self._name = name
        self._warned: set[str] = set()
        self._line = 0
        """The line on which the current row begins."""
        body = layout.rows[layout.title_rows + 1 :]
        self._cells = CellConverter(layout.delimiter, mark, chain.from_iterable(body), self._warn)

        self._rows: Iterator[Row] = self._read(layout, rest)
        filled = filter(is_filled, self._rows)
        for _ in range(layout.title_rows):
            next(filled)
        self._header = next(filled, [])
        if layout.title_rows:
            self._warn("is taken for the header, and what is above it for a title")
        self.columns = self._name_columns(body)
        if any(map(is_log_text, self._header)):
            self._warn("is taken for the header, but looks like data. For a log, give --file-format text")
        if body and is_units(body[0], body[1:]) and body[0] != self._header:
            self._rows = chain([next(filled)], self._rows)
            self._warn("looks like a row of units, but is sampled like any other. If it is one, remove it")

    def objects(self) -> Iterator[bytes]:
        """Yield each row as a JSON object, skipping empty rows."""
        width, header, to_json = len(self.columns), self._header, self._cells.__getitem__
        template = _object_template(self.columns)
        last: Row = []
        for row in self._rows:
            if len(row) == width:
                values = tuple(map(to_json, row))
                if width > 1 and row[-1] == header[-1] and self._is_header(row):
                    continue
                # With one column, a pair of quotes is the only way to write an empty cell.
                if values.count(b"null") < width or row == [""]:
                    last, last_line = row, self._line
                    yield template % values
            elif is_filled(row) and not self._is_header(row):
                last, last_line = row, self._line
                yield self._ragged_object(row)
        if last and _TOTAL.fullmatch(last[0].strip(BLANK)):
            self._line = last_line
            self._warn("looks like a row of totals, but is sampled like any other. If it is one, remove it")

    def _read(self, layout: TableLayout, rest: Iterable[str]) -> Iterator[Row]:
        delimiter = layout.delimiter
        on_stray = partial(
            self._warn, "has a cell that begins with a stray quote. Such quotes are kept as text"
        )
        lines = escape_stray_quotes(self._checked(chain(layout.lines, rest), delimiter), delimiter, on_stray)
        reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True, strict=True)
        width = len(layout.rows[layout.title_rows]) if layout.rows else 1
        spaced = f"{delimiter} " in next((line for line in layout.lines if delimiter in line), "")
        self._line = 1
        try:
            for row in reader:
                if reader.line_num > self._line and may_hold_rows(row, delimiter, width, spaced=spaced):
                    self._warn(
                        "begins a quoted cell of several lines that look like rows, and they count as one. "
                        'If they are rows, write each cell that has a quote "like ""this"" one"'
                    )
                yield row
                self._line = reader.line_num + 1
        except csv.Error as error:
            # To continue would read all rows up to the next quote as one cell.
            raise BadSettings(
                f"{self._name}, line {self._line}, has a quote that does not end its cell ({error}). "
                'A cell with quotes in it is written "like ""this"" one". If the file is no table, '
                "give --file-format text"
            ) from None

    def _checked(self, lines: Iterable[str], delimiter: str) -> Iterator[str]:
        for line in lines:
            if len(line) > _MAX_LINE_DELIMITERS and line.count(delimiter) > _MAX_LINE_DELIMITERS:
                raise BadSettings(
                    f"{self._name}, line {self._line}, has over {_MAX_LINE_DELIMITERS:,} delimiters, which "
                    "is too many for one row. If the file is no table, give --file-format text"
                )
            yield line

    def _name_columns(self, rows: Sequence[Row]) -> list[str]:
        titles = [cell.strip(BLANK) for cell in self._header]
        titles = titles[: max(map(filled_width, [titles, *rows]))]
        if titles and all(map(is_number, titles)):
            raise BadSettings(
                f"{self._name}, line {self._line}, has only numbers, so the file seems to have no header. "
                "Add a first line that names the columns"
            )
        if any(map(is_number, titles)):
            self._warn("is taken for the header, though it has numbers. If it is data, add a header above it")
        names = _unique_names(titles, set(titles))
        if any(title and name != title for title, name in zip(titles, names, strict=True)):
            self._warn("names a column twice, so the second gets a number, as in name_2")
        return names

    def _is_header(self, row: Row) -> bool:
        if same := [cell.strip(BLANK) for cell in row] == [cell.strip(BLANK) for cell in self._header]:
            self._warn("repeats the header. Such lines are left out")
        return same

    def _ragged_object(self, row: Row) -> bytes:
        names = self.columns
        if len(row) < len(names):
            self._warn("has fewer cells than the header. Those that are missing are null")
        if (extra := filled_width(row) - len(names)) > 0:
            self._warn("has more cells than the header; is a delimiter not quoted? They are named column_N")
            names = _unique_names(names + [""] * extra)
        cells = (row + [""] * len(names))[: len(names)]
        return _object_template(names) % tuple(map(self._cells.__getitem__, cells))

    def _warn(self, problem: str) -> None:
        if problem not in self._warned:
            self._warned.add(problem)
            log.warning("%s, line %d, %s", self._name, self._line, problem)


def _unique_names(titles: Sequence[str], reserved: Container[str] = ()) -> list[str]:
    """Name an empty title `column_N`, and number a repeated one without taking a `reserved` name."""
    last_numbers: dict[str, int] = {}
    """Each name that is taken, with the last number that a repeat of it got."""
    for title in titles:
        candidate = name = title or f"column_{len(last_numbers) + 1}"
        while candidate in last_numbers or (candidate != name and candidate in reserved):
            last_numbers[name] += 1
            candidate = f"{name}_{last_numbers[name]}"
        last_numbers[candidate] = 1
    return list(last_numbers)


def _object_template(names: Sequence[str]) -> bytes:
    return b"{%b}" % b",".join(msgspec.json.encode(name).replace(b"%", b"%%") + b":%b" for name in names)


def match_column_names(columns: Sequence[str], definition: Definition) -> Definition:
    """Return the definition with its column names in the header's case, where only one column matches."""

    matched = partial(match_column, columns)

    def source(text: str) -> str:
        return text if text == "bytes" else str(matched(Source.parse(text)))

    filters = map(Filter.parse, definition.where)
    return msgspec.structs.replace(
        definition,
        key_by=tuple(map(source, definition.key_by)),
        time_by=definition.time_by and source(definition.time_by),
        weight_by=definition.weight_by and source(definition.weight_by),
        where=tuple(str(replace(each, source=matched(each.source))) for each in filters),
    )
