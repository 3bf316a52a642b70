"""Reads topics for `sample`, from the first record in a time range to the current end offsets.

It requests only metadata, offsets and records, so it needs only the ACLs Describe and Read on the topics.

Records may be left out because they wait behind an open transaction, have no timestamp, or come later than
`--grace` allows. Each cause gets a warning. The last two can lie outside the offsets that are read, so a few
records before and after those offsets are looked at first.
"""

import logging
import time
from collections.abc import Iterator
from contextlib import closing
from threading import Event

import numpy as np

from kreservoir.core.errors import Failure
from kreservoir.core.fields.batch import record_times
from kreservoir.core.fields.times import NO_TIME
from kreservoir.core.formats.flush import Gap
from kreservoir.core.formats.state import MAX_TIME_MS, MIN_TIME_MS
from kreservoir.core.records import Batch, Partition
from kreservoir.edges.kafka.admin.cluster import KafkaCluster
from kreservoir.edges.kafka.connection import Connection
from kreservoir.edges.kafka.errors import with_retries
from kreservoir.edges.kafka.read_to_end import Ranges, log_ranges, read_ranges
from kreservoir.edges.kafka.reader import KafkaReader
from kreservoir.edges.kafka.time_search import MARGIN_OFFSETS, first_offsets_at, margins_before, timestamps
from kreservoir.edges.service.one_pass.one_pass import InputSection
from kreservoir.edges.service.samplers import exclusion_warnings, find_inputs
from kreservoir.stages.offline.local_merge import TimeRange
from kreservoir.stages.plan import SamplerPlan
from kreservoir.stages.ports import partitions_of

log = logging.getLogger(__name__)

_MIN_OFFSETS_FOR_GRACE_HINT = 1_000_000


