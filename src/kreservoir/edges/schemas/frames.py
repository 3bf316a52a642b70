"""Where a record names its schema.

Confluent   0, the id in 4 bytes, the body. Or that frame, or 1 and a GUID, in `__value_schema_id`
Apicurio    0, the id in 8 bytes, the body. Or the id in `apicurio.value.globalId` or `.contentId`
"""

import uuid
from typing import NamedTuple

from kreservoir.core.fields.consumed import Origin
from kreservoir.edges.schemas.schema import Body


class GlobalId(NamedTuple):
    """Apicurio's number for a version. Its Confluent-compatible API numbers contents instead."""

    number: int

    def __str__(self) -> str:
        return f"{self.number} (a global id)"


SchemaId = int | uuid.UUID | GlobalId


class Frame(NamedTuple):
    schema_id: SchemaId
    body: Body
    declared: bool = False
    """By a header, and so not by chance."""
    apicurio: bool = False


def frame_of(payload: bytes, origin: Origin) -> Frame | None:
    if origin.headers and (frame := _in_headers(payload, origin)):
        return frame
    return _in_front(payload)


def _in_front(payload: bytes) -> Frame | None:
    if len(payload) >= 5 and 0 < (number := int.from_bytes(payload[:5])) < 2**31:
        return Frame(number, Body(payload[5:]))
    if len(payload) >= 9 and 0 < (number := int.from_bytes(payload[:9])) < 2**31:
        return Frame(GlobalId(number), Body(payload[9:]), apicurio=True)
    return None


def _in_headers(payload: bytes, origin: Origin) -> Frame | None:
    if header := origin.headers.get(f"__{origin.part}_schema_id"):
        if header[0] == 1 and len(header) >= 17:
            return Frame(uuid.UUID(bytes=header[1:17]), Body(header[17:] + payload), declared=True)
        return (frame := _in_front(header + payload)) and frame._replace(declared=True)

    def apicurio(name: str) -> bytes:
        return origin.headers.get(f"apicurio.{origin.part}.{name}") or b""

    for name in ("contentId", "globalId"):
        if len(header := apicurio(name)) in (4, 8) and 0 < (number := int.from_bytes(header)) < 2**31:
            message = apicurio("msgType").decode(errors="replace") or None
            body = Body(payload, message, is_json=apicurio("encoding") == b"JSON")
            return Frame(GlobalId(number) if name == "globalId" else number, body, True, True)
    return None
