"""Decodes Avro to readable JSON, with unions unwrapped and bytes in base64, and finds its logical types."""

import io
import json
from collections.abc import Callable
from typing import Any, NamedTuple

import msgspec
import numpy as np
from fastavro import _read_py, json_reader, parse_schema, schemaless_reader
from fastavro.read import LOGICAL_READERS

from kreservoir.core.fields import document, logical
from kreservoir.core.fields.budget import Budget
from kreservoir.core.fields.typed import TypedPayload
from kreservoir.edges.schemas.frames import (
    MAX_DECODE_STEPS,
    DecodedPayload,
    Schema,
    SchemaPayload,
    SchemaReader,
)

_json, _pack = msgspec.json.Encoder().encode, msgspec.msgpack.Encoder().encode
_JSON_VALUE_STEPS = 10
"""fastavro reads Avro's JSON encoding this many times as slowly as the binary one."""

# The specification has a reader ignore a logical type on any base type but these.
_DECODED_AT_ONCE = {
    *("bytes-decimal", "fixed-decimal", "string-uuid", "fixed-uuid"),
    *("int-date", "int-time-millis", "long-time-micros"),
    *(f"long-{zone}timestamp-{unit}" for zone in ("", "local-") for unit in ("millis", "micros")),
}
"""Users' hashes and erasure rules are made from the decoded form of these types, so masks must see that."""
_DECODED_LATER = {"bytes-big-decimal", "fixed-duration", "long-timestamp-nanos", "long-local-timestamp-nanos"}
"""Masks see the written form of these types, and of those that only Connect's name marks."""


class _TypedValue:
    """A value whose logical type is not decoded here. `kind` is the arguments of `logical.named`."""

    __slots__ = ("kind", "value")

    def __init__(self, value: Any, schema: Any, _: Any = None) -> None:
        self.value, self.kind = value, schema["kreservoir.kind"]


class _Size(NamedTuple):
    """The values that a type always has, and how many of them take at least one byte."""

    values: int
    with_bytes: int


class _BudgetedStream(io.BytesIO):
    """fastavro reads each value separately, so charging for each read bounds the values that it builds."""

    def __init__(self, data: bytes, budget: Budget, steps_per_read: int) -> None:
        super().__init__(data)
        self._budget, self._steps_per_read = budget, steps_per_read

    def read(self, size: int | None = -1, /) -> bytes:
        self._budget.spend(self._steps_per_read)
        return super().read(size)


