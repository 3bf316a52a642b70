"""The logic of scan: batches in, flushes out. A scanner lives for one assignment and one policy."""

from collections import Counter, defaultdict
from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass, field, replace

import numpy as np
from numpy.typing import NDArray

from kreservoir.core.columns import gather
from kreservoir.core.formats import flush
from kreservoir.core.formats.candidate import PackedCandidate, pack_all
from kreservoir.core.formats.flush import DrainedTallies, Flush, Gap, ScannerReport
from kreservoir.core.records import Batch, Key, Partition, Write
from kreservoir.stages.plan import Plan
from kreservoir.stages.policy import Policy
from kreservoir.stages.positions import Threshold
from kreservoir.stages.reading.batch_reader import BatchReader
from kreservoir.stages.reading.column_reader import RankedBatch, rank_batch
from kreservoir.stages.scan.event_times import EventTimeTracker
from kreservoir.stages.scan.tallies import Tallies


@dataclass(slots=True)
class PendingFlush:
    """What has happened since the last flush, beside the tallies."""

    starts: dict[Partition, int]
    gaps: list[Gap] = field(default_factory=list)
    consumed: Counter[str] = field(default_factory=Counter)
    skipped: Counter[str] = field(default_factory=Counter)
    unreadable: Counter[str] = field(default_factory=Counter)
    counted: bool = False
    """Whether the flush held any tally. Known once it is written."""


class Scanner:
    def __init__(
        self,
        plan: Plan,
        batch_reader: BatchReader,
        starts: dict[Partition, int],
        now: float,
        policy: Policy | None = None,
    ) -> None:
        self.policy = policy
        self._key_restarts: Callable[[Key], bool] | None = None
        if policy:
            plan = replace(plan, definition=policy.definition)
            # Merge goes on dropping such a key until every scanner knows, so earlier flushes prove nothing.
            if cancelled := policy.cancelled_key_rules():
                self._key_restarts = batch_reader.with_policy(
                    policy.definition, cancelled, policy.salt
                ).redactor.erases_key
            batch_reader = batch_reader.with_policy(policy.definition, policy.active_rules(), policy.salt)
        self._plan = plan
        self._definition = definition = plan.definition
        self._batch_reader = batch_reader
        self._tallies = Tallies(definition.size, plan.budget.cache_bytes)
        self.event_times = EventTimeTracker(starts, plan.idle_timeout_s, now)
        self.next_offsets = dict(starts)
        self.pending = PendingFlush(starts)

    @property
    def pending_bytes(self) -> int:
        return self._tallies.pending_bytes

    @property
    def full(self) -> bool:
        return self.pending_bytes >= self._plan.budget.flush_bytes

    @property
    def has_advanced(self) -> bool:
        return self.next_offsets != self.pending.starts

    def process(self, batch: Batch, now: float) -> None:
        """If this raises `TryAgain`, nothing has been counted, and the same batch can be offered again."""
        if batch.runs:
            columns = self._batch_reader.columns(batch)
            self._tally(batch, rank_batch(self._definition, batch, columns))
            self.pending.skipped.update(columns.skipped)
            self.pending.unreadable.update(columns.unreadable)
            for partition, start, stop in batch.runs:
                self.pending.consumed[partition.topic] += stop - start
                if columns.times is not None:
                    self.event_times.observe(partition, columns.times[start:stop], now)
        self.next_offsets.update(batch.next_offsets())

    def adopt_thresholds(self, thresholds: Iterable[Threshold]) -> None:
        by_pane: defaultdict[int, dict[Key, int]] = defaultdict(dict)
        for key, window, _, rank in thresholds:
            if not (self._key_restarts and self._key_restarts(key)):
                by_pane[(window or 0) // (self._definition.slide_ms or 1)][key] = rank
        self._tallies.adopt_thresholds(by_pane)

    def drain(self) -> DrainedTallies:
        """What has been counted since the last time, for one who folds it without a shuffle."""
        return self._tallies.drain()

    def record_gap(self, partition: Partition, until: int) -> None:
        """The records before `until` were deleted unread."""
        self.pending.gaps.append((*partition, self.next_offsets[partition], until))
        self.next_offsets[partition] = until

    def flush(
        self,
        flush_id: bytes,
        inputs: dict[str, int],
        holds_windows: Mapping[Partition, bool],
        now: float,
        *,
        end_of_time: bool,
    ) -> Iterator[Write]:
        """Each shard's fragments. Every shard gets some, since all must know which offsets were covered."""
        pending, self.pending = self.pending, PendingFlush(dict(self.next_offsets))
        spans = {
            partition: (start, self.next_offsets[partition]) for partition, start in pending.starts.items()
        }
        clocks = {}
        if self._definition.windows:
            clocks = {
                partition: self.event_times.report(partition, holds_windows=holds_windows[partition])
                for partition in spans
            }
        report = ScannerReport(
            self.policy.revision if self.policy else 0, int(now * 1000), self._expiry_cutoff_ms()
        )
        drained = self._tallies.drain(report.flushed_at_ms, report.expiry_cutoff_ms, self._key_restarts)
        pending.counted = bool(drained.keys)
        limit = self._plan.budget.message_bytes - len(flush_id)
        for shard, buckets in enumerate(flush.partition_by_shard(drained, self._definition.shards)):
            message = Flush(spans, pending.gaps, inputs, clocks, end_of_time, buckets, report)
            for fragment in flush.fragments(flush_id, message, limit):
                yield Write(self._plan.names.shuffle, flush_id, fragment, shard)

    def _expiry_cutoff_ms(self) -> int | None:
        """A key is not idle while its records may be waiting in a backlog."""
        expire_s, caught_up_at = self._plan.expire_s, self.event_times.caught_up_at
        return None if expire_s is None or caught_up_at is None else int((caught_up_at - expire_s) * 1000)

    def _tally(self, batch: Batch, ranked: RankedBatch) -> None:
        if not ranked.keys:
            return
        slots = self._tallies.slots(ranked.keys, ranked.panes)
        if len(chosen := self._tallies.candidate_rows(slots, ranked.ranks)):
            self._tallies.add(slots[chosen], ranked.ranks[chosen], self._candidates(batch, ranked, chosen))
        self._tallies.count(slots)

    def _candidates(
        self, batch: Batch, ranked: RankedBatch, chosen: NDArray[np.intp]
    ) -> list[PackedCandidate]:
        rows = ranked.rows[chosen]
        bodies, originals = self._batch_reader.encode(gather(batch.records, rows.tolist()))
        log_weights = None if ranked.log_weights is None else ranked.log_weights[chosen]
        runs = batch.runs_of(rows)
        return pack_all(runs, ranked.ranks[chosen], batch.offsets[rows], bodies, log_weights, originals)
