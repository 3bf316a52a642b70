"""What the parts of one running replica share."""

from collections.abc import Sequence
from dataclasses import dataclass, field

from kreservoir.core.sampler import Names
from kreservoir.stages.clock import Clock
from kreservoir.stages.plan import ProcessPlan, SamplerPlan
from kreservoir.stages.positions import Positions, PositionsTopic
from kreservoir.stages.reading.batch_reader import BatchReader
from kreservoir.stages.stats import SamplerStats, Stats

_GATHERING_S_PER_SAMPLER = 0.002


@dataclass(frozen=True, slots=True, eq=False)
class SamplerContext:
    plan: SamplerPlan
    positions: Positions
    """What the replicas agree on about this sampler. Its manifest record must have been read already."""
    batch_reader: BatchReader
    stats: SamplerStats

    def __post_init__(self) -> None:
        self.stats.mask_misses = self.batch_reader.mask_check.misses
        self.stats.limits = self.batch_reader.limits

    @property
    def may_pause(self) -> bool:
        """Whether a failure pauses only this sampler. A plain sampler's failure ends the process."""
        return bool(self.plan.names.within_deployment)


@dataclass(frozen=True, slots=True)
class ReplicaContext:
    samplers: Sequence[SamplerContext]
    """The samplers in this replica's settings. Other replicas may have others."""
    stats: Stats
    instance: str
    """A name that no other process has ever had, since it goes into flush ids."""
    clock: Clock
    unprepared_outputs: dict[str, str] = field(default_factory=dict)
    """The output topics that could not be set up, with the reasons. An entry goes once a retry succeeds."""

    @property
    def plan(self) -> ProcessPlan:
        return self.samplers[0].plan.process

    @property
    def names(self) -> Names:
        return Names.of(self.samplers[0].plan.names.deployment)

    @property
    def shards(self) -> int:
        return self.samplers[0].plan.definition.shards

    @property
    def positions(self) -> PositionsTopic:
        return self.samplers[0].positions.topic

    @property
    def shortest_interval_s(self) -> float:
        return min(sampler.plan.interval_s for sampler in self.samplers)

    @property
    def gathering_s(self) -> float:
        """How much longer the stages let work gather, because each of their turns visits every sampler."""
        return min(_GATHERING_S_PER_SAMPLER * (len(self.samplers) - 1), self.shortest_interval_s / 32)
