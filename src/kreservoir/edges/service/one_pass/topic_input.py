"""Topics as the input of one pass: from the first record in a range of time, to their ends as of now.

It asks only for metadata, offsets and records, which the ACLs Describe and Read on the topics allow.
"""

import logging
import time
from collections.abc import Iterator
from contextlib import closing
from threading import Event

import numpy as np
from numpy.typing import NDArray

from kreservoir.core.errors import Failure
from kreservoir.core.fields.times import from_timestamps
from kreservoir.core.formats.flush import Gap
from kreservoir.core.formats.state import AFTER_TIME, BEFORE_TIME
from kreservoir.core.log import Batch, Partition
from kreservoir.edges.kafka.admin.cluster import KafkaCluster
from kreservoir.edges.kafka.connection import Connection, connect
from kreservoir.edges.kafka.reader import KafkaReader
from kreservoir.edges.kafka.retry import patiently
from kreservoir.edges.service.one_pass.one_pass import Stretch
from kreservoir.edges.service.samplers import find_inputs
from kreservoir.stages.offline.one_pass import TimeRange
from kreservoir.stages.plan import Plan
from kreservoir.stages.scan.inputs import partitions_of

log = logging.getLogger(__name__)

_BATCH = 4000
_BATCH_WAIT_S = 0.05
_STALL_S = 60.0
_WORTH_SKIPPING = 1_000_000


class TopicInput:
    def __init__(self, connection: Connection, plan: Plan, within: TimeRange, grace_ms: int | None) -> None:
        """Timestamps need not rise, so a record of the range may lie anywhere after the first one.

        With `grace_ms`, a partition ends at its first record that is that much later than the range.
        """
        self._connection, self._plan, self._within = connection, plan, within
        self._cluster = cluster = KafkaCluster(connect(connection))
        self._began_ms = int(time.time() * 1000)
        topics = patiently(lambda: find_inputs(plan, cluster))
        if not topics:
            raise Failure(f"no topic matches {', '.join(plan.topics)}. Correct --topic.")
        self.name = ", ".join(sorted(topics)) if len(topics) <= 3 else f"{len(topics):,} topics"
        self.gaps: list[Gap] = []

        partitions = partitions_of(topics)
        self._stops = patiently(lambda: cluster.ends(partitions, stable=True))
        firsts = patiently(lambda: cluster.starts(partitions))
        self.is_empty = all(firsts[each] >= self._stops[each] for each in partitions)
        self._starts = firsts if within.since == BEFORE_TIME else self._offsets_at(within.since)
        if within.until != AFTER_TIME:
            self._stop_after(within.until, grace_ms)
        self._stops = {each: max(stop, self._starts[each]) for each, stop in self._stops.items()}
        self._reached = dict(self._starts)

    def stretches(self, interrupted: Event) -> Iterator[Stretch]:
        yield Stretch(self._plan.definition, self._starts, self._batches(interrupted))

    def fraction_read(self) -> float | None:
        before = sum(self._starts.values())
        return (sum(self._reached.values()) - before) / max(1, sum(self._stops.values()) - before)

    def is_final(self, start: int, end: int) -> bool:
        """A window is, if the range holds all of it and its grace had passed when we began."""
        closed = self._began_ms - (self._plan.definition.grace_ms or 0)
        return self._within.since <= start and end <= min(self._within.until, closed)

    def _offsets_at(self, time_ms: int) -> dict[Partition, int]:
        found = patiently(lambda: self._cluster.offsets_at(list(self._stops), time_ms))
        return {partition: min(offset, self._stops[partition]) for partition, offset in found.items()}

    def _stop_after(self, until: int, grace_ms: int | None) -> None:
        early = self._offsets_at(until + (grace_ms or 0))
        if grace_ms is not None:
            self._stops = early
        elif (beyond := sum(self._stops.values()) - sum(early.values())) > _WORTH_SKIPPING:
            log.info(
                "the %s offsets after --until are read too, in case a record came late; "
                "--grace 5m would stop five minutes after it",
                f"{beyond:,}",
            )

    def _batches(self, interrupted: Event) -> Iterator[Batch]:
        stops, within = self._stops, self._within
        unread = {partition for partition, start in self._starts.items() if start < stops[partition]}
        if not unread:
            return
        with closing(KafkaReader(self._connection, "kreservoir.sample")) as reader:
            reader.start({partition: self._starts[partition] for partition in unread})
            moved_at = time.monotonic()
            while unread and not interrupted.is_set():
                batch = reader.read(_BATCH, _BATCH_WAIT_S).before(stops)
                self._reached |= (reached := batch.reached())
                reader.start({partition: self._skip_deleted(partition) for partition in batch.out_of_range})
                moved = [*reached, *batch.out_of_range]
                reader.stop(done := [each for each in moved if self._reached[each] >= stops[each]])
                unread.difference_update(done)
                yield batch if within.is_all_time else within.of(batch, _timestamps(batch))
                if reached:
                    moved_at = time.monotonic()
                elif unread and time.monotonic() - moved_at > _STALL_S:
                    raise Failure(f"reading {min(unread)} has stalled. Check that its leader is up.")

    def _skip_deleted(self, partition: Partition) -> int:
        """Retention trims the start of a busy topic all the time, which is just where we begin."""
        reached = self._reached[partition]
        first = min(patiently(lambda: self._cluster.starts([partition]))[partition], self._stops[partition])
        if first > reached:
            log.warning(
                "offsets %d to %d of %s were deleted before they were read", reached, first, partition
            )
            self.gaps.append((*partition, reached, first))
            self._reached[partition] = first
        return self._reached[partition]


def _timestamps(batch: Batch) -> NDArray[np.int64]:
    return from_timestamps(np.array([record.timestamp()[1] for record in batch.records], np.int64))
