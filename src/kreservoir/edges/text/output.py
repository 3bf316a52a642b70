"""Snapshots on standard output: a table for people, JSON Lines or CSV for programs.

Keys and values are other people's text, and any format may end up on a terminal, so none passes a control
character on. JSON Lines escapes them without loss.
"""

import csv
import io
import re
import sys
from collections.abc import Iterable, Sequence

from kreservoir.core.formats.message import SampledRecord
from kreservoir.core.snapshot import rows
from kreservoir.core.snapshot.snapshot import Snapshot
from kreservoir.edges.text.escapes import printable
from kreservoir.edges.text.table import Column, Table, key_label, time_label, window_label, write_line

_BEYOND_C0 = r"\x7f-\x9f\u2028-\u202e\u2066-\u2069"
"""Controls, line separators and direction overrides that JSON allows bare."""
_BARE_IN_JSON = re.compile(f"[{_BEYOND_C0}]")
_CONTROL_IN_CSV = re.compile(rf"[\x00-\x08\x0b\x0c\x0e-\x1f{_BEYOND_C0}]|\r(?!\n)")
_FORMULA = re.compile(r"[\t\r\n]|[\s\ufeff]*[-+=@\uff0d\uff0b\uff1d\uff20]")
_NEGATIVE_NUMBER = re.compile(r"-[0-9]+(\.[0-9]+)?([eE][-+]?[0-9]+)?")

_PREVIEW_CHARS = 200


def choose_format(format: str | None) -> str:
    return format or ("table" if sys.stdout.isatty() else "json")


def print_snapshots(
    snapshots: Sequence[Snapshot], format: str | None = None, *, records: bool = False
) -> None:
    """A table has a row per snapshot, or per record if `records` is set or there is only one snapshot."""
    match choose_format(format):
        case "json":
            for snapshot in snapshots:
                write_json(snapshot.to_json())
        case "csv":
            _print_csv(snapshots, rows.field_names(snapshots))
        case _ if records or len(snapshots) == 1:
            _print_records(snapshots)
        case _ if snapshots:
            _summary_table(snapshots[0]).print(map(_summary, snapshots))
    sys.stdout.flush()


def follow_snapshots(snapshots: Iterable[Snapshot], format: str | None = None) -> None:
    """Print each as it arrives. CSV has no column per field here, since its header comes before any value."""
    match choose_format(format):
        case "json":
            for snapshot in snapshots:
                write_json(snapshot.to_json())
                sys.stdout.flush()
        case "csv":
            _print_csv(snapshots, [])
        case _:
            table = None
            for snapshot in snapshots:
                table = table or _summary_table(snapshot)
                table.print([_summary(snapshot)])


def write_json(line: bytes) -> None:
    """Write a line of JSON in UTF-8, whatever the locale."""
    escaped = _BARE_IN_JSON.sub(lambda match: f"\\u{ord(match[0]):04x}", line.decode())
    sys.stdout.buffer.write(f"{escaped}\n".encode())


def write_csv(table: Iterable[Iterable[rows.Cell]]) -> None:
    """Write rows in UTF-8. A cell that a spreadsheet would run as a formula gets a leading apostrophe."""
    text = io.StringIO()
    csv.writer(text).writerows(map(_csv_cell, row) for row in table)
    sys.stdout.buffer.write(text.getvalue().encode())
    sys.stdout.flush()


def _csv_cell(cell: rows.Cell) -> str:
    if isinstance(cell, bool):
        return "true" if cell else "false"
    text = _CONTROL_IN_CSV.sub(lambda match: printable(match[0]), "" if cell is None else str(cell))
    return f"'{text}" if _FORMULA.match(text) and not _NEGATIVE_NUMBER.fullmatch(text) else text


def _print_csv(snapshots: Iterable[Snapshot], names: Sequence[str]) -> None:
    write_csv([[*rows.COLUMNS, *names]])
    for snapshot in snapshots:
        write_csv(
            [*rows.cells(snapshot, record), *map(rows.fields(record).get, names)]
            for record in snapshot.records
        )


def _summary_table(first: Snapshot) -> Table:
    return Table(
        [
            Column("key", elastic=True),
            *([Column("window"), Column("final")] if first.window else []),
            Column("seen", numeric=True),
            Column("sampled", numeric=True),
            Column("one of them", elastic=True),
        ]
    )


def _summary(snapshot: Snapshot) -> list[str]:
    return [
        key_label(snapshot.key, snapshot.key_encoding),
        *([window_label(snapshot.window), "yes" if snapshot.final else "no"] if snapshot.window else []),
        f"{snapshot.seen:,}",
        f"{len(snapshot.records):,}",
        _value_label(snapshot.records[0])[:_PREVIEW_CHARS] if snapshot.records else "",
    ]


def _print_records(snapshots: Sequence[Snapshot]) -> None:
    columns = [
        Column("origin"),
        Column("time"),
        Column("probability", numeric=True),
        Column("value", elastic=True),
    ]
    for i, snapshot in enumerate(snapshots):
        title = f"{key_label(snapshot.key, snapshot.key_encoding)} {window_label(snapshot.window)}".rstrip()
        if i:
            write_line("")
        write_line(
            f"{printable(title)}: {len(snapshot.records):,} sampled of {snapshot.seen:,} seen"
            f"{', final' if snapshot.final else ''}"
        )
        Table(columns).print(map(_record_row, snapshot.records))


def _record_row(record: SampledRecord) -> list[str]:
    return [
        f"{record.topic}[{record.partition}]@{record.offset}",
        "" if record.timestamp == -1 else time_label(record.timestamp),
        f"{record.probability:.3g}",
        _value_label(record),
    ]


def _value_label(record: SampledRecord) -> str:
    text = record.value_text
    if text is None:
        return "(withheld)" if record.withheld else "(tombstone)"
    cut = f"(cut from {record.value_bytes or 0:,} bytes) " if record.truncated else ""
    return f"{cut}{'base64:' if record.value_encoding == 'base64' else ''}{text}"
