"""One shard of the merge stage: one partition of the shuffle topic, one of the state topic, and one store.

A shard owns a share of every sampler's keys. It hands each flush to the `SamplerShard` of the sampler that it
is for, deletes the rows of the samplers that were reset, and keeps the checkpoint that they all share. That
checkpoint holds the digest of all their rows, and the oldest shuffle offset that any of them still needs.
"""

from collections.abc import Iterator

from msgspec.structs import replace

from kreservoir.core.errors import CorruptState
from kreservoir.core.formats import framing, state
from kreservoir.core.formats.flush import sampler_id_in
from kreservoir.core.formats.state import Checkpoint
from kreservoir.core.records import Batch, Partition, Write
from kreservoir.stages.context import ReplicaContext
from kreservoir.stages.merge.merged_samplers import MergedSamplers
from kreservoir.stages.merge.reservoirs import WriteChunk
from kreservoir.stages.merge.sampler_shard import SamplerShard
from kreservoir.stages.merge.shard_state import ShardState
from kreservoir.stages.ports import Now
from kreservoir.stages.position_records import ShardStatus
from kreservoir.stages.positions import Positions
from kreservoir.stages.timer import IntervalTimer

_ERASED_KEY_BYTES = 64 << 10
"""A transaction deletes rows whose keys have this many bytes. Each row is read first, for its checksum."""


