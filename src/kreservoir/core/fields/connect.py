"""Kafka Connect's JSON envelope, `{"schema":…,"payload":…}`, whose decimals are base64."""

from base64 import b64decode
from collections.abc import Sequence
from decimal import Decimal
from functools import lru_cache

import msgspec

from kreservoir.core.fields import document
from kreservoir.core.fields.document import Field, Path

_DECIMAL = "org.apache.kafka.connect.data.Decimal"
_VARIABLE_SCALE = "io.debezium.data.VariableScaleDecimal"
_MAX_BYTES = 1000
"""Of a decimal, and of its scale. Python refuses to spell a much longer number."""


class _ConnectSchema(msgspec.Struct):
    name: str | None = None
    field: str | None = None
    parameters: dict[str, str | int] | None = None
    fields: list["_ConnectSchema"] = []
    items: "_ConnectSchema | None" = None
    values: "_ConnectSchema | None" = None


class _VariableScale(msgspec.Struct):
    scale: int
    value: bytes


def decode_decimals(payloads: Sequence[bytes], path: Path, column: list[Field]) -> None:
    """Replace each decimal in the column of this path with its number."""
    if path[:1] != ("payload",):
        return
    # Base64 comes in fours, and most fields are turned away here without a look at their schema.
    suspects = {it for it in set(map(bytes, column)) if it[0] == 123 or (it[0] == 34 and len(it) % 4 == 2)}
    if not suspects:
        return
    rows = [row for row, it in enumerate(column) if bytes(it) in suspects and b"Decimal" in payloads[row]]
    schemas = document.extract([payloads[row] for row in rows], [("schema",)])["schema",]
    for row, schema in zip(rows, schemas, strict=True):
        if (kind := _decimal_at(bytes(schema), path[1:])) and (number := _number(bytes(column[row]), kind)):
            column[row] = number


@lru_cache(maxsize=64)
def _decimal_at(text: bytes, path: Path) -> _ConnectSchema | None:
    try:
        schema = msgspec.json.decode(text, type=_ConnectSchema | None)
    except msgspec.DecodeError:
        return None
    for step in path:
        if schema is not None:
            named = (each for each in schema.fields if each.field == step)
            schema = schema.items if isinstance(step, int) else next(named, schema.values)
    return schema if schema and schema.name in (_DECIMAL, _VARIABLE_SCALE) else None


def _number(field: bytes, schema: _ConnectSchema) -> bytes | None:
    try:
        if schema.name == _VARIABLE_SCALE:
            scale, unscaled = msgspec.structs.astuple(msgspec.json.decode(field, type=_VariableScale))
        else:
            scale = int((schema.parameters or {})["scale"])
            unscaled = b64decode(msgspec.json.decode(field, type=str), validate=True)
    except (ValueError, KeyError, msgspec.DecodeError):
        return None
    if not 0 < len(unscaled) <= _MAX_BYTES or abs(scale) > _MAX_BYTES:
        return None
    return format(Decimal(f"{int.from_bytes(unscaled, signed=True)}E{-scale}"), "f").encode()
