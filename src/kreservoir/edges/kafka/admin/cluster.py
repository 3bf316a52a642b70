"""Describes topics and lists their offsets, through the admin client."""

import weakref
from collections.abc import Collection, Iterator, Mapping
from concurrent.futures import Future
from contextlib import closing, contextmanager, suppress
from functools import cache
from typing import Any

import confluent_kafka
from confluent_kafka import IsolationLevel, KafkaError, KafkaException, TopicCollection, TopicPartition, cimpl
from confluent_kafka.admin import AdminClient, OffsetSpec

from kreservoir.core.errors import TopicFailure, TryAgain
from kreservoir.core.records import Partition
from kreservoir.edges.kafka.connection import Connection, connect
from kreservoir.edges.kafka.errors import Operation, translate
from kreservoir.edges.kafka.reader import KafkaReader
from kreservoir.edges.kafka.sampler_outputs import SamplerOutputs
from kreservoir.stages.ports import TopicInfo, Topics

TIMEOUT_S = 5.0
RESULT_TIMEOUT_S = 20.0
"""While it looks for leaders, the client can lose a request along with that request's own timeout."""


def result_of(future: Future[Any], operation: Operation, resource: str, *ignored_codes: int) -> Any:
    """Return the result of an admin request, or None if it failed with one of the `ignored_codes`."""
    try:
        exception = future.exception(RESULT_TIMEOUT_S)
    except TimeoutError:
        raise TryAgain(f"{operation.words} {resource} failed: the brokers did not answer") from None
    # Raising this exception would put the future and our callers' frames in a reference cycle.
    if not isinstance(exception, KafkaException):
        return future.result()
    if exception.args[0].code() in ignored_codes:
        return None
    raise translate(exception.args[0], operation, resource) from None


