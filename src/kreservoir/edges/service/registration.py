"""Registering a replica: founding its sampler, or holding its settings against those on record."""

import logging
import time
from contextlib import closing
from dataclasses import dataclass, field
from functools import partial

from msgspec.structs import replace

from kreservoir.core.errors import BadSettings, CorruptState, Failure
from kreservoir.core.formats.framing import VERSION
from kreservoir.core.log import Partition
from kreservoir.core.privacy.censor import Censor
from kreservoir.core.privacy.hashing import fingerprint
from kreservoir.core.privacy.tightening import tightens
from kreservoir.edges.kafka.admin import groups, permissions, topics
from kreservoir.edges.kafka.admin.cluster import KafkaCluster
from kreservoir.edges.kafka.connection import Connection
from kreservoir.edges.kafka.producing.writer import write_plainly
from kreservoir.edges.kafka.reader import KafkaReader
from kreservoir.edges.kafka.retry import patiently
from kreservoir.edges.service import mask_trial
from kreservoir.edges.service.provisioning import TopicOptions, provision
from kreservoir.edges.service.samplers import catch_up, find_inputs, find_sampler
from kreservoir.stages.plan import Plan
from kreservoir.stages.ports import Cluster, Reader, Topic
from kreservoir.stages.positions import Manifest, Positions, nested
from kreservoir.stages.reading.batch_reader import BatchReader
from kreservoir.stages.scan import inputs

log = logging.getLogger(__name__)


@dataclass(frozen=True, slots=True)
class Application:
    """What a replica brings to its sampler, beside the plan."""

    start: str | int
    """`earliest`, `latest`, or epoch milliseconds."""
    topics: TopicOptions
    hash_secret: str | None = field(repr=False)


def recognise(plan: Plan, cluster: KafkaCluster, reader: Reader, found: dict[str, Topic]) -> Positions | None:
    """Like `find_sampler`, but it raises unless the own topics `found` are unused or fit these settings."""
    names = plan.names
    # Looked at before the manifest, since a replica that starts with us writes the manifest first.
    used = patiently(
        lambda: _used(cluster, {n: t for n, t in found.items() if n in (names.shuffle, names.state)})
    )
    positions = find_sampler(names, cluster, reader)
    if positions and positions.manifest:
        if not _gives_way(positions, plan, cluster):
            tightens(plan.definition, positions.policy.definition, names.sampler)
        _require_intact(positions.manifest, patiently(lambda: cluster.describe(names.internal_topics)))
    elif used:
        raise Failure(
            f"the topic {min(used)} has records, but {names.positions} does not mark them as ours. "
            f"If they are another application's, use another --name. If {names.positions} was deleted, "
            "start again with `kreservoir reset`."
        )
    return positions


def require_shards(plan: Plan, found: dict[str, Topic]) -> None:
    shards = plan.definition.shards
    for name in (plan.names.shuffle, plan.names.state):
        if name in found and found[name].partitions != shards:
            raise BadSettings(
                f"the topic {name} has {found[name].partitions} partitions, not --shards {shards}"
            )


def register(
    connection: Connection,
    plan: Plan,
    application: Application,
    reading: BatchReader,
    cluster: KafkaCluster,
    reader: Reader,
    instance: str,
) -> tuple[Positions, int]:
    """The sampler's positions, whose policy agrees with the settings, and its largest message size."""
    names = plan.names
    input_topics = patiently(lambda: find_inputs(plan, cluster))
    found = patiently(lambda: cluster.describe(names.own_topics))
    positions = recognise(plan, cluster, reader, found)
    if reading.trial.open and (positions is None or positions.manifest is None or positions.holds_nothing):
        partitions, latest = inputs.partitions_of(input_topics), application.start != "earliest"
        with closing(KafkaReader(connection, names.scan_group)) as first_records:
            trial = mask_trial.report(partitions, cluster, first_records, reading, latest=latest, new=True)
        for warning in trial.warnings:
            log.warning("%s", warning)
    if positions and positions.manifest and _gives_way(positions, plan, cluster):
        log.info("the sampler holds nothing yet, so it starts again with these settings")
        reader.stop([positions.partition])
        for name in names.internal_topics:
            patiently(partial(topics.delete, name, cluster))
        positions, found = None, {n: topic for n, topic in found.items() if n not in names.internal_topics}
    found, message_bytes, warnings = provision(cluster, plan, application.topics, found)
    for warning in warnings:
        log.warning("%s", warning)

    positions = positions or Positions(names.positions, reader)
    if positions.manifest is None:
        require_shards(plan, found)
        propose_manifest(
            connection, plan, application.start, cluster, positions, found | input_topics, instance
        )
    _revise(connection, plan, application.hash_secret, cluster, positions, instance)
    if (previous := positions.founding.output_topic) != names.output:
        patiently(lambda: write_plainly(connection, [positions.write_output_topic(names.output)]))
        log.warning(
            "the output topic was %s: each reservoir moves to %s when it next changes", previous, names.output
        )
    reading.trial.holds_nothing = lambda: positions.holds_nothing  # For input that has yet to arrive.
    return positions, message_bytes


