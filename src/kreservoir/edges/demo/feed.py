"""The demo's producer. It stays close enough to scan that the broker never drops an unread record."""

from collections import deque
from collections.abc import Iterable
from threading import Condition, Thread
from typing import cast

from confluent_kafka import KafkaError, Message, Producer

from kreservoir.core.errors import Failure
from kreservoir.core.records import Batch, Key, Partition
from kreservoir.edges.kafka.connection import Connection

_CHUNK_BYTES = 256 << 10
_MAX_UNREAD_BYTES = 1 << 20
_RECORD_OVERHEAD_BYTES = 40
"""This is added to each record's size, so that the number of tiny records is bounded too."""


class Feed:
    """Produces record i to offset i. It has its own thread, so that a silent pipe cannot stall the stages."""

    def __init__(
        self,
        connection: Connection,
        partition: Partition,
        records: Iterable[tuple[Key, bytes]],
        timestamp: int = 0,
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
        self._producer = Producer(
            connection.config("producer")
            | {
                # A retry could repeat or reorder records, and a transaction's marker would take an offset.
                "retries": 0,
                "message.timeout.ms": 0,
                "message.max.bytes": 2 * _MAX_UNREAD_BYTES,
                "linger.ms": 2,
                "delivery.report.only.error": True,
                "on_delivery": self._on_delivery_error,
            }
        )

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
