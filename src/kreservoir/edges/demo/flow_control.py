"""Wrappers around the stages' Kafka clients, which make up for the limits of the embedded broker.

The broker keeps 5 MiB of a partition and silently drops the rest. So the feed waits for scan, scan waits for
merge, and snapshots are copied to an index as they are written. If a record is lost even so, the demo fails.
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

_MAX_READ_WAIT_S = 0.01
"""The feed is often not far enough ahead to fill a batch, so a longer wait would only slow the demo."""


@dataclass(slots=True)
class FlowControl:
    names: Names
    feed: Feed
    latest: SnapshotIndex
    _unmerged: int = 0
    """The number of messages in the shuffle topic that merge has not read."""

    def wrap(self, scan: Clients, merge: Clients) -> tuple[Clients, Clients]:
        scan_reader = _ObservedReader(scan.reader, self.feed.on_batch, is_paused=lambda: self._unmerged > 0)
        merge_reader = _ObservedReader(merge.reader, self._on_merge_read)
        return self._wrap_stage(scan, scan_reader), self._wrap_stage(merge, merge_reader)

    def _wrap_stage(self, clients: Clients, reader: Reader) -> Clients:
        writer = _ObservedWriter(clients.writer, self._on_write)
        return replace(clients, member=_SoleMember(clients.member), reader=reader, writer=writer)

    def _on_merge_read(self, batch: Batch) -> None:
        runs = [run for run in batch.runs if run.partition.topic == self.names.shuffle]
        self._unmerged -= sum(run.stop - run.start for run in runs)

    def _on_write(self, writes: Sequence[Write]) -> None:
        for write in writes:
            if write.topic == self.names.shuffle:
                self._unmerged += 1
            elif write.topic == self.names.output:
                self.latest.add(write.key, write.value)


@dataclass(slots=True)
class _SoleMember:
    """Fails at a second rebalance, which would take a whole session timeout and leave merge without state."""

    member: GroupMember
    first_assignment: Assignment | None = None

    def subscribe(self, topics: Collection[str]) -> None:
        self.member.subscribe(topics)

    def poll(self) -> Assignment | None:
        assignment = self.member.poll()
        self.first_assignment = self.first_assignment or assignment
        if assignment is not self.first_assignment:
            raise _wrong_counts("gave up on the sampler, which was suspended for too long")
        return assignment

    def leave(self) -> None:
        self.member.leave()


@dataclass(frozen=True, slots=True)
class _ObservedReader:
    reader: Reader
    on_batch: Callable[[Batch], None]
    is_paused: Callable[[], bool] = lambda: False

    def start(self, offsets: Mapping[Partition, int]) -> None:
        self.reader.start(offsets)

    def stop(self, partitions: Collection[Partition]) -> None:
        self.reader.stop(partitions)

    def read(self, limit: int, wait_s: float) -> Batch:
        batch = Batch() if self.is_paused() else self.reader.read(limit, min(wait_s, _MAX_READ_WAIT_S))
        if batch.out_of_range:
            raise _wrong_counts(f"dropped records of {batch.out_of_range[0]} before they were read")
        self.on_batch(batch)
        return batch


@dataclass(frozen=True, slots=True)
class _ObservedWriter:
    """Reports writes before their commit. That is safe, because an aborted transaction ends the demo."""

    writer: Writer
    on_write: Callable[[Sequence[Write]], None]

    def max_transaction_bytes(self) -> int:
        return self.writer.max_transaction_bytes()

    def send(self, writes: Sequence[Write]) -> None:
        self.writer.send(writes)
        self.on_write(writes)

    def commit(self, last: Sequence[Write], offsets: Mapping[Partition, int]) -> list[int]:
        written_at = self.writer.commit(last, offsets)
        self.on_write(last)
        return written_at

    def abort(self) -> None:
        raise _wrong_counts("cannot abort a transaction that failed")


def _wrong_counts(cause: str) -> Failure:
    return Failure(
        f"the embedded broker {cause}, so the counts would be wrong. "
        "Try again, or use `kreservoir run` on a real cluster."
    )
