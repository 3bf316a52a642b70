"""`kreservoir.sample`: the textbook reservoir (Algorithm R), for an iterable in one process."""

import operator
import random
from collections.abc import Callable, Iterable
from typing import TypeVar

T = TypeVar("T")


def sample(
    items: Iterable[T],
    k: int,
    *,
    seed: int | str | None = None,
    weights: Iterable[float] | Callable[[T], float] | None = None,
) -> list[T]:
    """Choose k items without replacement, in one pass and O(k) memory. If there are fewer, all are returned.

    Every set of k items is equally likely, but the order of the result is not random. With `weights` (one per
    item, or a function of the item), each choice is in proportion to weight among the items not yet chosen.
    """
    if operator.index(k) < 0:
        raise ValueError(f"k must be 0 or more, not {k}")
    if weights is not None:
        from kreservoir.core.reservoir import Reservoir  # It loads numpy, which only weights need.

        if k == 0:
            return []
        weighted = Reservoir[T](k, seed=seed)
        weighted.extend(items, weights)
        return weighted.items

    rng = random.Random(seed)
    reservoir: list[T] = []
    for seen, item in enumerate(items, start=1):
        if seen <= k:
            reservoir.append(item)
        elif (slot := rng.randrange(seen)) < k:
            reservoir[slot] = item
    return reservoir
