"""A record that may be in a sample, encoded once, as it travels from scan to snapshot.

    rank: u64   topic   0: u8   partition: u32   offset: u64   log weight: f64   original   '\\n'   text

Integers are big-endian, so these bytes sort as the sample does: by rank, then topic, partition and offset.
`text` is one line: the record's JSON object in a snapshot, lacking only `probability` and the closing brace.
So merge, which handles millions of candidates, sorts, stores and publishes them without decoding one.
"""

import struct
from collections.abc import Iterable, Sequence
from itertools import repeat
from typing import NamedTuple

import msgspec

from kreservoir.core.columns import concatenate, numerals
from kreservoir.core.log import Partition

Packed = bytes

_RANK_BYTES = 8
_NUMBERS = struct.Struct(">IQd")
_json = msgspec.json.Encoder().encode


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


def pack(candidate: Candidate) -> Packed:
    rank, topic, partition, offset, body, log_weight, original = candidate
    return pack_all(Partition(topic, partition), [rank], [offset], [body], [log_weight], [original or b""])[0]


def pack_all(
    partition: Partition,
    ranks: Sequence[int],
    offsets: Sequence[int],
    bodies: Sequence[bytes],
    log_weights: Sequence[float] = (),
    originals: Sequence[bytes] = (),
) -> list[Packed]:
    """One partition's candidates, from columns. No topic's name needs an escape in JSON."""
    topic, number = partition.topic.encode(), partition.number
    head = struct.Struct(f">Q{len(topic)}sx{_NUMBERS.format[1:]}").pack
    heads = map(head, ranks, repeat(topic), repeat(number), offsets, log_weights or repeat(0.0))
    opening = b'\n{"topic":"%b","partition":%d,"offset":' % (topic, number)
    return concatenate(heads, originals or b"", opening, numerals(offsets), b",", bodies)


def unpack(packed: Packed) -> Candidate:
    head, _, text = packed.rpartition(b"\n")
    topic, _, rest = head[_RANK_BYTES:].partition(b"\0")
    partition, offset, log_weight = _NUMBERS.unpack_from(rest)
    body, original = text.split(b",", 3)[3], rest[_NUMBERS.size :]
    return Candidate(rank_of(packed), topic.decode(), partition, offset, body, log_weight, original or None)


def rank_of(packed: Packed) -> int:
    return int.from_bytes(packed[:_RANK_BYTES])


def texts(candidates: Iterable[Packed]) -> list[bytes]:
    """Each is a record of a snapshot once it has an `ending`."""
    return [each.rpartition(b"\n")[2] for each in candidates]


def ending(probability: float, log_weight: float | None = None) -> bytes:
    weight = b"" if log_weight is None else b',"log_weight":%b' % _json(log_weight)
    return b',"probability":%b%b}' % (_json(probability), weight)
