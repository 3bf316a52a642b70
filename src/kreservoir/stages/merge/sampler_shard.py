"""One sampler's share of a shard: it takes in that sampler's flushes, and decides when to run a round.

A shard owns a share of the keys, with one partition of the shuffle topic and one of the state topic. A flush
is a scanner's counts and candidates for those keys. Flushes wait in an inbox on disk until they are sealed,
which fixes the set of flushes that the next round covers. That happens every `--interval`, or sooner if the
inbox is full.

A round adds the flushes to the reservoirs and publishes snapshots. It produces its writes in chunks, which
the caller sends and commits together with the checkpoint.
"""

from collections import Counter, deque
from collections.abc import Iterator
from typing import NamedTuple

from kreservoir.core.formats import state
from kreservoir.core.formats.flush import BUCKETS
from kreservoir.core.formats.state import Checkpoint, ShuffleProgress
from kreservoir.core.records import Partition, Write
from kreservoir.stages.merge.compiled_policy import CompiledPolicy
from kreservoir.stages.merge.flush_ledger import FlushLedger
from kreservoir.stages.merge.maintenance import Maintenance
from kreservoir.stages.merge.merged_samplers import MergedSampler
from kreservoir.stages.merge.reservoirs import ShardReservoirs, TopKeys, WriteChunk
from kreservoir.stages.merge.round import run_round
from kreservoir.stages.merge.shard_state import ShardState
from kreservoir.stages.merge.thresholds import ThresholdTable
from kreservoir.stages.plan import EndOffsets
from kreservoir.stages.ports import Now
from kreservoir.stages.position_records import ShardStatus
from kreservoir.stages.timer import IntervalTimer

_TALLY_BYTES = 300
"""The rough memory overhead of one key's decoded count and candidates."""
_MAX_CLOSINGS = 16
"""A round takes at most this many moments at which windows closed, as each stores all the input offsets."""
_SWEEP_S = 1.0
"""A round that has only maintenance to do waits at least this long after the previous round."""


class _Sealed(NamedTuple):
    progress: ShuffleProgress
    first_needed_offset: int | None
    buckets: list[int]


