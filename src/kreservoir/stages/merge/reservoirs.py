"""The operations that a round of merge performs on a shard's reservoirs: load, publish, redact and remove.

A reservoir is the count and the sample of one key in one window, and a snapshot is its published form. A
shard is a share of the keys. Each operation adds its records, for the output topic and the state topic, to
the current `WriteChunk`. The round hands a chunk to the producer when it is full.
"""

from collections import Counter
from collections.abc import Generator, Iterator, Mapping
from dataclasses import dataclass, field
from heapq import nlargest
from operator import itemgetter

from msgspec.structs import replace

from kreservoir.core.formats.candidate import Candidate, PackedCandidate, unpack
from kreservoir.core.formats.record import restore
from kreservoir.core.formats.snapshot_encoder import probabilities
from kreservoir.core.formats.state import Checkpoint, Coverage, Rows, StoredReservoir
from kreservoir.core.limits import LimitsReached
from kreservoir.core.records import Key, Partition, Write
from kreservoir.stages.merge.compiled_policy import CompiledPolicy
from kreservoir.stages.merge.maintenance import Maintenance
from kreservoir.stages.merge.output_router import OutputRouter
from kreservoir.stages.merge.shard_state import ShardState
from kreservoir.stages.merge.thresholds import ThresholdTable
from kreservoir.stages.plan import SamplerPlan
from kreservoir.stages.ports import Now

_MASKING_SLICE_BYTES = 128 << 10
"""Masking this many bytes of records takes a fraction of a second."""
_LOAD_COST_BYTES = 500
"""Loading an empty reservoir takes as long as loading this many bytes more."""


