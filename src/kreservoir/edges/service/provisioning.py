"""Creates a sampler's own topics and checks their settings. `check` takes the same steps, validate-only."""

import math
from collections.abc import Collection, Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

from kreservoir.core.errors import Failure, KreservoirError, TryAgain
from kreservoir.core.units import format_duration
from kreservoir.edges.kafka.admin import erasure_bound, topics
from kreservoir.edges.kafka.admin.cluster import KafkaCluster
from kreservoir.edges.kafka.admin.erasure_bound import KAFKA_DEFAULTS, ErasureBound, TopicConfig
from kreservoir.edges.kafka.admin.topics import TopicSpec
from kreservoir.edges.kafka.errors import with_retries
from kreservoir.edges.service import topic_settings
from kreservoir.edges.service.topic_settings import Configs
from kreservoir.stages.plan import SamplerPlan
from kreservoir.stages.ports import Cluster, Topics
from kreservoir.stages.scan.topic_patterns import resolve_topics


@dataclass(frozen=True, slots=True)
class TopicOptions:
    max_record_bytes: int
    replication_factor: int | None = None


class Provisioned(NamedTuple):
    found: Topics
    plan: SamplerPlan
    """The plan, adjusted to the topics' message size and retention."""
    bound: ErasureBound
    """The erasure bound. With `validate_only`, it is the one to expect once the changes are made."""
    warnings: list[str]
    output_config: TopicConfig


def missing_topic_specs(
    plan: SamplerPlan, options: TopicOptions, existing: Collection[str]
) -> dict[str, TopicSpec]:
    wanted = topics.topic_specs(plan, options.max_record_bytes, options.replication_factor)
    return {name: spec for name, spec in wanted.items() if name not in existing}


def provision(
    cluster: KafkaCluster,
    plan: SamplerPlan,
    options: TopicOptions,
    found: Topics,
    *,
    validate_only: bool = False,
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

    refusal = topics.deletion_refusal(cluster, names.shuffle) if names.shuffle in configs else None
    expire_shuffle = refusal is not None and refusal.is_unsupported
    limits = erasure_bound.erasure_limits(names, plan.process.erase_within_s, expire_shuffle=expire_shuffle)
    # The limits of an existing topic are tried again below, so drop their rejections from its creation.
    rejected = [
        it for it in rejected if it.topic not in configs or it.setting not in limits.get(it.topic, ())
    ]
    configs, refused = topic_settings.apply_limits(
        cluster, names, limits, configs, validate_only=validate_only
    )
    rejected += refused
    if not topics.BROKER_TIME.items() <= configs.get(names.positions, topics.BROKER_TIME).items():
        _, refused = topic_settings.change(
            cluster,
            names.positions,
            topics.BROKER_TIME,
            configs[names.positions],
            validate_only=validate_only,
        )
        rejected += [it for it in refused if it not in rejected]

    expected = dict(configs)
    if validate_only and missing:
        defaults = _reported_defaults(cluster, plan, configs)
        for name, spec in missing.items():
            wanted = {**spec.required_config, **spec.optional_config}
            expected[name] = topic_settings.expected_config(name, defaults, wanted, rejected)
    bound = erasure_bound.bound_of(
        expected, names, plan.process.erase_within_s, refusal.reason if refusal else ""
    )
    # A rejected setting deserves a warning only if it costs this sampler something.
    rejected = [it for it in rejected if bound.is_too_long or it.setting not in limits.get(it.topic, ())]
    rejected = [it for it in rejected if plan.expire_s or it.setting not in topics.BROKER_TIME]
    warnings = list(topic_settings.describe_rejections(rejected, names))
    warnings += predicted if validate_only else []
    warnings += _check_existing_replicas(cluster, configs)
    warnings += _short_retention(plan, configs.get(names.output, {}))
    warnings += (expiry := list(_shuffle_expiry(plan, configs.get(names.shuffle, {}), expire_shuffle)))
    budget = replace(plan.process.budget, message_bytes=message_bytes)
    plan = plan.with_process(budget=budget, shuffle_expires=bool(expiry))
    return Provisioned(found, plan, bound, warnings, expected.get(names.output, {}))


def _reported_defaults(cluster: KafkaCluster, plan: SamplerPlan, configs: Configs) -> TopicConfig:
    """Return the defaults to expect of a new topic. Any other topic shows which settings the brokers have."""
    if not configs:
        with suppress(KreservoirError):
            configs = topics.configs(cluster, sorted(resolve_topics(plan, cluster))[:1])
    reported = next(iter(configs.values()), KAFKA_DEFAULTS)
    return {setting: KAFKA_DEFAULTS.get(setting, value) for setting, value in reported.items()}


def _shuffle_expiry(plan: SamplerPlan, config: TopicConfig, lacks_delete_records: bool) -> Iterator[str]:
    retention_ms = erasure_bound.duration_ms(config, "retention.ms")
    risk = "If it deletes counts that are not merged yet, as after a crash and a long outage, they are lost"
    if lacks_delete_records and math.isfinite(retention_ms):
        yield (
            f"the brokers have no DeleteRecords, so a retention of {format_duration(int(retention_ms))} "
            f"erases the sampled records in {plan.names.shuffle}. {risk}. See docs/brokers.md."
        )
    elif math.isfinite(retention_ms) or config.get("retention.bytes", "-1") != "-1":
        yield (
            f"{plan.names.shuffle} has limited retention. {risk}. Set its retention.ms and retention.bytes "
            "to -1, if the brokers can then still delete its records."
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


def _short_retention(plan: SamplerPlan, config: Mapping[str, str]) -> Iterator[str]:
    window_ms, retention_ms = plan.definition.window_ms, int(config.get("retention.ms") or -1)
    if window_ms and "delete" in config.get("cleanup.policy", "") and 0 <= retention_ms < window_ms:
        yield (
            f"{plan.names.output} keeps snapshots for {format_duration(retention_ms)}, which is less "
            f"than a window, so those of quiet keys will be lost. Set its retention.ms to {2 * window_ms}."
        )


def _describe_all(cluster: Cluster, names: Collection[str]) -> Topics:
    found = cluster.describe(names)
    if missing := set(names) - set(found):
        raise TryAgain(f"the topic {min(missing)} was created, but the brokers do not list it")
    return found
