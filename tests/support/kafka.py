"""What a test does to a cluster: make topics, write records, and read back what was committed."""

import json
import uuid
from collections.abc import Iterable, Mapping
from contextlib import closing

from confluent_kafka import (
    OFFSET_BEGINNING,
    Consumer,
    ConsumerGroupTopicPartitions,
    KafkaError,
    KafkaException,
    Message,
    Producer,
    TopicPartition,
)
from confluent_kafka.admin import (
    AdminClient,
    AlterConfigOpType,
    ConfigEntry,
    ConfigResource,
    NewPartitions,
    NewTopic,
    OffsetSpec,
)

from tests.support.record import Record
from tests.support.waiting import PATIENCE_S, wait_for

_NO_LEADER_YET = {
    KafkaError.FENCED_LEADER_EPOCH,
    KafkaError.LEADER_NOT_AVAILABLE,
    KafkaError.NOT_LEADER_FOR_PARTITION,
    KafkaError.OFFSET_NOT_AVAILABLE,
    KafkaError.REPLICA_NOT_AVAILABLE,
    KafkaError.REQUEST_TIMED_OUT,
    KafkaError.UNKNOWN_LEADER_EPOCH,
    KafkaError.UNKNOWN_TOPIC_OR_PART,
    KafkaError._TIMED_OUT,
    KafkaError._TRANSPORT,
    KafkaError._UNKNOWN_PARTITION,
}


def unique(prefix: str = "t") -> str:
    """A name for a topic or a sampler that no other test on the same cluster has."""
    return f"{prefix}-{uuid.uuid4().hex[:10]}"


def as_record(message: Message) -> Record:
    content = (message.key(), message.value(), tuple(message.headers() or ()), message.timestamp()[1])
    return Record(*content, message.topic(), message.partition(), message.offset())


