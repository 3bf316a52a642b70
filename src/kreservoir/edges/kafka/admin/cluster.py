"""Questions about topics and offsets, through the admin client.

No other call gives a topic's id, and scan needs them before every flush. The binding looks its `Uuid` class
up by name each time, so it is given one that makes each id once. What leaks then is a reference count.
"""

import logging
from collections.abc import Collection, Iterator, Mapping
from concurrent.futures import Future
from contextlib import contextmanager, suppress
from functools import cache
from typing import Any

import confluent_kafka
from confluent_kafka import IsolationLevel, KafkaError, KafkaException, TopicCollection, TopicPartition, cimpl
from confluent_kafka.admin import AdminClient, OffsetSpec

from kreservoir.core.errors import Failure, TryAgain
from kreservoir.core.records import Partition
from kreservoir.edges.kafka.errors import Operation, translate
from kreservoir.stages.ports import TopicInfo

log = logging.getLogger(__name__)

TIMEOUT_S = 5.0
_ABANDON_S = 20.0
_REFRESH_S = 2.0


def result_of(future: Future[Any], operation: Operation, resource: str, *ordinary: int) -> Any:
    """The result of an admin request, or None if it failed with one of the `ordinary` error codes."""
    try:
        # While it looks for leaders, the client can lose a request along with its timeout.
        exception = future.exception(_ABANDON_S)
    except TimeoutError:
        raise TryAgain(f"{operation.words} {resource} failed: the brokers did not answer") from None
    # Raised, it would tie the future to our callers' frames in a cycle, which keeps all that they hold.
    if not isinstance(exception, KafkaException):
        return future.result()
    if exception.args[0].code() in ordinary:
        return None
    raise translate(exception.args[0], operation, resource) from None


class KafkaCluster:
    def __init__(self, admin: AdminClient) -> None:
        intern_topic_ids()
        self.admin = admin
        self._purge_refused = False

    def topic_names(self) -> list[str]:
        try:
            return list(self.admin.list_topics(timeout=TIMEOUT_S).topics)
        except KafkaException as exception:
            raise translate(exception.args[0], Operation.DESCRIBE, "the topics", "") from None

    def describe(self, names: Collection[str]) -> dict[str, TopicInfo]:
        self.admin.poll(0)  # Its logs and errors would pile up otherwise.
        if not names:
            return {}
        futures = self.admin.describe_topics(TopicCollection(sorted(set(names))), request_timeout=TIMEOUT_S)
        with self._refreshing(min(names)):
            return {
                name: TopicInfo(str(found.topic_id), len(found.partitions))
                for name, future in futures.items()
                if (found := result_of(future, Operation.DESCRIBE, name, KafkaError.UNKNOWN_TOPIC_OR_PART))
            }

    def beginning_offsets(self, partitions: Collection[Partition]) -> dict[Partition, int]:
        return self._offsets(partitions, OffsetSpec.earliest(), IsolationLevel.READ_UNCOMMITTED)

    def end_offsets(self, partitions: Collection[Partition], *, stable: bool = False) -> dict[Partition, int]:
        isolation = IsolationLevel.READ_COMMITTED if stable else IsolationLevel.READ_UNCOMMITTED
        return self._offsets(partitions, OffsetSpec.latest(), isolation)

    def offsets_for_time(self, partitions: Collection[Partition], time_ms: int) -> dict[Partition, int]:
        """The first offset stamped `time_ms` or later, or else the stable end. All before it are older."""
        ends = self.end_offsets(partitions, stable=True)
        spec = OffsetSpec.for_timestamp(max(0, time_ms))
        found = self._offsets(partitions, spec, IsolationLevel.READ_COMMITTED, least=-1)
        # "No such record" looks just like a leader that did not answer, and only this tells them apart.
        self.end_offsets([partition for partition, offset in found.items() if offset < 0])
        return {partition: ends[partition] if offset < 0 else offset for partition, offset in found.items()}

    def delete_records(self, before: Mapping[Partition, int]) -> None:
        if before:
            offsets = [TopicPartition(*partition, offset) for partition, offset in before.items()]
            for future in self.admin.delete_records(offsets, request_timeout=TIMEOUT_S).values():
                future.add_done_callback(lambda done: self._purged(done, offsets[0].topic))

    def _purged(self, future: Future[Any], topic: str) -> None:
        if isinstance(exception := future.exception(), KafkaException) and not self._purge_refused:
            problem = translate(exception.args[0], Operation.DELETE_RECORDS, topic)
            if isinstance(problem, Failure):
                self._purge_refused = True
                log.warning("%s The topic will grow until this is mended.", problem)

    def _offsets(
        self, partitions: Collection[Partition], spec: OffsetSpec, isolation: IsolationLevel, least: int = 0
    ) -> dict[Partition, int]:
        if not partitions:
            return {}
        futures = self.admin.list_offsets(
            {TopicPartition(*each): spec for each in partitions},
            isolation_level=isolation,
            request_timeout=TIMEOUT_S,
        )
        offsets = {}
        for at, future in futures.items():
            partition = Partition(at.topic, at.partition)
            with self._refreshing(at.topic):
                offsets[partition] = result_of(future, Operation.LIST_OFFSETS, at.topic).offset
                # When a leader does not answer, the client reports success, with a negative offset.
                if offsets[partition] < least:
                    raise TryAgain(f"the leader of {partition} did not answer a request for its offsets")
        return offsets

    @contextmanager
    def _refreshing(self, topic: str) -> Iterator[None]:
        """Left to itself, the client would ask the same dead controller or leader again, for minutes."""
        try:
            yield
        except TryAgain:
            with suppress(KafkaException):
                self.admin.list_topics(topic, timeout=_REFRESH_S)  # This goes to any broker that is up.
            raise


class _Interning(type):
    @cache  # noqa: B019 (the binding would keep every id in any case)
    def __call__(cls, *args: Any, **kwargs: Any) -> Any:
        return super().__call__(*args, **kwargs)


class _InternedUuid(cimpl.Uuid, metaclass=_Interning):
    """A subclass, so that other users of the client in this process notice nothing."""


def intern_topic_ids() -> None:
    confluent_kafka.Uuid = _InternedUuid  # type: ignore[misc]
