"""Reads a consumed record's headers safely, and decodes its key and value by their formats or schemas.

Sources, masks and snapshots all read records through here, so they all see the same fields.
"""

import gc
from collections import Counter
from collections.abc import Callable, Collection, Mapping, Sequence
from contextlib import suppress
from operator import methodcaller
from typing import Any, NamedTuple, Protocol

from kreservoir.core.errors import BadSettings
from kreservoir.core.fields import document, java, payload, typed
from kreservoir.core.fields.document import Field, Path
from kreservoir.core.fields.filter import Filter
from kreservoir.core.fields.source import Source
from kreservoir.core.fields.typed import TypedPayload
from kreservoir.core.records import Batch, Headers, Record
from kreservoir.core.sampler import Definition

# Once a plain `record.headers()` is hot, Python stops checking it for the fault that `_repair_headers` fixes.
_call_headers: Callable[[Record], Headers | None] = methodcaller("headers")

_WITHOUT_FIELDS = {"key": ("bytes", *java.SIZES), "value": ("bytes", "text")}


class PayloadContext(NamedTuple):
    """What a schema decoder is told about a payload, besides its bytes."""

    topic: str | None = None
    part: str = "value"
    headers: Mapping[str, bytes | None] = {}
    framed: bool = False
    """The format is set to `schema`. Without that, a key may look like a schema frame by chance."""
    masked: bool = False
    """Masks find fields by name, so a wrong guess at the payload's message type could reveal them."""


class SchemaDecoder(Protocol):
    """Turns payloads that were written with a schema registry into JSON."""

    def decode(self, payload: bytes, context: PayloadContext = ...) -> bytes | None:
        """Return the payload as JSON, or `payload` itself if it names no schema, or None if unreadable.

        The JSON is a `TypedPayload` if it has logical types that are still to be decoded.
        Blocks while a schema is fetched. Raises `TryAgain` if the registry does not answer.
        """

    def look_ahead(self, batches: Sequence[Batch]) -> None:
        """Note the records that are about to be decoded."""


def headers_of(record: Record) -> Headers | None:
    """Return a record's headers, without any whose name is not UTF-8, which would crash the client."""
    try:
        return _call_headers(record)
    except (SystemError, UnicodeDecodeError):
        return _repair_headers(record)


def headers_of_each(records: Sequence[Record]) -> list[Headers | None]:
    """Apply `headers_of` to records that are all of one type, at a sixth of the cost."""
    found: list[Headers | None] = []
    remaining = map(type(records[0]).headers, records) if records else ()
    while len(found) < len(records):
        try:
            found.extend(remaining)
        except (SystemError, UnicodeDecodeError):
            found.append(_repair_headers(records[len(found)]))
    return found


def _repair_headers(message: Any) -> Headers:
    """Drop the headers with bad names. confluent-kafka gives each a null pointer, which crashes if touched.

    The garbage collector's view of a tuple skips null pointers, so it can tell which headers are valid.
    """
    valid = []
    with suppress(SystemError, UnicodeDecodeError):
        valid = [header for header in _call_headers(message) or () if len(gc.get_referents(header)) == 2]
    message.set_headers(valid)
    return valid


def check_formats(definition: Definition) -> None:
    """Raise `BadSettings` if a format contradicts another setting."""
    if definition.time_format and definition.needs_time and not definition.time_by:
        raise BadSettings("--time-format needs --time-by: a record's own timestamp has no format")
    texts = [*definition.key_by, definition.time_by, definition.weight_by]
    sources = [Source.parse(text) for text in texts if text and text != "bytes"]
    sources += [Filter.parse(text).source for text in definition.where]
    for part, format in _formats(definition).items():
        if format == "schema" and not definition.schema_registry:
            raise BadSettings(f"--{part}-format schema needs --schema-registry")
        for source in sources:
            if source.part == part and source.path and format in _WITHOUT_FIELDS[part]:
                raise BadSettings(
                    f"{source} names a field, and with --{part}-format {format} a {part} has none. "
                    f"Use the source {'key' if part == 'key' else 'match:REGEX'}, or another format."
                )


def _formats(definition: Definition) -> dict[str, str]:
    """A windowed key has the format of the key in front of its window."""
    return {"key": java.split_key_format(definition.key_format)[1], "value": definition.value_format}