class SamplerShard:
    def __init__(
        self, sampler: MergedSampler, shard_state: ShardState, stored: Checkpoint | None, now: Now
    ) -> None:
        self.sampler = sampler
        self._plan = plan = sampler.context.plan
        self._positions = sampler.context.positions
        self._stats = sampler.context.stats
        self.partition = Partition(plan.names.shuffle, shard_state.partition.number)
        self.scope = state.scope_of(sampler.id)
        self.waiting_since: float | None = None
        """When the oldest unpublished flush arrived."""
        self.last_turn = 0
        self._state = shard_state
        self._now = now

        self.checkpoint = stored or Checkpoint()
        progress = self.checkpoint.progress
        status = self._positions.offsets.shards.get(self.partition.number)
        self._needs_status = (status.merged if status else {}) != progress.coverage.end_offsets
        """Whether the positions topic lags behind the checkpoint, until a round that may publish."""
        self._last_snapshot_at_ms = status.last_snapshot_at_ms if status else 0
        self._ledger = FlushLedger(self.partition, progress, plan.definition.windows)
        thresholds = ThresholdTable(plan, self._positions, self.partition.number, progress.first_open_window)
        self._maintenance = Maintenance(plan, self.checkpoint.maintenance, sampler.policies, now)
        self.top_keys = TopKeys(plan.top_keys)
        self._reservoirs = ShardReservoirs(
            plan,
            shard_state,
            self.scope,
            self.checkpoint,
            self._maintenance,
            thresholds,
            self.top_keys,
            sampler.router,
            self._stats.limits,
            now,
        )
        self._sealed: deque[_Sealed] = deque()
        """The rounds to run. The first stays here until it has ended."""
        self._round: Iterator[WriteChunk] | None = None
        self._inbox_bytes: Counter[int] = Counter()
        self._uncounted_names = shard_state.names(self.scope) if plan.top_keys else iter(())
        period_s = min(plan.interval_s, plan.process.heartbeat_s)
        # A shard that had an earlier owner has already waited, so it publishes at once.
        self._publish_timer = IntervalTimer(period_s) if stored else IntervalTimer(period_s, now())
        self._checkpoint_timer = IntervalTimer(period_s, now())
        self._sweep_timer = IntervalTimer(min(_SWEEP_S, plan.interval_s))

    @property
    def in_round(self) -> bool:
        return self._round is not None

    @property
    def first_needed_offset(self) -> int | None:
        """Where a replay must begin in the shuffle partition, or None if every flush has been merged."""
        folded = self.checkpoint.progress.last_flush_offset
        offsets = [
            each.first_needed_offset for each in self._sealed if each.progress.last_flush_offset > folded
        ]
        offsets.append(self._ledger.first_needed_offset)
        return min((offset for offset in offsets if offset is not None), default=None)

    @property
    def has_counted_input(self) -> bool:
        return bool(self._ledger.progress.coverage.ranges)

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
        is_behind = self.checkpoint.maintenance.amended_revision < self._positions.policy.revision
        if not (is_behind and self.sampler.can_apply_policy(self.checkpoint.maintenance.min_flush_revision)):
            return None
        return self._maintenance.policy_to_amend(self._positions.policy.revision)

    def note_amended(self, revision: int) -> None:
        self._maintenance.note_amended(revision)
        self._needs_status = True

    def add_fragment(self, offset: int, flush_id: bytes, fragment: bytes) -> None:
        """Put a whole flush in the inbox. Seal the inbox early if more would not fit in a round's memory."""
        ledger, first_bucket = self._ledger, self.sampler.first_bucket
        if (flush := ledger.assemble(offset, flush_id, fragment)) is None:
            return
        buckets = [(first_bucket + bucket.number, bucket.tallies) for bucket in flush.buckets]
        self._state.store.append_to_inbox(offset, ledger.progress.first_open_window, buckets)
        for bucket in flush.buckets:
            self._inbox_bytes[first_bucket + bucket.number] += (
                len(bucket.tallies) + _TALLY_BYTES * bucket.count
            )
        ledger.apply(offset, flush)
        if self.waiting_since is None and self._has_changes():
            self.waiting_since = self._now()
        fullest = max(self._inbox_bytes.values(), default=0)
        if (
            fullest >= self._plan.process.budget.bucket_bytes
            or len(ledger.progress.closings) >= _MAX_CLOSINGS
        ):
            self._seal()

    def discard_inbox(self) -> None:
        for bucket in range(self.sampler.first_bucket, self.sampler.first_bucket + BUCKETS):
            self._state.store.take_from_inbox(bucket, self._ledger.progress.last_flush_offset)

    def has_round_due(self, now: float, *, caught_up: bool) -> bool:
        """`caught_up` says whether the shard has read its shuffle partition to the end once."""
        if self._round:
            return True
        if not (
            self._sealed or self._has_flushes_due(now, caught_up) or self._needs_maintenance(now, caught_up)
        ):
            return False
        maintenance = self.checkpoint.maintenance
        if self._positions.policy.revision < max(self._ledger.progress.max_revision, maintenance.revision):
            return False  # Another replica has used a policy that this replica has yet to read.
        return self.sampler.can_apply_policy(maintenance.min_flush_revision)

    def has_merged(self, end_offsets: EndOffsets) -> bool:
        return not self.checkpoint.progress.closings and _has_reached(self.checkpoint.progress, end_offsets)

    def next_chunk(self, max_bytes: int) -> WriteChunk:
        """Return the round's next writes. Call this only while `has_round_due`.

        A chunk holds whole reservoirs, so it may be larger than `max_bytes`.
        """
        reservoirs = self._reservoirs
        if self._round is None:
            if not self._sealed:
                self._seal()
            reservoirs.may_publish = not self._stats.output_problem
            self._round = run_round(reservoirs, self._sealed[0].progress, self._sealed[0].buckets)
        if reservoirs.may_publish:
            self.sampler.router.refresh()
        reservoirs.chunk_bytes = min(max_bytes, self._plan.process.budget.chunk_bytes)
        chunk = next(self._round)
        if chunk.snapshots and self.scope:
            self._last_snapshot_at_ms = int(self._now() * 1000)
        if chunk.last:
            self._round = None
            self._sealed.popleft()
            self._sweep_timer.started_at = self._now()
            if not self._sealed:
                self.waiting_since = self._publish_timer.started_at if self._has_changes() else None
            # The status record commits with the round's last checkpoint, so that it is never ahead of that.
            self._needs_status = not reservoirs.may_publish
            if reservoirs.may_publish:
                chunk.writes.append(self._status_write())
        return chunk

    def count_top_keys(self) -> bool:
        """Count some of the restored reservoirs for `--top-keys`. Return False if none was left."""
        loaded_bytes = 0
        for name in self._uncounted_names:
            reservoir, rows = self._state.load(name)
            if rows:  # A round may have removed it since its name was listed.
                window, key = state.parse_name(name)
                self.top_keys.note(key, window, reservoir.seen)
            loaded_bytes += sum(len(value) for _, value in rows)
            if loaded_bytes >= self._plan.process.budget.chunk_bytes:
                return True
        return False

    def _has_flushes_due(self, now: float, caught_up: bool) -> bool:
        if not self._ledger.has_unsealed_flushes:
            return False
        end_offsets = self.sampler.end_offsets
        if (
            end_offsets
            and _has_reached(self._ledger.progress, end_offsets)
            and not self.has_merged(end_offsets)
        ):
            return True
        # A round without changes only moves the checkpoint. It must not restart the timer for snapshots.
        timer = self._publish_timer if self._has_changes() else self._checkpoint_timer
        return caught_up and timer.is_due(now)

    def _needs_maintenance(self, now: float, caught_up: bool) -> bool:
        """Return whether there is work that no flush has brought. All of it needs the output topic."""
        if self._stats.output_problem:
            return False
        if self.checkpoint.progress.closings:
            return True
        if not (caught_up and self._sweep_timer.is_due(now)):
            return False
        progress, revision = self._ledger.progress, self._positions.policy.revision
        if not (is_needed := self._needs_status or self._maintenance.needs_round(progress, revision)):
            self._sweep_timer.started_at = now  # Asking takes time, and a replica may have thousands to ask.
        return is_needed

    def _status_write(self) -> Write:
        """Return the record that tells all replicas, through the positions topic, how far this shard is."""
        progress, maintenance = self.checkpoint.progress, self.checkpoint.maintenance
        merged, final_only = progress.coverage.end_offsets, self._plan.final_only
        has_pending = maintenance.pending_since_ms and not final_only
        published = maintenance.published_offsets if has_pending else merged
        revisions = maintenance.applied_revision, maintenance.rewritten_revision
        status = ShardStatus(
            published, progress.first_open_window, merged, final_only, *revisions, self._last_snapshot_at_ms
        )
        return self._positions.offsets.write_status(self.partition.number, status)

    def _has_changes(self) -> bool:
        return bool(self._inbox_bytes or self._ledger.progress.closings)

    def _seal(self) -> None:
        if self._has_changes():
            self._publish_timer.started_at = self._now()
        self._checkpoint_timer.started_at = self._now()
        first_needed_offset = self._ledger.first_needed_offset
        self._sealed.append(_Sealed(self._ledger.seal(), first_needed_offset, sorted(self._inbox_bytes)))
        self._inbox_bytes.clear()


def _has_reached(progress: ShuffleProgress, end_offsets: EndOffsets) -> bool:
    return end_offsets.reached_by(progress.coverage.end_offsets, progress.first_open_window)