class KafkaCluster:
    def __init__(self, connection: Connection, admin: AdminClient | None = None) -> None:
        """Connect to the brokers, unless `admin` is a client that is already connected to them."""
        confluent_kafka.Uuid = _InternedUuid  # type: ignore[misc]
        self.connection = connection
        self.admin = connect(connection) if admin is None else admin
        # In a reference cycle, the admin client would keep its connections until a garbage collection.
        cluster = weakref.proxy(self)
        self._sampler_outputs = SamplerOutputs(cluster, lambda: cluster.open_reader("kreservoir.samplers"))

    def open_reader(self, group: str) -> closing[KafkaReader]:
        return closing(KafkaReader(self.connection, group))

    def topic_names(self) -> list[str]:
        try:
            return list(self.admin.list_topics(timeout=TIMEOUT_S).topics)
        except KafkaException as exception:
            raise translate(exception.args[0], Operation.DESCRIBE, "the topics", "") from None

    def outputs_among(self, topics: Collection[str], samplers: Collection[str]) -> set[str]:
        return self._sampler_outputs.among(topics, samplers)

    def describe(self, names: Collection[str]) -> Topics:
        self.admin.poll(0)  # Its logs and errors would pile up otherwise.
        if not names:
            return {}
        futures = self.admin.describe_topics(TopicCollection(sorted(set(names))), request_timeout=TIMEOUT_S)
        with self._refreshing_on_error(min(names)):
            return {
                name: _topic_info(found)
                for name, future in futures.items()
                if (found := result_of(future, Operation.DESCRIBE, name, KafkaError.UNKNOWN_TOPIC_OR_PART))
            }

    def unwritable(self, names: Collection[str]) -> dict[str, str]:
        futures = self.admin.describe_topics(
            TopicCollection(sorted(names)), include_authorized_operations=True, request_timeout=TIMEOUT_S
        )
        problems = {}
        for name, future in futures.items():
            try:
                found = result_of(future, Operation.DESCRIBE, name, KafkaError.UNKNOWN_TOPIC_OR_PART)
                # Some clusters that speak Kafka's protocol do not list operations.
                allowed = {each.name for each in found.authorized_operations or ()} if found else set()
                is_refused = bool(allowed) and not allowed & {"WRITE", "ALL"}
            except TopicFailure:
                is_refused = True
            if is_refused:
                problems[name] = f"not authorized: the principal needs the ACL Write on the topic {name!r}."
            elif not found:
                problems[name] = (
                    f"the topic {name} does not exist. Create it, or restart a replica, which does."
                )
        return problems

    def beginning_offsets(self, partitions: Collection[Partition]) -> dict[Partition, int]:
        return self._offsets(partitions, OffsetSpec.earliest(), IsolationLevel.READ_UNCOMMITTED)

    def end_offsets(self, partitions: Collection[Partition], *, stable: bool = False) -> dict[Partition, int]:
        isolation = IsolationLevel.READ_COMMITTED if stable else IsolationLevel.READ_UNCOMMITTED
        return self._offsets(partitions, OffsetSpec.latest(), isolation)

    def offsets_for_time(self, partitions: Collection[Partition], time_ms: int) -> dict[Partition, int]:
        """Return each partition's first offset at `time_ms` or later, or else its last stable offset."""
        ends = self.end_offsets(partitions, stable=True)
        spec = OffsetSpec.for_timestamp(max(0, time_ms))
        found = self._offsets(partitions, spec, IsolationLevel.READ_COMMITTED, lowest=-1)
        # Both "no such record" and a silent leader give -1. This call raises for a silent leader.
        self.end_offsets([partition for partition, offset in found.items() if offset < 0])
        return {partition: ends[partition] if offset < 0 else offset for partition, offset in found.items()}

    def delete_records(self, before: Mapping[Partition, int]) -> None:
        if before:
            offsets = [TopicPartition(*partition, offset) for partition, offset in before.items()]
            # A refusal is reported with the erasure bound, which asks for an answer every few minutes.
            self.admin.delete_records(offsets, request_timeout=TIMEOUT_S)

    def _offsets(
        self, partitions: Collection[Partition], spec: OffsetSpec, isolation: IsolationLevel, lowest: int = 0
    ) -> dict[Partition, int]:
        if not partitions:
            return {}
        request = {TopicPartition(*partition): spec for partition in partitions}
        futures = self.admin.list_offsets(request, isolation_level=isolation, request_timeout=TIMEOUT_S)
        offsets = {}
        for at, future in futures.items():
            partition = Partition(at.topic, at.partition)
            with self._refreshing_on_error(at.topic):
                offsets[partition] = result_of(future, Operation.LIST_OFFSETS, at.topic).offset
                # When a leader does not answer, the client reports success, with a negative offset.
                if offsets[partition] < lowest:
                    raise TryAgain(f"the leader of {partition} did not answer a request for its offsets")
        return offsets

    @contextmanager
    def _refreshing_on_error(self, topic: str) -> Iterator[None]:
        """Refresh the metadata after a failure, or the client would ask the same dead broker for minutes."""
        try:
            yield
        except TryAgain:
            with suppress(KafkaException):
                self.admin.list_topics(topic, timeout=2.0)  # This goes to any broker that is up.
            raise


def _topic_info(found: Any) -> TopicInfo:
    leaderless = frozenset(each.id for each in found.partitions if each.leader is None or each.leader.id < 0)
    return TopicInfo(str(found.topic_id), len(found.partitions), leaderless)


class _Interning(type):
    @cache  # noqa: B019 (the binding would keep every id in any case)
    def __call__(cls, *args: Any, **kwargs: Any) -> Any:
        return super().__call__(*args, **kwargs)


class _InternedUuid(cimpl.Uuid, metaclass=_Interning):
    """Creates each topic id only once, because the binding leaks every id that `describe_topics` returns.

    Scan needs the ids before every flush, and no other call gives them. The binding looks up its `Uuid` class
    by name each time, so this subclass can replace it without affecting other code in the process. All that
    leaks then is a reference count.
    """
