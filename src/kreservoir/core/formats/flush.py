"""The shuffle format: what one flush of a scanner tells one shard.

A `Flush` is encoded as MessagePack and cut into frames (see `framing`), here called fragments. The fragments
of a flush share their message key, which no other flush has.
"""

from collections.abc import Iterator, Sequence
from typing import Annotated, NamedTuple
from zlib import crc32

import msgspec
import numpy as np
from numpy.typing import NDArray

from kreservoir.core.columns import as_array, gather, invert_permutation, stable_argsort
from kreservoir.core.errors import CorruptState
from kreservoir.core.formats import framing
from kreservoir.core.formats.candidate import PackedCandidate
from kreservoir.core.records import Bytes, Key, Partition

BUCKETS = 64
"""Per shard. Merge holds one bucket's tallies in memory at a time, and leaves the others on disk."""

OffsetRange = tuple[int, int]
"""Offsets [from, to)."""

Gap = tuple[str, int, int, int]
"""Topic, partition and offsets [from, to) that were deleted before they could be read."""


class DrainedTallies(NamedTuple):
    """A *tally* is a key and pane, the count of their records, and those records that may be in the sample.

    These are columns of them. With many keys, an object for each would cost more than the rest of scan.
    """

    keys: Sequence[Key]
    panes: NDArray[np.int64]
    counts: NDArray[np.int64]
    candidates: list[PackedCandidate]
    tally_rows: NDArray[np.intp]
    """For each candidate, the row of its tally."""


class BucketColumns(msgspec.Struct, array_like=True):
    """A bucket's tallies. Each owns the next `sizes` of the candidates."""

    keys: Sequence[Key]
    panes: list[int]
    counts: list[int]
    sizes: list[Annotated[int, msgspec.Meta(ge=0)]]
    candidates: Sequence[PackedCandidate]


class Bucket(msgspec.Struct, array_like=True):
    """Tallies, encoded apart so that merge can set them aside without decoding them."""

    number: int
    count: int
    tallies: memoryview


class PartitionTime(msgspec.Struct, array_like=True, frozen=True):
    """How far time has come in one input partition."""

    max_event_time_ms: int | None = None
    """The highest event time, of those that were not in the future when they were read."""
    idle_at_ms: int | None = None
    """The scanner's time when it found the partition caught up and silent, if it did."""
    idle_for_ms: int = 0
    holds_windows: bool = False
    """The partition is being read up to a fixed end, and no window may close before it gets there."""


class ScannerReport(msgspec.Struct, array_like=True, frozen=True):
    """What a scanner says of itself. Times are on its own clock. Version 1 said nothing."""

    revision: int = 0
    """Of the policy under which all of the flush was read."""
    flushed_at_ms: int = 0
    expiry_cutoff_ms: int | None = None
    """With `--expire`: no later flush relies on a threshold of a key that was last flushed by this time."""


class Flush(msgspec.Struct, array_like=True):
    ranges: dict[Partition, OffsetRange]
    """The offsets that the tallies cover, transaction markers and gaps included."""
    gaps: list[Gap]
    inputs: dict[str, int]
    """Every input topic with its partition count, whoever scans it."""
    partition_times: dict[Partition, PartitionTime]
    """Empty without windows."""
    end_of_time: bool
    """No record will follow, so every window is final."""
    buckets: list[Bucket]
    report: ScannerReport = ScannerReport()


_encode = msgspec.msgpack.Encoder().encode
_flushes = msgspec.msgpack.Decoder(Flush)
_columns = msgspec.msgpack.Decoder(BucketColumns)
_WHAT = "a flush in the shuffle topic"


def shard_of(key: Key, shards: int) -> int:
    return crc32(key or b"") % shards


def bucket_of(key: Key, shards: int) -> int:
    return crc32(key or b"") // shards % BUCKETS


def partition_by_shard(drained: DrainedTallies, shards: int) -> Iterator[list[Bucket]]:
    """Each shard's buckets in turn, by `shard_of` and `bucket_of` for whole columns."""
    keys, panes, counts, candidates, owners = drained
    rest, homes = np.divmod(as_array([crc32(key or b"") for key in keys]), shards)
    places = (homes * BUCKETS + rest % BUCKETS).astype(np.uint16)
    order = np.argsort(places, kind="stable")
    candidate_order = stable_argsort(invert_permutation(order)[owners])
    sizes = np.bincount(owners, minlength=len(keys))[order]

    bounds = np.searchsorted(places[order], np.arange(shards * BUCKETS + 1))
    held = np.append(0, sizes.cumsum())[bounds].tolist()
    starts, panes, counts = bounds.tolist(), panes[order], counts[order]
    for first in range(0, shards * BUCKETS, BUCKETS):
        hand = []
        for place in range(first, first + BUCKETS):
            if (rows := slice(starts[place], starts[place + 1])).start < rows.stop:
                columns = BucketColumns(
                    gather(keys, order[rows].tolist()),
                    panes[rows].tolist(),
                    counts[rows].tolist(),
                    sizes[rows].tolist(),
                    gather(candidates, candidate_order[held[place] : held[place + 1]].tolist()),
                )
                hand.append(Bucket(place - first, len(columns.keys), memoryview(_encode(columns))))
        yield hand


def fragments(flush_id: bytes, flush: Flush, limit: int) -> Iterator[bytes]:
    """One at a time, or the flush would be in memory once more."""
    pieces = framing.split_payload(_encode(flush), limit)
    return (framing.frame(flush_id, piece, index, len(pieces)) for index, piece in enumerate(pieces))


def decode_flush(payload: bytes) -> Flush:
    return framing.decode(_flushes, payload, _WHAT)


def decode_tallies(payload: Bytes) -> BucketColumns:
    found = framing.decode(_columns, payload, _WHAT)
    lengths = {len(found.keys), len(found.panes), len(found.counts), len(found.sizes)}
    if len(lengths) != 1 or sum(found.sizes) != len(found.candidates):
        raise CorruptState(f"{_WHAT} is damaged")
    return found
