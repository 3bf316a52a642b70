"""Creates and deletes a sampler's own topics, and reads, changes and validates their settings."""

import logging
import warnings
from collections.abc import Callable, Collection, Mapping
from concurrent.futures import Future
from dataclasses import dataclass, field
from functools import partial
from typing import Any, NamedTuple

from confluent_kafka import KafkaError, KafkaException, TopicPartition
from confluent_kafka.admin import AlterConfigOpType, ConfigEntry, ConfigResource, ConfigSource, NewTopic

from kreservoir.core.errors import BadSettings, Failure, TryAgain
from kreservoir.core.formats.record import max_body_bytes
from kreservoir.core.sampler import Names
from kreservoir.edges.kafka.admin.cluster import RESULT_TIMEOUT_S, TIMEOUT_S, KafkaCluster, result_of
from kreservoir.edges.kafka.admin.erasure_bound import (
    KAFKA_DEFAULTS,
    TopicConfig,
    erasure_limits,
    nearest_values,
    settings_to_lower,
)
from kreservoir.edges.kafka.errors import Operation, text_of, with_retries
from kreservoir.stages.plan import SamplerPlan

log = logging.getLogger(__name__)

_WEEK_MS = 7 * 86_400_000
_DEFAULT_MESSAGE_BYTES = 1_000_000
_SNAPSHOT_OVERHEAD_BYTES = 16 << 10
"""A snapshot needs at least this much room in addition to its largest record."""
_CONFIG_REJECTED = (KafkaError.POLICY_VIOLATION, KafkaError.INVALID_CONFIG, KafkaError.INVALID_REQUEST)
"""Amazon MSK Express answers INVALID_REQUEST for a setting that it protects."""
_UNSUPPORTED = (
    KafkaError.UNSUPPORTED_VERSION,
    KafkaError.UNSUPPORTED_FOR_MESSAGE_FORMAT,
    KafkaError._UNSUPPORTED_FEATURE,
)

BROKER_TIME = {"message.timestamp.type": "LogAppendTime"}
"""With this setting, the positions topic tells the replicas the brokers' time."""

Config = Mapping[str, object]
_ConfigRequest = Callable[[Config], Future[Any]]


@dataclass(frozen=True, slots=True)
class TopicSpec:
    partitions: int
    required_config: Config
    optional_config: Config = field(default_factory=dict)
    """Managed services reject some of these. The topic then gets the nearest value they allow, if any."""
    replicas: int | None = None
    """The replication factor, or None for the brokers' default."""


class RejectedSetting(NamedTuple):
    topic: str
    setting: str
    value: object
    reason: str
    instead: object = None
    """The nearest value that the brokers accepted, if there is one."""


class DeletionRefusal(NamedTuple):
    reason: str
    is_unsupported: bool
    """Whether the brokers lack DeleteRecords, so that no ACL would help."""


def wanted_message_bytes(max_record_bytes: int) -> int:
    return max(_DEFAULT_MESSAGE_BYTES, max_body_bytes(max_record_bytes) + (256 << 10))


def window_retention_ms(window_ms: int) -> int:
    return max(_WEEK_MS, 2 * window_ms)


