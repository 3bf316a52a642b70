"""The policy: a sampler's masks, size and erasure rules, which are the settings that can change as it runs.

A mask hides part of every record. An erasure rule, which `kreservoir forget` creates, removes certain keys or
records. Each change to the policy is a new revision. Every replica follows the policy in the positions topic,
whatever flags it was started with.
"""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import NamedTuple

from kreservoir.core.privacy.erasure import ErasureRule
from kreservoir.core.sampler import Definition


class RuleEntry(NamedTuple):
    rule: ErasureRule
    revision: int
    """The revision that created or cancelled this rule."""
    cancelled: bool


@dataclass(frozen=True, slots=True)
class Policy:
    definition: Definition
    salt: str
    """The salt of the hashes in the erasure rules."""
    revision: int = 0
    """The offset of the last policy change in the positions topic, plus 1. Compaction keeps that record."""
    entries: Mapping[str, RuleEntry] = field(default_factory=dict)
    """Every erasure rule that was ever created, by its id."""

    def active_rules(self, since_revision: int | None = None) -> list[ErasureRule]:
        """Return the rules in force, and also those that were cancelled after `since_revision`."""
        since = self.revision if since_revision is None else since_revision
        return [each.rule for each in self.entries.values() if not each.cancelled or each.revision > since]

    def cancelled_key_rules(self) -> list[ErasureRule]:
        """Return the cancelled rules that erased whole keys. Such a key starts again from a count of 0."""
        return [each.rule for each in self.entries.values() if each.cancelled and each.rule.source is None]
