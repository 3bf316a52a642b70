"""Closes the log segments of quiet output partitions, so that the brokers can compact them.

A broker closes a segment only when it appends. The stages append to the internal topics often enough. A quiet
partition of the output topic gets a tombstone.
"""

from kreservoir.core.formats.snapshot_encoder import key_prefix
from kreservoir.core.records import Partition, Write
from kreservoir.edges.kafka.admin.cluster import KafkaCluster
from kreservoir.edges.kafka.connection import Connection
from kreservoir.edges.kafka.writer import write_without_transaction
from kreservoir.stages.plan import SamplerPlan
from kreservoir.stages.ports import partitions_of

ROLL_KEY_END = b'null,"part":2147483647}'


def segment_roll_key(sampler: str) -> bytes:
    """Return the key of a snapshot part that never exists. Subscribers ignore the tombstone of a part."""
    return key_prefix(sampler) + ROLL_KEY_END


def force_segment_roll(
    connection: Connection, sampler: str, partitions: list[Partition], timestamp_ms: int
) -> None:
    """Append a tombstone to partitions of an output topic, so that each closes its segment if that is old.

    The age is measured from the new record's timestamp, so one `segment.ms` ahead closes any segment.
    """
    tombstones = [Write(topic, segment_roll_key(sampler), None, number) for topic, number in partitions]
    write_without_transaction(connection, tombstones, timestamp_ms)


def roll_quiet_partitions(plan: SamplerPlan, cluster: KafkaCluster, quiet_s: float, now: float) -> None:
    """Roll each partition that has records, but none from the last `quiet_s` seconds."""
    partitions = partitions_of(cluster.describe([plan.names.output]))
    recent = cluster.offsets_for_time(partitions, int((now - quiet_s) * 1000))
    # The end offsets are fetched last, so that a partition that is written meanwhile does not look quiet.
    ends = cluster.end_offsets(partitions)
    quiet = [each for each in partitions if 0 < ends[each] == recent[each]]
    force_segment_roll(cluster.connection, plan.names.sampler, quiet, int(now * 1000))
