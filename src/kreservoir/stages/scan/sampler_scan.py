"""One sampler's part of the scan stage: its topics, its scanner, its lag, and what it writes in a flush.

`Scan` does the I/O that the samplers share, and calls each of them inside `isolated`. So a failure that
concerns one sampler of a deployment pauses only that sampler, which tries again by itself.
"""

import logging
import math
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import NamedTuple

from kreservoir.core.errors import BadSettings, Failure, TopicFailure
from kreservoir.core.records import Partition, Write
from kreservoir.stages.context import SamplerContext
from kreservoir.stages.plan import EndOffsets
from kreservoir.stages.ports import Assignment
from kreservoir.stages.position_records import Incarnation
from kreservoir.stages.sampler_logs import logging_about
from kreservoir.stages.scan import resume
from kreservoir.stages.scan.flush_schedule import FlushSchedule
from kreservoir.stages.scan.input_topics import RETRY_S, InputTopics
from kreservoir.stages.scan.lag import BackPressure, LagTracker
from kreservoir.stages.scan.run_bounds import RunBounds
from kreservoir.stages.scan.scanner import PendingFlush, Scanner
from kreservoir.stages.scan.scanner_input import ScannerInput
from kreservoir.stages.stage import Clients

log = logging.getLogger(__name__)


class SentFlush(NamedTuple):
    """A flush in a transaction that has yet to commit."""

    pending: PendingFlush
    changed_offsets: dict[Partition, int]
    unmoved: set[Partition]
    shuffled_bytes: int


