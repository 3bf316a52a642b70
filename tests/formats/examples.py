"""The values in the golden files, with every field in use, and the messages that today's code makes of them.

A golden file has a message a line: its key, a tab and its value, in hexadecimal unless they are text. Topics
outlive releases, so a file never changes. A change of format takes a new version, and new files beside these.
"""

from pathlib import Path

from msgspec.structs import replace

from kreservoir.core.formats import flush, state
from kreservoir.core.formats.candidate import ORIGINAL_NOT_KEPT
from kreservoir.core.formats.flush import Flush, PartitionTime, ScannerReport
from kreservoir.core.formats.record import RecordContent, encode, encode_original, encode_truncated
from kreservoir.core.formats.snapshot_encoder import SnapshotEncoder
from kreservoir.core.formats.state import (
    Checkpoint,
    Coverage,
    MaintenanceState,
    ShuffleProgress,
    StoredReservoir,
    WindowClosing,
)
from kreservoir.core.records import Partition
from kreservoir.core.sampler import Definition, Names
from tests.support.flushes import buckets_by_shard, packed, weighted_rank

T0 = 1_700_000_040_000
MINUTE = 60_000
ORDERS, REFUNDS = Partition("orders", 0), Partition("refunds", 3)

CONTENTS = [
    RecordContent(b"tenant-7", b'{"total":12.50}', [("trace", b"abc")], T0),
    RecordContent(b"\xff", b' {"a":\n1}', [("raw", b"\xfe"), ("none", None)], T0 + 1),
    RecordContent(None, None, None, -1),
    RecordContent("é".encode(), b"\x80\x81", None, T0 + 2),
    RecordContent(b"", b"plain text " * 30, None, T0 + 3),
]


def _candidate(rank, n, log_weight=0.0):
    content = CONTENTS[n]
    if body := encode(content, 100):
        return packed(rank, *ORDERS, 2**33 + n, body, log_weight, encode_original(content, body))
    return packed(rank, *REFUNDS, n, encode_truncated(content, 100, len(content.value)), log_weight)


UNIFORM = [_candidate(2**64 - 5 + n, n) for n in range(5)]
WEIGHTED = [_candidate(weighted_rank(-1.5), 0, 1000.0), _candidate(weighted_rank(0.25), 2, -3.0)]

COVERAGE = Coverage({ORDERS: (7, 2**34), REFUNDS: (0, 90)}, [("refunds", 3, 10, 20)])
TIMES = {
    ORDERS: PartitionTime(T0 + 3, holds_windows=True),
    REFUNDS: PartitionTime(None, T0 + MINUTE, 61_000),
}

