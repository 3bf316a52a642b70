"""The merge stage: own some shards, and publish their reservoirs.

Snapshots, state and checkpoints are written in one transaction. The stores commit after it, so none ever
holds what the log does not.
"""

from kreservoir.core.errors import CorruptStore
from kreservoir.core.log import Partition
from kreservoir.stages.merge.amendment import Amendment
from kreservoir.stages.merge.holdings import Holdings
from kreservoir.stages.merge.report import Reporter
from kreservoir.stages.merge.round.chunk import Chunk
from kreservoir.stages.merge.round.terms import TermsCache
from kreservoir.stages.merge.shard import Shard
from kreservoir.stages.pace import Pace
from kreservoir.stages.plan import Goal, Plan
from kreservoir.stages.ports import Stores
from kreservoir.stages.positions import Positions
from kreservoir.stages.reading.batch_reader import BatchReader
from kreservoir.stages.stage import Clients, Stage
from kreservoir.stages.stats import Stats

_BATCH = 2000
_FETCH_S = 0.025
"""Long enough for the next fetch to arrive, if the brokers have more."""
_TRANSACTION_S = 1.0
"""Readers of committed data wait for an open transaction, and the brokers end one after ten seconds."""


class Merge(Stage):
    def __init__(
        self,
        plan: Plan,
        clients: Clients,
        positions: Positions,
        stores: Stores,
        reading: BatchReader,
        stats: Stats,
    ) -> None:
        super().__init__("merge", clients, stats.merge)
        self._plan = plan
        self._generation = positions.founding.generation
        self._holdings = Holdings(plan, clients, positions, stores, TermsCache(plan, positions, reading))
        self._reporter = Reporter(stats, self._holdings, plan.top_keys, self._now)
        self._reporting = Pace(1.0)
        self._amendment: Amendment | None = None
        self._goal: Goal | None = None
        clients.member.subscribe([plan.names.shuffle])

    def aim(self, goal: Goal) -> None:
        """Publish as soon as the flushes reach the goal, without waiting for the interval."""
        self._goal = goal

    def has_merged(self, goal: Goal) -> bool:
        """Whether the shards that are restored here have."""
        return all(shard.has_merged(goal) for shard in self._holdings.shards)

    def _forget(self) -> None:
        if self._amendment:
            self._amendment.stop()
        self._amendment = None
        self._holdings.close()
        self._reporter.refresh()

    def _work(self, slice_s: float) -> bool:
        if self._assignment is None:
            return False
        holdings = self._holdings
        try:
            if not holdings.opened:
                holdings.open([each.number for each in self._assignment.partitions])
                self._reporter.refresh()
            # A round that starts with flushes unread has to be followed by another, so reading comes first.
            more = self._read(slice_s if holdings.restores else _TRANSACTION_S)
            if most_bytes := min(self._clients.writer.allowance(), self._plan.budget.transaction_bytes):
                more |= self._publish(slice_s, most_bytes)
                more |= self._amend(most_bytes)
            more |= any(shard.count_top_keys() for shard in holdings.shards)
        except CorruptStore as error:
            holdings.condemn(error)
            self._abort()
            return True
        if self._reporting.take(self._now()):
            self._reporter.refresh()
        return more

    def _read(self, longest_s: float) -> bool:
        """Take state records, flushes and snapshots to amend, and say whether there may be more."""
        holdings, amendment = self._holdings, self._amendment
        deadline, wait_s = self._now() + longest_s, 0.005 if holdings.restores else 0.0
        while not (amendment and amendment.pending):
            batch = self._clients.reader.read(_BATCH, wait_s)
            for restore in holdings.take(batch):
                self._reporter.note_restored(restore)
            if amendment:
                amendment.take(batch)
            if not (batch.runs or holdings.restores):
                return False
            if self._now() >= deadline:
                return True
            wait_s = _FETCH_S
        return False

    def _publish(self, slice_s: float, most_bytes: int) -> bool:
        """Write one transaction, if any shard is due. Past the slice, it starts on no further shard."""
        shards, started = self._holdings.shards, self._now()
        touched: list[Shard] = []
        total = Chunk()
        for shard in [each for each in shards if each.due(self._goal)]:
            touched.append(shard)
            while True:
                chunk = shard.next_chunk(most_bytes - total.size_bytes)
                self._clients.writer.send(chunk.writes)
                total.add(chunk)
                taken_s = self._now() - started
                spent = total.size_bytes >= most_bytes or taken_s >= _TRANSACTION_S
                if spent or not shard.in_round:
                    break
            if not shard.in_round:  # To the back of the queue.
                shards.remove(shard)
                shards.append(shard)
            if spent or taken_s >= slice_s:
                break
        if touched:
            self._checkpoint(touched, total)
        return bool(touched)

    def _checkpoint(self, shards: list[Shard], total: Chunk) -> None:
        checkpoints = [shard.checkpoint_writes() for shard in shards]
        self._clients.writer.send([write for writes in checkpoints for write in writes[:-1]])
        offsets = self._commit([writes[-1] for writes in checkpoints], _resumes(shards))
        self._reporter.note_published(total)
        for shard, offset in zip(shards, offsets, strict=True):
            shard.shard_state.commit(offset + 1)
        self._clients.cluster.purge(_resumes([shard for shard in shards if not shard.in_round]))
        self._reporter.refresh()

    def _amend(self, most_bytes: int) -> bool:
        """Write one transaction of amended final snapshots, if any are ready."""
        amendment = self._amendment = self._amendment or self._start_amendment()
        if amendment is None:
            return False
        shards = [each for each in self._holdings.shards if each.partition.number in amendment.terms]
        if amendment.done:
            for shard in shards:
                shard.note_amended(amendment.terms[shard.partition.number].revision)
            self._amendment = None
        chunk = Chunk()
        while amendment.pending and chunk.size_bytes < min(most_bytes, self._plan.budget.chunk_bytes):
            chunk.extend(writes := amendment.pending.popleft())
            chunk.snapshots += writes[0].value is not None
        if chunk.writes:
            self._clients.writer.send(chunk.writes)
            self._commit([], _resumes(shards))
            self._reporter.note_published(chunk)
        return bool(chunk.writes)

    def _start_amendment(self) -> Amendment | None:
        """For all the shards here at once, since it reads the whole output topic."""
        shards = self._holdings.shards
        terms = {each.partition.number: found for each in shards if (found := each.terms_to_amend())}
        if not terms or self._holdings.restores or any(each.unswept for each in shards):
            return None
        return Amendment(self._plan, self._clients, self._generation, terms)


def _resumes(shards: list[Shard]) -> dict[Partition, int]:
    return {shard.partition: shard.checkpoint.progress.resume for shard in shards}
