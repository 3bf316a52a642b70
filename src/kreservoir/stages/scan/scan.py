"""The scan stage: read this replica's share of the input, and flush the result to the shuffle topic.

A `Scanner` counts the records of each key, and picks the candidates for its sample. A flush is what the
scanner has gathered since the last flush. The merge stage reads it from the shuffle topic. This module
decides when to read and when to flush, and does the I/O.

A flush is written in one transaction with the next input offsets, which go to the positions topic. After a
crash or a rebalance, scan resumes from those offsets, so each record is in exactly one flush.
"""

import logging
from itertools import count, islice

from kreservoir.core.errors import TopicFailure, TryAgain
from kreservoir.core.records import Partition, Write
from kreservoir.stages.context import ReplicaContext
from kreservoir.stages.plan import EndOffsets
from kreservoir.stages.positions import Incarnation
from kreservoir.stages.scan import resume
from kreservoir.stages.scan.flush_schedule import FlushSchedule
from kreservoir.stages.scan.input_topics import InputTopics
from kreservoir.stages.scan.lag import STALL_S, BackPressure, LagTracker
from kreservoir.stages.scan.run_bounds import RunBounds
from kreservoir.stages.scan.scanner import PendingFlush, Scanner
from kreservoir.stages.scan.scanner_input import ScannerInput
from kreservoir.stages.stage import Clients, Stage
from kreservoir.stages.timer import IntervalTimer

log = logging.getLogger(__name__)

_BURST_S = 1.0
"""A backlog younger than this may be only a burst, and is no reason to give scan more time than merge."""


