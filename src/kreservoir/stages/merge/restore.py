"""Bringing a shard's store up to date with its state partition, a little at a time."""

import logging
from collections.abc import Iterator

from kreservoir.core.errors import CorruptState, CorruptStore, TryAgain
from kreservoir.core.formats.state import Checkpoint
from kreservoir.core.records import Batch
from kreservoir.stages.merge.shard_state import ShardState
from kreservoir.stages.plan import Plan
from kreservoir.stages.ports import StoreDirectory
from kreservoir.stages.stage import Clients
from kreservoir.stages.timer import IntervalTimer

log = logging.getLogger(__name__)


class ShardRestore:
    """A kept store is believed only if catching up leads it to the checkpoint's digest.

    That one test finds a store that is stale, or that missed a tombstone which has since been compacted away.
    If an empty store fails it too, the fault is in the topic.
    """

    def __init__(
        self,
        plan: Plan,
        shard_state: ShardState,
        log_range: range,
        clients: Clients,
        stores: StoreDirectory,
        *,
        trusted: bool,
    ) -> None:
        """`log_range` ends at the high watermark, since the previous owner's last transaction may yet commit.

        A store is `trusted` if this process wrote it. Any other is audited first.
        """
        self.partition = shard_state.partition
        self.started_at = clients.now()
        self.restored_bytes = 0
        self._start, self._end = log_range.start, log_range.stop
        self._clients = clients
        self._plan = plan
        self._stores = stores
        self._committing = IntervalTimer(1.0)
        self._doubt: CorruptStore | None = None
        self._begin(shard_state, trusted=trusted)

    def process(self, batch: Batch) -> None:
        if self.partition in batch.out_of_range:
            if self._from_nothing:
                raise CorruptState(f"records of {self.partition} were deleted")
            self._rebuild(CorruptStore(self.partition.number, "is at an offset that the state topic lacks"))
        elif (reached := batch.next_offsets().get(self.partition)) is not None:
            self.restored_bytes += self.shard_state.replay(batch.records_of(self.partition))
            if self._committing.restart_if_due(self._clients.now()):
                self.shard_state.commit(reached)
            self._reached = reached

    def step(self) -> bool:
        """Whether the store is now whole."""
        try:
            return next(self._steps)
        except CorruptStore as error:
            if self._from_nothing and not self._is_slow:
                raise
            self._rebuild(error)
            return False

    @property
    def _is_slow(self) -> bool:
        """A reading that outlasts the topic's tombstones may have seen a row, and then not its deletion."""
        return self._clients.now() - self._begun_at > 2 * self._plan.heartbeat_s

    def _begin(self, shard_state: ShardState, *, trusted: bool) -> None:
        self.shard_state = shard_state
        self._begun_at = self._clients.now()
        self._from_nothing = shard_state.store.position.offset == 0
        self._reached = self._start if self._from_nothing else shard_state.store.position.offset
        self._steps = self._run(trusted=trusted)

    def _run(self, *, trusted: bool) -> Iterator[bool]:
        shard = self.partition.number
        if self._reached > self._end:
            raise CorruptStore(shard, "is ahead of the state topic")
        if not trusted:
            for _ in self.shard_state.verify_checksums():
                yield False
        self._clients.reader.start({self.partition: self._reached})
        while self._reached < self._end or not self._adds_up():
            yield False
        self._clients.reader.stop([self.partition])
        self.shard_state.commit(self._reached)
        # Where the topic holds only aborted records, a store without a checkpoint was right after all.
        if self._doubt and self.shard_state.load_checkpoint():
            log.warning("%s, so it is rebuilt", self._doubt)
        yield True

    def _adds_up(self) -> bool:
        # A kept store without a checkpoint may have lost it, and would then pass for a new shard.
        checkpoint = self.shard_state.load_checkpoint() or (Checkpoint() if self._from_nothing else None)
        if checkpoint and checkpoint.digest == self.shard_state.digest:
            return True
        # If the log has grown, someone is writing, and this may just be the middle of their transaction.
        try:
            self._end = self._clients.cluster.end_offsets([self.partition])[self.partition]
        except TryAgain:
            return False
        if self._reached < self._end:
            return False
        if self._from_nothing and not self._is_slow:
            raise CorruptState(f"records of {self.partition} are missing, or were changed")
        raise CorruptStore(self.partition.number, "does not match the state topic")

    def _rebuild(self, error: CorruptStore) -> None:
        self._doubt = error
        self._clients.reader.stop([self.partition])
        self.shard_state.store.close()
        store = self._stores.open(self.partition.number, fresh=True)
        self._begin(ShardState(self.partition, store, self._plan.budget), trusted=True)
