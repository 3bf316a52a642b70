"""Writes records, either in transactions that a group member fences or without a transaction."""

import time
from collections import Counter
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from functools import partial
from itertools import groupby
from operator import attrgetter
from typing import Any, cast

from confluent_kafka import KafkaError, KafkaException, Message, Producer, TopicPartition, murmur2

from kreservoir.core.errors import Aborted, Failure
from kreservoir.core.records import Partition, Write
from kreservoir.edges.kafka.connection import Connection
from kreservoir.edges.kafka.errors import Operation, translate, with_retries
from kreservoir.edges.kafka.member import KafkaMember
from kreservoir.edges.kafka.producer import TransactionalProducer, TransactionSizer, error_in, producer_config
from kreservoir.stages.stats import StageStats


def write_without_transaction(connection: Connection, writes: Sequence[Write], timestamp: int = 0) -> None:
    """Produce each write to the partition that it names. A retry repeats writes, which must be harmless."""
    if writes:
        with_retries(lambda: _produce_all(connection, writes, timestamp))


def _produce_all(connection: Connection, writes: Sequence[Write], timestamp: int) -> None:
    failures: list[tuple[KafkaError, str]] = []

    def on_delivery(error: KafkaError | None, message: Message) -> None:
        if error:
            failures.append((error, message.topic() or ""))

    config = producer_config(connection, 1_000_000)
    producer = Producer(config | {"message.timeout.ms": 10_000, "on_delivery": on_delivery})
    for count, write in enumerate(writes, 1):
        try:
            producer.produce(write.topic, write.value, write.key, cast(int, write.route), timestamp=timestamp)
        except KafkaException as exception:
            failures.append((exception.args[0], write.topic))
        if count % 2000 == 0 or count == len(writes):
            producer.flush()
        if failures:
            error, topic = failures[0]
            raise translate(error, Operation.WRITE, topic)