class Kafka:
    """`client` holds further client properties, such as credentials."""

    def __init__(self, bootstrap: str, client: Mapping[str, object] | None = None):
        self.bootstrap = bootstrap
        self.config = {"bootstrap.servers": bootstrap, "log_level": 2, **(client or {})}
        # Or it would go on asking a broker that a test has killed.
        self.admin = AdminClient(self.config | {"topic.metadata.refresh.interval.ms": 2000})

    def create_topic(
        self, name: str | None = None, partitions: int = 3, config: Mapping | None = None
    ) -> str:
        """Return its name. Unless `config` is given, it takes and keeps records of any date."""
        name = name or unique()
        if config is None:
            config = {"retention.ms": -1, "message.timestamp.after.max.ms": 2**63 - 1}
        topic = NewTopic(name, partitions, config={key: str(value) for key, value in config.items()})
        self.admin.create_topics([topic], request_timeout=PATIENCE_S)[name].result()
        self._wait_for_leaders(name, partitions)
        return name

    def add_partitions(self, topic: str, total: int) -> None:
        self.admin.create_partitions([NewPartitions(topic, total)])[topic].result()
        self._wait_for_leaders(topic, total)

    def delete_topic(self, topic: str) -> None:
        self.admin.delete_topics([topic])[topic].result()
        wait_for(lambda: topic not in self.topics(), f"{topic} to go")

    def delete_records(self, topic: str, partition: int, before: int) -> None:
        [deleted] = self.admin.delete_records([TopicPartition(topic, partition, before)]).values()
        deleted.result()

    def topics(self) -> set[str]:
        return set(self.admin.list_topics(timeout=PATIENCE_S).topics)

    def partitions(self, topic: str) -> list[int]:
        """Empty when there is no such topic."""
        return sorted(self.admin.list_topics(topic, timeout=PATIENCE_S).topics[topic].partitions)

    def topic_config(self, topic: str) -> dict[str, str]:
        [described] = self.admin.describe_configs([ConfigResource("topic", topic)]).values()
        return {name: entry.value for name, entry in described.result().items()}

    def configure_topic(self, topic: str, config: Mapping[str, object]) -> None:
        """Give each value as the broker reports it: a ratio of zero is `0.0`."""
        entries = [
            ConfigEntry(k, str(v), incremental_operation=AlterConfigOpType.SET) for k, v in config.items()
        ]
        resource = ConfigResource("topic", topic, incremental_configs=entries)
        self.admin.incremental_alter_configs([resource])[resource].result()
        # The controller answers before the broker has learned of the change.
        wanted = {name: str(value) for name, value in config.items()}
        wait_for(lambda: wanted.items() <= self.topic_config(topic).items(), f"the new config of {topic}")

    def starts(self, topic: str) -> dict[int, int]:
        return self._offsets(topic, OffsetSpec.earliest())

    def ends(self, topic: str) -> dict[int, int]:
        """The high watermarks."""
        return self._offsets(topic, OffsetSpec.latest())

    def committed(self, group: str, topic: str) -> dict[int, int]:
        with closing(Consumer({**self.config, "group.id": group})) as consumer:
            places = [TopicPartition(topic, partition) for partition in self.partitions(topic)]
            return {place.partition: place.offset for place in consumer.committed(places, PATIENCE_S)}

    def set_committed(self, group: str, topic: str, offset: int) -> None:
        """For every partition, as an operator does it. The group must be empty."""
        places = [TopicPartition(topic, partition, offset) for partition in self.partitions(topic)]
        self.admin.alter_consumer_group_offsets([ConsumerGroupTopicPartitions(group, places)])[group].result()

    def producer(self, config: Mapping[str, object] | None = None) -> Producer:
        return Producer({**self.config, "enable.idempotence": True, "retry.backoff.ms": 20, **(config or {})})

    def produce(self, topic: str, records: Iterable[Record], producer: Producer | None = None) -> None:
        """Write and wait. Records that name no partition go to each in turn, whatever their keys."""
        if producer is None:
            producer = self.producer({"compression.type": "lz4", "message.max.bytes": 16 << 20})
        partitions = len(self.partitions(topic))
        errors = []

        def note(error, _):
            if error:
                errors.append(error)

        for n, record in enumerate(records):
            producer.produce(
                topic,
                record.value,
                record.key,
                partition=n % partitions if record.partition is None else record.partition,
                timestamp=record.timestamp or 0,
                headers=list(record.headers),
                on_delivery=note,
            )
            if n % 20_000 == 19_999:
                producer.flush(PATIENCE_S)
        if producer.flush(PATIENCE_S) or errors:
            raise RuntimeError(f"could not write to {topic}: {errors[:1] or 'timed out'}")

    def produce_in_transaction(self, topic: str, records: Iterable[Record], *, commit: bool) -> None:
        producer = self.producer({"transactional.id": unique("input")})
        producer.init_transactions(PATIENCE_S)
        producer.begin_transaction()
        self.produce(topic, records, producer)
        (producer.commit_transaction if commit else producer.abort_transaction)(PATIENCE_S)

    def reader(
        self, places: Iterable[tuple[str, int]], *, committed: bool = True, at=OFFSET_BEGINNING, wait_ms=100
    ) -> Consumer:
        """A consumer of these partitions that joins no group, and reports each end it reaches."""
        config = {
            "group.id": unique("reader"),
            "enable.auto.commit": False,
            "enable.partition.eof": True,
            "auto.offset.reset": "earliest",
            "isolation.level": "read_committed" if committed else "read_uncommitted",
            "fetch.wait.max.ms": wait_ms,
            "fetch.queue.backoff.ms": 10,
        }
        consumer = Consumer(self.config | config)
        consumer.assign([TopicPartition(*place, at) for place in places])
        return consumer

    def read(self, *topics: str, committed: bool = True) -> list[Record]:
        """Everything written before the call, in order within each partition. Waits out open transactions."""
        ends = {(topic, partition): end for topic in topics for partition, end in self.ends(topic).items()}
        records = []

        def reached_the_ends() -> bool:
            for message in consumer.consume(10_000, 0.05):
                place = (message.topic(), message.partition())
                if not message.error():
                    records.append(as_record(message))
                elif message.error().code() != KafkaError._PARTITION_EOF:
                    raise KafkaException(message.error())
                elif message.offset() >= ends.get(place, 0):
                    ends.pop(place, None)
            return not ends

        with closing(self.reader(ends, committed=committed)) as consumer:
            wait_for(reached_the_ends, f"the end of {', '.join(topics)}", every_s=0)
        return records

    def snapshots(self, topic: str) -> list[dict]:
        """Every committed message of an output topic but its tombstones, parsed. Parts are not joined."""
        return [json.loads(record.value) for record in self.read(topic) if record.value is not None]

    def _offsets(self, topic: str, spec: OffsetSpec) -> dict[int, int]:
        """Waits for a leader that is new, or is being elected."""
        offsets = {}

        def answered() -> bool:
            wanted = {TopicPartition(topic, partition): spec for partition in self.partitions(topic)}
            answers = self.admin.list_offsets(wanted, request_timeout=10) if wanted else {}
            try:
                offsets.update({place.partition: answer.result().offset for place, answer in answers.items()})
            except KafkaException as error:
                if error.args[0].code() in _NO_LEADER_YET:
                    return False
                raise
            return all(offset >= 0 for offset in offsets.values())  # Negative if a leader did not answer.

        wait_for(answered, f"the offsets of {topic}", every_s=0.05)
        return offsets

    def _wait_for_leaders(self, topic: str, partitions: int) -> None:
        wait_for(lambda: len(self.ends(topic)) == partitions, f"the leaders of {topic}", every_s=0.05)
