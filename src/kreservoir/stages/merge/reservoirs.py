"""The operations that a round of merge performs on a shard's reservoirs: load, publish, redact and remove.

A reservoir is the count and the sample of one key in one window, and a snapshot is its published form. A
shard is a share of the keys. Each operation adds its records, for the output topic and the state topic, to
the current `WriteChunk`. The round hands a chunk to the producer when it is full.
"""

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
    """Whether this chunk ends its round."""
    size_bytes: int = 0
    snapshots: int = 0
    counts: Counter[str] = field(default_factory=Counter)
    """How many records were `late`, `forgotten`, `written` or `left out`, and how many keys `expired`."""

    def extend(self, writes: list[Write]) -> None:
        self.writes += writes
        for write in writes:
            self.size_bytes += len(write.value or write.key or b"")

    def add(self, other: "WriteChunk") -> None:
        """Add the other chunk's size and counts to this one, but not its writes."""
        self.size_bytes += other.size_bytes
        self.snapshots += other.snapshots
        self.counts += other.counts


class TopKeys:
    """Tracks a shard's busiest keys for `--top-keys`, in bounded memory.

    A key with a low count can safely be dropped, because its full count is noted again whenever it rises.
    """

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
        """Return each key's count in its fullest open window."""
        counts: Counter[Key] = Counter()
        for (key, _), seen in self._seen.items():
            counts[key] = max(counts[key], seen)
        return counts


@dataclass(slots=True)
class ShardReservoirs:
    """A shard's reservoirs. Changes reach the store in `take_chunk`; until then, `load` returns old data."""

    plan: Plan
    state: ShardState
    checkpoint: Checkpoint
    maintenance: Maintenance
    thresholds: ThresholdTable
    top_keys: TopKeys
    now: Now
    policy: CompiledPolicy = field(init=False)
    """The masks, size and erasure rules that the running round applies."""
    chunk_bytes: int = 0
    chunk: WriteChunk = field(default_factory=WriteChunk)
    _json_cache: tuple[Coverage | None, bool, bytes] = None, False, b""
    """The last snapshot's input offsets and `final` flag, and the JSON for them, which the next may reuse."""

    @property
    def chunk_is_full(self) -> bool:
        return self.chunk.size_bytes + self.state.changed_bytes >= self.chunk_bytes

    def take_chunk(self) -> WriteChunk:
        chunk, self.chunk = self.chunk, WriteChunk()
        self._json_cache = None, False, b""
        chunk.size_bytes += self.state.changed_bytes
        chunk.writes += self.state.write_changes()
        return chunk

    def load(self, name: bytes) -> tuple[StoredReservoir, Rows]:
        reservoir, rows = self.state.load(name)
        del reservoir.candidates[self.policy.size + 1 :]
        return reservoir, rows

    def apply_policy(self, reservoir: StoredReservoir) -> bool:
        """Apply the current masks, size and erasure rules to a reservoir, and return whether it changed."""
        policy, before = self.policy, reservoir.candidates
        reservoir.candidates = policy.redactor.redact_candidates(before)
        resized = (reservoir.size or policy.original_size) != policy.size
        reservoir.size = policy.size
        return resized or reservoir.candidates != before

    def publish(
        self, key: Key, window: int | None, reservoir: StoredReservoir, coverage: Coverage, *, final: bool
    ) -> None:
        """Add a snapshot to the chunk. `coverage` is the input offsets that the shard has counted."""
        encoder = self.policy.encoder
        last_coverage, was_final, shared = self._json_cache
        if reservoir.start_offsets:
            own_coverage = coverage.starting_at(reservoir.start_offsets)
            shared = encoder.shared_members(own_coverage, self.now(), final=final)
        elif last_coverage is not coverage or was_final != final:
            shared = encoder.shared_members(coverage, self.now(), final=final)
            self._json_cache = coverage, final, shared
        reservoir.snapshot_pending, reservoir.unpublished_candidates = False, 0
        self.chunk.snapshots += 1
        self.chunk.extend(encoder.encode(key, window, reservoir, shared))

    def remove(self, key: Key, window: int | None, reservoir: StoredReservoir, rows: Rows) -> None:
        """Delete a reservoir from the state and from the checkpoint's totals. Its snapshot stays."""
        self.state.delete(rows)
        self.checkpoint.reservoirs -= 1
        self.checkpoint.seen -= reservoir.seen
        self.top_keys.drop(key, window)
        self.thresholds.drop(key, window)

    def erase(self, key: Key, window: int | None, reservoir: StoredReservoir, rows: Rows) -> None:
        """Remove a reservoir, and write tombstones for its snapshot."""
        self.chunk.extend(self.policy.encoder.tombstones(key, window, reservoir.parts))
        self.remove(key, window, reservoir, rows)

    def copy_records(self, topic: str, window: int | None, reservoir: StoredReservoir) -> None:
        """Write each sampled record to `--records-topic`, with headers that say where it came from."""
        chunk, definition = self.chunk, replace(self.plan.definition, size=self.policy.size)
        candidates = map(unpack, reservoir.candidates)
        for candidate, probability in zip(candidates, probabilities(reservoir, definition), strict=False):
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
