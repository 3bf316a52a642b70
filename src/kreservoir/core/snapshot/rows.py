"""Turns snapshots into one flat table, with a row for each sampled record."""

import json
import logging
import math
from collections.abc import Collection, Iterable, Mapping, Sequence
from decimal import Decimal
from functools import lru_cache
from itertools import count
from typing import Any

import msgspec

from kreservoir.core.fields import connect, document, number
from kreservoir.core.formats.message import SampledRecord, SnapshotMessage

log = logging.getLogger(__name__)

COLUMNS: Mapping[str, type] = {
    "key": str,
    "key_encoding": str,
    "window_start": int,
    "window_end": int,
    "seen": int,
    "probability": float,
    "topic": str,
    "partition": int,
    "offset": int,
    "timestamp": int,
    "record_key": str,
    "record_key_encoding": str,
    "headers": str,
    "value": str,
    "value_encoding": str,
    "truncated": bool,
    "withheld": bool,
}
FILE_COLUMNS: Mapping[str, type] = {**COLUMNS, "final": bool}
"""A file outlives its snapshots, so it must say itself whether a window had closed."""

MAX_FIELDS = 1000
"""Values that use ids as field names would need a column per record. Further fields stay in `value` only."""

_TYPES = (bool, int, float, str)

Cell = str | int | float | bool | None


class Digits(str):
    """A JSON number as it was written."""

    __slots__ = ()


_parse = json.JSONDecoder(parse_int=Digits, parse_float=Digits).raw_decode


def cells(snapshot: SnapshotMessage, record: SampledRecord) -> list[Cell]:
    """Return a record's cells, in the order of `COLUMNS`."""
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


def file_cells(snapshot: SnapshotMessage, record: SampledRecord) -> list[Cell]:
    """Return a record's cells, in the order of `FILE_COLUMNS`."""
    return [*cells(snapshot, record), snapshot.final]


def file_names(field_names: Collection[str]) -> list[str]:
    """Return the names of the fields' columns in a file. No two of them differ only by case.

    DuckDB and Spark ignore case, and would read `value.amount` for `value.Amount`. The name that sorts last,
    which is the one in lower case, stays as it is. Each other name gets a number, as in `value.Amount_2`.
    """
    kept = {name.casefold(): name for name in sorted(field_names)}
    taken, renamed = set(kept), {}
    for name in sorted(set(field_names) - set(kept.values()), reverse=True):
        renamed[name] = next(new for n in count(2) if (new := f"{name}_{n}").casefold() not in taken)
        taken.add(renamed[name].casefold())
    return [renamed.get(name, name) for name in field_names]


def fields(record: SampledRecord) -> dict[str, str | bool | None]:
    """Return the leaves of a JSON object value by column name. Numbers are `Digits`, and arrays are JSON."""
    leaves = document.leaves(connect.decode(bytes(record.raw_value)))
    return {_column_name(path): _parse_leaf(leaf) for path, leaf in leaves}


def record_json(snapshot: SnapshotMessage, record: SampledRecord) -> bytes:
    """Return a record as one line of JSON, named as in `FILE_COLUMNS`. The value is as in a snapshot."""
    key = {"key": snapshot.key} | ({"key_encoding": snapshot.key_encoding} if snapshot.key_encoding else {})
    line: dict[str, object] = {**key, "window": snapshot.window, "seen": snapshot.seen}
    for name, member in document.members(msgspec.json.encode(record)).items():
        line[f"record_{name}" if name.startswith("key") else name] = member
    return msgspec.json.format(msgspec.json.encode(line | {"final": snapshot.final}), indent=-1)


def field_types(snapshots: Iterable[SnapshotMessage]) -> dict[str, type]:
    """Return, for each field, the narrowest of bool, int, float and str that holds all its values exactly.

    Fields come in the order they first appear. Polars refuses a column of mixed types, and no library
    should be left to round an id.
    """
    possible: dict[str, tuple[type, ...]] = {}
    has_more = False
    for record in (record for snapshot in snapshots for record in snapshot.records):
        for name, cell in fields(record).items():
            if name in possible or len(possible) < MAX_FIELDS:
                so_far = possible.get(name, _TYPES)
                if (fitting := _types_that_hold(cell)) != so_far:
                    so_far = tuple(kind for kind in so_far if kind in fitting)
                possible[name] = so_far
            else:
                has_more = True
    if has_more:
        log.warning(
            "only the first %d fields get a column, and the others are in the column `value`", MAX_FIELDS
        )
    return {name: str if types == _TYPES else types[0] for name, types in possible.items()}


def typed_fields(record: SampledRecord, types: Mapping[str, type]) -> list[Cell]:
    """Return a record's fields that are in `types`, converted to their types."""
    found = fields(record)
    return [_convert(kind, found.get(name)) for name, kind in types.items()]


def typed_columns(snapshots: Sequence[SnapshotMessage]) -> dict[str, list[Any]]:
    types = field_types(snapshots)
    pairs = ((snapshot, record) for snapshot in snapshots for record in snapshot.records)
    table = [[*cells(snapshot, record), *typed_fields(record, types)] for snapshot, record in pairs]
    return {name: [row[i] for row in table] for i, name in enumerate([*COLUMNS, *types])}


@lru_cache(maxsize=MAX_FIELDS)
def _column_name(path: document.Path) -> str:
    # A name with a dot is quoted, so that {"a.b": 1} and {"a": {"b": 1}} get a column each.
    steps = (_json(step) if "." in step or '"' in step else step for step in map(str, path))
    return ".".join(["value", *steps])


def _parse_leaf(leaf: bytes) -> str | bool | None:
    value: str | bool | list[object] | dict[str, object] | None = _parse(leaf.decode())[0]
    return _json(value) if isinstance(value, dict | list) else value


def _json(value: object) -> str:
    return msgspec.json.encode(value, enc_hook=lambda digits: msgspec.Raw(str(digits))).decode()


def _types_that_hold(cell: str | bool | None) -> tuple[type, ...]:
    if cell is None:
        return _TYPES
    if isinstance(cell, bool):
        return bool, str
    if not isinstance(cell, Digits):
        return (str,)
    if not cell.lstrip("-").isdigit():
        return (float, str) if _is_double(cell) else (str,)
    if len(cell) > 20 or not -(2**63) <= (integer := int(cell)) < 2**63:
        return (str,)
    return (int, float, str) if -(2**53) <= integer < 2**53 else (int, str)


def _is_double(digits: str) -> bool:
    """Return whether a double holds every digit. Some writers print the double 0.1 as 0.10000000000000001."""
    double = float(digits)
    if repr(double) == digits:
        return True
    if not math.isfinite(double) or (exact := number.as_decimal(digits.encode())) is None:
        return False
    return exact in (Decimal(repr(double)), Decimal(f"{double:.{len(exact.as_tuple().digits) - 1}e}"))


def _convert(kind: type, cell: str | bool | None) -> Cell:
    if kind is str and isinstance(cell, bool):
        return _json(cell)
    return None if cell is None else kind(cell)
