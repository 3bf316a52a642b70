"""The state format: what a shard keeps in its partition of the state topic, and in its local copy.

Values are MessagePack in frames (see `framing`). Keys are

    'c'   part: u16                                                     the checkpoint
    'r'   window: u64   bucket: u8   has key: u8   key   part: u16      a reservoir's base
    'h'   window: u64   bucket: u8   has key: u8   key   0: u16         its head, if it has changed since
    'a'   window: u64   bucket: u8   has key: u8   key   number: u16    an addition to its base

Most records change only a count, and the rest bring one newcomer to a sample of a hundred. So a change is
written as a small *head*, which is all of the reservoir but its candidates, and each round's newcomers once,
as an *addition*. Now and then the base is written anew, without what they have displaced. Version 1 had only
bases.

`window` is the window's start plus 2^63, or 0 for all time. So reservoirs sort by window, which puts those
that close first in front, and then by bucket, the order in which merge visits them.
"""

import struct
from collections.abc import Callable, Mapping

import msgspec
from msgspec.structs import replace

from kreservoir.core.errors import CorruptState
from kreservoir.core.formats import framing
from kreservoir.core.formats.candidate import PackedCandidate
from kreservoir.core.formats.flush import Gap, OffsetRange, PartitionTime, ScannerReport
from kreservoir.core.records import Bytes, Key, Partition

MIN_TIME_MS = -(2**62)
MAX_TIME_MS = 2**62

CHECKPOINT_PREFIX = b"c"
BASE_PREFIX = b"r"
HEAD_PREFIX = b"h"
ADDITION_PREFIX = b"a"
FIRST_PART = b"\0\0"
_NAME = struct.Struct(">cQB?")
_WINDOW_BIAS = 2**63
_WHAT = "a record of the state topic"


class StoredReservoir(msgspec.Struct, array_like=True, omit_defaults=True, gc=False):
    """One key's reservoir in one window."""

    seen: int = 0
    candidates: list[PackedCandidate] = []
    """The k + 1 smallest, in order. The last is not in the sample, but sets its probabilities."""
    last_flush_offset: int = -1
    """It holds every flush up to this shuffle offset, so applying one of them again changes nothing."""
    sequence: int = 0
    parts: int = 0
    """Of its latest snapshot."""
    size: int = 0
    """The k that it was kept to, or 0 for the one that the sampler was founded with."""
    last_record_at_ms: int = 0
    """No flush with a record of it was later, by the scanners' clocks. 0 if it is from version 1."""
    additions: int = 0
    snapshot_pending: bool = False
    """It has changed since its latest snapshot. Such a reservoir always has a head."""
    unpublished_candidates: int = 0
    """The newcomers among those changes."""
    start_offsets: dict[Partition, int] | None = None
    """Where its counting began, if its key may have been dropped before. Only a base holds this."""


class Coverage(msgspec.Struct, array_like=True, frozen=True):
    """The input that a shard has counted."""

    ranges: dict[Partition, OffsetRange] = {}
    gaps: list[Gap] = []

    @property
    def end_offsets(self) -> dict[Partition, int]:
        return {partition: stop for partition, (_, stop) in self.ranges.items()}

    def starting_at(self, starts: Mapping[Partition, int]) -> "Coverage":
        return Coverage(
            {each: (starts.get(each, start), stop) for each, (start, stop) in self.ranges.items()},
            [gap for gap in self.gaps if gap[3] > starts.get(Partition(*gap[:2]), 0)],
        )


class WindowClosing(msgspec.Struct, array_like=True, frozen=True):
    """The windows that start before `first_open` became final when the shard had this coverage."""

    first_open_window: int
    coverage: Coverage


class ShuffleProgress(msgspec.Struct, array_like=True, frozen=True):
    """Where a shard stands in the shuffle topic, and what follows from the flushes up to there."""

    last_flush_offset: int = -1
    """The offset of the last fragment of the last whole flush."""
    resume_offset: int = 0
    """The offset to read from. It is behind `through` while an earlier flush is incomplete."""
    coverage: Coverage = Coverage()
    partition_times: dict[Partition, PartitionTime] = {}
    watermark: int = MIN_TIME_MS
    first_open_window: int = MIN_TIME_MS
    closings: tuple[WindowClosing, ...] = ()
    """Those whose final snapshots are still owed."""
    reports: dict[Partition, ScannerReport] = {}
    """From the last flush that covered each input partition."""
    first_flush_at_ms: int = 0
    last_flush_at_ms: int = 0
    """The first and the highest time in any report."""
    expiry_cutoff_ms: int | None = None
    """A key last heard by this time has expired, and no scanner relies on its threshold."""
    max_revision: int = 0
    """The highest revision of the policy in any report."""
    min_scanner_revision: int = 0
    """The revision that the scanners of all input partitions have reached."""
    min_flush_revision: int | None = None
    """The lowest revision among the flushes since the last round."""


