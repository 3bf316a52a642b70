"""When a sample cannot support an interval.

An interval goes wrong when the sample lacks rare records that would weigh much. Such a sample has a small
variance, so its own interval gives no warning. But the bulk of a heavy tail is lopsided even without its
extremes, and L-skewness measures that from the order of all the values, hardly moved by any one.
The limits were set with benchmarks/estimates.py.
"""

import math
from collections.abc import Iterable
from enum import Enum

import numpy as np

from kreservoir.core.columns import Floats
from kreservoir.core.estimate.strata import Stratum

_FEWEST_MATCHES = 15
_MOST_ERRORS = 48
_WELL_SEEN = 5
_ENOUGH = 20_000
"""Records. More would not change the verdict."""
_UNEVEN_WEIGHTS = 0.07
"""Weights may be this much more skewed than values, since their true sum is known and is checked too."""


class Caveat(Enum):
    """Each value names the setting that would help. `{source}` is the number that was asked about."""

    FEW = "too few sampled records bear on it; sample with a larger --size, or with this filter as --where"
    NO_VALUE = "the records that match give no number to work with; check the source and --where"
    HEAVY_TAIL = "a few large values may outweigh the rest; sample with --weight-by {source}"
    WEIGHTS = (
        "old or light records had almost no chance to be sampled; "
        "sample with --window, and without --half-life or --weight-by"
    )


def check_weights(strata: Iterable[Stratum]) -> Caveat | None:
    """Whether unequal probabilities leave part of the input unseen."""
    seen, short, variance, relative, length = 0, 0.0, 0.0, [], 0
    for stratum in strata:
        seen += stratum.seen
        if not stratum.uniform:
            weights = 1 / stratum.probabilities
            short += stratum.seen - float(weights.sum())
            variance += float(weights @ (weights - 1))
            if length < _ENOUGH:
                relative.append(weights * len(weights) / stratum.seen)
                length += len(weights)
    if not relative:
        return None
    falls_short = short > max(3 * math.sqrt(variance), 0.01 * seen)
    uneven = abs(_heaviness(np.concatenate(relative), _UNEVEN_WEIGHTS)) == 1
    return Caveat.WEIGHTS if falls_short or uneven else None


def check_values(strata: Iterable[Stratum], *, summed: bool) -> tuple[Caveat | None, float]:
    """For a sum, or a mean: the doubt, and the standard errors to add above (or, if negative, below).

    The tamest samples of a heavy tail pass for a light one, and are the furthest out. So the allowance grows
    steeply as a sample nears the limit. Only the reservoirs that lack some records matter.
    """
    pieces, length = [], 0
    for stratum in (s for s in strata if not s.exact):
        pieces.append(np.array([stratum.values, stratum.probabilities])[:, stratum.matches])
        if (length := length + pieces[-1].shape[1]) >= _ENOUGH:
            break
    if not pieces:
        return None, 0
    values, probabilities = np.concatenate(pieces, axis=1)
    if length < _FEWEST_MATCHES:
        return check_weights(strata) or Caveat.FEW, 0
    values = values / (np.abs(values).max() or 1)
    if summed and _follow_their_weights(pieces):
        return None, 0
    heaviness = min(_heaviness(values), _heaviness(values / probabilities), key=abs)
    caveat = check_weights(strata) or (Caveat.HEAVY_TAIL if abs(heaviness) == 1 else None)
    return caveat, math.copysign(_MOST_ERRORS * abs(heaviness) ** 5, heaviness)


def _follow_their_weights(pieces: list[Floats]) -> bool:
    """Whether each record adds about as much to a sum as any other, so that no unseen one could add more."""
    plain, weighted = 0.0, 0.0
    for values, probabilities in pieces:
        if (usable := (values != 0) & (probabilities < 1)).sum() > 1:
            logs = np.log(np.abs(values[usable]))
            plain += logs.var() * len(logs)
            weighted += (logs - np.log(-np.log1p(-probabilities[usable]))).var() * len(logs)
    return weighted < plain / 4


def _heaviness(numbers: Floats, leeway: float = 0) -> float:
    """From 0 for a light tail to 1 for one that is past the limit; negative if it is on the low side."""
    # Without repeats, or a flag that is mostly 0 would look like a heavy tail.
    ordered, repeats = np.unique(numbers, return_counts=True)
    if (n := len(ordered)) < 4:
        return 0
    ordered, i = ordered - ordered[n // 2], np.arange(n)
    b0, b1 = ordered.mean(), ordered @ i / (n * (n - 1))
    b2 = ordered @ (i * (i - 1)) / (n * (n - 1) * (n - 2))
    skewness = float((6 * b2 - 6 * b1 + b0) / (2 * b1 - b0))
    if repeats[-1 if skewness > 0 else 0] >= _WELL_SEEN:
        return 0  # The tail has an end, and the sample has found it.
    # An exponential has 1/3, and a Pareto tail of index 2 has 0.6. A small sample shows less than there is.
    limit = max(0.25, 0.55 - 1.25 / math.sqrt(n)) + leeway
    light = max(0.2, limit - 1.75 / math.sqrt(n))
    return math.copysign(min(1, max(0, abs(skewness) - light) / (limit - light)), skewness)
