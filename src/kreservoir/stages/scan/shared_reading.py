"""Reads the input for all of a replica's samplers, and hands each batch to every sampler that needs it.

A consumer has one position in a partition, but the samplers of that partition may be at different offsets. So
there are two consumers, and each has its own queue of fetched records:

    the live reader       reads a partition once for all the samplers that are near its end.
    the backlog reader    reads it for those that are further behind, the nearest of them first. A sampler
                          that reaches the live reader's position is served by that reader from then on.

The two take turns, so a long backlog does not delay the samplers that are current. A process with only one
sampler has nothing to keep apart, and uses the live reader alone.
"""

import math
from collections import deque
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field

from kreservoir.core.errors import TopicFailure
from kreservoir.core.records import Batch, Partition
from kreservoir.stages.plan import ProcessPlan
from kreservoir.stages.ports import Now, Reader
from kreservoir.stages.scan.scanner_input import ScannerInput

_BATCH_RECORDS = 4000
"""A batch is large enough to spread the cost of each numpy call, and small enough for the CPU cache."""
_BATCH_WAIT_S = 0.05
_MAX_HOLDERS = 4
"""Only this many samplers may keep their batches in memory while they wait for a schema registry."""


@dataclass(slots=True)
class _Lane:
    reader: Reader
    offsets: dict[Partition, int] = field(default_factory=dict)
    """The reader's next offset in each partition that it reads."""
    to_count: deque[ScannerInput] = field(default_factory=deque)
    """The samplers that must count what they were given before the reader is read again."""
    was_full: bool = False
    """Whether the last batch was more than half full, which suggests that more records are waiting."""
    read_at: float = 0.0

    @property
    def has_more(self) -> bool:
        return self.was_full or bool(self.to_count)

    def move_to(self, offsets: dict[Partition, int]) -> None:
        if moved := {each: offset for each, offset in offsets.items() if self.offsets.get(each) != offset}:
            self.reader.start(moved)
        self.stop([each for each in self.offsets if each not in offsets])
        self.offsets = offsets

    def stop(self, partitions: Collection[Partition]) -> None:
        if started := [each for each in partitions if self.offsets.pop(each, None) is not None]:
            self.reader.stop(started)


