"""The shards that are assigned to this replica, and the metrics that describe them.

A shard is a share of the keys, with one partition of the shuffle topic and one of the state topic. A newly
assigned shard begins as a `ShardRestore`, which brings its local store up to date with the state topic. It
then becomes a `Shard`, which merges the flushes that scan writes to the shuffle topic.
"""

import logging
from collections import Counter

from kreservoir.core.errors import Aborted, CorruptStore, Failure, TryAgain
from kreservoir.core.formats.state import MIN_TIME_MS
from kreservoir.core.limits import warn_if_copying
from kreservoir.core.records import Batch, Key, Partition
from kreservoir.core.units import format_time
from kreservoir.stages.context import ReplicaContext
from kreservoir.stages.merge.compiled_policy import CompiledPolicyCache
from kreservoir.stages.merge.output_router import OutputRouter
from kreservoir.stages.merge.reservoirs import WriteChunk
from kreservoir.stages.merge.restore import ShardRestore
from kreservoir.stages.merge.shard import Shard
from kreservoir.stages.merge.shard_state import ShardState
from kreservoir.stages.ports import Now, StoreDirectory
from kreservoir.stages.stage import Clients
from kreservoir.stages.stats import Stats
from kreservoir.stages.timer import IntervalTimer

log = logging.getLogger(__name__)


class AssignedShards:
    def __init__(self, context: ReplicaContext, clients: Clients, stores: StoreDirectory) -> None:
        self.opened = False
        self.restores: list[ShardRestore] = []
        self.shards: list[Shard] = []
        self.router = OutputRouter(context.plan.names.output, clients.writer, context.positions.sampler)
        self._context = context
        self._clients = clients
        self._stores = stores
        self._policies = CompiledPolicyCache(context)
        self._damaged: set[int] = set()
        self._trusted: set[int] = set()
        """The shards that this process has restored before, whose stored rows need no second check."""
        self._rebuild_timer = IntervalTimer(600.0)

    @property
    def all(self) -> list[ShardRestore | Shard]:
        return [*self.restores, *self.shards]

    def open(self, numbers: list[int]) -> None:
        plan, clients = self._context.plan, self._clients
        # Partitions that someone added to the shuffle topic get no flushes.
        partitions = [Partition(plan.names.state, n) for n in numbers if n < plan.definition.shards]
        starts, ends = clients.cluster.beginning_offsets(partitions), clients.cluster.end_offsets(partitions)
        for partition in partitions:
            store = self._stores.open(partition.number, fresh=partition.number in self._damaged)
            state = ShardState(partition, store, plan.budget)
            log_range = range(starts[partition], ends[partition])
            trusted = partition.number in self._trusted
            self.restores.append(ShardRestore(plan, state, log_range, clients, self._stores, trusted=trusted))
            self._damaged.discard(partition.number)
        self.opened = True

    def close(self) -> None:
        for each in self.all:
            self._clients.reader.stop([each.partition])
            each.shard_state.store.close()
        self.restores, self.shards, self.opened = [], [], False

    def mark_for_rebuild(self, error: CorruptStore) -> None:
        """Have a damaged store rebuilt when it is next opened. A second one in ten minutes is fatal."""
        if not self._rebuild_timer.restart_if_due(self._clients.now()):
            raise Failure(f"{error}, again. Check the disk under --state-dir.") from error
        log.warning("%s, so it is rebuilt", error)
        self._damaged.add(error.shard)

    def process(self, batch: Batch) -> list[ShardRestore]:
        """Pass a batch to the shards and the restores, and return the restores that have now finished."""
        for shard in self.shards:
            shard.process(batch)
            if shard.partition in batch.out_of_range:
                self._skip_deleted_records(shard)
        for restore in self.restores:
            restore.process(batch)
        finished = [each for each in self.restores if each.step()]
        for restore in finished:
            shard = Shard(self._context, self._policies, self.router, restore.shard_state, self._clients.now)
            self.restores.remove(restore)
            self._trusted.add(shard.partition.number)
            self.shards.append(shard)
            self._clients.reader.start({shard.partition: shard.checkpoint.progress.resume_offset})
        return finished

    def _skip_deleted_records(self, shard: Shard) -> None:
        """Read on from the start of the shuffle partition, or raise if that would lose counts.

        If the state topic is ahead of the local store, another replica owns the shard, and has deleted the
        flushes that it merged. A zombie must not report that as data loss.
        """
        cluster, state = self._clients.cluster, shard.shard_state
        try:
            log_start = cluster.beginning_offsets([shard.partition])[shard.partition]
            state_end = cluster.end_offsets([state.partition])[state.partition]
        except TryAgain as error:
            raise Aborted(str(error)) from None
        if state_end > state.store.position.offset:
            raise Aborted(f"{state.partition} has moved on since it was restored")
        shard.require_skippable(log_start)
        self._clients.reader.start({shard.partition: log_start})


class MergeReporter:
    """Keeps the merge stage's part of `Stats` up to date."""

    def __init__(self, stats: Stats, assigned: AssignedShards, top_keys: int, now: Now) -> None:
        self._stats = stats
        self._assigned = assigned
        self._top_keys = top_keys
        self._now = now
        self._warned_of_copying = False

    def note_restored(self, restore: ShardRestore) -> None:
        stats, seconds = self._stats, max(0.0, self._now() - restore.started_at)
        stats.restores += 1
        stats.restore_seconds += seconds
        stats.restored_bytes += restore.restored_bytes
        if restore.restored_bytes:
            log.info("restored %s: %d bytes in %.1f s", restore.partition, restore.restored_bytes, seconds)
        self.refresh()

    def note_published(self, total: WriteChunk) -> None:
        stats = self._stats
        stats.snapshots += total.snapshots
        self._note_late(total.counts["late"])
        stats.skipped["forgotten"] += total.counts["forgotten"]
        stats.expired += total.counts["expired"]
        stats.records_written += total.counts["written"]
        stats.records_left_out += total.counts["left out"]
        if total.snapshots:
            stats.last_snapshot_at = self._now()

    def _note_late(self, count: int) -> None:
        """Log the first late records, and then again whenever their number has doubled."""
        before = self._stats.skipped["late"]
        total = self._stats.skipped["late"] = before + count
        if total.bit_length() > before.bit_length():
            watermark = max(shard.checkpoint.progress.watermark for shard in self._assigned.shards)
            log.warning(
                "Records came after their windows had closed, and are in no snapshot. The watermark is %s. "
                "Check the producers' clocks, --time-by and --grace. Skipped as late so far: %d.",
                *(format_time(watermark), total),
            )

    def refresh(self) -> None:
        stats, shards = self._stats, self._assigned.shards
        stats.merge.ready = self._assigned.opened and not self._assigned.restores
        stats.restoring = len(self._assigned.restores)
        stats.reservoirs = sum(shard.checkpoint.reservoirs for shard in shards)
        stats.merged = sum(shard.checkpoint.seen for shard in shards)
        stats.store_bytes = sum(each.shard_state.store.size_bytes() for each in self._assigned.all)
        stats.unpublished_since_at = min((s.waiting_since for s in shards if s.waiting_since), default=0.0)
        watermark = min((shard.checkpoint.progress.watermark for shard in shards), default=MIN_TIME_MS)
        stats.watermark_at = 0.0 if watermark == MIN_TIME_MS else watermark / 1000
        key_counts = sum((shard.top_keys.counts() for shard in shards), Counter[Key]())
        stats.top_keys = key_counts.most_common(self._top_keys)

        if not self._warned_of_copying:
            self._warned_of_copying = warn_if_copying(stats.merged, stats.reservoirs)
