"""Creates a sampler's own topics and checks their settings. `check` takes the same steps, validate-only."""

from collections import defaultdict
from collections.abc import Collection, Iterable, Iterator, Mapping
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

from kreservoir.core.errors import Failure, TryAgain
from kreservoir.core.sampler import Names
from kreservoir.core.units import format_duration
from kreservoir.edges.kafka.admin import compaction, topics
from kreservoir.edges.kafka.admin.cluster import KafkaCluster
from kreservoir.edges.kafka.admin.topics import RejectedSetting, TopicSpec
from kreservoir.edges.kafka.errors import with_retries
from kreservoir.stages.plan import Plan
from kreservoir.stages.ports import Cluster, Topics

Configs = Mapping[str, Mapping[str, str]]

_ERASED_LATE = "superseded and erased records may stay readable for longer than --erase-within"
_COSTS = {
    "segment.bytes": "less is compacted, so restores and subscribers read more",
    "segment.ms": _ERASED_LATE,
    "max.compaction.lag.ms": _ERASED_LATE,
    "min.compaction.lag.ms": _ERASED_LATE,
    "delete.retention.ms": "the keys in tombstones may stay readable for longer than --erase-within",
    "message.timestamp.type": "a replica that starts with a wrong clock may expire keys early",
    "file.delete.delay.ms": "erased records may stay on the brokers' disks for longer than --erase-within",
}
_SHARED_REASON = "others may share an --output-topic and rely on this, so set it yourself"


@dataclass(frozen=True, slots=True)
class TopicOptions:
    max_record_bytes: int
    replication_factor: int | None = None


class Provisioned(NamedTuple):
    found: Topics
    message_bytes: int
    """The size of the largest message to write."""
    warnings: list[str]


def missing_topic_specs(plan: Plan, options: TopicOptions, existing: Collection[str]) -> dict[str, TopicSpec]:
    wanted = topics.topic_specs(plan, options.max_record_bytes, options.replication_factor)
    return {name: spec for name, spec in wanted.items() if name not in existing}


def provision(
    cluster: KafkaCluster, plan: Plan, options: TopicOptions, found: Topics, *, validate_only: bool = False
) -> Provisioned:
    """Create the topics that were not `found`, and apply the erasure limits. Return any warnings too."""
    names = plan.names
    missing = missing_topic_specs(plan, options, found)
    predicted = list(_check_new_replicas(cluster, missing, options.replication_factor))
    rejected = with_retries(lambda: topics.create(cluster, missing, validate_only=validate_only))
    if not validate_only:
        found = with_retries(lambda: _describe_all(cluster, names.own_topics))
    configs = with_retries(lambda: topics.configs(cluster, found))
    message_bytes = topics.validate_configs(configs, names, options.max_record_bytes)

    erase_within_s = plan.erase_within_s
    limits = compaction.erasure_limits(names, erase_within_s)
    # The limits of an existing topic are tried again below, so drop their rejections from its creation.
    rejected = [it for it in rejected if it.topic not in configs or it.setting not in limits[it.topic]]
    rejected += apply_erasure_limits(cluster, names, erase_within_s, configs, validate_only=validate_only)
    rejected = [it for it in rejected if plan.expire_s or it.setting not in topics.BROKER_TIME]
    if not topics.BROKER_TIME.items() <= configs.get(names.positions, topics.BROKER_TIME).items():
        alter = partial(
            topics.alter, cluster, names.positions, topics.BROKER_TIME, validate_only=validate_only
        )
        rejected += [it for it in with_retries(alter) if plan.expire_s and it not in rejected]
    warnings = list(describe_rejections(rejected, names))
    warnings += predicted if validate_only else []
    warnings += _check_existing_replicas(cluster, configs)
    if names.output in configs:
        warnings += output_warnings(names.output, configs[names.output], erase_within_s)
        warnings += _short_retention(plan, configs[names.output])
    return Provisioned(found, message_bytes, warnings)


def apply_erasure_limits(
    cluster: KafkaCluster, names: Names, within_s: float, configs: Configs, *, validate_only: bool = False
) -> list[RejectedSetting]:
    """Lower the settings of the topics in `configs` to meet `--erase-within`. Return the rejected ones."""
    rejected = []
    for name, limits in compaction.erasure_limits(names, within_s).items():
        if name not in configs or (name == names.output and not _is_compacted(configs[name])):
            continue
        changes = compaction.settings_to_lower(limits, configs[name])
        if name == names.output and name != f"{names.sampler}.samples":
            for setting in compaction.CONSUMER_SETTINGS:
                if setting in changes:
                    rejected.append(RejectedSetting(name, setting, changes.pop(setting), _SHARED_REASON))
        rejected += with_retries(partial(topics.alter, cluster, name, changes, validate_only=validate_only))
    return rejected


