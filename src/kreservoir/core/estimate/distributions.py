"""The few distribution functions that intervals need. SciPy has them, at many times this package's size."""

import math
from bisect import bisect_left
from collections.abc import Callable
from functools import lru_cache
from statistics import NormalDist

import numpy as np


def beta_cdf(x: float, a: float, b: float) -> float:
    """Return the regularised incomplete beta function, by its continued fraction (Lentz's method)."""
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
    """Return the value that a standard normal variable exceeds with probability `tail`."""
    return -NormalDist().inv_cdf(tail)


@lru_cache(maxsize=16384)
def t_quantile(tail: float, freedom: float) -> float:
    """Return the value that Student's t exceeds with probability `tail`, which must be below a half."""
    if freedom > 1e6:  # With more degrees of freedom, t is the normal distribution to five digits.
        return normal_quantile(tail)
    # Bisection needs a bounded range, so it solves for the angle atan(t / sqrt(freedom)) and not for t.
    angle = _bisect(lambda u: beta_cdf(math.cos(u * math.pi / 2) ** 2, freedom / 2, 0.5) <= 2 * tail)
    return math.sqrt(freedom) * math.tan(angle * math.pi / 2)


def share_lower_bound(matches: float, size: float, tail: float) -> float:
    """Return the Clopper-Pearson lower bound on a share. The counts need not be whole."""
    if matches <= 0:
        return 0.0
    return _bisect(lambda share: beta_cdf(share, matches, size - matches + 1) >= tail)


@lru_cache(maxsize=16384)
def count_lower_bound(matches: int, sampled: int, seen: int, tail: float) -> int:
    """Return the exact (hypergeometric) lower bound on the matches among `seen`, from a uniform sample."""
    possible = range(matches, seen - (sampled - matches) + 1)
    index = bisect_left(possible, True, key=lambda n: chance_of_at_least(matches, sampled, n, seen) > tail)
    return possible[index]


def chance_of_at_least(matches: int, sampled: int, marked: int, seen: int) -> float:
    """Return the hypergeometric upper tail. Using the ratios of its terms keeps huge counts accurate."""
    fewest = max(0, sampled - (seen - marked))
    i = np.arange(fewest, min(sampled, marked), dtype=np.float64)
    ratios = (marked - i) * (sampled - i) / ((i + 1) * (seen - marked - sampled + i + 1))
    logs = np.concatenate(([0.0], np.cumsum(np.log(ratios))))
    terms = np.exp(logs - logs.max())
    return float(terms[max(0, matches - fewest) :].sum() / terms.sum())


def _bisect(reached: Callable[[float], bool]) -> float:
    """Return the point in (0, 1) from which `reached` is true."""
    low, high = 0.0, 1.0
    for _ in range(44):
        middle = (low + high) / 2
        low, high = (low, middle) if reached(middle) else (middle, high)
    return (low + high) / 2
