"""The few distribution functions that intervals need. SciPy has them, at many times this package's size."""

import math
from bisect import bisect_left
from collections.abc import Callable
from functools import lru_cache
from statistics import NormalDist

import numpy as np

_NEARLY_NORMAL = 1e6
"""Degrees of freedom past which Student's t is the normal distribution to five digits."""


def beta_cdf(x: float, a: float, b: float) -> float:
    """The regularised incomplete beta function, by its continued fraction (Lentz's method)."""
    if not 0 < x < 1:
        return float(x >= 1)
    if x > (a + 1) / (a + b + 2):
        return 1 - _beta_tail(1 - x, b, a)
    return _beta_tail(x, a, b)


def _beta_tail(x: float, a: float, b: float) -> float:
    fraction, c, d = 1.0, 1.0, 0.0
    for step in range(1, 100_000):
        m = step // 2
        numerator = -(a + m) * (a + b + m) if step % 2 else m * (b - m)
        term = numerator * x / ((a + step - 1) * (a + step))
        d = 1 / (1 + term * d or 1e-300)
        c = 1 + term / c or 1e-300
        fraction *= c * d
        if abs(c * d - 1) < 1e-14:
            break
    log_beta = math.lgamma(a) + math.lgamma(b) - math.lgamma(a + b)
    return math.exp(a * math.log(x) + b * math.log1p(-x) - log_beta) / (a * fraction)


def normal_quantile(tail: float) -> float:
    """The value that is exceeded with probability `tail`."""
    return -NormalDist().inv_cdf(tail)


@lru_cache(maxsize=16384)
def t_quantile(tail: float, freedom: float) -> float:
    """The value that Student's t exceeds with probability `tail`, which is below a half."""
    if freedom > _NEARLY_NORMAL:
        return normal_quantile(tail)
    # Solved for the angle atan(t / sqrt(freedom)), which is bounded where t is not.
    turn = _solve(lambda u: beta_cdf(math.cos(u * math.pi / 2) ** 2, freedom / 2, 0.5) <= 2 * tail)
    return math.sqrt(freedom) * math.tan(turn * math.pi / 2)


def share_low(matches: float, size: float, tail: float) -> float:
    """Clopper and Pearson's lower bound on a share. The counts need not be whole."""
    if matches <= 0:
        return 0.0
    return _solve(lambda share: beta_cdf(share, matches, size - matches + 1) >= tail)


@lru_cache(maxsize=16384)
def count_low(matches: int, sampled: int, seen: int, tail: float) -> int:
    """The fewest matches among `seen` that give so many in a uniform sample with probability above `tail`."""
    possible = range(matches, seen - (sampled - matches) + 1)
    return possible[bisect_left(possible, True, key=lambda n: at_least(matches, sampled, n, seen) > tail)]


def at_least(matches: int, sampled: int, marked: int, seen: int) -> float:
    """The hypergeometric upper tail, from ratios of its terms, which stay accurate for huge counts."""
    fewest = max(0, sampled - (seen - marked))
    i = np.arange(fewest, min(sampled, marked), dtype=np.float64)
    ratios = (marked - i) * (sampled - i) / ((i + 1) * (seen - marked - sampled + i + 1))
    logs = np.concatenate(([0.0], np.cumsum(np.log(ratios))))
    terms = np.exp(logs - logs.max())
    return float(terms[max(0, matches - fewest) :].sum() / terms.sum())


def _solve(reached: Callable[[float], bool]) -> float:
    """The point in (0, 1) from which a condition holds."""
    low, high = 0.0, 1.0
    for _ in range(44):
        middle = (low + high) / 2
        low, high = (low, middle) if reached(middle) else (middle, high)
    return (low + high) / 2
