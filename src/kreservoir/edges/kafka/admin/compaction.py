"""Making brokers erase in time: the topic settings, and the appends, that `--erase-within` takes.

A broker cleans only closed segments, and closes one only as it appends. With E for `--erase-within`, a
partition gets an append at least every E/8 and closes a segment that is E/10 old, so it is cleaned at least
every 0.23 E. A record then goes one cleaning after it was superseded. A tombstone, which carries its key, is
marked by one cleaning, kept for E/3, and removed by the next: 0.8 E with the wait before a file is unlinked.
"""

import time
from collections.abc import Mapping

from kreservoir.core.formats.snapshot_encoder import key_prefix
from kreservoir.core.records import Partition, Write
from kreservoir.core.sampler import Names
from kreservoir.edges.kafka.connection import Connection
from kreservoir.edges.kafka.writer import write_without_transaction

APPENDS_PER_BOUND = 8
"""How many a partition needs within the bound."""

_HOUR_MS = 3_600_000
"""Also how far ahead Kafka 4 lets a record be stamped, which `reset` relies on to close a segment."""
_DEFAULTS = {"delete.retention.ms": 24 * _HOUR_MS, "file.delete.delay.ms": 60_000, "min.compaction.lag.ms": 0}
CONSUMER_SETTINGS = ("delete.retention.ms", "min.compaction.lag.ms")
"""A topic's readers may rely on these. The others only hasten what its broker may do at any time."""


def erasure_limits(names: Names, erase_within_s: float) -> dict[str, dict[str, int]]:
    """For each topic, the most that these settings may be."""
    bound_ms = int(erase_within_s * 1000)
    lag_ms = max(1, bound_ms // 10)
    segments = {"segment.ms": min(lag_ms, _HOUR_MS), "file.delete.delay.ms": bound_ms // 32}
    compacted = segments | {"min.compaction.lag.ms": lag_ms, "max.compaction.lag.ms": lag_ms}
    tombstones = {"delete.retention.ms": bound_ms // 3}
    return {
        names.shuffle: segments,
        names.state: compacted | tombstones,
        # Its keys are nobody's, and no digest would tell a reader that it had missed a tombstone.
        names.positions: compacted | {"segment.ms": min(lag_ms, 600_000)},
        names.output: compacted | tombstones,
    }


def below_defaults(most: Mapping[str, int]) -> dict[str, int]:
    """Those that a new topic needs. Each that is left out is one fewer for a managed service to refuse."""
    return {setting: value for setting, value in most.items() if value < _DEFAULTS.get(setting, 2**63)}


def exceeded(most: Mapping[str, int], config: Mapping[str, str]) -> dict[str, int]:
    """Those that a topic has yet to be given. A stricter value is never loosened."""
    return {
        setting: value
        for setting, value in most.items()
        if int(config.get(setting) or _DEFAULTS.get(setting, 2**63)) > value
    }


def segment_roll_key(sampler: str) -> bytes:
    """That of a part which no snapshot has. To a subscriber, the tombstone of a part means nothing."""
    return key_prefix(sampler) + b'null,"part":2147483647}'


def force_segment_roll(
    connection: Connection, sampler: str, partitions: list[Partition], ahead_ms: int = 0
) -> None:
    """Append a tombstone to partitions of an output topic, so that each closes its segment if that is old.

    Age is measured from the new record's stamp, so one stamped `segment.ms` ahead closes any segment.
    """
    tombstones = [Write(topic, segment_roll_key(sampler), None, number) for topic, number in partitions]
    write_without_transaction(connection, tombstones, int(time.time() * 1000) + ahead_ms)
