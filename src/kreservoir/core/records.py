"""The types of consumed and produced Kafka records. They depend on no Kafka client."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from itertools import pairwise
from typing import NamedTuple, Protocol, TypeVar

import msgspec
import numpy as np
from numpy.typing import NDArray

T = TypeVar("T")

Key = bytes | None
"""The key that a reservoir is kept for, as `--key-by` selects it. Text is held as UTF-8."""

Bytes = bytes | memoryview
"""A payload that may be a view, so that a large one need not be copied."""

Headers = list[tuple[str, bytes | None]]


class Partition(NamedTuple):
    """A partition of a topic, or one incarnation of it.

    If a topic is re-created, or a partition loses records that were read, the same offsets come to mean other
    records. The partition then begins a new incarnation. Wherever offsets are ranked or stored, incarnation N
    has the topic `NAME#N`, which no Kafka topic can be called. Incarnation 0 has the plain name.
    """

    topic: str
    number: int

    def __str__(self) -> str:
        return f"{self.topic}[{self.number}]"

    @property
    def incarnation(self) -> int:
        return int(self.topic.partition("#")[2] or 0)

    def in_incarnation(self, incarnation: int) -> "Partition":
        name = self.topic.partition("#")[0]
        return Partition(f"{name}#{incarnation}" if incarnation else name, self.number)

    @property
    def in_kafka(self) -> "Partition":
        """The partition as the brokers call it."""
        return self.in_incarnation(0)


def newest_incarnations(partitions: Iterable[Partition]) -> dict[Partition, int]:
    """Return the newest incarnation of each partition that is past its first, by its name in Kafka."""
    later = sorted((each.in_kafka, each.incarnation) for each in partitions if "#" in each.topic)
    return dict(later)


def by_topic(values: Mapping[Partition, T]) -> dict[str, dict[int, T]]:
    """Nest the values by topic and partition number, as JSON holds them."""
    nested: dict[str, dict[int, T]] = {}
    for (topic, number), value in values.items():
        nested.setdefault(topic, {})[number] = value
    return nested


def by_partition(nested: Mapping[str, Mapping[int, T]]) -> dict[Partition, T]:
    return {Partition(topic, n): value for topic, values in nested.items() for n, value in values.items()}


class Record(Protocol):
    """A consumed record. The Kafka client's `Message` fits this protocol, so it needs no copy or wrapper."""

    def key(self) -> bytes | None: ...

    def value(self) -> bytes | None: ...

    def headers(self) -> Headers | None: ...

    def timestamp(self) -> tuple[int, int]:
        """Return the timestamp's type, and its epoch milliseconds or -1 if the record has none."""


class PartitionRun(NamedTuple):
    """A slice of a batch, `records[start:stop]`, whose records all come from one partition."""

    partition: Partition
    start: int
    stop: int


@dataclass(frozen=True, slots=True)
class Batch:
    """Committed records, in offset order within each partition. `runs` covers all of them, in order."""

    records: Sequence[Record] = ()
    offsets: NDArray[np.int64] = field(default_factory=lambda: np.empty(0, np.int64))
    runs: Sequence[PartitionRun] = ()
    eof_offsets: dict[Partition, int] = field(default_factory=dict)
    """Partitions that were read up to their last stable offset, with that offset."""
    out_of_range: Sequence[Partition] = ()
    """Partitions whose next offset is not in the log. They deliver no more until they are started again."""

    @property
    def run_lengths(self) -> NDArray[np.intp]:
        return np.array([stop - start for _, start, stop in self.runs], np.intp)

    def next_offsets(self) -> dict[Partition, int]:
        """Return the next offset of each partition that moved, past transaction markers and aborted data."""
        reached = {run.partition: int(self.offsets[run.stop - 1]) + 1 for run in self.runs}
        for partition, end in self.eof_offsets.items():
            reached[partition] = max(end, reached.get(partition, 0))
        return reached

    def records_of(self, partition: Partition) -> Iterator[tuple[int, Record]]:
        """Yield the offset and the record of each of one partition's records."""
        for run in self.runs:
            if run.partition == partition:
                rows = slice(run.start, run.stop)
                yield from zip(self.offsets[rows].tolist(), self.records[rows], strict=True)

    def runs_of(self, rows: NDArray[np.intp]) -> list[PartitionRun]:
        """Return the runs of a batch that holds only these rows, which must be in ascending order."""
        bounds = pairwise([0, *rows.searchsorted([run.stop for run in self.runs]).tolist()])
        runs = (PartitionRun(run.partition, *span) for run, span in zip(self.runs, bounds, strict=True))
        return [run for run in runs if run.start < run.stop]

    def select(self, rows: NDArray[np.intp], eof_offsets: dict[Partition, int]) -> "Batch":
        records = [self.records[row] for row in rows.tolist()]
        return Batch(records, self.offsets[rows], self.runs_of(rows), eof_offsets, self.out_of_range)

    def split(self, max_bytes: int) -> list["Batch"]:
        """Split the batch where its keys and values pass a multiple of `max_bytes`. The last part ends it."""
        sizes = np.array(
            [len(each.key() or b"") + len(each.value() or b"") for each in self.records], np.int64
        )
        *parts, last = np.split(
            np.arange(len(sizes)), np.flatnonzero(np.diff(sizes.cumsum() // max_bytes)) + 1
        )
        return [
            *(replace(self.select(rows, {}), out_of_range=()) for rows in parts),
            self.select(last, self.eof_offsets),
        ]

    def renamed(self, names: Mapping[Partition, Partition]) -> "Batch":
        """Return the same records, with each run's partition under the name that `names` gives it."""
        runs = [PartitionRun(names[partition], start, stop) for partition, start, stop in self.runs]
        return Batch(self.records, self.offsets, runs)

    def starting_at(self, starts: Mapping[Partition, int]) -> "Batch":
        """Keep only the partitions in `starts`, and of each only the records from that offset on."""
        kept = [
            (partition, start + int(self.offsets[start:stop].searchsorted(starts[partition])), stop)
            for partition, start, stop in self.runs
            if partition in starts
        ]
        eof_offsets = {each: end for each, end in self.eof_offsets.items() if end > starts.get(each, end)}
        out_of_range = [each for each in self.out_of_range if each in starts]
        if kept == self.runs:
            return Batch(self.records, self.offsets, self.runs, eof_offsets, out_of_range)
        records: list[Record] = []
        offsets, runs = [self.offsets[:0]], []
        for partition, start, stop in kept:
            if start < stop:
                runs.append(PartitionRun(partition, len(records), len(records) + stop - start))
                records += self.records[start:stop]
                offsets.append(self.offsets[start:stop])
        return Batch(records, np.concatenate(offsets), runs, eof_offsets, out_of_range)

    def up_to(self, stops: Mapping[Partition, int]) -> "Batch":
        """Drop the records at or past their partition's stop offset, and cap the next offsets there."""
        reached = self.next_offsets()
        if all(offset <= stops[partition] for partition, offset in reached.items()):
            return self
        limits = np.array([stops[run.partition] for run in self.runs], np.int64).repeat(self.run_lengths)
        eof_offsets = {partition: min(offset, stops[partition]) for partition, offset in reached.items()}
        return self.select(np.flatnonzero(self.offsets < limits), eof_offsets)


class Write(msgspec.Struct, gc=False):
    """A record to produce."""

    topic: str
    key: bytes | None
    value: bytes | None
    route: int | bytes | None = None
    """A partition, or None to hash the key. Until merge routes a snapshot, it may hold bytes to hash."""
    headers: Headers | None = None
