"""Decodes the logical types in Kafka Connect's JSON envelope, `{"schema":…,"payload":…}`.

Snapshots keep an envelope's own bytes, so it is decoded whenever its fields are read.
"""

from collections.abc import Sequence
from functools import lru_cache
from typing import Any

import msgspec

from kreservoir.core.fields import document, logical, typed
from kreservoir.core.fields.document import Field, Path
from kreservoir.core.fields.typed import Types

SCHEMA, PAYLOAD = ("schema",), ("payload",)


class _Schema(msgspec.Struct):
    name: Any = None
    field: Any = None
    parameters: Any = None
    fields: list["_Schema"] = []
    items: "_Schema | None" = None
    keys: "_Schema | None" = None
    values: "_Schema | None" = None


_decode_schema = msgspec.json.Decoder(_Schema).decode


def may_have_types(json: bytes) -> bool:
    """Return False if `decode` would certainly leave the JSON as it is. This is much faster than `decode`."""
    return b'"payload"' in json and (b"org.apache.kafka.connect.data." in json or b"io.debezium." in json)


def decode(json: bytes) -> bytes:
    """Return an envelope with the logical types in its payload decoded. Other JSON is returned as it is."""
    if not may_have_types(json):
        return json
    types = _types_in(document.extract([json], [SCHEMA])[SCHEMA][0])
    return typed.decode(json, {"payload": types}) if types else json


def decode_column(column: Sequence[Field], path: Path, schemas: Sequence[Field]) -> Sequence[Field]:
    """Decode the fields at a path that begins with `payload`, given the schema of each envelope."""
    return typed.decode_column(column, path[1:], schemas, _types_in)


def _types_in(schema: Field) -> Types:
    return _parse(bytes(schema)) if len(schema) <= document.MAX_REWRITTEN_BYTES else {}


@lru_cache(maxsize=64)
def _parse(schema: bytes) -> Types:
    try:
        return _types_of(_decode_schema(schema))
    except (ValueError, msgspec.DecodeError):
        return {}


def _types_of(schema: _Schema | None) -> Types:
    if schema is None:
        return {}
    if found := logical.named(*logical.connect_kind(schema.name, schema.parameters)):
        return found
    children: dict[str | int | type, Types] = {str(it.field): _types_of(it) for it in schema.fields}
    children[int], children[str] = _types_of(schema.items), _types_of(schema.values)
    # A map whose keys are not strings is written as an array of [key, value].
    if (keys := _types_of(schema.keys)) or children[str]:
        children[int] = {0: keys, 1: children[str]}
    return {step: types for step, types in children.items() if types}
