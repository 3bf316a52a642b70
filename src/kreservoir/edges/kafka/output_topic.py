"""Follows output topics, and copes with added partitions, retention and broker outages."""

import logging
import time
from collections.abc import Callable, Collection, Iterable, Iterator, Sequence
from concurrent.futures import Future
from contextlib import suppress
from dataclasses import dataclass, field
from functools import cache
from typing import Any, Protocol, cast

import msgspec
from confluent_kafka import OFFSET_BEGINNING, KafkaError, KafkaException, TopicCollection, murmur2
from confluent_kafka.admin import AclOperation

from kreservoir.core.errors import Failure, TopicFailure, TryAgain
from kreservoir.core.fields.payload_reader import headers_of
from kreservoir.core.formats.message import MOVED_HEADER, json_members
from kreservoir.core.records import Batch, Key, Partition, Record
from kreservoir.core.sampler import Names
from kreservoir.edges.kafka.admin.cluster import TIMEOUT_S, KafkaCluster, result_of
from kreservoir.edges.kafka.connection import Connection
from kreservoir.edges.kafka.errors import Operation, translate, with_retries
from kreservoir.edges.kafka.read_to_end import log_ranges, poll_until_done
from kreservoir.edges.kafka.reader import KafkaReader
from kreservoir.edges.text.terminal import did_you_mean

log = logging.getLogger(__name__)

REFRESH_S = 10
"""The reader looks for added partitions at this interval."""
_WAIT_S = 0.05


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


def written_at(message: OutputMessage) -> int:
    """Return the message's time, or -1 for a tombstone that must remove only what its own partition holds."""
    has_moved = message.value() is None and MOVED_HEADER in dict(headers_of(message) or ())
    return -1 if has_moved else message.timestamp()[1]


class OutputTopicReader:
    """Reads an output topic from its beginning: every partition, or only the ones that `choose` returns."""

    def __init__(self, connection: Connection, names: Names, choose: PartitionChooser = range) -> None:
        self._choose = choose
        self._name = names.output
        self._cluster = KafkaCluster(connection)
        self._reader = KafkaReader(connection, f"{names.deployment or names.output}.subscriber")
        self._started: set[Partition] = set()
        self._behind: set[Partition] = set()
        self._refresh_at = 0.0

    @property
    def caught_up(self) -> bool:
        """Return whether every partition has been read to its end at least once."""
        return bool(self._started) and not self._behind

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
            except TryAgain as problem:
                log.warning("%s", problem)
                self._refresh_at = time.monotonic() + 1
        batch = self._reader.read(500, _WAIT_S)
        self._behind -= batch.eof_offsets.keys()
        for partition in batch.out_of_range:
            log.warning("snapshots were deleted from %s; reading it again from its start", partition)
            self._start({partition})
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
            raise _no_output_topic(self._name, list(self._cluster.admin.list_topics(timeout=5).topics))
        except KafkaException as exception:
            raise translate(exception.args[0], Operation.DESCRIBE, self._name) from None


def _no_output_topic(name: str, topics: Iterable[str]) -> NoOutputTopic:
    return NoOutputTopic(
        f"the output topic {name!r} does not exist{did_you_mean(name, topics) or '.'} `kreservoir run` "
        "creates it; give the same --name as there, and the same --output-topic if it has one."
    )


@dataclass(slots=True, eq=False)
class TopicPass:
    """One reading of a topic, which starts at its beginning and then follows it."""

    topic_id: str
    next_offsets: dict[Partition, int] = field(default_factory=dict)
    behind: set[Partition] = field(default_factory=set)
    """The partitions that have not yet been read to their end."""


