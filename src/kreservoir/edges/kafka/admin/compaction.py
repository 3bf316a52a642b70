"""The topic settings and the appends that make brokers erase old records within `--erase-within` (E).

A broker compacts only closed segments, and closes a segment only when it appends. Each partition gets an
append at least every E/8 and closes a segment that is E/10 old, so it is compacted at least every 0.23 E. A
superseded record goes in the next compaction. A tombstone still holds its key: one compaction marks it, it
stays for E/3, and the next removes it. With the delay before a file is deleted, that adds up to 0.8 E.
"""

import time
from collections.abc import Mapping

from kreservoir.core.formats.snapshot_encoder import key_prefix
from kreservoir.core.records import Partition, Write
from kreservoir.core.sampler import Names
from kreservoir.edges.kafka.connection import Connection
from kreservoir.edges.kafka.writer import write_without_transaction

APPENDS_PER_BOUND = 8
"""Each partition needs this many appends within `--erase-within`."""

_HOUR_MS = 3_600_000
"""Kafka 4 accepts a timestamp up to an hour ahead, which `reset` relies on to close a segment."""
_DEFAULTS = {"delete.retention.ms": 24 * _HOUR_MS, "file.delete.delay.ms": 60_000, "min.compaction.lag.ms": 0}
CONSUMER_SETTINGS = ("delete.retention.ms", "min.compaction.lag.ms")
"""A topic's consumers may rely on these. The other settings only speed up what a broker may do anyway."""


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
        # checksum that would tell them of a missed tombstone.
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
    connection: Connection, sampler: str, partitions: list[Partition], ahead_ms: int = 0
) -> None:
    """Append a tombstone to partitions of an output topic, so that each closes its segment if that is old.

    The age is measured from the new record's timestamp, so `ahead_ms` of `segment.ms` closes any segment.
    """
    tombstones = [Write(topic, segment_roll_key(sampler), None, number) for topic, number in partitions]
    write_without_transaction(connection, tombstones, int(time.time() * 1000) + ahead_ms)