def topic_specs(plan: SamplerPlan, max_record_bytes: int, replicas: int | None) -> dict[str, TopicSpec]:
    message_bytes = wanted_message_bytes(max_record_bytes)
    size = {"max.message.bytes": int(message_bytes * 1.06)} if message_bytes > _DEFAULT_MESSAGE_BYTES else {}
    names, shards, window_ms = plan.names, plan.definition.shards, plan.definition.window_ms
    limits = erasure_limits(names, plan.process.erase_within_s)
    windows = {"retention.ms": window_retention_ms(window_ms)} if window_ms else {}
    table: dict[str, tuple[int, str, Config]] = {
        names.shuffle: (shards, "delete", {"retention.ms": -1, "retention.bytes": -1}),
        names.state: (shards, "compact", {}),
        names.positions: (1, "compact", BROKER_TIME),
        names.output: (shards, "compact,delete" if windows else "compact", windows),
        **({names.records: (shards, "delete", {})} if names.records else {}),
    }
    specs = {}
    for topic, (partitions, policy, optional) in table.items():
        if topic in limits:
            # Only closed segments are compacted or deleted, and by default one stays open for 1 GiB.
            # A limit that Kafka's default meets is left out, so that a managed service cannot reject it.
            optional = {"segment.bytes": 64 << 20, **optional} | settings_to_lower(
                limits[topic], KAFKA_DEFAULTS
            )
        specs[topic] = TopicSpec(partitions, {"cleanup.policy": policy, **size}, optional, replicas)
    return specs


def request_creations(
    cluster: KafkaCluster, wanted: Mapping[str, TopicSpec], *, validate_only: bool
) -> dict[str, Future[Any]]:
    """Send one request for each topic, with all of its optional settings."""
    request = partial(_request_creation, cluster, validate_only=validate_only)
    return {name: request(name, spec, spec.optional_config) for name, spec in wanted.items()}


def _request_creation(
    cluster: KafkaCluster, name: str, spec: TopicSpec, optional: Config, *, validate_only: bool
) -> Future[Any]:
    config = {setting: str(value) for setting, value in {**spec.required_config, **optional}.items()}
    topic = NewTopic(name, spec.partitions, spec.replicas or -1, config=config)
    futures = cluster.admin.create_topics([topic], validate_only=validate_only, request_timeout=3 * TIMEOUT_S)
    return futures[name]


def create(
    cluster: KafkaCluster, wanted: Mapping[str, TopicSpec], *, validate_only: bool = False
) -> list[RejectedSetting]:
    """Create the topics, unless another replica just has. Return the optional settings that were rejected."""
    rejected: list[RejectedSetting] = []
    for name, future in request_creations(cluster, wanted, validate_only=validate_only).items():
        spec = wanted[name]
        if _rejection(future):
            ask = partial(_request_creation, cluster, name, spec, validate_only=True)
            optional = {} if _rejection(ask({})) else spec.optional_config
            accepted = _accepted(name, optional, KAFKA_DEFAULTS, ask, rejected)
            future = _request_creation(cluster, name, spec, accepted, validate_only=validate_only)
        if (error := error_of(future)) and error.code() == KafkaError.INVALID_REPLICATION_FACTOR:
            raise Failure(f"creating {name} failed: {text_of(error)}. Choose another --replication-factor.")
        result_of(future, Operation.CREATE, name, KafkaError.TOPIC_ALREADY_EXISTS)
        if not (validate_only or error):
            log.info("created the topic %s", name)
    return rejected


def alter(
    cluster: KafkaCluster, name: str, settings: Config, present: TopicConfig, *, validate_only: bool = False
) -> list[RejectedSetting]:
    """Change the `settings` that the brokers allow, and return the rejected ones. Other settings stay."""
    request = partial(_request_incremental_change, cluster, name)
    future = request(settings, validate_only=validate_only)
    if (error := error_of(future)) and error.code() in _UNSUPPORTED:
        # WarpStream has only the older request, which resets every setting that it is not given.
        kept = {key: value for key, value in present.items() if key == "cleanup.policy"}
        request = partial(_request_replacement, cluster, name, kept | _own_settings(cluster, name))
        future = request(settings, validate_only=validate_only)
    if (error := error_of(future)) and error.code() in (*_UNSUPPORTED, KafkaError.TOPIC_AUTHORIZATION_FAILED):
        reason = (
            text_of(error) if error.code() in _UNSUPPORTED else "the principal lacks the ACL AlterConfigs"
        )
        return [RejectedSetting(name, *setting, reason) for setting in settings.items()]
    rejected: list[RejectedSetting] = []
    if _rejection(future):
        if not (
            settings := _accepted(name, settings, present, partial(request, validate_only=True), rejected)
        ):
            return rejected
        future = request(settings, validate_only=validate_only)
    result_of(future, Operation.ALTER_CONFIG, name)
    return rejected


