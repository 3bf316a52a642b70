"""The logic of the scan stage, without any I/O: batches of records go in, and flushes come out.

A scanner counts the records of each key, and keeps as candidates the few whose rank is low enough to enter
the key's sample. A flush hands these tallies to the merge stage, with the input offsets that they cover. It
is divided among the shards, each of which owns a share of the keys, and split into fragments that fit in a
Kafka message.

A scanner lives for one partition assignment and one revision of the policy (masks, size and erasure rules).
"""

from collections import Counter, defaultdict
from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass, field, replace

import numpy as np
from numpy.typing import NDArray

from kreservoir.core.columns import gather
from kreservoir.core.formats import flush
from kreservoir.core.formats.candidate import ORIGINAL_NOT_KEPT, PackedCandidate, pack_all
from kreservoir.core.formats.flush import DrainedTallies, Flush, Gap, ScannerReport
from kreservoir.core.records import Batch, Key, Partition, Write
from kreservoir.stages.plan import SamplerPlan
from kreservoir.stages.policy import Policy
from kreservoir.stages.position_records import Threshold
from kreservoir.stages.reading.batch_reader import BatchReader
from kreservoir.stages.reading.column_reader import RankedBatch, rank_batch
from kreservoir.stages.scan.event_times import EventTimeTracker
from kreservoir.stages.scan.tallies import Tallies


@dataclass(slots=True)
class PendingFlush:
    """What has happened since the last flush, apart from the tallies."""

    starts: dict[Partition, int]
    gaps: list[Gap] = field(default_factory=list)
    consumed: Counter[str] = field(default_factory=Counter)
    skipped: Counter[str] = field(default_factory=Counter)
    unreadable: Counter[str] = field(default_factory=Counter)
    future: Counter[str] = field(default_factory=Counter)
    counted: bool = False
    """Whether the flush held any tally. This is set when the flush is written."""


