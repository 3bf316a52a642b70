"""Checks a replica's settings against the topics and samplers that exist, for `run` and `check`."""

from collections.abc import Callable
from typing import Literal

from kreservoir.core.errors import BadSettings, CorruptState, Failure
from kreservoir.core.privacy.redactor import Redactor
from kreservoir.core.privacy.validation import is_stricter
from kreservoir.edges.kafka.admin import groups
from kreservoir.edges.kafka.admin.cluster import KafkaCluster
from kreservoir.edges.kafka.errors import with_retries
from kreservoir.stages.plan import SamplerPlan
from kreservoir.stages.ports import Topics, partitions_of, was_recreated
from kreservoir.stages.positions import Positions, PositionsTopic


def check_deployment(
    plan: SamplerPlan, cluster: KafkaCluster, found: Topics, read: Callable[[], PositionsTopic | None]
) -> PositionsTopic | None:
    """Return the positions of an existing deployment. Raise unless the topics `found` are unused or ours."""
    names = plan.names
    # This is checked before the manifest is read, because a replica that starts with us writes that first.
    shards = partitions_of({name: found[name] for name in (names.shuffle, names.state) if name in found})
    ends = with_retries(lambda: cluster.end_offsets(shards))
    used = {partition.topic for partition, end in ends.items() if end > 0}
    topic = read()
    if topic and topic.first_manifest:
        _require_same_kind(plan, topic, topic.first_manifest.definition.shards)
        internal = with_retries(lambda: cluster.describe(names.internal_topics))
        for name, topic_id in topic.first_manifest.topic_ids.items():
            if name not in internal:
                raise CorruptState(f"the topic {name} was deleted")
            if was_recreated(topic_id, internal[name]):
                raise CorruptState(f"the topic {name} was deleted and created again")
    elif used:
        raise Failure(
            f"the topic {min(used)} has records, but {names.positions} does not mark them as ours. "
            f"If they are another application's, use another --name. If {names.positions} was deleted, "
            "start again with `kreservoir reset`."
        )
    return topic


def _require_same_kind(plan: SamplerPlan, topic: PositionsTopic, shards: int) -> None:
    name = plan.names.deployment
    remedy = f"use another name, or delete all of it with `kreservoir reset --name {name}`"
    if topic.is_plain and plan.names.within_deployment:
        raise BadSettings(
            f"{name!r} is a single sampler, which cannot become a deployment of several: {remedy}."
        )
    if not (topic.is_plain or plan.names.within_deployment):
        raise BadSettings(
            f"{name!r} is a deployment of samplers. Give --config the file with its [samplers.NAME] tables, "
            f"or {remedy}."
        )
    if plan.names.within_deployment and plan.definition.shards != shards:
        raise BadSettings(
            f"the deployment {name!r} was created with --shards {shards}, which cannot change. Go back to "
            f"that, or {remedy}."
        )


def require_shards(plan: SamplerPlan, found: Topics) -> None:
    shards = plan.definition.shards
    for name in (plan.names.shuffle, plan.names.state):
        if (topic := found.get(name)) and topic.partitions != shards:
            raise BadSettings(f"the topic {name} has {topic.partitions} partitions, not --shards {shards}")


def validate_sampler(
    plan: SamplerPlan, secret: str | None, topic: PositionsTopic, cluster: KafkaCluster
) -> Literal["create", "replace", "rewrite", "resume"]:
    """Return what `run` must do to the sampler for these settings, or raise `BadSettings`."""
    names = plan.names
    *earlier, positions = topic.lives_of(names.sampler)
    if earlier and "cleared" not in earlier[-1].sampler.facts:
        raise BadSettings(
            "its reset has not finished. If that was interrupted, "
            f"repeat `kreservoir reset --name {names.sampler}`."
        )
    if positions.sampler.stored_manifest is None:
        return "create"
    try:
        return "rewrite" if require_fit(plan, secret, positions) else "resume"
    except BadSettings:
        if positions.has_counted_records or positions.policy.entries:
            raise
        # A plain sampler's topics are deleted to replace it, so it must not be running.
        if not names.within_deployment and with_retries(lambda: groups.count_replicas(names, cluster)):
            raise
    return "replace"


def require_fit(plan: SamplerPlan, secret: str | None, positions: Positions) -> bool:
    """Return whether the settings are stricter than the stored ones. Raise if they differ otherwise."""
    policy = positions.policy
    stricter = is_stricter(plan.definition, policy.definition, plan.names.sampler)
    # Building a redactor raises if the hash secret is missing or wrong.
    Redactor(plan.definition, secret, policy.active_rules(0))
    return stricter
