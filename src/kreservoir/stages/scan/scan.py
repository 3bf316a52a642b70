"""The scan stage: read this replica's share of the input, and flush the result to the shuffle topic.

A `Scanner` counts the records of each key, and picks the candidates for its sample. A flush is what the
scanner has gathered since the last flush. The merge stage reads it from the shuffle topic. This module
decides when to read and when to flush, and does the I/O.

A flush is written in one transaction with the next input offsets, which go to the positions topic. After a
crash or a rebalance, scan resumes from those offsets, so each record is in exactly one flush.
"""

import logging
from itertools import count

from kreservoir.core.records import Partition, Write
from kreservoir.stages.context import ReplicaContext
from kreservoir.stages.plan import EndOffsets, Plan
from kreservoir.stages.ports import Topics
from kreservoir.stages.scan.input_topics import NO_TOPIC_ID, InputTopics
from kreservoir.stages.scan.lag import STALL_S, BackPressure, LagTracker, require_not_truncated
from kreservoir.stages.scan.scanner import PendingFlush, Scanner
from kreservoir.stages.scan.scanner_input import ScannerInput
from kreservoir.stages.stage import Clients, Stage
from kreservoir.stages.timer import IntervalTimer

log = logging.getLogger(__name__)

_BURST_S = 1.0
"""A backlog younger than this may be only a burst, and is no reason to give scan more time than merge."""
_FLUSH_S = 0.4
"""Flushing this often keeps the delay from record to snapshot close to `--interval`."""
_OLD_BACKLOG_S = 3.0
_BACKLOG_FLUSH_S = 5.0
"""Scan flushes only this often once a backlog is older than `_OLD_BACKLOG_S`, to catch up sooner."""
_QUIET_S = 2.0
"""The topics and their end offsets are checked this often when no records arrive."""


