"""Checks that detect when a sample cannot support a confidence interval.

An interval goes wrong when the sample lacks rare records that would add a lot. Such a sample has a small
variance, so its own interval gives no warning. But a heavy-tailed distribution is skewed even without its
extremes, and L-skewness measures that from the order of all the values, so no single value moves it much.
The limits were set with benchmarks/estimates.py.
"""

import math
from collections.abc import Iterable
from enum import Enum

import numpy as np

from kreservoir.core.columns import Floats
from kreservoir.core.estimate.strata import Stratum

_MAX_CHECKED_RECORDS = 20_000
"""Checking more records would not change the result."""


class Caveat(Enum):
    """Each value is the `advice` of an `Estimate`. `{source}` is the source that the question is about."""

    TOO_FEW = (
        "the sample has too few records for this question; sample with a larger --size, "
        "or, if the question has a filter, give it to the sampler as --where"
    )
    NO_VALUE = "the records that match give no number to work with; check the source and --where"
    NOT_NUMBERS = (
        "some values of {source} are not numbers, so their records were left out; "
        "find them with `show --records`, and exclude them with --where if they should not count; "
        "a date is compared with a date, such as 2024-02-29"
    )
    HIDDEN_VALUES = (
        "some records are truncated, redacted or withheld, and what they hide could lie outside the "
        "interval; for truncated records, sample with a larger --max-record-bytes"
    )
    HEAVY_TAIL = "a few large values may outweigh the rest; sample with --weight-by {source}"
    UNEVEN_WEIGHTS = (
        "old or light records had almost no chance to be sampled; "
        "sample with --window, and without --half-life or --weight-by"
    )


def check_hidden(estimate: float, width: float, hidden_per_match: float) -> Caveat | None:
    """Return a caveat if records whose values are hidden could move an estimate by half a standard error.

    Each is assumed to be off by an ordinary value. A 95% interval is about four standard errors wide, and
    still covers 92% when it is moved by half of one. An exact answer has no width, so any such record counts.
    """
    matters = hidden_per_match > 0 and hidden_per_match * abs(estimate) >= width / 8
    return Caveat.HIDDEN_VALUES if matters else None


def check_weights(strata: Iterable[Stratum]) -> Caveat | None:
    """Return a caveat if unequal probabilities leave part of the input with almost no chance."""
    seen = length = 0
    shortfall = variance = 0.0
    relative_weights = []
    for stratum in strata:
        seen += stratum.seen
        if not stratum.uniform:
            weights = 1 / stratum.probabilities
            shortfall += stratum.seen - float(weights.sum())
            variance += float(weights @ (weights - 1))
            if length < _MAX_CHECKED_RECORDS:
                relative_weights.append(weights * len(weights) / stratum.seen)
                length += len(weights)
    if not relative_weights:
        return None
    falls_short = shortfall > max(3 * math.sqrt(variance), 0.01 * seen)
    # Weights may be a little more skewed than values, because their true sum is known and is checked too.
    uneven = abs(_heaviness(np.concatenate(relative_weights), extra_skewness=0.07)) == 1
    return Caveat.UNEVEN_WEIGHTS if falls_short or uneven else None


def check_values(strata: Iterable[Stratum], *, summed: bool) -> tuple[Caveat | None, float]:
    """Return the caveat of a sum or a mean, and the standard errors to add above it (below, if negative).

    The mildest samples of a heavy tail look like a light one, and have the largest error, so the added errors
    grow steeply, to 48, as a sample nears the limit. Exact strata have no error, and are not checked.
    """
    pieces, length = [], 0
    for stratum in (s for s in strata if not s.exact):
        pieces.append(np.array([stratum.values, stratum.probabilities])[:, stratum.matches])
        length += pieces[-1].shape[1]
        if length >= _MAX_CHECKED_RECORDS:
            break
    if not pieces:
        return None, 0
    values, probabilities = np.concatenate(pieces, axis=1)
    if length < 15:  # So few matches cannot show the shape of a tail.
        return check_weights(strata) or Caveat.TOO_FEW, 0
    values = values / (np.abs(values).max() or 1)
    if summed and _values_follow_weights(pieces):
        return None, 0
    heaviness = min(_heaviness(values), _heaviness(values / probabilities), key=abs)
    caveat = check_weights(strata) or (Caveat.HEAVY_TAIL if abs(heaviness) == 1 else None)
    return caveat, math.copysign(48 * abs(heaviness) ** 5, heaviness)


def _values_follow_weights(pieces: list[Floats]) -> bool:
    """Return whether all records add about as much to a sum, so that no unsampled one could add more."""
    plain, weighted = 0.0, 0.0
    for values, probabilities in pieces:
        if (usable := (values != 0) & (probabilities < 1)).sum() > 1:
            logs = np.log(np.abs(values[usable]))
            plain += logs.var() * len(logs)
            weighted += (logs - np.log(-np.log1p(-probabilities[usable]))).var() * len(logs)
    return weighted < plain / 4


def _heaviness(numbers: Floats, extra_skewness: float = 0) -> float:
    """Rate the tail from 0 (light) to 1 (past the limit). A tail of low values gives a negative result."""
    # Repeated values count once, or else a flag that is mostly 0 would look like a heavy tail.
    ordered, repeats = np.unique(numbers, return_counts=True)
    if (n := len(ordered)) < 4:
        return 0
    ordered, i = ordered - ordered[n // 2], np.arange(n)
    b0, b1 = ordered.mean(), ordered @ i / (n * (n - 1))
    b2 = ordered @ (i * (i - 1)) / (n * (n - 1) * (n - 2))
    skewness = float((6 * b2 - 6 * b1 + b0) / (2 * b1 - b0))
    if repeats[-1 if skewness > 0 else 0] >= 5:
        return 0  # The extreme value recurs, so the tail has an end and the sample has found it.
    # L-skewness is 1/3 for an exponential and 0.6 for a Pareto tail of index 2. Small samples understate it.
    limit = max(0.25, 0.55 - 1.25 / math.sqrt(n)) + extra_skewness
    light = max(0.2, limit - 1.75 / math.sqrt(n))
    return math.copysign(min(1, max(0, abs(skewness) - light) / (limit - light)), skewness)
