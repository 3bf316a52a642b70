"""`kreservoir reset`: remove one sampler, so that its name can start again.

The positions topic marks the others as ours, so it goes last, and a reset that is cut short can be repeated.
"""

import logging
from contextlib import closing, suppress
from functools import partial

from kreservoir.core.errors import CorruptState, Failure
from kreservoir.core.formats.framing import MAGIC
from kreservoir.core.sampler.names import Names
from kreservoir.edges.config.settings import Settings
from kreservoir.edges.kafka.admin import groups, permissions, topics
from kreservoir.edges.kafka.admin.cluster import KafkaCluster
from kreservoir.edges.kafka.connection import connect
from kreservoir.edges.kafka.reader import KafkaReader
from kreservoir.edges.kafka.retry import patiently
from kreservoir.edges.service import samplers
from kreservoir.edges.service.samplers import catch_up
from kreservoir.edges.service.withdrawal import Withdrawal, whole
from kreservoir.edges.text.confirmation import confirm
from kreservoir.stages.ports import Topic
from kreservoir.stages.positions import KINDS, Manifest, Positions
from kreservoir.stages.scan.inputs import recreated

log = logging.getLogger(__name__)


def main(settings: Settings) -> int:
    names, connection = settings.names, settings.connection
    cluster = KafkaCluster(connect(connection))
    _require_rights(cluster, permissions.reset_needs(names), [names.scan_group, names.merge_group])
    patiently(lambda: groups.require_stopped(names, cluster))
    with closing(KafkaReader(connection, names.scan_group)) as reader:
        found = patiently(lambda: cluster.describe(names.internal_topics))
        manifest = _manifest(names, cluster, reader) if names.positions in found else None
        _require_ours(found, manifest, cluster, reader)
        outputs = sorted({names.output, manifest.output_topic if manifest else names.output})
        _require_rights(cluster, dict.fromkeys(outputs, ("Read", "Write")), [])
        surveyed = (Withdrawal(connection, cluster, reader, Names(names.sampler, it)) for it in outputs)
        withdrawals = [each for each in surveyed if each.has_snapshots]
        own = [each.topic for each in withdrawals if each.is_own]
        _require_rights(cluster, dict.fromkeys(own, ("Delete",)), [])

        if not found and not withdrawals:
            log.warning("nothing was reset: %s", samplers.unknown_sampler(names.sampler, cluster))
        elif not settings.yes:
            snapshots = [f"its snapshots in {each.topic}" for each in withdrawals]
            confirm(f"Delete {', '.join([*found, *snapshots])}? This cannot be undone.")
            patiently(lambda: groups.require_stopped(names, cluster))
        for withdrawal in withdrawals:
            withdrawal.carry_out(settings.erase_within / 1000)

    patiently(lambda: groups.delete(names, cluster))
    for name in names.internal_topics:
        if name in found:
            patiently(partial(topics.delete, name, cluster))
            log.info("deleted the topic %s", name)
    return 0


def _require_rights(cluster: KafkaCluster, needs: permissions.Needs, deleted_groups: list[str]) -> None:
    if lacking := patiently(lambda: permissions.lacking_to_remove(cluster.admin, needs, deleted_groups)):
        raise Failure(
            f"not authorized, so nothing was changed: the login lacks these ACLs: {'; '.join(lacking)}"
        )


def _require_ours(
    found: dict[str, Topic], manifest: Manifest | None, cluster: KafkaCluster, reader: KafkaReader
) -> None:
    known = manifest.topic_ids if manifest else {}
    for name, topic in found.items():
        marked = name in known and not recreated(known[name], topic)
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
    return positions.manifest


def _looks_like_ours(topic: dict[str, Topic], cluster: KafkaCluster, reader: KafkaReader) -> bool:
    """For a topic that has lost its mark: it is empty, or its first record is in one of our formats."""
    with closing(reader.read_spans(whole(topic, cluster))) as batches:
        for record in (record for batch in batches for record in batch.records):
            if (value := record.value()) is not None:
                kind, slash, _ = (record.key() or b"").decode(errors="replace").partition("/")
                return value.startswith(MAGIC) or (kind in KINDS and bool(slash))
    return True
