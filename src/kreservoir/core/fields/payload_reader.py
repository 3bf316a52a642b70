"""Parts of a consumed record that take more than a method call: headers, and payloads with a schema.

Sources, masks and snapshots all go through here, so none of them sees a field that the others do not.
"""

import gc
import uuid
from collections import Counter
from collections.abc import Collection, Mapping, Sequence
from contextlib import suppress
from operator import methodcaller
from typing import Any, NamedTuple, Protocol

from kreservoir.core.errors import BadSettings
from kreservoir.core.fields import document, payload
from kreservoir.core.fields.document import Field, Path
from kreservoir.core.fields.filter import Filter
from kreservoir.core.fields.source import Source
from kreservoir.core.records import Headers, Record
from kreservoir.core.sampler import Definition

# Not `record.headers()`: once that call is hot, Python no longer checks it for the fault described below.
_call_headers = methodcaller("headers")

KEY_BYTES = {"long": 8, "int": 4, "uuid": 16}

_WITHOUT_FIELDS = {"key": ("bytes", *KEY_BYTES), "value": ("bytes", "text")}
_UUID_CHARS = 36


class PayloadContext(NamedTuple):
    """What a decoder may know of a payload beside its bytes."""

    topic: str | None = None
    part: str = "value"
    headers: Mapping[str, bytes | None] = {}
    framed: bool = False
    """The user says that it has a schema. Otherwise a key may only look so."""
    masked: bool = False
    """Fields are masked by name, so a guess at its type could reveal them."""


class SchemaDecoder(Protocol):
    """Turns payloads that were written with a schema registry into JSON."""

    def decode(self, payload: bytes, origin: PayloadContext = ...) -> bytes | None:
        """The payload's JSON text; `payload` itself if it names no schema; None if it is unreadable.

        Blocks while a schema is fetched. Raises `TryAgain` if the registry does not answer.
        """


def topic_of(record: Any) -> str | None:
    """The client's messages know their topic. A file's rows have none."""
    return record.topic() if hasattr(record, "topic") else None


def headers_of(record: Record) -> Headers | None:
    """The safe way to a record's headers. One whose name is not UTF-8 is left out."""
    try:
        headers: Headers | None = _call_headers(record)
    except (SystemError, UnicodeDecodeError):
        return _repair_headers(record)
    return headers


def headers_of_each(records: Sequence[Record]) -> list[Headers | None]:
    """`headers_of`, at a sixth of the cost. The records are of one type."""
    found: list[Headers | None] = []
    remaining = map(type(records[0]).headers, records) if records else ()
    while len(found) < len(records):
        try:
            found.extend(remaining)
        except (SystemError, UnicodeDecodeError):
            found.append(_repair_headers(records[len(found)]))
    return found


def _repair_headers(message: Any) -> Headers:
    """confluent-kafka has cached a list with a null pointer for the bad name, and to touch that is to crash.

    The collector's view of a tuple skips null pointers, so it can tell the sound headers from the rest.
    """
    sound = []
    with suppress(SystemError, UnicodeDecodeError):
        sound = [header for header in _call_headers(message) if len(gc.get_referents(header)) == 2]
    message.set_headers(sound)
    return sound


def check_formats(definition: Definition) -> None:
    """Raise `BadSettings` if a format contradicts another setting."""
    if definition.time_format and definition.needs_time and not definition.time_by:
        raise BadSettings("--time-format needs --time-by: a record's own timestamp has no format")
    texts = [*definition.key_by, definition.time_by, definition.weight_by]
    sources = [Source.parse(text) for text in texts if text and text != "bytes"]
    sources += [Filter.parse(text).source for text in definition.where]
    for part, format in (("key", definition.key_format), ("value", definition.value_format)):
        if format == "schema" and not definition.schema_registry:
            raise BadSettings(f"--{part}-format schema needs --schema-registry")
        for source in sources:
            if source.part == part and source.path and format in _WITHOUT_FIELDS[part]:
                raise BadSettings(
                    f"{source} names a field, and with --{part}-format {format} a {part} has none. "
                    f"Use the source {'key' if part == 'key' else 'match:REGEX'}, or another format."
                )