def reader_for(schema: Schema) -> SchemaReader:
    """A payload is read with the schema that wrote it, so it shows exactly the fields that it has."""
    named: dict[str, Any] = {}
    parsed = _parse(schema, named, set())
    sizes: dict[str, _Size] = {}
    if max(_size(each, named, sizes).values for each in (parsed, *named)) > MAX_DECODE_STEPS:
        raise ValueError(f"one of its records has over {MAX_DECODE_STEPS:,} fields")
    values_per_read = max(size.values // (size.with_bytes + 1) for size in sizes.values()) or 1
    _forbid_endless_arrays(parsed, named, sizes)
    # The compiled reader has no recursion limit: a deep payload would overflow the stack and end the process.
    recursive = any(name in _names_within(record, named, set()) for name, record in named.items())
    read: Callable[..., Any] = _read_py.schemaless_reader if recursive else schemaless_reader

    read_json: Callable[..., Any] = json_reader
    is_bytes = json.loads(schema.text) in ("bytes", {"type": "bytes"})

    def to_json(body: SchemaPayload) -> DecodedPayload:
        budget = Budget(MAX_DECODE_STEPS)
        budget.spend(0, 2 * len(body.data))
        if body.is_json:
            budget.spend(_JSON_VALUE_STEPS * sum(map(body.data.count, b",[{")))
            lines = io.StringIO(json.dumps({"it": json.loads(body.data)}))
            return DecodedPayload(_encode(next(read_json(lines, parsed))["it"]))
        if is_bytes:  # Confluent's serializers send top-level bytes without a length.
            return DecodedPayload(_encode(body.data))
        is_small = len(body.data) * values_per_read <= MAX_DECODE_STEPS // 2
        stream = io.BytesIO(body.data) if is_small else _BudgetedStream(body.data, budget, values_per_read)
        value = read(stream, parsed)["it"]
        if stream.read(1):
            raise ValueError("bytes are left over")
        return DecodedPayload(_encode(value))

    return to_json


def _encode(value: Any) -> bytes:
    try:
        return _json(value)
    except TypeError:  # It holds a `_TypedValue`. Most payloads hold none, and need not be searched.
        holder = [value]
        types = _take_types(holder)[0]
        text = _json(holder[0])
        return text if document.is_too_deep(text) else TypedPayload.of(text, _pack(types))


def _take_types(container: Any) -> dict[str | int, Any]:
    """Unwrap each `_TypedValue`, and return where they were. In a union, the schema alone cannot tell."""
    types = {}
    for step, child in container.items() if type(container) is dict else enumerate(container):
        if (kind := type(child)) is _TypedValue:
            container[step], types[step] = child.value, child.kind
        elif (kind is dict or kind is list) and (below := _take_types(child)):
            types[step] = below
    return types


def _parse(schema: Schema, named: dict[str, Any], done: set[str]) -> Any:
    """fastavro links named types only to a record, so each schema becomes the one field of a record."""
    for reference in schema.references.values():
        if reference.text not in done:
            done.add(reference.text)
            _parse(reference, named, done)
    fields = [{"name": "it", "type": _adapt(json.loads(schema.text))}]
    return parse_schema({"type": "record", "name": f"kreservoir{len(named)}", "fields": fields}, named)


def _adapt(schema: Any) -> Any:
    """Point floats and logical types at the readers below. Drop defaults, which only a validator needs."""
    if isinstance(schema, list):
        return [_adapt(branch) for branch in schema]
    if schema in ("float", "null"):
        schema = {"type": schema}
    if not isinstance(schema, dict):
        return schema
    schema = _with_logical_reader(schema)
    match schema["type"]:
        case "record" | "error":
            fields = [{"name": field["name"], "type": _adapt(field["type"])} for field in schema["fields"]]
            return {**schema, "fields": fields}
        case "array":
            return {**schema, "items": _adapt(schema["items"])}
        case "map":
            return {**schema, "values": _adapt(schema["values"])}
        case "float":
            return {**schema, "logicalType": "shortest"}
    return schema


def _with_logical_reader(schema: dict[str, Any]) -> dict[str, Any]:
    """Keep every logical type from fastavro's own readers, whose results differ between its versions."""
    plain = {part: value for part, value in schema.items() if part != "logicalType"}
    pair = f"{schema['type']}-{schema.get('logicalType')}"
    if pair in _DECODED_AT_ONCE or pair in _DECODED_LATER:
        name, scale = pair if pair == "fixed-uuid" else schema["logicalType"], str(schema.get("scale", 0))
    else:
        # With `connect.meta.data=false`, a record's own name is all that is left of its name in Connect.
        own_name = ".".join(str(schema[part]) for part in ("namespace", "name") if schema.get(part))
        name, scale = logical.connect_kind(
            schema.get("connect.name", own_name), schema.get("connect.parameters")
        )
    if (found := logical.named(name, scale)) is None:
        return plain
    reader = "decoded" if pair in _DECODED_AT_ONCE else "typed"
    return {
        **plain,
        "logicalType": reader,
        "kreservoir.kind": (name, scale),
        "kreservoir.json": found.json,
    }


def _nested_types(schema: Any) -> list[Any]:
    """Return the types that are directly nested in this one."""
    if not isinstance(schema, dict):
        return schema if isinstance(schema, list) else []
    if schema["type"] in ("record", "error"):
        return [field["type"] for field in schema["fields"]]
    return [schema[part] for kind, part in (("array", "items"), ("map", "values")) if schema["type"] == kind]


def _names_within(schema: Any, named: dict[str, Any], found: set[str]) -> set[str]:
    for part in _nested_types(schema):
        name = part.get("name") if isinstance(part, dict) else part
        if not isinstance(name, str) or name not in named:
            _names_within(part, named, found)
        elif name not in found:
            found.add(name)
            _names_within(named[name], named, found)
    return found


def _size(schema: Any, named: dict[str, Any], sizes: dict[str, _Size]) -> _Size:
    """`sizes` remembers each record, because a few records that repeat each other can hold 2^30 values."""
    schema = named.get(schema, schema) if isinstance(schema, str) else schema
    if not isinstance(schema, dict):
        return _Size(1, 1)
    if schema["type"] not in ("record", "error"):
        is_empty = schema["type"] == "null" or (schema["type"] == "fixed" and schema["size"] == 0)
        return _Size(1, int(not is_empty))
    if (name := schema["name"]) not in sizes:
        parts = [_size(part, named, sizes) for part in _nested_types(schema)]
        sizes[name] = _Size(1 + sum(part.values for part in parts), sum(part.with_bytes for part in parts))
    return sizes[name]


def _forbid_endless_arrays(parsed: Any, named: dict[str, Any], sizes: dict[str, _Size]) -> None:
    """Make arrays of zero-byte items readable only if empty, because ten bytes can announce 2^62 items."""
    pending = [parsed, *named.values()]
    while pending:
        schema = pending.pop()
        pending += _nested_types(schema)
        is_array = isinstance(schema, dict) and schema["type"] == "array"
        if is_array and not _size(schema["items"], named, sizes).with_bytes:
            schema["items"] = {"type": "null", "logicalType": "forbidden"}


def _read_float32(value: float, *_: Any) -> float:
    """Return 0.1 rather than the 0.10000000149011612 that a 32-bit float widens to."""
    return float(str(np.float32(value)))


def _read_decoded(value: Any, schema: Any, *_: Any) -> Any:
    json = schema["kreservoir.json"](value)
    return _TypedValue(value, schema) if json is None else msgspec.Raw(json)


def _refuse_item(*_: Any) -> None:
    raise ValueError("an array of items that take no bytes")


for _base in ("int", "long", "bytes", "fixed", "string", "record"):
    LOGICAL_READERS.update({f"{_base}-decoded": _read_decoded, f"{_base}-typed": _TypedValue})
LOGICAL_READERS.update({"float-shortest": _read_float32, "null-forbidden": _refuse_item})
