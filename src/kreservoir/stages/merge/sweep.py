"""The sweeps with which a round of merge may end. They visit a shard's stored reservoirs, in order of name.

A sweep does the work that no new record would cause: it applies a new policy, expires keys, publishes delayed
snapshots, and drops records that have left their samples. It yields its writes in chunks. It is idempotent,
so after a crash it simply starts again.

After a crash, a reservoir may hold flushes that its shard has yet to replay. A sweep leaves such a reservoir
alone, and does not count as complete.
"""

from collections.abc import Iterator

from kreservoir.core.formats import state
from kreservoir.core.formats.state import Rows, StoredReservoir
from kreservoir.stages.merge.maintenance import SweepTasks
from kreservoir.stages.merge.reservoirs import ShardReservoirs, WriteChunk

_MIN_SWEEP_S = 0.5


def sweep_for_policy(reservoirs: ShardReservoirs) -> Iterator[WriteChunk]:
    """Apply the current masks, size and erasure rules. When time is up, leave the rest to a later round."""
    policy, maintenance = reservoirs.policy, reservoirs.maintenance
    last_flush_offset = reservoirs.checkpoint.progress.last_flush_offset
    # Every shard gets its turn in each interval, so that new records are published meanwhile.
    plan = reservoirs.plan
    deadline = reservoirs.now() + max(_MIN_SWEEP_S, plan.interval_s / plan.definition.shards)
    names = reservoirs.state.names
    for name in names(reservoirs.scope, after=maintenance.resume_sweep()) if policy.may_need_rewrite else ():
        window, key = state.parse_name(name)
        reservoir, rows = reservoirs.load(name)
        if reservoir.last_flush_offset > last_flush_offset:
            return
        if policy.redactor.erases_key(key):
            reservoirs.erase(key, window, reservoir, rows)
        else:
            changed = yield from reservoirs.apply_policy(key, reservoir)
            # An older snapshot, which the policy was not applied to, may still be in the output topic.
            has_older = reservoir.snapshot_pending or reservoirs.router.may_have_moved(reservoir)
            publishes = bool(reservoir.sequence) and (changed or has_older)
            rewrites = changed or bool(reservoir.additions)
            _save(reservoirs, name, reservoir, rows, publishes=publishes, rewrites=rewrites)
        if reservoirs.chunk_is_full:
            yield reservoirs.take_chunk()
        if reservoirs.now() >= deadline:
            return maintenance.pause_sweep(name)
    maintenance.note_policy_applied()


def sweep(reservoirs: ShardReservoirs, tasks: SweepTasks) -> Iterator[WriteChunk]:
    """Do the tasks other than applying the policy."""
    progress, maintenance = reservoirs.checkpoint.progress, reservoirs.maintenance
    cutoff_ms = progress.expiry_cutoff_ms if tasks.expire_keys else None
    least_recent_ms = progress.last_flush_at_ms
    start_offsets_ids = set()
    is_complete = True

    # Expiry concerns every reservoir. The other tasks concern only those with a head row, which marks a
    # reservoir that has a pending snapshot or has changed since it was last written whole.
    prefix = state.BASE_PREFIX if tasks.expire_keys else state.HEAD_PREFIX
    for name in reservoirs.state.names(reservoirs.scope, prefix):
        reservoir, rows = reservoirs.load(name)
        last_record_at_ms = reservoir.last_record_at_ms or progress.first_flush_at_ms
        if reservoir.last_flush_offset > progress.last_flush_offset:
            is_complete = False
        elif cutoff_ms is not None and last_record_at_ms <= cutoff_ms:
            window, key = state.parse_name(name)
            reservoirs.erase(key, window, reservoir, rows)
            reservoirs.chunk.counts["expired"] += 1
            maintenance.note_expired_key()
        else:
            least_recent_ms = min(least_recent_ms, last_record_at_ms)
            start_offsets_ids.add(reservoir.start_offsets_id)
            publishes = tasks.publish_pending and reservoir.snapshot_pending
            rewrites = tasks.drop_displaced and bool(reservoir.additions)
            _save(reservoirs, name, reservoir, rows, publishes=publishes, rewrites=rewrites)
        if reservoirs.chunk_is_full:
            yield reservoirs.take_chunk()
    if is_complete:
        maintenance.note_swept(tasks, progress, least_recent_ms)
        if tasks.expire_keys:
            reservoirs.state.delete_start_offsets(
                reservoirs.scope, but_ids={*start_offsets_ids, maintenance.state.start_offsets_id}
            )


def _save(
    reservoirs: ShardReservoirs,
    name: bytes,
    reservoir: StoredReservoir,
    rows: Rows,
    *,
    publishes: bool,
    rewrites: bool,
) -> None:
    if publishes:
        window, key = state.parse_name(name)
        reservoirs.publish(key, window, reservoir, reservoirs.checkpoint.progress.coverage, final=False)
    if rewrites:
        reservoirs.state.rewrite(name, rows, reservoir)
    elif publishes:
        reservoirs.state.update(name, rows, reservoir, [])
