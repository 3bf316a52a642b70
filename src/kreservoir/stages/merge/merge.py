"""The merge stage: read scan's flushes from the shuffle topic, and publish the samples.

A flush holds counts and candidate records. The keys are divided into shards, one for each shuffle partition,
and a consumer group assigns the shards to the replicas. In a round, a shard adds its flushes to each key's
reservoir (its count and sample) and publishes snapshots of the reservoirs. This module does the I/O for the
shards that are assigned here.

Snapshots, changes to the state topic and each shard's checkpoint are written in one transaction. The local
stores commit after that transaction, so a store never holds anything that the state topic lacks.
"""

from kreservoir.core.errors import CorruptStore
from kreservoir.core.records import Partition
from kreservoir.stages.context import ReplicaContext
from kreservoir.stages.merge.amender import FinalSnapshotAmender
from kreservoir.stages.merge.assigned_shards import AssignedShards, MergeReporter
from kreservoir.stages.merge.reservoirs import WriteChunk
from kreservoir.stages.merge.shard import Shard
from kreservoir.stages.plan import EndOffsets
from kreservoir.stages.ports import StoreDirectory
from kreservoir.stages.stage import Clients, Stage
from kreservoir.stages.timer import IntervalTimer

_BATCH_RECORDS = 2000
_FETCH_S = 0.025
"""This wait is long enough for the next fetch to arrive, if the brokers have more records."""
_TRANSACTION_S = 1.0
"""Transactions stay this short because they block consumers, and the brokers abort one after ten seconds."""
_MAX_OPEN_ROUNDS = 2
"""A round that masks a large reservoir lets others pass, but each open round holds a bucket in memory."""