def describe_rejections(rejected: Iterable[RejectedSetting], names: Names) -> Iterator[str]:
    """Yield one warning for each group of settings that were rejected for one reason and at one cost."""
    grouped: dict[tuple[str, str], dict[str, list[str]]] = defaultdict(lambda: defaultdict(list))
    for topic, setting, value, reason in rejected:
        cost = _COSTS.get(setting) or (
            "the brokers' own retention deletes snapshots, perhaps before their window has ended"
            if topic == names.output
            else "a sampler that is down for longer than the brokers' own retention loses its counts"
        )
        grouped[reason, cost][f"{setting}={value}"].append(topic)
    for (reason, cost), settings in grouped.items():
        unset = "; ".join(f"{setting} on {', '.join(where)}" for setting, where in settings.items())
        yield f"cannot set {unset} ({reason}). The cost: {cost}."


def output_warnings(name: str, config: Mapping[str, str], erase_within_s: float) -> Iterator[str]:
    if not _is_compacted(config) and not 0 <= int(config.get("retention.ms") or -1) <= erase_within_s * 1000:
        yield (
            f"{name} is not compacted, so its old snapshots stay for its retention, which is longer than "
            "--erase-within. Set its cleanup.policy to compact."
        )


def _check_new_replicas(cluster: KafkaCluster, missing: Collection[str], factor: int | None) -> Iterator[str]:
    """Check the replication factor before the topics are created, since it is hard to change afterwards."""
    defaults = topics.broker_defaults(cluster) if missing else {}
    if replicas := factor or int(defaults.get("default.replication.factor", 0)):
        config = {setting.removeprefix("log."): value for setting, value in defaults.items()}
        yield from _too_few_replicas(dict.fromkeys(missing, (replicas, config)), "Raise --replication-factor")


def _check_existing_replicas(cluster: KafkaCluster, configs: Configs) -> Iterator[str]:
    counted = {
        name: (with_retries(partial(topics.replication, cluster, name)), config)
        for name, config in configs.items()
        if _min_insync(config) > 1
    }
    return _too_few_replicas(counted, "Add replicas (--replication-factor is for topics still to be created)")


def _too_few_replicas(counted: Mapping[str, tuple[int, Mapping[str, str]]], remedy: str) -> Iterator[str]:
    """Warn of fewer replicas than min.insync.replicas. Raise if the brokers surely refuse such writes.

    Kafka 3.7 and later accept them. The settings that a topic has show whether its broker is older.
    """
    if short := [name for name, (replicas, config) in counted.items() if replicas < _min_insync(config)]:
        replicas, config = counted[short[0]]
        below = f"is below min.insync.replicas={_min_insync(config)}"
        cause = f"the replication factor of {', '.join(short)}, {replicas}, {below}"
        remedy = f"{remedy}, or lower min.insync.replicas."
        if "message.format.version" in config and "message.timestamp.after.max.ms" not in config:
            raise Failure(f"{cause}, so these brokers refuse every write. {remedy}")
        yield f"{cause}. Writes will have too few copies, or time out before Kafka 3.7. {remedy}"


def _min_insync(config: Mapping[str, str]) -> int:
    return int(config.get("min.insync.replicas") or 1)


def _short_retention(plan: Plan, config: Mapping[str, str]) -> Iterator[str]:
    window_ms, retention_ms = plan.definition.window_ms, int(config.get("retention.ms") or -1)
    if window_ms and "delete" in config.get("cleanup.policy", "") and 0 <= retention_ms < window_ms:
        yield (
            f"{plan.names.output} keeps snapshots for {format_duration(retention_ms)}, which is less "
            f"than a window, so those of quiet keys will be lost. Set its retention.ms to {2 * window_ms}."
        )


def _is_compacted(config: Mapping[str, str]) -> bool:
    return "compact" in config.get("cleanup.policy", "compact")


def _describe_all(cluster: Cluster, names: Collection[str]) -> Topics:
    found = cluster.describe(names)
    if missing := set(names) - set(found):
        raise TryAgain(f"the topic {min(missing)} was created, but the brokers do not list it")
    return found
