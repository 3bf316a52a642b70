"""The scan stage: read this replica's share of the input, and flush the result to the shuffle topic.

Each sampler has a `Scanner`, which counts the records of each key, and picks the candidates for its sample. A
flush is what a scanner has gathered since its last flush. The merge stage reads it from the shuffle topic.
This module decides when to read and when to flush, and does the I/O that the samplers share.

The flushes that are due are written in one transaction with the next input offsets, which go to the positions
topic. After a crash or a rebalance, each sampler resumes from its own offsets, so each record is in exactly
one of its flushes.
"""

import logging
from collections.abc import Iterator
from itertools import count, islice

from kreservoir.core.errors import TopicFailure, TryAgain
from kreservoir.core.formats.flush import flush_id
from kreservoir.core.records import Partition
from kreservoir.stages.context import ReplicaContext
from kreservoir.stages.plan import EndOffsets
from kreservoir.stages.ports import Assignment, Reader, Topics
from kreservoir.stages.sampler_logs import logging_about
from kreservoir.stages.scan import resume
from kreservoir.stages.scan.flush_schedule import CheckSchedule
from kreservoir.stages.scan.input_topics import OwnTopics
from kreservoir.stages.scan.lag import STALL_S
from kreservoir.stages.scan.sampler_scan import SamplerScan
from kreservoir.stages.scan.scanner_input import ScannerInput
from kreservoir.stages.scan.shared_reading import SharedReading
from kreservoir.stages.scan.topic_patterns import resolve_all
from kreservoir.stages.stage import Clients, Stage
from kreservoir.stages.timer import IntervalTimer

log = logging.getLogger(__name__)

_BURST_S = 1.0
"""A backlog younger than this may be only a burst, and is no reason to give scan more time than merge."""
_LISTING_S = 5.0
"""Listing every topic is costly in a large cluster, so regular expressions are matched only this often."""
_MAX_LOGGED_TOPICS = 50


