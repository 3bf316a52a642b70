"""A rough count of an input's keys, from its latest records."""

import time
from collections import Counter
from collections.abc import Sequence
from itertools import compress
from typing import NamedTuple

from kreservoir.core.log import Partition
from kreservoir.stages.ports import Cluster, Reader
from kreservoir.stages.reading.batch_reader import BatchReader

RECORDS = 100_000
PATIENCE_S = 10.0
_ENOUGH_TO_JUDGE = 100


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

    @property
    def copying(self) -> bool:
        """Nearly every record has a key of its own."""
        return self.kept >= _ENOUGH_TO_JUDGE and self.keys > 0.9 * self.kept / self.share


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
        reached |= batch.reached()
        reader.stop([it for it in batch.reached() if reached[it] >= ends[it]])
    reading.finish()
    share = min(1.0, sum(reached[it] - firsts[it] for it in partitions) / total) if total else 1.0
    kept = counts.total()
    return KeyCount(kept + skipped.total(), skipped, kept, len(counts), share, _all_keys(counts, share))


def _all_keys(counts: Counter[int], share: float) -> int:
    """Chao's estimator, for a sample without replacement: keys seen once or twice tell of those unseen."""
    times = Counter(counts.values())
    if share == 1 or not times[1]:
        return len(counts)
    return len(counts) + round(times[1] ** 2 / (2 * times[2] + times[1] * share / (1 - share)))
