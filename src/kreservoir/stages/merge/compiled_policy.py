"""The policy, as one round applies it."""

from dataclasses import dataclass

from kreservoir.core.formats.snapshot_encoder import SnapshotEncoder
from kreservoir.core.privacy.redactor import Redactor
from kreservoir.stages.plan import Plan
from kreservoir.stages.policy import Policy
from kreservoir.stages.positions import Positions
from kreservoir.stages.reading.batch_reader import BatchReader


@dataclass(frozen=True, slots=True)
class CompiledPolicy:
    revision: int
    size: int
    original_size: int
    encoder: SnapshotEncoder
    redactor: Redactor
    cancelled_rules: Redactor
    """It `forgets` the keys whose orders were lifted."""

    @property
    def may_need_rewrite(self) -> bool:
        """Whether anything that was stored under an earlier revision could have to change."""
        return self.redactor.active or self.size != self.original_size


class CompiledPolicyCache:
    """Shared by a replica's shards, since a thousand orders take a moment to prepare."""

    def __init__(self, plan: Plan, positions: Positions, batch_reader: BatchReader) -> None:
        self._plan = plan
        self._positions = positions
        self._batch_reader = batch_reader
        self._policy: Policy | None = None
        self._terms: dict[int, CompiledPolicy] = {}

    def get(self, min_flush_revision: int) -> CompiledPolicy:
        """For flushes as old as that revision. An order holds until every scanner knows that it is lifted."""
        policy = self._positions.policy
        if policy is not self._policy:
            self._policy, self._terms = policy, {}
        if min_flush_revision not in self._terms:
            self._terms[min_flush_revision] = self._prepare(policy, min_flush_revision)
        return self._terms[min_flush_revision]

    def _prepare(self, policy: Policy, min_flush_revision: int) -> CompiledPolicy:
        plan, manifest, definition = self._plan, self._positions.sampler.manifest, policy.definition
        encoder = SnapshotEncoder(
            plan.names,
            definition,
            manifest.generation,
            omit_offsets=plan.omit_offsets,
            message_bytes=plan.budget.message_bytes,
        )
        redactor, cancelled_rules = (
            self._batch_reader.with_policy(definition, rules, policy.salt).redactor
            for rules in (policy.active_rules(min_flush_revision), policy.cancelled_key_rules())
        )
        return CompiledPolicy(
            policy.revision, definition.size, manifest.definition.size, encoder, redactor, cancelled_rules
        )
