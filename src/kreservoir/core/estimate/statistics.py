"""Estimates counts, shares, sums, means and percentiles of the input, with confidence intervals.

A sampled record stands for `1 / probability` records. Each reservoir is a stratum, sampled independently of
the others, so estimates add and so do variances. `tail` is the chance of missing on one side: 0.025 for 95%.

Each function reads `strata` several times, one stratum at a time, so the strata may come from disk.
"""

import math
from collections.abc import Callable, Iterable
from typing import NamedTuple, cast

import numpy as np

from kreservoir.core.columns import Floats
from kreservoir.core.estimate import distributions
from kreservoir.core.estimate.caveats import Caveat, check_values, check_weights
from kreservoir.core.estimate.distributions import beta_cdf, count_lower_bound, share_lower_bound
from kreservoir.core.estimate.strata import Spill, Stratum, WeightedValues, in_memory


class Interval(NamedTuple):
    """An estimate and its confidence interval. Each number is None if the sample cannot tell it."""

    estimate: float | None
    low: float | None = None
    high: float | None = None
    caveat: Caveat | None = None
    """Why the interval is unreliable, if it is."""


UNKNOWN = Interval(None, caveat=Caveat.TOO_FEW)
_XValues = Callable[[Stratum], Floats]


def count(strata: Iterable[Stratum], tail: float) -> Interval:
    estimate = variance = 0.0
    fewest = most = 0
    # Variances add, but they say nothing of matches that a sample happened to miss. So each side also gets
    # the largest margin that any one stratum's own bound makes for that.
    below = above = -math.inf
    for stratum in strata:
        matches, k = int(stratum.matches.sum()), len(stratum.matches)
        possible = stratum.seen - (k - matches)
        if matches and stratum.uniform:
            subtotal = stratum.seen * matches / k
        else:
            subtotal = min(float(np.sum(1 / stratum.probabilities[stratum.matches])), possible)
        estimate += subtotal
        fewest += matches
        most += possible
        if not stratum.exact:
            low, high = _count_bounds(stratum, matches, tail)
            deviations = stratum.deviations(stratum.matches.astype(float))
            normal = distributions.normal_quantile(tail) ** 2 * float(deviations @ deviations)
            variance += normal
            below = max(below, max(0, subtotal - low) ** 2 - normal)
            above = max(above, max(0, high - subtotal) ** 2 - normal)
    down, up = (math.sqrt(max(0, variance + side)) for side in (below, above))
    low, high = max(fewest, round(estimate - down)), min(most, round(estimate + up))
    return Interval(estimate, min(low, estimate), max(high, estimate), check_weights(strata))


def _count_bounds(stratum: Stratum, matches: int, tail: float) -> tuple[int, int]:
    """Bound one stratum's count. The upper bound is `seen` minus a lower bound on the other records."""
    p, seen = stratum.probabilities, stratum.seen
    if stratum.uniform:
        low, others = (count_lower_bound(n, len(p), seen, tail) for n in (matches, len(p) - matches))
    else:
        total = float(np.sum(1 / p))
        size = total**2 / max(float(np.sum((1 - p) / p**2)), 1.0)
        share = min(1.0, float(np.sum(1 / p[stratum.matches])) / total)
        reached = seen - stratum.unreached
        low, others = (int(reached * share_lower_bound(s * size, size, tail)) for s in (share, 1 - share))
    return low, seen - others


def share_of_all(strata: Iterable[Stratum], tail: float) -> Interval:
    """Estimate the fraction of all records that match. `seen` is known, so this is the count, scaled."""
    if not (seen := sum(stratum.seen for stratum in strata)):
        return UNKNOWN
    *counts, caveat = count(strata, tail)
    estimate, low, high = (number / seen for number in cast(list[float], counts))
    return Interval(estimate, low, high, caveat)


def share(strata: Iterable[Stratum], tail: float) -> Interval:
    """Estimate the fraction of `among` that match, with the bounds of an equally precise uniform sample."""
    size = matching = spread = hit_spread = squares = coarsest = 0.0
    for stratum in strata:
        weights = 1 / stratum.probabilities
        among = weights if stratum.among is None else weights[stratum.among]
        hits = weights[stratum.matches]
        size += among.sum()
        matching += hits.sum()
        spread += float(among @ (among - 1))
        hit_spread += float(hits @ (hits - 1))
        if not stratum.exact:  # The stratum may hold records of the group even if none was sampled.
            typical_weight = stratum.seen / len(weights)
            coarsest = max(coarsest, typical_weight * (typical_weight - 1))
    if not size:
        return UNKNOWN
    estimate = min(1.0, float(matching / size))
    if not coarsest:
        return Interval(estimate, estimate, estimate)
    if 0 < estimate < 1:
        squares = hit_spread * (1 - estimate) / estimate + (spread - hit_spread) * estimate / (1 - estimate)
    # The equally precise sample has n records. The largest of three variance estimates gives the safest n.
    n = float(size**2 / max(spread, squares, coarsest))
    low, others = (share_lower_bound(fraction * n, n, tail) for fraction in (estimate, 1 - estimate))
    return Interval(estimate, low, 1 - others, check_weights(strata))


def total(strata: Iterable[Stratum], tail: float) -> Interval:
    scale = _scale(strata)
    estimate = math.fsum(math.fsum(s.values / scale / s.probabilities) for s in strata)
    caveat, extra_errors = check_values(strata, summed=True)
    margins = _margins(strata, lambda s: s.values / scale, tail, extra_errors)
    return _interval_around(estimate, margins, scale, caveat, strata)