class PayloadReader:
    """With a decoder, the methods that take records raise `TryAgain` while the registry is down."""

    def __init__(self, definition: Definition, decoder: SchemaDecoder | None = None) -> None:
        self.formats = _formats(definition)
        self._window_bytes = java.split_key_format(definition.key_format)[0]
        self._decoders = {part: decoder for part, name in self.formats.items() if name in ("auto", "schema")}
        self._masked = bool(definition.redact or definition.keep or definition.hash)
        self.value_encoding = {"text": "text", "bytes": "base64"}.get(definition.value_format)
        """The encoding in which snapshots must show every value, or None if it depends on the value."""
        changes_keys = self._window_bytes or self.formats["key"] in java.SIZES
        self.is_passthrough = not (decoder or self.value_encoding or changes_keys)
        """Snapshots show keys and strict JSON values unchanged, since nothing needs decoding."""
        self.decodes_keys = bool(self._decoders.get("key"))

    def key(self, record: Record) -> bytes | None:
        """Return the key as masks see it. A key that does not fit its format is left unchanged."""
        return self.keys([record], Counter())[0]

    def value(self, record: Record) -> bytes | None:
        """Return the value as masks see it: decoded, repaired if nearly JSON, or else unchanged."""
        value = self._decode(record.value(), record, "value") or record.value()
        if not value or self.value_encoding or document.is_json(value):
            return value
        return payload.repair_json(value) or value

    def document(self, part: str, decoded: bytes) -> bytes | None:
        """Return a "key" or a "value" as strict JSON in which a mask can find every field, or else None."""
        if self.formats[part] in _WITHOUT_FIELDS[part]:
            return None
        return payload.document_of(decoded, logfmt=self.formats[part] != "json", unambiguous=True)

    def keys(self, records: Sequence[Record], unreadable: Counter[str]) -> list[bytes | None]:
        """Apply `key` to every record, and count the keys that cannot be decoded in `unreadable`."""
        keys = self._keys_without_windows(records, unreadable)
        if (format := self.formats["key"]) in java.SIZES:
            texts = {key: java.decode(key, format) for key in set(keys) if key is not None}
            if invalid := {key for key, text in texts.items() if text is None}:
                unreadable["key_format"] += sum(key in invalid for key in keys)
            return [key and (texts[key] or key) for key in keys]
        if self._decoders.get("key"):
            for row, (key, record) in enumerate(zip(keys, records, strict=True)):
                if (json := self._decode(key, record, "key")) is None:
                    unreadable.update(["schema"] * (key is not None))
                elif json is not key:
                    keys[row] = _key_text(json)
        return keys

    def payloads(self, records: Sequence[Record], part: str, unreadable: Counter[str]) -> list[bytes]:
        """Return every key or every value, decoded. A payload is empty if it is null or cannot be decoded."""
        if part == "key":
            raw = self._keys_without_windows(records, unreadable)
        elif self._decoders.get(part):
            raw = [record.value() for record in records]
        else:
            return [record.value() or b"" for record in records]
        decoded = [self._decode(data, record, part) for data, record in zip(raw, records, strict=True)]
        if None in decoded:
            failed = (data for data, json in zip(raw, decoded, strict=True) if data and json is None)
            unreadable.update("glue" if payload.is_glue(data) else "schema" for data in failed)
        return [json or b"" for json in decoded]

    def extract(
        self, payloads: Sequence[bytes], part: str, paths: Collection[Path], unreadable: Counter[str]
    ) -> dict[Path, Sequence[Field]]:
        if self.formats[part] in _WITHOUT_FIELDS[part]:
            return {path: [document.NULL] * len(payloads) for path in paths}
        columns = payload.extract(payloads, paths, unreadable, logfmt=self.formats[part] != "json")
        if not self._decoders.get(part) or TypedPayload not in map(type, payloads):
            return columns
        types = list(map(typed.packed_types_of, payloads))
        return {path: typed.decode_column(columns[path], path, types, typed.unpack) for path in paths}

    def _keys_without_windows(
        self, records: Sequence[Record], unreadable: Counter[str]
    ) -> list[bytes | None]:
        keys = [record.key() for record in records]
        for row, key in enumerate(keys if self._window_bytes else ()):
            if key and java.ends_with_window(key, self._window_bytes):
                keys[row] = key[: -self._window_bytes]
            elif key is not None:
                unreadable["key_format"] += 1
        return keys

    def _decode(self, raw: bytes | None, record: Record, part: str) -> bytes | None:
        if raw is None or not (decoder := self._decoders.get(part)):
            return raw
        framed = self.formats[part] == "schema"
        topic = record.topic() if hasattr(record, "topic") else None  # A file's rows have no topic.
        context = PayloadContext(topic, part, dict(headers_of(record) or ()), framed, self._masked)
        json = decoder.decode(raw, context)
        return None if framed and json is raw else json


def _key_text(json: bytes) -> bytes | None:
    text = document.text_of(json.strip())
    return TypedPayload.of(text, json.packed_types) if text and isinstance(json, TypedPayload) else text
