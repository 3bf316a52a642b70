"""Measures topics on the brokers' disks. It encodes DescribeLogDirs itself, as confluent-kafka lacks it."""

import io
import struct
from collections import Counter
from collections.abc import Iterator, Mapping

from tests.support import wire
from tests.support.kafka import Kafka


class Growth:
    """Counts the bytes appended to one replica of each topic.

    Call `look` often, because DeleteRecords and compaction shrink a log, which hides some of its growth.
    """

    def __init__(self, kafka: Kafka, topics: list[str]) -> None:
        cluster = kafka.admin.list_topics(timeout=60)
        self._brokers = [f"{broker.host}:{broker.port}" for broker in cluster.brokers.values()]
        self._partitions = {topic: list(cluster.topics[topic].partitions) for topic in topics}
        self.sizes = self._sizes()
        self.appended: Counter[str] = Counter()

    def look(self) -> None:
        before, self.sizes = self.sizes, self._sizes()
        for place, size in self.sizes.items():
            self.appended[place[0]] += max(0, size - before[place])

    def _sizes(self) -> dict[tuple[str, int], int]:
        return {
            place: size for broker in self._brokers for place, size in _describe(broker, self._partitions)
        }


def _describe(address: str, partitions: Mapping[str, list[int]]) -> Iterator[tuple[tuple[str, int], int]]:
    request = struct.pack(">hhihi", 35, 1, 1, -1, len(partitions))  # Version 1, with no client id.
    for topic, numbers in partitions.items():
        request += struct.pack(
            f">h{len(topic)}si{len(numbers)}i", len(topic), topic.encode(), len(numbers), *numbers
        )
    with wire.connect(address) as connection, connection.makefile("rb") as stream:
        connection.sendall(struct.pack(">i", len(request)) + request)
        response = io.BytesIO(stream.read(int.from_bytes(stream.read(4), "big")))

    def take(layout: str) -> tuple:
        return struct.unpack(f">{layout}", response.read(struct.calcsize(f">{layout}")))

    for _directory in range(take("8xi")[0]):
        response.read(take("2xh")[0])
        for _topic in range(take("i")[0]):
            topic = response.read(take("h")[0]).decode()
            for _partition in range(take("i")[0]):
                number, size = take("iq9x")
                yield (topic, number), size
