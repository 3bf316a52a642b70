"""Whether this login may do what a sampler does, found out without doing any of it."""

from collections.abc import Collection, Iterator, Mapping
from concurrent.futures import Future
from typing import Any

from confluent_kafka import KafkaError, KafkaException, Producer, TopicCollection
from confluent_kafka.admin import AdminClient

from kreservoir.core.errors import TryAgain
from kreservoir.core.sampler import Definition, Names
from kreservoir.edges.kafka.admin.cluster import TIMEOUT_S, KafkaCluster, result_of
from kreservoir.edges.kafka.admin.topics import TopicSpec, request_creation
from kreservoir.edges.kafka.connection import Connection
from kreservoir.edges.kafka.errors import Operation, translate

_DENIED = (KafkaError.TOPIC_AUTHORIZATION_FAILED, KafkaError.GROUP_AUTHORIZATION_FAILED)

RequiredAcls = dict[str, tuple[str, ...]]
"""ACL operations, by topic."""


def run_acls(names: Names, definition: Definition, inputs: Collection[str]) -> RequiredAcls:
    """The ACL operations that `run` needs on each topic, once it exists. Read and Write imply Describe."""
    needs: RequiredAcls = dict.fromkeys(sorted(inputs), ("Read",))
    needs |= dict.fromkeys(names.own_topics, ("Write", "DescribeConfigs"))
    for topic in names.internal_topics:
        needs[topic] += ("Read", "Delete") if topic == names.shuffle else ("Read",)
    if definition.window_ms and definition.has_masks:  # Final windows are amended from what was published.
        needs[names.output] += ("Read",)
    return needs


def forget_acls(names: Names, definition: Definition) -> RequiredAcls:
    """With what `run` then needs to amend final windows."""
    return {names.positions: ("Read", "Write"), **({names.output: ("Read",)} if definition.window_ms else {})}


def reset_acls(names: Names) -> RequiredAcls:
    """`reset` also deletes an output topic that is the sampler's own, and the groups."""
    return dict.fromkeys(names.internal_topics, ("Read", "Delete")) | {names.output: ("Read", "Write")}


def missing_topic_acls(admin: AdminClient, needs: RequiredAcls) -> Iterator[str]:
    """The missing ACLs. Of a topic that does not exist yet, brokers say only whether it may be seen."""
    if not needs:
        return
    futures = admin.describe_topics(
        TopicCollection(list(needs)), include_authorized_operations=True, request_timeout=TIMEOUT_S
    )
    for topic, operations in needs.items():
        if lacking := _lacking(futures[topic], topic, operations):
            yield f"{', '.join(lacking)} on the topic {topic!r}"


def missing_create_acls(cluster: KafkaCluster, wanted: Mapping[str, TopicSpec]) -> Iterator[str]:
    futures = {
        name: request_creation(cluster, name, it, it.optional_config, validate_only=True)
        for name, it in wanted.items()
    }
    return (f"Create on the topic {name!r}" for name, future in futures.items() if _denied(future))


def missing_group_acls(admin: AdminClient, groups: list[str], operation: str) -> Iterator[str]:
    futures = admin.describe_consumer_groups(
        groups, include_authorized_operations=True, request_timeout=TIMEOUT_S
    )
    for group in groups:
        if _lacking(futures[group], group, (operation,)):
            yield f"{operation} on the group {group!r}"


def missing_acls(admin: AdminClient, needs: RequiredAcls, groups: list[str]) -> list[str]:
    """For a command with these `needs` that also deletes these groups."""
    return [
        *missing_topic_acls(admin, needs),
        *(missing_group_acls(admin, groups, "Delete") if groups else []),
    ]


def missing_transaction_acls(connection: Connection, groups: list[str]) -> Iterator[str]:
    """Each stage's transactional ids start with the name of its group."""
    for group in groups:
        if not _may_transact(connection, f"{group}-check"):
            yield f"Write on the transactional ids that start with {group!r}"


def _may_transact(connection: Connection, transactional_id: str) -> bool:
    """Asks for an impossible timeout: a broker checks the ACL first, then refuses, and so stores nothing."""
    validate_only = {
        "transactional.id": transactional_id,
        "transaction.timeout.ms": 2**31 - 1,
        "log_level": 0,
    }
    try:
        Producer(connection.config("producer") | validate_only).init_transactions(3 * TIMEOUT_S)
    except KafkaException as exception:
        error = exception.args[0]
        if error.code() == KafkaError.TRANSACTIONAL_ID_AUTHORIZATION_FAILED:
            return False
        if error.code() == KafkaError._TIMED_OUT:
            raise TryAgain(
                "no transaction coordinator answered. On fewer than three brokers, lower "
                "transaction.state.log.replication.factor and transaction.state.log.min.isr"
            ) from None
        if error.code() != KafkaError.INVALID_TRANSACTION_TIMEOUT:
            raise translate(error, Operation.INIT_TRANSACTIONS, transactional_id) from None
    return True


def _denied(future: Future[Any]) -> bool:
    exception = future.exception()
    return isinstance(exception, KafkaException) and exception.args[0].code() in _DENIED


def _lacking(future: Future[Any], name: str, operations: tuple[str, ...]) -> list[str]:
    if _denied(future):
        return list(operations)
    absent = (KafkaError.UNKNOWN_TOPIC_OR_PART, KafkaError.GROUP_ID_NOT_FOUND)
    found = result_of(future, Operation.DESCRIBE, name, *absent)
    # Some clusters that speak Kafka's protocol do not list operations.
    if found is None or not found.authorized_operations:
        return []
    allowed = {operation.name.replace("_", "") for operation in found.authorized_operations}
    return [it for it in operations if not allowed & {it.upper(), "ALL"}]
