"""A rough count of an input's keys, from its latest records.

The constants are fitted to the benchmark (docs/performance.md). It assumes that the traffic stays as it is.
"""

import math
import zlib
from collections import Counter
from collections.abc import Sequence
from itertools import compress
from typing import NamedTuple

import numpy as np

from kreservoir.core.columns import Floats
from kreservoir.core.records import Batch, Partition
from kreservoir.edges.kafka.read_to_end import log_ranges, preview
from kreservoir.stages.plan import Plan
from kreservoir.stages.ports import Cluster, Reader
from kreservoir.stages.reading.batch_reader import BatchReader

RECORDS = 100_000
_ENOUGH_TO_JUDGE = 100
_MEASURED = 100
"""Records of each batch that are measured. About as many are compressed together in a snapshot."""
_LZ4_OVER_ZLIB = 1.7

DAY_S = 86_400

_IDLE_BYTES = 100 << 20
_MEMORY_PER_STATE = 3
"""While catching up, until `--memory` is reached."""
_DISK_PER_STATE = 2
_PLACE_BYTES, _RESERVOIR_BYTES = 170, 100
"""What a stored record and a reservoir take beside the records' own bytes."""

# From here on, bytes are compressed.
_PACKED_PLACE_BYTES = 20
_SNAPSHOT_BYTES = 60
_CHANGE_BYTES = 60
"""A count in the shuffle, and a head in the state."""
_NEWCOMER_COPIES = 4
"""In the shuffle, in an addition, and in bases that are written anew."""


class KeyCount(NamedTuple):
    read: int
    skipped: Counter[str]
    """Of those read, by reason."""
    kept: int
    keys_seen: int
    share: float
    """The part of the input's offsets that was read."""
    keys: int
    """Estimated, for the whole input."""
    frequencies: Counter[int]
    """How many of the keys seen were seen each number of times."""
    record_bytes: float
    compressed_bytes: float
    """The mean of a record's key and value, as they are and compressed."""
    per_second: float | None
    """Records kept, going by their timestamps. None if those are all the same."""

    @property
    def is_copying(self) -> bool:
        """Nearly every record has a key of its own."""
        return self.kept >= _ENOUGH_TO_JUDGE and self.keys > 0.9 * self.kept / self.share


class _Measures:
    """The records' sizes and times."""

    def __init__(self) -> None:
        self.records = self.plain_bytes = self.packed_bytes = 0
        self.stamps: list[int] = []

    def add(self, batch: Batch) -> None:
        measured = [(it.key() or b"") + (it.value() or b"") for it in batch.records[:_MEASURED]]
        self.records += len(measured)
        self.plain_bytes += len(plain := b"".join(measured))
        self.packed_bytes += min(len(plain), round(len(zlib.compress(plain, 1)) * _LZ4_OVER_ZLIB))
        edges = (
            batch.records[row] for _, start, stop in batch.runs if start < stop for row in (start, stop - 1)
        )
        stamps = [*self.stamps, *(stamp for it in edges if (stamp := it.timestamp()[1]) > 0)]
        self.stamps = [min(stamps), max(stamps)] if stamps else []

    @property
    def span_s(self) -> float:
        return (self.stamps[1] - self.stamps[0]) / 1000 if self.stamps else 0.0


def count_keys(
    partitions: Sequence[Partition],
    cluster: Cluster,
    reader: Reader,
    batch_reader: BatchReader,
    records: int = RECORDS,
) -> KeyCount:
    """Reads about `records` records, the same share of every partition."""
    whole = log_ranges(cluster, partitions, stable=True)
    total = sum(end - start for start, end in whole.values())
    wanted = min(1.0, records / max(total, 1))
    ranges = {each: (end - round((end - start) * wanted), end) for each, (start, end) in whole.items()}
    reached: dict[Partition, int] = {}

    # Keys can be large, and a count needs only their hashes.
    counts: Counter[int] = Counter()
    skipped: Counter[str] = Counter()
    measures = _Measures()
    for batch in preview(reader, ranges):
        if batch.records:
            columns = batch_reader.columns(batch)
            counts.update(
                map(
                    hash,
                    columns.keys if columns.included is None else compress(columns.keys, columns.included),
                )
            )
            skipped.update(columns.skipped)
            measures.add(batch)
        reached |= batch.next_offsets()
    batch_reader.finish()
    share = sum(offset - ranges[each][0] for each, offset in reached.items()) / total if total else 1.0
    kept = counts.total()
    frequencies = Counter(counts.values())
    return KeyCount(
        read=kept + skipped.total(),
        skipped=skipped,
        kept=kept,
        keys_seen=len(counts),
        share=share,
        keys=_all_keys(frequencies, share),
        frequencies=frequencies,
        record_bytes=measures.plain_bytes / max(measures.records, 1),
        compressed_bytes=measures.packed_bytes / max(measures.records, 1),
        per_second=kept / measures.span_s if measures.span_s > 0 else None,
    )


