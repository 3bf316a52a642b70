"""`kreservoir reset`: delete a sampler or a whole deployment, so that its name can be used again.

The manifest in the positions topic shows that the other internal topics are ours. That topic is therefore
deleted last, so that an interrupted reset can be repeated.
"""

import logging
import re
from contextlib import closing, suppress
from functools import partial

from kreservoir.core.errors import CorruptState, Failure
from kreservoir.core.formats.framing import MAGIC
from kreservoir.core.sampler import Names
from kreservoir.edges.cli.reset_one import reset_one
from kreservoir.edges.config.settings import Settings
from kreservoir.edges.kafka.admin import groups, permissions, topics
from kreservoir.edges.kafka.admin.cluster import KafkaCluster
from kreservoir.edges.kafka.errors import with_retries
from kreservoir.edges.kafka.read_to_end import catch_up, log_ranges, read_ranges
from kreservoir.edges.service import samplers
from kreservoir.edges.service.deletion import SnapshotDeletion
from kreservoir.edges.text.terminal import confirm, some_names
from kreservoir.stages.ports import Reader, Topics, partitions_of, was_recreated
from kreservoir.stages.position_records import Manifest
from kreservoir.stages.positions import KEY_PATTERN, PositionsTopic

log = logging.getLogger(__name__)


def main(settings: Settings) -> int:
    names = settings.names
    cluster = KafkaCluster(settings.connection)
    if names.within_deployment:
        return reset_one(settings, cluster)
    permissions.require_acls(cluster, permissions.reset_acls(names), [names.scan_group, names.merge_group])
    with_retries(lambda: groups.require_stopped(names, cluster))
    with cluster.open_reader(names.scan_group) as reader:
        found = with_retries(lambda: cluster.describe(names.internal_topics))
        topic = _read_positions(names, cluster, reader) if names.positions in found else None
        _require_ours(found, topic.first_manifest if topic else None, cluster, reader)
        stored = (
            [each.sampler for each in topic.by_id.values() if each.sampler.stored_manifest] if topic else []
        )
        outputs = sorted(
            {names.output, *(it.manifest.output_topic for it in stored if "cleared" not in it.facts)}
        )
        permissions.require_acls(cluster, dict.fromkeys(outputs, ("Read", "Write")), [])
        deletions = [SnapshotDeletion(cluster, reader, Names(names.sampler, topic)) for topic in outputs]
        deletions = [deletion for deletion in deletions if deletion.has_snapshots]
        own = [deletion.topic for deletion in deletions if deletion.owns_topic]
        permissions.require_acls(cluster, dict.fromkeys(own, ("Delete",)), [])

        if not found and not deletions:
            log.warning("nothing was reset: %s", samplers.unknown_sampler(names.sampler, cluster))
        elif not settings.yes:
            named = [each.name for each in topic.samplers] if topic and not topic.is_plain else []
            warning = (
                f"This resets all {len(named)} samplers of the deployment: {some_names(named)}. "
                * bool(named)
            )
            confirm(warning + _question(list(found), deletions, "deployment" if named else "sampler"))
            with_retries(lambda: groups.require_stopped(names, cluster))
        for deletion in deletions:
            deletion.run(settings.erase_within / 1000)

    with_retries(lambda: groups.delete(names, cluster))
    for name in names.internal_topics:
        if name in found:
            with_retries(partial(topics.delete, name, cluster))
            log.info("deleted the topic %s", name)
    return 0


def _question(internal_topics: list[str], deletions: list[SnapshotDeletion], owner: str) -> str:
    snapshots = [f"its snapshots in {deletion.topic}" for deletion in deletions]
    question = f"Delete {', '.join(internal_topics + snapshots)}?"
    for deletion in deletions:
        if deletion.owns_topic:
            question += f" Only this {owner} writes to {deletion.topic}, so it is deleted and re-created."
        else:
            question += f" {deletion.topic} is shared, so it stays, and the snapshots are tombstoned."
    return f"{question} This cannot be undone."


def _require_ours(found: Topics, manifest: Manifest | None, cluster: KafkaCluster, reader: Reader) -> None:
    topic_ids = manifest.topic_ids if manifest else {}
    for name, topic in found.items():
        in_manifest = name in topic_ids and not was_recreated(topic_ids[name], topic)
        if not in_manifest and not _looks_like_ours({name: topic}, cluster, reader):
            raise Failure(
                f"the topic {name} holds records that kreservoir did not write, so nothing was deleted. "
                "Delete it yourself if you are sure, or use another --name."
            )


def _read_positions(names: Names, cluster: KafkaCluster, reader: Reader) -> PositionsTopic:
    positions = PositionsTopic(names, reader)
    with suppress(CorruptState):  # Corrupt state may be the reason for the reset.
        catch_up(positions, cluster)
    reader.stop([positions.partition])
    return positions


def _looks_like_ours(topic: Topics, cluster: KafkaCluster, reader: Reader) -> bool:
    """A topic that the manifest lacks counts as ours if it is empty, or starts with one of our records."""
    with closing(read_ranges(reader, log_ranges(cluster, partitions_of(topic)))) as batches:
        for record in (record for batch in batches for record in batch.records):
            if (value := record.value()) is not None:
                return value.startswith(MAGIC) or bool(re.match(KEY_PATTERN, record.key() or b""))
    return True
