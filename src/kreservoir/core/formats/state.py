"""The state format: what a shard stores in its partition of the state topic, and in its local copy.

Values are MessagePack in frames (see `framing`). These are the keys:

    'c'   part: u16                                                     the checkpoint
    'r'   window: u64   bucket: u8   has key: u8   key   part: u16      a reservoir's base
    'h'   window: u64   bucket: u8   has key: u8   key   0: u16         its head, if it has changed since
    'a'   window: u64   bucket: u8   has key: u8   key   number: u16    an addition to its base
    's'   id: u64   part: u16                                           start offsets that reservoirs share
    'p'   part: u16                                                     one sampler's checkpoint

The rows of a deployment's sampler have its *scope* after the first byte: 0xFF, the sampler's id, and 0x00. A
plain sampler has an empty scope, and its checkpoint is the shard's own, 'c'. No window starts with 0xFF.

A *base* is a whole reservoir. Most input records change only its count, and the others add one candidate to a
sample of about a hundred. So merge writes a change as a small *head*, which is the reservoir without its
candidates, and a round's new candidates as an *addition*. Now and then it rewrites the base, which drops the
candidates that the additions have displaced. Format 1 had only bases.

`window` is the window's start plus 2^63, or 0 without windows. So reservoirs sort by window, with the next to
close in front, and then by bucket, which is the order in which merge visits them.
"""

import struct
from bisect import bisect_right
from collections.abc import Callable, Mapping
from itertools import accumulate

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
START_OFFSETS_PREFIX = b"s"
SAMPLER_CHECKPOINT_PREFIX = b"p"
SUMMED_PREFIXES = (ADDITION_PREFIX, HEAD_PREFIX, SAMPLER_CHECKPOINT_PREFIX, BASE_PREFIX, START_OFFSETS_PREFIX)
"""The prefixes of the rows whose checksums make up the digest."""
END_OF_SCOPE = b"\xff"
"""After a prefix and a scope, this sorts behind all of that sampler's rows, and before any other's."""
FIRST_PART = b"\0\0"
_NAME = struct.Struct(">QB?")
_WINDOW_BIAS = 2**63
_WHAT = "a record of the state topic"


