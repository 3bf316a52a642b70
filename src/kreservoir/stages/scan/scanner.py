"""The logic of scan: batches in, flushes out. A scanner lives for one assignment, or until an abort."""

from collections import Counter
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field

import numpy as np
from numpy.typing import NDArray

from kreservoir.core.columns import gather
from kreservoir.core.formats import flush
from kreservoir.core.formats.candidate import Packed, pack_all
from kreservoir.core.formats.flush import Flush, Gap
from kreservoir.core.log import Batch, Partition, Write
from kreservoir.stages.plan import Plan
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


class Scanner:
    def __init__(self, plan: Plan, reading: BatchReader, starts: dict[Partition, int], now: float) -> None:
        self._plan = plan
        self._definition = definition = plan.definition
        self._reading = reading
        self._tallies = Tallies(definition.size, plan.budget.cache_bytes)
        self.clocks = Clocks(starts, plan.idle_timeout_s, now)
        self.reached = dict(starts)
        self.pending = Pending(starts)

    @property
    def full(self) -> bool:
        return self._tallies.pending_bytes >= self._plan.budget.flush_bytes

    @property
    def moved(self) -> bool:
        return self.reached != self.pending.starts

    def take(self, batch: Batch, now: float) -> None:
        """If this raises `TryAgain`, nothing has been counted, and the same batch can be offered again."""
        if batch.runs:
            columns = self._reading.columns(batch)
            self._tally(batch, rank_batch(self._definition, batch, columns))
            self.pending.skipped.update(columns.skipped)
            for partition, start, stop in batch.runs:
                self.pending.consumed[partition.topic] += stop - start
                if columns.times is not None:
                    self.clocks.hear(partition, columns.times[start:stop], now)
        self.reached.update(batch.reached())

    def lose(self, partition: Partition, until: int) -> None:
        """The records before `until` were deleted unread."""
        self.pending.gaps.append((*partition, self.reached[partition], until))
        self.reached[partition] = until

    def flush(
        self, flush_id: bytes, inputs: dict[str, int], holding: Mapping[Partition, bool], *, end_of_time: bool
    ) -> Iterator[list[Write]]:
        """Each shard's fragments. Every shard gets some, since all must know which offsets were covered."""
        pending, self.pending = self.pending, Pending(dict(self.reached))
        spans = {partition: (start, self.reached[partition]) for partition, start in pending.starts.items()}
        clocks = {}
        if self._definition.windows:
            clocks = {
                partition: self.clocks.report(partition, holding=holding[partition]) for partition in spans
            }
        for shard, buckets in enumerate(flush.deal(self._tallies.drain(), self._definition.shards)):
            message = Flush(spans, pending.gaps, inputs, clocks, end_of_time, buckets)
            fragments = flush.fragments(flush_id, message, self._plan.budget.message_bytes - len(flush_id))
            yield [Write(self._plan.names.shuffle, flush_id, fragment, shard) for fragment in fragments]

    def _tally(self, batch: Batch, ranked: Ranked) -> None:
        if not ranked.keys:
            return
        slots = self._tallies.slots(ranked.keys, ranked.panes)
        if len(chosen := self._tallies.contenders(slots, ranked.ranks)):
            self._tallies.add(slots[chosen], ranked.ranks[chosen], self._candidates(batch, ranked, chosen))
        self._tallies.count(slots)

    def _candidates(self, batch: Batch, ranked: Ranked, chosen: NDArray[np.intp]) -> list[Packed]:
        rows = ranked.rows[chosen]
        bodies, found = self._reading.encode(gather(batch.records, rows.tolist()))
        log_weights = [] if ranked.log_weights is None else ranked.log_weights[chosen].tolist()
        ranks, offsets = ranked.ranks[chosen].tolist(), batch.offsets[rows].tolist()
        originals = [each or b"" for each in found or ()]
        candidates: list[Packed] = []
        for partition, _, stop in batch.runs:
            run = slice(len(candidates), int(rows.searchsorted(stop)))
            if run.start < run.stop:
                candidates += pack_all(
                    partition, ranks[run], offsets[run], bodies[run], log_weights[run], originals[run]
                )
        return candidates
