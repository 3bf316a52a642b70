"""Snapshot messages for the tests of their readers, made by the service's own writer."""

import json
from datetime import UTC, datetime

import msgspec
import numpy as np

from kreservoir.core import rank
from kreservoir.core.formats import record
from kreservoir.core.formats.snapshot_encoder import SnapshotEncoder
from kreservoir.core.formats.state import Coverage, StoredReservoir
from kreservoir.core.records import Partition
from kreservoir.core.sampler import Definition, Names
from kreservoir.core.snapshot.snapshot import Snapshot
from tests.support.flushes import packed

HOUR = 3_600_000


def messages(
    values=(b"{}",),
    key=b"k",
    *,
    seen=None,
    sampler="s",
    generation=1,
    sequence=1,
    window=None,
    headers=None,
    message_bytes=1 << 30,
    parts_before=0,
    max_record_bytes=1 << 18,
    key_by=("key",),
):
    """The (key, value) pairs of one uniform snapshot. Values other than bytes and None become JSON."""
    candidates = []
    for offset, value in enumerate(values):
        payload = value if value is None or isinstance(value, bytes) else json.dumps(value).encode()
        content = record.RecordContent(key, payload, headers, 1_700_000_000_000)
        body = record.encode(content, max_record_bytes) or record.encode_truncated(
            content, max_record_bytes, len(payload)
        )
        candidates.append(packed(offset, "in", 0, offset, body))
    seen = seen or len(candidates)
    definition = Definition(
        seed="", size=len(candidates), key_by=key_by, window_ms=None if window is None else HOUR
    )
    envelope = SnapshotEncoder(
        Names(sampler, "out"), definition, generation, omit_offsets=False, message_bytes=message_bytes
    )
    stamp = envelope.shared_members(Coverage({Partition("in", 0): (0, seen)}), 1_700_000_010_000, final=False)
    kept = StoredReservoir(seen, candidates, sequence=sequence - 1, parts=parts_before)
    return [(write.key, write.value) for write in envelope.encode(key, window, kept, stamp)]


def snapshot(*arguments, **options):
    return Snapshot.join(Snapshot.parse(value) for _, value in messages(*arguments, **options) if value)


def ranked_window(records, definition, start, key=b"k"):
    """The snapshot of one window of `records`, which are (offset, time, x), ranked as the service would."""
    inside = [each for each in records if start <= each[1] < start + definition.window_ms]
    offsets, times, weights = map(np.array, zip(*inside, strict=True))
    ranks = rank.hashes(rank.salt(definition.seed, "in", 0), offsets)
    log_weights = np.log(weights) if definition.weight_by else np.zeros(len(inside))
    if definition.half_life_ms:
        log_weights = log_weights + rank.decay(times, definition.half_life_ms)
    if not definition.uniform:
        ranks = rank.as_integers(rank.weighted_ranks(ranks, log_weights))
    candidates = []
    for (offset, time, x), own, log_weight in zip(inside, ranks.tolist(), log_weights.tolist(), strict=True):
        at = datetime.fromtimestamp(time / 1000, UTC).isoformat()
        body = record.encode(
            record.RecordContent(key, msgspec.json.encode({"x": x, "at": at}), None, time), 1 << 18
        )
        candidates.append(packed(own, "in", 0, offset, body, log_weight))
    envelope = SnapshotEncoder(Names("s", "out"), definition, 1, omit_offsets=False, message_bytes=1 << 30)
    stamp = envelope.shared_members(
        Coverage({Partition("in", 0): (0, len(records))}), 1_700_000_010, final=True
    )
    [write] = envelope.encode(
        key, start, StoredReservoir(len(inside), sorted(candidates)[: definition.size + 1]), stamp
    )
    return Snapshot.parse(write.value)
