"""The sampler's own topics: creating them, and judging those that someone else created."""

import logging
from collections.abc import Collection
from dataclasses import dataclass, field

from confluent_kafka import KafkaError, KafkaException
from confluent_kafka.admin import ConfigResource, NewTopic, ResourceType

from kreservoir.core.errors import BadSettings, TryAgain
from kreservoir.core.formats.record import body_limit
from kreservoir.core.sampler.definition import Definition
from kreservoir.core.sampler.names import Names
from kreservoir.edges.kafka.cluster import TIMEOUT_S, KafkaCluster, answer

log = logging.getLogger(__name__)

_WEEK_MS = 7 * 86_400_000
_USUAL_MESSAGE_BYTES = 1_000_000
_HEAD_BYTES = 16 << 10
"""The least room that a snapshot needs beside its largest record."""


@dataclass(frozen=True, slots=True)
class Layout:
    partitions: int
    policy: str
    tuning: dict[str, int] = field(default_factory=dict)
    """Managed services refuse some of these, so the topic is then created without them."""


def wanted_message_bytes(max_record_bytes: int) -> int:
    return max(_USUAL_MESSAGE_BYTES, body_limit(max_record_bytes) + (256 << 10))


def layouts(names: Names, definition: Definition) -> dict[str, Layout]:
    shards = definition.shards
    # Only closed segments are compacted or deleted, and by default one stays open for a week or 1 GiB.
    segments = {"segment.bytes": 64 << 20, "segment.ms": 3_600_000}
    output = Layout(shards, "compact", segments)
    if definition.window_ms:
        retention = {"retention.ms": max(_WEEK_MS, 2 * definition.window_ms)}
        output = Layout(shards, "compact,delete", segments | retention)
    return {
        names.shuffle: Layout(shards, "delete", segments | {"retention.ms": -1, "retention.bytes": -1}),
        names.state: Layout(shards, "compact", segments),
        names.positions: Layout(1, "compact", segments | {"segment.ms": 600_000}),
        names.output: output,
        **({names.records: Layout(shards, "delete")} if names.records else {}),
    }


def create(cluster: KafkaCluster, wanted: dict[str, Layout], message_bytes: int) -> None:
    """With the brokers' replication factor. Another replica may be doing the same."""
    size = {"max.message.bytes": int(message_bytes * 1.06)} if message_bytes > _USUAL_MESSAGE_BYTES else {}
    for tuned in (True, False):
        if not wanted:
            return
        requests = []
        for name, layout in wanted.items():
            config = {"cleanup.policy": layout.policy, **size, **(layout.tuning if tuned else {})}
            requests.append(
                NewTopic(name, layout.partitions, -1, config={k: str(v) for k, v in config.items()})
            )
        refused = {}
        for name, future in cluster.admin.create_topics(requests, request_timeout=3 * TIMEOUT_S).items():
            error = future.exception()
            code = error.args[0].code() if isinstance(error, KafkaException) else None
            if tuned and code in (KafkaError.POLICY_VIOLATION, KafkaError.INVALID_CONFIG):
                refused[name] = wanted[name]
            elif code != KafkaError.TOPIC_ALREADY_EXISTS:
                answer(future, f"creating {name}", name)
                log.info("created the topic %s", name)
        wanted = refused


def delete(name: str, cluster: KafkaCluster) -> None:
    future = cluster.admin.delete_topics([name], request_timeout=3 * TIMEOUT_S)[name]
    answer(future, f"deleting {name}", name, KafkaError.UNKNOWN_TOPIC_OR_PART)
    if cluster.describe([name]):
        raise TryAgain(f"the topic {name} was deleted, but the brokers still list it")


def configs(cluster: KafkaCluster, topics: Collection[str]) -> dict[str, dict[str, str]]:
    resources = [ConfigResource(ResourceType.TOPIC, name) for name in topics]
    futures = cluster.admin.describe_configs(resources, request_timeout=TIMEOUT_S) if resources else {}
    return {
        resource.name: {
            name: entry.value
            for name, entry in answer(
                future, f"describing the config of {resource.name}", resource.name
            ).items()
        }
        for resource, future in futures.items()
    }


def judge(found: dict[str, dict[str, str]], names: Names, max_record_bytes: int) -> int:
    """Refuse topic configurations that would lose data. Returns the size of the largest message to write."""
    message_bytes = wanted_message_bytes(max_record_bytes)
    for topic, config in found.items():
        policy = config.get("cleanup.policy", "")
        needed = {names.state: "compact", names.positions: "compact", names.shuffle: "delete"}.get(topic)
        if needed and policy and policy != needed:
            raise BadSettings(
                f"the topic {topic} has cleanup.policy={policy}, which would lose counts. "
                f"Set it to {needed}, or use another --name."
            )
        if topic == names.records and "compact" in policy:
            raise BadSettings(f"--records-topic {topic} is compacted, so it would keep only one record a key")
        if topic == names.shuffle and {config.get(f"retention.{unit}", "-1") for unit in ("ms", "bytes")} != {
            "-1"
        }:
            log.warning(
                "%s has limited retention: a sampler that is down for longer will need a reset", topic
            )

        # The broker's limit is on a whole batch, after compression, which can add a little.
        room = int(int(config.get("max.message.bytes", 2 * message_bytes)) * 0.96) - 200
        least = _HEAD_BYTES + (0 if topic in names.internal_topics else body_limit(max_record_bytes))
        if room < least:
            raise BadSettings(
                f"the topic {topic} takes messages of {config['max.message.bytes']} bytes, which is too few. "
                f"Raise its max.message.bytes to {int(least * 1.06):,}, or lower --max-record-bytes."
            )
        message_bytes = min(message_bytes, room)
    return message_bytes
