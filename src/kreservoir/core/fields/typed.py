"""Decodes the logical types in JSON, given where they are.

A payload keeps its written form, such as 19782 for a date, until a field is read or a record is published.
So only the fields that are needed get decoded, and filters, masks and erasure rules can use either form.
"""

from collections.abc import Callable, Iterable, Sequence
from functools import lru_cache
from itertools import groupby
from typing import Any, TypeVar

import msgspec
from msgspec import Raw

from kreservoir.core.fields import document, logical
from kreservoir.core.fields.document import Field, Path
from kreservoir.core.fields.logical import LogicalType

Types = LogicalType | dict[str | int | type, "Types"]
"""A field's logical type, or else its children that hold one. `str` is any name, and `int` is any index."""

_S = TypeVar("_S")
_MAX_CACHED_BYTES = 16 << 10


class _VariableScale(msgspec.Struct, forbid_unknown_fields=True):
    scale: int
    value: bytes


_decode_variable_scale = msgspec.json.Decoder(_VariableScale).decode
_PARSERS: dict[type, Callable[[bytes], Any]] = {
    dict: lambda field: msgspec.structs.asdict(_decode_variable_scale(field)),
    **{base: msgspec.json.Decoder(base).decode for base in (int, str, bytes)},  # Bytes are read from base64.
}


class TypedPayload(bytes):
    """The JSON that a schema's reader has made of a payload, with logical types that are not yet decoded."""

    packed_types: bytes
    """`Types` as MessagePack, which is small and quick to compare. Each type is the arguments of `named`."""

    @classmethod
    def of(cls, json: bytes, packed_types: bytes) -> "TypedPayload":
        payload = cls(json)
        payload.packed_types = packed_types
        return payload


class DecodedField(bytes):
    """The JSON of a field that has a logical type. It equals `written` if the value did not fit its type."""

    written: bytes


class DecodedColumn(Sequence[Field]):
    """A batch's fields, some of which have a logical type. They are decoded when they are first asked for."""

    def __init__(self, written: Sequence[Field], runs: list[tuple[Types, int]]) -> None:
        """`runs` has the types of the fields, each with the number of consecutive fields that have it."""
        self.written, self._runs = written, runs
        units = {types.unit_ns if isinstance(types, LogicalType) else None for types, _ in runs if types}
        self.unit_ns = units.pop() if len(units) == 1 and all(types for types, _ in runs) else None
        """If all the fields count one unit from the epoch, its length in nanoseconds."""
        self._fields: list[Field] = []

    @property
    def fields(self) -> list[Field]:
        if not self._fields:
            for types, count in self._runs:
                run = self.written[len(self._fields) : len(self._fields) + count]
                self._fields += _decode_run(run, types) if types else run
        return self._fields

    @property
    def numbers(self) -> Sequence[Field]:
        """The fields as `number_behind` gives them, so a decimal is decoded and a time is not."""
        if all(
            not types or (isinstance(types, LogicalType) and types.base is int) for types, _ in self._runs
        ):
            return self.written
        return [number_behind(field) or field for field in self.fields]

    def __len__(self) -> int:
        return len(self.written)

    def __getitem__(self, row: Any) -> Any:
        return self.fields[row]


def number_behind(field: Field | None) -> bytes | None:
    """Return the number that a date or a time was written as, or None for any other field."""
    return field.written if isinstance(field, DecodedField) and field.written[0] in b"-0123456789" else None


def decode(json: bytes, types: Types) -> bytes:
    """What does not fit its type, as when a mask has replaced it, is left as it is."""
    if not types or len(json) > document.MAX_REWRITTEN_BYTES:
        return json
    try:
        if isinstance(types, LogicalType):
            return types.json(_PARSERS[types.base](json)) or json
        children: Any = document.elements(json) if json.startswith(b"[") else document.members(json)
    except (ValueError, msgspec.DecodeError):
        return json
    is_changed = False
    for step in children if isinstance(children, dict) else range(len(children)):
        if (below := _child(types, step)) and (new := decode(old := bytes(children[step]), below)) != old:
            children[step], is_changed = Raw(new), True
    return msgspec.json.encode(children) if is_changed else json


def decode_key(key: bytes, types: Types) -> bytes:
    """Apply `decode` to a key as snapshots show it, which has no quotes if it is a string."""
    json = b'"%b"' % key if isinstance(types, LogicalType) and types.base in (str, bytes) else key
    return key if (decoded := decode(json, types)) == json else document.text_of(decoded) or key


def decode_column(
    column: Sequence[Field], path: Path, schemas: Iterable[_S], parse: Callable[[_S], Types]
) -> Sequence[Field]:
    """Decode the fields at a path. `schemas` has something for each row from which `parse` gets its types."""
    # A partition's records mostly repeat one schema, and comparing it costs far less than looking it up.
    runs = []
    for schema, rows in groupby(schemas):
        types = parse(schema)
        for step in path:
            types = _child(types, step)
        runs.append((types, len(list(rows))))
    return DecodedColumn(column, runs) if any(types for types, _ in runs) else column


def packed_types_of(payload: bytes | None) -> bytes:
    return payload.packed_types if isinstance(payload, TypedPayload) else b""


def types_of(payload: bytes | None) -> Types:
    return unpack(packed_types_of(payload))


def unpack(packed_types: bytes) -> Types:
    if len(packed_types) > _MAX_CACHED_BYTES:
        return _unpack(packed_types)
    return _unpack_small(packed_types) if packed_types else {}


def _unpack(packed_types: bytes) -> Types:
    def convert(node: Any) -> Types:
        if isinstance(node, dict):
            return {step: convert(child) for step, child in node.items()}
        return logical.named(*node) or {}

    return convert(msgspec.msgpack.decode(packed_types))


_unpack_small = lru_cache(maxsize=256)(_unpack)


def _child(types: Types, step: str | int) -> Types:
    return {} if isinstance(types, LogicalType) else types.get(step) or types.get(type(step), {})


def _decode_run(run: Sequence[Field], types: Types) -> list[Field]:
    texts = list(map(bytes, run))
    is_time = isinstance(types, LogicalType) and types.base is int
    decoded: dict[bytes, DecodedField] = {}
    for text in set(texts):
        if (json := decode(text, types)) != text or (is_time and text.lstrip(b"-").isdigit()):
            field = decoded[text] = DecodedField(json)
            field.written = text
    return list(map(decoded.get, texts, run))
