"""Describes and deletes a sampler's two consumer groups."""

from confluent_kafka import KafkaError
from confluent_kafka.admin import MemberDescription

from kreservoir.core.errors import Failure
from kreservoir.core.sampler import Names
from kreservoir.edges.kafka.admin.cluster import TIMEOUT_S, KafkaCluster, result_of
from kreservoir.edges.kafka.errors import Operation


def require_stopped(names: Names, cluster: KafkaCluster) -> None:
    for group in (names.scan_group, names.merge_group):
        if members := _members(group, cluster):
            raise Failure(
                f"a replica of {names.deployment!r} is still running, on {members[0].host.lstrip('/')}. "
                "Stop every replica first. One that was killed counts as running for ten seconds more."
            )


def count_replicas(names: Names, cluster: KafkaCluster) -> int:
    """Return how many replicas are running. A killed replica still counts for ten seconds."""
    return len(_members(names.merge_group, cluster))


def delete(names: Names, cluster: KafkaCluster) -> None:
    groups = [names.scan_group, names.merge_group]
    for name, future in cluster.admin.delete_consumer_groups(groups, request_timeout=TIMEOUT_S).items():
        result_of(future, Operation.DELETE, name, KafkaError.GROUP_ID_NOT_FOUND)


def _members(name: str, cluster: KafkaCluster) -> list[MemberDescription]:
    future = cluster.admin.describe_consumer_groups([name], request_timeout=TIMEOUT_S)[name]
    group = result_of(future, Operation.DESCRIBE, name, KafkaError.GROUP_ID_NOT_FOUND)
    return group.members if group else []
