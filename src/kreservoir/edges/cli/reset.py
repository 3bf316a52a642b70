"""`kreservoir reset`: remove one sampler, so that its name can start again.

The positions topic marks the others as ours, so it goes last, and a reset that is cut short can be repeated.
"""

import logging
import sys
from contextlib import closing, suppress
from functools import partial

from kreservoir.core.errors import BadSettings, CorruptState, Failure
from kreservoir.core.formats.envelope import key_prefix
from kreservoir.core.formats.framing import MAGIC
from kreservoir.core.log import Partition, Write
from kreservoir.core.sampler.names import Names
from kreservoir.edges.config.settings import Settings
from kreservoir.edges.kafka import groups, topics
from kreservoir.edges.kafka.cluster import KafkaCluster
from kreservoir.edges.kafka.connection import connect
from kreservoir.edges.kafka.reader import KafkaReader
from kreservoir.edges.kafka.retry import patiently
from kreservoir.edges.kafka.writer import write_plainly
from kreservoir.edges.service.registration import catch_up
from kreservoir.stages.ports import Topic
from kreservoir.stages.positions import KINDS, Manifest, Positions
from kreservoir.stages.scan.inputs import partitions_of

log = logging.getLogger(__name__)


def main(settings: Settings) -> int:
    names = settings.names
    cluster = KafkaCluster(connect(settings.connection))
    with closing(KafkaReader(settings.connection, names.scan_group)) as reader:
        patiently(lambda: groups.require_stopped(names, cluster))
        found = patiently(lambda: cluster.describe(names.internal_topics))
        manifest = _manifest(names, cluster, reader) if names.positions in found else None
        for name, topic in found.items():
            marked = manifest is not None and manifest.topic_ids.get(name) == topic.id
            if not marked and not _looks_like_ours({name: topic}, cluster, reader):
                raise Failure(
                    f"the topic {name} holds records that kreservoir did not write, so nothing was deleted. "
                    "Delete it yourself if you are sure, or use another --name."
                )
        outputs = patiently(
            lambda: cluster.describe({names.output, manifest.output_topic if manifest else names.output})
        )
        tombstones = _tombstones(names.sampler, outputs, cluster, reader)

    if not found and not tombstones:
        log.info("there is no sampler %r to reset", names.sampler)
    elif not settings.yes:
        _confirm(f"Delete {', '.join(found) or 'no topic'} and {len(tombstones):,} snapshot messages?")
        patiently(lambda: groups.require_stopped(names, cluster))

    patiently(lambda: write_plainly(settings.connection, tombstones))
    patiently(lambda: groups.delete(names, cluster))
    for name in names.internal_topics:
        if name in found:
            patiently(partial(topics.delete, name, cluster))
            log.info("deleted the topic %s", name)
    log.info("tombstoned %d snapshot messages", len(tombstones))
    return 0


def _manifest(names: Names, cluster: KafkaCluster, reader: KafkaReader) -> Manifest | None:
    positions = Positions(names.positions, reader)
    with suppress(CorruptState):  # That may be the reason for the reset.
        catch_up(positions, cluster)
    reader.stop([positions.partition])
    return positions.manifest


def _whole(found: dict[str, Topic], cluster: KafkaCluster) -> dict[Partition, tuple[int, int]]:
    partitions = partitions_of(found)
    starts, ends = patiently(lambda: (cluster.starts(partitions), cluster.ends(partitions)))
    return {each: (starts[each], ends[each]) for each in partitions}


def _looks_like_ours(topic: dict[str, Topic], cluster: KafkaCluster, reader: KafkaReader) -> bool:
    """For a topic that has lost its mark: it is empty, or its first record is in one of our formats."""
    with closing(reader.read_spans(_whole(topic, cluster))) as batches:
        for record in (record for batch in batches for record in batch.records):
            if (value := record.value()) is not None:
                kind, slash, _ = (record.key() or b"").decode(errors="replace").partition("/")
                return value.startswith(MAGIC) or (kind in KINDS and bool(slash))
    return True


def _tombstones(
    sampler: str, outputs: dict[str, Topic], cluster: KafkaCluster, reader: KafkaReader
) -> list[Write]:
    """One for each of the sampler's live messages, in its own partition. Others may share the topic."""
    prefix = key_prefix(sampler)
    live: set[tuple[Partition, bytes]] = set()
    for batch in reader.read_spans(_whole(outputs, cluster)):
        for partition, start, stop in batch.runs:
            for record in batch.records[start:stop]:
                if (key := record.key() or b"").startswith(prefix):
                    (live.discard if record.value() is None else live.add)((partition, key))
    return [Write(partition.topic, key, None, partition.number) for partition, key in sorted(live)]


def _confirm(question: str) -> None:
    if not sys.stdin.isatty():
        raise BadSettings(
            "reset deletes the sampler's counts for good. Add --yes to do so without being asked."
        )
    print(f"{question} This cannot be undone. [y/N] ", end="", file=sys.stderr, flush=True)
    if sys.stdin.readline().strip().lower() not in ("y", "yes"):
        raise Failure("nothing was deleted")