class Scan(Stage):
    def __init__(self, context: ReplicaContext, clients: Clients) -> None:
        super().__init__("scan", clients, context.stats.scan)
        self._plan = plan = context.plan
        self._positions = context.positions
        self._batch_reader = context.batch_reader
        self._stats = context.stats
        self._flush_ids = (f"{context.instance}/{number}".encode() for number in count(1))
        self._inputs = InputTopics(plan.topics, plan.names, clients.cluster)
        self._topics: Topics | None = None
        self._schedule = FlushSchedule(plan, self._now())
        self._back_pressure = BackPressure(self._positions.offsets, plan.interval_s, self._stats)
        self._warning_timer = IntervalTimer(STALL_S)
        self._end_offsets: EndOffsets | None = None
        self._scanner_input: ScannerInput | None = None
        self.has_backlog = False
        """Whether scan is working through a backlog."""
        self.may_block = True
        """Whether scan may block until records arrive. It may not while merge is busy and scan is not."""
        self._discard_uncommitted()

    def stop_at(self, end_offsets: EndOffsets) -> None:
        self._end_offsets = end_offsets
        self._flushed_to_end = False
        if self._scanner_input:
            self._scanner_input.end_offsets = end_offsets

    def finish(self) -> EndOffsets:
        """Flush what has been read, and return the input offsets that scan has reached."""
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
        self._positions_end: int | None = None
        self._adopted_thresholds: dict[int, bytes] = {}
        self._has_flushed = False
        self._flushed_to_end = False
        """Whether a flush has reached the end offsets of a bounded run."""
        self._stats.scan.ready = self._stats.waiting_for_merge = False

    def _work(self, slice_s: float) -> bool:
        self.has_backlog = False
        if self._scanner_input and self._scanner_input.scanner.policy is not self._positions.policy:
            self._discard_uncommitted()  # A flush must not mix old and new masks or erasure rules.
        is_check_due = not self._scanner_input and self._schedule.check_due(self._now(), has_changes=False)
        if self._topics is None or is_check_due:
            self._check_topics()
        scanner_input = self._scanner_input or self._resume()
        if scanner_input is None:
            self._stats.scan.ready = not self._topics
            return False
        max_bytes = min(self._clients.writer.max_transaction_bytes(), self._plan.budget.flush_bytes)
        if not max_bytes:
            return False

        self._adopt_thresholds(scanner_input.scanner)
        is_paused = self._back_pressure.must_wait(self._now()) or self._flushed_to_end
        more = not is_paused and scanner_input.read(slice_s, max_bytes, may_block=self.may_block)
        self.has_backlog = more and self._lag.backlog.age_s > _BURST_S
        self._flush_if_due(scanner_input, full=scanner_input.scanner.pending_bytes >= max_bytes)
        return more

    def _resume(self) -> ScannerInput | None:
        """Start reading where the last committed flush ended. Return None until that is known for certain."""
        if self._assignment is None:
            return None
        cluster, positions = self._clients.cluster, self._positions
        if self._positions_end is None:
            # Read up to the high watermark, because the previous owner's last transaction may yet commit.
            self._positions_end = cluster.end_offsets([positions.partition])[positions.partition]
            self._warning_timer.started_at = self._now()
        if positions.next_offset < self._positions_end:
            if self._warning_timer.restart_if_due(self._now()):
                log.warning(
                    "scan waits: %s cannot be read past offset %d, where a transaction is still open. "
                    "If it stays open, find it with kafka-transactions.sh.",
                    *(positions.partition, positions.next_offset),
                )
            return None
        partitions, stored = self._assignment.partitions, positions.offsets.next
        starts = cluster.beginning_offsets([each for each in partitions if each not in stored])
        starts |= {each: stored[each] for each in partitions if each in stored}
        # The lag metrics must be there by the time that the replica reports ready.
        self._lag.note(starts, cluster.end_offsets(starts), (), self._now())
        scanner = Scanner(self._plan, self._batch_reader, starts, self._now(), positions.policy)
        self._scanner_input = ScannerInput(scanner, self._clients, self._stats, self._end_offsets)
        self._schedule.note_check(self._now())
        self._stats.scan.ready = True
        return self._scanner_input

    def _adopt_thresholds(self, scanner: Scanner) -> None:
        """Give the scanner merge's thresholds: the rank that a record must beat to enter its key's sample.

        This is unsafe once keys can expire: merge could drop a key whose threshold the scanner still uses.
        """
        shared = self._positions.thresholds
        may_expire = self._plan.expire_s or "expire" in self._positions.sampler.facts
        if self._adopted_thresholds != shared.encoded and not may_expire:
            self._adopted_thresholds = dict(shared.encoded)
            scanner.adopt_thresholds(each for shard in shared.encoded for each in shared.for_shard(shard))

    def _flush_if_due(self, scanner_input: ScannerInput, *, full: bool) -> None:
        scanner, stats, now = scanner_input.scanner, self._stats, self._now()
        urgent = full or (scanner_input.at_end and not self._flushed_to_end)
        has_changes = scanner.has_advanced or not self._has_flushed
        if not (urgent or self._schedule.check_due(now, has_changes=has_changes)):
            return
        topics = self._check_topics()
        offsets = {each: offset for each, offset in scanner.next_offsets.items() if each.topic in topics}
        ends = self._clients.cluster.end_offsets(offsets)
        waiting = stats.waiting_for_merge or stats.registry_down
        reading = [] if waiting else list(filter(scanner_input.is_before_end, offsets))
        self._lag.note(offsets, ends, reading, self._now())
        require_not_truncated(offsets, ends)
        scanner.event_times.note_end_offsets(offsets, ends, now)
        backlog_s = self._lag.backlog.age_s if self.has_backlog else 0.0
        is_due = self._schedule.flush_due(now, has_changes=has_changes, backlog_s=backlog_s)
        if urgent or (is_due and not stats.waiting_for_merge):
            self._flush(scanner_input, topics)

    def _check_topics(self) -> Topics:
        """Describe the input topics, and subscribe again if the set of them has changed."""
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

    def _flush(self, scanner_input: ScannerInput, topics: Topics) -> None:
        scanner, writer, now = scanner_input.scanner, self._clients.writer, self._now()
        self._flushed_to_end = scanner_input.at_end
        self._schedule.note_flush(now)
        if offsets := scanner.next_offsets:
            pending = scanner.pending
            shuffled_bytes = 0
            inputs = {name: topic.partitions for name, topic in topics.items()}
            held = {each for each in offsets if self._plan.bounded and scanner_input.is_before_end(each)}
            end = self._end_offsets
            end_of_time = self._flushed_to_end and end is not None and end.end_of_time
            for fragment in scanner.flush(next(self._flush_ids), inputs, held, now, end_of_time=end_of_time):
                writer.send([fragment])
                shuffled_bytes += len(fragment.value or b"")
            writer.send(self._position_writes(pending, offsets, topics))
            # The client would retry the offsets of a deleted topic until it timed out, so they are left out.
            # If every topic is deleted, all offsets are sent, because a commit without offsets is not fenced.
            existing = {each: offset for each, offset in offsets.items() if each.topic in topics}
            self._commit([], existing or offsets)
            self._back_pressure.note_flush(offsets, now)
            self._update_stats(pending, shuffled_bytes)
        self._has_flushed = True

    def _position_writes(
        self, pending: PendingFlush, offsets: dict[Partition, int], topics: Topics
    ) -> list[Write]:
        positions = self._positions
        writes = [
            positions.offsets.write_next(partition, offset)
            for partition, offset in offsets.items()
            if offset != pending.starts[partition] or not self._has_flushed
        ]
        for name, topic in topics.items():
            # A stored NO_TOPIC_ID is replaced once a broker upgrade has given the topic a real id.
            if (known := positions.offsets.topic_ids.get(name)) in (None, NO_TOPIC_ID) and known != topic.id:
                writes.append(positions.offsets.write_topic_id(name, topic.id))
        if pending.counted and "counted" not in positions.sampler.facts:
            writes.append(positions.sampler.write_fact("counted"))
        if self._plan.expire_s and "expire" not in positions.sampler.facts:
            writes.append(positions.sampler.write_fact("expire"))
        return writes

    def _update_stats(self, pending: PendingFlush, shuffled_bytes: int) -> None:
        stats = self._stats
        stats.shuffled_bytes += shuffled_bytes
        stats.consumed.update(pending.consumed)
        stats.skipped.update(pending.skipped)
        stats.unreadable.update(pending.unreadable)
        for topic, _, start, stop in pending.gaps:
            stats.lost[topic] += stop - start