def _request_incremental_change(
    cluster: KafkaCluster, name: str, settings: Config, *, validate_only: bool
) -> Future[Any]:
    set_entry = partial(ConfigEntry, incremental_operation=AlterConfigOpType.SET)
    entries = [set_entry(setting, str(value)) for setting, value in settings.items()]
    topic = ConfigResource(ConfigResource.Type.TOPIC, name, incremental_configs=entries)
    request = cluster.admin.incremental_alter_configs
    return request([topic], validate_only=validate_only, request_timeout=TIMEOUT_S)[topic]


def _request_replacement(
    cluster: KafkaCluster, name: str, kept: Config, settings: Config, *, validate_only: bool
) -> Future[Any]:
    config = {setting: str(value) for setting, value in {**kept, **settings}.items()}
    topic = ConfigResource(ConfigResource.Type.TOPIC, name, set_config=config)
    with warnings.catch_warnings(action="ignore", category=DeprecationWarning):
        return cluster.admin.alter_configs([topic], validate_only=validate_only, request_timeout=TIMEOUT_S)[
            topic
        ]


def _accepted(
    name: str, settings: Config, present: TopicConfig, ask: _ConfigRequest, rejected: list[RejectedSetting]
) -> Config:
    """Validate the settings one by one, since a rejection need not name one. Add failures to `rejected`."""
    accepted: dict[str, object] = {}
    for setting, value in settings.items():
        if reason := _rejection(ask(accepted | {setting: value})):
            nearest = nearest_values(setting, value, present)
            instead = next(
                (each for each in nearest if not _rejection(ask(accepted | {setting: each}))), None
            )
            rejected.append(RejectedSetting(name, setting, value, reason, instead))
            value = instead
        if value is not None:
            accepted[setting] = value
    return accepted


def deletion_refusal(cluster: KafkaCluster, name: str) -> DeletionRefusal | None:
    """Find out whether DeleteRecords works on a topic, by deleting the records before offset 0."""

    def ask() -> DeletionRefusal | None:
        nothing = [TopicPartition(name, 0, 0)]
        [future] = cluster.admin.delete_records(nothing, request_timeout=TIMEOUT_S).values()
        if (error := error_of(future)) and error.code() in (*_UNSUPPORTED, *_CONFIG_REJECTED):
            return DeletionRefusal(f"the brokers refuse DeleteRecords: {text_of(error)}", is_unsupported=True)
        if error and error.code() == KafkaError.TOPIC_AUTHORIZATION_FAILED:
            return DeletionRefusal(f"the principal lacks Delete on the topic {name!r}", is_unsupported=False)
        result_of(future, Operation.DELETE_RECORDS, name)
        return None

    try:
        return with_retries(ask, 2 * TIMEOUT_S)
    except TryAgain as error:  # This is no proof that the brokers lack DeleteRecords.
        return DeletionRefusal(str(error), is_unsupported=False)


def error_of(future: Future[Any]) -> KafkaError | None:
    try:
        exception = future.exception(RESULT_TIMEOUT_S)
    except TimeoutError:
        raise TryAgain("the brokers did not answer an admin request") from None
    return exception.args[0] if isinstance(exception, KafkaException) else None


def _rejection(future: Future[Any]) -> str | None:
    """Return the brokers' reason if they rejected the request's settings."""
    error = error_of(future)
    return (text_of(error) or error.name()) if error and error.code() in _CONFIG_REJECTED else None


