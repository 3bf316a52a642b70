"""Encodes a sampled record as a snapshot shows it, and recovers the record's bytes from that.

A *body* is the members of the record's JSON object, on one line and without the braces:

    "timestamp":1700000000000,"key":"tenant-7","headers":[],"value":{"total":12.5},"value_encoding":"json"

If the body does not preserve the exact bytes, an *original* does. It is the MessagePack array `[key, value]`.
"""

from base64 import b64encode
from collections.abc import Sequence
from typing import Any, NamedTuple

import msgspec

from kreservoir.core.columns import format_integers, join_rows
from kreservoir.core.fields import document
from kreservoir.core.fields.payload_reader import headers_of_each
from kreservoir.core.formats.candidate import ORIGINAL_NOT_KEPT
from kreservoir.core.formats.message import parse_bytes
from kreservoir.core.records import Headers, Record

WHOLE_JSON = b',"value_encoding":"json"'
"""How a body ends if its value is JSON, and nothing was truncated or withheld."""

_MAX_BULK_HEADER_BYTES = 4 << 20
_quote = msgspec.json.encode
_UNESCAPED = bytes(range(32, 127)).translate(None, b'"\\')


class RecordContent(NamedTuple):
    key: bytes | None
    value: bytes | None
    headers: Headers | None
    timestamp: int

    @property
    def size(self) -> int:
        """The bytes that count against `--max-record-bytes`."""
        return len(self.key or b"") + len(self.value or b"") + _headers_size(self.headers)


def max_body_bytes(max_record_bytes: int) -> int:
    """No body is longer than this, and no original is longer than `max_record_bytes` plus 16."""
    return 2 * max_record_bytes + 256


def encode_plain(records: Sequence[Record], max_record_bytes: int) -> list[bytes | None]:
    """Encode small records whose value is one line of JSON, faster than `encode`. Others give None."""
    values = [record.value() or b"" for record in records]
    if max(map(len, values), default=0) > max_record_bytes:
        values = [value if len(value) <= max_record_bytes else b"" for value in values]
    keys = [record.key() for record in records]
    if max(map(len, filter(None, keys)), default=0) > max_record_bytes:
        keys = [key and key[:max_record_bytes] for key in keys]  # The body is still too long to be used.
    quote, key_texts = _keys_json(keys)
    headers = headers_of_each(records)
    timestamps = format_integers([record.timestamp()[1] for record in records])
    after_key: bytes | list[bytes] = quote + b',"headers":[],"value":'
    if any(headers):
        template = quote + b',"headers":%b,"value":'
        # Escapes can make huge headers six times as large. MessagePack is the fastest way to measure them.
        if len(msgspec.msgpack.encode(headers)) > _MAX_BULK_HEADER_BYTES:
            for row, pairs in enumerate(headers):
                if _headers_size(pairs) > max_record_bytes:
                    values[row], headers[row] = b"", None
        after_key = [template % _headers_json(pairs or [], escapes=True) for pairs in headers]
    before_values = b'"timestamp":', timestamps, b',"key":' + quote, key_texts, after_key
    bodies: list[Any] = join_rows(*before_values, values, WHOLE_JSON)
    are_lines = document.are_json_lines(values)
    if all(are_lines) and max(map(len, bodies), default=0) <= max_record_bytes:
        return bodies
    return [
        body if is_line and len(body) <= max_record_bytes else None
        for body, is_line in zip(bodies, are_lines, strict=True)
    ]


def encode(
    content: RecordContent, max_record_bytes: int, *, withheld: bool = False, encoding: str | None = None
) -> bytes | None:
    """Return the body of a whole record, or None if the record is too large.

    The `encoding` "text" shows even JSON as text, and "base64" shows every value as base64.
    """
    if content.size > max_record_bytes:
        return None
    if encoding is None and content.value is not None and document.is_json(content.value):
        encoding = "json"
    for escapes in (True, False):  # If JSON escapes make the body too long, base64 may still fit.
        body = _encode_body(content, encoding, escapes=escapes) + b',"withheld":true' * withheld
        if len(body) <= max_body_bytes(max_record_bytes):
            return body
    return None


