"""The frame around every binary message in the sampler's own topics.

    'K' 'R'   version: u8   checksum: u32   index: u16   count: u16   a piece of the payload

A payload of any size is split into `count` frames, each small enough for one Kafka message. The checksum is
the CRC-32 of the message's key, version, index, count and piece. Format 2 left the version out of it, and
format 1 the index and the count as well. Integers are big-endian.
"""

import struct
from typing import TypeVar
from zlib import crc32

import msgspec

from kreservoir.core.errors import CorruptState, Failure
from kreservoir.core.records import Bytes

VERSION = 3
MAGIC = b"KR"
_HEADER = struct.Struct(">2sBIHH")
_CHECKED_FIELDS = struct.Struct(">BHH")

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


def split_payload(payload: bytes, max_bytes: int) -> list[Bytes]:
    """Split a payload into pieces whose frames are at most `max_bytes` long."""
    step = max_bytes - _HEADER.size
    if len(payload) <= step:
        return [payload]
    return [memoryview(payload)[start : start + step] for start in range(0, len(payload), step)]


def frame(key: bytes, piece: Bytes, index: int = 0, count: int = 1) -> bytes:
    crc = crc32(piece, crc32(key + _CHECKED_FIELDS.pack(VERSION, index, count)))
    return _HEADER.pack(MAGIC, VERSION, crc, index, count) + piece


def unframe(key: bytes, message: bytes, what: str) -> tuple[Bytes, int, int]:
    """Verify a frame, and return its piece, index and count. `what` names the message in errors."""
    if len(message) < _HEADER.size or not message.startswith(MAGIC):
        raise CorruptState(f"{what} was not written by kreservoir")
    _, version, crc, index, count = _HEADER.unpack_from(message)
    fields = _CHECKED_FIELDS.pack(version, index, count)
    if version != VERSION:
        require_known_version(version, what)
        fields = fields[1:] if version == 2 else b""
    piece = memoryview(message)[_HEADER.size :]
    if not version or index >= count or crc32(piece, crc32(key + fields)) != crc:
        raise CorruptState(f"{what} is damaged")
    return piece, index, count


def checksum(message: bytes) -> int:
    return int.from_bytes(message[3:7])


def decode(decoder: msgspec.msgpack.Decoder[T], payload: Bytes, what: str) -> T:
    try:
        return decoder.decode(payload)
    except (msgspec.DecodeError, UnicodeDecodeError, RecursionError) as error:
        raise CorruptState(f"{what} is damaged") from error
