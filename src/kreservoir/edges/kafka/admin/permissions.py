"""Finds the ACLs that this principal lacks for a command, without changing anything on the cluster."""

from collections.abc import Collection, Iterator, Mapping
from concurrent.futures import Future
from typing import Any

from confluent_kafka import KafkaError, KafkaException, Producer, TopicCollection
from confluent_kafka.admin import AdminClient

from kreservoir.core.errors import Failure, TryAgain
from kreservoir.core.sampler import Definition, Names
from kreservoir.edges.kafka.admin.cluster import TIMEOUT_S, KafkaCluster, result_of
from kreservoir.edges.kafka.admin.topics import TopicSpec, error_of, request_creations
from kreservoir.edges.kafka.connection import Connection
from kreservoir.edges.kafka.errors import Operation, translate, with_retries

_DENIED = (KafkaError.TOPIC_AUTHORIZATION_FAILED, KafkaError.GROUP_AUTHORIZATION_FAILED)

RequiredAcls = dict[str, tuple[str, ...]]
"""The ACL operations that a command needs, by topic."""


def run_acls(names: Names, definition: Definition, inputs: Collection[str]) -> RequiredAcls:
    """Return the ACLs that `run` needs on each topic once it exists. Read and Write imply Describe."""
    required: RequiredAcls = dict.fromkeys(sorted(inputs), ("Read",))
    required |= dict.fromkeys(names.own_topics, ("Write", "DescribeConfigs"))
    for topic in names.internal_topics:
        required[topic] += ("Read", "Delete") if topic == names.shuffle else ("Read",)
    # Final windows are read back to be amended, and to be removed from the topic that a deployment shares.
    is_shared = names.within_deployment and names.output == names.default_output
    if definition.window_ms and (definition.has_masks or is_shared):
        required[names.output] += ("Read",)
    return required


def forget_acls(names: Names, definition: Definition) -> RequiredAcls:
    """Return what `forget` needs, including the Read with which `run` then amends final windows."""
    return {names.positions: ("Read", "Write"), **({names.output: ("Read",)} if definition.window_ms else {})}


def reset_acls(names: Names) -> RequiredAcls:
    """Return what `reset` always needs. A whole one also deletes the groups, and an unshared output topic."""
    if names.within_deployment:
        return dict.fromkeys((names.positions, names.output), ("Read", "Write"))
    return dict.fromkeys(names.internal_topics, ("Read", "Delete")) | {names.output: ("Read", "Write")}


def missing_topic_acls(admin: AdminClient, required: RequiredAcls) -> Iterator[str]:
    """Yield the missing ACLs. For a topic that does not exist yet, brokers only check Describe."""
    if not required:
        return
    futures = admin.describe_topics(
        TopicCollection(list(required)), include_authorized_operations=True, request_timeout=TIMEOUT_S
    )
    for topic, operations in required.items():
        if missing := _missing_operations(futures[topic], topic, operations):
            yield f"{', '.join(missing)} on the topic {topic!r}"


def missing_create_acls(cluster: KafkaCluster, wanted: Mapping[str, TopicSpec]) -> Iterator[str]:
    futures = request_creations(cluster, wanted, validate_only=True)
    return (f"Create on the topic {name!r}" for name, future in futures.items() if _is_denied(future))


def missing_group_acls(admin: AdminClient, groups: list[str], operation: str) -> Iterator[str]:
    futures = admin.describe_consumer_groups(
        groups, include_authorized_operations=True, request_timeout=TIMEOUT_S
    )
    for group in groups:
        if _missing_operations(futures[group], group, (operation,)):
            yield f"{operation} on the group {group!r}"


def missing_acls(admin: AdminClient, required: RequiredAcls, groups: list[str]) -> list[str]:
    """Return the missing ACLs of a command that needs the `required` ones and also deletes the `groups`."""
    on_groups = missing_group_acls(admin, groups, "Delete") if groups else ()
    return [*missing_topic_acls(admin, required), *on_groups]


def require_acls(cluster: KafkaCluster, required: RequiredAcls, deleted_groups: list[str]) -> None:
    if missing := with_retries(lambda: missing_acls(cluster.admin, required, deleted_groups)):
        acls = "; ".join(missing)
        raise Failure(f"not authorized, so nothing was changed: the principal lacks these ACLs: {acls}")


def missing_transaction_acls(connection: Connection, names: Names) -> Iterator[str]:
    """Check the ACL of a replica's one producer, which serves both stages. Its id is `NAME.scan-INSTANCE`.

    This asks for an impossible timeout. The broker checks the ACL first, then refuses, and so stores nothing.
    """
    transactional_id = f"{names.scan_group}-check"
    probe = {"transactional.id": transactional_id, "transaction.timeout.ms": 2**31 - 1, "log_level": 0}
    try:
        Producer(connection.config("producer") | probe).init_transactions(3 * TIMEOUT_S)
    except KafkaException as exception:
        error = exception.args[0]
        if error.code() == KafkaError.TRANSACTIONAL_ID_AUTHORIZATION_FAILED:
            yield f"Write on the transactional ids that start with '{names.scan_group}-'"
        elif error.code() == KafkaError._TIMED_OUT:
            raise TryAgain(
                "no transaction coordinator answered. On fewer than three brokers, lower "
                "transaction.state.log.replication.factor and transaction.state.log.min.isr"
            ) from None
        elif error.code() != KafkaError.INVALID_TRANSACTION_TIMEOUT:
            raise translate(error, Operation.INIT_TRANSACTIONS, transactional_id) from None


def _is_denied(future: Future[Any]) -> bool:
    error = error_of(future)
    return error is not None and error.code() in _DENIED


def _missing_operations(future: Future[Any], name: str, operations: tuple[str, ...]) -> list[str]:
    if _is_denied(future):
        return list(operations)
    absent = (KafkaError.UNKNOWN_TOPIC_OR_PART, KafkaError.GROUP_ID_NOT_FOUND)
    found = result_of(future, Operation.DESCRIBE, name, *absent)
    # Some clusters that speak Kafka's protocol do not list operations.
    if found is None or not found.authorized_operations:
        return []
    allowed = {operation.name.replace("_", "") for operation in found.authorized_operations}
    return [operation for operation in operations if not allowed & {operation.upper(), "ALL"}]
