"""Writes snapshots as a table for people, and as JSON Lines, CSV or Parquet for programs.

Keys and values are untrusted and may end up on a terminal, so every text format escapes control characters.
JSON Lines escapes them without loss.
"""

import codecs
import csv
import gzip
import re
import sys
import time
from collections.abc import Iterable, Iterator, Sequence
from itertools import chain, islice
from pathlib import Path
from tempfile import SpooledTemporaryFile
from typing import TextIO

import msgspec

from kreservoir.core.errors import Failure
from kreservoir.core.formats.message import SampledRecord
from kreservoir.core.snapshot import rows
from kreservoir.core.snapshot.rows import Cell
from kreservoir.core.snapshot.snapshot import Snapshot
from kreservoir.core.units import format_time
from kreservoir.edges.text.destination import destination, export_format, text_format
from kreservoir.edges.text.table import Table, TableColumn, age_label, key_label, window_label, write_line
from kreservoir.edges.text.terminal import printable

_BEYOND_C0 = r"\x7f-\x9f\u2028-\u202e\u2066-\u2069"
"""The control characters, line separators and direction overrides that JSON allows unescaped."""
_CONTROL_IN_JSON = re.compile(f"[{_BEYOND_C0}]")
_CONTROL_IN_CSV = re.compile(rf"[\x00-\x08\x0b\x0c\x0e-\x1f{_BEYOND_C0}]|\r(?!\n)")
_FORMULA = re.compile(r"[\t\r\n]|[\s\ufeff]*[-+=@\uff0d\uff0b\uff1d\uff20]")
_NEGATIVE_NUMBER = re.compile(r"-[0-9]+(\.[0-9]+)?([eE][-+]?[0-9]+)?")

_PREVIEW_CHARS = 200
_PIECE_BYTES = 64 << 10
_SPOOL_BYTES = 8 << 20
_RECORD_COLUMNS = TableColumn("origin"), TableColumn("time"), TableColumn("probability", numeric=True)


def print_snapshots(
    snapshots: Iterable[Snapshot],
    format: str | None = None,
    *,
    records: bool = False,
    expand: bool = False,
    ages: bool = False,
    file: Path | None = None,
) -> None:
    """Write the snapshots to `file` or to standard output, in one pass and in bounded memory.

    CSV and Parquet have a row for each record. With `records`, so do JSON Lines and the table. Otherwise a
    table has a row for each snapshot, unless there is only one or `expand` asks to list each one's records.
    """
    format = export_format(format, file)
    with destination(file, format) as out:
        if format == "json" and not records:
            for snapshot in snapshots:
                write_json(snapshot.to_json(), out)
        elif format in ("json", "csv", "parquet"):
            write_records(snapshots, format, out)
        else:
            _write_table(iter(snapshots), out, records, expand, int(time.time() * 1000) if ages else None)


def write_records(snapshots: Iterable[Snapshot], format: str, out: TextIO) -> None:
    """Write a row of JSON Lines, CSV or Parquet to `out.buffer` for each sampled record."""
    if format == "json":
        for snapshot, record in _each_record(snapshots):
            write_json(rows.record_json(snapshot, record), out)
    else:
        _write_rows(snapshots, format, out)


def follow_snapshots(snapshots: Iterable[Snapshot], format: str | None = None) -> None:
    """Print each snapshot as it arrives. CSV gets no field columns, as its header precedes all values."""
    match text_format(format):
        case "json":
            for snapshot in snapshots:
                write_json(snapshot.to_json())
                sys.stdout.flush()
        case "csv":
            _write_csv_rows(snapshots, [], sys.stdout)
        case _:
            table = None
            for snapshot in snapshots:
                table = table or Table(_summary_columns(snapshot, None))
                table.print([_summary(snapshot, None)])


def write_json(line: bytes, out: TextIO | None = None) -> None:
    """Write a line of JSON in UTF-8, whatever the locale."""
    write = (out or sys.stdout).buffer.write
    if line.isascii() and b"\x7f" not in line:
        write(line + b"\n")
        return
    # Decoded text can take four times as much memory, so a long line is escaped a piece at a time.
    pieces = (line[start : start + _PIECE_BYTES] for start in range(0, len(line), _PIECE_BYTES))
    for text in codecs.iterdecode(chain(pieces, [b"\n"]), "utf-8"):
        write(_CONTROL_IN_JSON.sub(lambda match: f"\\u{ord(match[0]):04x}", text).encode())


def write_csv(table: Iterable[Iterable[rows.Cell]], out: TextIO | None = None) -> None:
    """Write rows in UTF-8. A cell that a spreadsheet would run as a formula gets a leading apostrophe."""
    out = out or sys.stdout
    csv.writer(codecs.getwriter("utf-8")(out.buffer)).writerows(map(_csv_cell, row) for row in table)
    out.flush()


def _csv_cell(cell: rows.Cell) -> str:
    if isinstance(cell, bool):
        return "true" if cell else "false"
    text = _CONTROL_IN_CSV.sub(lambda match: printable(match[0]), "" if cell is None else str(cell))
    return f"'{text}" if _FORMULA.match(text) and not _NEGATIVE_NUMBER.fullmatch(text) else text


def _each_record(snapshots: Iterable[Snapshot]) -> Iterator[tuple[Snapshot, SampledRecord]]:
    return ((snapshot, record) for snapshot in snapshots for record in snapshot.records)


