"""Producing the input, never so far ahead of scan that the broker would drop what is still unread."""

from collections import deque
from collections.abc import Iterable
from threading import Condition, Thread
from typing import cast

from confluent_kafka import KafkaError, Message, Producer

from kreservoir.core.errors import Failure
from kreservoir.core.records import Batch, Key, Partition
from kreservoir.edges.kafka.connection import Connection

_LOT_BYTES = 256 << 10
_AHEAD_BYTES = 1 << 20
_RECORD_BYTES = 40
"""Counted beside each key and value, so that tiny records are bounded too."""


class Feed:
    """Record i goes to offset i. It has its own thread, so that a silent pipe does not stall the stages."""

    def __init__(
        self,
        connection: Connection,
        partition: Partition,
        records: Iterable[tuple[Key, bytes]],
        timestamp: int = 0,
    ) -> None:
        """Every record gets `timestamp`, where 0 is the time of sending."""
        self.partition = partition
        self.sent = 0
        self.read = 0
        """How many scan has read."""
        self._records = records
        self._timestamp = timestamp
        self._lots: deque[tuple[int, int]] = deque()
        """The end offset and the size of each stretch that scan has yet to finish."""
        self._withheld: dict[int, bytes] = {}
        """Values that the broker might drop as they arrive, by offset. Their records travel empty."""
        self._progress = Condition()
        self._error: Exception | None = None
        self._thread = Thread(target=self._run, name="feed", daemon=True)
        self._producer = Producer(
            connection.config("producer")
            | {
                # A retry could repeat or reorder records, and a transaction's marker would take an offset.
                "retries": 0,
                "message.timeout.ms": 0,
                "message.max.bytes": 2 * _AHEAD_BYTES,
                "linger.ms": 2,
                "delivery.report.only.error": True,
                "on_delivery": self._undelivered,
            }
        )

    def flowing(self) -> bool:
        """Whether more may come. The first call starts the feed. Raises whatever stopped it early."""
        if self._thread.ident is None:
            self._thread.start()
        alive = self._thread.is_alive()
        self._producer.poll(0)
        if self._error:
            raise self._error
        return alive

    def on_batch(self, batch: Batch) -> None:
        """Scan is about to get this batch: put back what was withheld from it, and make room for more."""
        if not batch.runs:
            return
        if self._withheld:
            for offset, record in batch.records_of(self.partition):
                if value := self._withheld.pop(offset, None):
                    cast(Message, record).set_value(value)
        with self._progress:
            self.read = batch.next_offsets()[self.partition]
            self._progress.notify()

    def _run(self) -> None:
        produce, (topic, number), timestamp = self._producer.produce, self.partition, self._timestamp
        lot_bytes = 0
        try:
            for key, value in self._records:
                size = len(value) + len(key or b"") + _RECORD_BYTES
                if lot_bytes + size > _LOT_BYTES:
                    self._lots.append((self.sent, lot_bytes))
                    self._wait_for_room(max(size, _LOT_BYTES))
                    lot_bytes = 0
                lot_bytes += size
                if size > _AHEAD_BYTES:
                    self._withheld[self.sent], value = value, b""
                produce(topic, value, key, number, None, None, timestamp)
                self.sent += 1
        except Exception as error:
            self._error = error

    def _wait_for_room(self, wanted_bytes: int) -> None:
        """A record too large for the room waits until all before it are read."""
        lots = self._lots
        with self._progress:
            while lots and sum(size for _, size in lots) + wanted_bytes > _AHEAD_BYTES:
                end, _ = lots.popleft()
                while self.read < end:
                    self._progress.wait()

    def _undelivered(self, error: KafkaError, _: Message) -> None:
        self._error = Failure(f"the embedded broker did not take a record: {error.str()}")
