"""The part of a sampler that can change while it runs: its masks, its size, and its orders to forget.

Every replica follows the policy in the positions topic, whatever flags it was started with.
"""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import NamedTuple

from kreservoir.core.privacy.orders import Order
from kreservoir.core.sampler.definition import Definition


class Entry(NamedTuple):
    order: Order
    revision: int
    """That placed it, or else lifted it."""
    lifted: bool


@dataclass(frozen=True, slots=True)
class Policy:
    definition: Definition
    salt: str
    """Of the orders' hashes."""
    revision: int = 0
    """One past the offset of its last change, which compaction never removes."""
    entries: Mapping[str, Entry] = field(default_factory=dict)
    """By the order's id."""

    def orders(self, oldest: int | None = None) -> list[Order]:
        """Those that stand, and those that a scanner at the revision `oldest` may not know are lifted."""
        known = self.revision if oldest is None else oldest
        return [each.order for each in self.entries.values() if not each.lifted or each.revision > known]

    def lifted_keys(self) -> list[Order]:
        return [each.order for each in self.entries.values() if each.lifted and each.order.source is None]