class TopicInput:
    def __init__(
        self, connection: Connection, plan: SamplerPlan, within: TimeRange, grace_ms: int | None
    ) -> None:
        """Timestamps can be out of order, so by default each partition is read to its end.

        With `grace_ms`, a partition instead ends at its first record that is `grace_ms` later than the range.
        """
        self._plan = plan
        self._within = within
        self._cluster = cluster = KafkaCluster(connection)
        self._began_ms = int(time.time() * 1000)
        topics = with_retries(lambda: find_inputs(plan, cluster))
        for warning in exclusion_warnings(plan, cluster, topics):
            log.warning("%s", warning)
        if not topics:
            flags = "--topic or --exclude-topic" if plan.excluded_topics else "--topic"
            raise Failure(f"no topic matches {', '.join(plan.topics)}. Correct {flags}.")
        self.name = ", ".join(sorted(topics)) if len(topics) <= 3 else f"{len(topics):,} topics"
        self.gaps: list[Gap] = []
        self.has_left_out = False
        self._untimed = 0

        # The high watermarks are taken first, so a stable offset is below one only behind a transaction.
        partitions = partitions_of(topics)
        high_watermarks = with_retries(lambda: cluster.end_offsets(partitions))
        logs = log_ranges(cluster, partitions, stable=True)
        self.is_empty = all(start >= end for start, end in logs.values())
        self._starts = {partition: start for partition, (start, _) in logs.items()}
        self._stops = {partition: end for partition, (_, end) in logs.items()}
        if within.since != MIN_TIME_MS:
            self._start_at(within.since, logs)
        if within.until != MAX_TIME_MS:
            self._stop_after(within.until, grace_ms)
        self._stops = {each: max(stop, self._starts[each]) for each, stop in self._stops.items()}
        self._check_after_stops(logs)
        self._warn_of_open_transactions(logs, high_watermarks)
        self._next_offsets = dict(self._starts)

    def sections(self, interrupted: Event) -> Iterator[InputSection]:
        yield InputSection(self._plan.definition, self._starts, self._batches(interrupted))

    def fraction_read(self) -> float | None:
        before = sum(self._starts.values())
        return (sum(self._next_offsets.values()) - before) / max(1, sum(self._stops.values()) - before)

    def is_final(self, start: int, end: int) -> bool:
        """A window is final if it lies inside the range, and its grace period was over when reading began."""
        closed = self._began_ms - (self._plan.definition.grace_ms or 0)
        return self._within.since <= start and end <= min(self._within.until, closed)

    def _start_at(self, since: int, logs: Ranges) -> None:
        """Find the starts, and count the records without a timestamp that lie just before them."""
        with self._open_reader() as reader:
            self._starts = first_offsets_at(self._cluster, reader, logs, since)
            for _, times in timestamps(reader, margins_before(self._starts, logs)):
                self._untimed += int(np.count_nonzero(times == NO_TIME))

    def _stop_after(self, until: int, grace_ms: int | None) -> None:
        time_ms = until + (grace_ms or 0)
        found = with_retries(lambda: self._cluster.offsets_for_time(list(self._stops), time_ms))
        early = {partition: min(offset, self._stops[partition]) for partition, offset in found.items()}
        if grace_ms is not None:
            self._stops = early
        elif (beyond := sum(self._stops.values()) - sum(early.values())) > _MIN_OFFSETS_FOR_GRACE_HINT:
            log.info(
                "the %s offsets after --until are read too, in case a record came late; "
                "--grace 5m would stop five minutes after it",
                f"{beyond:,}",
            )

    def _check_after_stops(self, logs: Ranges) -> None:
        margins = {each: (at, min(logs[each][1], at + MARGIN_OFFSETS)) for each, at in self._stops.items()}
        if all(start >= stop for start, stop in margins.values()):
            return
        with self._open_reader() as reader:
            late = sum(int(self._within.contains(times).sum()) for _, times in timestamps(reader, margins))
        if late:
            self._warn(
                f"--grace leaves out at least {_records(late)} of the time range, written after a record "
                "with a later timestamp. Raise --grace, or omit it to read each partition to its end."
            )

    def _warn_of_open_transactions(self, logs: Ranges, high_watermarks: dict[Partition, int]) -> None:
        # The record at the last stable offset is the transaction's own.
        waiting = {
            partition: count
            for partition, (_, stable) in logs.items()
            if self._stops[partition] == stable and (count := high_watermarks[partition] - stable - 1) > 0
        }
        if waiting:
            worst = max(waiting, key=waiting.__getitem__)
            others = f" and in {len(waiting) - 1:,} more" * (len(waiting) > 1)
            self._warn(
                f"the sample leaves out up to {_records(sum(waiting.values()))} behind an open transaction, "
                f"at offset {logs[worst][1]} of {worst}{others}. Try again when it has ended. If it does not "
                "end, look for a hanging transaction with kafka-transactions.sh."
            )

    def _warn(self, message: str) -> None:
        self.has_left_out = True
        log.warning("%s", message)

    def _open_reader(self) -> closing[KafkaReader]:
        buffer_bytes = self._plan.process.budget.cache_bytes // 2  # A 64th of --memory, as in `run`.
        return closing(KafkaReader(self._cluster.connection, "kreservoir.sample", buffer_bytes=buffer_bytes))

    def _batches(self, interrupted: Event) -> Iterator[Batch]:
        ranges = {partition: (start, self._stops[partition]) for partition, start in self._starts.items()}
        with (
            self._open_reader() as reader,
            closing(read_ranges(reader, ranges, self._skip_deleted)) as batches,
        ):
            for batch in batches:
                self._next_offsets |= batch.next_offsets()
                yield batch if self._within.is_all_time else self._in_range(batch)
                if interrupted.is_set():
                    break
        if self._untimed:
            self._warn(
                f"the time range leaves out at least {_records(self._untimed)} with no usable timestamp. To "
                "sample such records, omit --since and --until; --where can select by a time in a field."
            )

    def _in_range(self, batch: Batch) -> Batch:
        times = record_times(batch)
        self._untimed += int(np.count_nonzero(times == NO_TIME))
        return self._within.select(batch, times)

    def _skip_deleted(self, partition: Partition) -> int:
        """Record a gap, and return where to resume. Retention keeps deleting the start of a busy topic."""
        offset = self._next_offsets[partition]
        log_start = with_retries(lambda: self._cluster.beginning_offsets([partition]))[partition]
        resume = min(log_start, self._stops[partition])
        if resume > offset:
            log.warning(
                "offsets %d to %d of %s were deleted before they were read", offset, resume, partition
            )
            self.gaps.append((*partition, offset, resume))
            self._next_offsets[partition] = resume
        return self._next_offsets[partition]


def _records(count: int) -> str:
    return f"{count:,} record{'s' * (count != 1)}"
