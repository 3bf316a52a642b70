"""Extracts fields from any payload: strict JSON, slightly broken JSON, logfmt or a Kafka Connect envelope.

Strict JSON is tried first, a batch at a time. Only the payloads that fail take the slower paths here.
"""

import json
import re
from base64 import b64decode
from collections import Counter
from collections.abc import Collection, Sequence
from decimal import Decimal
from functools import lru_cache

import msgspec

from kreservoir.core.fields import document
from kreservoir.core.fields.document import Field, Path

UNREADABLE_CAUSES = (
    "malformed_json",
    "too_deep",
    "text",
    "binary",
    "no_registry",
    "schema",
    "glue",
    "key_format",
)
"""The reasons why a key or a value can be unreadable."""

_STRING = r'"(?:[^"\\]++|\\.)*+"'
_STRING_OR_NAN = re.compile(rf"{_STRING}?|(?<![\w.])[-+]?(?:NaN|nan|Infinity|inf)\b", re.DOTALL)
_ILLEGAL_IN_STRING = re.compile(r"[\0-\x1f]|\\u[dD][89a-fA-F]")
_SURROGATE = re.compile("[\ud800-\udfff]")
_read_string = json.JSONDecoder(strict=False).decode
# Text that is not UTF-8 is read as Windows-1252, which is Latin-1 with letters in place of control codes.
_WINDOWS_1252 = {0xDC00 + n: bytes([n]).decode("cp1252", "ignore") or chr(n) for n in range(128, 256)}

_NAME = r'[^\0- ="{}\[\],]++'
_PAIR = re.compile(rf'[ \t]*+({_NAME})(?:=({_STRING}|[^\0- "]*+))?(?![^ \t])')
_BEGINS_AS_LOGFMT = re.compile(rf"[ \t]*+{_NAME}=")
_GO_ESCAPE = re.compile(r"\\(?:x([0-9a-fA-F]{2})|.)")
_CONTROL = re.compile(rb"[\0-\x08\x0e-\x1a]")

_DECIMAL = "org.apache.kafka.connect.data.Decimal"
_VARIABLE_SCALE = "io.debezium.data.VariableScaleDecimal"
_BRACE, _QUOTE = ord("{"), ord('"')
_MAX_DECIMAL_BYTES = 1000
"""The limit on a decimal's bytes and on its scale. Python refuses to format a much longer number."""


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


def document_of(payload: bytes, *, logfmt: bool = True, unambiguous: bool = False) -> bytes | None:
    """Return a payload as strict JSON, or None if it has no fields. Strict JSON is returned as it is.

    `unambiguous` refuses logfmt that could contain prose or a nested field, which a mask would miss.
    """
    if document.is_json(payload):
        return payload
    return repair_json(payload) or (_parse_logfmt(payload, unambiguous) if logfmt else None)


def repair_json(payload: bytes) -> bytes | None:
    """Return a nearly valid object or array as strict JSON. NaN and the infinities become strings."""
    if len(payload) > document.MAX_REWRITTEN_BYTES:
        return None
    text = _as_text(payload)
    if not text.lstrip(" \t\r\n").startswith(("{", "[")):
        return None
    if document.is_json(plain := text.encode()):
        return plain
    if document.is_too_deep(plain):
        return None
    try:
        strict = _STRING_OR_NAN.sub(_repair_token, text).encode()
    except ValueError:
        return None
    return strict if strict != plain and document.is_json(strict) else None


def extract(
    payloads: Sequence[bytes], paths: Collection[Path], unreadable: Counter[str], *, logfmt: bool = True
) -> dict[Path, Sequence[Field]]:
    """Return each path's field in every payload. `unreadable` counts, by cause, payloads without fields."""
    mismatched_rows: set[int] = set()
    columns = document.extract(payloads, paths, mismatched_rows)
    documents = {}
    for row in mismatched_rows:
        if not (payload := payloads[row]):
            continue
        repaired = document_of(payload, logfmt=logfmt)
        if repaired is None:
            unreadable[unreadable_cause(payload)] += 1
        elif repaired is not payload:
            documents[row] = repaired
    if documents:
        payloads = [documents.get(row, payload) for row, payload in enumerate(payloads)]
        for path, fields in document.extract(list(documents.values()), paths).items():
            for row, field in zip(documents, fields, strict=True):
                columns[path][row] = field
    for path in paths:
        _decode_connect_decimals(payloads, path, columns[path])
    return dict(columns)


def unreadable_cause(payload: bytes) -> str:
    """Return the reason why `document_of` finds no document in this payload."""
    if is_glue(payload):
        return "glue"
    if len(payload) >= 5 and payload[0] == 0:
        return "no_registry"
    if _as_text(payload[:256]).lstrip().startswith(("{", '["', "[{", "[[")):
        return "too_deep" if document.is_too_deep(payload) else "malformed_json"
    return "binary" if _CONTROL.search(payload) or not document.is_text(payload) else "text"