class FlushSchedule:
    """Decides when scan checks the cluster's topics and end offsets, and whether it then flushes."""

    def __init__(self, plan: Plan, now: float) -> None:
        self._quiet_check = IntervalTimer(min(_QUIET_S, plan.interval_s))
        self._busy_check = IntervalTimer(min(_FLUSH_S, plan.interval_s / 8))
        self._backlog_flush = IntervalTimer(min(_BACKLOG_FLUSH_S, plan.interval_s / 2), now)
        # Merge learns the time only from flushes, so even a quiet stream needs them for windows and expiry.
        timed = plan.definition.windows or plan.expire_s
        self._heartbeat = IntervalTimer(min(plan.interval_s, plan.heartbeat_s) if timed else plan.heartbeat_s)

    def check_due(self, now: float, *, has_changes: bool) -> bool:
        return self._quiet_check.is_due(now) or (has_changes and self._busy_check.is_due(now))

    def flush_due(self, now: float, *, has_changes: bool, backlog_s: float) -> bool:
        """Call this only when `check_due` was true, because `check_due` is what limits the flush rate."""
        is_deferred = backlog_s > _OLD_BACKLOG_S and not self._backlog_flush.is_due(now)
        return (has_changes and not is_deferred) or self._heartbeat.is_due(now)

    def note_check(self, now: float) -> None:
        self._quiet_check.started_at = self._busy_check.started_at = now

    def note_flush(self, now: float) -> None:
        self._backlog_flush.started_at = self._heartbeat.started_at = now
