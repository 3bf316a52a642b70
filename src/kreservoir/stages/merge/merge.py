"""The merge stage: read scan's flushes from the shuffle topic, and publish the samples.

A flush holds counts and candidate records. The keys are divided into shards, one for each shuffle partition,
and a consumer group assigns the shards to the replicas. In a round, a shard adds one sampler's flushes to
each key's reservoir (its count and sample) and publishes snapshots of the reservoirs. This module does the
I/O for the shards that are assigned here, and fits the rounds of many samplers into one transaction.

Snapshots, changes to the state topic and each shard's checkpoint are written in one transaction. The local
stores commit after that transaction, so a store never holds anything that the state topic lacks.
"""

from collections import Counter, defaultdict
from collections.abc import Collection, Iterable, Mapping
from itertools import count
from typing import NamedTuple

from kreservoir.core.errors import CorruptStore, TopicFailure
from kreservoir.core.records import Partition
from kreservoir.stages.context import ReplicaContext
from kreservoir.stages.merge.amender import FinalSnapshotAmender
from kreservoir.stages.merge.assigned_shards import AssignedShards
from kreservoir.stages.merge.merged_samplers import MergedSampler
from kreservoir.stages.merge.reporter import MergeReporter
from kreservoir.stages.merge.reservoirs import WriteChunk
from kreservoir.stages.merge.sampler_shard import SamplerShard
from kreservoir.stages.merge.shard import Shard
from kreservoir.stages.plan import EndOffsets
from kreservoir.stages.ports import StoreDirectory
from kreservoir.stages.sampler_logs import logging_about
from kreservoir.stages.stage import Clients, Stage
from kreservoir.stages.timer import IntervalTimer

_BATCH_RECORDS = 2000
_FETCH_S = 0.025
"""This wait is long enough for the next fetch to arrive, if the brokers have more records."""
_TRANSACTION_S = 1.0
"""Transactions stay this short because they block consumers, and the brokers abort one after ten seconds."""
_MAX_OPEN_ROUNDS = 4
_MAX_OPEN_ROUNDS_OF_SAMPLER = 2
"""A round that masks a large reservoir lets others pass, but each open round holds a bucket in memory."""


class _Amendment(NamedTuple):
    sampler: MergedSampler
    amender: FinalSnapshotAmender