def replication(cluster: KafkaCluster, name: str) -> int:
    """Return the smallest number of replicas that any partition of the topic has."""
    try:
        partitions = cluster.admin.list_topics(name, timeout=TIMEOUT_S).topics[name].partitions
    except KafkaException as exception:
        raise TryAgain(f"describing {name} failed: {exception.args[0].str()}") from None
    if not partitions:
        raise TryAgain(f"the brokers do not list the topic {name}")
    return min(len(partition.replicas) for partition in partitions.values())


def broker_defaults(cluster: KafkaCluster) -> dict[str, str]:
    """Return one broker's settings. The result is empty if the principal may not describe them."""
    try:
        first = min(cluster.admin.list_topics(timeout=TIMEOUT_S).brokers)
        broker = ConfigResource(ConfigResource.Type.BROKER, str(first))
        future = cluster.admin.describe_configs([broker], request_timeout=TIMEOUT_S)[broker]
        entries = future.result(2 * TIMEOUT_S)
    except (KafkaException, TimeoutError):
        return {}
    return {name: entry.value for name, entry in entries.items() if entry.value is not None}


def describe_spec(cluster: KafkaCluster, name: str, partitions: int) -> TopicSpec:
    """Return the spec that would create an existing topic again as it is now."""
    return TopicSpec(partitions, _own_settings(cluster, name), replicas=replication(cluster, name))


def _own_settings(cluster: KafkaCluster, name: str) -> dict[str, str]:
    """Return the settings that a topic does not inherit from the brokers."""
    entries, source = _entries(cluster, [name])[name], ConfigSource.DYNAMIC_TOPIC_CONFIG
    return {entry.name: entry.value for entry in entries if ConfigSource(entry.source) == source}


def delete(name: str, cluster: KafkaCluster) -> None:
    future = cluster.admin.delete_topics([name], request_timeout=3 * TIMEOUT_S)[name]
    result_of(future, Operation.DELETE, name, KafkaError.UNKNOWN_TOPIC_OR_PART)
    if cluster.describe([name]):
        raise TryAgain(f"the topic {name} was deleted, but the brokers still list it")


def configs(cluster: KafkaCluster, topics: Collection[str]) -> dict[str, TopicConfig]:
    """Return each topic's settings. They are empty on brokers that have no DescribeConfigs."""
    return {
        name: {entry.name: entry.value for entry in entries if entry.value is not None}
        for name, entries in _entries(cluster, topics).items()
    }


def _entries(cluster: KafkaCluster, topics: Collection[str]) -> dict[str, Collection[Any]]:
    resources = [ConfigResource(ConfigResource.Type.TOPIC, name) for name in topics]
    futures = cluster.admin.describe_configs(resources, request_timeout=TIMEOUT_S) if resources else {}
    return {
        topic.name: (result_of(future, Operation.DESCRIBE_CONFIG, topic.name, *_UNSUPPORTED) or {}).values()
        for topic, future in futures.items()
    }


def validate_cleanup_policies(found: Mapping[str, TopicConfig], names: Names) -> None:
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


def validate_configs(found: Mapping[str, TopicConfig], names: Names, max_record_bytes: int) -> int:
    """Refuse topic settings that would lose data. Return the size of the largest message to write."""
    validate_cleanup_policies(found, names)
    message_bytes = wanted_message_bytes(max_record_bytes)
    for topic, config in found.items():
        # The broker's limit is on a whole batch, after compression, which can add a little.
        room = int(int(config.get("max.message.bytes", 2 * message_bytes)) * 0.96) - 200
        record_bytes = 0 if topic in names.internal_topics else max_body_bytes(max_record_bytes)
        if room < (min_bytes := _SNAPSHOT_OVERHEAD_BYTES + record_bytes):
            raise BadSettings(
                f"the topic {topic} takes messages of {config['max.message.bytes']} bytes, which is too few. "
                f"Raise its max.message.bytes to {int(min_bytes * 1.06):,}, or lower --max-record-bytes."
            )
        message_bytes = min(message_bytes, room)
    return message_bytes
