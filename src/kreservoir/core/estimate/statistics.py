"""Counts, sums, means and percentiles of a population, with intervals, from samples of its parts.

A sampled record stands for `1 / probability` records. Each reservoir is a stratum, sampled independently of
the others, so estimates add and so do variances. `tail` is the chance of missing on one side: 0.025 for 95%.

`strata` is read several times, one stratum at a time, so it may come from a disk.
"""

import math
from collections.abc import Callable, Iterable
from typing import NamedTuple, cast

import numpy as np

from kreservoir.core.columns import Floats
from kreservoir.core.estimate import caveats
from kreservoir.core.estimate.caveats import Caveat
from kreservoir.core.estimate.distributions import beta_cdf, count_low, normal_quantile, share_low, t_quantile
from kreservoir.core.estimate.strata import Stratum
from kreservoir.core.estimate.weighted_values import Spill, WeightedValues, in_memory


class Interval(NamedTuple):
    """None where the sample cannot tell."""

    estimate: float | None
    low: float | None = None
    high: float | None = None
    caveat: Caveat | None = None
    """Why the interval is not to be relied on."""


_UNKNOWN = Interval(None, caveat=Caveat.FEW)


def count(strata: Iterable[Stratum], tail: float) -> Interval:
    estimate = variance = 0.0
    fewest = most = 0
    # Variances add, but they say nothing of matches that a sample happened to miss. So each side also gets
    # the largest allowance that any one stratum's own bound makes for that.
    below = above = -math.inf
    for stratum in strata:
        own, matches = _count(stratum), int(stratum.matches.sum())
        estimate += own
        fewest += matches
        most += stratum.seen - (len(stratum.matches) - matches)
        if not stratum.exact:
            low, high = _count_bounds(stratum, tail)
            deviations = stratum.deviations(stratum.matches.astype(float))
            normal = normal_quantile(tail) ** 2 * float(deviations @ deviations)
            variance += normal
            below = max(below, max(0, own - low) ** 2 - normal)
            above = max(above, max(0, high - own) ** 2 - normal)
    down, up = (math.sqrt(max(0, variance + side)) for side in (below, above))
    low, high = max(fewest, round(estimate - down)), min(most, round(estimate + up))
    return Interval(estimate, min(low, estimate), max(high, estimate), caveats.check_weights(strata))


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


def share_of_all(strata: Iterable[Stratum], tail: float) -> Interval:
    """The fraction of all records that match. Their number is known, so it is as good as the count."""
    if not (seen := sum(stratum.seen for stratum in strata)):
        return _UNKNOWN
    *figures, caveat = count(strata, tail)
    estimate, low, high = (figure / seen for figure in cast(list[float], figures))
    return Interval(estimate, low, high, caveat)


def share(strata: Iterable[Stratum], tail: float) -> Interval:
    """The fraction of the records `among` that match, bounded as an equally good uniform sample would be."""
    size = matching = spread = varied = squares = coarsest = 0.0
    for stratum in strata:
        weights = 1 / stratum.probabilities
        own, hits = weights if stratum.among is None else weights[stratum.among], weights[stratum.matches]
        size, matching = size + own.sum(), matching + hits.sum()
        spread, varied = spread + float(own @ (own - 1)), varied + float(hits @ (hits - 1))
        if not stratum.exact:  # It may hold such records though none was sampled.
            coarsest = max(coarsest, (typical := stratum.seen / len(weights)) * (typical - 1))
    if not size:
        return _UNKNOWN
    estimate = min(1.0, float(matching / size))
    if not coarsest:
        return Interval(estimate, estimate, estimate)
    if 0 < estimate < 1:
        squares = varied * (1 - estimate) / estimate + (spread - varied) * estimate / (1 - estimate)
    n = float(size**2 / max(spread, squares, coarsest))
    low, high = share_low(estimate * n, n, tail), 1 - share_low((1 - estimate) * n, n, tail)
    return Interval(estimate, low, high, caveats.check_weights(strata))


def total(strata: Iterable[Stratum], tail: float) -> Interval:
    scale = _scale(strata)
    estimate = math.fsum(math.fsum(s.values / scale / s.probabilities) for s in strata)
    caveat, allowance = caveats.check_values(strata, summed=True)
    margins = _margins(strata, lambda s: s.values / scale, tail, allowance)
    return _around(estimate, margins, scale, caveat, strata)


