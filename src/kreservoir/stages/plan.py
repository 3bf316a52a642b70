"""What the stages are told: the sampler's settings, the bounds on their memory, and where to stop."""

from collections.abc import Mapping
from dataclasses import dataclass

from kreservoir.core.formats.state import MAX_TIME_MS
from kreservoir.core.records import Partition
from kreservoir.core.sampler import Definition, Names


@dataclass(frozen=True, slots=True)
class MemoryBudget:
    """Nothing in the stages grows with the number of keys. These bound what does grow."""

    message_bytes: int
    flush_bytes: int
    """Scan's pending tallies."""
    cache_bytes: int
    """Scan's thresholds."""
    bucket_bytes: int
    """The tallies that merge has in memory at once."""
    chunk_bytes: int
    """What merge prepares before handing it to the writer."""
    transaction_bytes: int
    reservoir_bytes: int
    """A reservoir is never split between transactions, and exists in several copies on its way out."""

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
class Plan:
    names: Names
    definition: Definition
    topics: tuple[str, ...]
    """Names, and regular expressions that start with `^`."""
    budget: MemoryBudget
    interval_s: float
    idle_timeout_s: float | None = None
    bounded: bool = False
    """The input has an end, and no window closes before it is reached."""
    omit_offsets: bool = False
    top_keys: int = 0
    refresh_s: float | None = None
    """How long a small change may wait to be published. None publishes all changes every interval."""
    final_only: bool = False
    expire_s: float | None = None
    erase_within_s: float = 86_400.0
    unamended_revision: int = 0
    """Of the policy. Final snapshots are not amended for it."""

    @property
    def heartbeat_s(self) -> float:
        """The longest that an internal partition goes without an append. Only one gets it cleaned."""
        return self.erase_within_s / 8


@dataclass(frozen=True, slots=True)
class EndOffsets:
    """Where a bounded run stops."""

    offsets: Mapping[Partition, int]
    end_of_time: bool = False
    """Also make every window final."""

    def reached_by(self, reached: Mapping[Partition, int], first_open_window: int) -> bool:
        return (not self.end_of_time or first_open_window == MAX_TIME_MS) and all(
            reached.get(partition, -1) >= end for partition, end in self.offsets.items()
        )