def mean(strata: Iterable[Stratum], tail: float, *, of_all: bool = False) -> Interval:
    """Estimate a mean. `of_all` says that every record matches, so their number need not be estimated."""
    scale = _scale(strata)
    size = weighted_sum = 0.0
    least, most = math.inf, -math.inf
    for stratum in strata:
        if len(values := stratum.values[stratum.matches] / scale):
            weights = 1 / stratum.probabilities[stratum.matches]
            size += math.fsum(weights)
            weighted_sum += math.fsum(values * weights)
            least, most = min(least, values.min()), max(most, values.max())
    if not size:
        return UNKNOWN
    estimate = weighted_sum / size if least < most else least
    caveat, extra_errors = check_values(strata, summed=False)
    margins = _margins(strata, lambda s: (s.values / scale - estimate) * s.matches, tail, extra_errors) / size
    if of_all and not all(s.uniform for s in strata):
        # If the weight is the value itself, the sum is estimated far better than the count, so use `seen`.
        seen = sum(s.seen for s in strata)
        sum_caveat, extra_errors = check_values(strata, summed=True)
        sum_margins = _margins(strata, lambda s: s.values / scale, tail, extra_errors) / seen
        if sum_margins.sum() < margins.sum() / 2:
            return _interval_around(weighted_sum / seen, sum_margins, scale, sum_caveat, strata)
    return _interval_around(estimate, margins, scale, caveat, strata)


def _margins(strata: Iterable[Stratum], x_of: _XValues, tail: float, extra_errors: float) -> Floats:
    """Return how far the sum of x may lie below and above its estimate, or infinity if x does not vary."""
    sampled = varies = False
    matches = 0
    variance = third_moment = fourth_moment = 0.0
    for stratum in (s for s in strata if not s.exact):
        x = x_of(stratum)
        sampled = True
        # Rounding in the mean of equal values must not pass for a very small variance.
        varies = varies or not (len(x) > 1 and stratum.uniform and x.min() == x.max())
        matches += int(stratum.matches.sum())
        deviations = stratum.deviations(x)
        squares = deviations**2
        variance += float(squares.sum())
        third_moment += float(squares @ (deviations * np.sqrt(1 - stratum.probabilities)))
        fourth_moment += float(squares @ squares)
    if not sampled:
        return np.zeros(2)
    if matches < 2 or not varies or not fourth_moment:
        return np.full(2, math.inf)
    # Satterthwaite: a variance that rests on a few records is itself uncertain, and t widens to match.
    t = distributions.t_quantile(tail, min(matches - 1, round(variance**2 / fourth_moment, 1)))
    # This Cornish-Fisher term corrects for the skew of a studentised sum. It only lengthens the skewed side.
    skew = third_moment / variance**1.5 * (2 * distributions.normal_quantile(tail) ** 2 + 1) / 6
    error = math.sqrt(variance)
    return np.array([(t + max(0, side * skew) + max(0, side * extra_errors)) * error for side in (-1, 1)])


def percentile(strata: Iterable[Stratum], share: float, tail: float, spill: Spill = in_memory) -> Interval:
    """Estimate the smallest value that has at least `share` of the matching records at or below it."""
    values = WeightedValues(((s.values[s.matches], 1 / s.probabilities[s.matches]) for s in strata), spill)
    if not (size := values.total_weight):
        return UNKNOWN
    slack = size * 1e-10  # This allows for rounding in the sums of weights.
    at = values.smallest_where(lambda cumulative: cumulative >= share * size - slack)
    if all(s.exact for s in strata):
        return Interval(at, at, at)
    # Where the share falls between two sampled values, always taking the lower would bias the estimate.
    beyond = values.smallest_where(lambda cumulative: cumulative >= share * size + slack)
    estimate = at / 2 + beyond / 2

    # Woodruff's method bounds the share below each value, as an equally precise uniform sample would.
    design = (1 - share) * values.coarseness(-math.inf, at) + share * values.coarseness(at, math.inf)
    if design <= 0:  # Only records of probability 1 match, so nothing is known of the others.
        return Interval(estimate, caveat=Caveat.TOO_FEW)
    n = size / design
    position = max(1, math.ceil(share * size - slack))

    def reaches_low(cumulative: float) -> bool:
        below = n * cumulative / size
        return below >= n or 1 - beta_cdf((position - 1) / size, below + 1, n - below) > tail

    def reaches_high(cumulative: float) -> bool:
        at_or_below = n * cumulative / size
        return beta_cdf(position / size, at_or_below, n - at_or_below + 1) <= tail

    low = None if reaches_low(0) else min(at, values.smallest_where(reaches_low))
    high = max(beyond, values.smallest_where(reaches_high)) if reaches_high(size) else None
    caveat = check_weights(strata) or (Caveat.TOO_FEW if low is None or high is None else None)
    return Interval(estimate, low, high, caveat)


def _scale(strata: Iterable[Stratum]) -> float:
    """Return a power of two near the largest value. Dividing by it is exact, and keeps squares finite."""
    largest = max((float(np.abs(s.values).max(initial=0)) for s in strata), default=0)
    return math.ldexp(1, math.frexp(largest)[1] - 1)


def _interval_around(
    estimate: float, margins: Floats, scale: float, caveat: Caveat | None, strata: Iterable[Stratum]
) -> Interval:
    unscaled = (float(x) * scale for x in (estimate, estimate - margins[0], estimate + margins[1]))
    middle, low, high = (x if math.isfinite(x) else None for x in unscaled)
    # One large value widens both sides, but is no evidence of negative ones.
    if low is not None and low < 0 and all(s.values.min(initial=0) >= 0 for s in strata):
        low = 0.0
    return Interval(middle, low, high, caveat or (Caveat.TOO_FEW if low is None or high is None else None))
