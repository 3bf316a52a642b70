"""The demo's producer, and the wrappers around the stages' clients that keep it from running ahead.

The embedded broker keeps only 5 MiB of a partition. So the feed waits for scan, scan waits for merge, and
snapshots are copied to an index as they are written. If a record is lost even so, the demo fails.
"""

from collections import deque
from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from threading import Condition, Thread
from typing import cast

from confluent_kafka import KafkaError, Message, Producer

from kreservoir.core.errors import Failure
from kreservoir.core.records import Batch, Key, Partition, Write
from kreservoir.core.sampler import Names
from kreservoir.edges.kafka.connection import Connection
from kreservoir.edges.store.snapshot_index import SnapshotIndex
from kreservoir.stages.ports import Assignment, GroupMember, Reader, Writer
from kreservoir.stages.stage import Clients

Records = Iterable[tuple[Key, bytes]]

_CHUNK_BYTES = 256 << 10
_MAX_UNREAD_BYTES = 1 << 20
_RECORD_OVERHEAD_BYTES = 40
"""This is added to each record's size, so that the number of tiny records is bounded too."""

_MAX_READ_WAIT_S = 0.01
"""The feed is often not far enough ahead to fill a batch, so a longer wait would only slow the demo."""


class Feed:
    """Produces record i to offset i. It has its own thread, so that a silent pipe cannot stall the stages."""

    def __init__(
        self, connection: Connection, partition: Partition, records: Records, timestamp: int
    ) -> None:
        """Every record gets `timestamp`, and 0 means the time of sending."""
        self.partition = partition
        self.sent = 0
        self.read = 0
        """The number of records that scan has read."""
        self._records = records
        self._timestamp = timestamp
        self._unread_chunks: deque[tuple[int, int]] = deque()
        """The end offset and the size of each chunk of records that scan has not finished."""
        self._oversized: dict[int, bytes] = {}
        """Values so large that the broker might drop them, by offset. Their records are sent empty."""
        self._progress = Condition()
        self._error: Exception | None = None
        self._thread = Thread(target=self._run, name="feed", daemon=True)
        required = {
            # A retry could repeat or reorder records, and a transaction's marker would take an offset.
            "retries": 0,
            "message.timeout.ms": 0,
            "message.max.bytes": 2 * _MAX_UNREAD_BYTES,
            "linger.ms": 2,
            "delivery.report.only.error": True,
            "on_delivery": self._on_delivery_error,
        }
        self._producer = Producer(connection.config("producer") | required)

    def poll(self) -> bool:
        """Start the feed if need be, and return whether it is still running. Raise if it has failed."""
        if self._thread.ident is None:
            self._thread.start()
        alive = self._thread.is_alive()
        self._producer.poll(0)
        if self._error:
            raise self._error
        return alive

    def on_batch(self, batch: Batch) -> None:
        """Put the oversized values back into a batch that scan is about to get, and wake the producer."""
        if not batch.runs:
            return
        if self._oversized:
            for offset, record in batch.records_of(self.partition):
                if value := self._oversized.pop(offset, None):
                    cast(Message, record).set_value(value)
        with self._progress:
            self.read = batch.next_offsets()[self.partition]
            self._progress.notify()

    def _run(self) -> None:
        produce, (topic, number), timestamp = self._producer.produce, self.partition, self._timestamp
        chunk_bytes = 0
        try:
            for key, value in self._records:
                size = len(value) + len(key or b"") + _RECORD_OVERHEAD_BYTES
                if chunk_bytes + size > _CHUNK_BYTES:
                    self._unread_chunks.append((self.sent, chunk_bytes))
                    self._wait_for_room(max(size, _CHUNK_BYTES))
                    chunk_bytes = 0
                chunk_bytes += size
                if size > _MAX_UNREAD_BYTES:
                    self._oversized[self.sent], value = value, b""
                produce(topic, value, key, number, None, None, timestamp)
                self.sent += 1
        except Exception as error:
            self._error = error

    def _wait_for_room(self, wanted_bytes: int) -> None:
        """Wait until `wanted_bytes` more may be unread. An oversized record waits for all earlier records."""
        chunks = self._unread_chunks
        with self._progress:
            while chunks and sum(size for _, size in chunks) + wanted_bytes > _MAX_UNREAD_BYTES:
                end, _ = chunks.popleft()
                while self.read < end:
                    self._progress.wait()

    def _on_delivery_error(self, error: KafkaError, _: Message) -> None:
        self._error = Failure(f"the embedded broker did not take a record: {error.str()}")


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

    def partition_count(self, topic: str) -> int:
        return self.writer.partition_count(topic)

    def partition_of(self, key: bytes, count: int) -> int:
        return self.writer.partition_of(key, count)

    def send(self, writes: Sequence[Write]) -> None:
        self.writer.send(writes)
        self.on_write(writes)

    def commit(self, last: Sequence[Write], offsets: Mapping[Partition, int]) -> list[int | None]:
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
