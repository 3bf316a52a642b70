"""Scan and merge in one process, for input that is read once: no shuffle topic, no state topic, no group.

A scanner's flushes go straight to an inbox on disk, and come back a bucket at a time at the end. A bucket
that would outgrow its share of memory before then is folded into the store, as merge does in a round.
"""

from collections import Counter
from collections.abc import Callable, Iterator
from dataclasses import dataclass

import msgspec
import numpy as np
from numpy.typing import NDArray

from kreservoir.core.fields.times import NO_TIME
from kreservoir.core.formats import flush, state
from kreservoir.core.formats.state import MAX_TIME_MS, MIN_TIME_MS, StoredReservoir
from kreservoir.core.records import Batch, Key
from kreservoir.stages.merge.bucket import BucketTallies
from kreservoir.stages.plan import Plan
from kreservoir.stages.ports import Store
from kreservoir.stages.scan.scanner import Scanner

KeyedReservoir = tuple[Key, int | None, StoredReservoir]
"""A key, the start of a window, and what is kept for them."""

_SHARDS = 8
"""Here they only multiply the buckets."""
_PAGE = 1000


@dataclass(frozen=True, slots=True)
class TimeRange:
    """[since, until), in epoch milliseconds."""

    since: int = MIN_TIME_MS
    until: int = MAX_TIME_MS

    @property
    def is_all_time(self) -> bool:
        return self == TimeRange()

    def select(self, batch: Batch, times: NDArray[np.int64]) -> Batch:
        """The records whose times lie within it. The batch still reaches as far as it did."""
        within = (times != NO_TIME) & (self.since <= times) & (times < self.until)
        return batch if within.all() else batch.select(np.flatnonzero(within), batch.next_offsets())


class LocalMerge:
    def __init__(self, plan: Plan, store: Store) -> None:
        """The store must be empty."""
        self._plan = plan
        self._store = store
        self._flushes = 0
        self._waiting_bytes: Counter[int] = Counter()
        """In the inbox, by bucket."""
        self._stored: set[int] = set()
        """The buckets that have reservoirs in the store."""

    def drain_scanner(self, scanner: Scanner) -> None:
        """Drain a scanner: whenever it is `full`, and after its last batch."""
        for shard, hand in enumerate(flush.partition_by_shard(scanner.drain(), _SHARDS)):
            buckets = [(shard * flush.BUCKETS + bucket.number, bucket.tallies) for bucket in hand]
            self._store.append_to_inbox(self._flushes, MIN_TIME_MS, buckets)
            self._waiting_bytes.update({number: len(tallies) for number, tallies in buckets})
        self._flushes += 1
        for bucket, size in list(self._waiting_bytes.items()):
            if size >= self._plan.budget.bucket_bytes // 2:
                self._set_aside(bucket)

    def reservoirs(self) -> Iterator[KeyedReservoir]:
        """Each of them once, in no useful order. It empties the inbox."""
        for bucket in list(self._waiting_bytes):
            if bucket in self._stored:
                self._set_aside(bucket)
            else:
                yield from self._fold(bucket, lambda key, window: StoredReservoir())
        names = [b""]
        while names := self._store.keys(names[-1], b"\xff", _PAGE):
            for name in names:
                window, key = state.parse_name(name)
                yield key, window, self._load(key, window)

    def _fold(
        self, bucket: int, load: Callable[[Key, int | None], StoredReservoir]
    ) -> Iterator[KeyedReservoir]:
        del self._waiting_bytes[bucket]
        definition = self._plan.definition
        tallies = BucketTallies(self._store.take_from_inbox(bucket, self._flushes - 1), definition.windows)
        for key, window, row_ranges in tallies.reservoirs():
            reservoir = load(key, window)
            tallies.add_to(reservoir, row_ranges)
            reservoir.candidates.sort()
            del reservoir.candidates[definition.size + 1 :]
            yield key, window, reservoir

    def _set_aside(self, bucket: int) -> None:
        self._stored.add(bucket)
        for key, window, reservoir in self._fold(bucket, self._load):
            self._store.put({state.reservoir_name(window, 0, key): msgspec.msgpack.encode(reservoir)})

    def _load(self, key: Key, window: int | None) -> StoredReservoir:
        stored = self._store.get(state.reservoir_name(window, 0, key))
        return msgspec.msgpack.decode(stored, type=StoredReservoir) if stored else StoredReservoir()
