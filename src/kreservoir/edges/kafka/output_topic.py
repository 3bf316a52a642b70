"""Follows an output topic, and copes with added partitions, retention and broker outages."""

import logging
import time
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Protocol, cast

import msgspec
from confluent_kafka import OFFSET_BEGINNING, KafkaError, KafkaException, murmur2

from kreservoir.core.errors import Failure, TryAgain
from kreservoir.core.formats.message import json_members
from kreservoir.core.records import Batch, Key, Partition, Record
from kreservoir.core.sampler import Names
from kreservoir.edges.kafka.admin.cluster import KafkaCluster
from kreservoir.edges.kafka.connection import Connection
from kreservoir.edges.kafka.errors import Operation, translate, with_retries
from kreservoir.edges.kafka.read_to_end import log_ranges, poll_until_done
from kreservoir.edges.kafka.reader import KafkaReader
from kreservoir.edges.text.terminal import did_you_mean

log = logging.getLogger(__name__)

REFRESH_S = 10
"""The reader looks for added partitions at this interval."""


PartitionChooser = Callable[[int], Iterable[int]]
"""A function from a topic's partition count to the numbers of the partitions to read."""


class NoOutputTopic(Failure):
    """The output topic does not exist."""


def partition_of(sampler: str, key: Key, partitions: int) -> int:
    """Return the partition that gets a key's snapshots, given the topic's number of `partitions`."""
    route = {"sampler": sampler, **json_members("key", key)}
    return int(murmur2(msgspec.json.encode(route), partitions))


class OutputMessage(Record, Protocol):
    def partition(self) -> int: ...


class OutputTopicReader:
    """Reads an output topic from its beginning: every partition, or only the ones that `choose` returns."""

    def __init__(self, connection: Connection, names: Names, choose: PartitionChooser = range) -> None:
        self._choose = choose
        self._name = names.output
        self._cluster = KafkaCluster(connection)
        self._reader = KafkaReader(connection, f"{names.deployment or names.output}.subscriber")
        self._started: set[Partition] = set()
        self._behind: set[Partition] = set()
        self._next_offsets: dict[Partition, int] = {}
        self._refresh_at = 0.0
        self.connected = False
        """Whether the brokers answered when they were last asked for the partitions."""
        self.missed_messages = False
        """Whether messages, which may include tombstones, were deleted before they were read."""

    @property
    def caught_up(self) -> bool:
        """Return whether every partition has been read to its end at least once."""
        return bool(self._started) and not self._behind

    def progress(self) -> tuple[int, int]:
        """Return how many offsets are read, and how many there are. It may raise `TryAgain`."""
        ranges = log_ranges(self._cluster, self._started, retry_s=0)
        read = sum(max(0, self._next_offsets.get(each, 0) - start) for each, (start, _) in ranges.items())
        return read, sum(end - start for start, end in ranges.values())

    def read_backlog(self) -> Iterator[OutputMessage]:
        """Read until every partition has reached its end. Raises `Stalled` if the brokers stop answering.

        End offsets fetched beforehand would miss a snapshot that is replaced and compacted during the read.
        """
        first = [Partition(self._name, 0)]  # Wait for this one until the brokers have listed the partitions.
        for batch in poll_until_done(self._poll, lambda: self._behind if self._started else first):
            yield from cast(Sequence[OutputMessage], batch.records)

    def poll(self) -> Sequence[OutputMessage]:
        return cast(Sequence[OutputMessage], self._poll().records)

    def _poll(self) -> Batch:
        if time.monotonic() >= self._refresh_at:
            try:
                self._start(self._partitions() - self._started)
                self._refresh_at = time.monotonic() + REFRESH_S
                self.connected = True
            except TryAgain as problem:
                self.connected = False
                log.warning("%s", problem)
                self._refresh_at = time.monotonic() + 1
        batch = self._reader.read(500, 0.05)
        self._behind -= batch.eof_offsets.keys()
        for partition in batch.out_of_range:
            log.warning("snapshots were deleted from %s; reading it again from its start", partition)
            self._start({partition})
            self.missed_messages = True
        self._next_offsets.update(batch.next_offsets())
        return batch

    def add_partitions(self, choose: PartitionChooser) -> None:
        """Read these partitions too. The next `read_backlog` ends when they have been read."""
        self._choose = choose
        self._start(with_retries(self._partitions) - self._started)

    def close(self) -> None:
        self._reader.close()

    def _start(self, partitions: set[Partition]) -> None:
        self._reader.start(dict.fromkeys(partitions, OFFSET_BEGINNING))
        self._started |= partitions
        self._behind |= partitions

    def _partitions(self) -> set[Partition]:
        try:
            self._cluster.admin.poll(0)
            topic = self._cluster.admin.list_topics(self._name, timeout=5).topics[self._name]
            if topic.error is None:
                return {Partition(self._name, number) for number in self._choose(len(topic.partitions))}
            if topic.error.code() != KafkaError.UNKNOWN_TOPIC_OR_PART:
                raise translate(topic.error, Operation.DESCRIBE, self._name)
            hint = did_you_mean(self._name, list(self._cluster.admin.list_topics(timeout=5).topics))
        except KafkaException as exception:
            raise translate(exception.args[0], Operation.DESCRIBE, self._name) from None
        raise NoOutputTopic(
            f"the output topic {self._name!r} does not exist{hint or '.'} `kreservoir run` creates it; "
            "give the same --name as there, and the same --output-topic if it has one."
        )
