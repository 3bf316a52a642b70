"""Registering a replica: founding its sampler, or holding its settings against those on record."""

import logging
import time
from contextlib import closing
from dataclasses import dataclass, field
from functools import partial

from msgspec.structs import replace

from kreservoir.core.errors import BadSettings, CorruptState, Failure
from kreservoir.core.formats.framing import VERSION
from kreservoir.core.privacy.hashing import fingerprint
from kreservoir.core.privacy.redactor import Redactor
from kreservoir.core.privacy.validation import is_stricter
from kreservoir.core.records import Partition, by_topic
from kreservoir.edges.kafka.admin import groups, permissions, topics
from kreservoir.edges.kafka.admin.cluster import KafkaCluster
from kreservoir.edges.kafka.connection import Connection
from kreservoir.edges.kafka.errors import with_retries
from kreservoir.edges.kafka.read_to_end import catch_up, read_positions
from kreservoir.edges.kafka.reader import KafkaReader
from kreservoir.edges.kafka.writer import write_without_transaction
from kreservoir.edges.service import mask_check
from kreservoir.edges.service.provisioning import TopicOptions, provision
from kreservoir.edges.service.samplers import FORMAT_1_READINGS, find_inputs
from kreservoir.stages.plan import Plan
from kreservoir.stages.ports import Cluster, Reader, TopicInfo
from kreservoir.stages.positions import Manifest, Positions
from kreservoir.stages.reading.batch_reader import BatchReader
from kreservoir.stages.scan import input_topics

log = logging.getLogger(__name__)


@dataclass(frozen=True, slots=True)
class RegistrationOptions:
    """What a replica brings to its sampler, beside the plan."""

    start: str | int
    """`earliest`, `latest`, or epoch milliseconds."""
    topics: TopicOptions
    hash_secret: str | None = field(repr=False)


def validate_existing(
    plan: Plan, cluster: KafkaCluster, reader: Reader, found: dict[str, TopicInfo]
) -> Positions | None:
    """Like `read_positions`, but it raises unless the own topics `found` are unused or fit these settings."""
    names = plan.names
    # Looked at before the manifest, since a replica that starts with us writes the manifest first.
    used = with_retries(
        lambda: _used(cluster, {n: t for n, t in found.items() if n in (names.shuffle, names.state)})
    )
    positions = read_positions(names.positions, cluster, reader)
    if positions:
        if not _can_be_replaced(positions, plan, cluster):
            is_stricter(plan.definition, positions.policy.definition, names.sampler)
        _require_intact(
            positions.sampler.manifest, with_retries(lambda: cluster.describe(names.internal_topics))
        )
    elif used:
        raise Failure(
            f"the topic {min(used)} has records, but {names.positions} does not mark them as ours. "
            f"If they are another application's, use another --name. If {names.positions} was deleted, "
            "start again with `kreservoir reset`."
        )
    return positions


def require_shards(plan: Plan, found: dict[str, TopicInfo]) -> None:
    shards = plan.definition.shards
    for name in (plan.names.shuffle, plan.names.state):
        if name in found and found[name].partitions != shards:
            raise BadSettings(
                f"the topic {name} has {found[name].partitions} partitions, not --shards {shards}"
            )


def register(
    connection: Connection,
    plan: Plan,
    registration_options: RegistrationOptions,
    batch_reader: BatchReader,
    cluster: KafkaCluster,
    reader: Reader,
    instance: str,
) -> tuple[Positions, int]:
    """The sampler's positions, whose policy agrees with the settings, and its largest message size."""
    names = plan.names
    found_inputs = with_retries(lambda: find_inputs(plan, cluster))
    found = with_retries(lambda: cluster.describe(names.own_topics))
    positions = validate_existing(plan, cluster, reader, found)
    if batch_reader.mask_check.wants_records and (positions is None or not positions.has_counted_records):
        partitions, latest = (
            input_topics.partitions_of(found_inputs),
            registration_options.start != "earliest",
        )
        with closing(KafkaReader(connection, names.scan_group)) as first_records:
            trial = mask_check.check_masks_on_input(
                partitions, cluster, first_records, batch_reader, latest=latest, new=True
            )
        for warning in trial.warnings:
            log.warning("%s", warning)
    if positions and _can_be_replaced(positions, plan, cluster):
        log.info("the sampler holds nothing yet, so it starts again with these settings")
        reader.stop([positions.partition])
        for name in names.internal_topics:
            with_retries(partial(topics.delete, name, cluster))
        positions, found = None, {n: topic for n, topic in found.items() if n not in names.internal_topics}
    found, message_bytes, warnings = provision(cluster, plan, registration_options.topics, found)
    for warning in warnings:
        log.warning("%s", warning)

    if positions is None:
        positions = Positions(names.positions, reader)
        require_shards(plan, found)
        propose_manifest(
            connection, plan, registration_options.start, cluster, positions, found | found_inputs, instance
        )
    _revise(connection, plan, registration_options.hash_secret, cluster, positions, instance)
    if (previous := positions.sampler.manifest.output_topic) != names.output:
        write_without_transaction(connection, [positions.sampler.write_output_topic(names.output)])
        log.warning(
            "the output topic was %s: each reservoir moves to %s when it next changes", previous, names.output
        )
    batch_reader.mask_check.may_refuse = lambda: (
        not positions.has_counted_records
    )  # For input that has yet to arrive.
    return positions, message_bytes