class Merge(Stage):
    def __init__(self, context: ReplicaContext, clients: Clients, stores: StoreDirectory) -> None:
        super().__init__("merge", clients, context.stats, context.stats.merge)
        self._plan = plan = context.plan
        self._generation = context.positions.sampler.manifest.generation
        self._assigned = AssignedShards(context, clients, stores)
        self._reporter = MergeReporter(context.stats, self._assigned, plan.top_keys, self._now)
        self._report_timer = IntervalTimer(1.0)
        self._amender: FinalSnapshotAmender | None = None
        self._end_offsets: EndOffsets | None = None
        clients.member.subscribe([plan.names.shuffle])

    def stop_at(self, end_offsets: EndOffsets) -> None:
        """Publish as soon as the flushes reach `end_offsets`, without waiting for the interval."""
        self._end_offsets = end_offsets

    def has_merged(self, end_offsets: EndOffsets) -> bool:
        """Return whether every shard that is restored here has merged the input up to `end_offsets`."""
        return all(shard.has_merged(end_offsets) for shard in self._assigned.shards)

    def _obstacle(self) -> tuple[object, str] | None:
        if not (restores := self._assigned.restores):
            return None
        progress = [(each.partition, each.progress) for each in restores]
        return progress, f"{restores[0].partition} delivers no records, so its shard cannot be restored"

    def _discard_uncommitted(self) -> None:
        if self._amender:
            self._amender.stop()
        self._amender = None
        self._assigned.close()
        self._reporter.refresh()

    def _work(self, slice_s: float) -> bool:
        if self._assignment is None:
            return False
        assigned = self._assigned
        try:
            if not assigned.opened:
                assigned.open([each.number for each in self._assignment.partitions])
                self._reporter.refresh()
            # Read first, because any flush that is left unread would need a second round.
            more = self._read(slice_s if assigned.restores else _TRANSACTION_S)
            max_bytes = min(self._clients.writer.max_transaction_bytes(), self._plan.budget.transaction_bytes)
            if max_bytes:
                more |= self._publish(slice_s, max_bytes)
                more |= self._amend(max_bytes)
            more |= any(shard.count_top_keys() for shard in assigned.shards)
        except CorruptStore as error:
            assigned.mark_for_rebuild(error)
            self._abort()
            return True
        if self._report_timer.restart_if_due(self._now()):
            self._reporter.refresh()
        return more

    def _read(self, max_s: float) -> bool:
        """Read the state, shuffle and output topics for up to `max_s`. Return whether there may be more."""
        assigned, amender = self._assigned, self._amender
        deadline = self._now() + max_s
        wait_s = 0.005 if assigned.restores else 0.0
        while not (amender and amender.has_backlog):
            batch = self._clients.reader.read(_BATCH_RECORDS, wait_s)
            for restore in assigned.process(batch):
                self._reporter.note_restored(restore)
            if amender:
                amender.process(batch)
            if not (batch.runs or assigned.restores):
                return False
            if self._now() >= deadline:
                return True
            wait_s = _FETCH_S
        return False

    def _publish(self, slice_s: float, max_bytes: int) -> bool:
        """Write one transaction if any shard has a round due. After `slice_s`, no further shard is begun."""
        shards = self._assigned.shards
        started = self._now()
        touched: list[Shard] = []
        has_written = False
        total = WriteChunk()
        for shard in [each for each in shards if each.has_round_due(self._end_offsets)]:
            if not shard.in_round and sum(each.in_round for each in shards) >= _MAX_OPEN_ROUNDS:
                continue
            touched.append(shard)
            self._assigned.router.refresh()
            while True:
                chunk = shard.next_chunk(max_bytes - total.size_bytes)
                if chunk.writes:  # Work that writes nothing, such as masking, opens no transaction.
                    self._clients.writer.send(chunk.writes)
                    has_written = True
                total.add(chunk)
                elapsed_s = self._now() - started
                is_full = total.size_bytes >= max_bytes or elapsed_s >= _TRANSACTION_S
                if is_full or not shard.in_round:
                    break
            if chunk.is_masking or not shard.in_round:  # Let the other shards go first next time.
                shards.remove(shard)
                shards.append(shard)
            if is_full or elapsed_s >= slice_s:
                break
        if has_written or total.counts:
            self._commit_checkpoints(touched, total)
        return bool(touched)

    def _commit_checkpoints(self, shards: list[Shard], total: WriteChunk) -> None:
        """Commit the transaction with the checkpoints, then commit the stores, then delete merged flushes."""
        checkpoints = [shard.checkpoint_writes() for shard in shards]
        # Each checkpoint's last record is passed to the commit, which returns its offset for the store.
        self._clients.writer.send([write for writes in checkpoints for write in writes[:-1]])
        offsets = self._commit([writes[-1] for writes in checkpoints], _resume_offsets(shards))
        self._reporter.note_published(total)
        for shard, offset in zip(shards, offsets, strict=True):
            shard.shard_state.commit(None if offset is None else offset + 1)
        finished = [shard for shard in shards if not shard.in_round]
        self._clients.cluster.delete_records(_resume_offsets(finished))
        self._reporter.refresh()

    def _amend(self, max_bytes: int) -> bool:
        """Republish closed windows' snapshots under a new mask or erasure rule, one transaction per call."""
        amender = self._amender = self._amender or self._start_amender()
        if amender is None:
            return False
        shards = [each for each in self._assigned.shards if each.partition.number in amender.policies]
        if amender.done:
            for shard in shards:
                shard.note_amended(amender.policies[shard.partition.number].revision)
            self._amender = None
        chunk = amender.next_chunk(min(max_bytes, self._plan.budget.chunk_bytes))
        if chunk.writes:
            self._clients.writer.send(chunk.writes)
            self._commit([], _resume_offsets(shards))
            self._reporter.note_published(chunk)
        return bool(chunk.writes) or amender.has_backlog

    def _start_amender(self) -> FinalSnapshotAmender | None:
        """Amending reads the whole output topic, so wait until one amender can serve all the shards here."""
        shards = self._assigned.shards
        policies = {each.partition.number: found for each in shards if (found := each.policy_to_amend())}
        if not policies or self._assigned.restores or any(each.needs_sweep for each in shards):
            return None
        closed_before = {}
        self._assigned.router.refresh()
        if self._assigned.router.has_grown:
            closed_before = {each.partition.number: each.finals_published_before for each in shards}
        if None in closed_before.values():
            return None
        return FinalSnapshotAmender(self._plan, self._clients, self._generation, policies, closed_before)


def _resume_offsets(shards: list[Shard]) -> dict[Partition, int]:
    return {shard.partition: shard.checkpoint.progress.resume_offset for shard in shards}
