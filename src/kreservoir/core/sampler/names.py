"""The names of everything that one sampler owns in a cluster."""

from dataclasses import dataclass


@dataclass(frozen=True, slots=True)
class Names:
    sampler: str
    output: str
    records: str | None = None

    @property
    def shuffle(self) -> str:
        return f"{self.sampler}.shuffle"

    @property
    def state(self) -> str:
        return f"{self.sampler}.state"

    @property
    def positions(self) -> str:
        return f"{self.sampler}.positions"

    @property
    def scan_group(self) -> str:
        return f"{self.sampler}.scan"

    @property
    def merge_group(self) -> str:
        return f"{self.sampler}.merge"

    @property
    def internal_topics(self) -> tuple[str, ...]:
        return (self.shuffle, self.state, self.positions)

    @property
    def own_topics(self) -> tuple[str, ...]:
        """Every topic that the sampler writes, and so must never read as input."""
        return (*self.internal_topics, self.output, *([self.records] if self.records else []))
