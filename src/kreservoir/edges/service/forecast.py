"""Estimates an input's number of keys from its latest records, and from that a sampler's resource use.

The constants are fitted to the benchmark in docs/performance.md. The forecast assumes steady traffic.
"""

import math
import zlib
from collections import Counter
from contextlib import closing
from itertools import compress
from typing import NamedTuple

import numpy as np

from kreservoir.core.columns import Floats
from kreservoir.core.records import Batch, Partition
from kreservoir.edges.kafka.read_to_end import Ranges, preview
from kreservoir.stages.plan import SamplerPlan
from kreservoir.stages.ports import Reader
from kreservoir.stages.reading.batch_reader import BatchReader

RECORDS = 100_000
DAY_S = 86_400

_MEASURED_PER_BATCH = 100
"""This many records of a batch are compressed to measure them, about as many as a snapshot holds."""
_LZ4_OVER_ZLIB = 1.7

_IDLE_BYTES = 100 << 20
_MEMORY_PER_STATE = 3
"""Memory is this multiple of the state's size while a replica catches up, until `--memory` is reached."""
_DISK_PER_STATE = 2
_RECORD_OVERHEAD_BYTES = 170
_RESERVOIR_OVERHEAD_BYTES = 100

# The sizes below are after compression.
_COMPRESSED_RECORD_OVERHEAD_BYTES = 20
_SNAPSHOT_OVERHEAD_BYTES = 60
_CHANGE_BYTES = 60
"""A changed reservoir costs a count in the shuffle topic and a head in the state topic."""
_CANDIDATE_COPIES = 4
"""A new candidate is written to the shuffle topic, to an addition, and to each base that is rewritten."""


class KeyCount(NamedTuple):
    read: int
    skipped: Counter[str]
    """The records that were read but skipped, by reason."""
    kept: int
    keys_seen: int
    share: float
    """The fraction of the input's offsets that was read."""
    keys: int
    """The estimated number of keys in the whole input."""
    frequencies: Counter[int]
    """For each n, the number of keys that were seen exactly n times."""
    record_bytes: float
    compressed_bytes: float
    """The mean size of a record's key and value after compression. `record_bytes` is the mean before."""
    per_second: float | None
    """The rate of kept records, judged by their timestamps. It is None if the timestamps are all equal."""

    @property
    def is_copying(self) -> bool:
        """Return whether nearly every record has a key of its own. Under 100 records are too few to tell."""
        return self.kept >= 100 and self.keys > 0.9 * self.kept / self.share


def count_keys(reader: Reader, logs: Ranges, batch_reader: BatchReader, records: int = RECORDS) -> KeyCount:
    """Count the keys in about the latest `records` records, taking the same share of every partition."""
    total = sum(end - start for start, end in logs.values())
    wanted = min(1.0, records / max(total, 1))
    ranges = {each: (end - round((end - start) * wanted), end) for each, (start, end) in logs.items()}

    reached: dict[Partition, int] = {}
    counts: Counter[int] = Counter()  # Keys can be large, so this counts their hashes.
    skipped: Counter[str] = Counter()
    timestamps_ms: list[int] = []
    measured = plain_bytes = compressed_bytes = 0
    with closing(preview(reader, ranges)) as batches:
        for batch in batches:
            reached |= batch.next_offsets()
            if not batch.records:
                continue
            batch_reader.look_ahead(batch)
            columns = batch_reader.columns(batch)
            keys = columns.keys if columns.included is None else compress(columns.keys, columns.included)
            counts.update(map(hash, keys))
            skipped.update(columns.skipped)
            timestamps_ms += _edge_timestamps(batch)
            first_records = batch.records[:_MEASURED_PER_BATCH]
            plain = b"".join((record.key() or b"") + (record.value() or b"") for record in first_records)
            measured += len(first_records)
            plain_bytes += len(plain)
            compressed_bytes += min(len(plain), round(len(zlib.compress(plain, 1)) * _LZ4_OVER_ZLIB))
    batch_reader.finish()

    share = sum(offset - ranges[each][0] for each, offset in reached.items()) / total if total else 1.0
    span_s = (max(timestamps_ms) - min(timestamps_ms)) / 1000 if timestamps_ms else 0
    kept = counts.total()
    frequencies = Counter(counts.values())
    return KeyCount(
        read=kept + skipped.total(),
        skipped=skipped,
        kept=kept,
        keys_seen=len(counts),
        share=share,
        keys=_estimate_keys(frequencies, share),
        frequencies=frequencies,
        record_bytes=plain_bytes / max(measured, 1),
        compressed_bytes=compressed_bytes / max(measured, 1),
        per_second=kept / span_s if span_s else None,
    )