class Merge(Stage):
    def __init__(self, context: ReplicaContext, clients: Clients, stores: StoreDirectory) -> None:
        super().__init__("merge", clients, context.stats, context.stats.merge)
        self._plan = context.plan
        self._assigned = AssignedShards(context, clients, stores)
        self._reporter = MergeReporter(context.stats, self._assigned, self._now)
        self._report_timer = IntervalTimer(1.0)
        self._search_timer = IntervalTimer(context.gathering_s)
        self._due: list[tuple[Shard, SamplerShard]] = []
        self._turns = count(1)
        self._amendment: _Amendment | None = None
        self._round_s, self._min_slice_s = _TRANSACTION_S, 0.0
        if len(context.samplers) > 1:
            # One sampler's long round must not delay the short rounds of the others. So it is interrupted
            # soon, while they get enough time to finish together.
            self._round_s = min(_TRANSACTION_S, context.shortest_interval_s / 8)
            self._min_slice_s = min(_TRANSACTION_S, context.shortest_interval_s / 2)
        clients.member.subscribe([context.names.shuffle])

    def stop_at(self, end_offsets: Mapping[str, EndOffsets]) -> None:
        """Have these samplers, by id, publish as soon as their flushes reach the offsets."""
        for sampler in self._assigned.samplers:
            sampler.end_offsets = end_offsets.get(sampler.id, sampler.end_offsets)

    def has_merged(self) -> bool:
        """Return whether every shard that is restored here has merged up to the offsets of `stop_at`."""
        samplers = (each for shard in self._assigned.shards for each in shard.samplers.values())
        return all(each.has_merged(end) for each in samplers if (end := each.sampler.end_offsets))

    @property
    def is_housekeeping_done(self) -> bool:
        return self._stats.merge.ready and all(shard.is_housekeeping_done for shard in self._assigned.shards)

    def _obstacle(self) -> tuple[object, str] | None:
        if restores := self._assigned.restores:
            progress = [(each.partition, each.progress) for each in restores]
            return progress, f"{restores[0].partition} delivers no records, so its shard cannot be restored"
        for shard in self._assigned.shards:
            if shard.awaited_sampler is not None:
                return shard.next_offset, f"{shard.partition} has a flush of a sampler that has no manifest"
        return None

    def _discard_uncommitted(self) -> None:
        self._stop_amending()
        self._due = []
        self._assigned.close()
        self._assigned.samplers.check_outputs_soon()
        self._reporter.refresh()

    def _work(self, slice_s: float) -> bool:
        assigned = self._assigned
        try:
            if assigned.samplers.check_outputs_if_due() and any(each.in_round for _, each in self._due):
                self._discard_uncommitted()  # A round that has begun would go on publishing.
            if self._assignment is None:
                return False
            return self._read_and_publish(self._assignment.partitions, slice_s)
        except CorruptStore as error:
            assigned.mark_for_rebuild(error)
            self._abort()
        except TopicFailure as failure:
            self._abort()
            assigned.samplers.pause_for(failure)
        return True

    def _read_and_publish(self, partitions: Collection[Partition], slice_s: float) -> bool:
        assigned = self._assigned
        if not assigned.opened:
            assigned.open([each.number for each in partitions])
            self._reporter.refresh()
        if is_search_due := self._search_timer.restart_if_due(self._now()):
            assigned.follow_samplers()
        if self._amendment and not _may_amend(self._amendment.sampler):
            self._stop_amending()
        # Read first, because any flush that is left unread would need a second round. It would also
        # hold up the flushes of other samplers, which are behind it in the same partition.
        more = self._read(slice_s if assigned.restores else _TRANSACTION_S)
        if max_bytes := min(
            self._clients.writer.max_transaction_bytes(), self._plan.budget.transaction_bytes
        ):
            if is_search_due:
                self._find_due_rounds()
                more |= self._write_housekeeping(max_bytes)
                self._amendment = self._amendment or self._start_amending()
            more |= self._publish(max(slice_s, self._min_slice_s), max_bytes)
            more |= self._amend(max_bytes)
        if is_search_due:
            counting = [each for each in assigned.samplers if each.context.plan.top_keys]
            more |= any(shard.count_top_keys() for each in counting for shard in assigned.shards_of(each))
        if self._report_timer.restart_if_due(self._now()):
            self._reporter.refresh()
        return more

    def _read(self, max_s: float) -> bool:
        """Read the state, shuffle and output topics for up to `max_s`. Return whether there may be more."""
        assigned, amender = self._assigned, self._amendment and self._amendment.amender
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

    def _find_due_rounds(self) -> None:
        now = self._now()
        self._due = [
            (shard, each)
            for shard in self._assigned.shards
            for each in shard.samplers.values()
            if each.has_round_due(now, caught_up=shard.caught_up)
        ]

    def _write_housekeeping(self, max_bytes: int) -> bool:
        """Write one transaction if any shard has writes that belong to no round. Return whether it had."""
        chunks = {shard: it for shard in self._assigned.shards if (it := shard.housekeeping_chunk(max_bytes))}
        if chunks:
            self._clients.writer.send([write for chunk in chunks.values() for write in chunk.writes])
            self._commit_checkpoints(chunks)
        return bool(chunks)

    def _publish(self, slice_s: float, max_bytes: int) -> bool:
        """Write one transaction if any round is due. After `slice_s`, no further round is begun.

        The samplers take turns, so a long round gets its next transaction only after the other samplers.
        """
        started = self._now()
        self._due = [
            (shard, each)
            for shard, each in self._due
            if each.sampler.id in shard.samplers and each.has_round_due(started, caught_up=shard.caught_up)
        ]
        self._due.sort(key=lambda due: (due[1].sampler.last_turn, due[1].sampler.id, due[1].last_turn))
        open_rounds = Counter(each.sampler for _, each in self._due if each.in_round)
        touched: dict[Shard, None] = {}
        totals: dict[MergedSampler, WriteChunk] = defaultdict(WriteChunk)
        room_bytes, must_commit = max_bytes, False
        for shard, each in self._due:
            sampler, was_open = each.sampler, each.in_round
            is_crowded = open_rounds[sampler] >= _MAX_OPEN_ROUNDS_OF_SAMPLER
            if not was_open and (is_crowded or open_rounds.total() >= _MAX_OPEN_ROUNDS):
                continue
            touched[shard], shard.unsaved[sampler.id], sampler.last_turn = None, each, next(self._turns)
            interrupt_at = self._now() + self._round_s
            while True:
                with logging_about(sampler.name):
                    chunk = each.next_chunk(room_bytes)
                if chunk.writes:  # Work that writes nothing, such as masking, opens no transaction.
                    self._clients.writer.send(chunk.writes)
                must_commit |= bool(chunk.writes or chunk.counts or chunk.last)
                totals[sampler].add(chunk)
                room_bytes -= chunk.size_bytes
                if room_bytes <= 0 or self._now() >= interrupt_at or not each.in_round:
                    break
            open_rounds[sampler] += each.in_round - was_open
            if chunk.is_masking or not each.in_round:  # Let the sampler's other shards go first next time.
                each.last_turn = next(self._turns)
            if room_bytes <= 0 or each.in_round or self._now() - started >= slice_s:
                break
        if must_commit:
            self._commit_checkpoints(touched, totals)
        return bool(touched)

    def _commit_checkpoints(
        self, shards: Collection[Shard], totals: Mapping[MergedSampler, WriteChunk] | None = None
    ) -> None:
        """Commit the transaction with the checkpoints, then commit the stores, then delete merged flushes."""
        before = _resume_offsets(shards)
        checkpoints = [shard.checkpoint_writes() for shard in shards]
        # Each checkpoint's last record is passed to the commit, which returns its offset for the store.
        self._clients.writer.send([write for writes in checkpoints for write in writes[:-1]])
        offsets = self._commit([writes[-1] for writes in checkpoints], _resume_offsets(shards))
        for sampler, total in (totals or {}).items():
            self._reporter.note_published(sampler, total)
        for shard, offset in zip(shards, offsets, strict=True):
            shard.shard_state.commit(None if offset is None else offset + 1)
        moved = [shard for shard in shards if shard.saved_resume_offset > before[shard.partition]]
        self._clients.cluster.delete_records(_resume_offsets(moved))
        self._reporter.refresh(totals or ())

    def _amend(self, max_bytes: int) -> bool:
        """Republish closed windows' snapshots under a new mask or erasure rule, one transaction per call."""
        if self._amendment is None:
            return False
        sampler, amender = self._amendment
        if amender.done:
            for each in self._assigned.shards_of(sampler):
                if policy := amender.policies.get(each.partition.number):
                    each.note_amended(policy.revision)
            self._amendment = None
        with logging_about(sampler.name):
            chunk = amender.next_chunk(min(max_bytes, self._plan.budget.chunk_bytes))
        if chunk.writes:
            self._clients.writer.send(chunk.writes)
            shards = [each for each in self._assigned.shards if each.partition.number in amender.policies]
            self._commit([], _resume_offsets(shards))
            self._reporter.note_published(sampler, chunk)
        return bool(chunk.writes) or amender.has_backlog

    def _start_amending(self) -> _Amendment | None:
        """Amending reads the whole output topic, so wait until one amender can serve all the shards here.

        The samplers are amended one at a time, because they share a reader, and perhaps their output topic.
        """
        for sampler in () if self._assigned.restores else self._assigned.samplers:
            if not (sampler.context.positions.policy.revision and _may_amend(sampler)):
                continue
            shards = self._assigned.shards_of(sampler)
            policies = {each.partition.number: found for each in shards if (found := each.policy_to_amend())}
            if not policies or any(each.needs_sweep for each in shards):
                continue
            closed_before = {}
            sampler.router.refresh()
            if sampler.router.has_grown:
                closed_before = {each.partition.number: each.finals_published_before for each in shards}
            if None not in closed_before.values():
                plan, manifest = sampler.context.plan, sampler.context.positions.sampler.manifest
                amender = FinalSnapshotAmender(
                    plan, self._clients, manifest.generation, policies, closed_before
                )
                return _Amendment(sampler, amender)
        return None

    def _stop_amending(self) -> None:
        if self._amendment:
            self._amendment.amender.stop()
        self._amendment = None


def _may_amend(sampler: MergedSampler) -> bool:
    return not (sampler.context.positions.sampler.is_reset or sampler.context.stats.output_problem)


def _resume_offsets(shards: Iterable[Shard]) -> dict[Partition, int]:
    return {shard.partition: shard.saved_resume_offset for shard in shards}
