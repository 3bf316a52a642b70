"""Transactions, fenced by a group member."""

import logging
import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from concurrent.futures import Future
from contextlib import contextmanager
from functools import partial
from threading import Thread
from typing import Any, TypeVar, cast

from confluent_kafka import KafkaError, KafkaException, Message, Producer, TopicPartition, murmur2

from kreservoir.core.errors import Aborted, Failure
from kreservoir.core.log import Partition, Write
from kreservoir.edges.kafka.connection import Connection
from kreservoir.edges.kafka.errors import translate
from kreservoir.edges.kafka.member import KafkaMember

log = logging.getLogger(__name__)

T = TypeVar("T")

_TIMEOUT_S = 15.0
"""For each call. A transaction has timed out on the broker by then."""


def _config(connection: Connection, message_bytes: int) -> dict[str, Any]:
    tuning = {
        "compression.type": "lz4",
        "batch.size": message_bytes,
        "queue.buffering.max.kbytes": max(16 << 10, message_bytes >> 8),
        # A transaction that follows another at once is told to retry while the markers are being written.
        "retry.backoff.ms": 10,
        "reconnect.backoff.max.ms": 1000,
    }
    fixed = {"acks": "all", "partitioner": "murmur2_random", "message.max.bytes": message_bytes + 1000}
    return connection.config("producer", tuning) | fixed


def write_plainly(connection: Connection, writes: Sequence[Write]) -> None:
    """Outside any transaction, to the partitions that the writes name. For what is harmless to repeat."""
    failures: list[tuple[KafkaError, str]] = []

    def note(error: KafkaError | None, message: Message) -> None:
        if error:
            failures.append((error, message.topic() or ""))

    producer = Producer(_config(connection, 1_000_000) | {"message.timeout.ms": 10_000, "on_delivery": note})
    for count, write in enumerate(writes, 1):
        try:
            producer.produce(write.topic, write.value, write.key, cast(int, write.route))
        except KafkaException as exception:
            failures.append((exception.args[0], write.topic))
        if count % 2000 == 0 or count == len(writes):
            producer.flush()
        if failures:
            error, topic = failures[0]
            raise translate(error, f"writing to {topic}", topic)


def _error_in(exception: BaseException) -> KafkaError:
    """The client still calls delivery callbacks after a fatal error, and each wraps it in a SystemError."""
    cause: BaseException | None = exception
    while isinstance(cause, SystemError):
        cause = cause.__cause__
    if not isinstance(cause, KafkaException):
        raise exception
    return cast(KafkaError, cause.args[0])


def _in_background(call: Callable[[], T], name: str) -> Future[T]:
    """On a thread that does not keep the process from exiting."""
    future: Future[T] = Future()

    def run() -> None:
        try:
            future.set_result(call())
        except Exception as error:
            future.set_exception(error)

    Thread(target=run, name=name, daemon=True).start()
    return future


