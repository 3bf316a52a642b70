"""The logic of scan: batches in, flushes out. A scanner lives for one assignment and one policy."""

from collections import Counter, defaultdict
from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass, field, replace

import numpy as np
from numpy.typing import NDArray

from kreservoir.core.columns import gather
from kreservoir.core.formats import flush
from kreservoir.core.formats.candidate import Packed, pack_all
from kreservoir.core.formats.flush import Flush, Gap, Report, Tallied
from kreservoir.core.log import Batch, Key, Partition, Write
from kreservoir.stages.plan import Plan
from kreservoir.stages.policy import Policy
from kreservoir.stages.positions import Threshold
from kreservoir.stages.reading.batch_reader import BatchReader
from kreservoir.stages.reading.ranking import Ranked, rank_batch
from kreservoir.stages.scan.clocks import Clocks
from kreservoir.stages.scan.tallies import Tallies


@dataclass(slots=True)
class Pending:
    """What has happened since the last flush, beside the tallies."""

    starts: dict[Partition, int]
    gaps: list[Gap] = field(default_factory=list)
    consumed: Counter[str] = field(default_factory=Counter)
    skipped: Counter[str] = field(default_factory=Counter)
    unreadable: Counter[str] = field(default_factory=Counter)
    counted: bool = False
    """Whether the flush held any tally. Known once it is written."""


class Scanner:
    def __init__(
        self,
        plan: Plan,
        reading: BatchReader,
        starts: dict[Partition, int],
        now: float,
        policy: Policy | None = None,
    ) -> None:
        self.policy = policy
        self._restarts: Callable[[Key], bool] | None = None
        if policy:
            plan = replace(plan, definition=policy.definition)
            # Merge goes on dropping such a key until every scanner knows, so earlier flushes prove nothing.
            if lifted := policy.lifted_keys():
                self._restarts = reading.under(policy.definition, lifted, policy.salt).censor.forgets
            reading = reading.under(policy.definition, policy.orders(), policy.salt)
        self._plan = plan
        self._definition = definition = plan.definition
        self._reading = reading
        self._tallies = Tallies(definition.size, plan.budget.cache_bytes)
        self.clocks = Clocks(starts, plan.idle_timeout_s, now)
        self.reached = dict(starts)
        self.pending = Pending(starts)

    @property
    def pending_bytes(self) -> int:
        return self._tallies.pending_bytes

    @property
    def full(self) -> bool:
        return self.pending_bytes >= self._plan.budget.flush_bytes

    @property
    def moved(self) -> bool:
        return self.reached != self.pending.starts

    def take(self, batch: Batch, now: float) -> None:
        """If this raises `TryAgain`, nothing has been counted, and the same batch can be offered again."""
        if batch.runs:
            columns = self._reading.columns(batch)
            self._tally(batch, rank_batch(self._definition, batch, columns))
            self.pending.skipped.update(columns.skipped)
            self.pending.unreadable.update(columns.unreadable)
            for partition, start, stop in batch.runs:
                self.pending.consumed[partition.topic] += stop - start
                if columns.times is not None:
                    self.clocks.hear(partition, columns.times[start:stop], now)
        self.reached.update(batch.reached())

    def adopt(self, thresholds: Iterable[Threshold]) -> None:
        by_pane: defaultdict[int, dict[Key, int]] = defaultdict(dict)
        for key, window, _, rank in thresholds:
            if not (self._restarts and self._restarts(key)):
                by_pane[(window or 0) // (self._definition.slide_ms or 1)][key] = rank
        self._tallies.adopt(by_pane)

    def drain(self) -> Tallied:
        """What has been counted since the last time, for one who folds it without a shuffle."""
        return self._tallies.drain()

    def lose(self, partition: Partition, until: int) -> None:
        """The records before `until` were deleted unread."""
        self.pending.gaps.append((*partition, self.reached[partition], until))
        self.reached[partition] = until

    def flush(
        self,
        flush_id: bytes,
        inputs: dict[str, int],
        holding: Mapping[Partition, bool],
        now: float,
        *,
        end_of_time: bool,
    ) -> Iterator[Write]:
        """Each shard's fragments. Every shard gets some, since all must know which offsets were covered."""
        pending, self.pending = self.pending, Pending(dict(self.reached))
        spans = {partition: (start, self.reached[partition]) for partition, start in pending.starts.items()}
        clocks = {}
        if self._definition.windows:
            clocks = {
                partition: self.clocks.report(partition, holding=holding[partition]) for partition in spans
            }
        report = Report(self.policy.revision if self.policy else 0, int(now * 1000), self._horizon())
        tallied = self._tallies.drain(report.at, report.horizon, self._restarts)
        pending.counted = bool(tallied.keys)
        limit = self._plan.budget.message_bytes - len(flush_id)
        for shard, buckets in enumerate(flush.deal(tallied, self._definition.shards)):
            message = Flush(spans, pending.gaps, inputs, clocks, end_of_time, buckets, report)
            for fragment in flush.fragments(flush_id, message, limit):
                yield Write(self._plan.names.shuffle, flush_id, fragment, shard)

    def _horizon(self) -> int | None:
        """A key is not idle while its records may be waiting in a backlog."""
        expire_s, caught_up_at = self._plan.expire_s, self.clocks.caught_up_at
        return None if expire_s is None or caught_up_at is None else int((caught_up_at - expire_s) * 1000)

    def _tally(self, batch: Batch, ranked: Ranked) -> None:
        if not ranked.keys:
            return
        slots = self._tallies.slots(ranked.keys, ranked.panes)
        if len(chosen := self._tallies.contenders(slots, ranked.ranks)):
            self._tallies.add(slots[chosen], ranked.ranks[chosen], self._candidates(batch, ranked, chosen))
        self._tallies.count(slots)

    def _candidates(self, batch: Batch, ranked: Ranked, chosen: NDArray[np.intp]) -> list[Packed]:
        rows = ranked.rows[chosen]
        bodies, originals = self._reading.encode(gather(batch.records, rows.tolist()))
        log_weights = None if ranked.log_weights is None else ranked.log_weights[chosen]
        runs = batch.runs_of(rows)
        return pack_all(runs, ranked.ranks[chosen], batch.offsets[rows], bodies, log_weights, originals)
