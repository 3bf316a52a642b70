"""Weighted values in order, however many there are."""

import math
from bisect import bisect_left
from collections.abc import Callable, Iterable, Iterator
from typing import Protocol, TypeVar

import numpy as np

from kreservoir.core.columns import Floats

T = TypeVar("T")

BLOCK_RECORDS = 50_000
"""About how many records are held in memory at once."""


class Spill(Protocol):
    def __call__(self, block: T, /) -> Callable[[], T]:
        """Put a block aside, and return what fetches it again."""


def in_memory(block: T) -> Callable[[], T]:
    return lambda: block


class WeightedValues:
    def __init__(self, pieces: Iterable[tuple[Floats, Floats]], spill: Spill) -> None:
        """Each piece is values and their weights."""
        self.weight = 0.0
        self._kept: list[Callable[[], Floats]] = []
        held, length = [np.empty((2, 0))], 0
        for values, weights in pieces:
            if length >= BLOCK_RECORDS:
                self._kept.append(spill(np.concatenate(held, axis=1)))
                held, length = [], 0
            held.append(np.array([values, weights]))
            length += len(values)
            self.weight += math.fsum(weights)
        self._kept.append(in_memory(np.concatenate(held, axis=1)))

    def smallest_where(self, reached: Callable[[float], bool]) -> float:
        """The smallest value at which the weight so far satisfies `reached`, or else the largest.

        It is quickselect, until few enough values are left to sort.
        """
        low, high, before = -math.inf, math.inf, 0.0
        while len(self._kept) > 1:
            middles = [(np.sort(v)[len(v) // 2], len(v)) for v, _ in self._between(low, high) if len(v)]
            if sum(length for _, length in middles) <= BLOCK_RECORDS:
                break
            pivot = float(sorted(middles)[len(middles) // 2][0])
            below = equal = 0.0
            for values, weights in self._between(low, high):
                below += float(weights[values < pivot].sum())
                equal += float(weights[values == pivot].sum())
            if below and reached(before + below):
                high = pivot
            elif reached(before + below + equal):
                return pivot
            else:
                low, before = pivot, before + below + equal
        values, weights = np.concatenate(list(self._between(low, high)), axis=1)
        if not len(values):
            return low
        order = np.argsort(values)
        through = before + np.cumsum(weights[order])
        at = bisect_left(range(len(order) - 1), True, key=lambda i: reached(float(through[i])))
        return float(values[order[at]])

    def coarseness(self, low: float, high: float) -> float:
        """For the values in [low, high]: how many others each stands for, averaged over the population."""
        spread = weight = 0.0
        for _, weights in self._between(math.nextafter(low, -math.inf), math.nextafter(high, math.inf)):
            spread, weight = spread + float(weights @ (weights - 1)), weight + float(weights.sum())
        return spread / weight

    def _between(self, low: float, high: float) -> Iterator[Floats]:
        for fetch in self._kept:
            block = fetch()
            yield block[:, (low < block[0]) & (block[0] < high)]