def _write_rows(snapshots: Iterable[Snapshot], format: str, out: TextIO) -> None:
    """Write CSV or Parquet. The columns are known only at the end, so the snapshots are spooled first."""

    def spooled() -> Iterator[Snapshot]:
        try:
            with gzip.open(spool, "wb", compresslevel=1) as packed:
                for snapshot in snapshots:
                    packed.write(snapshot.to_json() + b"\n")
                    yield snapshot
        except OSError as error:
            raise Failure(f"cannot keep the snapshots: {error}. Point TMPDIR at a disk with room.") from None

    with SpooledTemporaryFile(_SPOOL_BYTES) as spool:
        types = rows.field_types(spooled())
        spool.seek(0)
        with gzip.open(spool, "rb") as packed:
            reread = map(Snapshot.parse, packed)
            if format == "csv":
                _write_csv_rows(reread, list(types), out)
            else:
                from kreservoir.edges.text.parquet import write_parquet

                pairs = _each_record(reread)
                table = ([*rows.file_cells(each, one), *rows.typed_fields(one, types)] for each, one in pairs)
                field_columns = dict(zip(rows.file_names(types), types.values(), strict=True))
                write_parquet({**rows.FILE_COLUMNS, **field_columns}, table, out.buffer)


def _write_csv_rows(snapshots: Iterable[Snapshot], names: Sequence[str], out: TextIO) -> None:
    write_csv([[*rows.FILE_COLUMNS, *rows.file_names(names)]], out)
    for snapshot in snapshots:
        table = (
            [*rows.file_cells(snapshot, it), *map(rows.fields(it).get, names)] for it in snapshot.records
        )
        write_csv(table, out)


def _write_table(rest: Iterator[Snapshot], out: TextIO, records: bool, expand: bool, now: int | None) -> None:
    if not (first := list(islice(rest, 2))):
        return
    snapshots = chain(first, rest)
    if records:
        window = [TableColumn("window")] if first[0].window else []
        table = Table([TableColumn("key"), *window, *_RECORD_COLUMNS, TableColumn("value")], out)
        pairs = _each_record(snapshots)
        table.print([*_key_and_window(snapshot), *_record_row(record)] for snapshot, record in pairs)
    elif expand or len(first) == 1:
        for i, snapshot in enumerate(snapshots):
            write_line("\n" * bool(i) + _title(snapshot, now), out)
            table = Table([*_RECORD_COLUMNS, TableColumn("value", elastic=True)], out)
            table.print(map(_record_row, snapshot.records))
    else:
        Table(_summary_columns(first[0], now), out).print(_summary(each, now) for each in snapshots)


def _key_and_window(snapshot: Snapshot) -> list[str]:
    return [key_label(snapshot.key, snapshot.key_encoding), *filter(None, [window_label(snapshot.window)])]


def _summary_columns(first: Snapshot, now: int | None) -> list[TableColumn]:
    return [
        TableColumn("key", elastic=True),
        *([TableColumn("window"), TableColumn("final")] if first.window else []),
        TableColumn("seen", numeric=True),
        TableColumn("sampled", numeric=True),
        *([] if now is None else [TableColumn("age", numeric=True)]),
        TableColumn("one of them", elastic=True),
    ]


def _summary(snapshot: Snapshot, now: int | None) -> list[str]:
    return [
        *_key_and_window(snapshot),
        *(["amended" if snapshot.amended else "yes" if snapshot.final else "no"] if snapshot.window else []),
        f"{snapshot.seen:,}",
        f"{len(snapshot.records):,}",
        *([] if now is None else [age_label(now - snapshot.published_at)]),
        _value_label(snapshot.records[0])[:_PREVIEW_CHARS] if snapshot.records else "",
    ]


def _title(snapshot: Snapshot, now: int | None) -> str:
    shown = "" if snapshot.whole else f"{len(snapshot.records):,} shown of "
    notes = [
        f"{shown}{min(snapshot.size, snapshot.seen):,} sampled of {snapshot.seen:,} seen",
        *["final"] * snapshot.final,
        *["amended"] * snapshot.amended,
        *([] if now is None else [f"{age_label(now - snapshot.published_at)} old"]),
    ]
    return f"{printable(' '.join(_key_and_window(snapshot)))}: {', '.join(notes)}"


def _record_row(record: SampledRecord) -> list[str]:
    return [
        f"{record.topic}[{record.partition}]@{record.offset}",
        "" if record.timestamp == -1 else format_time(record.timestamp),
        f"{record.probability:.3g}",
        _value_label(record),
    ]


def _value_label(record: SampledRecord) -> str:
    text = record.value_text
    if text is None:
        return "(withheld)" if record.withheld else "(tombstone)"
    truncated_note = f"(cut from {record.value_bytes or 0:,} bytes) " if record.truncated else ""
    return f"{truncated_note}{'base64:' if record.value_encoding == 'base64' else ''}{text}"


def print_rows(names: Sequence[str], rows: Sequence[Sequence[Cell]], format: str) -> None:
    match format:
        case "json":
            for row in rows:
                write_json(msgspec.json.encode(dict(zip(names, row, strict=True))))
        case "csv":
            write_csv([names, *rows])
        case _:
            table = Table([TableColumn(name.replace("_", " ")) for name in names])
            table.print(list(map(_cell_label, row)) for row in rows)


def _cell_label(cell: Cell) -> str:
    return ("yes" if cell else "no") if isinstance(cell, bool) else "" if cell is None else str(cell)
