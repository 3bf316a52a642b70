"""The settings that the stages run with: what to sample, how much memory to use, and where to stop.

A process runs all the samplers of a deployment. Each has a `SamplerPlan`, and they share one `ProcessPlan`.

Scan is the stage that reads the input and reduces it to tallies: each key's count, and its candidates for the
sample. Merge is the stage that adds the tallies to each key's reservoir and publishes snapshots of it.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

from kreservoir.core.formats.state import MAX_TIME_MS
from kreservoir.core.records import Partition
from kreservoir.core.sampler import Definition, Names

HEARTBEAT_SHARE = 1 / 8
"""Each partition of the sampler's topics gets a write at least once in this share of `--erase-within`."""
DISPLACED_SHARE = 1 / 4
"""A record that left its sample may stay for this share of `--erase-within`. Compaction needs the rest."""


@dataclass(frozen=True, slots=True)
class MemoryBudget:
    """The limits on each buffer of the stages. No buffer grows with the number of keys."""

    message_bytes: int
    flush_bytes: int
    """The limit on the tallies that scan has not flushed yet, for all samplers together."""
    cache_bytes: int
    """The limit on all samplers' caches of thresholds: for each key, the rank that a candidate must beat."""
    bucket_bytes: int
    """The limit on the tallies that merge has in memory at once."""
    chunk_bytes: int
    """The limit on the writes that merge prepares before it hands them to the producer."""
    transaction_bytes: int
    reservoir_bytes: int
    """A reservoir that outgrows this gets a smaller size. It is copied on its way into one transaction."""
    live_lag_records: int = 20_000
    """A sampler with more lag in a partition reads it apart from the others, whose queue it would fill."""

    @classmethod
    def of(cls, memory_bytes: int, message_bytes: int) -> "MemoryBudget":
        return cls(
            message_bytes=message_bytes,
            flush_bytes=min(memory_bytes // 8, 44 << 20),
            cache_bytes=memory_bytes // 32,
            bucket_bytes=memory_bytes // 32,
            chunk_bytes=1 << 20,
            transaction_bytes=64 << 20,
            reservoir_bytes=memory_bytes // 12,
        )


@dataclass(frozen=True, slots=True)
class ProcessPlan:
    budget: MemoryBudget
    bounded: bool = False
    """Whether the run stops at fixed end offsets. If it does, no window closes before they are reached."""
    erase_within_s: float = 86_400.0
    shuffle_expires: bool = False
    """Whether the shuffle topic has a limited retention, as it must on brokers without DeleteRecords."""
    samplers: int = 1
    """How many samplers the process has in its settings, and divides its caches among."""

    @property
    def heartbeat_s(self) -> float:
        """The longest time between writes to our partitions. Compaction needs a write to roll the segment."""
        return self.erase_within_s * HEARTBEAT_SHARE


@dataclass(frozen=True, slots=True)
class SamplerPlan:
    process: ProcessPlan
    names: Names
    definition: Definition
    topics: tuple[str, ...]
    """The input topics: names, and regular expressions that start with `^`."""
    interval_s: float
    idle_timeout_s: float | None = None
    omit_offsets: bool = False
    top_keys: int = 0
    refresh_s: float | None = None
    """How long a small change may wait to be published. None publishes every change each interval."""
    final_only: bool = False
    expire_s: float | None = None
    excluded_topics: tuple[str, ...] = ()
    """Names and regular expressions of topics that no regular expression in `topics` may match."""
    unamended_revision: int = 0
    """The policy revision of an upgrade, if ACLs forbid redacting final snapshots, or 0."""

    def with_process(self, **changes: Any) -> "SamplerPlan":
        return replace(self, process=replace(self.process, **changes))


@dataclass(frozen=True, slots=True)
class EndOffsets:
    """The input offsets at which a bounded run stops. Merge needs them by incarnation (see `Partition`)."""

    offsets: Mapping[Partition, int]
    end_of_time: bool = False
    """Whether the run must also close every window."""

    def reached_by(self, next_offsets: Mapping[Partition, int], first_open_window: int) -> bool:
        return (not self.end_of_time or first_open_window == MAX_TIME_MS) and all(
            next_offsets.get(partition, -1) >= end for partition, end in self.offsets.items()
        )