class KafkaWriter:
    def __init__(
        self,
        connection: Connection,
        member: KafkaMember,
        instance: str,
        message_bytes: int,
        *,
        share_producer_with: "KafkaWriter | None" = None,
        stats: StageStats | None = None,
        written_bytes: Counter[str] | None = None,
    ) -> None:
        """If two writers share a producer, each aborts the other's open transaction when it begins one."""
        self._member = member
        if share_producer_with:
            self._producer: TransactionalProducer = share_producer_with._producer
        else:
            self._producer = TransactionalProducer(connection, f"{member.group}-{instance}", message_bytes)
        self._sizer = TransactionSizer(self._producer.throttle)
        self._stats = stats or StageStats()
        self._written_bytes = Counter[str]() if written_bytes is None else written_bytes
        self._in_transaction = False
        self._sent_bytes = Counter[str]()
        """The bytes sent in the open transaction, by topic."""
        self._waited_s = 0.0
        self._partition_counts: dict[str, int] = {}

    def max_transaction_bytes(self) -> int:
        self._producer.poll()
        return self._sizer.size_bytes

    def send(self, writes: Sequence[Write]) -> None:
        with self._transaction(writes) as producer:
            self._produce(producer, writes)
            producer.poll(0)

    def commit(self, last: Sequence[Write], offsets: Mapping[Partition, int]) -> list[int]:
        written_at = [-1] * len(last)

        def on_delivery(index: int, error: KafkaError | None, message: Message) -> None:
            if error is None and (offset := message.offset()) is not None:
                written_at[index] = offset

        with self._transaction(last) as producer:
            started = time.monotonic()
            for index, write in enumerate(last):
                self._produce(producer, [write], on_delivery=partial(on_delivery, index))
            # The fence comes after the records, so that whoever takes over finds them all in the log.
            if producer.flush(self._producer.call_timeout_s):
                raise self._aborted("the brokers did not take the transaction's records in time")
            positions = [TopicPartition(*partition, offset) for partition, offset in offsets.items()]
            try:
                self._producer.send_offsets(positions, self._member.fence())
            except TimeoutError:
                raise self._aborted(f"the coordinator of {self._member.group} did not answer") from None
            self._producer.commit()
        self._sizer.committed(self._sent_bytes.total(), self._waited_s + time.monotonic() - started)
        self._written_bytes.update(self._sent_bytes)
        self._reset()
        return written_at

    def abort(self) -> None:
        if self._in_transaction:
            self._sizer.aborted(self._sent_bytes.total())
        self._reset()
        self._partition_counts.clear()
        if self._producer.transaction_owner in (self, None):
            self._producer.abort()

    def close(self) -> None:
        if self._producer.transaction_owner is self:
            self.abort()

    def _reset(self) -> None:
        self._in_transaction = False
        self._waited_s = 0.0
        self._sent_bytes.clear()

    @contextmanager
    def _transaction(self, writes: Sequence[Write]) -> Iterator[Producer]:
        """Yield the client with this writer's transaction open, and translate the client's errors."""
        for topic, topic_writes in groupby(writes, attrgetter("topic")):
            self._sent_bytes[topic] += _size_bytes(list(topic_writes))
        throttled_s = self._producer.throttled_s
        try:
            if not self._in_transaction:
                self._producer.begin(self)
                self._in_transaction = True
            elif self._producer.transaction_owner is not self:
                raise Aborted("the transaction was left open, and the other stage began one")
            yield self._producer.client
        except (KafkaException, SystemError) as exception:
            raise self._translate(error_in(exception)) from None
        finally:
            self._stats.throttled_seconds += self._producer.throttled_s - throttled_s

    def _produce(self, producer: Producer, writes: Sequence[Write], **options: Any) -> None:
        produce: Callable[..., None] = partial(producer.produce, **options) if options else producer.produce
        for write in writes:
            route = write.route
            if route is None:
                route = -1
            elif isinstance(route, bytes):
                route = murmur2(route, self._partition_count(producer, write.topic))
            while True:
                try:
                    if write.headers:
                        produce(write.topic, write.value, write.key, route, headers=write.headers)
                    else:
                        produce(write.topic, write.value, write.key, route)
                    break
                except BufferError:
                    self._wait_for_room(producer)

    def _wait_for_room(self, producer: Producer) -> None:
        if self._waited_s > self._producer.call_timeout_s:
            raise self._aborted("the brokers stopped taking records") from None
        started = time.monotonic()
        producer.poll(0.005)
        self._waited_s += time.monotonic() - started

    def _partition_count(self, producer: Producer, topic: str) -> int:
        if topic not in self._partition_counts:
            found = producer.list_topics(topic, self._producer.call_timeout_s).topics[topic]
            if found.error:
                raise KafkaException(found.error)
            self._partition_counts[topic] = len(found.partitions)
        return self._partition_counts[topic]

    def _translate(self, error: KafkaError) -> Failure | Aborted:
        topics = " or ".join(sorted(self._sent_bytes))
        resource = topics
        if error.code() == KafkaError.GROUP_AUTHORIZATION_FAILED:
            resource = self._member.group
        elif error.code() == KafkaError.TRANSACTIONAL_ID_AUTHORIZATION_FAILED:
            resource = self._producer.id
        problem = translate(error, Operation.WRITE, topics, resource)
        return problem if isinstance(problem, Failure) else self._aborted(str(problem))

    def _aborted(self, cause: str) -> Aborted:
        throttled = self._producer.throttle.within(self._producer.call_timeout_s)
        return Aborted(f"{cause}, while a quota held up the writes" if throttled else cause)


def _size_bytes(writes: list[Write]) -> int:
    headers = [header for write in writes if write.headers for header in write.headers]
    header_bytes = sum(len(name) + len(value or b"") for name, value in headers)
    return header_bytes + sum(len(write.key or b"") + len(write.value or b"") for write in writes)
