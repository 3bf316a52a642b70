"""Decides when a shard's reservoirs need work although no new record has arrived for them.

A shard is a share of the keys, and merge updates it in rounds. A round may end with a sweep, which visits the
stored reservoirs for the tasks in `SweepTasks`.

The policy is the masks, size and erasure rules, and each change to it is a new revision. A shard applies a
revision in three steps: it sweeps its reservoirs, it amends the final snapshots in the output topic, and it
waits until no scanner can send a flush that was read under an older revision.

`Maintenance` is the only code that changes a `MaintenanceState`, which the checkpoint stores.
"""

from typing import NamedTuple

from kreservoir.core.formats.state import MIN_TIME_MS, MaintenanceState, ShuffleProgress
from kreservoir.core.records import Partition
from kreservoir.stages.merge.compiled_policy import CompiledPolicy, CompiledPolicyCache
from kreservoir.stages.plan import DISPLACED_SHARE, SamplerPlan
from kreservoir.stages.ports import Now

_EXPIRY_SLACK = 0.1
"""A sweep for expired keys reads every reservoir, so sweeps are at least this share of `--expire` apart."""


class SweepTasks(NamedTuple):
    apply_policy: bool
    """Apply a new revision of the policy to every reservoir."""
    expire_keys: bool
    """Delete the reservoirs that have had no record for `--expire`."""
    publish_pending: bool
    """Publish the snapshots that `--refresh` has delayed."""
    drop_displaced: bool
    """Rewrite the reservoirs whose stored rows may still hold a record that has left the sample."""


class Maintenance:
    def __init__(
        self, plan: SamplerPlan, state: MaintenanceState, policies: CompiledPolicyCache, now: Now
    ) -> None:
        self.state = state
        self._plan = plan
        self._policies = policies
        self._now = now
        self._swept_through: tuple[int, bytes] | None = None
        """The revision that an unfinished sweep applies, and the last reservoir that it has visited."""

    def begin_round(self, progress: ShuffleProgress) -> CompiledPolicy:
        """Return the policy that the round must apply."""
        state, oldest = self.state, progress.min_flush_revision
        if oldest is not None and oldest < state.min_flush_revision:
            # A new partition's first flush was read under an older revision, so redo the steps from there.
            state.min_flush_revision = state.swept_revision = state.amended_revision = oldest
            self._swept_through = None
        policy = self._policies.get(state.min_flush_revision)
        state.revision = policy.revision
        return policy

    def end_round(self, progress: ShuffleProgress, policy: CompiledPolicy) -> None:
        state = self.state
        if state.swept_revision == policy.revision:
            may_need_amending = progress.first_open_window != MIN_TIME_MS and policy.redactor.active
            if not may_need_amending or policy.revision == self._plan.unamended_revision:
                state.amended_revision = state.swept_revision
            if state.amended_revision == state.swept_revision:
                state.min_flush_revision = progress.min_scanner_revision

    def needs_round(self, progress: ShuffleProgress, revision: int) -> bool:
        state = self.state
        scanners_advanced = state.min_flush_revision < progress.min_scanner_revision
        can_advance = scanners_advanced and state.amended_revision == state.swept_revision
        return can_advance or any(self.due_tasks(progress, revision))

    def due_tasks(self, progress: ShuffleProgress, revision: int) -> SweepTasks:
        def has_waited(since_ms: int, seconds: float) -> bool:
            return bool(since_ms) and abs(self._now_ms() - since_ms) >= seconds * 1000

        plan, state, cutoff_ms = self._plan, self.state, progress.expiry_cutoff_ms
        # A pending change has already waited up to one interval for the round that delayed it.
        refresh_s = (plan.refresh_s or 0) - plan.interval_s
        return SweepTasks(
            apply_policy=state.swept_revision < revision,
            expire_keys=cutoff_ms is not None and cutoff_ms >= state.next_expiry_cutoff_ms,
            publish_pending=not plan.final_only and has_waited(state.pending_since_ms, refresh_s),
            drop_displaced=has_waited(
                state.displaced_since_ms, plan.process.erase_within_s * DISPLACED_SHARE
            ),
        )

    def policy_to_amend(self, revision: int) -> CompiledPolicy | None:
        """Return the policy if the reservoirs follow it but the published final snapshots may not yet."""
        is_due = self.state.amended_revision < self.state.swept_revision == revision
        return self._policies.get(self.state.min_flush_revision) if is_due else None

    def note_pending_snapshot(self, published_offsets: dict[Partition, int]) -> None:
        if not self.state.pending_since_ms:
            self.state.pending_since_ms, self.state.published_offsets = self._now_ms(), published_offsets

    def note_displaced_record(self) -> None:
        self.state.displaced_since_ms = self.state.displaced_since_ms or self._now_ms()

    def note_expired_key(self) -> None:
        self.state.has_expired, self.state.start_offsets_id = True, 0

    def note_start_offsets(self, start_offsets_id: int) -> None:
        self.state.start_offsets_id = start_offsets_id

    def pause_sweep(self, name: bytes) -> None:
        self._swept_through = self.state.revision, name

    def resume_sweep(self) -> bytes | None:
        """Return the name after which the sweep for the current revision goes on, or None to begin it."""
        paused, self._swept_through = self._swept_through, None
        return paused[1] if paused and paused[0] == self.state.revision else None

    def note_amended(self, revision: int) -> None:
        self.state.amended_revision = revision

    def note_policy_applied(self) -> None:
        self.state.swept_revision = self.state.revision

    def note_swept(self, tasks: SweepTasks, progress: ShuffleProgress, least_recent_ms: int) -> None:
        """Note a complete sweep. `least_recent_ms` is when the longest-quiet key had its last record."""
        state, cutoff_ms = self.state, progress.expiry_cutoff_ms
        if tasks.publish_pending:
            state.pending_since_ms, state.published_offsets = 0, {}
        if tasks.drop_displaced:
            state.displaced_since_ms = 0
        if tasks.expire_keys and cutoff_ms is not None:
            slack_ms = max(1, int((progress.last_flush_at_ms - cutoff_ms) * _EXPIRY_SLACK))
            state.next_expiry_cutoff_ms = max(least_recent_ms, cutoff_ms + slack_ms)

    def _now_ms(self) -> int:
        return int(self._now() * 1000)