class MaintenanceState(msgspec.Struct, array_like=True):
    """What is owed to reservoirs that no flush touches. Times are epoch milliseconds, or 0 for never."""

    revision: int = 0
    """The newest revision of the policy that any reservoir has met."""
    min_flush_revision: int = 0
    """The oldest that a flush in this round, or in one to come, may have been read under."""
    swept_revision: int = 0
    """The revision that every reservoir complies with."""
    amended_revision: int = 0
    """And every final snapshot."""
    pending_since_ms: int = 0
    published_offsets: dict[Partition, int] = {}
    """While snapshots are owed, how far all of them had been published."""
    displaced_since_ms: int = 0
    """When a record first left a sample, and stayed behind in a base or an addition."""
    next_expiry_cutoff_ms: int = 0
    """The horizon at which to look for expired keys again."""
    has_expired: bool = False

    @property
    def applied_revision(self) -> int:
        """The revision that all the shard holds, or will ever be sent, complies with."""
        return min(self.min_flush_revision, self.swept_revision, self.amended_revision)


class Checkpoint(msgspec.Struct, array_like=True):
    """The last state record of every transaction."""

    progress: ShuffleProgress = ShuffleProgress()
    """Every reservoir is at least this far. After a crash in mid-round, some are further."""
    digest: int = 0
    """The sum of the checksums of all other records. A restore must arrive at the same."""
    reservoirs: int = 0
    seen: int = 0
    maintenance: MaintenanceState = msgspec.field(default_factory=MaintenanceState)


_encode = msgspec.msgpack.Encoder().encode
_reservoirs = msgspec.msgpack.Decoder(StoredReservoir)
_additions = msgspec.msgpack.Decoder(list[PackedCandidate])
_checkpoints = msgspec.msgpack.Decoder(Checkpoint)

Rows = list[tuple[bytes, bytes]]
"""The keys and values of the state records that hold one value, in order."""


def reservoir_name(window: int | None, bucket: int, key: Key) -> bytes:
    """A reservoir's state key, less the part."""
    biased = 0 if window is None else window + _WINDOW_BIAS
    return _NAME.pack(BASE_PREFIX, biased, bucket, key is not None) + (key or b"")


def parse_name(name: bytes) -> tuple[int | None, Key]:
    """The window and key."""
    _, biased, _, has_key = _NAME.unpack_from(name)
    return biased - _WINDOW_BIAS if biased else None, name[_NAME.size :] if has_key else None


def head_key(name: bytes) -> bytes:
    return HEAD_PREFIX + name[1:] + FIRST_PART


def addition_key(name: bytes, number: int) -> bytes:
    return ADDITION_PREFIX + name[1:] + number.to_bytes(2)


def head_row(name: bytes, reservoir: StoredReservoir) -> tuple[bytes, bytes]:
    key = head_key(name)
    return key, framing.frame(key, _encode(replace(reservoir, candidates=[], start_offsets=None)))


def addition_row(name: bytes, number: int, new_candidates: list[PackedCandidate]) -> tuple[bytes, bytes]:
    key = addition_key(name, number)
    return key, framing.frame(key, _encode(new_candidates))


def to_rows(name: bytes, value: StoredReservoir | Checkpoint, limit: int) -> Rows:
    pieces = framing.split_payload(_encode(value), limit)
    rows = []
    for index, piece in enumerate(pieces):
        key = name + index.to_bytes(2)
        rows.append((key, framing.frame(key, piece, index, len(pieces))))
    return rows


def read_rows(name: bytes, get: Callable[[bytes], bytes | None]) -> tuple[Rows, bytes]:
    """The rows stored under a name, and their payload. Both are empty if there are none."""
    key = name + FIRST_PART
    value = get(key)
    if value is None:
        return [], b""
    piece, _, count = framing.unframe(key, value, _WHAT)
    rows, pieces = [(key, value)], [piece]
    for index in range(1, count):
        key = name + index.to_bytes(2)
        if (value := get(key)) is None:
            raise CorruptState(f"{_WHAT} is missing")
        rows.append((key, value))
        pieces.append(framing.unframe(key, value, _WHAT)[0])
    return rows, b"".join(pieces)


def read_reservoir(name: bytes, get: Callable[[bytes], bytes | None]) -> tuple[StoredReservoir, Rows]:
    """A reservoir, empty if it is new, and all its rows. Displaced candidates may follow the k + 1 kept."""
    rows, payload = read_rows(name, get)
    if not rows:
        return StoredReservoir(), rows
    base = decode_reservoir(payload)
    if (value := get(key := head_key(name))) is None:
        return base, rows
    rows.append((key, value))
    reservoir = decode_reservoir(framing.unframe(key, value, _WHAT)[0])
    reservoir.candidates, reservoir.start_offsets = base.candidates, base.start_offsets
    for number in range(reservoir.additions):
        if (value := get(key := addition_key(name, number))) is None:
            raise CorruptState(f"{_WHAT} is missing")
        rows.append((key, value))
        reservoir.candidates += framing.decode(_additions, framing.unframe(key, value, _WHAT)[0], _WHAT)
    reservoir.candidates.sort()
    return reservoir, rows


def decode_reservoir(payload: Bytes) -> StoredReservoir:
    return framing.decode(_reservoirs, payload, _WHAT)


def decode_checkpoint(payload: bytes) -> Checkpoint:
    return framing.decode(_checkpoints, payload, _WHAT)
