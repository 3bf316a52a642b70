"""A round: fold a shard's inbox into its reservoirs, and publish those that changed.

A round over a million keys takes many transactions. A crash between two of them does no harm: a reservoir is
written together with its snapshot and notes the flushes it holds, so the replay skips exactly those.

Final snapshots come second, after the checkpoint has moved. From then on their windows take no more records,
and whichever of them are still in the store are the ones still owed.
"""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field

from msgspec.structs import replace

from kreservoir.core.formats import state
from kreservoir.core.formats.candidate import unpack
from kreservoir.core.formats.envelope import Envelope, probabilities
from kreservoir.core.formats.flush import BUCKETS
from kreservoir.core.formats.record import restore
from kreservoir.core.formats.state import Checkpoint, Closing, Kept, Progress
from kreservoir.core.log import Key, Write
from kreservoir.stages.merge.bucket import BucketTallies
from kreservoir.stages.merge.shard_state import ShardState
from kreservoir.stages.merge.top_keys import TopKeys
from kreservoir.stages.plan import Plan
from kreservoir.stages.ports import Now


@dataclass(slots=True)
class Chunk:
    """Some of a round's writes. A transaction may end after any chunk."""

    writes: list[Write] = field(default_factory=list)
    last: bool = False
    size_bytes: int = 0
    snapshots: int = 0
    late: int = 0
    records_written: int = 0
    records_left_out: int = 0

    def add(self, other: "Chunk") -> None:
        """Add its figures, but not its writes."""
        self.size_bytes += other.size_bytes
        self.snapshots += other.snapshots
        self.late += other.late
        self.records_written += other.records_written
        self.records_left_out += other.records_left_out


class Rounds:
    """Runs the rounds of one shard, and keeps its checkpoint in step with them."""

    def __init__(
        self,
        plan: Plan,
        envelope: Envelope,
        shard_state: ShardState,
        checkpoint: Checkpoint,
        top_keys: TopKeys,
        now: Now,
    ) -> None:
        self.checkpoint = checkpoint
        self._plan = plan
        self._windows = plan.definition.windows
        self._envelope = envelope
        self._shard_state = shard_state
        self._top_keys = top_keys
        self._now = now
        self._chunk = Chunk()

    def run(self, progress: Progress) -> Iterator[Chunk]:
        for bucket in range(BUCKETS):
            yield from self._fold(bucket, progress)
        self.checkpoint.progress = progress
        for closing in progress.closings:
            yield self._cut()
            yield from self._close(closing)
        self.checkpoint.progress = replace(progress, closings=())
        self._chunk.last = True
        yield self._cut()

    def _fold(self, bucket: int, progress: Progress) -> Iterator[Chunk]:
        if not (posted := self._shard_state.store.collect(bucket, progress.through)):
            return
        tallies = BucketTallies(posted, self._windows)
        del posted  # Or the bucket would be in memory twice until its last reservoir is published.
        keep, shard_state, checkpoint = self._plan.definition.size + 1, self._shard_state, self.checkpoint
        stamp = b""
        for key, window, stretches in tallies.reservoirs():
            name = state.reservoir_name(window, bucket, key)
            kept, rows = shard_state.load(name)
            if not (gained := tallies.add_to(kept, stretches)):
                continue
            kept.candidates.sort()
            del kept.candidates[keep:]
            kept.through = progress.through
            checkpoint.reservoirs += not rows
            checkpoint.seen += gained
            self._top_keys.note(key, window, kept.seen)
            if window is None or window >= progress.first_open:  # Otherwise its final is about to follow.
                stamp = stamp or self._envelope.stamp(progress.coverage, self._now(), final=False)
                self._publish(key, window, kept, stamp)
            shard_state.save(name, rows, kept)
            if self._full():
                yield self._cut()
                stamp = b""
        self._chunk.late += tallies.late

    def _close(self, closing: Closing) -> Iterator[Chunk]:
        for names in self._shard_state.names(before=state.reservoir_name(closing.first_open, 0, None)):
            stamp = self._envelope.stamp(closing.coverage, self._now(), final=True)
            for name in names:
                window, key = state.parse_name(name)
                kept, rows = self._shard_state.load(name)
                self._publish(key, window, kept, stamp)
                if self._plan.names.records:
                    self._copy_records(self._plan.names.records, window, kept)
                self._shard_state.delete(rows)
                self.checkpoint.reservoirs -= 1
                self.checkpoint.seen -= kept.seen
                self._top_keys.drop(key, window)
                if self._full():
                    yield self._cut()

    def _publish(self, key: Key, window: int | None, kept: Kept, stamp: bytes) -> None:
        chunk = self._chunk
        chunk.snapshots += 1
        for write in self._envelope.publish(key, window, kept, stamp):
            chunk.writes.append(write)
            chunk.size_bytes += len(write.value or b"")

    def _copy_records(self, topic: str, window: int | None, kept: Kept) -> None:
        chunk = self._chunk
        for candidate, probability in zip(
            map(unpack, kept.candidates), probabilities(kept, self._plan.definition), strict=False
        ):
            if (record := restore(candidate.body, candidate.original)) is None:
                chunk.records_left_out += 1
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
            chunk.records_written += 1

    def _full(self) -> bool:
        return self._chunk.size_bytes + self._shard_state.changed_bytes >= self._plan.budget.chunk_bytes

    def _cut(self) -> Chunk:
        chunk, self._chunk = self._chunk, Chunk()
        chunk.size_bytes += self._shard_state.changed_bytes
        chunk.writes += self._shard_state.stage()
        return chunk
