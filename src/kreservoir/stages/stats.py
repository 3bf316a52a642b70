"""What a replica has done and where it stands. The stages write it; metrics and health read it.

Records and snapshots are counted when their transaction commits, so an abort counts nothing twice.
"""

from collections import Counter
from collections.abc import Collection
from dataclasses import dataclass, field

from kreservoir.core.fields.payload import UNREADABLE_CAUSES
from kreservoir.core.records import Key, Partition

SKIP_REASONS = ("filtered", "late", "no_time", "bad_weight", "forgotten")


@dataclass(slots=True)
class StageStats:
    ready: bool = False
    """It is in its group, and has restored all it was assigned."""
    assigned: int = 0
    rebalances: int = 0
    commits: int = 0
    aborts: int = 0
    commit_seconds: float = 0.0
    """Summed over commits."""
    last_commit_at: float = 0.0
    throttled_seconds: float = 0.0
    """For which a quota made the stage's producer wait."""


@dataclass(slots=True)
class Stats:
    """Times ending in `_at` are epoch seconds, and 0 until the thing has happened."""

    scan: StageStats = field(default_factory=StageStats)
    merge: StageStats = field(default_factory=StageStats)
    connected: bool = False
    """The brokers answered when last asked."""

    consumed: Counter[str] = field(default_factory=Counter)
    """By topic. Every input topic is present from the start."""
    consumed_from_former_topics: int = 0
    lost: Counter[str] = field(default_factory=Counter)
    """Offsets that were deleted before they were read, by topic. Every input topic is present."""
    skipped: Counter[str] = field(default_factory=lambda: Counter(dict.fromkeys(SKIP_REASONS, 0)))
    unreadable: Counter[str] = field(default_factory=lambda: Counter(dict.fromkeys(UNREADABLE_CAUSES, 0)))
    """Keys and values that a source could not read, by cause."""
    mask_misses: Counter[str] = field(default_factory=Counter)
    """By mask, the records that entered a sample without its field."""
    lag: dict[Partition, int] = field(default_factory=dict)
    """Of the input partitions assigned here. Replaced whole, never changed in place."""
    stalled: tuple[Partition, ...] = ()
    """Those of them that have lag, and yet deliver nothing."""
    shuffled_bytes: int = 0
    waiting_for_merge: bool = False
    """Scan is waiting for merge to catch up."""
    registry_down: bool = False

    reservoirs: int = 0
    merged: int = 0
    """Records counted in those reservoirs."""
    snapshots: int = 0
    written_bytes: Counter[str] = field(default_factory=Counter)
    """Keys, values and headers before compression, by topic."""
    last_snapshot_at: float = 0.0
    unpublished_since_at: float = 0.0
    """When the oldest flush that is not yet published reached this replica. 0 when there is none."""
    restoring: int = 0
    """Shards."""
    restores: int = 0
    restore_seconds: float = 0.0
    restored_bytes: int = 0
    store_bytes: int = 0
    watermark_at: float = 0.0
    """The lowest among the shards here."""
    expired: int = 0
    """Reservoirs that `--expire` has dropped."""
    records_written: int = 0
    """To `--records-topic`."""
    records_left_out: int = 0
    """Of `--records-topic`, because they were cut or withheld."""
    top_keys: list[tuple[Key, int]] = field(default_factory=list)
    """At most `--top-keys` keys with their `seen`, busiest first. Replaced whole."""

    @property
    def consumed_in_all(self) -> int:
        return self.consumed.total() + self.consumed_from_former_topics

    def track_inputs(self, topics: Collection[str]) -> None:
        """Count for these topics and no others. Under a regular expression, they come and go for ever."""
        before = self.consumed.total()
        self.consumed = Counter({topic: self.consumed[topic] for topic in topics})
        self.lost = Counter({topic: self.lost[topic] for topic in topics})
        self.consumed_from_former_topics += before - self.consumed.total()
