"""The state format: what a shard keeps in its partition of the state topic, and in its local copy.

Values are MessagePack in frames (see `framing`). Keys are

    'c'   part: u16                                                          the checkpoint
    'r'   window: u64   bucket: u8   has key: u8   key   part: u16           a reservoir

`window` is the window's start plus 2^63, or 0 for all time. So reservoirs sort by window, which puts those
that close first in front, and then by bucket, the order in which merge visits them.
"""

import struct
from collections.abc import Callable

import msgspec

from kreservoir.core.errors import CorruptState
from kreservoir.core.formats import framing
from kreservoir.core.formats.candidate import Packed
from kreservoir.core.formats.flush import Clock, Gap, Span
from kreservoir.core.log import Key, Partition

BEFORE_TIME = -(2**62)
AFTER_TIME = 2**62

CHECKPOINT = b"c"
RESERVOIRS = b"r"
FIRST_PART = b"\0\0"
_NAME = struct.Struct(">cQB?")
_WINDOW_BIAS = 2**63
_WHAT = "a record of the state topic"


class Kept(msgspec.Struct, array_like=True, gc=False):
    """One key's reservoir in one window."""

    seen: int = 0
    candidates: list[Packed] = []
    """The k + 1 smallest, in order. The last is not in the sample, but sets its probabilities."""
    through: int = -1
    """It holds every flush up to this shuffle offset, so applying one of them again changes nothing."""
    sequence: int = 0
    parts: int = 0
    """Of its latest snapshot."""


class Coverage(msgspec.Struct, array_like=True, frozen=True):
    """The input that a shard has counted."""

    spans: dict[Partition, Span] = {}
    gaps: list[Gap] = []


class Closing(msgspec.Struct, array_like=True, frozen=True):
    """The windows that start before `first_open` became final when the shard had this coverage."""

    first_open: int
    coverage: Coverage


class Progress(msgspec.Struct, array_like=True, frozen=True):
    """Where a shard stands in the shuffle topic, and what follows from the flushes up to there."""

    through: int = -1
    """The offset of the last fragment of the last whole flush."""
    resume: int = 0
    """The offset to read from. It is behind `through` while an earlier flush is incomplete."""
    coverage: Coverage = Coverage()
    clocks: dict[Partition, Clock] = {}
    watermark: int = BEFORE_TIME
    first_open: int = BEFORE_TIME
    closings: tuple[Closing, ...] = ()
    """Those whose final snapshots are still owed."""


class Checkpoint(msgspec.Struct, array_like=True):
    """The last state record of every transaction."""

    progress: Progress = Progress()
    """Every reservoir is at least this far. After a crash in mid-round, some are further."""
    digest: int = 0
    """The sum of the checksums of all reservoir records. A restore must arrive at the same."""
    reservoirs: int = 0
    seen: int = 0


_encode = msgspec.msgpack.Encoder().encode
_kept = msgspec.msgpack.Decoder(Kept)
_checkpoints = msgspec.msgpack.Decoder(Checkpoint)

Rows = list[tuple[bytes, bytes]]
"""The keys and values of the state records that hold one value, in order."""


def reservoir_name(window: int | None, bucket: int, key: Key) -> bytes:
    """A reservoir's state key, less the part."""
    biased = 0 if window is None else window + _WINDOW_BIAS
    return _NAME.pack(RESERVOIRS, biased, bucket, key is not None) + (key or b"")


def parse_name(name: bytes) -> tuple[int | None, Key]:
    """The window and key."""
    _, biased, _, has_key = _NAME.unpack_from(name)
    return biased - _WINDOW_BIAS if biased else None, name[_NAME.size :] if has_key else None


def to_rows(name: bytes, value: Kept | Checkpoint, limit: int) -> Rows:
    pieces = framing.pieces(_encode(value), limit)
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


def decode_kept(payload: bytes) -> Kept:
    return framing.decode(_kept, payload, _WHAT)


def decode_checkpoint(payload: bytes) -> Checkpoint:
    return framing.decode(_checkpoints, payload, _WHAT)
