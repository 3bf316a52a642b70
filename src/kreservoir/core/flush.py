"""The shuffle format: what one flush of a scanner tells one shard.

A `Flush` is encoded as MessagePack and cut into frames (see `framing`), here called fragments. The fragments
of a flush share their message key, which no other flush has.
"""

from collections import defaultdict
from collections.abc import Iterable
from zlib import crc32

import msgspec

from kreservoir.core import framing
from kreservoir.core.candidate import Candidate
from kreservoir.core.log import Key, Partition

BUCKETS = 64
"""Per shard. Merge holds one bucket's tallies in memory at a time, and leaves the others on disk."""

Span = tuple[int, int]
"""Offsets [from, to)."""

Gap = tuple[str, int, int, int]
"""Topic, partition and offsets [from, to) that were deleted before they could be read."""


class Tally(msgspec.Struct, array_like=True, gc=False):
    """The records of one key and pane in one flush: how many, and those that may be in the sample."""

    key: Key
    pane: int
    count: int
    candidates: list[Candidate]


class Bucket(msgspec.Struct, array_like=True):
    """Tallies, encoded apart so that merge can set them aside without decoding them."""

    number: int
    count: int
    tallies: bytes


class Clock(msgspec.Struct, array_like=True, frozen=True):
    """How far time has come in one input partition."""

    highest: int | None = None
    """The highest event time, of those that were not in the future when they were read."""
    idle_at: int | None = None
    """The scanner's time when it found the partition caught up and silent, if it did."""
    idle_for: int = 0
    holding: bool = False
    """The partition is being read up to a fixed end, and no window may close before it gets there."""


class Flush(msgspec.Struct, array_like=True):
    spans: dict[Partition, Span]
    """The offsets that the tallies cover, transaction markers and gaps included."""
    gaps: list[Gap]
    inputs: dict[str, int]
    """Every input topic with its partition count, whoever scans it."""
    clocks: dict[Partition, Clock]
    """Empty without windows."""
    end_of_time: bool
    """No record will follow, so every window is final."""
    buckets: list[Bucket]


_encode = msgspec.msgpack.Encoder().encode
_flushes = msgspec.msgpack.Decoder(Flush)
_tallies = msgspec.msgpack.Decoder(list[Tally])


def shard_of(key: Key, shards: int) -> int:
    return crc32(key or b"") % shards


def deal(tallies: Iterable[Tally], shards: int) -> list[list[Bucket]]:
    """Each shard's buckets. A key's place is its CRC-32 modulo the number of buckets in all."""
    places = shards * BUCKETS
    hands: defaultdict[int, list[Tally]] = defaultdict(list)
    for tally in tallies:
        hands[crc32(tally.key or b"") % places].append(tally)
    dealt: list[list[Bucket]] = [[] for _ in range(shards)]
    for place, hand in sorted(hands.items()):
        number, shard = divmod(place, shards)
        dealt[shard].append(Bucket(number, len(hand), _encode(hand)))
    return dealt


def fragments(flush_id: bytes, flush: Flush, limit: int) -> list[bytes]:
    pieces = framing.pieces(_encode(flush), limit)
    return [framing.frame(flush_id, piece, index, len(pieces)) for index, piece in enumerate(pieces)]


def decode_flush(payload: bytes) -> Flush:
    return framing.decode(_flushes, payload, "a flush in the shuffle topic")


def decode_tallies(payload: bytes) -> list[Tally]:
    return framing.decode(_tallies, payload, "a flush in the shuffle topic")
