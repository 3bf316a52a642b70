"""One round of merge, which brings a shard's reservoirs up to date and publishes them.

A shard is a share of the keys. A reservoir is the count and the sample of one key in one window, and a
snapshot is its published form. A flush brings counts and candidate records from scan. A round has three
steps:

1. Fold: add the flushes in the shard's inbox to the reservoirs, and publish the snapshots that are due.
2. Close: publish the final snapshots of the windows that have ended, and remove their reservoirs.
3. Sweep: when maintenance is due, visit the stored reservoirs, whether or not a flush has touched them.

While a sampler's output topic cannot be written, its rounds only fold, and publish nothing. Its flushes thus
leave the shuffle topic, which it shares with other samplers, and the rest is made up for later.

A round yields its writes in chunks, and a transaction may end after any chunk. A round over a million keys
takes many transactions, and a crash between any two of them does no harm. A reservoir is written together
with its snapshot and with the offset of its last flush, so a replay of the fold skips what it already holds.
A closed window that is still in the store still needs its final snapshot. A sweep is idempotent, so it simply
starts again. Applying a new mask to every reservoir can take minutes, so that sweep spans many rounds.
"""

from collections.abc import Iterator, Sequence
from itertools import islice

from msgspec.structs import replace

from kreservoir.core.formats import state
from kreservoir.core.formats.candidate import PackedCandidate
from kreservoir.core.formats.flush import BUCKETS, bucket_of
from kreservoir.core.formats.state import ShuffleProgress, StoredReservoir, WindowClosing
from kreservoir.core.records import Key
from kreservoir.stages.merge.bucket import BucketTallies, RowRange
from kreservoir.stages.merge.compiled_policy import CompiledPolicy
from kreservoir.stages.merge.reservoirs import ShardReservoirs, WriteChunk
from kreservoir.stages.merge.sweep import sweep, sweep_for_policy

_PAGE_RESERVOIRS = 128
_REFRESH_SHARE = 0.1
"""With `--refresh`, a snapshot is published without delay once this share of its sample is new."""


def run_round(
    reservoirs: ShardReservoirs, progress: ShuffleProgress, buckets: Sequence[int]
) -> Iterator[WriteChunk]:
    """`buckets` are the numbers under which the flushes up to `progress` have tallies in the inbox."""
    checkpoint, maintenance = reservoirs.checkpoint, reservoirs.maintenance
    reservoirs.policy = policy = maintenance.begin_round(progress)

    yield from Fold(reservoirs, progress).run(buckets)
    # An earlier round may have left closings, if it crashed or could not publish.
    checkpoint.progress = progress = replace(
        progress, closings=checkpoint.progress.closings + progress.closings
    )
    if reservoirs.may_publish:
        yield from _close_and_sweep(reservoirs, progress, policy)
    reservoirs.chunk.last = True
    yield reservoirs.take_chunk()


def _close_and_sweep(
    reservoirs: ShardReservoirs, progress: ShuffleProgress, policy: CompiledPolicy
) -> Iterator[WriteChunk]:
    checkpoint, maintenance = reservoirs.checkpoint, reservoirs.maintenance
    for closing in progress.closings:
        yield reservoirs.take_chunk()
        yield from close_windows(reservoirs, closing)
    checkpoint.progress = replace(progress, closings=(), min_flush_revision=None)

    if applies_policy := maintenance.due_tasks(progress, policy.revision).apply_policy:
        yield reservoirs.take_chunk()
        yield from sweep_for_policy(reservoirs)
    # The other tasks wait for that sweep to end, so that they publish nothing that it has yet to mask.
    tasks = maintenance.due_tasks(progress, policy.revision)
    if any(tasks) and not tasks.apply_policy:
        yield reservoirs.take_chunk()
        yield from sweep(reservoirs, tasks)
    maintenance.end_round(progress, policy)

    reservoirs.chunk.extend(reservoirs.thresholds.writes(policy.redactor, swept=applies_policy))


