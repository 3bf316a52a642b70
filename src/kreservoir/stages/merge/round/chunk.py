"""The unit in which merge hands its writes to a transaction."""

from collections import Counter
from dataclasses import dataclass, field

from kreservoir.core.log import Write


@dataclass(slots=True)
class Chunk:
    """Some of a round's writes. A transaction may end after any chunk."""

    writes: list[Write] = field(default_factory=list)
    last: bool = False
    size_bytes: int = 0
    snapshots: int = 0
    counts: Counter[str] = field(default_factory=Counter)
    """Of records that were `late`, `forgotten`, `written` or `left out`, and of keys that `expired`."""

    def extend(self, writes: list[Write]) -> None:
        self.writes += writes
        for write in writes:
            self.size_bytes += len(write.value or write.key or b"")

    def add(self, other: "Chunk") -> None:
        """Add its figures, but not its writes."""
        self.size_bytes += other.size_bytes
        self.snapshots += other.snapshots
        self.counts += other.counts
