"""The logic of merge for one restored shard: take in flushes, and decide when they are published."""

from collections import Counter, deque
from collections.abc import Iterator

from kreservoir.core.errors import CorruptState
from kreservoir.core.formats import state
from kreservoir.core.formats.state import Checkpoint, ShuffleProgress
from kreservoir.core.records import Batch, Partition, Write
from kreservoir.stages.merge.compiled_policy import CompiledPolicy, CompiledPolicyCache
from kreservoir.stages.merge.flush_ledger import FlushLedger
from kreservoir.stages.merge.maintenance import Maintenance
from kreservoir.stages.merge.reservoirs import ShardReservoirs, WriteChunk
from kreservoir.stages.merge.round import run_round
from kreservoir.stages.merge.shard_state import ShardState
from kreservoir.stages.merge.thresholds import ThresholdTable
from kreservoir.stages.plan import EndOffsets, Plan
from kreservoir.stages.ports import Now
from kreservoir.stages.positions import Positions, ShardStatus
from kreservoir.stages.timer import IntervalTimer

_TALLY_BYTES = 300
"""What a decoded tally takes beside its bytes."""
_MAX_CLOSINGS = 16
"""Per round. Each holds a copy of the coverage."""
_SWEEP_S = 1.0
"""The least time between rounds that no flush calls for."""


