"""A rough count of an input's keys, from its latest records."""

import time
import zlib
from collections import Counter
from collections.abc import Sequence
from itertools import compress
from typing import NamedTuple

from kreservoir.core.log import Batch, Partition
from kreservoir.stages.ports import Cluster, Reader
from kreservoir.stages.reading.batch_reader import BatchReader

RECORDS = 100_000
PATIENCE_S = 10.0
_ENOUGH_TO_JUDGE = 100
_MEASURED = 100
"""Records of each batch that are measured. About as many are compressed together in a snapshot."""
_LZ4_OVER_ZLIB = 1.7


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
    packed_bytes: float
    """The mean of a record's key and value, as they are and compressed."""
    per_second: float | None
    """Records kept, going by their timestamps. None if those are all the same."""

    @property
    def copying(self) -> bool:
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


def take(
    partitions: Sequence[Partition],
    cluster: Cluster,
    reader: Reader,
    reading: BatchReader,
    records: int = RECORDS,
) -> KeyCount:
    """Reads about `records` records, the same share of every partition."""
    starts, ends = cluster.starts(partitions), cluster.ends(partitions, stable=True)
    total = sum(ends[it] - starts[it] for it in partitions)
    wanted = min(1.0, records / max(total, 1))
    firsts = {it: ends[it] - round((ends[it] - starts[it]) * wanted) for it in partitions}
    reached = dict(firsts)
    # Keys can be large, and a count needs only their hashes.
    counts: Counter[int] = Counter()
    skipped: Counter[str] = Counter()
    measures = _Measures()
    deadline = time.monotonic() + PATIENCE_S
    reader.start({it: first for it, first in firsts.items() if first < ends[it]})
    while any(reached[it] < ends[it] for it in partitions) and time.monotonic() < deadline:
        batch = reader.read(1000, 0.05)
        if batch.records:
            columns = reading.columns(batch)
            counts.update(
                map(hash, columns.keys if columns.kept is None else compress(columns.keys, columns.kept))
            )
            skipped.update(columns.skipped)
            measures.add(batch)
        reached |= batch.reached()
        reader.stop([it for it in batch.reached() if reached[it] >= ends[it]])
    reading.finish()
    share = min(1.0, sum(reached[it] - firsts[it] for it in partitions) / total) if total else 1.0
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
        packed_bytes=measures.packed_bytes / max(measures.records, 1),
        per_second=kept / measures.span_s if measures.span_s > 0 else None,
    )


def _all_keys(times: Counter[int], share: float) -> int:
    """Chao's estimator, for a sample without replacement: keys seen once or twice tell of those unseen."""
    if share == 1 or not times[1]:
        return times.total()
    return times.total() + round(times[1] ** 2 / (2 * times[2] + times[1] * share / (1 - share)))