class OutputTopicsReader:
    """Follows any number of output topics with one consumer. A topic that fails is retried by itself.

    When a topic's entry in `passes` is a new object, the caller must discard what it has read of the topic.
    """

    def __init__(self, connection: Connection, group: str) -> None:
        """Raises `Failure` if the brokers cannot be reached."""
        self._cluster = KafkaCluster(connection)
        self._group = group
        self._reader: KafkaReader | None = None
        self._topics: set[str] = set()
        self._refresh_at = 0.0
        self.passes: dict[str, TopicPass] = {}
        self.failures: dict[str, Failure] = {}
        """Why a topic's last pass ended or could not begin. It stays until a later pass has caught up."""
        self.connected = True
        """Whether the brokers answered when they were last asked for the partitions."""

    def follow(self, topics: Collection[str]) -> None:
        """Read these topics from now on, and no others."""
        for topic in self._topics.difference(topics):
            self.end_pass(topic)
            self.failures.pop(topic, None)
        if not self._topics.issuperset(topics):
            self._refresh_at = 0.0
        self._topics = set(topics)

    def end_pass(self, topic: str, failure: Failure | None = None) -> None:
        """Stop reading the topic. A new pass begins at once, or after a failure within `REFRESH_S`."""
        if (ended := self.passes.pop(topic, None)) and self._reader:
            self._reader.stop(ended.next_offsets)
        if failure:
            self.failures[topic] = failure
        else:
            self._refresh_at = 0.0

    def poll(self) -> list[tuple[str, Sequence[OutputMessage]]]:
        """Return runs of messages, each with its topic. Failures go into `failures`, and are not raised."""
        try:
            batch = self._read()
        except Failure as failure:
            for topic in (
                self._topics & {failure.topic} if isinstance(failure, TopicFailure) else self._topics
            ):
                self.end_pass(topic, failure)
            # The other topics' messages in that batch are lost, so a new consumer fetches them again.
            self.close()
            return []
        for partition, offset in batch.next_offsets().items():
            self.passes[partition.topic].next_offsets[partition] = offset
        for partition in batch.eof_offsets:
            behind = self.passes[partition.topic].behind
            behind.discard(partition)
            if not behind:
                self.failures.pop(partition.topic, None)
        for topic in {partition.topic for partition in batch.out_of_range}:
            log.warning("snapshots were deleted from %s; reading it again from its start", topic)
            self.end_pass(topic)
        records = cast(Sequence[OutputMessage], batch.records)
        return [(at.topic, records[start:stop]) for at, start, stop in batch.runs if at.topic in self.passes]

    def progress(self) -> dict[str, float]:
        """Return the share that is read of each topic that is behind, if the brokers say how long it is."""
        behind = {topic: each.next_offsets for topic, each in self.passes.items() if each.behind}
        try:
            ranges = log_ranges(self._cluster, [at for each in behind.values() for at in each], retry_s=0)
        except (TryAgain, Failure):
            return {}
        return {
            topic: min(1.0, sum(max(0, offset - ranges[at][0]) for at, offset in offsets.items()) / total)
            for topic, offsets in behind.items()
            if (total := sum(ranges[at][1] - ranges[at][0] for at in offsets))
        }

    def close(self) -> None:
        if self._reader:
            self._reader.close()
        self._reader = None

    def _read(self) -> Batch:
        if self._topics and time.monotonic() >= self._refresh_at:
            self._refresh()
        if not self.passes:
            time.sleep(_WAIT_S)
            return Batch()
        if self._reader is None:
            self._reader = KafkaReader(self._cluster.connection, self._group)
            self._reader.start(
                {at: n for each in self.passes.values() for at, n in each.next_offsets.items()}
            )
        return self._reader.read(500, _WAIT_S)

    def _refresh(self) -> None:
        admin = self._cluster.admin
        admin.poll(0)
        futures = admin.describe_topics(
            TopicCollection(sorted(self._topics)),
            include_authorized_operations=bool(self.failures),
            request_timeout=TIMEOUT_S,
        )
        added: dict[Partition, int] = {}
        all_topics = cache(self._cluster.topic_names)
        try:
            for topic, future in futures.items():
                try:
                    added |= self._update_pass(topic, future, all_topics)
                except Failure as failure:
                    self.end_pass(topic, failure)
            self.connected = True
        except TryAgain as problem:
            self.connected = False
            log.warning("%s", problem)
            with suppress(KafkaException):  # Without new metadata, the client would ask a dead broker again.
                admin.list_topics(topic, timeout=2)
        self._refresh_at = time.monotonic() + (REFRESH_S if self.connected else 1)
        if self._reader:
            self._reader.start(added)

    def _update_pass(
        self, topic: str, described: Future[Any], all_topics: Callable[[], list[str]]
    ) -> dict[Partition, int]:
        """Begin or extend the topic's pass, and return the offsets of the partitions that it has gained."""
        found = result_of(described, Operation.DESCRIBE, topic, KafkaError.UNKNOWN_TOPIC_OR_PART)
        if found is None:
            raise _no_output_topic(topic, all_topics())
        # A refused fetch interrupts the other topics, so a retry waits until the brokers would allow it.
        allowed = set(found.authorized_operations or ())
        if topic in self.failures and allowed and not allowed & {AclOperation.READ, AclOperation.ALL}:
            raise translate(KafkaError(KafkaError.TOPIC_AUTHORIZATION_FAILED), Operation.READ, topic)
        if topic in self.passes and self.passes[topic].topic_id != str(found.topic_id):
            self.end_pass(topic)
        current = self.passes.setdefault(topic, TopicPass(str(found.topic_id)))
        partitions = {Partition(topic, each.id) for each in found.partitions}
        added = dict.fromkeys(partitions - current.next_offsets.keys(), OFFSET_BEGINNING)
        current.next_offsets |= added
        current.behind |= added.keys()
        return added
