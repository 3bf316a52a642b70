"""The sampler's own topics: creating them, tightening their settings, and judging those that exist."""

import logging
from collections.abc import Callable, Collection, Mapping
from concurrent.futures import Future
from dataclasses import dataclass, field
from functools import partial
from typing import Any, NamedTuple

from confluent_kafka import KafkaError, KafkaException
from confluent_kafka.admin import (
    AlterConfigOpType,
    ConfigEntry,
    ConfigResource,
    ConfigSource,
    NewTopic,
    ResourceType,
)

from kreservoir.core.errors import BadSettings, Failure, TryAgain
from kreservoir.core.formats.record import max_body_bytes
from kreservoir.core.sampler import Definition, Names
from kreservoir.edges.kafka.admin import compaction
from kreservoir.edges.kafka.admin.cluster import TIMEOUT_S, KafkaCluster, result_of
from kreservoir.edges.kafka.errors import Operation

log = logging.getLogger(__name__)

_WEEK_MS = 7 * 86_400_000
_USUAL_MESSAGE_BYTES = 1_000_000
_HEAD_BYTES = 16 << 10
"""The least room that a snapshot needs beside its largest record."""
_REFUSED = (KafkaError.POLICY_VIOLATION, KafkaError.INVALID_CONFIG)
_CANNOT_ALTER = (
    KafkaError.TOPIC_AUTHORIZATION_FAILED,
    KafkaError.UNSUPPORTED_VERSION,
    KafkaError._UNSUPPORTED_FEATURE,
)

Config = Mapping[str, object]


@dataclass(frozen=True, slots=True)
class TopicSpec:
    partitions: int
    required_config: Config
    optional_config: Mapping[str, int] = field(default_factory=dict)
    """Managed services refuse some of these, and the topic is then created without those."""
    replicas: int | None = None
    """By default, as the brokers choose."""


class RejectedSetting(NamedTuple):
    topic: str
    setting: str
    value: int
    reason: str


def wanted_message_bytes(max_record_bytes: int) -> int:
    return max(_USUAL_MESSAGE_BYTES, max_body_bytes(max_record_bytes) + (256 << 10))


def topic_specs(
    names: Names, definition: Definition, erase_within_s: float, message_bytes: int, replicas: int | None
) -> dict[str, TopicSpec]:
    size = {"max.message.bytes": int(message_bytes * 1.06)} if message_bytes > _USUAL_MESSAGE_BYTES else {}
    limits = compaction.erasure_limits(names, erase_within_s)

    def spec(topic: str, partitions: int, policy: str, tuning: dict[str, int]) -> TopicSpec:
        if topic in limits:
            # Only closed segments are compacted or deleted, and by default one stays open for 1 GiB.
            tuning = {"segment.bytes": 64 << 20} | tuning | compaction.below_defaults(limits[topic])
        return TopicSpec(partitions, {"cleanup.policy": policy, **size}, tuning, replicas)

    shards, window_ms = definition.shards, definition.window_ms
    windows = {"retention.ms": max(_WEEK_MS, 2 * window_ms)} if window_ms else {}
    table = {
        names.shuffle: (shards, "delete", {"retention.ms": -1, "retention.bytes": -1}),
        names.state: (shards, "compact", {}),
        names.positions: (1, "compact", {}),
        names.output: (shards, "compact,delete" if windows else "compact", windows),
        **({names.records: (shards, "delete", {})} if names.records else {}),
    }
    return {topic: spec(topic, *row) for topic, row in table.items()}


def request_creation(
    cluster: KafkaCluster, name: str, spec: TopicSpec, tuning: Config, *, validate_only: bool
) -> Future[Any]:
    config = {setting: str(value) for setting, value in {**spec.required_config, **tuning}.items()}
    topic = NewTopic(name, spec.partitions, spec.replicas or -1, config=config)
    return cluster.admin.create_topics([topic], validate_only=validate_only, request_timeout=3 * TIMEOUT_S)[
        name
    ]


def create(
    cluster: KafkaCluster, wanted: Mapping[str, TopicSpec], *, validate_only: bool = False
) -> list[RejectedSetting]:
    """Another replica may be doing the same. A `trial` gets the same answers, and creates nothing."""
    futures = {
        name: request_creation(cluster, name, it, it.optional_config, validate_only=validate_only)
        for name, it in wanted.items()
    }
    rejected: list[RejectedSetting] = []
    for name, future in futures.items():
        spec = wanted[name]
        if _reason(future):
            ask = partial(request_creation, cluster, name, spec, validate_only=True)
            taken = _sift(name, spec.optional_config, ask, rejected) if not _reason(ask({})) else {}
            future = request_creation(cluster, name, spec, taken, validate_only=validate_only)
        if (error := _error(future)) and error.code() == KafkaError.INVALID_REPLICATION_FACTOR:
            raise Failure(
                f"creating {name} failed: {error.str().rstrip('.')}. Choose another --replication-factor."
            )
        result_of(future, Operation.CREATE, name, KafkaError.TOPIC_ALREADY_EXISTS)
        if not (validate_only or error):
            log.info("created the topic %s", name)
    return rejected


