"""Brings a shard's local store up to date with its partition of the state topic, a little at a time.

A shard is a share of the keys, and its store is a copy of that partition on disk. The shard's last checkpoint
holds a digest: the sum of the checksums of all its other rows. A restore reads from where the store left off,
and accepts the store only if it then has that digest.

This one test finds a store that is stale, or that missed a tombstone which has since been compacted away.
Such a store is rebuilt from nothing. If the rebuilt store fails the test too, the fault is in the topic.
"""

import logging
from collections.abc import Iterator
from dataclasses import dataclass

from kreservoir.core.errors import CorruptState, CorruptStore, TryAgain
from kreservoir.core.formats.state import Checkpoint
from kreservoir.core.records import Batch
from kreservoir.stages.merge.shard_state import ShardState
from kreservoir.stages.plan import ProcessPlan
from kreservoir.stages.ports import StoreDirectory
from kreservoir.stages.stage import Clients
from kreservoir.stages.timer import IntervalTimer

log = logging.getLogger(__name__)


@dataclass(eq=False)
class ShardRestore:
    plan: ProcessPlan
    shard_state: ShardState
    log_range: range
    """The offsets to read, up to the high watermark: the previous owner's open transaction may yet commit."""
    clients: Clients
    stores: StoreDirectory
    trusted: bool
    """Whether this process has already restored or rebuilt the store. If not, its checksums are verified."""

    def __post_init__(self) -> None:
        self.partition = self.shard_state.partition
        self.started_at = self.clients.now()
        self.restored_bytes = 0
        self.progress = 0
        """This rises whenever the restore gets further."""
        self._end = self.log_range.stop
        self._commit_timer = IntervalTimer(1.0)
        self._rebuild_cause: CorruptStore | None = None
        self._begin()

    def process(self, batch: Batch) -> None:
        if self.partition in batch.out_of_range:
            if self._started_empty:
                raise CorruptState(f"records of {self.partition} were deleted")
            self._rebuild(CorruptStore(self.partition.number, "is at an offset that the state topic lacks"))
        elif (next_offset := batch.next_offsets().get(self.partition)) is not None:
            self.restored_bytes += self.shard_state.replay(batch.records_of(self.partition))
            if self._commit_timer.restart_if_due(self.clients.now()):
                self.shard_state.commit(next_offset)
            self._next_offset = next_offset
            self.progress += 1

    def step(self) -> bool:
        """Do a little work, and return whether the restore is complete."""
        try:
            return next(self._steps)
        except CorruptStore as error:
            if self._started_empty and not self._may_have_missed_tombstone:
                raise
            self._rebuild(error)
            return False

    @property
    def _may_have_missed_tombstone(self) -> bool:
        """Whether the restore took so long that compaction may have removed an unread tombstone."""
        return self.clients.now() - self._attempt_started_at > 2 * self.plan.heartbeat_s

    def _begin(self) -> None:
        stored_offset = self.shard_state.store.position.offset
        self._attempt_started_at = self.clients.now()
        self._started_empty = self.shard_state.is_empty
        self._next_offset = stored_offset or self.log_range.start
        self._steps = self._run()

    def _run(self) -> Iterator[bool]:
        shard = self.partition.number
        if self._next_offset > self._end:
            raise CorruptStore(shard, "is ahead of the state topic")
        if not (self._started_empty or self.shard_state.store.position.offset):
            raise CorruptStore(shard, "does not say how much of the state topic it holds")
        if not self.trusted:
            for _ in self.shard_state.verify_checksums():
                self.progress += 1
                yield False
        self.clients.reader.start({self.partition: self._next_offset})
        while self._next_offset < self._end or not self._matches_checkpoint():
            yield False
        self.clients.reader.stop([self.partition])
        self.shard_state.commit(self._next_offset)
        # Warn only if there is a checkpoint. If the topic has only aborted records, the old store was fine.
        if self._rebuild_cause and self.shard_state.load_checkpoint():
            log.warning("%s, so it is rebuilt", self._rebuild_cause)
        yield True

    def _matches_checkpoint(self) -> bool:
        # An existing store that lost its checkpoint must not be mistaken for that of a new shard.
        checkpoint = self.shard_state.load_checkpoint() or (Checkpoint() if self._started_empty else None)
        if checkpoint and checkpoint.digest == self.shard_state.digest:
            return True
        # If the log has grown, someone is writing, and this may just be the middle of their transaction.
        try:
            self._end = self.clients.cluster.end_offsets([self.partition])[self.partition]
        except TryAgain:
            return False
        if self._next_offset < self._end:
            return False
        if self._started_empty and not self._may_have_missed_tombstone:
            raise CorruptState(f"records of {self.partition} are missing, or were changed")
        raise CorruptStore(self.partition.number, "does not match the state topic")

    def _rebuild(self, error: CorruptStore) -> None:
        self._rebuild_cause = error
        self.clients.reader.stop([self.partition])
        self.shard_state.store.close()
        store = self.stores.open(self.partition.number, fresh=True)
        self.shard_state = ShardState(self.partition, store, self.plan.budget)
        self.trusted = True
        self._begin()
