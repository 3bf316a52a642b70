"""The policy, as one round applies it."""

from dataclasses import dataclass

from kreservoir.core.formats.envelope import Envelope
from kreservoir.core.privacy.censor import Censor
from kreservoir.stages.plan import Plan
from kreservoir.stages.policy import Policy
from kreservoir.stages.positions import Positions
from kreservoir.stages.reading.batch_reader import BatchReader


@dataclass(frozen=True, slots=True)
class Terms:
    revision: int
    size: int
    founding_size: int
    envelope: Envelope
    censor: Censor
    returned: Censor
    """It `forgets` the keys whose orders were lifted."""

    @property
    def demanding(self) -> bool:
        """Whether anything that was stored under an earlier revision could have to change."""
        return self.censor.active or self.size != self.founding_size


class TermsCache:
    """Shared by a replica's shards, since a thousand orders take a moment to prepare."""

    def __init__(self, plan: Plan, positions: Positions, reading: BatchReader) -> None:
        self._plan = plan
        self._positions = positions
        self._reading = reading
        self._policy: Policy | None = None
        self._terms: dict[int, Terms] = {}

    def get(self, oldest: int) -> Terms:
        """For flushes as old as that revision. An order holds until every scanner knows that it is lifted."""
        policy = self._positions.policy
        if policy is not self._policy:
            self._policy, self._terms = policy, {}
        if oldest not in self._terms:
            self._terms[oldest] = self._prepare(policy, oldest)
        return self._terms[oldest]

    def _prepare(self, policy: Policy, oldest: int) -> Terms:
        plan, manifest, definition = self._plan, self._positions.founding, policy.definition
        envelope = Envelope(
            plan.names,
            definition,
            manifest.generation,
            omit_offsets=plan.omit_offsets,
            message_bytes=plan.budget.message_bytes,
        )
        censor, returned = (
            self._reading.under(definition, orders, policy.salt).censor
            for orders in (policy.orders(oldest), policy.lifted_keys())
        )
        return Terms(policy.revision, definition.size, manifest.definition.size, envelope, censor, returned)
