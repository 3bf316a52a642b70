"""One shard of the merge stage: it takes in flushes, and decides when to run a round.

A shard owns a share of the keys, with one partition of the shuffle topic and one of the state topic. A flush
is a scanner's counts and candidates for those keys. Flushes wait in an inbox on disk until the shard seals
them, which fixes the set of flushes that the next round covers. That happens every `--interval`, or sooner if
the inbox is full.

A round adds the flushes to the reservoirs and publishes snapshots. It produces its writes in chunks, which
the caller sends and commits together with the shard's checkpoint.
"""

from collections import Counter, deque
from collections.abc import Iterator

from kreservoir.core.errors import CorruptState
from kreservoir.core.formats import state
from kreservoir.core.formats.state import Checkpoint, ShuffleProgress
from kreservoir.core.records import Batch, Partition, Write
from kreservoir.stages.context import ReplicaContext
from kreservoir.stages.merge.compiled_policy import CompiledPolicy, CompiledPolicyCache
from kreservoir.stages.merge.flush_ledger import FlushLedger
from kreservoir.stages.merge.maintenance import Maintenance
from kreservoir.stages.merge.output_router import OutputRouter
from kreservoir.stages.merge.reservoirs import ShardReservoirs, TopKeys, WriteChunk
from kreservoir.stages.merge.round import run_round
from kreservoir.stages.merge.shard_state import ShardState
from kreservoir.stages.merge.thresholds import ThresholdTable
from kreservoir.stages.plan import EndOffsets
from kreservoir.stages.ports import Now
from kreservoir.stages.positions import ShardStatus
from kreservoir.stages.timer import IntervalTimer

_TALLY_BYTES = 300
"""The rough memory overhead of one key's decoded count and candidates."""
_MAX_CLOSINGS = 16
"""A round takes at most this many moments at which windows closed, as each stores all the input offsets."""
_SWEEP_S = 1.0
"""A round that has only maintenance to do waits at least this long after the previous round."""


