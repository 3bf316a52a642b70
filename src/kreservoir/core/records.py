"""What the log holds and takes, free of any client."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from itertools import pairwise
from typing import NamedTuple, Protocol, TypeVar

import msgspec
import numpy as np
from numpy.typing import NDArray

T = TypeVar("T")

Key = bytes | None
"""What a reservoir is kept for. Text is held as UTF-8."""

Bytes = bytes | memoryview
"""Where a view spares the copying of a large payload."""

Headers = list[tuple[str, bytes | None]]


class Partition(NamedTuple):
    topic: str
    number: int

    def __str__(self) -> str:
        return f"{self.topic}[{self.number}]"


def by_topic(values: Mapping[Partition, T]) -> dict[str, dict[int, T]]:
    """Nest the values by topic and partition number, as JSON holds them."""
    nested: dict[str, dict[int, T]] = {}
    for (topic, number), value in values.items():
        nested.setdefault(topic, {})[number] = value
    return nested


def by_partition(nested: Mapping[str, Mapping[int, T]]) -> dict[Partition, T]:
    return {Partition(topic, n): value for topic, values in nested.items() for n, value in values.items()}


class Record(Protocol):
    """A consumed record. The client's own message fits, so that none is copied or wrapped."""

    def key(self) -> bytes | None: ...

    def value(self) -> bytes | None: ...

    def headers(self) -> Headers | None: ...

    def timestamp(self) -> tuple[int, int]:
        """The kind of timestamp, and epoch milliseconds or -1."""


class PartitionRun(NamedTuple):
    """`records[start:stop]` of a batch: consecutive records of one partition."""

    partition: Partition
    start: int
    stop: int


@dataclass(frozen=True, slots=True)
class Batch:
    """Committed records, in offset order within each partition. The runs cover them all, in order."""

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
        """The next offset of each partition that moved, past any markers and aborted records at its end."""
        reached = {run.partition: int(self.offsets[run.stop - 1]) + 1 for run in self.runs}
        for partition, end in self.eof_offsets.items():
            reached[partition] = max(end, reached.get(partition, 0))
        return reached

    def records_of(self, partition: Partition) -> Iterator[tuple[int, Record]]:
        """One partition's records, with their offsets."""
        for run in self.runs:
            if run.partition == partition:
                rows = slice(run.start, run.stop)
                yield from zip(self.offsets[rows].tolist(), self.records[rows], strict=True)

    def runs_of(self, rows: NDArray[np.intp]) -> list[PartitionRun]:
        """The runs that those of its rows would make by themselves. They are in order."""
        bounds = pairwise([0, *rows.searchsorted([run.stop for run in self.runs]).tolist()])
        runs = (PartitionRun(run.partition, *span) for run, span in zip(self.runs, bounds, strict=True))
        return [run for run in runs if run.start < run.stop]

    def select(self, rows: NDArray[np.intp], ends: dict[Partition, int]) -> "Batch":
        records = [self.records[row] for row in rows.tolist()]
        return Batch(records, self.offsets[rows], self.runs_of(rows), ends, self.out_of_range)

    def up_to(self, stops: Mapping[Partition, int]) -> "Batch":
        """Without the records at or past their partition's stop. One that gets there ends there."""
        reached = self.next_offsets()
        if all(offset <= stops[partition] for partition, offset in reached.items()):
            return self
        limits = np.array([stops[run.partition] for run in self.runs], np.int64).repeat(self.run_lengths)
        ends = {partition: min(offset, stops[partition]) for partition, offset in reached.items()}
        return self.select(np.flatnonzero(self.offsets < limits), ends)


class Write(msgspec.Struct, gc=False):
    """A record to produce."""

    topic: str
    key: bytes | None
    value: bytes | None
    route: int | bytes | None = None
    """A partition, or bytes whose murmur2 picks one. By default, the key's murmur2 does."""
    headers: Headers | None = None
