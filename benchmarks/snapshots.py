"""Reading a sampler's output, as far as the benchmark needs it."""

from collections.abc import Iterator

import msgspec
from confluent_kafka import OFFSET_BEGINNING, Consumer, KafkaError, KafkaException, TopicPartition

from tests.support.kafka import Kafka


class Head(msgspec.Struct, gc=False):
    key: str | None
    seen: int
    part: int
    parts: int
    records: list[msgspec.Raw]


_decode = msgspec.json.Decoder(Head).decode


class Output:
    """The committed snapshots of one sampler, from the first."""

    def __init__(self, kafka: Kafka, name: str) -> None:
        topic = f"{name}.samples"
        self._unread = kafka.ends(topic)
        options = {"enable.partition.eof": True, "fetch.queue.backoff.ms": 5, "fetch.wait.max.ms": 100}
        self._consumer = Consumer({**kafka.config, "group.id": name, "enable.auto.commit": False, **options})
        self._consumer.assign([TopicPartition(topic, number, OFFSET_BEGINNING) for number in self._unread])

    @property
    def caught_up(self) -> bool:
        """Whether every partition has been read up to the end offset that it had when reading began."""
        return not self._unread

    def read(self, wait_s: float) -> Iterator[tuple[bytes, Head | None]]:
        """Yield each message's key and decoded value. The value of a tombstone is None."""
        for message in self._consumer.consume(2000, wait_s):
            if not (error := message.error()):
                value = message.value()
                yield message.key(), _decode(value) if value else None
            elif error.code() != KafkaError._PARTITION_EOF:
                raise KafkaException(error)
            elif message.offset() >= self._unread.get(message.partition(), 0):
                self._unread.pop(message.partition(), None)

    def close(self) -> None:
        self._consumer.close()


def account_for(kafka: Kafka, name: str, records: int, size: int) -> int:
    """Require that the latest snapshots count every record and hold full samples. Return their number."""
    seen: dict[bytes, int] = {}
    sampled: dict[bytes, int] = {}
    output = Output(kafka, name)
    while not output.caught_up:
        for key, head in output.read(0.05):
            sampled[key] = len(head.records) if head else 0
            if head and head.part == 0:
                seen[key] = head.seen
    output.close()
    if (counted := sum(seen.values())) != records:
        raise RuntimeError(f"the snapshots count {counted:,} records, not {records:,}")
    if (held := sum(sampled.values())) != (due := sum(min(size, count) for count in seen.values())):
        raise RuntimeError(f"the snapshots hold {held:,} sampled records, not {due:,}")
    return len(seen)
