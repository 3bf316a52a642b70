"""A sampled record as a snapshot shows it, and the way back to its bytes.

A *body* is the members of the record's JSON object, on one line and without the braces:

    "timestamp":1700000000000,"key":"tenant-7","headers":[],"value":{"total":12.5},"value_encoding":"json"

An *original* is the MessagePack array `[key, value]`, where the body does not hold their exact bytes.
"""

from base64 import b64decode, b64encode
from collections.abc import Sequence
from typing import Any, NamedTuple

import msgspec

from kreservoir.core.columns import format_integers, join_rows
from kreservoir.core.fields import document
from kreservoir.core.fields.payload_reader import headers_of_each
from kreservoir.core.records import Headers, Record

WHOLE_JSON = b',"value_encoding":"json"'
"""How a body ends if its value is JSON, and nothing was cut or withheld."""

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
    """`encode` for the usual record, which is small and holds one line of JSON. None for any other."""
    values = [record.value() or b"" for record in records]
    if max(map(len, values), default=0) > max_record_bytes:
        values = [value if len(value) <= max_record_bytes else b"" for value in values]
    quote, keys = _keys([record.key() for record in records])
    headers = headers_of_each(records)
    bodies: list[Any] = join_rows(
        b'"timestamp":',
        format_integers([record.timestamp()[1] for record in records]),
        b',"key":' + quote,
        keys,
        [b'%b,"headers":%b,"value":' % (quote, _headers(each or [], escapes=True)) for each in headers]
        if any(headers)
        else quote + b',"headers":[],"value":',
        values,
        WHOLE_JSON,
    )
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
    """The body of a whole record, or None if it is too large for one.

    With the `encoding` "text", the value is never shown as JSON; with "base64", not as text either.
    """
    if content.size > max_record_bytes:
        return None
    if encoding is None and content.value is not None and document.is_json(content.value):
        encoding = "json"
    for escapes in (True, False):
        body = _body(content, encoding, escapes=escapes) + b',"withheld":true' * withheld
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
    """The body of a record's beginning. The key and the headers may each claim a quarter of the room."""
    key, value, headers, timestamp = content
    quarter, value_size = max_record_bytes // 4, len(value or b"")
    key = _prefix(key, max(quarter, max_record_bytes - value_size - min(quarter, _headers_size(headers))))
    room = max_record_bytes - len(key or b"")

    # A header is kept whole or not at all. It is charged at least half its JSON, which bounds the body.
    kept: Headers = []
    header_room = max(quarter, room - value_size)
    for header in headers or ():
        cost = max(_headers_size([header]), (len(_headers([header], escapes=False)) + 1) // 2)
        if cost <= min(header_room, room):
            kept.append(header)
            header_room, room = header_room - cost, room - cost

    cut = RecordContent(key, _prefix(value, room), kept, timestamp)
    marks = b',"truncated":true,"value_bytes":%d' % value_bytes + b',"withheld":true' * withheld
    body = _body(cut, encoding, escapes=True) + marks
    if len(body) > max_body_bytes(max_record_bytes):
        body = _body(cut, encoding, escapes=False) + marks
    return body


def encode_original(content: RecordContent, body: bytes) -> bytes | None:
    """What `restore` needs beside the body of a whole record to give back `content`."""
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
    """What a body holds."""

    content: RecordContent
    value_bytes: int | None
    """The value's full length, if the record was cut."""
    withheld: bool


def decode(body: bytes) -> DecodedBody:
    found = msgspec.json.decode(b"{%b}" % body, type=_BodyMembers)
    headers = [(name or "", _bytes(*data)) for name, *data in found.headers] or None
    value: bytes | None = bytes(found.value)
    if found.value_encoding != "json":
        value = _bytes(msgspec.json.decode(found.value), found.value_encoding)
    content = RecordContent(_bytes(found.key, found.key_encoding), value, headers, found.timestamp)
    return DecodedBody(content, found.value_bytes, found.withheld)


def restore(body: bytes, original: bytes | None) -> RecordContent | None:
    """A record's key, value, headers and timestamp, byte for byte. None if it was cut or withheld."""
    content, value_bytes, withheld = decode(body)
    if value_bytes is not None or withheld:
        return None
    if original is None:
        return content
    key, value = msgspec.msgpack.decode(original, type=tuple[bytes | None, bytes | None])
    return content._replace(key=key, value=value)


def erased_body(timestamp: int) -> bytes:
    """The body of a record that only holds its place."""
    return _body(RecordContent(None, None, None, timestamp), None, escapes=True) + b',"withheld":true'


def _bytes(text: str | None, encoding: str | None = None) -> bytes | None:
    if text is None:
        return None
    return b64decode(text) if encoding == "base64" else text.encode()


def _body(content: RecordContent, wanted: str | None, *, escapes: bool) -> bytes:
    body = b'"timestamp":%d,"key":%b' % (content.timestamp, _key(content.key, escapes=escapes))
    body += b',"headers":' + _headers(content.headers or [], escapes=escapes)
    if content.value is None:
        return body + b',"value":null'
    if wanted == "json":
        # In JSON a raw line end can only be whitespace.
        value, encoding = content.value.translate(None, b"\r\n").strip(), b"json"
    elif wanted == "base64":
        value, encoding = b'"%b"' % b64encode(content.value), b"base64"
    else:
        value, encoding = _string(content.value, escapes=escapes)
    return b'%b,"value":%b,"value_encoding":"%b"' % (body, value, encoding)


def _key(key: bytes | None, *, escapes: bool) -> bytes:
    text, encoding = _string(key, escapes=escapes)
    return text + b',"key_encoding":"base64"' * (encoding == b"base64")


def _keys(keys: list[Any]) -> tuple[bytes, list[bytes]]:
    """Each key's JSON, less the quotes if all need only those, and what is then to go around them."""
    if all(keys) and not b"".join(keys).translate(None, _UNESCAPED):
        return b'"', keys
    return b"", [b"null" if key is None else _key(key, escapes=True) for key in keys]


def _headers(headers: Headers, *, escapes: bool) -> bytes:
    items = []
    for name, data in headers:
        text, encoding = _string(data, escapes=escapes)
        items.append(b"[%b,%b%b]" % (_quote(name), text, b',"base64"' * (encoding == b"base64")))
    return b"[%b]" % b",".join(items)


def _string(data: bytes | None, *, escapes: bool) -> tuple[bytes, bytes]:
    """Bytes as JSON, and their encoding. Without `escapes`, text that they would double is base64 too."""
    if data is None:
        return b"null", b""
    if document.is_text(data):
        text = _quote(data.decode())
        if escapes or len(text) <= 2 * len(data) + 2:
            return text, b"text"
    return b'"%b"' % b64encode(data), b"base64"


def _headers_size(headers: Headers | None) -> int:
    return sum(len(name.encode()) + len(data or b"") for name, data in headers or ())


def _prefix(data: bytes | None, size: int) -> bytes | None:
    """At most `size` bytes. Text is not cut within a character, so it stays text."""
    if data is None or len(data) <= size:
        return data
    return data[:size].decode(errors="ignore").encode() if document.is_text(data) else data[:size]
