"""A place in a consumer group, used to divide the work and to fence zombies. It fetches nothing.

The protocol is classic and eager. The client then waits for our revoke callback before it rejoins, so between
two polls the generation cannot move on beneath us, and a healthy member's transaction is never refused.
"""

import logging
from collections.abc import Collection
from typing import Any

from confluent_kafka import Consumer, KafkaError, TopicPartition

from kreservoir.core.errors import Aborted, Failure
from kreservoir.core.records import Partition
from kreservoir.edges.kafka.connection import Connection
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
            "topic.metadata.refresh.interval.ms": 5000,  # How soon an added partition is noticed.
            "reconnect.backoff.max.ms": 1000,
        }
        self._consumer = Consumer(
            connection.config("consumer", tuning)
            | {
                "group.id": group,
                "group.protocol": "classic",
                "partition.assignment.strategy": "roundrobin",
                "enable.auto.commit": False,
                "error_cb": self._errors.append,
            }
        )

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
            if isinstance(problem := translate(error, Operation.JOIN_GROUP, self.group, resource), Failure):
                raise problem
            log.debug("%s", problem)
        return self._assignment

    def fence(self) -> Any:
        """What the broker needs to refuse a transaction from a member that has lost its place."""
        metadata = self._consumer.consumer_group_metadata()
        # An expelled client forgets its member id and generation, and brokers accept that pair unchecked.
        if (
            self._assignment is None
            or self._member_id is None
            or self._consumer.memberid() != self._member_id
        ):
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
