"""What the registry hands to a format's module, and what it gets back.

Confluent   0, the id in 4 bytes, the body. Or that frame, or 1 and a GUID, in `__value_schema_id`
Apicurio    0, the id in 8 bytes, the body. Or the id in `apicurio.value.globalId` or `.contentId`
"""

import uuid
from collections.abc import Callable, Mapping
from typing import NamedTuple

from kreservoir.core.fields.payload_reader import PayloadContext


class Schema(NamedTuple):
    text: str
    references: Mapping[str, "Schema"]
    as_registered: Callable[[], str] | None = None
    """Fetches its text in the form in which it was registered, where `text` may be in another."""


class SchemaPayload(NamedTuple):
    """What follows a schema's id, and what else the record says of it."""

    data: bytes
    message: str | None = None
    """The Protobuf message's name, from a header."""
    is_json: bool = False
    """Avro in its JSON encoding."""
    exactly: bool = False
    """A field that the schema lacks makes it unreadable."""


class DecodedPayload(NamedTuple):
    json: bytes
    guessed: bool = False
    """It fits several of the schema's types, and this is the likeliest."""


SchemaReader = Callable[[SchemaPayload], DecodedPayload]
"""It raises anything at all if the body does not fit the schema."""


class GlobalId(NamedTuple):
    """Apicurio's number for a version. Its Confluent-compatible API numbers contents instead."""

    number: int

    def __str__(self) -> str:
        return f"{self.number} (a global id)"


SchemaId = int | uuid.UUID | GlobalId


class Frame(NamedTuple):
    schema_id: SchemaId
    body: SchemaPayload
    declared: bool = False
    """By a header, and so not by chance."""


def frame_of(payload: bytes, context: PayloadContext) -> Frame | None:
    if context.headers and (frame := _in_headers(payload, context)):
        return frame
    return _in_front(payload)


def _in_front(payload: bytes) -> Frame | None:
    if len(payload) >= 5 and 0 < (number := int.from_bytes(payload[:5])) < 2**31:
        return Frame(number, SchemaPayload(payload[5:]))
    if len(payload) >= 9 and 0 < (number := int.from_bytes(payload[:9])) < 2**31:
        return Frame(GlobalId(number), SchemaPayload(payload[9:]))
    return None


def _in_headers(payload: bytes, context: PayloadContext) -> Frame | None:
    if header := context.headers.get(f"__{context.part}_schema_id"):
        if header[0] == 1 and len(header) >= 17:
            return Frame(uuid.UUID(bytes=header[1:17]), SchemaPayload(header[17:] + payload), declared=True)
        return (frame := _in_front(header + payload)) and frame._replace(declared=True)

    def apicurio(name: str) -> bytes:
        return context.headers.get(f"apicurio.{context.part}.{name}") or b""

    for name in ("contentId", "globalId"):
        if len(header := apicurio(name)) in (4, 8) and 0 < (number := int.from_bytes(header)) < 2**31:
            message = apicurio("msgType").decode(errors="replace") or None
            body = SchemaPayload(payload, message, is_json=apicurio("encoding") == b"JSON")
            return Frame(GlobalId(number) if name == "globalId" else number, body, declared=True)
    return None
