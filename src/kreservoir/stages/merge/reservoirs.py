"""The unit in which merge hands its writes to a transaction."""

from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass, field
from heapq import nlargest
from operator import itemgetter

from msgspec.structs import replace

from kreservoir.core.formats.candidate import unpack
from kreservoir.core.formats.record import restore
from kreservoir.core.formats.snapshot_encoder import probabilities
from kreservoir.core.formats.state import Checkpoint, Coverage, Rows, StoredReservoir
from kreservoir.core.records import Key, Write
from kreservoir.stages.merge.compiled_policy import CompiledPolicy
from kreservoir.stages.merge.maintenance import Maintenance
from kreservoir.stages.merge.shard_state import ShardState
from kreservoir.stages.merge.thresholds import ThresholdTable
from kreservoir.stages.plan import Plan
from kreservoir.stages.ports import Now


@dataclass(slots=True)
class WriteChunk:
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

    def add(self, other: "WriteChunk") -> None:
        """Add its figures, but not its writes."""
        self.size_bytes += other.size_bytes
        self.snapshots += other.snapshots
        self.counts += other.counts


class TopKeys:
    """Counts only rise, and each is noted whenever it does, so one that was dropped is not among them now."""

    def __init__(self, count: int) -> None:
        self._count = count
        self._seen: dict[tuple[Key, int | None], int] = {}

    def note(self, key: Key, window: int | None, seen: int) -> None:
        if self._count:
            self._seen[key, window] = seen
            # The slack is for keys with several open windows.
            if len(self._seen) > 16 * self._count:
                self._seen = dict(nlargest(8 * self._count, self._seen.items(), key=itemgetter(1)))

    def drop(self, key: Key, window: int | None) -> None:
        self._seen.pop((key, window), None)

    def counts(self) -> Counter[Key]:
        """Each key's count in its fullest open window."""
        counts: Counter[Key] = Counter()
        for (key, _), seen in self._seen.items():
            counts[key] = max(counts[key], seen)
        return counts


class ShardReservoirs:
    """It keeps the checkpoint's totals in step. A change can be loaded again only after the next `cut`."""

    policy: CompiledPolicy
    """Of the round that is running."""

    def __init__(
        self,
        plan: Plan,
        state: ShardState,
        checkpoint: Checkpoint,
        maintenance: Maintenance,
        thresholds: ThresholdTable,
        now: Now,
    ) -> None:
        self.plan = plan
        self.state = state
        self.checkpoint = checkpoint
        self.maintenance = maintenance
        self.thresholds = thresholds
        self.top_keys = TopKeys(plan.top_keys)
        self.chunk = WriteChunk()
        self.chunk_bytes = plan.budget.chunk_bytes
        self._now = now
        self._shared: tuple[Coverage | None, bool, bytes] = None, False, b""

    @property
    def now_ms(self) -> int:
        return int(self._now() * 1000)

    @property
    def chunk_is_full(self) -> bool:
        return self.chunk.size_bytes + self.state.changed_bytes >= self.chunk_bytes

    def take_chunk(self) -> WriteChunk:
        chunk, self.chunk, self._shared = self.chunk, WriteChunk(), (None, False, b"")
        chunk.size_bytes += self.state.changed_bytes
        chunk.writes += self.state.write_changes()
        return chunk

    def load(self, name: bytes) -> tuple[StoredReservoir, Rows]:
        reservoir, rows = self.state.load(name)
        del reservoir.candidates[self.policy.size + 1 :]
        return reservoir, rows

    def apply_policy(self, reservoir: StoredReservoir) -> bool:
        """Bring candidates from an earlier revision up to this one. Returns whether anything changed."""
        policy, before = self.policy, reservoir.candidates
        reservoir.candidates = policy.redactor.redact_candidates(before)
        resized, reservoir.size = (reservoir.size or policy.original_size) != policy.size, policy.size
        return resized or reservoir.candidates != before

    def publish(
        self, key: Key, window: int | None, reservoir: StoredReservoir, coverage: Coverage, *, final: bool
    ) -> None:
        encoder = self.policy.encoder
        stamped, was_final, shared = self._shared
        if reservoir.start_offsets:
            shared = encoder.shared_members(
                coverage.starting_at(reservoir.start_offsets), self._now(), final=final
            )
        elif stamped is not coverage or was_final != final:
            shared = encoder.shared_members(coverage, self._now(), final=final)
            self._shared = coverage, final, shared
        reservoir.snapshot_pending, reservoir.unpublished_candidates = False, 0
        self.chunk.snapshots += 1
        self.chunk.extend(encoder.encode(key, window, reservoir, shared))

    def remove(self, key: Key, window: int | None, reservoir: StoredReservoir, rows: Rows) -> None:
        self.state.delete(rows)
        self.checkpoint.reservoirs -= 1
        self.checkpoint.seen -= reservoir.seen
        self.top_keys.drop(key, window)
        self.thresholds.drop(key, window)

    def erase(self, key: Key, window: int | None, reservoir: StoredReservoir, rows: Rows) -> None:
        """Remove it, and its snapshot too."""
        self.chunk.extend(self.policy.encoder.tombstones(key, window, reservoir.parts))
        self.remove(key, window, reservoir, rows)

    def copy_records(self, topic: str, window: int | None, reservoir: StoredReservoir) -> None:
        chunk, definition = self.chunk, replace(self.plan.definition, size=self.policy.size)
        for candidate, probability in zip(
            map(unpack, reservoir.candidates), probabilities(reservoir, definition), strict=False
        ):
            if (record := restore(candidate.body, candidate.original)) is None:
                chunk.counts["left out"] += 1
                continue
            key, value, headers, timestamp = record
            origin: Mapping[str, object] = {
                "topic": candidate.topic,
                "partition": candidate.partition,
                "offset": candidate.offset,
                "timestamp": timestamp,
                "window": window,
                "probability": probability,
            }
            added = [(f"kreservoir.{name}", str(fact).encode()) for name, fact in origin.items()]
            chunk.writes.append(Write(topic, key, value, headers=[*(headers or ()), *added]))
            chunk.size_bytes += len(candidate.body)
            chunk.counts["written"] += 1
