"""A shard's reservoirs: what the steps of a round can do to one, and the chunk of writes that follows."""

from collections.abc import Mapping

from msgspec.structs import replace

from kreservoir.core.formats.candidate import unpack
from kreservoir.core.formats.envelope import probabilities
from kreservoir.core.formats.record import restore
from kreservoir.core.formats.state import Checkpoint, Coverage, Kept, Rows
from kreservoir.core.log import Key, Write
from kreservoir.stages.merge.round.chunk import Chunk
from kreservoir.stages.merge.round.terms import Terms
from kreservoir.stages.merge.round.thresholds import Thresholds
from kreservoir.stages.merge.round.top_keys import TopKeys
from kreservoir.stages.merge.shard_state import ShardState
from kreservoir.stages.plan import Plan
from kreservoir.stages.ports import Now


class Reservoirs:
    """It keeps the checkpoint's totals in step. A change can be loaded again only after the next `cut`."""

    terms: Terms
    """Of the round that is running."""

    def __init__(
        self, plan: Plan, state: ShardState, checkpoint: Checkpoint, thresholds: Thresholds, now: Now
    ) -> None:
        self.plan = plan
        self.state = state
        self.checkpoint = checkpoint
        self.thresholds = thresholds
        self.top_keys = TopKeys(plan.top_keys)
        self.chunk = Chunk()
        self.chunk_bytes = plan.budget.chunk_bytes
        self._now = now
        self._stamp: tuple[Coverage | None, bool, bytes] = None, False, b""

    @property
    def now_ms(self) -> int:
        return int(self._now() * 1000)

    @property
    def full(self) -> bool:
        return self.chunk.size_bytes + self.state.changed_bytes >= self.chunk_bytes

    def cut(self) -> Chunk:
        chunk, self.chunk, self._stamp = self.chunk, Chunk(), (None, False, b"")
        chunk.size_bytes += self.state.changed_bytes
        chunk.writes += self.state.stage()
        return chunk

    def load(self, name: bytes) -> tuple[Kept, Rows]:
        kept, rows = self.state.load(name)
        del kept.candidates[self.terms.size + 1 :]
        return kept, rows

    def comply(self, kept: Kept) -> bool:
        """Bring candidates from an earlier revision up to this one. Returns whether anything changed."""
        terms, before = self.terms, kept.candidates
        kept.candidates = terms.censor.all_stored(before)
        resized, kept.size = (kept.size or terms.founding_size) != terms.size, terms.size
        return resized or kept.candidates != before

    def publish(self, key: Key, window: int | None, kept: Kept, coverage: Coverage, *, final: bool) -> None:
        envelope = self.terms.envelope
        stamped, was_final, stamp = self._stamp
        if kept.since:
            stamp = envelope.stamp(coverage.since(kept.since), self._now(), final=final)
        elif stamped is not coverage or was_final != final:
            stamp = envelope.stamp(coverage, self._now(), final=final)
            self._stamp = coverage, final, stamp
        kept.owed, kept.unpublished = False, 0
        self.chunk.snapshots += 1
        self.chunk.extend(envelope.publish(key, window, kept, stamp))

    def remove(self, key: Key, window: int | None, kept: Kept, rows: Rows) -> None:
        self.state.delete(rows)
        self.checkpoint.reservoirs -= 1
        self.checkpoint.seen -= kept.seen
        self.top_keys.drop(key, window)
        self.thresholds.drop(key, window)

    def erase(self, key: Key, window: int | None, kept: Kept, rows: Rows) -> None:
        """Remove it, and its snapshot too."""
        self.chunk.extend(self.terms.envelope.retract(key, window, kept.parts))
        self.remove(key, window, kept, rows)

    def copy_records(self, topic: str, window: int | None, kept: Kept) -> None:
        chunk, definition = self.chunk, replace(self.plan.definition, size=self.terms.size)
        for candidate, probability in zip(
            map(unpack, kept.candidates), probabilities(kept, definition), strict=False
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