def encode_truncated(
    content: RecordContent,
    max_record_bytes: int,
    value_bytes: int,
    *,
    withheld: bool = False,
    encoding: str | None = None,
) -> bytes:
    """Return a truncated record's body. The key and the headers may each claim a quarter of the limit."""
    key, value, headers, timestamp = content
    quarter, value_size = max_record_bytes // 4, len(value or b"")
    key = _truncate(key, max(quarter, max_record_bytes - value_size - min(quarter, _headers_size(headers))))
    room = max_record_bytes - len(key or b"")

    # A header is kept whole or not at all. It counts as at least half its JSON, which bounds the body.
    kept: Headers = []
    header_room = max(quarter, room - value_size)
    for header in headers or ():
        if (cost := _headers_size([header])) <= min(header_room, room):
            cost = max(cost, (len(_headers_json([header], escapes=False)) + 1) // 2)
        if cost <= min(header_room, room):
            kept.append(header)
            header_room, room = header_room - cost, room - cost

    truncated = RecordContent(key, _truncate(value, room), kept, timestamp)
    marks = b',"truncated":true,"value_bytes":%d' % value_bytes + b',"withheld":true' * withheld
    body = _encode_body(truncated, encoding, escapes=True) + marks
    if len(body) > max_body_bytes(max_record_bytes):
        body = _encode_body(truncated, encoding, escapes=False) + marks
    return body


def encode_original(content: RecordContent, body: bytes) -> bytes | None:
    """Return the original that `restore` needs to recover `content`, or None if the body is enough."""
    if restore(body, None) == content._replace(headers=content.headers or None):
        return None
    return msgspec.msgpack.encode((content.key, content.value))


class _BodyMembers(msgspec.Struct):
    timestamp: int
    key: str | None
    headers: list[list[str | None]]
    value: msgspec.Raw
    key_encoding: str | None = None
    value_encoding: str | None = None
    value_bytes: int | None = None
    withheld: bool = False


class DecodedBody(NamedTuple):
    content: RecordContent
    value_bytes: int | None
    """The value's full length, if the record was truncated."""
    withheld: bool


def decode(body: bytes) -> DecodedBody:
    members = msgspec.json.decode(b"{%b}" % body, type=_BodyMembers)
    headers = [(name or "", parse_bytes(*data)) for name, *data in members.headers] or None
    value: bytes | None = bytes(members.value)
    if members.value_encoding != "json":
        value = parse_bytes(msgspec.json.decode(members.value), members.value_encoding)
    content = RecordContent(parse_bytes(members.key, members.key_encoding), value, headers, members.timestamp)
    return DecodedBody(content, members.value_bytes, members.withheld)


def restore(body: bytes, original: bytes | None) -> RecordContent | None:
    """Recover a record byte for byte. Return None if it was truncated or withheld, or lacks its original."""
    content, value_bytes, withheld = decode(body)
    if value_bytes is not None or withheld or original == ORIGINAL_NOT_KEPT:
        return None
    if original is None:
        return content
    key, value = msgspec.msgpack.decode(original, type=tuple[bytes | None, bytes | None])
    return content._replace(key=key, value=value)


def erased_body(timestamp: int) -> bytes:
    """Return the body of an erased record, which keeps its place in the sample and shows nothing."""
    return _encode_body(RecordContent(None, None, None, timestamp), None, escapes=True) + b',"withheld":true'


def _encode_body(content: RecordContent, value_encoding: str | None, *, escapes: bool) -> bytes:
    body = b'"timestamp":%d,"key":%b' % (content.timestamp, _key_json(content.key, escapes=escapes))
    body += b',"headers":' + _headers_json(content.headers or [], escapes=escapes)
    if content.value is None:
        return body + b',"value":null'
    if value_encoding == "json":
        # In JSON, an unescaped line break can only be whitespace, so removing it changes nothing.
        value, encoding = content.value.translate(None, b"\r\n").strip(), b"json"
    elif value_encoding == "base64":
        value, encoding = b'"%b"' % b64encode(content.value), b"base64"
    else:
        value, encoding = _string_json(content.value, escapes=escapes)
    return b'%b,"value":%b,"value_encoding":"%b"' % (body, value, encoding)


def _key_json(key: bytes | None, *, escapes: bool) -> bytes:
    text, encoding = _string_json(key, escapes=escapes)
    return text + b',"key_encoding":"base64"' * (encoding == b"base64")


def _keys_json(keys: list[Any]) -> tuple[bytes, list[bytes]]:
    """Return the quote to put around each key, and the keys. If any needs escaping, all come as JSON."""
    if all(keys) and not b"".join(keys).translate(None, _UNESCAPED):
        return b'"', keys
    return b"", [b"null" if key is None else _key_json(key, escapes=True) for key in keys]


def _headers_json(headers: Headers, *, escapes: bool) -> bytes:
    items = []
    for name, data in headers:
        text, encoding = _string_json(data, escapes=escapes)
        items.append(b"[%b,%b%b]" % (_quote(name), text, b',"base64"' * (encoding == b"base64")))
    return b"[%b]" % b",".join(items)


def _string_json(data: bytes | None, *, escapes: bool) -> tuple[bytes, bytes]:
    """Return a JSON string and its encoding. Without `escapes`, text that more than doubles is base64."""
    if data is None:
        return b"null", b""
    if document.is_text(data):
        text = _quote(data.decode())
        if escapes or len(text) <= 2 * len(data) + 2:
            return text, b"text"
    return b'"%b"' % b64encode(data), b"base64"


def _headers_size(headers: Headers | None) -> int:
    return sum(len(name.encode()) + len(data or b"") for name, data in headers or ())


def _truncate(data: bytes | None, size: int) -> bytes | None:
    """Return the first `size` bytes at most. Text is not split within a character, so it stays text."""
    if data is None or len(data) <= size:
        return data
    return data[:size].decode(errors="ignore").encode() if document.is_text(data) else data[:size]
