"""A consumer group member that fetches nothing. It only divides the work and fences zombies.

The group uses the classic protocol with eager rebalances. The client then waits for our revoke callback
before it rejoins, so the generation cannot change between two polls, and the broker never refuses a healthy
member's transaction.
"""

import logging
from collections.abc import Collection
from typing import Any

from confluent_kafka import Consumer, KafkaError, TopicPartition

from kreservoir.core.errors import Aborted, Failure, TopicFailure
from kreservoir.core.records import Partition
from kreservoir.edges.kafka.connection import Connection, create_client
from kreservoir.edges.kafka.errors import Operation, translate
from kreservoir.stages.ports import Assignment

log = logging.getLogger(__name__)


class KafkaMember:
    def __init__(self, connection: Connection, group: str) -> None:
        self.group = group
        self._assignment: Assignment | None = None
        self._member_id: str | None = None
        self._errors: list[KafkaError] = []
        self._left = False
        tuning = {
            "session.timeout.ms": 10_000,
            "heartbeat.interval.ms": 1000,
            "topic.metadata.refresh.interval.ms": 5000,  # An added partition is noticed within this time.
            "reconnect.backoff.max.ms": 1000,
        }
        required = {
            "group.id": group,
            "group.protocol": "classic",
            "partition.assignment.strategy": "roundrobin",
            "enable.auto.commit": False,
            "error_cb": self._errors.append,
        }
        self._consumer = create_client(Consumer, connection.config("consumer", tuning) | required)

    def subscribe(self, topics: Collection[str]) -> None:
        if topics:
            self._consumer.subscribe(
                sorted(topics), on_assign=self._on_assign, on_revoke=self._on_revoke, on_lost=self._on_revoke
            )
        else:
            self._consumer.unsubscribe()

    def poll(self) -> Assignment | None:
        while (event := self._consumer.poll(0)) is not None:
            if error := event.error():
                self._errors.append(error)
        while self._errors:
            error = self._errors.pop()
            if error.code() == KafkaError._FATAL:
                raise Failure(f"the Kafka client gave up: {error.str()}")
            resource = self.group if error.code() == KafkaError.GROUP_AUTHORIZATION_FAILED else ""
            problem = translate(error, Operation.JOIN_GROUP, self.group, resource)
            # This error would not name the topic. The requests that describe and read the topic do.
            if isinstance(problem, Failure) and not isinstance(problem, TopicFailure):
                raise problem
            log.debug("%s", problem)
        return self._assignment

    def fence(self) -> Any:
        """Return the group metadata with which the broker refuses a transaction from an expelled member."""
        metadata = self._consumer.consumer_group_metadata()
        # An expelled client forgets its member id and generation, and brokers accept that pair unchecked.
        expelled = self._member_id is None or self._consumer.memberid() != self._member_id
        if self._assignment is None or expelled:
            raise Aborted(f"this replica lost its place in the group {self.group}")
        return metadata

    def leave(self) -> None:
        if not self._left:
            self._left = True
            self._consumer.close()

    def _on_assign(self, consumer: Consumer, partitions: list[TopicPartition]) -> None:
        consumer.assign([])
        self._member_id = consumer.memberid()
        self._assignment = Assignment(tuple(Partition(each.topic, each.partition) for each in partitions))

    def _on_revoke(self, consumer: Consumer, partitions: list[TopicPartition]) -> None:
        self._assignment = None
