"""The shuffle format: what a scanner sends to one shard each time that it flushes.

A flush holds *tallies*. A tally is a key and a pane (a slice of a window), the count of their records since
the last flush, and the *candidates*: those of the records that rank low enough to perhaps be sampled.

A `Flush` is encoded as MessagePack and split into frames (see `framing`), which are called its fragments. The
fragments of a flush share a message key that no other flush has. It ends with `@ID` if the flush is for the
sampler of a deployment that has that id.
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
"""A shard's keys hash to this many buckets. Merge holds one bucket in memory, and the others on disk."""

PAUSED = 0
"""The partition count of an input topic that cannot be read for now. No window or expiry waits for it."""

OffsetRange = tuple[int, int]
"""The offsets [from, to)."""

Gap = tuple[str, int, int, int]
"""A topic, a partition and the offsets [from, to) that were deleted before they could be read."""


class DrainedTallies(NamedTuple):
    """One flush's tallies, as columns. An object for each would cost more than all the rest of scan."""

    keys: Sequence[Key]
    panes: NDArray[np.int64]
    counts: NDArray[np.int64]
    candidates: list[PackedCandidate]
    tally_rows: NDArray[np.intp]
    """For each candidate, the row of its tally."""


class BucketColumns(msgspec.Struct, array_like=True):
    """A bucket's tallies. Tally i owns the next `sizes[i]` of the candidates."""

    keys: Sequence[Key]
    panes: list[int]
    counts: list[int]
    sizes: list[Annotated[int, msgspec.Meta(ge=0)]]
    candidates: Sequence[PackedCandidate]


class Bucket(msgspec.Struct, array_like=True):
    """`count` tallies as encoded `BucketColumns`, which merge can put in its inbox without decoding them."""

    number: int
    count: int
    tallies: memoryview


class PartitionTime(msgspec.Struct, array_like=True, frozen=True):
    """How far event time has advanced in one input partition. Merge computes the watermark from these."""

    max_event_time_ms: int | None = None
    """The highest event time so far, ignoring times that were in the future when they were read."""
    idle_at_ms: int | None = None
    """If the partition is idle, the scanner's time when it was caught up after `idle_for_ms` of silence."""
    idle_for_ms: int = 0
    holds_windows: bool = False
    """The partition is being read up to a fixed end offset, and no window may close until it gets there."""


class ScannerReport(msgspec.Struct, array_like=True, frozen=True):
    """A scanner's own state at a flush. Times are by the scanner's clock. Format 1 had no report."""

    revision: int = 0
    """The policy revision under which every record of the flush was read."""
    flushed_at_ms: int = 0
    expiry_cutoff_ms: int | None = None
    """With `--expire`, the scanner has dropped the threshold of every key last flushed by this time."""


class Flush(msgspec.Struct, array_like=True):
    ranges: dict[Partition, OffsetRange]
    """The input offsets that the tallies cover, including transaction markers and gaps, by incarnation."""
    gaps: list[Gap]
    partition_counts: dict[str, int]
    """The partition count of every input topic, including the partitions that other scanners read."""
    partition_times: dict[Partition, PartitionTime]
    """With windows, the event time of each partition in `ranges`, by its name in Kafka."""
    end_of_time: bool
    """No record will follow, so every window is final."""
    buckets: list[Bucket]
    report: ScannerReport = ScannerReport()


_encode = msgspec.msgpack.Encoder().encode
_flush_decoder = msgspec.msgpack.Decoder(Flush)
_columns_decoder = msgspec.msgpack.Decoder(BucketColumns)
_WHAT = "a flush in the shuffle topic"


def flush_id(instance: str, number: int, sampler_id: str) -> bytes:
    return f"{instance}/{number}@{sampler_id}".removesuffix("@").encode()


def sampler_id_in(flush_id: bytes) -> str:
    return flush_id.partition(b"@")[2].decode(errors="replace")


def shard_of(key: Key, shards: int) -> int:
    return crc32(key or b"") % shards


def bucket_of(key: Key, shards: int) -> int:
    return crc32(key or b"") // shards % BUCKETS


def partition_by_shard(drained: DrainedTallies, shards: int) -> Iterator[list[Bucket]]:
    """Yield each shard's buckets in turn. This computes `shard_of` and `bucket_of` for whole columns."""
    keys, panes, counts, candidates, tally_rows = drained
    quotients, key_shards = np.divmod(as_array([crc32(key or b"") for key in keys]), shards)
    # A slot numbers a bucket across all shards. Sort the tallies by slot, and the candidates by tally.
    slots = (key_shards * BUCKETS + quotients % BUCKETS).astype(np.uint16)
    order = np.argsort(slots, kind="stable")
    candidate_order = stable_argsort(invert_permutation(order)[tally_rows])
    sizes = np.bincount(tally_rows, minlength=len(keys))[order]

    bounds = np.searchsorted(slots[order], np.arange(shards * BUCKETS + 1))
    candidate_starts = np.append(0, sizes.cumsum())[bounds].tolist()
    starts, panes, counts = bounds.tolist(), panes[order], counts[order]
    for first_slot in range(0, shards * BUCKETS, BUCKETS):
        buckets = []
        for slot in range(first_slot, first_slot + BUCKETS):
            if starts[slot] < starts[slot + 1]:
                rows = slice(starts[slot], starts[slot + 1])
                candidate_rows = candidate_order[candidate_starts[slot] : candidate_starts[slot + 1]]
                columns = BucketColumns(
                    gather(keys, order[rows].tolist()),
                    panes[rows].tolist(),
                    counts[rows].tolist(),
                    sizes[rows].tolist(),
                    gather(candidates, candidate_rows.tolist()),
                )
                buckets.append(Bucket(slot - first_slot, len(columns.keys), memoryview(_encode(columns))))
        yield buckets


def fragments(flush_id: bytes, flush: Flush, max_bytes: int) -> Iterator[bytes]:
    """Build the fragments lazily, because a list of them would be another copy of the flush in memory."""
    pieces = framing.split_payload(_encode(flush), max_bytes)
    return (framing.frame(flush_id, piece, index, len(pieces)) for index, piece in enumerate(pieces))


def decode_flush(payload: bytes) -> Flush:
    return framing.decode(_flush_decoder, payload, _WHAT)


def decode_tallies(payload: Bytes) -> BucketColumns:
    columns = framing.decode(_columns_decoder, payload, _WHAT)
    lengths = {len(columns.keys), len(columns.panes), len(columns.counts), len(columns.sizes)}
    if len(lengths) != 1 or sum(columns.sizes) != len(columns.candidates):
        raise CorruptState(f"{_WHAT} is damaged")
    return columns
