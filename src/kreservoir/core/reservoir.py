"""A mergeable reservoir of any Python objects, ranked as the service ranks records."""

import heapq
import math
import operator
import secrets
from collections.abc import Callable, Iterable, Iterator
from typing import Generic, Self, TypeVar

import numpy as np

from kreservoir.core import rank

T = TypeVar("T")

_Entry = tuple[float, int, int, float, T]
"""An item's negated rank, its salt and position (which break ties), its log weight, and the item itself."""

_MAX_BLOCK_RANKS = 512
"""Ranks are drawn ahead in blocks, because a numpy call costs as much for one rank as for hundreds."""


class Reservoir(Generic[T]):
    """A fair sample of k of the items added so far.

    The same `seed` and `stream` give the same sample of the same items. Seeded reservoirs that will be merged
    each need a `stream` of their own, such as a partition or a file name.
    """

    def __init__(self, k: int, *, seed: int | str | None = None, stream: int | str = 0) -> None:
        if operator.index(k) < 1:
            raise ValueError(f"k must be 1 or more, not {k}")
        self._k = k
        self._seen = 0
        self._uniform = True
        self._salt = secrets.randbits(64) if seed is None else rank.salt(str(seed), str(stream), 0)
        self._salts = {self._salt}
        """The salt of every stream that has gone into this sample."""
        self._drawn = 0
        self._block: list[float] = []
        self._heap: list[_Entry[T]] = []
        """The k + 1 entries of smallest rank. Their items are never compared."""

    @property
    def k(self) -> int:
        return self._k

    @property
    def seen(self) -> int:
        return self._seen

    @property
    def items(self) -> list[T]:
        """The sampled items in rank order, so that any prefix is a fair smaller sample."""
        return [item for *_, item in self._sampled()]

    @property
    def probabilities(self) -> list[float]:
        """The chance `p` that each of `items` had of being sampled. Sum `x / p` to estimate a total."""
        if self._seen <= self._k:
            return [1.0] * self._seen
        if self._uniform:
            return [self._k / self._seen] * self._k
        threshold = -self._heap[0][0]
        return [rank.inclusion_probability(log_weight, threshold) for *_, log_weight, _ in self._sampled()]

    def add(self, item: T, weight: float = 1) -> None:
        """Add an item. Unless its weight is finite and above 0, raise `ValueError` and change nothing."""
        if not 0 < weight < math.inf:
            raise ValueError(f"a weight must be a finite number above 0, not {weight!r}")
        log_weight = math.log(weight)
        self._uniform &= log_weight == 0
        self._seen += 1
        self._offer((log_weight - self._draw(), self._salt, self._seen, log_weight, item))

    def extend(
        self, items: Iterable[T], weights: Iterable[float] | Callable[[T], float] | None = None
    ) -> None:
        """Add many items. `weights` has exactly one weight per item, or is a function of the item."""
        if weights is None:
            for item in items:
                self.add(item)
        elif callable(weights):
            for item in items:
                self.add(item, weights(item))
        else:
            for item, weight in zip(items, weights, strict=True):
                self.add(item, weight)

    def merge(self, other: "Reservoir[T]") -> Self:
        """Become a sample of both inputs, leaving `other` as it was.

        Raises `ValueError` if the sizes differ, or if the two share a stream and so are not independent.
        """
        if other._k != self._k:
            raise ValueError(f"cannot merge reservoirs of different sizes, {self._k} and {other._k}")
        if not self._salts.isdisjoint(other._salts):
            raise ValueError(
                "these reservoirs drew the same random numbers, so merging them would bias the sample: they "
                "have one seed and stream, are copies, or were merged before. Give each its own `stream`."
            )
        self._salts |= other._salts
        self._seen += other._seen
        self._uniform &= other._uniform
        for entry in other._heap:
            self._offer(entry)
        return self

    def __len__(self) -> int:
        return min(self._k, self._seen)

    def __iter__(self) -> Iterator[T]:
        return iter(self.items)

    def __repr__(self) -> str:
        return f"<Reservoir of {len(self)} items, k={self._k}, seen={self._seen}>"

    def _sampled(self) -> list[_Entry[T]]:
        return sorted(self._heap, reverse=True)[: self._k]

    def _offer(self, entry: _Entry[T]) -> None:
        if len(self._heap) <= self._k:
            heapq.heappush(self._heap, entry)
        else:
            heapq.heappushpop(self._heap, entry)

    def _draw(self) -> float:
        """Return the rank that this stream's next item would have at weight 1."""
        if not self._block:
            count = min(self._drawn + 16, _MAX_BLOCK_RANKS)
            positions = np.arange(self._drawn, self._drawn + count, dtype=np.int64)
            hashes = rank.hashes(self._salt, positions)
            self._block = rank.weighted_ranks(hashes, np.zeros(count))[::-1].tolist()
            self._drawn += count
        return self._block.pop()