def mean(strata: Iterable[Stratum], tail: float, *, of_all: bool = False) -> Interval:
    """`of_all` says that every record seen counts, so that their number need not be estimated."""
    scale, size, whole, least, most = _scale(strata), 0.0, 0.0, math.inf, -math.inf
    for stratum in strata:
        if len(values := stratum.values[stratum.matches] / scale):
            weights = 1 / stratum.probabilities[stratum.matches]
            size, whole = size + math.fsum(weights), whole + math.fsum(values * weights)
            least, most = min(least, values.min()), max(most, values.max())
    if not size:
        return _UNKNOWN
    estimate = whole / size if least < most else least
    caveat, allowance = caveats.check_values(strata, summed=False)
    margins = _margins(strata, lambda s: (s.values / scale - estimate) * s.matches, tail, allowance) / size
    if of_all and not all(s.uniform for s in strata):
        # Weighted by the value itself, the sum is far better known than the sample's idea of the count.
        seen = sum(s.seen for s in strata)
        plain_caveat, allowance = caveats.check_values(strata, summed=True)
        plain = _margins(strata, lambda s: s.values / scale, tail, allowance) / seen
        if plain.sum() < margins.sum() / 2:
            return _around(whole / seen, plain, scale, plain_caveat, strata)
    return _around(estimate, margins, scale, caveat, strata)


def _margins(
    strata: Iterable[Stratum], x_of: Callable[[Stratum], Floats], tail: float, allowance: float
) -> Floats:
    """How far the sum of x may lie below and above its estimate; infinite if the sample shows no spread."""
    sampled = varies = False
    matches, variance, third, fourth = 0, 0.0, 0.0, 0.0
    for stratum in (s for s in strata if not s.exact):
        x = x_of(stratum)
        sampled = True
        # Rounding in the mean of equal values must not pass for a very small variance.
        varies = varies or not (len(x) > 1 and stratum.uniform and x.min() == x.max())
        matches += int(stratum.matches.sum())
        deviations = stratum.deviations(x)
        squares = deviations**2
        variance += float(squares.sum())
        third += float(squares @ (deviations * np.sqrt(1 - stratum.probabilities)))
        fourth += float(squares @ squares)
    if not sampled:
        return np.zeros(2)
    if matches < 2 or not varies or not fourth:
        return np.full(2, math.inf)
    # Satterthwaite: a variance that rests on a few records is itself uncertain, and t widens to match.
    t = t_quantile(tail, min(matches - 1, round(variance**2 / fourth, 1)))
    # Cornish and Fisher's term for the skew of a studentised sum. It only ever lengthens the skewed side.
    lean = third / variance**1.5 * (2 * normal_quantile(tail) ** 2 + 1) / 6
    error = math.sqrt(variance)
    return np.array([(t + max(0, side * lean) + max(0, side * allowance)) * error for side in (-1, 1)])


def percentile(strata: Iterable[Stratum], share: float, tail: float, spill: Spill = in_memory) -> Interval:
    """The smallest value with at least `share` of the population at or below it."""
    values = WeightedValues(((s.values[s.matches], 1 / s.probabilities[s.matches]) for s in strata), spill)
    if not (size := values.weight):
        return _UNKNOWN
    slack = size * 1e-10  # For rounding in the sums.
    at = values.smallest_where(lambda through: through >= share * size - slack)
    if all(s.exact for s in strata):
        return Interval(at, at, at)
    # Where the share falls between two sampled values, always taking the lower would bias the estimate.
    beyond = values.smallest_where(lambda through: through >= share * size + slack)
    estimate = at / 2 + beyond / 2

    # Woodruff: bound the share below each value, as a binomial at the size of an equally good uniform sample.
    design = (1 - share) * values.coarseness(-math.inf, at) + share * values.coarseness(at, math.inf)
    if design <= 0:  # Only certain records match: nothing is known of the rest.
        return Interval(estimate, caveat=Caveat.FEW)
    n = size / design
    position = max(1, math.ceil(share * size - slack))

    def is_past_low(through: float) -> bool:
        below = n * through / size
        return below >= n or 1 - beta_cdf((position - 1) / size, below + 1, n - below) > tail

    def is_high(through: float) -> bool:
        upto = n * through / size
        return beta_cdf(position / size, upto, n - upto + 1) <= tail

    low = None if is_past_low(0) else min(at, values.smallest_where(is_past_low))
    high = max(beyond, values.smallest_where(is_high)) if is_high(size) else None
    caveat = caveats.check_weights(strata) or (Caveat.FEW if low is None or high is None else None)
    return Interval(estimate, low, high, caveat)


def _scale(strata: Iterable[Stratum]) -> float:
    """A power of two near the largest value. Dividing by it is exact, and keeps squares from overflowing."""
    largest = max((float(np.abs(s.values).max(initial=0)) for s in strata), default=0)
    return math.ldexp(1, math.frexp(largest)[1] - 1)


def _around(
    estimate: float, margins: Floats, scale: float, caveat: Caveat | None, strata: Iterable[Stratum]
) -> Interval:
    figures = (float(x) * scale for x in (estimate, estimate - margins[0], estimate + margins[1]))
    middle, low, high = (figure if math.isfinite(figure) else None for figure in figures)
    # One large value widens both sides, but is no evidence of negative ones.
    if low is not None and low < 0 and all(s.values.min(initial=0) >= 0 for s in strata):
        low = 0.0
    return Interval(middle, low, high, caveat or (Caveat.FEW if low is None or high is None else None))