class SamplerScan:
    def __init__(self, context: SamplerContext, clients: Clients) -> None:
        self.plan, self.positions, self.stats = context.plan, context.positions, context.stats
        self.topics = InputTopics(self.plan, self.stats)
        self.schedule = FlushSchedule(self.plan, clients.now())
        self.input: ScannerInput | None = None
        """This is None until the sampler has resumed, and again whenever it discards what it has read."""
        self.stored_end_offsets: EndOffsets | None = None
        """Where a bounded run stops, by incarnation. It is None until scan has found out which those are."""
        self.must_check_topics = True
        self.advanced_at = -math.inf
        """When the sampler last had new records to flush."""
        self._context = context
        self._clients = clients
        self._back_pressure = BackPressure(self.positions.offsets, self.plan.interval_s, self.stats)
        self._bounds: RunBounds | None = None
        self._last_scanner: Scanner | None = None
        self._refused_ahead: set[Partition] = set()
        self._paused_until = -math.inf
        self.discard_uncommitted()

    @contextmanager
    def isolated(self) -> Iterator[None]:
        with logging_about(self.plan.names.sampler):
            try:
                try:
                    yield
                except TopicFailure as failure:
                    self.topics.pause(failure, self._clients.now())
                    self.must_check_topics = True
                    self.discard_uncommitted()
            except (BadSettings, Failure) as error:
                if not self._context.may_pause:
                    raise
                self._pause(str(error), math.inf if self.plan.process.bounded else RETRY_S)

    @property
    def is_paused(self) -> bool:
        return bool(self.stats.output_problem) or self._clients.now() < self._paused_until

    @property
    def has_changes(self) -> bool:
        return self.input is not None and (self.input.scanner.has_advanced or not self._has_flushed)

    @property
    def has_just_reached_end(self) -> bool:
        return self.input is not None and not self._flushed_to_end and self.input.at_end

    def stop_at(self, end_offsets: EndOffsets) -> None:
        self._bounds = RunBounds(end_offsets)
        self._flushed_to_end = False
        self._update_end_offsets()

    def discard_uncommitted(self) -> None:
        if self.input:
            self.input.stop()
            self._last_scanner = self.input.scanner
        self.input = None
        self.topic_ids: dict[Partition, str] = {}
        """The partitions that the scanner reads, each with the id that its topic had when that began."""
        self.positions_end: int | None = None
        """The sampler may resume once the positions topic has been read to this offset."""
        self.lag = LagTracker(self.stats)
        self._new_incarnations: dict[Partition, Incarnation] = {}
        self._adopted_thresholds: dict[int, bytes] = {}
        self._has_flushed = False
        self._flushed_to_end = False
        """Whether a flush has reached the end offsets of a bounded run."""
        self.stats.waiting_for_merge = False

    def discard_if_outdated(self) -> None:
        if self.positions.sampler.is_reset and self._paused_until != math.inf:
            with logging_about(self.plan.names.sampler):
                self._pause("it has been reset. Restart this replica to start the sampler again.", math.inf)
        if self.input is None:
            return
        if self.input.refused_ahead:
            self._refused_ahead, self.must_check_topics = self.input.refused_ahead, True
            self.discard_uncommitted()
        elif self.input.scanner.policy is not self.positions.policy or self.stats.output_problem:
            self.discard_uncommitted()  # A flush must not mix old and new masks or erasure rules.

    def follow_topics(self, assignment: Assignment | None) -> None:
        """Discard what was read if one of the topics, which were just described, is gone or re-created."""
        self.must_check_topics = False
        if self.input and assignment and self.readable_partitions(assignment) != self.topic_ids:
            self.discard_uncommitted()
        self._update_end_offsets()

    def readable_partitions(self, assignment: Assignment) -> dict[Partition, str]:
        topics = self.topics.readable
        assigned = (each for topic in topics for each in assignment.by_topic.get(topic, ()))
        return resume.readable_partitions(assigned, topics, self.positions.offsets)

    def resume(self, topic_ids: dict[Partition, str], all_ends: Mapping[Partition, int]) -> None:
        """Start reading these partitions where the last committed flush ended."""
        stored, topics, now = self.positions.offsets, self.topics.readable, self._clients.now()
        ends = {each: all_ends[each] for each in topic_ids if each in all_ends}
        # A former leader may report an old end, so the current one must have refused the offset too.
        # A bounded run would never ask it.
        suspects = ends.keys() if self._bounds else ends.keys() & self._refused_ahead
        truncated = {each: ends[each] for each in suspects if ends[each] < stored.next.get(each, 0)}
        points = resume.resume_points(topic_ids, truncated, topics, stored, self._clients.cluster)

        starts = {each: point.offset for each, point in points.items()}
        numbers = {each: point.incarnation.number for each, point in points.items()}
        scanner = Scanner(self.plan, self._context.batch_reader, starts, now, self.positions.policy, numbers)
        if self._last_scanner:
            scanner.inherit_silence(self._last_scanner)
        self.topic_ids, self._last_scanner, self._refused_ahead = topic_ids, None, set()
        self._new_incarnations = {
            each: point.incarnation
            for each, point in points.items()
            if point.incarnation != stored.incarnation_of(each)
        }
        self._back_pressure.keep_only(scanner.stored_next_offsets)
        # The lag metrics must be there by the time that the replica reports ready.
        self.lag.note(starts, starts | ends, (), now)
        self.input = ScannerInput(scanner, self._clients, self.stats, self.isolated)
        if not starts:
            self.stats.registry_problem = None
        self._update_end_offsets()

    def prepare_to_read(self, scanner: Scanner) -> bool:
        """Give the scanner merge's thresholds, and return whether it may read on.

        A threshold is the rank that a record must beat to enter its key's sample. Adopting them is unsafe
        once keys can expire: merge could drop a key whose threshold the scanner still uses.
        """
        shared = self.positions.thresholds
        may_expire = self.plan.expire_s or "expire" in self.positions.sampler.facts
        if self._adopted_thresholds != shared.encoded and not may_expire:
            self._adopted_thresholds = dict(shared.encoded)
            scanner.adopt_thresholds(each for shard in shared.encoded for each in shared.for_shard(shard))
        return not (self._back_pressure.must_wait(self._clients.now()) or self._flushed_to_end)

    def send_flush(self, scanner_input: ScannerInput, flush_id: bytes) -> SentFlush:
        """Add a flush and the next input offsets to the open transaction."""
        scanner, writer, now = scanner_input.scanner, self._clients.writer, self._clients.now()
        self._flushed_to_end = scanner_input.at_end
        self.schedule.note_flush(now)
        if scanner.has_advanced:
            self.advanced_at = now
        pending, offsets, shuffled_bytes = scanner.pending, scanner.next_offsets, 0
        unmoved = {each for each, _ in offsets.items() & pending.starts.items()}
        changed = {each: offsets[each] for each in offsets if each not in unmoved or not self._has_flushed}
        if offsets:
            is_bounded = self.plan.process.bounded
            held = {each for each in offsets if is_bounded and scanner_input.is_before_end(each)}
            end_of_time = self._flushed_to_end and self._bounds is not None and self._bounds.end.end_of_time
            inputs = self.topics.partition_counts
            for fragment in scanner.flush(flush_id, inputs, held, now, end_of_time=end_of_time):
                writer.send([fragment])
                shuffled_bytes += len(fragment.value or b"")
            writer.send(self._position_writes(pending, changed))
        return SentFlush(pending, changed, unmoved, shuffled_bytes)

    def note_committed(self, scanner: Scanner, sent: SentFlush, now: float) -> None:
        stats, pending = self.stats, sent.pending
        if scanner.next_offsets:
            self._back_pressure.note_flush(scanner.stored_next_offsets, now)
        stats.restarted.update(resume.log_new_incarnations(self._new_incarnations, self.positions.offsets))
        stats.shuffled_bytes += sent.shuffled_bytes
        stats.consumed.update(pending.consumed)
        stats.skipped.update(pending.skipped)
        stats.unreadable.update(pending.unreadable)
        stats.future.update(pending.future)
        for topic, number, start, stop in pending.gaps:
            stats.lost[Partition(topic, number).in_kafka.topic] += stop - start
        not_read = {each.topic for each in sent.unmoved if stats.lag.get(each)}
        self.topics.note_commit(not_read)
        if stats.failure and (pending.consumed or not not_read):
            log.info("the sampler is no longer paused")
            stats.failure = None
        self._has_flushed, self._new_incarnations = True, {}

    def _pause(self, reason: str, seconds: float) -> None:
        if reason != self.stats.failure:
            log.error("%s The sampler is paused, and the others go on.", reason.rstrip(".") + ".")
        self.stats.failure, self._paused_until = reason, self._clients.now() + seconds
        self._context.batch_reader.restart_mask_check()
        self.discard_uncommitted()

    def _update_end_offsets(self) -> None:
        has_no_topics = not (self.must_check_topics or self.topics.subscription)
        if self._bounds is None or not (self.input or has_no_topics):
            return
        names = self.input.scanner.stored_names if self.input else {}
        self._bounds.follow(self.topics.readable)
        self.stored_end_offsets = self._bounds.by_incarnation(self.positions.offsets, names)
        if self.input:
            self.input.end_offsets = self._bounds.end

    def _position_writes(self, pending: PendingFlush, offsets: dict[Partition, int]) -> list[Write]:
        positions = self.positions
        writes = [positions.offsets.write_incarnation(*each) for each in self._new_incarnations.items()]
        writes += [positions.offsets.write_next(*each) for each in offsets.items()]
        if pending.counted and "counted" not in positions.sampler.facts:
            writes.append(positions.sampler.write_fact("counted"))
        if self.plan.expire_s and "expire" not in positions.sampler.facts:
            writes.append(positions.sampler.write_fact("expire"))
        return writes
