"""Counts, sums, means and percentiles of a population, with intervals, from samples of its parts.

A sampled record stands for `1 / probability` records. Each reservoir is a stratum, sampled independently of
the others, so estimates add and so do variances. `tail` is the chance of missing on one side: 0.025 for 95%.
"""

import math
from bisect import bisect_left
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from kreservoir.core.estimate.distributions import beta_cdf, count_low, normal_quantile, share_low, t_quantile

Floats = NDArray[np.float64]


class Interval(NamedTuple):
    """None where the sample cannot tell."""

    estimate: float | None
    low: float | None = None
    high: float | None = None


@dataclass(frozen=True, slots=True)
class Stratum:
    """One reservoir's sample, as arrays with an element per record."""

    seen: int
    probabilities: Floats
    matches: NDArray[np.bool_]
    values: Floats
    """0 where the record does not match."""

    @property
    def exact(self) -> bool:
        return len(self.probabilities) >= self.seen

    @property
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

    def variances(self, x: Floats) -> Floats:
        """Each record's part in the variance of the estimated sum of x."""
        p, k = self.probabilities, len(x)
        if k > 1 and self.uniform:
            x = (x - x.mean()) * math.sqrt(k / (k - 1))
        return x**2 * (1 - p) / p**2


def count(strata: Sequence[Stratum], tail: float) -> Interval:
    estimate = math.fsum(_count(stratum) for stratum in strata)
    fewest = sum(int(s.matches.sum()) for s in strata)
    most = sum(s.seen - int((~s.matches).sum()) for s in strata)

    # Variances add, but they say nothing of matches that a sample happened to miss. So each side also gets
    # the largest allowance that any one stratum's own bound makes for that.
    normal, below, above = [], [], []
    for stratum in (s for s in strata if not s.exact):
        own, (low, high) = _count(stratum), _count_bounds(stratum, tail)
        normal.append(
            normal_quantile(tail) ** 2 * float(stratum.variances(stratum.matches.astype(float)).sum())
        )
        below.append(max(0, own - low) ** 2 - normal[-1])
        above.append(max(0, high - own) ** 2 - normal[-1])
    down, up = (math.sqrt(max(0, math.fsum(normal) + max(side, default=0))) for side in (below, above))
    low, high = max(fewest, round(estimate - down)), min(most, round(estimate + up))
    return Interval(estimate, min(low, estimate), max(high, estimate))


def _count(stratum: Stratum) -> float:
    matches, k = int(stratum.matches.sum()), len(stratum.matches)
    if matches and stratum.uniform:
        return stratum.seen * matches / k
    return min(float(np.sum(1 / stratum.probabilities[stratum.matches])), stratum.seen - (k - matches))


def _count_bounds(stratum: Stratum, tail: float) -> tuple[int, int]:
    """The upper bound is what the lower bound on the other records leaves."""
    p, seen = stratum.probabilities, stratum.seen
    if stratum.uniform:
        matches, k = int(stratum.matches.sum()), len(p)
        return count_low(matches, k, seen, tail), seen - count_low(k - matches, k, seen, tail)
    total = float(np.sum(1 / p))
    size = total**2 / max(float(np.sum((1 - p) / p**2)), 1.0)
    share = min(1.0, float(np.sum(1 / p[stratum.matches])) / total)
    reached = seen - stratum.unreached
    return (
        math.floor(reached * share_low(share * size, size, tail)),
        seen - math.floor(reached * share_low((1 - share) * size, size, tail)),
    )


def total(strata: Sequence[Stratum], tail: float) -> Interval:
    scale = _scale(strata)
    scaled = [s.values / scale for s in strata]
    estimate = math.fsum(math.fsum(x / s.probabilities) for s, x in zip(strata, scaled, strict=True))
    return _around(estimate, _margin(strata, scaled, tail), scale)


