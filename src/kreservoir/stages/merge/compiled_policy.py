"""Turns the policy into the objects that merge applies it with: a redactor and a snapshot encoder.

The policy is a sampler's masks, size and erasure rules, and each change to it is a new revision. A scanner
may be some revisions behind, so each of its flushes says which revision it was read under.
"""

from dataclasses import dataclass

from kreservoir.core.formats.snapshot_encoder import SnapshotEncoder
from kreservoir.core.privacy.redactor import Redactor
from kreservoir.stages.context import SamplerContext
from kreservoir.stages.policy import Policy


@dataclass(frozen=True, slots=True)
class CompiledPolicy:
    revision: int
    size: int
    original_size: int
    """The sample size that the sampler was created with."""
    encoder: SnapshotEncoder
    redactor: Redactor
    cancelled_rules: Redactor
    """The cancelled erasure rules. Their `erases_key` tells whether a key was erased in the past."""

    @property
    def may_need_rewrite(self) -> bool:
        """Whether anything that was stored under an earlier revision could have to change."""
        return self.redactor.active or self.size != self.original_size


class CompiledPolicyCache:
    """A sampler's shards share one cache, since a thousand erasure rules take a moment to compile."""

    def __init__(self, context: SamplerContext) -> None:
        self._context = context
        self._policy: Policy | None = None
        self._compiled: dict[int, CompiledPolicy] = {}

    def get(self, min_flush_revision: int) -> CompiledPolicy:
        """Return the current policy, compiled for flushes that may be as old as `min_flush_revision`.

        A cancelled erasure rule stays in force until every scanner knows that it was cancelled.
        """
        policy = self._context.positions.policy
        if policy is not self._policy:
            self._policy, self._compiled = policy, {}
        if min_flush_revision not in self._compiled:
            self._compiled[min_flush_revision] = self._compile(policy, min_flush_revision)
        return self._compiled[min_flush_revision]

    def _compile(self, policy: Policy, min_flush_revision: int) -> CompiledPolicy:
        plan, manifest = self._context.plan, self._context.positions.sampler.manifest
        definition = policy.definition
        encoder = SnapshotEncoder(
            plan.names,
            definition,
            manifest.generation,
            omit_offsets=plan.omit_offsets,
            message_bytes=plan.process.budget.message_bytes,
            limits=self._context.stats.limits,
        )
        redactor, cancelled_rules = (
            self._context.batch_reader.with_policy(definition, rules, policy.salt).redactor
            for rules in (policy.active_rules(min_flush_revision), policy.cancelled_key_rules())
        )
        return CompiledPolicy(
            policy.revision, definition.size, manifest.definition.size, encoder, redactor, cancelled_rules
        )
