"""One reservoir's sample as arrays, which is all that the statistics see of it."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]
Mask = NDArray[np.bool_]


@dataclass(frozen=True)
class Stratum:
    """The arrays have an element per sampled record."""

    seen: int
    probabilities: Floats
    matches: Mask
    values: Floats
    """0 where the record does not match."""
    among: Mask | None = None
    """The records that a share is of, if not all."""

    @property
    def exact(self) -> bool:
        return len(self.probabilities) >= self.seen

    @cached_property
    def uniform(self) -> bool:
        p = self.probabilities
        return self.exact or bool(np.all(np.abs(p * self.seen / len(p) - 1) < 1e-9))

    @property
    def unreached(self) -> int:
        """How many records the sample clearly fails to stand for, as when decay leaves old ones no chance."""
        if self.uniform:
            return 0
        p = self.probabilities
        reached = float(np.sum(1 / p))
        error = math.sqrt(np.sum((1 - p) / p**2))
        return round(self.seen - reached) if reached + 5 * error < 0.9 * self.seen else 0

    def deviations(self, x: Floats) -> Floats:
        """Their squares add up to the variance of the estimated sum of x."""
        p, k = self.probabilities, len(x)
        if k > 1 and self.uniform:
            x = (x - x.mean()) * math.sqrt(k / (k - 1))
        return x * np.sqrt(1 - p) / p
