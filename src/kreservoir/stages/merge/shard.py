"""The logic of merge for one restored shard: take in flushes, and decide when they are published."""

from collections import Counter, deque
from collections.abc import Iterator

from kreservoir.core.errors import CorruptState
from kreservoir.core.formats import state
from kreservoir.core.formats.state import Checkpoint, Progress
from kreservoir.core.log import Batch, Partition, Write
from kreservoir.stages.merge.flush_ledger import FlushLedger
from kreservoir.stages.merge.round.chunk import Chunk
from kreservoir.stages.merge.round.reservoirs import Reservoirs
from kreservoir.stages.merge.round.round import run_round
from kreservoir.stages.merge.round.sweep import Duties
from kreservoir.stages.merge.round.terms import Terms, TermsCache
from kreservoir.stages.merge.round.thresholds import Thresholds
from kreservoir.stages.merge.shard_state import ShardState
from kreservoir.stages.pace import Pace
from kreservoir.stages.plan import Goal, Plan
from kreservoir.stages.ports import Now
from kreservoir.stages.positions import Positions, Published

_TALLY_BYTES = 300
"""What a decoded tally takes beside its bytes."""
_MAX_CLOSINGS = 16
"""Per round. Each holds a copy of the coverage."""
_SWEEP_S = 1.0
"""The least time between rounds that no flush calls for."""


