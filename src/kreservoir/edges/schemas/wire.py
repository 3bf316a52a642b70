"""Counts the values in a Protobuf payload before it is parsed.

Two bytes can stand for a message of a hundred fields, and the parser allocates all of them in one call that
cannot be interrupted. Invalid bytes only end the count of their message, since the parser rejects them.
"""

from contextlib import suppress
from typing import Any

from kreservoir.core.fields.budget import Budget

_VARINT, _FIXED_64, _LENGTH_PREFIXED, _START_GROUP, _FIXED_32 = 0, 1, 2, 3, 5
_CONTINUING_BYTES = bytes(range(0x80, 0x100))


def charge(descriptor: Any, data: bytes, budget: Budget) -> None:
    """Spend a step on each value, and on each field that a message shows even if the payload omits it."""
    budget.spend(0, 2 * len(data))
    with suppress(IndexError):
        _charge_message(descriptor, data, 0, len(data), budget)


def _charge_message(descriptor: Any, data: bytes, position: int, stop: int, budget: Budget) -> int:
    """Return where the message or group ends. `descriptor` is None for a group that the schema lacks."""
    fields = descriptor.fields_by_number if descriptor else {}
    budget.spend(len(fields) // 2)
    while position < stop:
        budget.spend(1)
        tag, position = _read_varint(data, position)
        wire_type, field = tag & 7, fields.get(tag >> 3 & 0x1FFFFFFF)
        if wire_type == _VARINT:
            position = _read_varint(data, position)[1]
        elif wire_type in (_FIXED_64, _FIXED_32):
            position += 8 if wire_type == _FIXED_64 else 4
        elif wire_type == _START_GROUP:
            position = _charge_message(field and field.message_type, data, position, stop, budget)
        elif wire_type == _LENGTH_PREFIXED:
            size, start = _read_varint(data, position)
            if (position := start + size) > stop:
                break
            if field and field.message_type:
                with suppress(IndexError):
                    _charge_message(field.message_type, data, start, position, budget)
            elif field and field.is_repeated:
                budget.spend(_packed_count(field, data[start:position]))
        else:
            break
    return position


def _packed_count(field: Any, data: bytes) -> int:
    if field.type in (field.TYPE_STRING, field.TYPE_BYTES):
        return 0
    if field.type in (field.TYPE_DOUBLE, field.TYPE_FIXED64, field.TYPE_SFIXED64):
        return len(data) // 8
    if field.type in (field.TYPE_FLOAT, field.TYPE_FIXED32, field.TYPE_SFIXED32):
        return len(data) // 4
    return len(data.translate(None, _CONTINUING_BYTES))


def _read_varint(data: bytes, position: int) -> tuple[int, int]:
    number = 0
    for shift in range(0, 70, 7):
        byte, position = data[position], position + 1
        number |= (byte & 0x7F) << shift
        if byte < 0x80:
            return number, position
    raise IndexError("a varint has at most ten bytes")