def _edge_timestamps(batch: Batch) -> list[int]:
    """Return the timestamps of the first and last record of each run, where they have one."""
    rows = [row for _, start, stop in batch.runs if start < stop for row in (start, stop - 1)]
    timestamps_ms = [batch.records[row].timestamp()[1] for row in rows]
    return [timestamp_ms for timestamp_ms in timestamps_ms if timestamp_ms > 0]


def _estimate_keys(times: Counter[int], share: float) -> int:
    """Apply Chao's estimator without replacement, which infers unseen keys from those seen once or twice."""
    if share == 1 or not times[1]:
        return times.total()
    return times.total() + round(times[1] ** 2 / (2 * times[2] + times[1] * share / (1 - share)))


class Forecast(NamedTuple):
    memory_bytes: float
    disk_bytes: float
    internal_bytes: float | None
    output_bytes: float | None
    """The bytes written to the topics, before replication. Both are None if the input's rate is unknown."""


def forecast(count: KeyCount, plan: SamplerPlan, memory_bytes: int, period_s: float = DAY_S) -> Forecast:
    """Forecast a sampler's resource use over `period_s`, starting once it has caught up with the input."""
    size, windows = plan.definition.size, plan.definition.windows
    keys, shares = _frequency_classes(count)
    rates = shares * (count.per_second or 0.0)
    seen = shares * count.kept / count.share
    if windows:
        window_s, slide_s = windows.length_ms / 1000, windows.slide_ms / 1000
        seen = rates * window_s if count.per_second else seen
        windows_begun, filling_windows = period_s / slide_s, window_s / slide_s
        open_windows = math.ceil((window_s + windows.grace_ms / 1000) / slide_s)
        held, new_candidates = np.minimum(seen, size), windows_begun * _ever_sampled(seen, size)
        finals = windows_begun * -np.expm1(-seen)
    else:
        filling_windows = open_windows = 1
        later = seen + rates * period_s
        held = np.minimum(later, size)
        new_candidates = _ever_sampled(later, size) - _ever_sampled(seen, size)
        finals = np.zeros_like(seen)

    record_bytes = count.record_bytes + _RECORD_OVERHEAD_BYTES
    reservoir_bytes = held * record_bytes + np.minimum(held, 1) * _RESERVOIR_OVERHEAD_BYTES
    state_bytes = open_windows * float(keys @ reservoir_bytes)
    room = min(_IDLE_BYTES + _MEMORY_PER_STATE * state_bytes, memory_bytes), _DISK_PER_STATE * state_bytes
    if not count.per_second:
        return Forecast(*room, None, None)

    changes = filling_windows * period_s / plan.interval_s * -np.expm1(-rates * plan.interval_s)
    published = changes * (not plan.final_only)
    if plan.refresh_s:
        by_tenths = new_candidates / np.maximum(held / 10, 1)
        published = np.minimum(published, filling_windows * period_s / plan.refresh_s + by_tenths)
    compressed = count.compressed_bytes + _COMPRESSED_RECORD_OVERHEAD_BYTES
    internal = changes * _CHANGE_BYTES + new_candidates * compressed * _CANDIDATE_COPIES
    output = (published + finals) * (_SNAPSHOT_OVERHEAD_BYTES + np.maximum(held, 1) * compressed)
    return Forecast(*room, float(keys @ internal), float(keys @ output))


def _frequency_classes(count: KeyCount) -> tuple[Floats, Floats]:
    """Return how many keys have each frequency, and the share of the records that one such key gets."""
    keys = np.array(list(count.frequencies.values()), np.float64)
    shares = np.array(list(count.frequencies), np.float64) / count.kept
    if not (unseen := count.keys - count.keys_seen):
        return keys, shares
    # By Good-Turing, unseen keys get as large a share of the unread part as keys seen once got of the rest.
    missed = count.frequencies[1] / count.kept * (1 - count.share)
    return np.append(keys, unseen), np.append(shares * (1 - missed), missed / unseen)


def _ever_sampled(seen: Floats, size: int) -> Floats:
    """Return how many of `seen` records were ever in the sample. The n-th enters with probability k/n."""
    return np.where(seen <= size, seen, size * (1 + np.log(np.maximum(seen, size) / size)))