class PayloadReader:
    """With a decoder, the methods that take records raise `TryAgain` while the registry is down."""

    def __init__(self, definition: Definition, decoder: SchemaDecoder | None = None) -> None:
        self.decoder = decoder
        self.formats = {"key": definition.key_format, "value": definition.value_format}
        self._decoders = {part: decoder for part, it in self.formats.items() if it in ("auto", "schema")}
        self._masked = bool(definition.redact or definition.keep or definition.hash)
        self.value_encoding = {"text": "text", "bytes": "base64"}.get(definition.value_format)
        """How a snapshot must show a value, where that is not up to its content."""
        self.is_passthrough = not (decoder or self.value_encoding or definition.key_format in KEY_BYTES)
        """A key and a value of strict JSON are shown as they came."""

    def key(self, record: Record) -> bytes | None:
        """As snapshots show it. One that does not fit its format stays its own bytes."""
        return self.keys([record], Counter())[0]

    def value(self, record: Record) -> bytes | None:
        """As snapshots show it: decoded, or mended if it is nearly JSON. Anything else stays as it came."""
        value = self._decode(record, "value") or record.value()
        if not value or self.value_encoding or document.is_json(value):
            return value
        return payload.repair_json(value) or value

    def document(self, part: str, shown: bytes) -> bytes | None:
        """The strict JSON in which a mask finds every field of a `key` or a `value`, or None."""
        if self.formats[part] in _WITHOUT_FIELDS[part]:
            return None
        return payload.document_of(shown, logfmt=self.formats[part] != "json", unambiguous=True)

    def keys(self, records: Sequence[Record], unreadable: Counter[str]) -> list[bytes | None]:
        """`key` of each."""
        keys = [record.key() for record in records]
        if (format := self.formats["key"]) in KEY_BYTES:
            texts = {key: _format_key(key, format) for key in set(keys) if key is not None}
            if misfits := {key for key, text in texts.items() if text is None}:
                unreadable["key_format"] += sum(key in misfits for key in keys)
            return [key and (texts[key] or key) for key in keys]
        if self._decoders.get("key"):
            for row, (key, record) in enumerate(zip(keys, records, strict=True)):
                if (json := self._decode(record, "key")) is None:
                    unreadable.update(["schema"] * (key is not None))
                elif json is not key:
                    keys[row] = document.text_of(json.strip())
        return keys

    def payloads(self, records: Sequence[Record], part: str, unreadable: Counter[str]) -> list[bytes]:
        """Every key or every value, decoded. One that is null or does not fit its schema is empty."""
        if part == "key":
            raw = [record.key() or b"" for record in records]
        else:
            raw = [record.value() or b"" for record in records]
        if not self._decoders.get(part):
            return raw
        decoded = [self._decode(record, part) for record in records]
        if None in decoded:
            failed = (it for it, json in zip(raw, decoded, strict=True) if it and json is None)
            unreadable.update("glue" if payload.is_glue(it) else "schema" for it in failed)
        return [json or b"" for json in decoded]

    def extract(
        self, payloads: Sequence[bytes], part: str, paths: Collection[Path], unreadable: Counter[str]
    ) -> dict[Path, Sequence[Field]]:
        if self.formats[part] in _WITHOUT_FIELDS[part]:
            return {path: [document.NULL] * len(payloads) for path in paths}
        return payload.extract(payloads, paths, unreadable, logfmt=self.formats[part] != "json")

    def _decode(self, record: Record, part: str) -> bytes | None:
        raw = record.key() if part == "key" else record.value()
        if raw is None or not (decoder := self._decoders.get(part)):
            return raw
        framed = self.formats[part] == "schema"
        context = PayloadContext(topic_of(record), part, dict(headers_of(record) or ()), framed, self._masked)
        json = decoder.decode(raw, context)
        return None if framed and json is raw else json


def _format_key(key: bytes, format: str) -> bytes | None:
    """Java's serializers write numbers big-endian and signed, and a UUID as its text."""
    if len(key) == KEY_BYTES[format]:
        return str(uuid.UUID(bytes=key) if format == "uuid" else int.from_bytes(key, signed=True)).encode()
    if format == "uuid" and len(key) == _UUID_CHARS:
        try:
            return str(uuid.UUID(key.decode())).encode()
        except ValueError:
            return None
    return None
