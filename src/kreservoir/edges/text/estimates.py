"""Writes estimates as a table, JSON Lines, CSV or Parquet."""

from collections.abc import Iterable, Iterator
from itertools import chain
from typing import TextIO, cast

import msgspec

from kreservoir.core.estimate.question import Answer
from kreservoir.core.formats.message import format_bytes
from kreservoir.core.snapshot.rows import Cell
from kreservoir.edges.text.output import write_csv, write_json
from kreservoir.edges.text.table import Table, TableColumn, key_label, window_label

_COLUMNS = {
    **dict.fromkeys(("key", "key_encoding"), str),
    **dict.fromkeys(("window_start", "window_end"), int),
    **dict.fromkeys(("estimate", "low", "high"), float),
    **dict.fromkeys(("matches", "missing", "unreached", "seen", "withheld"), int),
    "reliable": bool,
    "advice": str,
}
_GROUP_COLUMNS = dict.fromkeys(("group", "group_encoding"), str)


def write_estimates(
    answers: Iterable[Answer], format: str, out: TextIO, *, stat: str, confidence: float, grouped: bool
) -> None:
    columns: dict[str, type] = {**_COLUMNS, **(_GROUP_COLUMNS if grouped else {})}
    match format:
        case "json":
            for answer in answers:
                write_json(msgspec.json.encode(answer.as_dict()), out)
        case "csv":
            write_csv(chain([columns], (_cells(answer, columns) for answer in answers)), out)
        case "parquet":
            from kreservoir.edges.text.parquet import write_parquet

            write_parquet(columns, (_cells(answer, columns) for answer in answers), out.buffer)
        case _:
            _write_table(iter(answers), out, stat, f"{confidence * 100:g}%")


def _cells(answer: Answer, columns: Iterable[str]) -> list[Cell]:
    line = answer.as_dict()
    if answer.window:
        line |= {"window_start": answer.window.start, "window_end": answer.window.end}
    return cast(list[Cell], list(map(line.get, columns)))


def _write_table(answers: Iterator[Answer], out: TextIO, stat: str, level: str) -> None:
    if (first := next(answers, None)) is None:
        return
    numbers = (stat, f"{level} low", f"{level} high", "matches", "missing", "seen")
    columns = [
        TableColumn("key", elastic=True),
        *([TableColumn("window")] if first.window else []),
        *([TableColumn("group", elastic=True)] if first.grouped else []),
        *(TableColumn(title, numeric=True) for title in numbers),
        TableColumn(""),
    ]
    Table(columns, out).print(map(_row, chain([first], answers)))


def _row(answer: Answer) -> list[str]:
    result = answer.result
    return [
        "all keys" if answer.total else key_label(*format_bytes(answer.key)),
        *([window_label(answer.window)] if answer.window else []),
        *([key_label(*format_bytes(answer.group))] if answer.grouped else []),
        *map(_format_value, (result.estimate, result.low, result.high)),
        *map(_format_value, (result.matches, result.missing, answer.seen)),
        "" if result.reliable else "unreliable",
    ]


def _format_value(number: float | None) -> str:
    if number is None:
        return "?"
    return f"{number:,.0f}" if 1e5 <= abs(number) < 1e15 else f"{number:,.6g}"
