"""The merge stage: own some shards, and publish their reservoirs.

Snapshots, state and checkpoints are written in one transaction. The stores commit after it, so none ever
holds what the log does not.
"""

import logging
from collections import Counter

from kreservoir.core.errors import Aborted, CorruptStore, Failure, TryAgain
from kreservoir.core.formats.envelope import Envelope
from kreservoir.core.formats.state import BEFORE_TIME
from kreservoir.core.log import Key, Partition
from kreservoir.stages.merge.restore import Restore
from kreservoir.stages.merge.round import Chunk
from kreservoir.stages.merge.shard import Shard
from kreservoir.stages.merge.shard_state import ShardState
from kreservoir.stages.pace import Pace
from kreservoir.stages.plan import Goal, Plan
from kreservoir.stages.ports import Stores
from kreservoir.stages.positions import Positions
from kreservoir.stages.stage import Clients, Stage
from kreservoir.stages.stats import Stats

log = logging.getLogger(__name__)

_BATCH = 5000
_FETCH_S = 0.025
"""Long enough for the next fetch to arrive, if the brokers have more."""
_TRANSACTION_S = 1.0
"""Readers of committed data wait for an open transaction, and the brokers end one after ten seconds."""
_ENOUGH_TO_JUDGE = 10_000


class Merge(Stage):
    def __init__(
        self, plan: Plan, clients: Clients, positions: Positions, stores: Stores, stats: Stats
    ) -> None:
        super().__init__("merge", clients, stats.merge)
        self._plan = plan
        self._positions = positions
        self._stores = stores
        self._envelope = Envelope(
            plan.names,
            plan.definition,
            positions.founding.generation,
            omit_offsets=plan.omit_offsets,
            message_bytes=plan.budget.message_bytes,
        )
        self._stats = stats
        self._goal: Goal | None = None
        self._restores: list[Restore] = []
        self._shards: list[Shard] = []
        self._opened = False
        self._damaged: set[int] = set()
        self._trusted: set[int] = set()
        self._rebuilding = Pace(600.0)
        self._reporting = Pace(1.0)
        self._warned_of_copying = False
        clients.member.subscribe([plan.names.shuffle])

    def aim(self, goal: Goal) -> None:
        """Publish as soon as the flushes reach the goal, without waiting for the interval."""
        self._goal = goal

    def has_published(self, goal: Goal) -> bool:
        """Whether the shards that are restored here have."""
        return all(shard.has_published(goal) for shard in self._shards)

    @property
    def _holdings(self) -> list[Restore | Shard]:
        return [*self._restores, *self._shards]

    def _forget(self) -> None:
        for each in self._holdings:
            self._clients.reader.stop([each.partition])
            each.shard_state.store.close()
        self._restores, self._shards, self._opened = [], [], False
        self._report()

    def _work(self, slice_s: float) -> bool:
        if self._assignment is None:
            return False
        try:
            if not self._opened:
                self._open([each.number for each in self._assignment.partitions])
            # A round that starts with flushes unread has to be followed by another, so reading comes first.
            deadline = self._now() + (slice_s if self._restores else _TRANSACTION_S)
            more = self._read(0.005 if self._restores else 0.0)
            while more and self._now() < deadline:
                more = self._read(_FETCH_S)
            more |= self._publish(slice_s)
            more |= any(shard.count_top_keys() for shard in self._shards)
        except CorruptStore as error:
            if not self._rebuilding.take(self._now()):
                raise Failure(f"{error}, again. Check the disk under --state-dir.") from error
            log.warning("%s, so it is rebuilt", error)
            self._damaged.add(error.shard)
            self._abort()
            return True
        if self._reporting.take(self._now()):
            self._report()
        return more

    def _open(self, numbers: list[int]) -> None:
        # Partitions that someone added to the shuffle topic get no flushes.
        partitions = [
            Partition(self._plan.names.state, n) for n in numbers if n < self._plan.definition.shards
        ]
        starts, ends = self._clients.cluster.starts(partitions), self._clients.cluster.ends(partitions)
        for each in partitions:
            store = self._stores.open(each.number, fresh=each.number in self._damaged)
            shard_state = ShardState(each, store, self._plan.budget)
            log_range, trusted = range(starts[each], ends[each]), each.number in self._trusted
            self._restores.append(
                Restore(shard_state, log_range, self._clients, self._stores, trusted=trusted)
            )
            self._damaged.discard(each.number)
        self._opened = True
        self._report()

    def _read(self, wait_s: float) -> bool:
        """Take one batch of state records and flushes, and say whether there may be more."""
        batch = self._clients.reader.read(_BATCH, wait_s)
        for shard in self._shards:
            if shard.partition in batch.out_of_range:
                self._require_current(shard.shard_state)
            shard.take(batch)
        for restore in self._restores:
            restore.take(batch)
        for restore in [each for each in self._restores if each.step()]:
            shard = Shard(self._plan, self._envelope, self._positions, restore.shard_state, self._now)
            self._restores.remove(restore)
            self._trusted.add(shard.partition.number)
            self._shards.append(shard)
            self._clients.reader.start({shard.partition: shard.checkpoint.progress.resume})
            self._note_restored(restore)
        return bool(batch.runs or self._restores)

    def _require_current(self, shard_state: ShardState) -> None:
        """To a zombie, flushes that the next owner has merged and purged look just like lost ones."""
        try:
            end = self._clients.cluster.ends([shard_state.partition])[shard_state.partition]
        except TryAgain as error:
            raise Aborted(str(error)) from None
        if end > shard_state.store.mark.offset:
            raise Aborted(f"{shard_state.partition} has moved on since it was restored")

    def _publish(self, slice_s: float) -> bool:
        """Write one transaction, if any shard is due. Past the slice, it starts on no further shard."""
        writer, budget = self._clients.writer, self._plan.budget
        started = self._now()
        touched: list[Shard] = []
        total = Chunk()
        for shard in [each for each in self._shards if each.due(self._goal)]:
            touched.append(shard)
            while True:
                chunk = shard.next_chunk()
                writer.send(chunk.writes)
                total.add(chunk)
                taken_s = self._now() - started
                spent = total.size_bytes >= budget.transaction_bytes or taken_s >= _TRANSACTION_S
                if spent or not shard.in_round:
                    break
            if not shard.in_round:  # To the back of the queue.
                self._shards.remove(shard)
                self._shards.append(shard)
            if spent or taken_s >= slice_s:
                break
        if not touched:
            return False

        checkpoints = [shard.checkpoint_writes() for shard in touched]
        writer.send([write for writes in checkpoints for write in writes[:-1]])
        resumes = {shard.partition: shard.checkpoint.progress.resume for shard in touched}
        offsets = self._commit([writes[-1] for writes in checkpoints], resumes)
        self._note_published(total)
        for shard, offset in zip(touched, offsets, strict=True):
            shard.shard_state.commit(offset + 1)
        self._clients.cluster.purge(
            {shard.partition: resumes[shard.partition] for shard in touched if not shard.in_round}
        )
        self._report()
        return True

    def _note_restored(self, restore: Restore) -> None:
        stats, seconds = self._stats, max(0.0, self._now() - restore.started_at)
        stats.restores += 1
        stats.restore_seconds += seconds
        stats.restored_bytes += restore.restored_bytes
        if restore.restored_bytes:
            log.info("restored %s: %d bytes in %.1f s", restore.partition, restore.restored_bytes, seconds)
        self._report()

    def _note_published(self, total: Chunk) -> None:
        stats = self._stats
        stats.snapshots += total.snapshots
        stats.skipped["late"] += total.late
        stats.records_written += total.records_written
        stats.records_left_out += total.records_left_out
        if total.snapshots:
            stats.last_snapshot_at = self._now()

    def _report(self) -> None:
        stats, shards = self._stats, self._shards
        stats.merge.ready = self._opened and not self._restores
        stats.restoring = len(self._restores)
        stats.reservoirs = sum(shard.checkpoint.reservoirs for shard in shards)
        stats.merged = sum(shard.checkpoint.seen for shard in shards)
        stats.store_bytes = sum(each.shard_state.store.size_bytes() for each in self._holdings)
        stats.unpublished_since_at = min((s.waiting_since for s in shards if s.waiting_since), default=0.0)
        watermark = min((shard.checkpoint.progress.watermark for shard in shards), default=BEFORE_TIME)
        stats.watermark_at = 0.0 if watermark == BEFORE_TIME else watermark / 1000
        stats.top_keys = sum((shard.top_keys.counts() for shard in shards), Counter[Key]()).most_common(
            self._plan.top_keys
        )

        if stats.reservoirs > max(_ENOUGH_TO_JUDGE, 0.9 * stats.merged) and not self._warned_of_copying:
            self._warned_of_copying = True
            log.warning(
                "%d records have %d keys between them, so the sampler is copying the topic rather than "
                "sampling it. Choose a --key-by with fewer values.",
                stats.merged,
                stats.reservoirs,
            )
