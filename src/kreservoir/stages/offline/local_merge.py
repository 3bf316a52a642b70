"""The merge stage of `kreservoir sample`, which reads its input once and needs no internal topic or group.

The scanner's tallies (each key's count and candidate records) are split into buckets by key, and appended to
an inbox on disk. At the end, one bucket at a time is read back and folded into reservoirs. A bucket that
would grow too large for memory is folded early, and its reservoirs wait in the store.
"""

from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass

import msgspec
import numpy as np
from numpy.typing import NDArray

from kreservoir.core.fields.times import NO_TIME
from kreservoir.core.formats import flush, state
from kreservoir.core.formats.state import MAX_TIME_MS, MIN_TIME_MS, StoredReservoir
from kreservoir.core.limits import LimitsReached
from kreservoir.core.records import Batch, Key
from kreservoir.stages.merge.bucket import BucketTallies
from kreservoir.stages.plan import SamplerPlan
from kreservoir.stages.ports import Store
from kreservoir.stages.scan.scanner import Scanner

KeyedReservoir = tuple[Key, int | None, StoredReservoir]
"""A key, the start of a window or None, and their reservoir."""

_SHARDS = 8
"""One process owns every shard here, so shards only make the buckets more numerous and smaller."""
_PAGE_KEYS = 1000


@dataclass(frozen=True, slots=True)
class TimeRange:
    """The times from `since` up to but not including `until`, in epoch milliseconds."""

    since: int = MIN_TIME_MS
    until: int = MAX_TIME_MS

    @property
    def is_all_time(self) -> bool:
        return self == TimeRange()

    def contains(self, times: NDArray[np.int64]) -> NDArray[np.bool_]:
        return (times > NO_TIME) & (times >= self.since) & (times < self.until)

    def select(self, batch: Batch, times: NDArray[np.int64]) -> Batch:
        """Return the records whose times are in the range. The batch's next offsets stay the same."""
        within = self.contains(times)
        return batch if within.all() else batch.select(np.flatnonzero(within), batch.next_offsets())


class LocalMerge:
    def __init__(self, plan: SamplerPlan, store: Store) -> None:
        """The store must be empty."""
        self._plan = plan
        self._store = store
        self._limits = LimitsReached()
        self._flushes = 0
        self._inbox_bytes: Counter[int] = Counter()
        self._buckets_in_store: set[int] = set()

    def drain_scanner(self, scanner: Scanner) -> None:
        """Move a scanner's tallies to the inbox. Call this when it `is_full`, and after its last batch."""
        for shard, shard_buckets in enumerate(flush.partition_by_shard(scanner.drain(), _SHARDS)):
            buckets = [(shard * flush.BUCKETS + bucket.number, bucket.tallies) for bucket in shard_buckets]
            self._store.append_to_inbox(self._flushes, MIN_TIME_MS, buckets)
            self._inbox_bytes.update({number: len(tallies) for number, tallies in buckets})
        self._flushes += 1
        for bucket, size in list(self._inbox_bytes.items()):
            if size >= self._plan.process.budget.bucket_bytes // 2:
                self._fold_into_store(bucket)

    def reservoirs(self) -> Iterator[KeyedReservoir]:
        """Yield every reservoir once, in no particular order. This empties the inbox."""
        for bucket in list(self._inbox_bytes):
            if bucket in self._buckets_in_store:
                self._fold_into_store(bucket)
            else:
                yield from self._fold(bucket, from_store=False)
        names = [b""]
        while names := self._store.keys(names[-1], b"\xff", _PAGE_KEYS):
            for name in names:
                window, key = state.parse_name(name)
                yield key, window, self._load(key, window)

    def _fold(self, bucket: int, *, from_store: bool) -> Iterator[KeyedReservoir]:
        del self._inbox_bytes[bucket]
        definition = self._plan.definition
        tallies = BucketTallies(self._store.take_from_inbox(bucket, self._flushes - 1), definition.windows)
        for key, window, row_ranges in tallies.reservoirs():
            reservoir = self._load(key, window) if from_store else StoredReservoir()
            tallies.add_to(reservoir, row_ranges)
            reservoir.candidates.sort()
            # The record after the sample is kept too, since its rank gives the sample's probabilities.
            del reservoir.candidates[reservoir.sample_size(definition.size) + 1 :]
            reservoir.size = reservoir.sample_size(definition.size)
            if reservoir.shrink_to_fit(max_bytes := self._plan.process.budget.reservoir_bytes):
                self._limits.note_shrunk(key, reservoir.size, max_bytes)
            yield key, window, reservoir

    def _fold_into_store(self, bucket: int) -> None:
        self._buckets_in_store.add(bucket)
        for key, window, reservoir in self._fold(bucket, from_store=True):
            self._store.put({state.reservoir_name(window, 0, key): msgspec.msgpack.encode(reservoir)})

    def _load(self, key: Key, window: int | None) -> StoredReservoir:
        stored = self._store.get(state.reservoir_name(window, 0, key))
        return msgspec.msgpack.decode(stored, type=StoredReservoir) if stored else StoredReservoir()
