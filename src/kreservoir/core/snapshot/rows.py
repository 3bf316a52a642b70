"""Snapshots as one flat table, a sampled record a row."""

import json
import math
from collections.abc import Iterable, Iterator, Sequence
from itertools import islice
from typing import Any

import msgspec

from kreservoir.core.formats.message import Message, SampledRecord

COLUMNS = (
    "key",
    "key_encoding",
    "window_start",
    "window_end",
    "seen",
    "probability",
    "topic",
    "partition",
    "offset",
    "timestamp",
    "record_key",
    "record_key_encoding",
    "headers",
    "value",
    "value_encoding",
    "truncated",
    "withheld",
)

MAX_FIELDS = 1000
"""Values that use ids as names would need a column per record. Fields past this stay in `value` only."""

Cell = str | int | float | bool | None


class Digits(str):
    """A JSON number as it was written."""

    __slots__ = ()


def cells(snapshot: Message, record: SampledRecord) -> list[Cell]:
    """A record's cells under `COLUMNS`."""
    window = snapshot.window
    return [
        snapshot.key,
        snapshot.key_encoding,
        window.start if window else None,
        window.end if window else None,
        snapshot.seen,
        record.probability,
        record.topic,
        record.partition,
        record.offset,
        record.timestamp,
        record.key,
        record.key_encoding,
        msgspec.json.encode(record.headers).decode(),
        record.value_text,
        record.value_encoding,
        record.truncated,
        record.withheld,
    ]


def fields(record: SampledRecord) -> dict[str, str | bool | None]:
    """The leaves of a value that is a JSON object, by column. A number is `Digits`; an array is its JSON."""
    if record.value_encoding != "json":
        return {}
    value = json.loads(bytes(record.raw_value), parse_int=Digits, parse_float=Digits)
    return dict(_leaves("value", value)) if isinstance(value, dict) else {}


def field_names(snapshots: Iterable[Message]) -> list[str]:
    """In the order they first appear."""
    names: dict[str, object] = {}
    for record in (record for snapshot in snapshots for record in snapshot.records):
        names.update(fields(record))
        if len(names) >= MAX_FIELDS:
            break
    return list(islice(names, MAX_FIELDS))


def typed_columns(snapshots: Sequence[Message]) -> dict[str, list[Any]]:
    fixed = [cells(snapshot, record) for snapshot in snapshots for record in snapshot.records]
    found = [fields(record) for snapshot in snapshots for record in snapshot.records]
    return {
        **{name: [row[i] for row in fixed] for i, name in enumerate(COLUMNS)},
        **{name: _one_type([row.get(name) for row in found]) for name in field_names(snapshots)},
    }


def _leaves(path: str, value: dict[str, Any]) -> Iterator[tuple[str, str | bool | None]]:
    for name, member in value.items():
        # Quoted, so that {"a.b": 1} and {"a": {"b": 1}} get a column each.
        column = path + "." + (_json(name) if "." in name or '"' in name else name)
        if isinstance(member, dict) and member:
            yield from _leaves(column, member)
        else:
            yield column, _json(member) if isinstance(member, dict | list) else member


def _json(value: object) -> str:
    return msgspec.json.encode(value, enc_hook=lambda digits: msgspec.Raw(str(digits))).decode()


def _one_type(column: list[str | bool | None]) -> list[Any]:
    """Polars refuses a column of mixed types, and neither library should be left to round an id."""
    present = [cell for cell in column if cell is not None]
    if all(isinstance(cell, bool) for cell in present):
        return column
    if all(isinstance(cell, Digits) for cell in present):
        numbers = list(map(str, present))
        if all(_is_integer(number, below=2**63) for number in numbers):
            return [None if cell is None else int(cell) for cell in column]
        if all(map(_fits_float, numbers)):
            return [None if cell is None else float(cell) for cell in column]
    return [_json(cell) if isinstance(cell, bool) else None if cell is None else str(cell) for cell in column]


def _is_integer(number: str, below: int) -> bool:
    return len(number) <= 20 and number.lstrip("-").isdigit() and -below <= int(number) < below


def _fits_float(number: str) -> bool:
    if number.lstrip("-").isdigit():
        return _is_integer(number, below=2**53)
    return math.isfinite(float(number))