def propose_manifest(
    connection: Connection,
    plan: Plan,
    start: str | int,
    cluster: KafkaCluster,
    positions: Positions,
    found: dict[str, TopicInfo],
    instance: str,
) -> None:
    """`found` has the input topics and the sampler's own. Another replica's may win."""
    names = plan.names
    partitions = input_topics.partitions_of(
        {n: topic for n, topic in found.items() if n not in names.own_topics}
    )
    starts = with_retries(lambda: _first_offsets(cluster, partitions, start))
    proposal = Manifest(
        generation=int(time.time() * 1000),
        definition=plan.definition,
        output_topic=names.output,
        topic_ids={name: found[name].id for name in names.internal_topics},
        starts=by_topic(starts),
        output_partitions=found[names.output].partitions,
    )
    write_without_transaction(connection, [positions.sampler.write_manifest(instance, proposal)])
    catch_up(positions, cluster)


def unamended_revision(plan: Plan, positions: Positions, cluster: KafkaCluster) -> int:
    """That of the upgrade from release 1, if the login may not read the output, which it had no need to."""
    policy, output = positions.policy, plan.names.output
    only_upgraded = (
        policy.revision and policy.definition == positions.sampler.manifest.definition and not policy.entries
    )
    if not (only_upgraded and policy.definition.window_ms and policy.definition.redact):
        return 0
    if not with_retries(lambda: list(permissions.missing_topic_acls(cluster.admin, {output: ("Read",)}))):
        return 0
    log.warning(
        "without the ACL Read on %s, the final windows of release 1 keep its looser redaction", output
    )
    return policy.revision


def _require_intact(manifest: Manifest, found: dict[str, TopicInfo]) -> None:
    for name, topic_id in manifest.topic_ids.items():
        if name not in found:
            raise CorruptState(f"the topic {name} was deleted")
        if input_topics.was_recreated(topic_id, found[name]):
            raise CorruptState(f"the topic {name} was deleted and created again")


def _can_be_replaced(positions: Positions, plan: Plan, cluster: KafkaCluster) -> bool:
    """A sampler that is stopped and holds nothing, not even an order, is replaced by one that differs."""
    try:
        is_stricter(plan.definition, positions.policy.definition, plan.names.sampler)
    except BadSettings:
        empty = not (positions.has_counted_records or positions.policy.entries)
        return empty and not with_retries(lambda: groups.count_replicas(plan.names, cluster))
    return False


def _revise(
    connection: Connection,
    plan: Plan,
    secret: str | None,
    cluster: Cluster,
    positions: Positions,
    instance: str,
) -> None:
    """Record what is new in this replica's format and settings. Nothing is written if they are refused."""
    policy, name, writes = positions.policy, plan.names.sampler, []
    stricter = is_stricter(plan.definition, policy.definition, name)
    Redactor(
        plan.definition, secret, [each.rule for each in policy.entries.values()]
    )  # It checks the secret.
    if positions.sampler.format_version < VERSION:
        log.warning("upgrading to format version %d: replicas of an earlier release will stop", VERSION)
        log.warning("%s", FORMAT_1_READINGS)
        writes.append(
            positions.sampler.write_manifest(instance, replace(positions.sampler.manifest, version=VERSION))
        )
    if stricter:
        log.info("the settings are stricter than before, so stored records will be swept")
        writes.append(positions.policy_log.write_definition(instance, plan.definition))
    if (own := fingerprint(secret) if secret else None) != positions.sampler.secret_fingerprint:
        writes.append(positions.sampler.write_fingerprint(own))
    if writes:
        write_without_transaction(connection, writes)
        catch_up(positions, cluster)
    if stricter and is_stricter(plan.definition, positions.policy.definition, name):
        raise Failure("another replica changed the sampler's settings at the same moment. Start again.")


def _first_offsets(
    cluster: KafkaCluster, partitions: list[Partition], start: str | int
) -> dict[Partition, int]:
    if isinstance(start, int):
        return cluster.offsets_for_time(partitions, start)
    return (
        cluster.end_offsets(partitions, stable=True)
        if start == "latest"
        else cluster.beginning_offsets(partitions)
    )


def _used(cluster: Cluster, found: dict[str, TopicInfo]) -> set[str]:
    partitions = input_topics.partitions_of(found)
    return {partition.topic for partition, end in cluster.end_offsets(partitions).items() if end > 0}