class Shard:
    def __init__(
        self, context: ReplicaContext, samplers: MergedSamplers, shard_state: ShardState, now: Now
    ) -> None:
        self.partition = Partition(context.names.shuffle, shard_state.partition.number)
        self.shard_state = shard_state
        self.samplers: dict[str, SamplerShard] = {}
        self.unsaved: dict[str, SamplerShard] = {}
        """The samplers whose checkpoints have changed since they were last saved."""
        self.caught_up = False
        self.awaited_sampler: str | None = None
        """The id of a sampler that the next flush is for, and that this replica has yet to learn of."""
        self._context = context
        self._all_samplers = samplers
        self._now = now
        self._stored = shard_state.load_checkpoint()
        self._checkpoint = self._stored or Checkpoint()
        self.next_offset = self.saved_resume_offset = self._checkpoint.progress.resume_offset
        self._erasure: Iterator[WriteChunk] | None = None
        self._reported: dict[str, str | None] = {}
        self._checkpoint_timer = IntervalTimer(
            min(context.shortest_interval_s, context.plan.heartbeat_s), now()
        )
        self.follow_samplers()

    def follow_samplers(self) -> None:
        """Call this between transactions, whenever a sampler has been created or reset."""
        for sampler_id in self.samplers.keys() - self._all_samplers.by_id.keys():
            self.samplers.pop(sampler_id).discard_inbox()
            self.unsaved.pop(sampler_id, None)
        for sampler in self._all_samplers:
            # The shard's last owner may have learned of a reset before this replica has.
            if sampler.id not in self.samplers and sampler.id not in self._checkpoint.erased:
                scope = state.scope_of(sampler.id)
                stored = self.shard_state.load_checkpoint(scope) if scope else self._stored
                self.samplers[sampler.id] = SamplerShard(sampler, self.shard_state, stored, self._now)
        if plain := self.samplers.get(""):
            self._checkpoint = plain.checkpoint

    def process(self, batch: Batch) -> None:
        if self.awaited_sampler is not None:
            return
        for offset, record in batch.records_of(self.partition):
            flush_id, fragment = record.key() or b"", record.value() or b""
            if sampler := self.samplers.get(sampler_id := sampler_id_in(flush_id)):
                sampler.add_fragment(offset, flush_id, fragment)
            elif not self.knows(sampler_id):
                framing.unframe(flush_id, fragment, f"offset {offset} of {self.partition}")
                self.awaited_sampler, self.next_offset = sampler_id, offset
                return
        self.next_offset = batch.next_offsets().get(self.partition, self.next_offset)
        self.caught_up |= self.partition in batch.eof_offsets

    def knows(self, sampler_id: str) -> bool:
        """Return whether the sampler's flushes can be merged, or else dropped because it was reset."""
        is_reset = any(each.sampler.id == sampler_id for each in self._all_samplers.reset)
        return sampler_id in self.samplers or sampler_id in self._checkpoint.erased or is_reset

    def require_skippable(self, log_start: int) -> None:
        """Raise `CorruptState` unless the shard may go on from `log_start`, as its next offset has gone.

        While no replica runs, retention also deletes transaction markers and flushes that cover no input.
        If it took a flush that did cover input, the ledger notices, because the next one does not join on.
        """
        is_expired = self._context.plan.shuffle_expires and self.next_offset < log_start
        if not (is_expired and any(each.has_counted_input for each in self.samplers.values())):
            raise CorruptState(
                f"offset {self.next_offset} of {self.partition} was deleted before it was merged, "
                "or the state topic lost the checkpoint that covered it"
            )

    @property
    def is_housekeeping_done(self) -> bool:
        """Whether the shard has erased the samplers that were reset, and said which ones it runs."""
        return self._next_to_erase() is None and self._report() == self._reported

    def housekeeping_chunk(self, max_bytes: int) -> WriteChunk | None:
        """Return the next writes that belong to no round, or None if not even a checkpoint is due."""
        chunk = None
        if self._erasure is None and (sampler := self._next_to_erase()):
            self._erasure = self._erase(sampler, max_bytes)
        if self._erasure:
            chunk = next(self._erasure)
            self._erasure = None if chunk.last else self._erasure
        elif (report := self._report()) != self._reported:
            self._reported = report
            chunk = WriteChunk([self._context.positions.write_replica(self.partition.number, report)])
        elif self._checkpoint_timer.restart_if_due(self._now()) and self.caught_up:
            # Only transaction markers, aborted flushes or those of a reset sampler may have come.
            is_idle = all(each.first_needed_offset is None for each in self.samplers.values())
            chunk = WriteChunk() if is_idle and self.next_offset > self.saved_resume_offset else None
        return chunk

    def checkpoint_writes(self) -> list[Write]:
        for sampler in self.unsaved.values():
            if sampler.scope:
                self.shard_state.save_sampler_checkpoint(sampler.scope, sampler.checkpoint)
        self.unsaved = {}
        needed = (each.first_needed_offset for each in self.samplers.values())
        self.saved_resume_offset = min(
            (each for each in needed if each is not None), default=self.next_offset
        )
        self._checkpoint_timer.started_at = self._now()
        progress = replace(self._checkpoint.progress, resume_offset=self.saved_resume_offset)
        self.shard_state.save_checkpoint(replace(self._checkpoint, progress=progress))
        return self.shard_state.write_changes()

    def _report(self) -> dict[str, str | None]:
        """Return what `list` and `reset` must know: the samplers in this replica's file, and any pauses."""
        samplers = self._context.samplers
        return {each.plan.names.sampler: each.stats.pause_reason for each in samplers if each.may_pause}

    def _next_to_erase(self) -> Positions | None:
        erased = self._checkpoint.erased
        return next((each for each in self._all_samplers.reset if not erased.get(each.sampler.id)), None)

    def _erase(self, sampler: Positions, max_bytes: int) -> Iterator[WriteChunk]:
        rows, number = self.shard_state, self.partition.number
        self._checkpoint.erased[sampler.sampler.id] = False
        for _ in rows.delete_sampler(state.scope_of(sampler.sampler.id)):
            if (size_bytes := rows.changed_bytes) >= min(max_bytes, _ERASED_KEY_BYTES):
                yield WriteChunk(rows.write_changes(), size_bytes=size_bytes)
        self._checkpoint.erased[sampler.sampler.id] = True
        status = sampler.offsets.write_status(number, ShardStatus({}, 0, {}, erased=True))
        yield WriteChunk([*rows.write_changes(), sampler.thresholds.write(number, []), status], last=True)
