"""`kreservoir reset`: remove one sampler, so that its name can start again.

The positions topic marks the others as ours, so it goes last, and a reset that is cut short can be repeated.
"""

import logging
import re
from contextlib import closing, suppress
from functools import partial

from kreservoir.core.errors import CorruptState, Failure
from kreservoir.core.formats.framing import MAGIC
from kreservoir.core.sampler import Names
from kreservoir.edges.config.settings import Settings
from kreservoir.edges.kafka.admin import groups, permissions, topics
from kreservoir.edges.kafka.admin.cluster import KafkaCluster
from kreservoir.edges.kafka.connection import connect
from kreservoir.edges.kafka.errors import with_retries
from kreservoir.edges.kafka.read_to_end import catch_up, log_ranges, read_ranges
from kreservoir.edges.kafka.reader import KafkaReader
from kreservoir.edges.service import samplers
from kreservoir.edges.service.deletion import SnapshotDeletion
from kreservoir.edges.text.terminal import confirm
from kreservoir.stages.ports import TopicInfo
from kreservoir.stages.positions import KEY_PATTERN, Manifest, Positions
from kreservoir.stages.scan.input_topics import partitions_of, was_recreated

log = logging.getLogger(__name__)


def main(settings: Settings) -> int:
    names, connection = settings.names, settings.connection
    cluster = KafkaCluster(connect(connection))
    _require_rights(cluster, permissions.reset_acls(names), [names.scan_group, names.merge_group])
    with_retries(lambda: groups.require_stopped(names, cluster))
    with closing(KafkaReader(connection, names.scan_group)) as reader:
        found = with_retries(lambda: cluster.describe(names.internal_topics))
        manifest = _manifest(names, cluster, reader) if names.positions in found else None
        _require_ours(found, manifest, cluster, reader)
        outputs = sorted({names.output, manifest.output_topic if manifest else names.output})
        _require_rights(cluster, dict.fromkeys(outputs, ("Read", "Write")), [])
        surveyed = (SnapshotDeletion(connection, cluster, reader, Names(names.sampler, it)) for it in outputs)
        deletions = [each for each in surveyed if each.has_snapshots]
        own = [each.topic for each in deletions if each.owns_topic]
        _require_rights(cluster, dict.fromkeys(own, ("Delete",)), [])

        if not found and not deletions:
            log.warning("nothing was reset: %s", samplers.unknown_sampler(names.sampler, cluster))
        elif not settings.yes:
            snapshots = [f"its snapshots in {each.topic}" for each in deletions]
            confirm(f"Delete {', '.join([*found, *snapshots])}? This cannot be undone.")
            with_retries(lambda: groups.require_stopped(names, cluster))
        for deletion in deletions:
            deletion.run(settings.erase_within / 1000)

    with_retries(lambda: groups.delete(names, cluster))
    for name in names.internal_topics:
        if name in found:
            with_retries(partial(topics.delete, name, cluster))
            log.info("deleted the topic %s", name)
    return 0


def _require_rights(
    cluster: KafkaCluster, needs: permissions.RequiredAcls, deleted_groups: list[str]
) -> None:
    if lacking := with_retries(lambda: permissions.missing_acls(cluster.admin, needs, deleted_groups)):
        raise Failure(
            f"not authorized, so nothing was changed: the login lacks these ACLs: {'; '.join(lacking)}"
        )


def _require_ours(
    found: dict[str, TopicInfo], manifest: Manifest | None, cluster: KafkaCluster, reader: KafkaReader
) -> None:
    known = manifest.topic_ids if manifest else {}
    for name, topic in found.items():
        marked = name in known and not was_recreated(known[name], topic)
        if not marked and not _looks_like_ours({name: topic}, cluster, reader):
            raise Failure(
                f"the topic {name} holds records that kreservoir did not write, so nothing was deleted. "
                "Delete it yourself if you are sure, or use another --name."
            )


def _manifest(names: Names, cluster: KafkaCluster, reader: KafkaReader) -> Manifest | None:
    positions = Positions(names.positions, reader)
    with suppress(CorruptState):  # That may be the reason for the reset.
        catch_up(positions, cluster)
    reader.stop([positions.partition])
    return positions.sampler.stored_manifest


def _looks_like_ours(topic: dict[str, TopicInfo], cluster: KafkaCluster, reader: KafkaReader) -> bool:
    """For a topic that has lost its mark: it is empty, or its first record is in one of our formats."""
    with closing(read_ranges(reader, log_ranges(cluster, partitions_of(topic)))) as batches:
        for record in (record for batch in batches for record in batch.records):
            if (value := record.value()) is not None:
                return value.startswith(MAGIC) or bool(re.match(KEY_PATTERN, record.key() or b""))
    return True