class Scan(Stage):
    def __init__(self, context: ReplicaContext, clients: Clients) -> None:
        super().__init__("scan", clients, context.stats, context.stats.scan)
        self._plan = plan = context.plan
        self._positions = context.positions
        self._batch_reader = context.batch_reader
        self._flush_ids = (f"{context.instance}/{number}".encode() for number in count(1))
        self._inputs = InputTopics(
            plan, self._positions.sampler.manifest.topic_ids, clients.cluster, self._stats
        )
        self._subscription: set[str] | None = None
        self._must_check_topics = True
        self._schedule = FlushSchedule(plan, self._now())
        self._back_pressure = BackPressure(self._positions.offsets, plan.interval_s, self._stats)
        self._warning_timer = IntervalTimer(STALL_S)
        self._bounds: RunBounds | None = None
        self._scanner_input: ScannerInput | None = None
        self._last_scanner: Scanner | None = None
        self._refused_ahead: set[Partition] = set()
        self.stored_end_offsets: EndOffsets | None = None
        """Where a bounded run stops, by incarnation. It is None until scan has found out which those are."""
        self.has_backlog = False
        """Whether scan is working through a backlog."""
        self.may_block = True
        """Whether scan may block until records arrive. It may not while merge is busy and scan is not."""
        self._discard_uncommitted()

    def stop_at(self, end_offsets: EndOffsets) -> None:
        self._bounds = RunBounds(end_offsets)
        self._flushed_to_end = False
        self._update_end_offsets()

    def finish(self) -> EndOffsets:
        """Flush what has been read, and return the input offsets that scan has reached, by incarnation."""
        if self._scanner_input and self._scanner_input.scanner.has_advanced:
            self._check_topics()
        if self._scanner_input is None:
            return EndOffsets({})
        if self._scanner_input.scanner.has_advanced:
            self._flush(self._scanner_input)
        return EndOffsets(self._scanner_input.scanner.stored_next_offsets)

    def _discard_uncommitted(self) -> None:
        if self._scanner_input:
            self._scanner_input.stop()
            self._last_scanner = self._scanner_input.scanner
        self._scanner_input = None
        self._topic_ids: dict[Partition, str] = {}
        """The partitions that the scanner reads, each with the id that its topic had when that began."""
        self._new_incarnations: dict[Partition, Incarnation] = {}
        self._lag = LagTracker(self._stats)
        self._positions_end: int | None = None
        self._adopted_thresholds: dict[int, bytes] = {}
        self._has_flushed = False
        self._flushed_to_end = False
        """Whether a flush has reached the end offsets of a bounded run."""
        self._stats.scan.ready = self._stats.waiting_for_merge = False

    def _obstacle(self) -> tuple[object, str] | None:
        positions, stalled = self._positions, self._stats.stalled
        if positions.next_offset < (self._positions_end or 0):
            return positions.next_offset, f"{positions.partition} cannot be read past an open transaction"
        if stalled and len(stalled) == len(self._topic_ids):
            return stalled, f"none of its input partitions, such as {stalled[0]}, delivers its records"
        return None

    def _work(self, slice_s: float) -> bool:
        try:
            return self._read_and_flush(slice_s)
        except TryAgain:
            self._must_check_topics = True  # The request may have failed because a topic is gone.
            raise
        except TopicFailure as failure:
            self._inputs.pause(failure, self._now())
            self._must_check_topics = True
            self._discard_uncommitted()
            self._clients.writer.abort()
            return True

    def _read_and_flush(self, slice_s: float) -> bool:
        self.has_backlog = False
        if self._scanner_input and self._scanner_input.scanner.policy is not self._positions.policy:
            self._discard_uncommitted()  # A flush must not mix old and new masks or erasure rules.
        is_check_due = not self._scanner_input and self._schedule.check_due(self._now(), has_changes=False)
        if self._must_check_topics or is_check_due:
            self._check_topics()
        scanner_input = self._scanner_input or self._resume()
        if scanner_input is None:
            self._stats.scan.ready = not self._subscription
            return False
        max_bytes = min(self._clients.writer.max_transaction_bytes(), self._plan.budget.flush_bytes)
        if not max_bytes:
            return False

        self._adopt_thresholds(scanner_input.scanner)
        is_paused = self._back_pressure.must_wait(self._now()) or self._flushed_to_end
        more = not is_paused and scanner_input.read(slice_s, max_bytes, may_block=self.may_block)
        if scanner_input.refused_ahead:
            self._refused_ahead, self._must_check_topics = scanner_input.refused_ahead, True
            self._discard_uncommitted()
            return True
        self.has_backlog = more and self._lag.backlog.age_s > _BURST_S
        self._flush_if_due(scanner_input, full=scanner_input.scanner.pending_bytes >= max_bytes)
        return more

    def _resume(self) -> ScannerInput | None:
        """Start reading where the last committed flush ended. Return None until that is known for certain."""
        if self._assignment is None or not self._has_read_positions():
            return None
        cluster, stored, topics = self._clients.cluster, self._positions.offsets, self._inputs.readable
        topic_ids = resume.readable_partitions(self._assignment.partitions, topics, stored)
        ends = resume.end_offsets(topic_ids, topics, cluster)
        # A former leader may report an old end, so the current one must have refused the offset too.
        # A bounded run would never ask it.
        suspects = ends.keys() if self._bounds else ends.keys() & self._refused_ahead
        truncated = {each: ends[each] for each in suspects if ends[each] < stored.next.get(each, 0)}
        points = resume.resume_points(topic_ids, truncated, topics, stored, cluster)

        starts = {each: point.offset for each, point in points.items()}
        numbers = {each: point.incarnation.number for each, point in points.items()}
        scanner = Scanner(
            self._plan, self._batch_reader, starts, self._now(), self._positions.policy, numbers
        )
        if self._last_scanner:
            scanner.inherit_silence(self._last_scanner)
        self._topic_ids, self._last_scanner, self._refused_ahead = topic_ids, None, set()
        self._new_incarnations = {
            each: point.incarnation
            for each, point in points.items()
            if point.incarnation != stored.incarnation_of(each)
        }
        self._back_pressure.keep_only(scanner.stored_next_offsets)
        # The lag metrics must be there by the time that the replica reports ready.
        self._lag.note(starts, starts | ends, (), self._now())
        self._scanner_input = ScannerInput(scanner, self._clients, self._stats)
        self._update_end_offsets()
        self._schedule.note_check(self._now())
        self._stats.scan.ready = True
        return self._scanner_input

    def _has_read_positions(self) -> bool:
        positions = self._positions
        if self._positions_end is None:
            # Read up to the high watermark, because the previous owner's last transaction may yet commit.
            self._positions_end = self._clients.cluster.end_offsets([positions.partition])[
                positions.partition
            ]
            self._warning_timer.started_at = self._now()
        if positions.next_offset < self._positions_end and self._warning_timer.restart_if_due(self._now()):
            log.warning(
                "scan waits: %s cannot be read past offset %d, where a transaction is still open. "
                "If it stays open, find it with kafka-transactions.sh.",
                *(positions.partition, positions.next_offset),
            )
        return positions.next_offset >= self._positions_end

    def _update_end_offsets(self) -> None:
        scanner_input = self._scanner_input
        if self._bounds is None or (scanner_input is None and self._subscription != set()):
            return
        names = scanner_input.scanner.stored_names if scanner_input else {}
        self._bounds.follow(self._inputs.readable)
        self.stored_end_offsets = self._bounds.by_incarnation(self._positions.offsets, names)
        if scanner_input:
            scanner_input.end_offsets = self._bounds.end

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
        self._check_topics()
        if scanner_input is not self._scanner_input:
            return
        offsets = scanner.next_offsets
        ends = resume.end_offsets(offsets, self._inputs.readable, self._clients.cluster)
        waiting = stats.waiting_for_merge or stats.registry_down
        reading = [] if waiting else list(filter(scanner_input.is_before_end, offsets))
        self._lag.note(offsets, ends, reading, self._now())
        scanner.event_times.note_end_offsets(offsets, ends, now)
        backlog_s = self._lag.backlog.age_s if self.has_backlog else 0.0
        is_due = self._schedule.flush_due(now, has_changes=has_changes, backlog_s=backlog_s)
        if urgent or (is_due and not stats.waiting_for_merge):
            self._flush(scanner_input)

    def _check_topics(self) -> None:
        """Describe the input topics, and discard what was read if one of them has gone or was re-created.

        The Kafka client silently follows a re-created topic, so scan calls this after it reads and before it
        commits what it read.
        """
        inputs = self._inputs
        inputs.refresh(self._now())
        self._schedule.note_check(self._now())
        self._stats.connected, self._must_check_topics = True, False
        if (subscription := inputs.subscription) != self._subscription:
            log.info("reading %s", ", ".join(sorted(subscription)) or "nothing until a topic matches --topic")
            self._clients.member.subscribe(subscription)
            self._subscription = subscription
        if self._scanner_input and self._assignment:
            readable = resume.readable_partitions(
                self._assignment.partitions, inputs.readable, self._positions.offsets
            )
            if readable != self._topic_ids:
                self._discard_uncommitted()
        self._update_end_offsets()

    def _flush(self, scanner_input: ScannerInput) -> None:
        scanner, writer, now = scanner_input.scanner, self._clients.writer, self._now()
        self._flushed_to_end = scanner_input.at_end
        self._schedule.note_flush(now)
        unmoved = {each for each, _ in scanner.next_offsets.items() & scanner.pending.starts.items()}
        if offsets := dict(scanner.next_offsets):
            pending, stored = scanner.pending, self._positions.offsets
            shuffled_bytes = 0
            held = {each for each in offsets if self._plan.bounded and scanner_input.is_before_end(each)}
            end_of_time = self._flushed_to_end and self._bounds is not None and self._bounds.end.end_of_time
            flush_id, inputs = next(self._flush_ids), self._inputs.partition_counts
            for fragment in scanner.flush(flush_id, inputs, held, now, end_of_time=end_of_time):
                writer.send([fragment])
                shuffled_bytes += len(fragment.value or b"")
            changed = {
                each: offsets[each] for each in offsets if each not in unmoved or not self._has_flushed
            }
            writer.send(self._position_writes(pending, changed))
            # The offset of a topic that was deleted a moment ago holds a commit up for seconds, so quiet
            # topics are left out. But a commit without any offset would not be fenced.
            self._commit([], changed or dict(islice(offsets.items(), 1)))
            self._back_pressure.note_flush(scanner.stored_next_offsets, now)
            self._stats.restarted.update(resume.log_new_incarnations(self._new_incarnations, stored))
            self._update_stats(pending, shuffled_bytes)
        self._inputs.note_commit({each.topic for each in unmoved if self._stats.lag.get(each)})
        self._has_flushed, self._new_incarnations = True, {}

    def _position_writes(self, pending: PendingFlush, offsets: dict[Partition, int]) -> list[Write]:
        positions = self._positions
        writes = [positions.offsets.write_incarnation(*each) for each in self._new_incarnations.items()]
        writes += [positions.offsets.write_next(*each) for each in offsets.items()]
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
        stats.future.update(pending.future)
        for topic, number, start, stop in pending.gaps:
            stats.lost[Partition(topic, number).in_kafka.topic] += stop - start
