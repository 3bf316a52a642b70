"""Finds a payload's schema id, and defines the values that the decoder exchanges with each format's reader.

            in front of the body           or in a header (with `key` in place of `value` for a key)
Confluent   byte 0, then a 4-byte id       `__value_schema_id`: the same 5 bytes, or byte 1 and a GUID
Apicurio 2  byte 0, then an 8-byte id      `apicurio.value.globalId` or `apicurio.value.contentId`
Apicurio 3  as Confluent                   as Apicurio 2
"""

import uuid
from collections.abc import Callable, Mapping
from typing import NamedTuple

from kreservoir.core.fields.payload_reader import PayloadContext

MAX_DECODE_STEPS = 500_000
"""The `Budget` of one payload. A step is about one decoded value, which may take a single byte or none."""


class Schema(NamedTuple):
    text: str
    """For Protobuf, this is a .proto file or a file descriptor in base64."""
    references: Mapping[str, "Schema"]
    as_registered: str | None = None
    """The schema in the form in which it was registered, if `text` is a descriptor that the registry made."""


class SchemaPayload(NamedTuple):
    """The bytes that follow the schema id, and how to read them."""

    data: bytes
    message: str | None = None
    """The Protobuf message's name, from a header."""
    is_json: bool = False
    """Whether the data is in Avro's JSON encoding."""
    strict: bool = False
    """Whether a field that the schema lacks makes the payload unreadable."""


class DecodedPayload(NamedTuple):
    json: bytes
    guessed: bool = False
    """Whether the payload fits several of the schema's messages, so that the likeliest was chosen."""


SchemaReader = Callable[[SchemaPayload], DecodedPayload]
"""A reader may raise any exception if the payload does not fit the schema, or is over its budget."""


class GlobalId(NamedTuple):
    """Apicurio's id for a schema version. Its Confluent-compatible API uses content ids instead."""

    number: int

    def __str__(self) -> str:
        return f"{self.number} (a global id)"


SchemaId = int | uuid.UUID | GlobalId
SchemaRef = tuple[SchemaId, str | None]
"""A schema id and a subject. The same id can mean different schemas under different subjects."""


class Frame(NamedTuple):
    schema_id: SchemaId
    body: SchemaPayload
    from_header: bool = False
    """Whether a header gave the id, so that the payload cannot merely look like a frame."""


def frame_of(payload: bytes, context: PayloadContext) -> Frame | None:
    if context.headers and (frame := _from_headers(payload, context)):
        return frame
    return _from_prefix(payload)


def _from_prefix(payload: bytes) -> Frame | None:
    if len(payload) >= 5 and 0 < (number := int.from_bytes(payload[:5])) < 2**31:
        return Frame(number, SchemaPayload(payload[5:]))
    if len(payload) >= 9 and 0 < (number := int.from_bytes(payload[:9])) < 2**31:
        return Frame(GlobalId(number), SchemaPayload(payload[9:]))
    return None


def _from_headers(payload: bytes, context: PayloadContext) -> Frame | None:
    if header := context.headers.get(f"__{context.part}_schema_id"):
        if header[0] == 1 and len(header) >= 17:
            guid = uuid.UUID(bytes=header[1:17])
            return Frame(guid, SchemaPayload(header[17:] + payload), from_header=True)
        return (frame := _from_prefix(header + payload)) and frame._replace(from_header=True)

    def apicurio(name: str) -> bytes:
        return context.headers.get(f"apicurio.{context.part}.{name}") or b""

    for name in ("contentId", "globalId"):
        if len(header := apicurio(name)) in (4, 8) and 0 < (number := int.from_bytes(header)) < 2**31:
            message = apicurio("msgType").decode(errors="replace") or None
            body = SchemaPayload(payload, message, is_json=apicurio("encoding") == b"JSON")
            return Frame(GlobalId(number) if name == "globalId" else number, body, from_header=True)
    return None
