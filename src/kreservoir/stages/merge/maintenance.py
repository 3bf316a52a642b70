"""A shard's maintenance: the work that its reservoirs need even when no new record arrives for them.

`Maintenance` decides when that work is due, and is the only code that changes a `MaintenanceState`.
"""

from typing import NamedTuple

from kreservoir.core.formats.state import MIN_TIME_MS, MaintenanceState, ShuffleProgress
from kreservoir.core.records import Partition
from kreservoir.stages.merge.compiled_policy import CompiledPolicy, CompiledPolicyCache
from kreservoir.stages.plan import Plan

_DISPLACED_SHARE = 0.25
"""The share of `--erase-within` that a displaced record may stay in the state. Compaction needs the rest."""
_EXPIRY_SLACK = 0.1
"""A sweep for expired keys reads every reservoir, so two of them are this share of `--expire` apart."""


class SweepTasks(NamedTuple):
    apply_policy: bool
    expire_keys: bool
    publish_pending: bool
    drop_displaced: bool


class Maintenance:
    def __init__(self, plan: Plan, state: MaintenanceState, policies: CompiledPolicyCache) -> None:
        self.state = state
        self._plan = plan
        self._policies = policies

    def begin_round(self, progress: ShuffleProgress) -> CompiledPolicy:
        """Return the policy that the round must apply."""
        state, oldest = self.state, progress.min_flush_revision
        if oldest is not None and oldest < state.min_flush_revision:
            # A new partition's first flush was read under an older policy, so that policy matters again.
            state.min_flush_revision = state.swept_revision = state.amended_revision = oldest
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

    def needs_round(self, progress: ShuffleProgress, revision: int, now_ms: int) -> bool:
        state = self.state
        scanners_advanced = state.min_flush_revision < progress.min_scanner_revision
        can_advance = scanners_advanced and state.amended_revision == state.swept_revision
        return can_advance or any(self.due_tasks(progress, revision, now_ms))

    def due_tasks(self, progress: ShuffleProgress, revision: int, now_ms: int) -> SweepTasks:
        def has_waited(since_ms: int, seconds: float) -> bool:
            return bool(since_ms) and abs(now_ms - since_ms) >= seconds * 1000

        plan, state, cutoff_ms = self._plan, self.state, progress.expiry_cutoff_ms
        # A pending change has already waited up to one interval for the round that held it back.
        refresh_s = (plan.refresh_s or 0) - plan.interval_s
        return SweepTasks(
            apply_policy=state.swept_revision < revision,
            expire_keys=cutoff_ms is not None and cutoff_ms >= state.next_expiry_cutoff_ms,
            publish_pending=not plan.final_only and has_waited(state.pending_since_ms, refresh_s),
            drop_displaced=has_waited(state.displaced_since_ms, plan.erase_within_s * _DISPLACED_SHARE),
        )

    def policy_to_amend(self, revision: int) -> CompiledPolicy | None:
        """Return the policy if the final snapshots in the output topic are all that does not follow it yet."""
        is_due = self.state.amended_revision < self.state.swept_revision == revision
        return self._policies.get(self.state.min_flush_revision) if is_due else None

    def note_pending_snapshot(self, now_ms: int, published_offsets: dict[Partition, int]) -> None:
        if not self.state.pending_since_ms:
            self.state.pending_since_ms, self.state.published_offsets = now_ms, published_offsets

    def note_displaced_record(self, now_ms: int) -> None:
        self.state.displaced_since_ms = self.state.displaced_since_ms or now_ms

    def note_expired_key(self) -> None:
        self.state.has_expired = True

    def note_amended(self, revision: int) -> None:
        self.state.amended_revision = revision

    def note_swept(self, tasks: SweepTasks, progress: ShuffleProgress, least_recent_ms: int) -> None:
        """`least_recent_ms` is when the key that has been quiet for longest had its last record."""
        state, cutoff_ms = self.state, progress.expiry_cutoff_ms
        if tasks.apply_policy:
            state.swept_revision = state.revision
        if tasks.publish_pending:
            state.pending_since_ms, state.published_offsets = 0, {}
        if tasks.drop_displaced:
            state.displaced_since_ms = 0
        if tasks.expire_keys and cutoff_ms is not None:
            slack_ms = max(1, int((progress.last_flush_at_ms - cutoff_ms) * _EXPIRY_SLACK))
            state.next_expiry_cutoff_ms = max(least_recent_ms, cutoff_ms + slack_ms)
