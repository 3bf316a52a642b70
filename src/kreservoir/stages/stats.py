"""The counters and gauges of one replica. The stages write them, and metrics and health checks read them.

Scan is the stage that reads the input, and merge is the stage that publishes the samples. Records and
snapshots are counted when their transaction commits, so an abort counts nothing twice.
"""

from collections import Counter
from collections.abc import Collection, Iterable
from dataclasses import dataclass, field
from typing import Literal

from kreservoir.core.fields.payload import UNREADABLE_CAUSES
from kreservoir.core.limits import LimitsReached
from kreservoir.core.records import Key, Partition
from kreservoir.stages.plan import SamplerPlan

SKIP_REASONS = ("filtered", "late", "no_time", "bad_weight", "forgotten", "future")

SamplerState = Literal["running", "paused", "removed"]


@dataclass(slots=True)
class StageStats:
    ready: bool = False
    """Whether the stage has joined its consumer group and has restored all that it was assigned."""
    assigned: int = 0
    rebalances: int = 0
    commits: int = 0
    aborts: int = 0
    commit_seconds: float = 0.0
    """The total time that all commits took."""
    last_commit_at: float = 0.0
    throttled_seconds: float = 0.0
    """The total time for which a quota made the stage's producer wait."""
    stuck: str | None = None
    """Why the stage has work but has made no progress for minutes, or None if it is healthy."""


@dataclass(slots=True)
class SamplerStats:
    """Fields that end in `_at` are epoch seconds, and are 0 until the event has happened."""

    is_removed: bool = False
    """Whether the sampler belongs to the deployment, but is not in this replica's settings."""
    interval_s: float = 0.0
    failure: str | None = None
    """Why scan has stopped reading for this sampler, until it tries again."""
    input_problem: str | None = None
    """Why one of the input topics is paused."""
    output_problem: str | None = None
    """Why the output topic or the records topic cannot be used. Nothing is read or published meanwhile."""
    registry_problem: str | None = None
    """Why scan waits for the schema registry."""
    limits: LimitsReached = field(default_factory=LimitsReached)

    consumed: Counter[str] = field(default_factory=Counter)
    """The records read, by topic. Every input topic is present from the start."""
    consumed_from_former_topics: int = 0
    lost: Counter[str] = field(default_factory=Counter)
    """The offsets that were deleted before they were read, by topic. Every input topic is present."""
    restarted: Counter[str] = field(default_factory=Counter)
    """How often a partition began a new incarnation, by topic. Every input topic is present."""
    future: Counter[str] = field(default_factory=Counter)
    """The counted records whose time was far in the future, by topic. Every input topic is present."""
    paused: dict[str, bool] = field(default_factory=dict)
    """Whether each input topic is missing or cannot be read. The dict is replaced whole."""
    skipped: Counter[str] = field(default_factory=lambda: Counter(dict.fromkeys(SKIP_REASONS, 0)))
    unreadable: Counter[str] = field(default_factory=lambda: Counter(dict.fromkeys(UNREADABLE_CAUSES, 0)))
    """The record keys and values that could not be parsed, by cause."""
    mask_misses: Counter[str] = field(default_factory=Counter)
    """For each mask, the number of records that entered a sample without the field that it hides."""
    lag: dict[Partition, int] = field(default_factory=dict)
    """The lag of each input partition assigned here. The dict is replaced whole, never changed in place."""
    stalled: tuple[Partition, ...] = ()
    """The assigned partitions that have lag but deliver no records."""
    shuffled_bytes: int = 0
    waiting_for_merge: bool = False
    """Whether scan has paused until merge catches up."""

    reservoirs: int = 0
    merged: int = 0
    """The records counted in this replica's reservoirs."""
    snapshots: int = 0
    last_snapshot_at: float = 0.0
    unpublished_since_at: float = 0.0
    """When the oldest flush that is not yet published reached this replica, or 0 if there is none."""
    watermark_at: float = 0.0
    """The lowest watermark among this replica's shards."""
    expired: int = 0
    """The reservoirs that `--expire` has dropped."""
    records_written: int = 0
    """The records written to `--records-topic`."""
    records_left_out: int = 0
    """The records left out of `--records-topic` because their exact bytes are not kept or do not fit."""
    top_keys: list[tuple[Key, int]] = field(default_factory=list)
    """The `--top-keys` busiest keys with their record counts, busiest first. The list is replaced whole."""

    @property
    def pause_reason(self) -> str | None:
        return self.failure or self.output_problem or self.input_problem or self.registry_problem

    @property
    def state(self) -> SamplerState:
        return "removed" if self.is_removed else "paused" if self.pause_reason else "running"

    @property
    def total_consumed(self) -> int:
        return self.consumed.total() + self.consumed_from_former_topics

    def track_inputs(self, topics: Collection[str]) -> None:
        """Drop the counters of other topics, which would pile up as a regular expression matches new ones."""
        before = self.consumed.total()
        self.consumed, self.lost, self.restarted, self.future = (
            Counter({topic: counts[topic] for topic in topics})
            for counts in (self.consumed, self.lost, self.restarted, self.future)
        )
        self.consumed_from_former_topics += before - self.consumed.total()


@dataclass(slots=True)
class Stats:
    samplers: dict[str, SamplerStats] = field(default_factory=dict)
    """Each sampler's figures, by its full name. The dict is replaced whole."""
    scan: StageStats = field(default_factory=StageStats)
    merge: StageStats = field(default_factory=StageStats)
    connected: bool = False
    """Whether the brokers answered the last request."""

    clock_skew_seconds: float = 0.0
    """How far this host's wall clock is ahead of the clock that the replica goes by."""
    erasure_bound_s: float | None = None
    """The erasure bound that the topics' settings give, or None until those have been read."""
    written_bytes: Counter[str] = field(default_factory=Counter)
    """The size of the keys, values and headers written, before compression, by topic."""

    restoring: int = 0
    """The number of shards that are being restored."""
    restores: int = 0
    restore_seconds: float = 0.0
    restored_bytes: int = 0
    store_bytes: int = 0

    @classmethod
    def of(cls, plans: Iterable[SamplerPlan]) -> "Stats":
        return cls({plan.names.sampler: SamplerStats(interval_s=plan.interval_s) for plan in plans})

    @property
    def total_consumed(self) -> int:
        return sum(sampler.total_consumed for sampler in self.samplers.values())

    @property
    def total_snapshots(self) -> int:
        return sum(sampler.snapshots for sampler in self.samplers.values())