def alter(
    cluster: KafkaCluster, name: str, settings: Mapping[str, int], *, validate_only: bool = False
) -> list[RejectedSetting]:
    """Set those that the brokers allow, and leave the topic's other settings as they are."""

    def ask(config: Config, validate_only: bool = True) -> Future[Any]:
        entries = [
            ConfigEntry(k, str(v), incremental_operation=AlterConfigOpType.SET) for k, v in config.items()
        ]
        topic = ConfigResource(ResourceType.TOPIC, name, incremental_configs=entries)
        return cluster.admin.incremental_alter_configs(
            [topic], validate_only=validate_only, request_timeout=TIMEOUT_S
        )[topic]

    if not settings:
        return []
    future = ask(settings, validate_only)
    if (error := _error(future)) and error.code() in _CANNOT_ALTER:
        denied = error.code() == KafkaError.TOPIC_AUTHORIZATION_FAILED
        reason = "the login lacks the ACL AlterConfigs" if denied else error.str()
        return [RejectedSetting(name, *setting, reason) for setting in settings.items()]
    rejected: list[RejectedSetting] = []
    if _reason(future):
        if not (settings := _sift(name, settings, ask, rejected)):
            return rejected
        future = ask(settings, validate_only)
    result_of(future, Operation.ALTER_CONFIG, name)
    if not validate_only:
        log.info("set %s on %s", ", ".join(f"{k}={v}" for k, v in settings.items()), name)
    return rejected


def _sift(
    name: str,
    settings: Mapping[str, int],
    ask: Callable[[Config], Future[Any]],
    rejected: list[RejectedSetting],
) -> dict[str, int]:
    """A refusal need not say which setting it means, so each is tried in turn. Returns those that pass."""
    taken: dict[str, int] = {}
    for setting, value in settings.items():
        if reason := _reason(ask(taken | {setting: value})):
            rejected.append(RejectedSetting(name, setting, value, reason))
        else:
            taken[setting] = value
    return taken


def _error(future: Future[Any]) -> KafkaError | None:
    try:
        exception = future.exception(4 * TIMEOUT_S)
    except TimeoutError:
        raise TryAgain("the brokers did not answer a request about a topic") from None
    return exception.args[0] if isinstance(exception, KafkaException) else None


def _reason(future: Future[Any]) -> str | None:
    """Why the settings were refused, if they were."""
    error = _error(future)
    return error.str().strip().rstrip(".") or error.name() if error and error.code() in _REFUSED else None


def replication(cluster: KafkaCluster, name: str) -> int:
    """The replicas of the partition that has fewest."""
    try:
        partitions = cluster.admin.list_topics(name, timeout=TIMEOUT_S).topics[name].partitions
    except KafkaException as exception:
        raise TryAgain(f"describing {name} failed: {exception.args[0].str()}") from None
    if not partitions:
        raise TryAgain(f"the brokers do not list the topic {name}")
    return min(len(partition.replicas) for partition in partitions.values())


def broker_defaults(cluster: KafkaCluster) -> dict[str, str]:
    """One broker's settings, or none, as this login need not be allowed to see them."""
    try:
        first = min(cluster.admin.list_topics(timeout=TIMEOUT_S).brokers)
        broker = ConfigResource(ResourceType.BROKER, str(first))
        future = cluster.admin.describe_configs([broker], request_timeout=TIMEOUT_S)[broker]
        entries = future.result(2 * TIMEOUT_S)
    except (KafkaException, TimeoutError):
        return {}
    return {name: entry.value for name, entry in entries.items() if entry.value is not None}


def describe_spec(cluster: KafkaCluster, name: str, partitions: int) -> TopicSpec:
    """With which an existing topic would be created again as it is."""
    entries = _entries(cluster, [name])[name]
    own = {
        it.name: it.value for it in entries if ConfigSource(it.source) == ConfigSource.DYNAMIC_TOPIC_CONFIG
    }
    return TopicSpec(partitions, own, replicas=replication(cluster, name))


def delete(name: str, cluster: KafkaCluster) -> None:
    future = cluster.admin.delete_topics([name], request_timeout=3 * TIMEOUT_S)[name]
    result_of(future, Operation.DELETE, name, KafkaError.UNKNOWN_TOPIC_OR_PART)
    if cluster.describe([name]):
        raise TryAgain(f"the topic {name} was deleted, but the brokers still list it")


def configs(cluster: KafkaCluster, topics: Collection[str]) -> dict[str, dict[str, str]]:
    return {name: {it.name: it.value for it in own} for name, own in _entries(cluster, topics).items()}


def _entries(cluster: KafkaCluster, topics: Collection[str]) -> dict[str, Collection[Any]]:
    resources = [ConfigResource(ResourceType.TOPIC, name) for name in topics]
    futures = cluster.admin.describe_configs(resources, request_timeout=TIMEOUT_S) if resources else {}
    return {
        topic.name: result_of(future, Operation.DESCRIBE_CONFIG, topic.name).values()
        for topic, future in futures.items()
    }


def validate_configs(found: dict[str, dict[str, str]], names: Names, max_record_bytes: int) -> int:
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
        retention = {config.get("retention.ms", "-1"), config.get("retention.bytes", "-1")}
        if topic == names.shuffle and retention != {"-1"}:
            log.warning(
                "%s has limited retention: a sampler that is down for longer will need a reset", topic
            )

        # The broker's limit is on a whole batch, after compression, which can add a little.
        room = int(int(config.get("max.message.bytes", 2 * message_bytes)) * 0.96) - 200
        least = _HEAD_BYTES + (0 if topic in names.internal_topics else max_body_bytes(max_record_bytes))
        if room < least:
            raise BadSettings(
                f"the topic {topic} takes messages of {config['max.message.bytes']} bytes, which is too few. "
                f"Raise its max.message.bytes to {int(least * 1.06):,}, or lower --max-record-bytes."
            )
        message_bytes = min(message_bytes, room)
    return message_bytes