class Scan(Stage):
    def __init__(self, context: ReplicaContext, clients: Clients, backlog_reader: Reader) -> None:
        super().__init__("scan", clients, context.stats, context.stats.scan)
        self.samplers = [SamplerScan(each, clients) for each in context.samplers]
        self.has_backlog = False
        """Whether every sampler that gets records is working through a backlog."""
        self.may_block = True
        """Whether scan may block until records arrive. It may not while merge is busy and scan is not."""
        self._plan, self._positions, self._instance = context.plan, context.positions, context.instance
        self._flush_numbers = count(1)
        first = context.samplers[0]
        self._own_topics = OwnTopics(first.plan.names, first.positions.sampler.manifest.topic_ids)
        self._reading = SharedReading(
            clients.reader, backlog_reader, self._now, self._plan, context.gathering_s
        )
        self._subscription: set[str] | None = None
        self._topics: Topics = {}
        self._ends: dict[Partition, int] = {}
        self._must_check_topics = True
        self._checks = CheckSchedule(context.shortest_interval_s, context.gathering_s)
        self._listing_timer = IntervalTimer(_LISTING_S)
        self._warning_timer = IntervalTimer(STALL_S)

    def finish(self) -> dict[str, EndOffsets]:
        """Flush what has been read. Return the offsets that each sampler has reached, by its id."""
        if any(each.scanner.has_advanced for _, each in self._resumed()):
            self._check_topics()
            self._flush([(sampler, each) for sampler, each in self._resumed() if each.scanner.has_advanced])
        return {
            sampler.positions.sampler.id: EndOffsets(each.scanner.stored_next_offsets)
            for sampler, each in self._resumed()
        }

    def _resumed(self) -> Iterator[tuple[SamplerScan, ScannerInput]]:
        return ((sampler, sampler.input) for sampler in self.samplers if sampler.input)

    def _discard_uncommitted(self) -> None:
        for sampler in self.samplers:
            sampler.discard_uncommitted()
        self._reading.arrange((), {})
        self._stats.scan.ready = False

    def _obstacle(self) -> tuple[object, str] | None:
        positions = self._positions
        if any(positions.next_offset < (each.positions_end or 0) for each in self.samplers):
            return positions.next_offset, f"{positions.partition} cannot be read past an open transaction"
        stalled = [partition for each in self.samplers for partition in each.stats.stalled]
        if stalled and len(stalled) == sum(len(each.topic_ids) for each in self.samplers):
            return stalled, f"none of its input partitions, such as {stalled[0]}, delivers its records"
        return None

    def _work(self, slice_s: float) -> bool:
        try:
            return self._read_and_flush(slice_s)
        except TryAgain:
            self._must_check_topics = True  # The request may have failed because a topic is gone.
            raise
        except TopicFailure as failure:
            self._pause_topic(failure)
            return True

    def _pause_topic(self, failure: TopicFailure) -> None:
        """Pause a topic for every sampler that reads it. If none does, raise the failure."""
        if not (samplers := [each for each in self.samplers if failure.topic in each.topics.resolved]):
            raise failure
        for sampler in samplers:
            with sampler.isolated():
                raise failure

    def _read_and_flush(self, slice_s: float) -> bool:
        self.has_backlog = False
        for sampler in self.samplers:
            sampler.discard_if_outdated()
        is_check_due = not any(self._resumed()) and self._checks.is_due(self._now(), has_changes=False)
        if self._must_check_topics or is_check_due or any(each.must_check_topics for each in self.samplers):
            self._check_topics()
        if self._assignment is not None:
            self._resume(self._assignment)
        is_joined = self._assignment is not None and all(it.input or it.is_paused for it in self.samplers)
        self._stats.scan.ready = is_joined or not self._subscription
        resumed = list(self._resumed())
        max_bytes = min(self._clients.writer.max_transaction_bytes(), self._plan.budget.flush_bytes)
        self._reading.arrange(
            [it for sampler, it in resumed if sampler.prepare_to_read(it.scanner)], self._ends
        )
        if not (resumed and max_bytes):
            return False

        pending_bytes = sum(each.scanner.pending_bytes for _, each in resumed)
        more = self._reading.read(slice_s, pending_bytes, max_bytes, may_block=self.may_block)
        for sampler, _ in resumed:
            sampler.discard_if_outdated()
        self.has_backlog = more and self._are_all_behind()
        self._flush_if_due(full=self._reading.pending_bytes >= max_bytes, more=more)
        return more

    def _are_all_behind(self) -> bool:
        """Merge may be kept waiting only if no sampler that is current has records on their way."""
        now = self._now()
        current = [each for each in self.samplers if each.lag.backlog.age_s <= _BURST_S]
        is_live = any(now - each.advanced_at < 2 * each.plan.interval_s for each in current)
        return len(current) < len(self.samplers) and not is_live

    def _resume(self, assignment: Assignment) -> None:
        """Start each sampler that is not reading, once it is certain where its last committed flush ended."""
        waiting = [each for each in self.samplers if not (each.input or each.is_paused)]
        if not (waiting and self._has_read_positions(waiting)):
            return
        readable = {sampler: sampler.readable_partitions(assignment) for sampler in waiting}
        partitions = {partition: None for topic_ids in readable.values() for partition in topic_ids}
        ends = resume.end_offsets(partitions, self._topics, self._clients.cluster)
        self._ends |= ends
        self._reading.restart(partitions)
        for sampler, topic_ids in readable.items():
            with sampler.isolated():
                sampler.resume(topic_ids, ends)
        if len(waiting) == len(self.samplers):
            self._checks.note_check(self._now())

    def _has_read_positions(self, waiting: list[SamplerScan]) -> bool:
        positions, partition = self._positions, self._positions.partition
        if any(sampler.positions_end is None for sampler in waiting):
            # Read up to the high watermark, because the previous owner's last transaction may yet commit.
            end = self._clients.cluster.end_offsets([partition])[partition]
            for sampler in waiting:
                sampler.positions_end = end
            self._warning_timer.started_at = self._now()
        has_read = all(positions.next_offset >= (sampler.positions_end or 0) for sampler in waiting)
        if not has_read and self._warning_timer.restart_if_due(self._now()):
            log.warning(
                "scan waits: %s cannot be read past offset %d, where a transaction is still open. "
                "If it stays open, find it with kafka-transactions.sh.",
                *(partition, positions.next_offset),
            )
        return has_read

    def _check_topics(self) -> None:
        """Describe the input topics, and discard what was read if one of them has gone or was re-created.

        The Kafka client silently follows a re-created topic, so scan calls this after it reads and before it
        commits what it read.
        """
        now, cluster = self._now(), self._clients.cluster
        if self._listing_timer.is_due(now):
            resolved = resolve_all([sampler.plan for sampler in self.samplers], cluster)
            for sampler, topics in zip(self.samplers, resolved, strict=True):
                with sampler.isolated():
                    sampler.topics.note_resolved(topics)
            self._listing_timer.started_at = now
        found = self._describe(now)
        self._own_topics.check(found, now)
        for sampler in self.samplers:
            with sampler.isolated():
                if not (sampler.stats.failure and self._plan.bounded):
                    sampler.topics.refresh(found, now)
        self._topics, self._stats.connected, self._must_check_topics = found, True, False
        self._checks.note_check(self._now())
        subscription = {topic for sampler in self.samplers for topic in sampler.topics.subscription}
        if subscription != self._subscription:
            listed = ", ".join(sorted(subscription)) if len(subscription) <= _MAX_LOGGED_TOPICS else ""
            many = (
                f"{len(subscription):,} topics" if subscription else "nothing until a topic matches --topic"
            )
            log.info("reading %s", listed or many)
            self._clients.member.subscribe(subscription)
            self._subscription = subscription
        for sampler in self.samplers:
            sampler.follow_topics(self._assignment)

    def _describe(self, now: float) -> Topics:
        while True:
            due = {topic for sampler in self.samplers for topic in sampler.topics.to_describe(now)}
            try:
                return self._clients.cluster.describe([*due, *self._own_topics.names])
            except TopicFailure as failure:
                self._pause_topic(failure)

    def _flush_if_due(self, *, full: bool, more: bool) -> None:
        now = self._now()
        # While the others read on, a sampler that has reached the end of a bounded run shares their flush.
        is_last = not more or all(each.at_end for _, each in self._resumed())
        is_urgent = full or (is_last and any(each.has_just_reached_end for each in self.samplers))
        has_changes = any(each.has_changes for each in self.samplers)
        if not (is_urgent or self._checks.is_due(now, has_changes=has_changes)):
            return
        self._check_topics()
        partitions = {
            partition: None for _, each in self._resumed() for partition in each.scanner.next_offsets
        }
        self._ends = resume.end_offsets(partitions, self._topics, self._clients.cluster)
        due = []
        for sampler, each in self._resumed():
            self._note_lag(sampler, each, now)
            backlog_s = sampler.lag.backlog.age_s if more else 0.0
            is_due = sampler.schedule.is_due(now, has_changes=sampler.has_changes, backlog_s=backlog_s)
            is_urgent = (full and each.scanner.pending_bytes > 0) or sampler.has_just_reached_end
            if is_urgent or (is_due and not sampler.stats.waiting_for_merge):
                due.append((sampler, each))
        self._flush(due)

    def _note_lag(self, sampler: SamplerScan, scanner_input: ScannerInput, now: float) -> None:
        offsets = scanner_input.scanner.next_offsets
        ends = {each: self._ends[each] for each in offsets if each in self._ends}
        waited_for = () if scanner_input.is_waiting else filter(scanner_input.is_before_end, offsets)
        reading = [each for each in waited_for if self._reading.is_reading(scanner_input, each)]
        with logging_about(sampler.plan.names.sampler):
            sampler.lag.note(offsets, ends, reading, self._now())
        scanner_input.scanner.event_times.note_end_offsets(offsets, ends, now)

    def _flush(self, due: list[tuple[SamplerScan, ScannerInput]]) -> None:
        now, sent = self._now(), []
        try:
            for sampler, each in due:
                number = next(self._flush_numbers)
                sent.append(
                    sampler.send_flush(each, flush_id(self._instance, number, sampler.positions.sampler.id))
                )
            if first := next((it.scanner.next_offsets for _, it in due if it.scanner.next_offsets), None):
                # The offset of a topic that was deleted a moment ago holds a commit up for seconds, so quiet
                # topics are left out. But a commit without any offset would not be fenced.
                changed = {partition for flush in sent for partition in flush.changed_offsets}
                self._commit([], self._group_offsets(changed or set(islice(first, 1))))
        except TopicFailure:
            self._discard_uncommitted()
            self._clients.writer.abort()
            raise
        for (sampler, each), flush in zip(due, sent, strict=True):
            with logging_about(sampler.plan.names.sampler):
                sampler.note_committed(each.scanner, flush, now)
        if due:
            self._divide_cache()

    def _group_offsets(self, partitions: set[Partition]) -> dict[Partition, int]:
        """The group has one offset for each partition, so lag monitors see the sampler that is last."""
        lowest: dict[Partition, int] = {}
        for _, each in self._resumed():
            for partition, offset in each.scanner.pending.starts.items():
                if partition in partitions:
                    lowest[partition] = min(offset, lowest.get(partition, offset))
        return lowest

    def _divide_cache(self) -> None:
        """Share out half of the cache of thresholds equally, and half by what each sampler could use."""
        caches = [each.scanner.tallies for _, each in self._resumed()]
        wanted = sum(1 + cache.wanted_cache_bytes for cache in caches)
        for cache in caches:
            share = (1 / len(caches) + (1 + cache.wanted_cache_bytes) / wanted) / 2
            cache.cache_bytes = int(share * self._plan.budget.cache_bytes)
