"""Removes old windows from a deployment's own output topic, which can have no retention.

A plain sampler with windows leaves this to the topic's `retention.ms`. But a deployment's samplers share
`NAME.samples`, where retention would also delete the all-time snapshots of quiet keys. So the replicas
tombstone each final snapshot that retention would have deleted. It does no harm if several replicas do.
"""

import logging
from contextlib import AbstractContextManager, closing, nullcontext, suppress

import msgspec

from kreservoir.core.errors import KreservoirError
from kreservoir.core.formats.message import Window
from kreservoir.core.records import Record, Write
from kreservoir.core.sampler import Names
from kreservoir.edges.kafka.admin.cluster import KafkaCluster
from kreservoir.edges.kafka.admin.topics import window_retention_ms
from kreservoir.edges.kafka.read_to_end import log_ranges, read_ranges
from kreservoir.edges.kafka.reader import KafkaReader
from kreservoir.edges.kafka.writer import write_without_transaction
from kreservoir.edges.service.background import repeating
from kreservoir.stages.context import ReplicaContext
from kreservoir.stages.ports import partitions_of

log = logging.getLogger(__name__)

_PERIOD_S = 6 * 3600.0
_MAX_PENDING_TOMBSTONES = 5000


class _Head(msgspec.Struct):
    sampler: str
    window: Window | None
    final: bool


def removing_old_windows(context: ReplicaContext, cluster: KafkaCluster) -> AbstractContextManager[None]:
    """Remove old windows in the background until the block ends, if any sampler needs that."""
    names, manifests = context.names, [each.sampler.manifest for each in context.positions.samplers]
    has_windows = any(each.definition.windows and each.output_topic == names.output for each in manifests)
    if context.positions.is_plain or not has_windows:
        return nullcontext()

    def remove() -> None:
        try:
            remove_old_windows(names, cluster, int(context.clock.now() * 1000))
        except KreservoirError as error:
            log.warning("old windows stay in %s for now, as %s", names.output, error)

    return repeating("window retention", remove, _PERIOD_S)


def remove_old_windows(names: Names, cluster: KafkaCluster, now_ms: int) -> None:
    logs = log_ranges(cluster, partitions_of(cluster.describe([names.output])))
    recent = cluster.offsets_for_time(logs, now_ms - window_retention_ms(0))
    if not (
        old := {each: (start, recent[each]) for each, (start, _) in logs.items() if start < recent[each]}
    ):
        return
    tombstones: list[Write] = []
    with closing(KafkaReader(cluster.connection, names.merge_group, buffer_bytes=1 << 20)) as reader:
        for batch in read_ranges(reader, old):
            for partition, start, stop in batch.runs:
                expired = (each for each in batch.records[start:stop] if _has_expired(each, names, now_ms))
                tombstones += [Write(names.output, each.key(), None, partition.number) for each in expired]
            if len(tombstones) >= _MAX_PENDING_TOMBSTONES:
                write_without_transaction(cluster.connection, tombstones)
                tombstones = []
    write_without_transaction(cluster.connection, tombstones)


def _has_expired(record: Record, names: Names, now_ms: int) -> bool:
    with suppress(msgspec.DecodeError, RecursionError):
        head = msgspec.json.decode(record.value() or b"", type=_Head)
        if head.final and head.window and Names.of(head.sampler).deployment == names.deployment:
            return now_ms - record.timestamp()[1] > window_retention_ms(head.window.end - head.window.start)
    return False
