"""Writes records, either in transactions that a group member fences or without a transaction."""

import time
from collections import Counter
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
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
from kreservoir.stages.clock import LOG_APPEND_TIME, Clock
from kreservoir.stages.stats import StageStats
from kreservoir.stages.timer import IntervalTimer

_METADATA_S = 30.0


def write_without_transaction(
    connection: Connection, writes: Sequence[Write], timestamp: int = 0
) -> int | None:
    """Produce each write to the partition that it names. A retry repeats writes, which must be harmless.

    Return the broker's time in epoch milliseconds, if the topic has LogAppendTime.
    """
    return with_retries(lambda: _produce_all(connection, writes, timestamp)) if writes else None


def _produce_all(connection: Connection, writes: Sequence[Write], timestamp: int) -> int | None:
    broker_times: list[int] = []
    failures: list[tuple[KafkaError, str]] = []

    def on_delivery(error: KafkaError | None, message: Message) -> None:
        if error:
            failures.append((error, message.topic() or ""))
        elif message.timestamp()[0] == LOG_APPEND_TIME:
            broker_times.append(message.timestamp()[1])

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
    return max(broker_times, default=None)


@dataclass(eq=False)
class KafkaWriter:
    """If two writers share a producer, each aborts the other's open transaction when it begins one."""

    member: KafkaMember
    producer: TransactionalProducer
    stats: StageStats
    written_bytes: Counter[str]
    clock: Clock
    tick: Callable[[], None]
    """This is called before each request that may wait long, so that the health check sees the loop alive."""

    def __post_init__(self) -> None:
        self._sizer = TransactionSizer(self.producer.throttle)
        self._in_transaction = False
        self._sent_bytes = Counter[str]()
        """The bytes sent in the open transaction, by topic."""
        self._waited_s = 0.0
        self._partition_counts: dict[str, int] = {}
        self._metadata_timer = IntervalTimer(_METADATA_S)

    def max_transaction_bytes(self) -> int:
        self.producer.poll()
        return self._sizer.size_bytes

    def partition_count(self, topic: str) -> int:
        if self._metadata_timer.restart_if_due(time.monotonic()):
            self._partition_counts.clear()
        if topic not in self._partition_counts:
            self.tick()
            try:
                found = self.producer.client.list_topics(topic, self.producer.call_timeout_s).topics[topic]
                if found.error:
                    raise KafkaException(found.error)
            except (KafkaException, SystemError) as exception:
                raise self._translate(error_in(exception), topic) from None
            self._partition_counts[topic] = len(found.partitions)
        return self._partition_counts[topic]

    def partition_of(self, key: bytes, count: int) -> int:
        return int(murmur2(key, count))

    def send(self, writes: Sequence[Write]) -> None:
        with self._transaction(writes) as client:
            self._produce(client, writes)
            client.poll(0)

    def commit(self, last: Sequence[Write], offsets: Mapping[Partition, int]) -> list[int | None]:
        written_at: list[int | None] = [None] * len(last)

        def on_delivery(index: int, error: KafkaError | None, message: Message) -> None:
            if error is None and (offset := message.offset()) is not None and offset >= 0:
                written_at[index] = offset

        with self._transaction(last) as client:
            started = time.monotonic()
            for index, write in enumerate(last):
                self._produce(client, [write], on_delivery=partial(on_delivery, index))
            # The fence comes after the records, so that whoever takes over finds them all in the log.
            self.tick()
            if client.flush(self.producer.call_timeout_s):
                raise self._aborted("the brokers did not take the transaction's records in time")
            positions = [TopicPartition(*partition, offset) for partition, offset in offsets.items()]
            self.tick()
            try:
                self.producer.send_offsets(positions, self.member.fence())
            except TimeoutError:
                raise self._aborted(f"the coordinator of {self.member.group} did not answer") from None
            self.tick()
            self.producer.commit()
        self._sizer.committed(self._sent_bytes.total(), self._waited_s + time.monotonic() - started)
        self.written_bytes.update(self._sent_bytes)
        self._reset()
        return written_at

    def abort(self) -> None:
        if self._in_transaction:
            self._sizer.aborted(self._sent_bytes.total())
        self._reset()
        self._partition_counts.clear()
        if self.producer.transaction_owner in (self, None):
            self.producer.abort()

    def close(self) -> None:
        if self.producer.transaction_owner is self:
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
        throttled_s = self.producer.throttled_s
        try:
            if not self._in_transaction:
                self.producer.begin(self)
                self._in_transaction = True
            elif self.producer.transaction_owner is not self:
                raise Aborted("the transaction was left open, and the other stage began one")
            yield self.producer.client
        except (KafkaException, SystemError) as exception:
            raise self._translate(error_in(exception), " or ".join(sorted(self._sent_bytes))) from None
        finally:
            self.stats.throttled_seconds += self.producer.throttled_s - throttled_s

    def _produce(self, client: Producer, writes: Sequence[Write], **options: Any) -> None:
        if self.clock.is_wall_clock_wrong:  # Brokers refuse a record from the future, and delete an old one.
            options["timestamp"] = int(self.clock.now() * 1000)
        produce: Callable[..., None] = partial(client.produce, **options) if options else client.produce
        for write in writes:
            route = -1 if write.route is None else cast(int, write.route)
            while True:
                try:
                    if write.headers:
                        produce(write.topic, write.value, write.key, route, headers=write.headers)
                    else:
                        produce(write.topic, write.value, write.key, route)
                    break
                except BufferError:
                    self._wait_for_room(client)

    def _wait_for_room(self, client: Producer) -> None:
        if self._waited_s > self.producer.call_timeout_s:
            raise self._aborted("the brokers stopped taking records") from None
        self.tick()
        started = time.monotonic()
        client.poll(0.005)
        self._waited_s += time.monotonic() - started

    def _translate(self, error: KafkaError, topics: str) -> Failure | Aborted:
        resource = topics
        if error.code() == KafkaError.GROUP_AUTHORIZATION_FAILED:
            resource = self.member.group
        elif error.code() == KafkaError.TRANSACTIONAL_ID_AUTHORIZATION_FAILED:
            resource = self.producer.id
        problem = translate(error, Operation.WRITE, topics, resource)
        # A timestamp is refused if the wall clock jumped a moment ago, and the next attempt corrects that.
        is_fatal = isinstance(problem, Failure) and error.code() != KafkaError.INVALID_TIMESTAMP
        return cast(Failure, problem) if is_fatal else self._aborted(str(problem))

    def _aborted(self, cause: str) -> Aborted:
        throttled = self.producer.throttle.within(self.producer.call_timeout_s)
        return Aborted(f"{cause}, while a quota held up the writes" if throttled else cause)


def _size_bytes(writes: list[Write]) -> int:
    headers = [header for write in writes if write.headers for header in write.headers]
    header_bytes = sum(len(name) + len(value or b"") for name, value in headers)
    return header_bytes + sum(len(write.key or b"") + len(write.value or b"") for write in writes)