class Fold:
    def __init__(self, reservoirs: ShardReservoirs, progress: ShuffleProgress) -> None:
        """Fold the flushes from `reservoirs.checkpoint.progress`, not yet advanced, up to `progress`."""
        self._reservoirs = reservoirs
        self._progress = progress
        self._plan, self._policy = reservoirs.plan, reservoirs.policy
        self._checkpoint = reservoirs.checkpoint
        self._maintenance = reservoirs.maintenance
        self._start_offsets = self._checkpoint.progress.coverage.end_offsets
        oldest = min(self._maintenance.state.swept_revision, self._maintenance.state.min_flush_revision)
        self._may_predate_policy = self._policy.may_need_rewrite and oldest < self._policy.revision
        """Whether stored or arriving candidates may predate the current masks, size or erasure rules."""

    def run(self, buckets: Sequence[int]) -> Iterator[WriteChunk]:
        """Fold the inbox a bucket of keys at a time. Small buckets are joined, to save on numpy calls."""
        min_bytes = self._plan.process.budget.bucket_bytes // BUCKETS
        entries: list[tuple[int, int, bytes]] = []
        entries_bytes = 0
        for bucket in buckets:
            first = len(entries)
            entries += self._reservoirs.state.store.take_from_inbox(bucket, self._progress.last_flush_offset)
            entries_bytes += sum(len(tallies) for _, _, tallies in entries[first:])
            if entries and (entries_bytes >= min_bytes or bucket == buckets[-1]):
                tallies = BucketTallies(entries, self._plan.definition.windows)
                entries, entries_bytes = [], 0  # Free the encoded copy before the fold.
                yield from self._fold(tallies)

    def _fold(self, tallies: BucketTallies) -> Iterator[WriteChunk]:
        reservoirs, checkpoint = self._reservoirs, self._checkpoint
        for key, window, row_ranges, name, is_stored in self._find(tallies):
            reservoir, rows = reservoirs.load(name) if is_stored else (StoredReservoir(), [])
            old_count = len(reservoir.candidates)
            if not (gained := tallies.add_to(reservoir, row_ranges)):
                continue
            if self._may_predate_policy and self._policy.redactor.erases_key(key):
                reservoirs.chunk.counts["forgotten"] += gained  # The sweep erases what is already stored.
                continue
            if not rows:
                reservoir.size = self._policy.size
            new_candidates = self._keep_smallest(key, window, reservoir, old_count)
            rewrites = (new_candidates and reservoirs.shrink_to_fit(key, reservoir)) or not rows
            if self._may_predate_policy:
                yield from reservoirs.apply_policy(key, reservoir, new_candidates)
            if not rows:
                self._create(key, reservoir)
            reservoir.last_flush_offset = self._progress.last_flush_offset
            reservoir.last_record_at_ms = self._progress.last_flush_at_ms
            reservoir.unpublished_candidates += len(new_candidates)
            checkpoint.seen += gained
            reservoirs.top_keys.note(key, window, reservoir.seen)
            self._publish_or_delay(key, window, reservoir, has_shrunk=bool(rows and rewrites))
            if self._may_predate_policy or rewrites:
                reservoirs.state.rewrite(name, rows, reservoir)
            else:
                reservoirs.state.update(name, rows, reservoir, new_candidates)
                if reservoir.additions:
                    self._maintenance.note_displaced_record()
            if reservoirs.chunk_is_full:
                yield reservoirs.take_chunk()
        reservoirs.chunk.counts["late"] += tallies.late

    def _find(self, tallies: BucketTallies) -> Iterator[tuple[Key, int | None, list[RowRange], bytes, bool]]:
        """Yield each reservoir to update, with its name in the store and whether the store has it."""
        remaining, shards, scope = tallies.reservoirs(), self._plan.definition.shards, self._reservoirs.scope
        while page := list(islice(remaining, _PAGE_RESERVOIRS)):
            names = [
                state.reservoir_name(window, bucket_of(key, shards), key, scope) for key, window, _ in page
            ]
            yield from zip(*zip(*page, strict=True), names, self._reservoirs.state.exist(names), strict=True)

    def _create(self, key: Key, reservoir: StoredReservoir) -> None:
        """Set up a new reservoir. If its key may have been dropped before, note where its count begins."""
        self._checkpoint.reservoirs += 1
        reservoir.created_after_offset = self._checkpoint.progress.last_flush_offset
        maintenance = self._maintenance
        if self._policy.cancelled_rules.erases_key(key):
            reservoir.start_offsets = self._start_offsets
        elif maintenance.state.has_expired:
            # A key without a reservoir has had no record since the last expiry, so one start fits all.
            if not maintenance.state.start_offsets_id:
                maintenance.note_start_offsets(reservoir.created_after_offset + 1)
                self._reservoirs.state.save_start_offsets(
                    self._reservoirs.scope, maintenance.state.start_offsets_id, self._start_offsets
                )
            reservoir.start_offsets_id = maintenance.state.start_offsets_id

    def _keep_smallest(
        self, key: Key, window: int | None, reservoir: StoredReservoir, old_count: int
    ) -> list[PackedCandidate]:
        """Keep the k + 1 candidates of smallest rank, and return those of them that have just arrived.

        The first `old_count` candidates were already stored. The sample has k; the extra one is a threshold.
        """
        candidates, size = reservoir.candidates, reservoir.sample_size(self._policy.size)
        arrived = candidates[old_count:]
        candidates.sort()
        if len(candidates) <= size:
            return arrived
        del candidates[size + 1 :]
        self._reservoirs.thresholds.note(key, window, reservoir, len(arrived))
        return [each for each in arrived if each <= candidates[-1]] if old_count else candidates

    def _publish_or_delay(
        self, key: Key, window: int | None, reservoir: StoredReservoir, *, has_shrunk: bool
    ) -> None:
        if window is not None and window < self._progress.first_open_window:
            return  # The window closes in this round, which publishes its final snapshot.
        if self._reservoirs.may_publish and (self._is_due(reservoir) or (has_shrunk and reservoir.sequence)):
            self._reservoirs.publish(key, window, reservoir, self._progress.coverage, final=False)
        else:
            reservoir.snapshot_pending = True
            self._maintenance.note_pending_snapshot(self._start_offsets)

    def _is_due(self, reservoir: StoredReservoir) -> bool:
        """Return whether to publish a changed reservoir now. Its `sequence` is 0 until its first snapshot."""
        if self._may_predate_policy and reservoir.sequence:
            return True
        if self._plan.final_only:
            return False
        size = reservoir.sample_size(self._policy.size)
        return (
            self._plan.refresh_s is None
            or not reservoir.sequence
            or reservoir.unpublished_candidates >= _REFRESH_SHARE * min(reservoir.seen, size)
        )


def close_windows(reservoirs: ShardReservoirs, closing: WindowClosing) -> Iterator[WriteChunk]:
    policy, records_topic = reservoirs.policy, reservoirs.plan.names.records
    swept_revision = reservoirs.maintenance.state.swept_revision
    needs_sweep = policy.may_need_rewrite and swept_revision < policy.revision
    first_open = state.reservoir_name(closing.first_open_window, 0, None, reservoirs.scope)
    for name in reservoirs.state.names(reservoirs.scope, before=first_open):
        window, key = state.parse_name(name)
        reservoir, rows = reservoirs.load(name)
        if needs_sweep and policy.redactor.erases_key(key):
            reservoirs.erase(key, window, reservoir, rows)
        else:
            if needs_sweep:
                yield from reservoirs.apply_policy(key, reservoir)
            reservoirs.publish(key, window, reservoir, closing.coverage, final=True)
            if records_topic:
                reservoirs.copy_records(records_topic, window, reservoir)
            reservoirs.remove(key, window, reservoir, rows)
        if reservoirs.chunk_is_full:
            yield reservoirs.take_chunk()
