"""Extracts fields from any payload: strict JSON, slightly broken JSON, logfmt or a Kafka Connect envelope.

Strict JSON is tried first, a batch at a time. Only the payloads that fail take the slower paths here.
"""

import json
import re
from collections import Counter
from collections.abc import Collection, Sequence

import msgspec

from kreservoir.core.fields import connect, document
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
    in_envelope = [path for path in paths if path[:1] == connect.PAYLOAD]
    if in_envelope:
        paths = [*paths, connect.SCHEMA]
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
        for path, fields in document.extract(list(documents.values()), paths).items():
            for row, field in zip(documents, fields, strict=True):
                columns[path][row] = field
    decoded = {it: connect.decode_column(columns[it], it, columns[connect.SCHEMA]) for it in in_envelope}
    return {**columns, **decoded}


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
