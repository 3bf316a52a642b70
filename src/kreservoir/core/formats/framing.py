"""The frame around every binary message in the sampler's own topics.

    'K' 'R'   version: u8   checksum: u32   index: u16   count: u16   a piece of the payload

A payload of any size is cut into `count` frames, each small enough for one Kafka message. The checksum is
the CRC-32 of the message's key, index, count and piece; version 1 left out the index and the count. Integers
are big-endian.
"""

import struct
from typing import TypeVar
from zlib import crc32

import msgspec

from kreservoir.core.errors import CorruptState, Failure
from kreservoir.core.records import Bytes

VERSION = 2
MAGIC = b"KR"
_HEAD = struct.Struct(">2sBIHH")
_PLACE = struct.Struct(">HH")

T = TypeVar("T")


class Versioned(msgspec.Struct):
    """Reads only the version of a JSON object, whose other members a newer format may have changed."""

    version: int


def require_known_version(version: int, what: str) -> None:
    if version > VERSION:
        raise Failure(
            f"{what} is in format version {version}, and this kreservoir reads only up to {VERSION}. "
            "Upgrade kreservoir."
        )


def split_payload(payload: bytes, limit: int) -> list[Bytes]:
    """Cut a payload so that no frame is longer than `limit`."""
    step = limit - _HEAD.size
    if len(payload) <= step:
        return [payload]
    return [memoryview(payload)[start : start + step] for start in range(0, len(payload), step)]


def frame(key: bytes, piece: Bytes, index: int = 0, count: int = 1) -> bytes:
    checked = crc32(piece, crc32(key + _PLACE.pack(index, count)))
    return _HEAD.pack(MAGIC, VERSION, checked, index, count) + piece


def unframe(key: bytes, message: bytes, what: str) -> tuple[Bytes, int, int]:
    """The piece, its index and the count. `what` names the message in errors."""
    if len(message) < _HEAD.size or not message.startswith(MAGIC):
        raise CorruptState(f"{what} was not written by kreservoir")
    _, version, expected, index, count = _HEAD.unpack_from(message)
    if version != VERSION:
        require_known_version(version, what)
    piece = memoryview(message)[_HEAD.size :]
    checked = key if version == 1 else key + _PLACE.pack(index, count)
    if not version or index >= count or crc32(piece, crc32(checked)) != expected:
        raise CorruptState(f"{what} is damaged")
    return piece, index, count


def checksum(message: bytes) -> int:
    return int.from_bytes(message[3:7])


def decode(decoder: msgspec.msgpack.Decoder[T], payload: Bytes, what: str) -> T:
    try:
        return decoder.decode(payload)
    except (msgspec.DecodeError, UnicodeDecodeError, RecursionError) as error:
        raise CorruptState(f"{what} is damaged") from error
