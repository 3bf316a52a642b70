"""A record that may be in a sample, encoded once, as it travels from scan to snapshot.

    rank: u64   topic   0: u8   partition: u32   offset: u64   log weight: f64   original   '\\n'   text

Integers are big-endian, so these bytes sort as the sample does: by rank, then topic, partition and offset.
`text` is one line: the record's JSON object in a snapshot, lacking only `probability` and the closing brace.
So merge, which handles millions of candidates, sorts, stores and publishes them without decoding one.
"""

import struct
from collections.abc import Iterable
from functools import lru_cache
from typing import NamedTuple

import msgspec

Packed = bytes

_RANK_BYTES = 8
_NUMBERS = struct.Struct(">Qd")
_digits = msgspec.json.Encoder().encode


class Candidate(NamedTuple):
    rank: int
    topic: str
    partition: int
    offset: int
    body: bytes
    """The members of the record's JSON object in a snapshot from `timestamp` on, less `probability`."""
    log_weight: float = 0.0
    """The natural logarithm of its weight, decay included."""
    original: bytes | None = None
    """What `--records-topic` needs to rebuild the record byte for byte, where `body` is not enough."""


def pack(
    rank: int,
    topic: str,
    partition: int,
    offset: int,
    body: bytes,
    log_weight: float = 0.0,
    original: bytes | None = None,
) -> Packed:
    place, opening = _origin(topic, partition)
    numbers = _NUMBERS.pack(offset, log_weight)
    return b"".join(
        (rank.to_bytes(_RANK_BYTES), place, numbers, original or b"", opening, _digits(offset), b",", body)
    )


def unpack(packed: Packed) -> Candidate:
    head, _, text = packed.rpartition(b"\n")
    topic, _, rest = head[_RANK_BYTES:].partition(b"\0")
    rank, partition = int.from_bytes(head[:_RANK_BYTES]), int.from_bytes(rest[:4])
    offset, log_weight = _NUMBERS.unpack_from(rest, 4)
    body, original = text.split(b",", 3)[3], rest[4 + _NUMBERS.size :]
    return Candidate(rank, topic.decode(), partition, offset, body, log_weight, original or None)


def to_json(candidates: Iterable[Packed], endings: Iterable[bytes]) -> list[bytes]:
    """The records of a snapshot: one for each `ending`."""
    return [each.rpartition(b"\n")[2] + end for each, end in zip(candidates, endings, strict=False)]


def ending(probability: float) -> bytes:
    return b',"probability":%b}' % _digits(probability)


@lru_cache(maxsize=65536)
def _origin(topic: str, partition: int) -> tuple[bytes, bytes]:
    """As it sorts, and as JSON. No character of a topic's name needs an escape."""
    name = topic.encode()
    opening = b'\n{"topic":"%b","partition":%d,"offset":' % (name, partition)
    return name + b"\0" + partition.to_bytes(4), opening