class Shard:
    def __init__(
        self,
        context: ReplicaContext,
        policies: CompiledPolicyCache,
        router: OutputRouter,
        shard_state: ShardState,
        now: Now,
    ) -> None:
        self._plan = plan = context.plan
        self._positions = context.positions
        self.partition = Partition(plan.names.shuffle, shard_state.partition.number)
        self.shard_state = shard_state
        self.waiting_since: float | None = None
        """When the oldest unpublished flush arrived."""
        self._checkpoint_changed = False
        """Whether the checkpoint has changed outside a round. Only a round commits it."""
        self._now = now

        stored = shard_state.load_checkpoint()
        self.checkpoint = stored or Checkpoint()
        progress = self.checkpoint.progress
        self._ledger = FlushLedger(self.partition, progress, plan.definition.windows)
        thresholds = ThresholdTable(plan, self._positions, self.partition.number, progress.first_open_window)
        self._maintenance = Maintenance(plan, self.checkpoint.maintenance, policies, now)
        self.top_keys = TopKeys(plan.top_keys)
        self._reservoirs = ShardReservoirs(
            plan,
            shard_state,
            self.checkpoint,
            self._maintenance,
            thresholds,
            self.top_keys,
            router,
            context.stats.limits,
            now,
        )
        self._sealed: deque[ShuffleProgress] = deque([progress] if progress.closings else [])
        self._sealed_offset = progress.resume_offset
        self._round: Iterator[WriteChunk] | None = None
        self._inbox_bytes: Counter[int] = Counter()
        self._caught_up = False
        self._uncounted_names = shard_state.names() if plan.top_keys else iter(())
        period_s = min(plan.interval_s, plan.heartbeat_s)
        # A shard that had an earlier owner has already waited, so it publishes at once.
        self._publish_timer = IntervalTimer(period_s) if stored else IntervalTimer(period_s, now())
        self._checkpoint_timer = IntervalTimer(period_s, now())
        self._sweep_timer = IntervalTimer(min(_SWEEP_S, plan.interval_s))

    @property
    def in_round(self) -> bool:
        return self._round is not None

    @property
    def finals_published_before(self) -> int | None:
        """Every window that starts before this has its final snapshots. None while some are being written."""
        progress = self.checkpoint.progress
        return None if progress.closings else progress.first_open_window

    @property
    def needs_sweep(self) -> bool:
        """Whether the current masks, size and erasure rules are not yet applied to every reservoir."""
        return self.checkpoint.maintenance.swept_revision != self._positions.policy.revision

    def policy_to_amend(self) -> CompiledPolicy | None:
        return self._maintenance.policy_to_amend(self._positions.policy.revision)

    def note_amended(self, revision: int) -> None:
        self._maintenance.note_amended(revision)
        self._checkpoint_changed = True

    def process(self, batch: Batch) -> None:
        """Put the batch's flushes in the inbox. Seal them early if more would not fit in a round's memory."""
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

    def require_skippable(self, log_start: int) -> None:
        """Raise `CorruptState` unless the shard may go on from `log_start`, as its next offset has gone.

        While no replica runs, retention also deletes transaction markers and flushes that cover no input.
        If it took a flush that did cover input, the ledger notices, because the next one does not join on.
        """
        ledger = self._ledger
        is_expired = self._plan.shuffle_expires and ledger.next_offset < log_start
        if not (is_expired and ledger.progress.coverage.ranges):
            raise CorruptState(
                f"offset {ledger.next_offset} of {self.partition} was deleted before it was merged, "
                "or the state topic lost the checkpoint that covered it"
            )

    def has_round_due(self, end_offsets: EndOffsets | None) -> bool:
        if self._round:
            return True
        progress, revision = self._ledger.progress, self._positions.policy.revision
        if revision < max(progress.max_revision, self.checkpoint.maintenance.revision):
            return False  # Another replica has used a policy that this replica has yet to read.
        if self._sealed or (self._caught_up and self._needs_maintenance(revision)):
            return True
        if self._ledger.next_offset <= self._sealed_offset:
            return False
        if end_offsets and _has_reached(progress, end_offsets) and not self.has_merged(end_offsets):
            return True
        # A round without changes only moves the checkpoint. It must not restart the timer for snapshots.
        timer = self._publish_timer if self._has_changes() else self._checkpoint_timer
        return self._caught_up and timer.is_due(self._now())

    def has_merged(self, end_offsets: EndOffsets) -> bool:
        return not self.checkpoint.progress.closings and _has_reached(self.checkpoint.progress, end_offsets)

    def next_chunk(self, max_bytes: int) -> WriteChunk:
        """Return the round's next writes. Call this only while `has_round_due`.

        A chunk holds whole reservoirs, so it may be larger than `max_bytes`.
        """
        if self._round is None:
            if not self._sealed:
                self._seal(self._ledger.next_offset)
            self._round = run_round(self._reservoirs, self._sealed.popleft())
        self._reservoirs.chunk_bytes = min(max_bytes, self._plan.budget.chunk_bytes)
        chunk = next(self._round)
        if chunk.last:
            self._round = None
            self._sweep_timer.started_at = self._now()
            if not self._sealed:
                self.waiting_since = self._publish_timer.started_at if self._has_changes() else None
            # The status record must commit with the round's last checkpoint. If it came later and a crash
            # lost it, the shard's next owner would find no round to run, and would never write it.
            chunk.writes.append(self._status_write())
        return chunk

    def checkpoint_writes(self) -> list[Write]:
        self.shard_state.save_checkpoint(self.checkpoint)
        return self.shard_state.write_changes()

    def count_top_keys(self) -> bool:
        """Count some of the restored reservoirs for `--top-keys`. Return False if none was left."""
        loaded_bytes = 0
        for name in self._uncounted_names:
            reservoir, rows = self.shard_state.load(name)
            if rows:  # A round may have removed it since its name was listed.
                window, key = state.parse_name(name)
                self.top_keys.note(key, window, reservoir.seen)
            loaded_bytes += sum(len(value) for _, value in rows)
            if loaded_bytes >= self._plan.budget.chunk_bytes:
                return True
        return False

    def _needs_maintenance(self, revision: int) -> bool:
        return self._sweep_timer.is_due(self._now()) and (
            self._checkpoint_changed or self._maintenance.needs_round(self._ledger.progress, revision)
        )

    def _status_write(self) -> Write:
        """Return the record that tells all replicas, through the positions topic, how far this shard is."""
        progress, maintenance = self.checkpoint.progress, self.checkpoint.maintenance
        merged, final_only = progress.coverage.end_offsets, self._plan.final_only
        has_pending = maintenance.pending_since_ms and not final_only
        published = maintenance.published_offsets if has_pending else merged
        self._checkpoint_changed = False
        revision = maintenance.applied_revision
        status = ShardStatus(published, progress.first_open_window, merged, final_only, revision)
        return self._positions.offsets.write_status(self.partition.number, status)

    def _has_changes(self) -> bool:
        return bool(self._inbox_bytes or self._ledger.progress.closings)

    def _seal(self, next_offset: int) -> None:
        if self._has_changes():
            self._publish_timer.started_at = self._now()
        self._checkpoint_timer.started_at = self._now()
        self._sealed.append(self._ledger.seal(next_offset))
        self._sealed_offset = next_offset
        self._inbox_bytes.clear()


def _has_reached(progress: ShuffleProgress, end_offsets: EndOffsets) -> bool:
    return end_offsets.reached_by(progress.coverage.end_offsets, progress.first_open_window)