def mean(strata: Sequence[Stratum], tail: float, *, of_all: bool = False) -> Interval:
    """`of_all` says that every record seen counts, so that their number need not be estimated."""
    values, weights = _matching(strata)
    if not len(values):
        return Interval(None)
    scale, size = _scale(strata), math.fsum(weights)
    estimate = (
        math.fsum(values / scale * weights) / size if values.min() < values.max() else values[0] / scale
    )
    margin = _margin(strata, [(s.values / scale - estimate) * s.matches for s in strata], tail)
    if of_all and not all(s.uniform for s in strata):
        # Weighted by the value itself, the sum is far better known than the sample's idea of the count.
        seen = sum(s.seen for s in strata)
        if (plain := _margin(strata, [s.values / scale for s in strata], tail) / seen) < margin / size / 2:
            return _around(estimate * size / seen, plain, scale)
    return _around(estimate, margin / size, scale)


def _margin(strata: Sequence[Stratum], xs: Sequence[Floats], tail: float) -> float:
    """Half the width of the interval of the sum of x; infinite if the sample shows no spread to go by."""
    sampled = [(s, x) for s, x in zip(strata, xs, strict=True) if not s.exact]
    if not sampled:
        return 0.0
    matches = sum(int(s.matches.sum()) for s, _ in sampled)
    # Rounding in the mean of equal values must not pass for a very small variance.
    if matches < 2 or all(len(x) > 1 and s.uniform and x.min() == x.max() for s, x in sampled):
        return math.inf
    parts = np.concatenate([s.variances(x) for s, x in sampled])
    variance = float(parts.sum())
    if not variance:
        return math.inf
    # Satterthwaite: a variance that rests on a few records is itself uncertain, and t widens to match.
    freedom = min(matches - 1, round(1 / float(np.sum((parts / variance) ** 2)), 1))
    return t_quantile(tail, freedom) * math.sqrt(variance)


def percentile(strata: Sequence[Stratum], share: float, tail: float) -> Interval:
    """The smallest value with at least `share` of the population at or below it."""
    values, weights = _matching(strata)
    if not len(values):
        return Interval(None)
    order = np.argsort(values)
    values, weights = values[order], weights[order]
    through = np.cumsum(weights)
    size = float(through[-1])
    slack = size * 1e-10  # For rounding in the sums.
    at = int(np.searchsorted(through, share * size - slack))
    if all(s.exact for s in strata):
        return Interval(*[float(values[at])] * 3)
    # Where the share falls between two sampled values, always taking the lower would bias the estimate.
    beyond = min(int(np.searchsorted(through, share * size + slack)), len(values) - 1)
    estimate = float(values[at] / 2 + values[beyond] / 2)

    # Woodruff: bound the share below each value, as a binomial at the size of an equally good uniform sample.
    spread = weights * (weights - 1)
    lower, upper = (spread[side].sum() / weights[side].sum() for side in (slice(at + 1), slice(at, None)))
    design = float((1 - share) * lower + share * upper)
    if design <= 0:
        return Interval(estimate)  # Only certain records match, which says nothing of those left out.
    n = size / design
    position = max(1, math.ceil(share * size - slack))

    def is_too_high_for_low(i: int) -> bool:
        below = n * float(through[i] - weights[i]) / size
        return 1 - beta_cdf((position - 1) / size, below + 1, n - below) > tail

    def is_high(i: int) -> bool:
        upto = n * float(through[i]) / size
        return beta_cdf(position / size, upto, n - upto + 1) <= tail

    low = bisect_left(range(at + 1), True, key=is_too_high_for_low) - 1
    high = bisect_left(range(len(values)), True, lo=beyond, key=is_high)
    return Interval(
        estimate,
        float(values[low]) if low >= 0 else None,
        float(values[high]) if high < len(values) else None,
    )


def _matching(strata: Sequence[Stratum]) -> tuple[Floats, Floats]:
    """The values of the matching records, and how many records each stands for."""
    values = np.concatenate([np.empty(0), *(s.values[s.matches] for s in strata)])
    return values, 1 / np.concatenate([np.empty(0), *(s.probabilities[s.matches] for s in strata)])


def _scale(strata: Sequence[Stratum]) -> float:
    """A power of two near the largest value. Dividing by it is exact, and keeps squares from overflowing."""
    largest = max((float(np.abs(s.values).max(initial=0)) for s in strata), default=0)
    return math.ldexp(1, math.frexp(largest)[1] - 1)


def _around(estimate: float, margin: float, scale: float) -> Interval:
    figures = (float(x) * scale for x in (estimate, estimate - margin, estimate + margin))
    return Interval(*(figure if math.isfinite(figure) else None for figure in figures))