def is_glue(payload: bytes) -> bool:
    """AWS Glue's frame is its version, 3, then 0 or 5 for the compression, then a schema's UUID."""
    return len(payload) >= 18 and payload[:2] in (b"\3\0", b"\3\5")


def _as_text(payload: bytes) -> str:
    """Decode a payload, and drop its byte-order mark and the NULs that end a C string."""
    encoding = json.detect_encoding(payload)
    if encoding.startswith("utf-8"):
        text = payload.decode("utf-8-sig", "surrogateescape")
        return (text if document.is_text(payload) else text.translate(_WINDOWS_1252)).rstrip("\0")
    try:
        return payload.decode(encoding).rstrip("\0")
    except UnicodeDecodeError:
        return ""


def _repair_token(found: re.Match[str]) -> str:
    token = found[0]
    if not token.startswith('"'):
        return '"NaN"' if token.lower().endswith("nan") else f'"{"-" * token.startswith("-")}Infinity"'
    return msgspec.json.encode(_unquote(token)).decode() if _ILLEGAL_IN_STRING.search(token) else token


def _unquote(string: str) -> str:
    """Parse a string that may hold raw control characters, or half a surrogate pair after truncation."""
    return _SURROGATE.sub("\ufffd", _read_string(string))


def _parse_logfmt(payload: bytes, unambiguous: bool) -> bytes | None:
    """Convert one line of `name=value` to JSON. Every value is a string, and a name alone is true."""
    if len(payload) > document.MAX_REWRITTEN_BYTES or b"=" not in payload:
        return None
    line = _as_text(payload).rstrip(" \t\r\n")
    if not _BEGINS_AS_LOGFMT.match(line):
        return None
    pairs: list[tuple[str, str | None]] = []
    position = 0
    while position < len(line):
        if (pair := _PAIR.match(line, position)) is None:
            return None
        pairs.append((pair[1], pair[2]))
        position = pair.end()
    values = [value for _, value in pairs if value is not None]
    bare_names = len(pairs) - len(values)
    nested = any("=" in value and not value.startswith('"') for value in values)
    # Base64, a query string and a sentence can each begin like logfmt.
    if not any(values) or bare_names > len(values) or (nested and len(values) == 1):
        return None
    if unambiguous and (bare_names or nested):
        return None
    members = {name: True if value is None else _logfmt_value(value) for name, value in pairs}
    return msgspec.json.encode(members)


def _logfmt_value(text: str) -> str:
    if not text.startswith('"'):
        return text
    try:
        return _unquote(_GO_ESCAPE.sub(lambda escape: f"\\u00{escape[1]}" if escape[1] else escape[0], text))
    except ValueError:  # In a Windows path, for example, the backslashes escape nothing.
        return text[1:-1]


def _decode_connect_decimals(payloads: Sequence[bytes], path: Path, column: list[Field]) -> None:
    """In Connect's envelope, `{"schema":…,"payload":…}`, decimals are base64. Replace them with numbers."""
    if path[:1] != ("payload",):
        return
    # A decimal is an object, or a string of base64 in groups of four. That rules out most fields cheaply.
    distinct = set(map(bytes, column))
    suspects = {text for text in distinct if text[0] == _BRACE or (text[0] == _QUOTE and len(text) % 4 == 2)}
    if not suspects:
        return
    rows = [row for row, text in enumerate(column) if bytes(text) in suspects and b"Decimal" in payloads[row]]
    schemas = document.extract([payloads[row] for row in rows], [("schema",)])["schema",]
    for row, schema_text in zip(rows, schemas, strict=True):
        is_small = len(schema_text) <= document.MAX_REWRITTEN_BYTES
        if is_small and (schema := _decimal_schema(bytes(schema_text), path[1:])):
            column[row] = _decimal_text(bytes(column[row]), schema) or column[row]


@lru_cache(maxsize=64)
def _decimal_schema(text: bytes, path: Path) -> _ConnectSchema | None:
    try:
        schema = msgspec.json.decode(text, type=_ConnectSchema | None)
    except msgspec.DecodeError:
        return None
    for step in path:
        if schema is not None:
            named = (child for child in schema.fields if child.field == step)
            schema = schema.items if isinstance(step, int) else next(named, schema.values)
    return schema if schema and schema.name in (_DECIMAL, _VARIABLE_SCALE) else None


def _decimal_text(field: bytes, schema: _ConnectSchema) -> bytes | None:
    try:
        if schema.name == _VARIABLE_SCALE:
            scale, unscaled = msgspec.structs.astuple(msgspec.json.decode(field, type=_VariableScale))
        else:
            scale = int((schema.parameters or {})["scale"])
            unscaled = b64decode(msgspec.json.decode(field, type=str), validate=True)
    except (ValueError, KeyError, msgspec.DecodeError):
        return None
    if not 0 < len(unscaled) <= _MAX_DECIMAL_BYTES or abs(scale) > _MAX_DECIMAL_BYTES:
        return None
    return format(Decimal(f"{int.from_bytes(unscaled, signed=True)}E{-scale}"), "f").encode()