class KafkaWriter:
    def __init__(
        self, connection: Connection, member: KafkaMember, instance: str, message_bytes: int
    ) -> None:
        self._member = member
        self._id = f"{member.group}-{instance}"
        # A dead replica's open transaction holds up every reader of its partitions for this long.
        self._config = {"transaction.timeout.ms": 10_000} | _config(connection, message_bytes)
        self._config["transactional.id"] = self._id
        self._open = False
        self._topics: set[str] = set()
        self._partition_counts: dict[str, int] = {}
        self._starting = self._start()

    def allowance(self) -> int:
        return 64 << 20

    def send(self, writes: Sequence[Write]) -> None:
        self._topics.update([write.topic for write in writes])
        with self._translating():
            producer = self._transaction()
            for write in writes:
                self._produce(producer, write)
            producer.poll(0)

    def commit(self, last: Sequence[Write], offsets: Mapping[Partition, int]) -> list[int]:
        self._topics.update([write.topic for write in last])
        written_at = [-1] * len(last)

        def note(index: int, error: KafkaError | None, message: Message) -> None:
            if error is None and (offset := message.offset()) is not None:
                written_at[index] = offset

        with self._translating():
            producer = self._transaction()
            for index, write in enumerate(last):
                self._produce(producer, write, on_delivery=partial(note, index))
            # The fence comes after the records, so that whoever takes over finds them all in the log.
            if producer.flush(_TIMEOUT_S):
                raise Aborted("the brokers did not take the transaction's records in time")
            positions = [TopicPartition(*partition, offset) for partition, offset in offsets.items()]
            self._send_offsets(producer, positions)
            producer.commit_transaction(_TIMEOUT_S)
        self._open = False
        self._topics.clear()
        return written_at

    def abort(self) -> None:
        """Whatever state the producer is in. A new one with the same id settles what the old one left."""
        was_open, self._open = self._open, False
        self._partition_counts.clear()
        if not self._starting.done():
            return
        try:
            producer = self._starting.result()
            if was_open:
                producer.abort_transaction(5.0)
        except (KafkaException, SystemError) as exception:
            log.debug("replacing the producer %s: %s", self._id, _error_in(exception))
            self._starting = self._start()

    def close(self) -> None:
        if self._open:
            self.abort()

    def _start(self) -> Future[Producer]:
        """In the background, as it takes up to a second, which scan can spend reading."""

        def start() -> Producer:
            producer = Producer(self._config)
            producer.init_transactions(_TIMEOUT_S)
            return producer

        return _in_background(start, f"start {self._id}")

    def _send_offsets(self, producer: Producer, positions: list[TopicPartition]) -> None:
        """If the coordinator goes away meanwhile, the client may never return, whatever the timeout.

        librdkafka's search for a coordinator never expires, and resumes only when a connection changes state.
        """
        send = partial(producer.send_offsets_to_transaction, positions, self._member.fence(), _TIMEOUT_S)
        patience_s = max(5.0, int(self._config["transaction.timeout.ms"]) / 2000)
        try:
            _in_background(send, f"offsets {self._id}").result(patience_s)
        except TimeoutError:
            # The stuck producer is left to its thread. Its successor fences it and aborts its transaction.
            self._open, self._starting = False, self._start()
            raise Aborted(f"the coordinator of the group {self._member.group} did not answer") from None

    def _transaction(self) -> Producer:
        producer = self._starting.result()
        if not self._open:
            self._open = True
            producer.begin_transaction()
        return producer

    def _produce(self, producer: Producer, write: Write, **options: Any) -> None:
        route = write.route
        if route is None:
            route = -1
        elif isinstance(route, bytes):
            route = murmur2(route, self._partition_count(producer, write.topic))
        if write.headers:
            options["headers"] = write.headers
        deadline = None
        while True:
            try:
                return producer.produce(write.topic, write.value, write.key, route, **options)
            except BufferError:
                deadline = deadline or time.monotonic() + _TIMEOUT_S
                if time.monotonic() > deadline:
                    raise Aborted("the brokers stopped taking records") from None
                producer.poll(0.005)

    def _partition_count(self, producer: Producer, topic: str) -> int:
        if topic not in self._partition_counts:
            found = producer.list_topics(topic, _TIMEOUT_S).topics[topic]
            if found.error:
                raise KafkaException(found.error)
            self._partition_counts[topic] = len(found.partitions)
        return self._partition_counts[topic]

    @contextmanager
    def _translating(self) -> Iterator[None]:
        try:
            yield
        except (KafkaException, SystemError) as exception:
            error = _error_in(exception)
            topics = " or ".join(sorted(self._topics))
            resource = {
                KafkaError.GROUP_AUTHORIZATION_FAILED: self._member.group,
                KafkaError.TRANSACTIONAL_ID_AUTHORIZATION_FAILED: self._id,
            }.get(error.code(), topics)
            problem = translate(error, f"writing a transaction to {topics}", resource)
            raise (problem if isinstance(problem, Failure) else Aborted(str(problem))) from None