class Shard:
    def __init__(
        self, plan: Plan, terms: TermsCache, positions: Positions, shard_state: ShardState, now: Now
    ) -> None:
        self.partition = Partition(plan.names.shuffle, shard_state.partition.number)
        self.shard_state = shard_state
        self.waiting_since: float | None = None
        """When the oldest unpublished flush arrived."""
        self._unannounced = False
        """Its checkpoint was changed outside a round, and only a round commits that."""
        self._plan = plan
        self._terms = terms
        self._positions = positions
        self._now = now

        stored = shard_state.load_checkpoint()
        self.checkpoint = stored or Checkpoint()
        progress = self.checkpoint.progress
        self._ledger = FlushLedger(self.partition, progress, plan.definition.windows)
        thresholds = Thresholds(plan, positions, self.partition.number)
        self._reservoirs = Reservoirs(plan, shard_state, self.checkpoint, thresholds, now)
        self.top_keys = self._reservoirs.top_keys
        self._sealed: deque[Progress] = deque([progress] if progress.closings else [])
        self._sealed_at = progress.resume
        self._running: Iterator[Chunk] | None = None
        self._inbox_bytes: Counter[int] = Counter()
        self._caught_up = False
        self._uncounted = shard_state.names() if plan.top_keys else iter(())
        period_s = min(plan.interval_s, plan.heartbeat_s)
        # A shard that changed hands has waited already.
        self._publishing = Pace(period_s) if stored else Pace(period_s, now())
        self._checkpointing = Pace(period_s, now())
        self._sweeping = Pace(min(_SWEEP_S, plan.interval_s))

    @property
    def in_round(self) -> bool:
        return self._running is not None

    @property
    def unswept(self) -> bool:
        return self.checkpoint.upkeep.swept != self._positions.policy.revision

    def terms_to_amend(self) -> Terms | None:
        """Set when its final snapshots are all that has yet to comply with the policy."""
        upkeep = self.checkpoint.upkeep
        return None if self.unswept or upkeep.amended >= upkeep.swept else self._terms.get(upkeep.oldest)

    def note_amended(self, revision: int) -> None:
        self.checkpoint.upkeep.amended, self._unannounced = revision, True

    def take(self, batch: Batch) -> None:
        if self.partition in batch.out_of_range:
            raise CorruptState(
                f"offset {self._ledger.reached} of {self.partition} was deleted before it was merged, "
                "or the state topic lost the record that it was"
            )
        ledger = self._ledger
        for offset, record in batch.of(self.partition):
            flush = ledger.assemble(offset, record.key() or b"", record.value() or b"")
            if flush is None:
                continue
            buckets = [(bucket.number, bucket.tallies) for bucket in flush.buckets]
            self.shard_state.store.post(offset, ledger.progress.first_open, buckets)
            for bucket in flush.buckets:
                self._inbox_bytes[bucket.number] += len(bucket.tallies) + _TALLY_BYTES * bucket.count
            ledger.apply(offset, flush)
            if self.waiting_since is None and self._has_news():
                self.waiting_since = self._now()
            fullest = max(self._inbox_bytes.values(), default=0)
            if fullest >= self._plan.budget.bucket_bytes or len(ledger.progress.closings) >= _MAX_CLOSINGS:
                self._seal(offset + 1)
        ledger.reached = batch.reached().get(self.partition, ledger.reached)
        self._caught_up |= self.partition in batch.ends

    def due(self, goal: Goal | None) -> bool:
        """Whether it has a round to run."""
        if self._running:
            return True
        progress, revision = self._ledger.progress, self._positions.policy.revision
        if revision < max(progress.newest, self.checkpoint.upkeep.revision):
            return False  # Others have acted on a policy that this replica has yet to read.
        if self._sealed or (self._caught_up and self._needs_upkeep(revision)):
            return True
        if self._ledger.reached <= self._sealed_at:
            return False
        if goal and _meets(progress, goal) and not self.has_merged(goal):
            return True
        # A round without news only moves the checkpoint, and does not put off the next one with news.
        pace = self._publishing if self._has_news() else self._checkpointing
        return self._caught_up and pace.due(self._now())

    def has_merged(self, goal: Goal) -> bool:
        return not self.checkpoint.progress.closings and _meets(self.checkpoint.progress, goal)

    def next_chunk(self, most_bytes: int) -> Chunk:
        """Call while it is `due`. A chunk is whole reservoirs, so it may be larger."""
        if self._running is None:
            if not self._sealed:
                self._seal(self._ledger.reached)
            self._running = run_round(self._reservoirs, self._sealed.popleft(), self._terms)
        self._reservoirs.chunk_bytes = min(most_bytes, self._plan.budget.chunk_bytes)
        chunk = next(self._running)
        if chunk.last:
            self._running, self._sweeping.last = None, self._now()
            if not self._sealed:
                self.waiting_since = self._publishing.last if self._has_news() else None
            # In the checkpoint's own transaction: after that one, a next owner would have no round to run.
            chunk.writes.append(self._announcement())
        return chunk

    def checkpoint_writes(self) -> list[Write]:
        self.shard_state.save_checkpoint(self.checkpoint)
        return self.shard_state.stage()

    def count_top_keys(self) -> bool:
        """Look through a page of the reservoirs that were here before, and say whether there was one."""
        names = next(self._uncounted, None)
        for name in names or ():
            window, key = state.parse_name(name)
            self.top_keys.note(key, window, self.shard_state.load(name)[0].seen)
        return names is not None

    def _needs_upkeep(self, revision: int) -> bool:
        upkeep, progress, now = self.checkpoint.upkeep, self._ledger.progress, self._now()
        if not self._sweeping.due(now):
            return False
        advanced = upkeep.oldest < progress.floor and upkeep.amended == upkeep.swept
        return (
            advanced
            or self._unannounced
            or any(Duties.due(self._plan, upkeep, progress, revision, int(now * 1000)))
        )

    def _announcement(self) -> Write:
        progress, upkeep, final_only = self.checkpoint.progress, self.checkpoint.upkeep, self._plan.final_only
        merged = progress.coverage.ends
        ends = upkeep.settled if upkeep.owed_since and not final_only else merged
        self._unannounced = False
        published = Published(ends, progress.first_open, merged, final_only, upkeep.carried_out)
        return self._positions.write_published(self.partition.number, published)

    def _has_news(self) -> bool:
        return bool(self._inbox_bytes or self._ledger.progress.closings)

    def _seal(self, reached: int) -> None:
        if self._has_news():
            self._publishing.last = self._now()
        self._checkpointing.last = self._now()
        self._sealed.append(self._ledger.seal(reached))
        self._sealed_at = reached
        self._inbox_bytes.clear()


def _meets(progress: Progress, goal: Goal) -> bool:
    return goal.met(progress.coverage.ends, progress.first_open)
