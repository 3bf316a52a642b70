"""The scan stage: read the input, and flush what it comes to into the shuffle topic.

A flush and the offsets after it are written in one transaction, so each record is in exactly one flush.
"""

import logging
from itertools import count

from kreservoir.core.records import Partition, Write
from kreservoir.stages.plan import EndOffsets, Plan
from kreservoir.stages.ports import TopicInfo
from kreservoir.stages.positions import Positions
from kreservoir.stages.reading.batch_reader import BatchReader
from kreservoir.stages.scan.input_topics import NO_TOPIC_ID, InputTopics
from kreservoir.stages.scan.lag import STALL_S, BackPressure, LagTracker, require_not_truncated
from kreservoir.stages.scan.scanner import PendingFlush, Scanner
from kreservoir.stages.scan.scanner_input import ScannerInput
from kreservoir.stages.stage import Clients, Stage
from kreservoir.stages.stats import Stats
from kreservoir.stages.timer import IntervalTimer

log = logging.getLogger(__name__)

_BEHIND_S = 1.0
"""A younger backlog may be only a burst, and no reason to keep merge waiting."""

_FLUSH_S = 0.4
"""Keeps the delay from record to snapshot close to the interval."""
_BACKLOG_S = 3.0
_BACKLOG_FLUSH_S = 5.0
"""With a backlog as old as `_BACKLOG_S`, the delay is long anyway, and fewer flushes catch up sooner."""
_QUIET_S = 2.0


