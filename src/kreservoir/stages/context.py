"""What the parts of one running replica share."""

from dataclasses import dataclass

from kreservoir.stages.clock import Clock
from kreservoir.stages.plan import Plan
from kreservoir.stages.positions import Positions
from kreservoir.stages.reading.batch_reader import BatchReader
from kreservoir.stages.stats import Stats


@dataclass(frozen=True, slots=True)
class ReplicaContext:
    plan: Plan
    positions: Positions
    """The topic that the replicas coordinate through. Its manifest record must have been read already."""
    batch_reader: BatchReader
    stats: Stats
    instance: str
    """A name that no other process has ever had, since it goes into flush ids."""
    clock: Clock