class SharedReading:
    def __init__(
        self, live: Reader, backlog: Reader, now: Now, plan: ProcessPlan, gathering_s: float
    ) -> None:
        self.pending_bytes = 0
        """The memory that a flush of all the samplers would free, as of the end of the last `read`."""
        self._live, self._backlog = _Lane(live), _Lane(backlog)
        self._now = now
        self._max_live_lag = plan.budget.live_lag_records if plan.samplers > 1 else math.inf
        self._wait_s = _BATCH_WAIT_S + (0.0 if plan.bounded else gathering_s)
        self._samplers: Sequence[ScannerInput] = ()
        self._arranged_for: object = None
        self._by_partition: dict[Partition, list[ScannerInput]] = {}
        self._bytes_per_record = 1024.0
        """How much each record of the last batch added to the pending bytes, on average."""

    def restart(self, partitions: Collection[Partition]) -> None:
        """Drop what has been fetched from these partitions, since their topic may have been re-created."""
        self._live.stop(partitions)
        self._backlog.stop(partitions)
        self._arranged_for = None

    def is_reading(self, sampler: ScannerInput, partition: Partition) -> bool:
        """Return whether a reader is fetching the sampler's next records, or else they await their turn."""
        offset = sampler.wanted.get(partition, -1)
        return any(lane.offsets.get(partition, offset + 1) <= offset for lane in (self._live, self._backlog))

    def arrange(self, samplers: Sequence[ScannerInput], ends: Mapping[Partition, int]) -> None:
        """Position the readers for the samplers that may read now. `ends` has recent end offsets."""
        self._samplers = samplers
        for lane in (self._live, self._backlog):
            lane.to_count = deque(each for each in lane.to_count if each in samplers)
        for sampler in samplers:
            if sampler.can_count and sampler not in (*self._live.to_count, *self._backlog.to_count):
                self._live.to_count.append(sampler)
        situation = [(each, each.changes) for each in samplers if each.has_room]
        if situation == self._arranged_for and not self._backlog.offsets:
            return
        self._arranged_for, self._by_partition = situation, {}
        for sampler, _ in situation:
            for partition in sampler.wanted:
                self._by_partition.setdefault(partition, []).append(sampler)
        live, backlog = {}, {}
        for partition, readers in self._by_partition.items():
            offsets = [each.wanted[partition] for each in readers]
            leader, position = max(offsets), self._live.offsets.get(partition)
            # A move discards what has been fetched, so the backlog reader keeps a partition to its end.
            max_lag = 0 if self._backlog.offsets.get(partition) == leader else self._max_live_lag
            if position is not None and position <= leader:
                live[partition] = min(offset for offset in offsets if offset >= position)
            elif ends.get(partition, 0) - leader <= max_lag:
                live[partition] = leader
            if behind := [offset for offset in offsets if offset < live.get(partition, leader + 1)]:
                backlog[partition] = max(behind)
        self._live.move_to(live)
        self._backlog.move_to(backlog)

    def read(self, slice_s: float, pending_bytes: int, max_bytes: int, *, may_block: bool) -> bool:
        """Read for about `slice_s`, or until `max_bytes` are pending. Return whether more may be waiting.

        Unless `may_block` is set, this takes only the records that the clients have already fetched.
        """
        live, backlog, now = self._live, self._backlog, self._now
        self.pending_bytes, deadline = pending_bytes, now() + slice_s
        has_counted = False
        while self.pending_bytes < max_bytes:
            limit = min(_BATCH_RECORDS, 1 + int(max_bytes / self._bytes_per_record))
            if not (backlog.offsets or backlog.to_count):
                backlog.was_full = False
                has_counted = self._advance(live, limit, self._wait_s * (may_block and bool(live.offsets)))
            else:
                has_counted = self._advance(backlog, limit, _BATCH_WAIT_S * (may_block and not live.has_more))
                # Live records gather meanwhile, because small batches would slow the backlog down.
                if live.has_more or now() - live.read_at >= self._wait_s:
                    has_counted |= self._advance(live, limit, 0.0)
            if not (live.has_more or backlog.has_more) or now() >= deadline:
                return has_counted or live.has_more or backlog.has_more
        return True

    def _advance(self, lane: _Lane, limit: int, wait_s: float) -> bool:
        """Let one sampler count one batch, after reading one if need be. Return whether it had records."""
        if not lane.to_count:
            try:
                batch = lane.reader.read(limit, wait_s)
            except TopicFailure:
                # The batch that failed may have held other topics' records, which must be fetched again.
                self.restart(list(lane.offsets))
                raise
            lane.was_full, lane.read_at = len(batch.records) > limit // 2, self._now()
            self._hand_out(lane, batch)
        if not lane.to_count:
            return False
        sampler, counted = lane.to_count[0], 0
        if sampler.can_count:
            before = sampler.scanner.pending_bytes
            if counted := sampler.count_next():
                self.pending_bytes += (added := sampler.scanner.pending_bytes - before)
                self._bytes_per_record = max(1.0, added / counted)
            elif sampler.is_waiting and self._count_holders() > _MAX_HOLDERS:
                sampler.drop_uncounted()
        if not sampler.can_count:
            lane.to_count.popleft()
        if not (sampler.has_room and sampler.wanted):  # The readers must be arranged before they read on.
            lane.was_full = False
        return counted > 0

    def _hand_out(self, lane: _Lane, batch: Batch) -> None:
        reached, starts = batch.next_offsets(), dict[ScannerInput, dict[Partition, int]]()
        for partition in (*reached, *batch.out_of_range):
            position = lane.offsets[partition]
            after = max(position, reached.get(partition, 0))
            # An offset that is out of range says nothing about the samplers that are further on.
            stop = after + (partition in batch.out_of_range)
            for sampler in self._by_partition.get(partition, ()):
                if position <= (offset := sampler.wanted.get(partition, -1)) < stop:
                    starts.setdefault(sampler, {})[partition] = offset
        lane.offsets.update({each: max(lane.offsets[each], offset) for each, offset in reached.items()})
        for sampler, offsets in starts.items():
            if sampler.has_room:
                sampler.take(batch.starting_at(offsets))
                lane.to_count.append(sampler)
            else:
                self._arranged_for = None
        if batch.out_of_range:
            lane.stop(batch.out_of_range)
            self._arranged_for = None

    def _count_holders(self) -> int:
        return sum(each.is_waiting and bool(each.uncounted) for each in self._samplers)