class Scan(Stage):
    def __init__(
        self,
        plan: Plan,
        clients: Clients,
        positions: Positions,
        batch_reader: BatchReader,
        stats: Stats,
        instance: str,
    ) -> None:
        super().__init__("scan", clients, stats.scan)
        self._plan = plan
        self._positions = positions
        self._batch_reader = batch_reader
        self._stats = stats
        self._flush_ids = (f"{instance}/{number}".encode() for number in count(1))
        self._inputs = InputTopics(plan.topics, plan.names, clients.cluster)
        self._topics: dict[str, TopicInfo] | None = None
        self._schedule = FlushSchedule(plan, self._now())
        self._back_pressure = BackPressure(positions.offsets, plan.interval_s, stats)
        self._waiting = IntervalTimer(STALL_S)
        self._end_offsets: EndOffsets | None = None
        self._scanner_input: ScannerInput | None = None
        self.behind = False
        """It is working through a backlog."""
        self.waits = True
        """It may wait for records. Not while merge has a use for the time."""
        self._discard_uncommitted()

    def stop_at(self, end_offsets: EndOffsets) -> None:
        self._end_offsets, self._arrived = end_offsets, False
        if self._scanner_input:
            self._scanner_input.end_offsets = end_offsets

    def finish(self) -> EndOffsets:
        """Commit what has been read, and return how far that is."""
        if self._scanner_input is None:
            return EndOffsets({})
        if self._scanner_input.scanner.has_advanced:
            self._flush(self._scanner_input, self._check_topics())
        return EndOffsets(self._scanner_input.scanner.next_offsets)

    def _discard_uncommitted(self) -> None:
        if self._scanner_input:
            self._scanner_input.stop()
        self._scanner_input = None
        self._lag = LagTracker(self._stats)
        self._resume_at: int | None = None
        self._adopted: dict[int, bytes] = {}
        self._announced = self._arrived = False
        self._stats.scan.ready = self._stats.waiting_for_merge = False

    def _work(self, slice_s: float) -> bool:
        self.behind = False
        if self._scanner_input and self._scanner_input.scanner.policy is not self._positions.policy:
            self._discard_uncommitted()  # All of a flush is read under one policy.
        if self._topics is None or (
            self._scanner_input is None and self._schedule.check_due(self._now(), has_changes=False)
        ):
            self._check_topics()
        scanner_input = self._scanner_input or self._resume()
        if scanner_input is None:
            self._stats.scan.ready = not self._topics
            return False
        if not (
            most_bytes := min(self._clients.writer.max_transaction_bytes(), self._plan.budget.flush_bytes)
        ):
            return False

        self._adopt_thresholds(scanner_input.scanner)
        waiting_for_merge = self._back_pressure.must_wait(self._now())
        more = not (self._arrived or waiting_for_merge) and scanner_input.read(
            slice_s, most_bytes, waits=self.waits
        )
        self.behind = more and self._lag.backlog.age_s > _BEHIND_S
        self._flush_if_due(scanner_input, full=scanner_input.scanner.pending_bytes >= most_bytes)
        return more

    def _resume(self) -> ScannerInput | None:
        """Start where the last committed flush ended, once that is known for certain."""
        if self._assignment is None:
            return None
        cluster, positions = self._clients.cluster, self._positions
        if self._resume_at is None:
            # Not the last stable offset: the previous owner's last transaction may yet commit.
            self._resume_at = cluster.end_offsets([positions.partition])[positions.partition]
            self._waiting.started_at = self._now()
        if positions.next_offset < self._resume_at:
            if self._waiting.restart_if_due(self._now()):
                log.warning(
                    "scan is waiting for an open transaction at offset %d of %s. "
                    "If it stays open, find it with kafka-transactions.sh.",
                    *(positions.next_offset, positions.partition),
                )
            return None
        partitions = self._assignment.partitions
        starts = cluster.beginning_offsets(
            [each for each in partitions if each not in positions.offsets.next]
        )
        starts |= {
            each: positions.offsets.next[each] for each in partitions if each in positions.offsets.next
        }
        # A replica that says it is ready must have its lag to show.
        self._lag.note(starts, cluster.end_offsets(starts), (), self._now())
        scanner = Scanner(self._plan, self._batch_reader, starts, self._now(), positions.policy)
        self._scanner_input = ScannerInput(scanner, self._clients, self._stats, self._end_offsets)
        self._schedule.note_check(self._now())
        self._stats.scan.ready = True
        return self._scanner_input

    def _adopt_thresholds(self, scanner: Scanner) -> None:
        """None is safe once keys may expire: merge would not know that this scanner relies on it."""
        positions = self._positions
        if self._adopted != positions.thresholds.encoded and not (
            self._plan.expire_s or "expire" in positions.sampler.facts
        ):
            self._adopted = dict(positions.thresholds.encoded)
            scanner.adopt_thresholds(
                each for shard in self._adopted for each in positions.thresholds.of(shard)
            )

    def _flush_if_due(self, scanner_input: ScannerInput, *, full: bool) -> None:
        scanner, stats, now = scanner_input.scanner, self._stats, self._now()
        urgent = full or (scanner_input.at_end and not self._arrived)
        has_changes = scanner.has_advanced or not self._announced
        if not (urgent or self._schedule.check_due(now, has_changes=has_changes)):
            return
        topics = self._check_topics()
        reached = {each: offset for each, offset in scanner.next_offsets.items() if each.topic in topics}
        ends = self._clients.cluster.end_offsets(reached)
        waiting = stats.waiting_for_merge or stats.registry_down
        self._lag.note(
            reached, ends, [] if waiting else list(filter(scanner_input.is_before_end, reached)), self._now()
        )
        require_not_truncated(reached, ends)
        scanner.event_times.note_end_offsets(reached, ends, now)
        backlog_s = self._lag.backlog.age_s if self.behind else 0.0
        if urgent or (
            not stats.waiting_for_merge
            and self._schedule.flush_due(now, has_changes=has_changes, backlog_s=backlog_s)
        ):
            self._flush(scanner_input, topics)

    def _check_topics(self) -> dict[str, TopicInfo]:
        known_ids = self._positions.offsets.topic_ids | self._positions.sampler.manifest.topic_ids
        topics = self._inputs.describe(known_ids, self._now())
        self._schedule.note_check(self._now())
        self._stats.connected = True
        if self._topics is None or topics.keys() != self._topics.keys():
            log.info("reading %s", ", ".join(sorted(topics)) or "nothing until a topic matches --topic")
            self._clients.member.subscribe(topics)
            self._stats.track_inputs(topics)
        self._topics = topics
        return topics

    def _flush(self, scanner_input: ScannerInput, topics: dict[str, TopicInfo]) -> None:
        scanner, writer, now = scanner_input.scanner, self._clients.writer, self._now()
        self._arrived = scanner_input.at_end
        self._schedule.note_flush(now)
        if scanner.next_offsets:
            pending, shuffled_bytes = scanner.pending, 0
            for fragment in scanner.flush(
                next(self._flush_ids),
                {name: topic.partitions for name, topic in topics.items()},
                {
                    each: self._plan.bounded and scanner_input.is_before_end(each)
                    for each in scanner.next_offsets
                },
                now,
                end_of_time=self._arrived and self._end_offsets is not None and self._end_offsets.end_of_time,
            ):
                writer.send([fragment])
                shuffled_bytes += len(fragment.value or b"")
            writer.send(self._position_writes(pending, scanner.next_offsets, topics))
            # The client retries a deleted topic's offsets until we give up. Without any, there is no fence.
            alive = {each: offset for each, offset in scanner.next_offsets.items() if each.topic in topics}
            self._commit([], alive or scanner.next_offsets)
            self._back_pressure.note_flush(scanner.next_offsets, now)
            self._count(pending, shuffled_bytes)
        self._announced = True

    def _position_writes(
        self, pending: PendingFlush, reached: dict[Partition, int], topics: dict[str, TopicInfo]
    ) -> list[Write]:
        positions = self._positions
        moved = {
            at: offset
            for at, offset in reached.items()
            if offset != pending.starts[at] or not self._announced
        }
        writes = [positions.offsets.write_next(partition, offset) for partition, offset in moved.items()]
        for name, topic in topics.items():
            # Brokers without topic ids gain them in an upgrade.
            if (known := positions.offsets.topic_ids.get(name)) in (None, NO_TOPIC_ID) and known != topic.id:
                writes.append(positions.offsets.write_topic_id(name, topic.id))
        if pending.counted and "counted" not in positions.sampler.facts:
            writes.append(positions.sampler.write_fact("counted"))
        if self._plan.expire_s and "expire" not in positions.sampler.facts:
            writes.append(positions.sampler.write_fact("expire"))
        return writes

    def _count(self, pending: PendingFlush, shuffled_bytes: int) -> None:
        stats = self._stats
        stats.shuffled_bytes += shuffled_bytes
        stats.consumed.update(pending.consumed)
        stats.skipped.update(pending.skipped)
        stats.unreadable.update(pending.unreadable)
        for topic, _, start, stop in pending.gaps:
            stats.lost[topic] += stop - start


