"""The shards that this replica is assigned: those still being restored, and those at work."""

import logging

from kreservoir.core.errors import Aborted, CorruptStore, Failure, TryAgain
from kreservoir.core.log import Batch, Partition
from kreservoir.stages.merge.restore import Restore
from kreservoir.stages.merge.round.terms import TermsCache
from kreservoir.stages.merge.shard import Shard
from kreservoir.stages.merge.shard_state import ShardState
from kreservoir.stages.pace import Pace
from kreservoir.stages.plan import Plan
from kreservoir.stages.ports import Stores
from kreservoir.stages.positions import Positions
from kreservoir.stages.stage import Clients

log = logging.getLogger(__name__)


class Holdings:
    def __init__(
        self, plan: Plan, clients: Clients, positions: Positions, stores: Stores, terms: TermsCache
    ) -> None:
        self.opened = False
        self.restores: list[Restore] = []
        self.shards: list[Shard] = []
        self._plan = plan
        self._clients = clients
        self._positions = positions
        self._stores = stores
        self._terms = terms
        self._damaged: set[int] = set()
        self._trusted: set[int] = set()
        self._rebuilding = Pace(600.0)

    @property
    def all(self) -> list[Restore | Shard]:
        return [*self.restores, *self.shards]

    def open(self, numbers: list[int]) -> None:
        plan, clients = self._plan, self._clients
        # Partitions that someone added to the shuffle topic get no flushes.
        partitions = [Partition(plan.names.state, n) for n in numbers if n < plan.definition.shards]
        starts, ends = clients.cluster.starts(partitions), clients.cluster.ends(partitions)
        for each in partitions:
            state = ShardState(
                each, self._stores.open(each.number, fresh=each.number in self._damaged), plan.budget
            )
            log_range, trusted = range(starts[each], ends[each]), each.number in self._trusted
            self.restores.append(Restore(plan, state, log_range, clients, self._stores, trusted=trusted))
            self._damaged.discard(each.number)
        self.opened = True

    def close(self) -> None:
        for each in self.all:
            self._clients.reader.stop([each.partition])
            each.shard_state.store.close()
        self.restores, self.shards, self.opened = [], [], False

    def condemn(self, error: CorruptStore) -> None:
        """The store is rebuilt when it is next opened."""
        if not self._rebuilding.take(self._clients.now()):
            raise Failure(f"{error}, again. Check the disk under --state-dir.") from error
        log.warning("%s, so it is rebuilt", error)
        self._damaged.add(error.shard)

    def take(self, batch: Batch) -> list[Restore]:
        """Hand out state records and flushes. Returns the restores that have thereby ended."""
        for shard in self.shards:
            if shard.partition in batch.out_of_range:
                self._require_current(shard.shard_state)
            shard.take(batch)
        for restore in self.restores:
            restore.take(batch)
        ended = [each for each in self.restores if each.step()]
        for restore in ended:
            shard = Shard(self._plan, self._terms, self._positions, restore.shard_state, self._clients.now)
            self.restores.remove(restore)
            self._trusted.add(shard.partition.number)
            self.shards.append(shard)
            self._clients.reader.start({shard.partition: shard.checkpoint.progress.resume})
        return ended

    def _require_current(self, shard_state: ShardState) -> None:
        """To a zombie, flushes that the next owner has merged and purged look just like lost ones."""
        try:
            end = self._clients.cluster.ends([shard_state.partition])[shard_state.partition]
        except TryAgain as error:
            raise Aborted(str(error)) from None
        if end > shard_state.store.mark.offset:
            raise Aborted(f"{shard_state.partition} has moved on since it was restored")
