"""Making sure that a sampler's own topics exist, and suit it."""

from collections.abc import Collection
from dataclasses import dataclass

from kreservoir.core.errors import TryAgain
from kreservoir.edges.kafka import topics
from kreservoir.edges.kafka.cluster import KafkaCluster
from kreservoir.edges.kafka.retry import patiently
from kreservoir.stages.plan import Plan
from kreservoir.stages.ports import Cluster, Topic


@dataclass(frozen=True, slots=True)
class TopicOptions:
    max_record_bytes: int
    replication_factor: int | None = None


def provision(
    cluster: KafkaCluster, plan: Plan, options: TopicOptions, found: dict[str, Topic]
) -> tuple[dict[str, Topic], int]:
    """Create those that were not `found`. Returns them all, and the size of the largest message to write."""
    names = plan.names
    missing = {n: layout for n, layout in topics.layouts(names, plan.definition).items() if n not in found}
    patiently(lambda: topics.create(cluster, missing, topics.wanted_message_bytes(options.max_record_bytes)))
    found = patiently(lambda: _all_of(cluster, names.own_topics))
    return found, topics.judge(
        patiently(lambda: topics.configs(cluster, found)), names, options.max_record_bytes
    )


def _all_of(cluster: Cluster, names: Collection[str]) -> dict[str, Topic]:
    found = cluster.describe(names)
    if missing := set(names) - set(found):
        raise TryAgain(f"the topic {min(missing)} was created, but the brokers do not list it")
    return found
