"""The topic settings and the appends that make brokers erase old records within `--erase-within` (E).

A broker compacts only closed segments, and closes a segment only when it appends. Each partition gets an
append at least every E/8 and closes a segment that is E/10 old, so it is compacted at least every 0.23 E. A
superseded record goes in the next compaction. A tombstone still holds its key: one compaction marks it, it
stays for E/3, and the next removes it. With the delay before a file is deleted, that adds up to 0.8 E.

The stages append to the internal topics often enough. A quiet partition of the output topic gets a tombstone.
"""

import logging
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from threading import Event, Thread

from kreservoir.core.errors import KreservoirError
from kreservoir.core.formats.snapshot_encoder import key_prefix
from kreservoir.core.records import Partition, Write
from kreservoir.core.sampler import Names
from kreservoir.edges.kafka.admin.cluster import KafkaCluster
from kreservoir.edges.kafka.connection import Connection
from kreservoir.edges.kafka.writer import write_without_transaction
from kreservoir.stages.plan import Plan
from kreservoir.stages.ports import Now, partitions_of

_HOUR_MS = 3_600_000
"""Kafka 4 accepts a timestamp up to an hour ahead, which `reset` relies on to close a segment."""
_DEFAULTS = {"delete.retention.ms": 24 * _HOUR_MS, "file.delete.delay.ms": 60_000, "min.compaction.lag.ms": 0}
CONSUMER_SETTINGS = ("delete.retention.ms", "min.compaction.lag.ms")
"""A topic's consumers may rely on these. The other settings only speed up what a broker may do anyway."""

log = logging.getLogger(__name__)

_CHECKS_PER_APPEND = 4


def erasure_limits(names: Names, erase_within_s: float) -> dict[str, dict[str, int]]:
    """Return the maximum value of each setting, by topic."""
    bound_ms = int(erase_within_s * 1000)
    lag_ms = max(1, bound_ms // 10)
    segments = {"segment.ms": min(lag_ms, _HOUR_MS), "file.delete.delay.ms": bound_ms // 32}
    compacted = segments | {"min.compaction.lag.ms": lag_ms, "max.compaction.lag.ms": lag_ms}
    tombstones = {"delete.retention.ms": bound_ms // 3}
    return {
        names.shuffle: segments,
        names.state: compacted | tombstones,
        # The keys of this topic hold no personal data, so its tombstones may stay. Its readers also have no
        # checksum that would tell them of a missed tombstone. Transaction markers stay equally long, so they
        # are most of this topic's size. That is the price of letting a broker be down for a day.
        names.positions: compacted | {"segment.ms": min(lag_ms, 600_000)},
        names.output: compacted | tombstones,
    }


def settings_to_lower(limits: Mapping[str, int], config: Mapping[str, str]) -> dict[str, int]:
    """Return the limits that `config`, or else Kafka's default, exceeds. A stricter value is left alone."""
    current = {setting: int(config.get(setting) or _DEFAULTS.get(setting, 2**63)) for setting in limits}
    return {setting: limit for setting, limit in limits.items() if current[setting] > limit}


def segment_roll_key(sampler: str) -> bytes:
    """Return the key of a snapshot part that never exists. Subscribers ignore the tombstone of a part."""
    return key_prefix(sampler) + b'null,"part":2147483647}'


def force_segment_roll(
    connection: Connection, sampler: str, partitions: list[Partition], timestamp_ms: int
) -> None:
    """Append a tombstone to partitions of an output topic, so that each closes its segment if that is old.

    The age is measured from the new record's timestamp, so one `segment.ms` ahead closes any segment.
    """
    tombstones = [Write(topic, segment_roll_key(sampler), None, number) for topic, number in partitions]
    write_without_transaction(connection, tombstones, timestamp_ms)


@contextmanager
def rolling_segments(plan: Plan, cluster: KafkaCluster, now: Now) -> Iterator[None]:
    """Roll segments on a background thread. The topic's timestamps say what is due, so no state is kept."""
    stopping = Event()
    check_s = plan.heartbeat_s / _CHECKS_PER_APPEND

    def keep_rolling() -> None:
        wait_s, failing = 0.0, False
        while not stopping.wait(wait_s):
            try:
                roll_quiet_partitions(plan, cluster, plan.heartbeat_s - check_s, now())
                wait_s, failing = check_s, False
            except KreservoirError as error:
                if not failing:
                    log.warning("old snapshots may outlast --erase-within, as %s", error)
                wait_s, failing = min(check_s, 60.0), True

    thread = Thread(target=keep_rolling, name="segment rolling", daemon=True)
    thread.start()
    try:
        yield
    finally:
        stopping.set()
        thread.join(timeout=2)


def roll_quiet_partitions(plan: Plan, cluster: KafkaCluster, quiet_s: float, now: float) -> None:
    """Roll each partition that has records, but none from the last `quiet_s` seconds."""
    partitions = partitions_of(cluster.describe([plan.names.output]))
    recent = cluster.offsets_for_time(partitions, int((now - quiet_s) * 1000))
    # The end offsets are fetched last, so that a partition that is written meanwhile does not look quiet.
    ends = cluster.end_offsets(partitions)
    quiet = [each for each in partitions if 0 < ends[each] == recent[each]]
    force_segment_roll(cluster.connection, plan.names.sampler, quiet, int(now * 1000))
