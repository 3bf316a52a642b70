"""A rank is a pseudo-random number for each record. A reservoir keeps the records with the smallest ranks.

A rank depends only on the seed and on the record's topic, partition, offset and weight, so every replica, and
every replay after a crash, gives a record the same rank. docs/fairness.md shows why this is a fair sample.
"""

import hashlib
import math
import struct
from functools import lru_cache

import numpy as np
from numpy.typing import NDArray

Ranks = NDArray[np.uint64]
"""Uniform sampling ranks by `hashes`, and weighted sampling by `as_integers(weighted_ranks(...))`."""

_SIGN_BIT = 1 << 63


@lru_cache(maxsize=65536)
def salt(seed: str, topic: str, partition: int) -> int:
    return int.from_bytes(hashlib.sha256(f"{seed}/{topic}/{partition}".encode()).digest()[:8], "big")


def hashes(salts: int | NDArray[np.uint64], offsets: NDArray[np.int64]) -> NDArray[np.uint64]:
    """Return, for each offset n, the n-th output of the SplitMix64 generator that starts from the salt."""
    z = (offsets.astype(np.uint64) + np.uint64(1)) * np.uint64(0x9E3779B97F4A7C15) + np.uint64(salts)
    z = (z ^ (z >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    z = (z ^ (z >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return z ^ (z >> np.uint64(31))


def decay(times_ms: NDArray[np.int64], half_life_ms: int) -> NDArray[np.float64]:
    """Return the logarithm of a weight that doubles every half-life. The weight itself would overflow."""
    return times_ms / 1000 * math.log(2) / (half_life_ms / 1000)


def weighted_ranks(hashes: NDArray[np.uint64], log_weights: NDArray[np.float64]) -> NDArray[np.float64]:
    """Turn each hash into the logarithm of an exponential variable whose rate is the record's weight."""
    uniform = ((hashes >> np.uint64(12)) + 0.5) / 2.0**52
    return np.log(-np.log1p(-uniform)) - log_weights


def as_integers(logarithms: NDArray[np.float64]) -> Ranks:
    """Map floats to integers in the same order: flip all bits of a negative one, and the sign of others."""
    bits = (logarithms + 0.0).view(np.int64)  # The addition turns -0.0 into 0.0.
    return (bits ^ (bits >> 63 | -_SIGN_BIT)).view(np.uint64)


def as_logarithm(rank: int) -> float:
    """Undo `as_integers`."""
    bits = rank ^ (_SIGN_BIT if rank & _SIGN_BIT else 2 * _SIGN_BIT - 1)
    return float(struct.unpack(">d", bits.to_bytes(8))[0])


def inclusion_probability(log_weight: float, threshold: float) -> float:
    """Return the chance that a record of this weight ranks below `threshold`, the (k+1)-th smallest rank."""
    # exp() overflows a little past 709, long after the result has rounded to 1.
    return -math.expm1(-math.exp(min(log_weight + threshold, 700.0)))