TALLIES = [(None, -1, 2, WEIGHTED), (b"tenant-7", T0 // MINUTE, 2**33, UNIFORM)]
FLUSH = Flush(
    COVERAGE.ranges, COVERAGE.gaps, {"orders": 1, "refunds": 4}, TIMES, True, buckets_by_shard(TALLIES, 1)[0]
)

RESERVOIRS = {
    (None, 0, None): StoredReservoir(2, WEIGHTED, last_flush_offset=41, sequence=1, parts=1),
    (T0, 63, b"tenant-7"): StoredReservoir(2**33, UNIFORM, last_flush_offset=2**35, sequence=12, parts=2),
}
"""By window, bucket and key."""
CHECKPOINT = Checkpoint(
    ShuffleProgress(41, 39, COVERAGE, TIMES, T0 - 1, T0 - MINUTE, (WindowClosing(T0 - MINUTE, COVERAGE),)),
    digest=2**33 + 1,
    reservoirs=2,
    seen=2**33 + 2,
)


REPORT = ScannerReport(revision=7, flushed_at_ms=T0 + 5, expiry_cutoff_ms=T0 - MINUTE)
FLUSH_2 = replace(FLUSH, report=REPORT)
NAME_2 = state.reservoir_name(None, 5, b"returned")
BASE_2 = StoredReservoir(3, UNIFORM[2:], 41, 1, 1, size=5, last_record_at_ms=T0, start_offsets={ORDERS: 100})
RESERVOIR_2 = replace(
    BASE_2,
    seen=9,
    candidates=UNIFORM,
    last_flush_offset=44,
    additions=2,
    snapshot_pending=True,
    unpublished_candidates=2,
)
"""`BASE_2`, after two additions."""
CHECKPOINT_2 = replace(
    CHECKPOINT,
    progress=replace(
        CHECKPOINT.progress,
        reports={ORDERS: REPORT},
        first_flush_at_ms=1,
        last_flush_at_ms=T0,
        expiry_cutoff_ms=2,
        max_revision=7,
        min_scanner_revision=6,
        min_flush_revision=5,
    ),
    maintenance=MaintenanceState(7, 6, 5, 4, T0, {ORDERS: 99}, T0 + 1, T0 + 2, has_expired=True),
)


RECREATED = ORDERS.in_incarnation(2)
TALLIES_3 = [
    (b"tenant-7", 0, 3, [packed(5, *RECREATED, 8, encode(CONTENTS[1], 100), 0.0, ORIGINAL_NOT_KEPT)])
]
FLUSH_3 = replace(
    FLUSH_2,
    ranges={RECREATED: (0, 9)},
    partition_counts={"orders": 1, "refunds": flush.PAUSED},
    buckets=buckets_by_shard(TALLIES_3, 1)[0],
)
ADDED_IN_3 = {"start_offsets_id": 40, "created_after_offset": 39, "output_partition": 3, "revision": 7}
BASE_3, RESERVOIR_3 = replace(BASE_2, **ADDED_IN_3), replace(RESERVOIR_2, **ADDED_IN_3)
START_OFFSETS_3 = {ORDERS: 100, RECREATED: 4}
CHECKPOINT_3 = replace(
    CHECKPOINT_2,
    progress=replace(
        CHECKPOINT_2.progress,
        coverage=replace(COVERAGE, unlisted_through_offset=12),
        former_inputs={REFUNDS: (38, T0)},
    ),
    maintenance=replace(CHECKPOINT_2.maintenance, start_offsets_id=40),
    erased={"errors": True},
)
SCOPE_3 = state.scope_of("errors#1")
SCOPED_NAME_3 = state.reservoir_name(T0, 5, b"tenant-7", SCOPE_3)


def shuffle_messages():
    flush_id = flush.flush_id("replica", 1, "errors#1")
    return [(flush_id, fragment) for fragment in flush.fragments(flush_id, FLUSH_3, 600)]


def state_messages():
    return [
        *state.to_rows(NAME_2, BASE_3, 600),
        state.addition_row(NAME_2, 0, UNIFORM[1:2]),
        state.addition_row(NAME_2, 1, UNIFORM[:1]),
        state.head_row(NAME_2, RESERVOIR_3),
        *state.to_rows(state.start_offsets_name(40), START_OFFSETS_3, 600),
        *state.to_rows(SCOPED_NAME_3, BASE_3, 600),
        *state.to_rows(state.start_offsets_name(40, SCOPE_3), START_OFFSETS_3, 600),
        *state.to_rows(state.checkpoint_name(SCOPE_3), CHECKPOINT_2, 600),
        *state.to_rows(state.CHECKPOINT_PREFIX, CHECKPOINT_3, 600),
    ]


def snapshot_messages():
    def publish(key, window, reservoir, omit_offsets, **definition):
        names, definition = Names("orders", "out"), Definition(seed="orders", **definition)
        encoder = SnapshotEncoder(
            names, definition, T0 - MINUTE, omit_offsets=omit_offsets, message_bytes=1100
        )
        shared = encoder.shared_members(COVERAGE, T0 / 1000 + 90, final=window is not None)
        return [(write.key, write.value) for write in encoder.encode(key, window, replace(reservoir), shared)]

    weighted, uniform = RESERVOIRS.values()
    return [
        *publish(None, None, weighted, True, size=1, weight_by="bytes"),
        *publish(b"\xff", T0, replace(uniform, parts=3), False, size=5, window_ms=MINUTE),
    ]


def golden(name):
    """A file's messages. A tombstone has nothing after its tab."""
    file = Path(__file__).with_name(name)
    parse = (lambda field: bytes.fromhex(field.decode())) if file.suffix == ".hex" else bytes
    pairs = [line.split(b"\t") for line in file.read_bytes().splitlines()]
    return [(parse(key), parse(value) or None) for key, value in pairs]
