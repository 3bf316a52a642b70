"""Watching the stages' own clients, to do in this process what the embedded broker cannot.

It keeps 5 MiB of a partition and drops the rest without a word. So the feed waits for scan, scan waits for
merge, and snapshots are kept as they are written. If a record is lost even so, the demo fails.
"""

from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass, replace

from kreservoir.core.errors import Failure
from kreservoir.core.records import Batch, Partition, Write
from kreservoir.core.sampler import Names
from kreservoir.edges.demo.feed import Feed
from kreservoir.edges.store.snapshot_index import SnapshotIndex
from kreservoir.stages.ports import Assignment, GroupMember, Reader, Writer
from kreservoir.stages.stage import Clients

_WAIT_S = 0.01
"""The feed is often too little ahead to fill a batch, so waiting for a full one would only slow it."""


class FlowControl:
    def __init__(self, names: Names, feed: Feed, latest: SnapshotIndex) -> None:
        self._names = names
        self._feed = feed
        self._latest = latest
        self._unmerged = 0
        """Fragments in the shuffle topic that merge has not read."""

    def wrap(self, scan: Clients, merge: Clients) -> tuple[Clients, Clients]:
        return (
            replace(
                scan,
                member=_SoleMember(scan.member),
                reader=_TappedReader(scan.reader, self._feed.on_batch, lambda: self._unmerged > 0),
                writer=_TappedWriter(scan.writer, self._written),
            ),
            replace(
                merge,
                member=_SoleMember(merge.member),
                reader=_TappedReader(merge.reader, self._merged),
                writer=_TappedWriter(merge.writer, self._written),
            ),
        )

    def _merged(self, batch: Batch) -> None:
        runs = [run for run in batch.runs if run.partition.topic == self._names.shuffle]
        self._unmerged -= sum(run.stop - run.start for run in runs)

    def _written(self, writes: Sequence[Write]) -> None:
        for write in writes:
            if write.topic == self._names.shuffle:
                self._unmerged += 1
            elif write.topic == self._names.output:
                self._latest.add(write.key, write.value)


@dataclass(slots=True)
class _SoleMember:
    """A second rebalance would take a whole session timeout, and merge could not restore its state."""

    member: GroupMember
    first: Assignment | None = None

    def subscribe(self, topics: Collection[str]) -> None:
        self.member.subscribe(topics)

    def poll(self) -> Assignment | None:
        assignment = self.member.poll()
        self.first = self.first or assignment
        if assignment is not self.first:
            raise _untrusted("gave up on the sampler, which was suspended for too long")
        return assignment

    def leave(self) -> None:
        self.member.leave()


@dataclass(frozen=True, slots=True)
class _TappedReader:
    reader: Reader
    tell: Callable[[Batch], None]
    held: Callable[[], bool] = lambda: False

    def start(self, offsets: Mapping[Partition, int]) -> None:
        self.reader.start(offsets)

    def stop(self, partitions: Collection[Partition]) -> None:
        self.reader.stop(partitions)

    def read(self, limit: int, wait_s: float) -> Batch:
        batch = Batch() if self.held() else self.reader.read(limit, min(wait_s, _WAIT_S))
        if batch.out_of_range:
            raise _untrusted(f"dropped records of {batch.out_of_range[0]} before they were read")
        self.tell(batch)
        return batch


@dataclass(frozen=True, slots=True)
class _TappedWriter:
    """An abort ends the demo, so whatever was told is committed by the end of the step."""

    writer: Writer
    tell: Callable[[Sequence[Write]], None]

    def max_transaction_bytes(self) -> int:
        return self.writer.max_transaction_bytes()

    def send(self, writes: Sequence[Write]) -> None:
        self.writer.send(writes)
        self.tell(writes)

    def commit(self, last: Sequence[Write], offsets: Mapping[Partition, int]) -> list[int]:
        written_at = self.writer.commit(last, offsets)
        self.tell(last)
        return written_at

    def abort(self) -> None:
        raise _untrusted("cannot take back a transaction that failed")


def _untrusted(cause: str) -> Failure:
    return Failure(
        f"the embedded broker {cause}, so the counts would be wrong. "
        "Try again, or use `kreservoir run` on a real cluster."
    )