class StoredReservoir(msgspec.Struct, array_like=True, omit_defaults=True, gc=False):
    """One key's reservoir in one window."""

    seen: int = 0
    candidates: list[PackedCandidate] = []
    """The k + 1 candidates of smallest rank, in order. The last only sets the sample's probabilities."""
    last_flush_offset: int = -1
    """The reservoir includes every flush up to this shuffle offset, so a replay skips those flushes."""
    sequence: int = 0
    parts: int = 0
    """The latest snapshot had this `sequence` number, and was split into `parts` messages."""
    size: int = 0
    """The reservoir's own sample size k, which can only fall, or 0 for the sampler's original size."""
    last_record_at_ms: int = 0
    """The key has had no record flushed after this time, by the scanners' clocks. Format 1 gives 0."""
    additions: int = 0
    snapshot_pending: bool = False
    """The reservoir has changed since its latest snapshot. Such a reservoir always has a head."""
    unpublished_candidates: int = 0
    """How many candidates have entered the reservoir since its latest snapshot."""
    start_offsets: dict[Partition, int] | None = None
    """The input offsets where counting began, if the key may have been erased before. Heads omit them."""
    start_offsets_id: int = 0
    """If the key may have expired before, the id of the shared record that holds those offsets."""
    created_after_offset: int = -1
    """The reservoir includes no flush up to this shuffle offset."""
    output_partition: int | None = None
    """The partition that got the first snapshot, and gets all the others. Format 2 did not store it."""
    revision: int = 0
    """A revision of the policy that has been applied to all the candidates."""

    def sample_size(self, sampler_size: int) -> int:
        return self.size if 0 < self.size < sampler_size else sampler_size

    def shrink_to_fit(self, max_bytes: int) -> bool:
        """Lower the size if the candidates take more than `max_bytes`, and return whether it was lowered.

        The first n records of a sample are the sample of size n, so the reservoir stays exact. A quarter of
        the room is left free, so that the size need not fall again with each record that is a little larger.
        """
        if sum(map(len, self.candidates)) <= max_bytes:
            return False
        size = max(1, bisect_right(list(accumulate(map(len, self.candidates))), max_bytes * 3 // 4) - 1)
        if size >= min(len(self.candidates), self.size or len(self.candidates)):
            return False
        self.size = size
        del self.candidates[size + 1 :]
        return True


class Coverage(msgspec.Struct, array_like=True, frozen=True):
    """The input offsets that a shard has counted, and the gaps of deleted records within them."""

    ranges: dict[Partition, OffsetRange] = {}
    gaps: list[Gap] = []
    unlisted_through_offset: int = -1
    """Flushes up to this shuffle offset may have covered former input, which `ranges` no longer lists."""

    @property
    def end_offsets(self) -> dict[Partition, int]:
        return {partition: stop for partition, (_, stop) in self.ranges.items()}

    def starting_at(self, starts: Mapping[Partition, int]) -> "Coverage":
        return replace(
            self,
            ranges={each: (max(low, starts.get(each, 0)), high) for each, (low, high) in self.ranges.items()},
            gaps=[gap for gap in self.gaps if gap[3] > starts.get(Partition(*gap[:2]), 0)],
        )


class WindowClosing(msgspec.Struct, array_like=True, frozen=True):
    """The windows that start before `first_open_window` became final when the shard had this coverage."""

    first_open_window: int
    coverage: Coverage


class ShuffleProgress(msgspec.Struct, array_like=True, frozen=True):
    """How far a shard has read its shuffle partition, and what it knows from the flushes up to there."""

    last_flush_offset: int = -1
    """The offset of the last fragment of the last complete flush."""
    resume_offset: int = 0
    """In the shard's own checkpoint, where to resume reading: the first fragment that any sampler needs."""
    coverage: Coverage = Coverage()
    partition_times: dict[Partition, PartitionTime] = {}
    watermark: int = MIN_TIME_MS
    first_open_window: int = MIN_TIME_MS
    """Every window that starts before this time is closed."""
    closings: tuple[WindowClosing, ...] = ()
    """The closings whose final snapshots have not all been published yet."""
    reports: dict[Partition, ScannerReport] = {}
    """The report of the last flush that covered each input partition."""
    first_flush_at_ms: int = 0
    last_flush_at_ms: int = 0
    """The first and the highest `flushed_at_ms` that any scanner has reported."""
    expiry_cutoff_ms: int | None = None
    """A key with no record after this time has expired, and every scanner has dropped its threshold."""
    max_revision: int = 0
    """The newest policy revision that any scanner has reported. A round waits until it can apply it."""
    min_scanner_revision: int = 0
    """The policy revision that the scanners of all input partitions have reached."""
    min_flush_revision: int | None = None
    """The oldest policy revision among the flushes since the last round, or None if there were none."""
    former_inputs: dict[Partition, tuple[int, int]] = {}
    """For each covered partition that is no longer input, the shuffle offset and time when that was seen."""


class MaintenanceState(msgspec.Struct, array_like=True):
    """Tracks the work that reservoirs need even without new records. Times are epoch ms, or 0 for unset."""

    revision: int = 0
    """The newest policy revision that has been applied to any reservoir."""
    min_flush_revision: int = 0
    """The oldest policy revision under which a flush of this round or a later one may have been read."""
    swept_revision: int = 0
    """The policy revision that a sweep has applied to every reservoir."""
    amended_revision: int = 0
    """The policy revision that has been applied to every final snapshot in the output topic."""
    pending_since_ms: int = 0
    """When the oldest pending snapshot became pending."""
    published_offsets: dict[Partition, int] = {}
    """While snapshots are pending, every change before these input offsets has been published."""
    displaced_since_ms: int = 0
    """Since when a base or an addition may hold a record that has been displaced from its sample."""
    next_expiry_cutoff_ms: int = 0
    """The next sweep for expired keys is due when the expiry cutoff reaches this time."""
    has_expired: bool = False
    """A key has expired, so any new reservoir may be that key's, and must note where it starts."""
    start_offsets_id: int = 0
    """The start offsets that the reservoirs created since the last expiry share, or 0 before the first."""

    @property
    def rewritten_revision(self) -> int:
        """The policy revision that is applied to everything that the shard holds."""
        return min(self.swept_revision, self.amended_revision)

    @property
    def applied_revision(self) -> int:
        """The policy revision that is applied to everything that the shard holds or will be sent."""
        return min(self.min_flush_revision, self.rewritten_revision)


class Checkpoint(msgspec.Struct, array_like=True):
    """How far a sampler has come in a shard. The shard's own ends the state records of a transaction."""

    progress: ShuffleProgress = ShuffleProgress()
    """Every reservoir includes the flushes up to here. After a crash during a round, some include more."""
    digest: int = 0
    """The sum of the checksums of all other state records. A restore must arrive at the same sum."""
    reservoirs: int = 0
    seen: int = 0
    maintenance: MaintenanceState = msgspec.field(default_factory=MaintenanceState)
    erased: dict[str, bool] = {}
    """In the shard's own checkpoint, the ids of the samplers that were reset, and whether no row is left."""


_encode = msgspec.msgpack.Encoder().encode
_reservoir_decoder = msgspec.msgpack.Decoder(StoredReservoir)
_addition_decoder = msgspec.msgpack.Decoder(list[PackedCandidate])
_offsets_decoder = msgspec.msgpack.Decoder(dict[Partition, int])
_checkpoint_decoder = msgspec.msgpack.Decoder(Checkpoint)

Rows = list[tuple[bytes, bytes]]
"""The keys and values of the state records that hold one value, in order."""


def scope_of(sampler_id: str) -> bytes:
    return b"\xff%b\0" % sampler_id.encode() if sampler_id else b""


def checkpoint_name(scope: bytes) -> bytes:
    return SAMPLER_CHECKPOINT_PREFIX + scope if scope else CHECKPOINT_PREFIX


def reservoir_name(window: int | None, bucket: int, key: Key, scope: bytes = b"") -> bytes:
    """Return the state key of a reservoir's base, without the part number at its end."""
    biased = 0 if window is None else window + _WINDOW_BIAS
    return BASE_PREFIX + scope + _NAME.pack(biased, bucket, key is not None) + (key or b"")


def parse_name(name: bytes) -> tuple[int | None, Key]:
    """Return the window and the key in a `reservoir_name`."""
    start = name.index(0) + 1 if name[1] == 0xFF else 1
    biased, _, has_key = _NAME.unpack_from(name, start)
    return biased - _WINDOW_BIAS if biased else None, name[start + _NAME.size :] if has_key else None


def start_offsets_name(start_offsets_id: int, scope: bytes = b"") -> bytes:
    return START_OFFSETS_PREFIX + scope + start_offsets_id.to_bytes(8)


def _head_key(name: bytes) -> bytes:
    return HEAD_PREFIX + name[1:] + FIRST_PART


def _addition_key(name: bytes, number: int) -> bytes:
    return ADDITION_PREFIX + name[1:] + number.to_bytes(2)


def head_row(name: bytes, reservoir: StoredReservoir) -> tuple[bytes, bytes]:
    key = _head_key(name)
    return key, framing.frame(key, _encode(replace(reservoir, candidates=[], start_offsets=None)))


def addition_row(name: bytes, number: int, new_candidates: list[PackedCandidate]) -> tuple[bytes, bytes]:
    key = _addition_key(name, number)
    return key, framing.frame(key, _encode(new_candidates))


def to_rows(name: bytes, value: StoredReservoir | Checkpoint | dict[Partition, int], max_bytes: int) -> Rows:
    pieces = framing.split_payload(_encode(value), max_bytes)
    rows = []
    for index, piece in enumerate(pieces):
        key = name + index.to_bytes(2)
        rows.append((key, framing.frame(key, piece, index, len(pieces))))
    return rows


def read_rows(name: bytes, get: Callable[[bytes], bytes | None]) -> tuple[Rows, bytes]:
    """Return the rows stored under a name, and their joined payload. Both are empty if there are none."""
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
    """Return a reservoir (empty if new) and its rows. Displaced candidates may follow the first k + 1."""
    rows, payload = read_rows(name, get)
    if not rows:
        return StoredReservoir(), rows
    base = decode_reservoir(payload)
    if (value := get(key := _head_key(name))) is None:
        return base, rows
    rows.append((key, value))
    reservoir = decode_reservoir(framing.unframe(key, value, _WHAT)[0])
    reservoir.candidates, reservoir.start_offsets = base.candidates, base.start_offsets
    for number in range(reservoir.additions):
        if (value := get(key := _addition_key(name, number))) is None:
            raise CorruptState(f"{_WHAT} is missing")
        rows.append((key, value))
        piece = framing.unframe(key, value, _WHAT)[0]
        reservoir.candidates += framing.decode(_addition_decoder, piece, _WHAT)
    reservoir.candidates.sort()
    return reservoir, rows


def decode_reservoir(payload: Bytes) -> StoredReservoir:
    return framing.decode(_reservoir_decoder, payload, _WHAT)


def decode_start_offsets(payload: bytes) -> dict[Partition, int]:
    return framing.decode(_offsets_decoder, payload, _WHAT)


def decode_checkpoint(payload: bytes) -> Checkpoint:
    return framing.decode(_checkpoint_decoder, payload, _WHAT)
