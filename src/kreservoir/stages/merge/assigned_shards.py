"""The shards that are assigned to this replica.

A shard is a share of the keys, with one partition of the shuffle topic and one of the state topic. A newly
assigned shard begins as a `ShardRestore`, which brings its local store up to date with the state topic. It
then becomes a `Shard`, which merges the flushes that scan writes to the shuffle topic.
"""

import logging

from kreservoir.core.errors import Aborted, CorruptStore, Failure, TryAgain
from kreservoir.core.records import Batch, Partition
from kreservoir.stages.context import ReplicaContext
from kreservoir.stages.merge.merged_samplers import MergedSampler, MergedSamplers
from kreservoir.stages.merge.restore import ShardRestore
from kreservoir.stages.merge.sampler_shard import SamplerShard
from kreservoir.stages.merge.shard import Shard
from kreservoir.stages.merge.shard_state import ShardState
from kreservoir.stages.ports import StoreDirectory
from kreservoir.stages.stage import Clients
from kreservoir.stages.timer import IntervalTimer

log = logging.getLogger(__name__)


class AssignedShards:
    def __init__(self, context: ReplicaContext, clients: Clients, stores: StoreDirectory) -> None:
        self.samplers = MergedSamplers(context, clients)
        self.opened = False
        self.restores: list[ShardRestore] = []
        self.shards: list[Shard] = []
        self._context = context
        self._clients = clients
        self._stores = stores
        self._damaged: set[int] = set()
        self._trusted: set[int] = set()
        """The shards that this process has restored before, whose stored rows need no second check."""
        self._rebuild_timer = IntervalTimer(600.0)

    @property
    def all(self) -> list[ShardRestore | Shard]:
        return [*self.restores, *self.shards]

    def open(self, numbers: list[int]) -> None:
        context, plan, clients = self._context, self._context.plan, self._clients
        # Partitions that someone added to the shuffle topic get no flushes.
        partitions = [Partition(context.names.state, n) for n in numbers if n < context.shards]
        starts, ends = clients.cluster.beginning_offsets(partitions), clients.cluster.end_offsets(partitions)
        for partition in partitions:
            store = self._stores.open(partition.number, fresh=partition.number in self._damaged)
            state = ShardState(partition, store, plan.budget)
            log_range = range(starts[partition], ends[partition])
            trusted = partition.number in self._trusted
            self.restores.append(ShardRestore(plan, state, log_range, clients, self._stores, trusted=trusted))
            self._damaged.discard(partition.number)
        self.opened = True

    def shards_of(self, sampler: MergedSampler) -> list[SamplerShard]:
        return [found for shard in self.shards if (found := shard.samplers.get(sampler.id))]

    def follow_samplers(self) -> None:
        """Take up the samplers that were created or reset, and read on in the shards that waited for one."""
        for shard in self.shards if self.samplers.follow_positions() else ():
            shard.follow_samplers()
            if shard.awaited_sampler is not None and shard.knows(shard.awaited_sampler):
                shard.awaited_sampler = None
                self._clients.reader.start({shard.partition: shard.next_offset})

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
            if shard.awaited_sampler is not None:
                self._clients.reader.stop([shard.partition])
            elif shard.partition in batch.out_of_range:
                self._skip_deleted_records(shard)
        for restore in self.restores:
            restore.process(batch)
        finished = [each for each in self.restores if each.step()]
        for restore in finished:
            shard = Shard(self._context, self.samplers, restore.shard_state, self._clients.now)
            self.restores.remove(restore)
            self._trusted.add(shard.partition.number)
            self.shards.append(shard)
            self._clients.reader.start({shard.partition: shard.next_offset})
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