@dataclass(slots=True)
class WriteChunk:
    """Some of a round's writes. A transaction may end after any chunk."""

    writes: list[Write] = field(default_factory=list)
    last: bool = False
    """Whether this chunk ends its round."""
    is_masking: bool = False
    """Whether the round has paused in the middle of masking a large reservoir."""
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

    plan: SamplerPlan
    state: ShardState
    scope: bytes
    """What tells this sampler's rows from the others in `state`."""
    checkpoint: Checkpoint
    maintenance: Maintenance
    thresholds: ThresholdTable
    top_keys: TopKeys
    router: OutputRouter
    limits: LimitsReached
    now: Now
    policy: CompiledPolicy = field(init=False)
    """The masks, size and erasure rules that the running round applies."""
    may_publish: bool = True
    """If the output topic cannot be written, the running round only counts, and the rest waits."""
    chunk_bytes: int = 0
    chunk: WriteChunk = field(default_factory=WriteChunk)
    _loaded_bytes: int = 0
    _json_coverage: Coverage | None = None
    _json_cache: dict[tuple[bool, int, bool, int], bytes] = field(default_factory=dict)
    """The JSON members that this chunk's snapshots share, by what they depend on besides the coverage."""

    @property
    def chunk_is_full(self) -> bool:
        """Whether the chunk is large enough, or has taken long enough. Reading costs time too."""
        return max(self.chunk.size_bytes + self.state.changed_bytes, self._loaded_bytes) >= self.chunk_bytes

    def take_chunk(self) -> WriteChunk:
        chunk, self.chunk = self.chunk, WriteChunk()
        self._json_coverage, self._loaded_bytes = None, 0
        chunk.size_bytes += self.state.changed_bytes
        chunk.writes += self.state.write_changes()
        return chunk

    def load(self, name: bytes) -> tuple[StoredReservoir, Rows]:
        reservoir, rows = self.state.load(name)
        del reservoir.candidates[reservoir.sample_size(self.policy.size) + 1 :]
        self._loaded_bytes += _LOAD_COST_BYTES + sum(map(len, reservoir.candidates))
        return reservoir, rows

    def apply_policy(
        self, key: Key, reservoir: StoredReservoir, arrived: list[PackedCandidate] | None = None
    ) -> Generator[WriteChunk, None, bool]:
        """Apply the current masks, size and erasure rules to a reservoir, and return whether it changed.

        If they were applied before, only the candidates that have `arrived` since are masked. A large
        reservoir is masked in slices, and a transaction may end between them. So until this returns, the
        caller must change nothing that the checkpoint holds.
        """
        policy = self.policy
        masked: dict[PackedCandidate, PackedCandidate] = {}
        unchecked = reservoir.candidates if reservoir.revision < policy.revision else arrived or []
        slices = _slices(unchecked, min(self.chunk_bytes, _MASKING_SLICE_BYTES))
        for number, old in enumerate(slices if policy.redactor.changes_records else ()):
            if number:
                self.chunk.is_masking = True
                yield self.take_chunk()
            over_budget = policy.redactor.over_budget
            pairs = zip(old, policy.redactor.redact_candidates(old), strict=True)
            if policy.redactor.over_budget > over_budget:
                self.limits.note_unmaskable(key, "a stored record")
            masked.update(pair for pair in pairs if pair[0] is not pair[1])
        if masked:
            reservoir.candidates = [masked.get(each, each) for each in reservoir.candidates]
        resized = (reservoir.size or policy.original_size) > policy.size
        reservoir.size, reservoir.revision = reservoir.sample_size(policy.size), policy.revision
        return self.shrink_to_fit(key, reservoir) or resized or bool(masked)

    def shrink_to_fit(self, key: Key, reservoir: StoredReservoir) -> bool:
        """Lower the size of a reservoir that has outgrown its share of memory. Return whether it had."""
        max_bytes = self.plan.process.budget.reservoir_bytes
        if shrunk := reservoir.shrink_to_fit(max_bytes):
            self.limits.note_shrunk(key, reservoir.size, max_bytes)
        return shrunk

    def publish(
        self, key: Key, window: int | None, reservoir: StoredReservoir, coverage: Coverage, *, final: bool
    ) -> None:
        """Add a snapshot to the chunk. `coverage` is the input offsets that the shard has counted."""
        may_have_moved = self.router.may_have_moved(reservoir)
        shared = self._shared_members(reservoir, coverage, final=final)
        writes = self.policy.encoder.encode(key, window, reservoir, shared)
        reservoir.snapshot_pending, reservoir.unpublished_candidates = False, 0
        self.chunk.snapshots += bool(writes)
        self.chunk.extend(self.router.route(reservoir, writes, may_have_moved=may_have_moved))

    def _shared_members(self, reservoir: StoredReservoir, coverage: Coverage, *, final: bool) -> bytes:
        if coverage is not self._json_coverage:
            self._json_coverage, self._json_cache = coverage, {}
        size, starts = reservoir.sample_size(self.policy.size), reservoir.start_offsets
        partial = reservoir.created_after_offset < coverage.unlisted_through_offset
        case = final, size, partial, reservoir.start_offsets_id
        if not starts and (shared := self._json_cache.get(case)):
            return shared
        if reservoir.start_offsets_id:
            starts = self.state.start_offsets(self.scope, reservoir.start_offsets_id)
        own = coverage.starting_at(starts) if starts else coverage
        shared = self.policy.encoder.shared_members(
            own, self.now(), final=final, size=size, partial_offsets=partial
        )
        if not reservoir.start_offsets:
            self._json_cache[case] = shared
        return shared

    def remove(self, key: Key, window: int | None, reservoir: StoredReservoir, rows: Rows) -> None:
        """Delete a reservoir from the state and from the checkpoint's totals. Its snapshot stays."""
        self.state.delete(rows)
        self.checkpoint.reservoirs -= 1
        self.checkpoint.seen -= reservoir.seen
        self.top_keys.drop(key, window)
        self.thresholds.drop(key, window)

    def erase(self, key: Key, window: int | None, reservoir: StoredReservoir, rows: Rows) -> None:
        """Remove a reservoir, and write tombstones for its snapshot."""
        writes = self.policy.encoder.tombstones(key, window, reservoir.parts)
        may_have_moved = self.router.may_have_moved(reservoir)
        self.chunk.extend(self.router.route(reservoir, writes, may_have_moved=may_have_moved))
        self.remove(key, window, reservoir, rows)

    def copy_records(self, topic: str, window: int | None, reservoir: StoredReservoir) -> None:
        """Write each sampled record to `--records-topic`, with headers that say where it came from.

        A sample is kept in order of rank, but consumers expect a key's records in the order of the input.
        """
        chunk, definition = self.chunk, replace(self.plan.definition, size=self.policy.size)
        candidates = map(unpack, reservoir.candidates)
        sample = zip(candidates, probabilities(reservoir, definition), strict=False)
        for candidate, probability in sorted(sample, key=lambda pair: _input_order(pair[0])):
            record = restore(candidate.body, candidate.original)
            if record is None or record.size > self.plan.process.budget.message_bytes:
                chunk.counts["left out"] += 1
                continue
            key, value, headers, timestamp = record
            partition = Partition(candidate.topic, candidate.partition)
            origin: Mapping[str, object] = {
                "topic": partition.in_kafka.topic,
                "partition": partition.number,
                **({"incarnation": partition.incarnation} if partition.incarnation else {}),
                "offset": candidate.offset,
                "timestamp": timestamp,
                "window": window,
                "probability": probability,
            }
            added = [(f"kreservoir.{name}", str(fact).encode()) for name, fact in origin.items()]
            chunk.writes.append(Write(topic, key, value, headers=[*(headers or ()), *added]))
            chunk.size_bytes += len(candidate.body)
            chunk.counts["written"] += 1


def _input_order(candidate: Candidate) -> tuple[Partition, int, int]:
    partition = Partition(candidate.topic, candidate.partition)
    return partition.in_kafka, partition.incarnation, candidate.offset


def _slices(candidates: list[PackedCandidate], slice_bytes: int) -> Iterator[list[PackedCandidate]]:
    start = size = 0
    for stop, candidate in enumerate(candidates, 1):
        size += len(candidate)
        if size >= slice_bytes or stop == len(candidates):
            yield candidates[start:stop]
            start, size = stop, 0
