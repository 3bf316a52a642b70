"""A sampler's consumer groups, seen from outside."""

from confluent_kafka import KafkaError

from kreservoir.core.errors import Failure
from kreservoir.core.sampler.names import Names
from kreservoir.edges.kafka.cluster import TIMEOUT_S, KafkaCluster, answer


def require_stopped(names: Names, cluster: KafkaCluster) -> None:
    groups = cluster.admin.describe_consumer_groups(
        [names.scan_group, names.merge_group], request_timeout=TIMEOUT_S
    )
    for name, future in groups.items():
        group = answer(future, f"describing the group {name}", name, KafkaError.GROUP_ID_NOT_FOUND)
        if group and group.members:
            raise Failure(
                f"the sampler {names.sampler!r} is still running, on {group.members[0].host.lstrip('/')}. "
                "Stop every replica first. One that was killed counts as running for ten seconds more."
            )


def delete(names: Names, cluster: KafkaCluster) -> None:
    groups = cluster.admin.delete_consumer_groups(
        [names.scan_group, names.merge_group], request_timeout=TIMEOUT_S
    )
    for name, future in groups.items():
        answer(future, f"deleting the group {name}", name, KafkaError.GROUP_ID_NOT_FOUND)