def propose_manifest(
    connection: Connection,
    plan: Plan,
    start: str | int,
    cluster: KafkaCluster,
    positions: Positions,
    found: dict[str, Topic],
    instance: str,
) -> None:
    """`found` has the input topics and the sampler's own. Another replica's may win."""
    names = plan.names
    partitions = inputs.partitions_of({n: topic for n, topic in found.items() if n not in names.own_topics})
    starts = patiently(lambda: _first_offsets(cluster, partitions, start))
    proposal = Manifest(
        generation=int(time.time() * 1000),
        definition=plan.definition,
        output_topic=names.output,
        topic_ids={name: found[name].id for name in names.internal_topics},
        starts=nested(starts),
        output_partitions=found[names.output].partitions,
    )
    patiently(lambda: write_plainly(connection, [positions.write_manifest(instance, proposal)]))
    catch_up(positions, cluster)


def excused_revision(plan: Plan, positions: Positions, cluster: KafkaCluster) -> int:
    """That of the upgrade from release 1, if the login may not read the output, which it had no need to."""
    policy, output = positions.policy, plan.names.output
    only_upgraded = (
        policy.revision and policy.definition == positions.founding.definition and not policy.entries
    )
    if not (only_upgraded and policy.definition.window_ms and policy.definition.redact):
        return 0
    if not patiently(lambda: list(permissions.lacking_on_topics(cluster.admin, {output: ("Read",)}))):
        return 0
    log.warning(
        "without the ACL Read on %s, the final windows of release 1 keep its looser redaction", output
    )
    return policy.revision


def _require_intact(manifest: Manifest, found: dict[str, Topic]) -> None:
    for name, topic_id in manifest.topic_ids.items():
        if name not in found:
            raise CorruptState(f"the topic {name} was deleted")
        if inputs.recreated(topic_id, found[name]):
            raise CorruptState(f"the topic {name} was deleted and created again")


def _gives_way(positions: Positions, plan: Plan, cluster: KafkaCluster) -> bool:
    """A sampler that is stopped and holds nothing, not even an order, is replaced by one that differs."""
    try:
        tightens(plan.definition, positions.policy.definition, plan.names.sampler)
    except BadSettings:
        empty = positions.holds_nothing and not positions.policy.entries
        return empty and not patiently(lambda: groups.replicas(plan.names, cluster))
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
    stricter = tightens(plan.definition, policy.definition, name)
    Censor(plan.definition, secret, [each.order for each in policy.entries.values()])  # It checks the secret.
    if positions.version < VERSION:
        log.warning("upgrading to format version %d: replicas of an earlier release will stop", VERSION)
        writes.append(positions.write_manifest(instance, replace(positions.founding, version=VERSION)))
    if stricter:
        log.info("the settings are stricter than before, so stored records will be swept")
        writes.append(positions.write_definition(instance, plan.definition))
    if (own := fingerprint(secret) if secret else None) != positions.fingerprint:
        writes.append(positions.write_fingerprint(own))
    if writes:
        patiently(lambda: write_plainly(connection, writes))
        catch_up(positions, cluster)
    if stricter and tightens(plan.definition, positions.policy.definition, name):
        raise Failure("another replica changed the sampler's settings at the same moment. Start again.")


def _first_offsets(
    cluster: KafkaCluster, partitions: list[Partition], start: str | int
) -> dict[Partition, int]:
    if isinstance(start, int):
        return cluster.offsets_at(partitions, start)
    return cluster.ends(partitions, stable=True) if start == "latest" else cluster.starts(partitions)


def _used(cluster: Cluster, found: dict[str, Topic]) -> set[str]:
    partitions = inputs.partitions_of(found)
    return {partition.topic for partition, end in cluster.ends(partitions).items() if end > 0}