class FlushSchedule:
    def __init__(self, plan: Plan, now: float) -> None:
        self._quiet = IntervalTimer(min(_QUIET_S, plan.interval_s))
        self._prompt = IntervalTimer(min(_FLUSH_S, plan.interval_s / 8))
        self._backlog = IntervalTimer(min(_BACKLOG_FLUSH_S, plan.interval_s / 2), now)
        # Only the passing of time closes the windows of a quiet stream, and expires its keys.
        timed = plan.definition.windows or plan.expire_s
        self._heartbeat = IntervalTimer(min(plan.interval_s, plan.heartbeat_s) if timed else plan.heartbeat_s)

    def check_due(self, now: float, *, has_changes: bool) -> bool:
        return self._quiet.is_due(now) or (has_changes and self._prompt.is_due(now))

    def flush_due(self, now: float, *, has_changes: bool, backlog_s: float) -> bool:
        """Ask just after a survey."""
        return (
            has_changes and (backlog_s <= _BACKLOG_S or self._backlog.is_due(now))
        ) or self._heartbeat.is_due(now)

    def note_check(self, now: float) -> None:
        self._quiet.started_at = self._prompt.started_at = now

    def note_flush(self, now: float) -> None:
        self._backlog.started_at = self._heartbeat.started_at = now