class Shard:
    def __init__(
        self,
        plan: Plan,
        policies: CompiledPolicyCache,
        positions: Positions,
        shard_state: ShardState,
        now: Now,
    ) -> None:
        self.partition = Partition(plan.names.shuffle, shard_state.partition.number)
        self.shard_state = shard_state
        self.waiting_since: float | None = None
        """When the oldest unpublished flush arrived."""
        self._unannounced = False
        """Its checkpoint was changed outside a round, and only a round commits that."""
        self._plan = plan
        self._positions = positions
        self._now = now

        stored = shard_state.load_checkpoint()
        self.checkpoint = stored or Checkpoint()
        progress = self.checkpoint.progress
        self._ledger = FlushLedger(self.partition, progress, plan.definition.windows)
        thresholds = ThresholdTable(plan, positions, self.partition.number)
        self._maintenance = Maintenance(plan, self.checkpoint.maintenance, policies)
        self._reservoirs = ShardReservoirs(
            plan, shard_state, self.checkpoint, self._maintenance, thresholds, now
        )
        self.top_keys = self._reservoirs.top_keys
        self._sealed: deque[ShuffleProgress] = deque([progress] if progress.closings else [])
        self._sealed_at = progress.resume_offset
        self._running: Iterator[WriteChunk] | None = None
        self._inbox_bytes: Counter[int] = Counter()
        self._caught_up = False
        self._uncounted = shard_state.names() if plan.top_keys else iter(())
        period_s = min(plan.interval_s, plan.heartbeat_s)
        # A shard that changed hands has waited already.
        self._publishing = IntervalTimer(period_s) if stored else IntervalTimer(period_s, now())
        self._checkpointing = IntervalTimer(period_s, now())
        self._sweeping = IntervalTimer(min(_SWEEP_S, plan.interval_s))

    @property
    def in_round(self) -> bool:
        return self._running is not None

    @property
    def needs_sweep(self) -> bool:
        return self.checkpoint.maintenance.swept_revision != self._positions.policy.revision

    def policy_to_amend(self) -> CompiledPolicy | None:
        return self._maintenance.policy_to_amend(self._positions.policy.revision)

    def note_amended(self, revision: int) -> None:
        self._maintenance.note_amended(revision)
        self._unannounced = True

    def process(self, batch: Batch) -> None:
        if self.partition in batch.out_of_range:
            raise CorruptState(
                f"offset {self._ledger.next_offset} of {self.partition} was deleted before it was merged, "
                "or the state topic lost the record that it was"
            )
        ledger = self._ledger
        for offset, record in batch.records_of(self.partition):
            flush = ledger.assemble(offset, record.key() or b"", record.value() or b"")
            if flush is None:
                continue
            buckets = [(bucket.number, bucket.tallies) for bucket in flush.buckets]
            self.shard_state.store.append_to_inbox(offset, ledger.progress.first_open_window, buckets)
            for bucket in flush.buckets:
                self._inbox_bytes[bucket.number] += len(bucket.tallies) + _TALLY_BYTES * bucket.count
            ledger.apply(offset, flush)
            if self.waiting_since is None and self._has_changes():
                self.waiting_since = self._now()
            fullest = max(self._inbox_bytes.values(), default=0)
            if fullest >= self._plan.budget.bucket_bytes or len(ledger.progress.closings) >= _MAX_CLOSINGS:
                self._seal(offset + 1)
        ledger.next_offset = batch.next_offsets().get(self.partition, ledger.next_offset)
        self._caught_up |= self.partition in batch.eof_offsets

    def has_round_due(self, end_offsets: EndOffsets | None) -> bool:
        """Whether it has a round to run."""
        if self._running:
            return True
        progress, revision = self._ledger.progress, self._positions.policy.revision
        if revision < max(progress.max_revision, self.checkpoint.maintenance.revision):
            return False  # Others have acted on a policy that this replica has yet to read.
        if self._sealed or (self._caught_up and self._needs_maintenance(revision)):
            return True
        if self._ledger.next_offset <= self._sealed_at:
            return False
        if end_offsets and _meets(progress, end_offsets) and not self.has_merged(end_offsets):
            return True
        # A round without news only moves the checkpoint, and does not put off the next one with news.
        pace = self._publishing if self._has_changes() else self._checkpointing
        return self._caught_up and pace.is_due(self._now())

    def has_merged(self, end_offsets: EndOffsets) -> bool:
        return not self.checkpoint.progress.closings and _meets(self.checkpoint.progress, end_offsets)

    def next_chunk(self, most_bytes: int) -> WriteChunk:
        """Call while it is `due`. A chunk is whole reservoirs, so it may be larger."""
        if self._running is None:
            if not self._sealed:
                self._seal(self._ledger.next_offset)
            self._running = run_round(self._reservoirs, self._sealed.popleft())
        self._reservoirs.chunk_bytes = min(most_bytes, self._plan.budget.chunk_bytes)
        chunk = next(self._running)
        if chunk.last:
            self._running, self._sweeping.started_at = None, self._now()
            if not self._sealed:
                self.waiting_since = self._publishing.started_at if self._has_changes() else None
            # In the checkpoint's own transaction: after that one, a next owner would have no round to run.
            chunk.writes.append(self._announcement())
        return chunk

    def checkpoint_writes(self) -> list[Write]:
        self.shard_state.save_checkpoint(self.checkpoint)
        return self.shard_state.write_changes()

    def count_top_keys(self) -> bool:
        """Look through a page of the reservoirs that were here before, and say whether there was one."""
        names = next(self._uncounted, None)
        for name in names or ():
            window, key = state.parse_name(name)
            self.top_keys.note(key, window, self.shard_state.load(name)[0].seen)
        return names is not None

    def _needs_maintenance(self, revision: int) -> bool:
        return self._sweeping.is_due(now := self._now()) and (
            self._unannounced
            or self._maintenance.needs_round(self._ledger.progress, revision, int(now * 1000))
        )

    def _announcement(self) -> Write:
        progress, maintenance = self.checkpoint.progress, self.checkpoint.maintenance
        merged, final_only = progress.coverage.end_offsets, self._plan.final_only
        ends = maintenance.published_offsets if maintenance.pending_since_ms and not final_only else merged
        self._unannounced = False
        status = ShardStatus(
            ends, progress.first_open_window, merged, final_only, maintenance.applied_revision
        )
        return self._positions.offsets.write_status(self.partition.number, status)

    def _has_changes(self) -> bool:
        return bool(self._inbox_bytes or self._ledger.progress.closings)

    def _seal(self, reached: int) -> None:
        if self._has_changes():
            self._publishing.started_at = self._now()
        self._checkpointing.started_at = self._now()
        self._sealed.append(self._ledger.seal(reached))
        self._sealed_at = reached
        self._inbox_bytes.clear()


def _meets(progress: ShuffleProgress, end_offsets: EndOffsets) -> bool:
    return end_offsets.reached_by(progress.coverage.end_offsets, progress.first_open_window)
