"""Finds the offset at which a time begins in each partition, and checks the broker's answer.

A broker searches only one segment, and picks one without timestamps by its modification time. It then answers
that the partition has no record of that time or later, although the segments after it may be full of them.
"""

from collections.abc import Iterator
from contextlib import closing

import numpy as np
from numpy.typing import NDArray

from kreservoir.core.fields.batch import record_times
from kreservoir.core.records import Partition
from kreservoir.edges.kafka.admin.cluster import KafkaCluster
from kreservoir.edges.kafka.errors import with_retries
from kreservoir.edges.kafka.read_to_end import Ranges, preview, read_ranges
from kreservoir.stages.ports import Reader

MARGIN_OFFSETS = 100
"""How many offsets before or after a time range are read, to find records that the range has missed."""


def first_offsets_at(
    cluster: KafkaCluster, reader: Reader, logs: Ranges, time_ms: int
) -> dict[Partition, int]:
    """Return each partition's first offset at `time_ms` or later, or else its end in `logs`."""
    answers = with_retries(lambda: cluster.offsets_for_time(list(logs), time_ms))
    starts = {partition: min(offset, logs[partition][1]) for partition, offset in answers.items()}
    missed = {
        partition: (logs[partition][0], starts[partition])
        for partition, times in timestamps(reader, margins_before(starts, logs))
        if (times >= time_ms).any()
    }

    def log_start(partition: Partition) -> int:
        return with_retries(lambda: cluster.beginning_offsets([partition]))[partition]

    found: dict[Partition, int] = {}
    with closing(read_ranges(reader, missed, log_start, has_enough=found.__contains__)) as batches:
        for batch in batches:
            is_in_range = record_times(batch) >= time_ms
            for partition, start, stop in batch.runs:
                if is_in_range[start:stop].any():
                    row = start + is_in_range[start:stop].argmax()
                    found.setdefault(partition, int(batch.offsets[row]))
    return starts | found


def margins_before(starts: dict[Partition, int], logs: Ranges) -> Ranges:
    return {each: (max(logs[each][0], start - MARGIN_OFFSETS), start) for each, start in starts.items()}


def timestamps(reader: Reader, ranges: Ranges) -> Iterator[tuple[Partition, NDArray[np.int64]]]:
    """Yield the timestamps of the records in a few short ranges."""
    with closing(preview(reader, ranges)) as batches:
        for batch in batches:
            times = record_times(batch)
            yield from ((partition, times[start:stop]) for partition, start, stop in batch.runs)