class Scanner:
    def __init__(
        self,
        plan: SamplerPlan,
        batch_reader: BatchReader,
        starts: dict[Partition, int],
        now: float,
        policy: Policy | None = None,
        incarnations: Mapping[Partition, int] | None = None,
    ) -> None:
        self.stored_names = {each: each.in_incarnation((incarnations or {}).get(each, 0)) for each in starts}
        """The name under which each partition's offsets are ranked and stored."""
        self.policy = policy
        self._was_erased: Callable[[Key], bool] | None = None
        if policy:
            plan = replace(plan, definition=policy.definition)
            # After an erasure rule is cancelled, merge still drops its key until every scanner has seen that.
            # A cached threshold could then come from dropped records and be too low, so none is kept.
            if cancelled := policy.cancelled_key_rules():
                redactor = batch_reader.with_policy(policy.definition, cancelled, policy.salt).redactor
                self._was_erased = redactor.erases_key
            batch_reader = batch_reader.with_policy(policy.definition, policy.active_rules(), policy.salt)
        self._plan = plan
        self._definition = definition = plan.definition
        self._batch_reader = batch_reader
        self.decodes = batch_reader.decoder is not None
        self.tallies = Tallies(definition.size, plan.process.budget.cache_bytes // plan.process.samplers)
        self.event_times = EventTimeTracker(starts, plan.idle_timeout_s, now)
        self.next_offsets = dict(starts)
        self.pending = PendingFlush(starts)

    @property
    def pending_bytes(self) -> int:
        return self.tallies.pending_bytes

    @property
    def is_full(self) -> bool:
        return self.pending_bytes >= self._plan.process.budget.flush_bytes

    @property
    def has_advanced(self) -> bool:
        return self.next_offsets != self.pending.starts

    @property
    def stored_next_offsets(self) -> dict[Partition, int]:
        return {self.stored_names[each]: offset for each, offset in self.next_offsets.items()}

    def inherit_silence(self, earlier: "Scanner") -> None:
        """Without this, frequent rebalances would keep a silent partition from ever becoming idle."""
        unmoved = self.stored_next_offsets.items() & earlier.stored_next_offsets.items()
        self.event_times.inherit_silence(earlier.event_times, [each.in_kafka for each, _ in unmoved])

    def process(self, batch: Batch, now: float, following: Iterable[Batch] = ()) -> None:
        """Count a batch. If this raises `TryAgain`, nothing was counted, and the caller may retry it.

        The batches that are `following` help to tell a bad record from a schema registry's trouble.
        """
        if batch.runs:
            self._batch_reader.look_ahead(batch, *following)
            columns = self._batch_reader.columns(batch)
            stored = batch.renamed(self.stored_names)
            self._tally(stored, rank_batch(self._definition, stored, columns))
            self.pending.future.update(self._batch_reader.column_reader.count_future(batch, columns, now))
            self.pending.skipped.update(columns.skipped)
            self.pending.unreadable.update(columns.unreadable)
            for partition, start, stop in batch.runs:
                self.pending.consumed[partition.topic] += stop - start
                if columns.times is not None:
                    self.event_times.observe(partition, columns.times[start:stop], now)
        self.next_offsets.update(batch.next_offsets())

    def adopt_thresholds(self, thresholds: Iterable[Threshold]) -> None:
        """Use merge's thresholds: for each busy key, the rank that a record must beat to be a candidate."""
        by_pane: defaultdict[int, dict[Key, int]] = defaultdict(dict)
        for key, window, _, rank in thresholds:
            if not (self._was_erased and self._was_erased(key)):
                by_pane[(window or 0) // (self._definition.slide_ms or 1)][key] = rank
        self.tallies.adopt_thresholds(by_pane)

    def drain(self) -> DrainedTallies:
        """Remove and return the tallies, for a caller that merges them itself and needs no flush."""
        return self.tallies.drain()

    def record_gap(self, partition: Partition, until: int) -> None:
        """Note that the partition's records before `until` were deleted before they were read."""
        self.pending.gaps.append((*self.stored_names[partition], self.next_offsets[partition], until))
        self.next_offsets[partition] = until

    def flush(
        self, flush_id: bytes, inputs: dict[str, int], held: set[Partition], now: float, *, end_of_time: bool
    ) -> Iterator[Write]:
        """Yield the fragments of a flush. Even a shard with no tallies gets one, to learn the new offsets.

        `inputs` has each topic's partition count. No window may close while a partition is in `held`.
        """
        pending, self.pending = self.pending, PendingFlush(dict(self.next_offsets))
        names, ends = self.stored_names, self.next_offsets
        ranges = {names[each]: (start, ends[each]) for each, start in pending.starts.items()}
        times = {}
        if self._definition.windows:
            for partition in ends:
                times[partition] = self.event_times.report(partition, holds_windows=partition in held)
        revision = self.policy.revision if self.policy else 0
        report = ScannerReport(revision, int(now * 1000), self._expiry_cutoff_ms())
        drained = self.tallies.drain(report.flushed_at_ms, report.expiry_cutoff_ms, self._was_erased)
        pending.counted = bool(drained.keys)
        limit = self._plan.process.budget.message_bytes - len(flush_id)
        for shard, buckets in enumerate(flush.partition_by_shard(drained, self._definition.shards)):
            message = Flush(ranges, pending.gaps, inputs, times, end_of_time, buckets, report)
            for fragment in flush.fragments(flush_id, message, limit):
                yield Write(self._plan.names.shuffle, flush_id, fragment, shard)

    def _expiry_cutoff_ms(self) -> int | None:
        """Subtract `--expire` from when scan last had no lag, not from now: a backlog may hold any key."""
        expire_s, caught_up_at = self._plan.expire_s, self.event_times.caught_up_at
        return None if expire_s is None or caught_up_at is None else int((caught_up_at - expire_s) * 1000)

    def _tally(self, batch: Batch, ranked: RankedBatch) -> None:
        if not ranked.keys:
            return
        slots = self.tallies.slots(ranked.keys, ranked.panes)
        if len(chosen := self.tallies.candidate_rows(slots, ranked.ranks)):
            self.tallies.add(slots[chosen], ranked.ranks[chosen], self._candidates(batch, ranked, chosen))
        self.tallies.count(slots)

    def _candidates(
        self, batch: Batch, ranked: RankedBatch, chosen: NDArray[np.intp]
    ) -> list[PackedCandidate]:
        rows = ranked.rows[chosen]

        def note_unmaskable(index: int) -> None:
            [run] = batch.runs_of(rows[index : index + 1])
            which = f"the record at offset {batch.offsets[rows[index]]} of {run.partition.in_kafka}"
            self._batch_reader.limits.note_unmaskable(ranked.keys[chosen[index]], which)

        bodies, originals = self._batch_reader.encode(gather(batch.records, rows.tolist()), note_unmaskable)
        if originals and not self._plan.names.records:
            originals = [original and ORIGINAL_NOT_KEPT for original in originals]
        log_weights = None if ranked.log_weights is None else ranked.log_weights[chosen]
        runs = batch.runs_of(rows)
        return pack_all(runs, ranked.ranks[chosen], batch.offsets[rows], bodies, log_weights, originals)