def _all_keys(times: Counter[int], share: float) -> int:
    """Chao's estimator, for a sample without replacement: keys seen once or twice tell of those unseen."""
    if share == 1 or not times[1]:
        return times.total()
    return times.total() + round(times[1] ** 2 / (2 * times[2] + times[1] * share / (1 - share)))


class Forecast(NamedTuple):
    memory_bytes: float
    disk_bytes: float
    internal_bytes: float | None
    output_bytes: float | None
    """Written to one replica of the topics. None if the input's rate is not known."""


def forecast(count: KeyCount, plan: Plan, memory_bytes: int, period_s: float = DAY_S) -> Forecast:
    """For the period after it has caught up with the input."""
    size, windows = plan.definition.size, plan.definition.windows
    keys, shares = _classes(count)
    rates = shares * (count.per_second or 0.0)
    seen = shares * count.kept / count.share
    if windows:
        window_s, slide_s = windows.length_ms / 1000, windows.slide_ms / 1000
        seen = rates * window_s if count.per_second else seen
        begun, filling = period_s / slide_s, window_s / slide_s
        present = math.ceil((window_s + windows.grace_ms / 1000) / slide_s)
        held, new_candidates = np.minimum(seen, size), begun * _entered(seen, size)
        finals = begun * -np.expm1(-seen)
    else:
        filling = present = 1
        later = seen + rates * period_s
        held, new_candidates = np.minimum(later, size), _entered(later, size) - _entered(seen, size)
        finals = np.zeros_like(seen)

    record_bytes = count.record_bytes + _PLACE_BYTES
    state_bytes = present * float(keys @ (held * record_bytes + np.minimum(held, 1) * _RESERVOIR_BYTES))
    room = min(_IDLE_BYTES + _MEMORY_PER_STATE * state_bytes, memory_bytes), _DISK_PER_STATE * state_bytes
    if not count.per_second:
        return Forecast(*room, None, None)

    changes = filling * period_s / plan.interval_s * -np.expm1(-rates * plan.interval_s)
    published = changes * (not plan.final_only)
    if plan.refresh_s:
        by_tenths = new_candidates / np.maximum(held / 10, 1)
        published = np.minimum(published, filling * period_s / plan.refresh_s + by_tenths)
    packed = count.compressed_bytes + _PACKED_PLACE_BYTES
    internal = changes * _CHANGE_BYTES + new_candidates * packed * _NEWCOMER_COPIES
    output = (published + finals) * (_SNAPSHOT_BYTES + np.maximum(held, 1) * packed)
    return Forecast(*room, float(keys @ internal), float(keys @ output))


def _classes(count: KeyCount) -> tuple[Floats, Floats]:
    """How many keys there are of each frequency, and the share of the records that each of them gets."""
    keys = np.array(list(count.frequencies.values()), np.float64)
    shares = np.array(list(count.frequencies), np.float64) / count.kept
    if not (unseen := count.keys - count.keys_seen):
        return keys, shares
    # After Good and Turing: the keys that were missed get what those seen once got, in the part not read.
    missed = count.frequencies[1] / count.kept * (1 - count.share)
    return np.append(keys, unseen), np.append(shares * (1 - missed), missed / unseen)


def _entered(seen: Floats, size: int) -> Floats:
    """How many of a reservoir's first records were ever in its sample: the n-th enters with chance k/n."""
    return np.where(seen <= size, seen, size * (1 + np.log(np.maximum(seen, size) / size)))
