"""Seeded chi-square tests of the samplers, and of faulty ones to show that the tests can tell."""

import random
from collections import Counter
from functools import partial
from itertools import combinations, permutations

import numpy as np
import pytest
from scipy.stats import chisquare

from kreservoir import Reservoir, sample
from kreservoir.core import rank

TRIALS = 4000
FAIR, UNFAIR = 1e-3, 1e-6
"""A fair sampler must have a p-value above the first, and a faulty one below the second."""
SIZES = [(2, 1), (5, 2), (6, 3), (7, 6)]


def algorithm_r(n, k, seed):
    return sample(iter(range(n)), k, seed=seed)


def ranks(n, k, seed):
    return np.argsort(rank.hashes(rank.salt(str(seed), "t", 0), np.arange(n)))[:k].tolist()


def ranks_across_partitions(n, k, seed):
    """Every partition has the same offsets, and only the salt keeps them apart."""
    salts = np.array([rank.salt(str(seed), "t", i % 3) for i in range(n)], np.uint64)
    return np.argsort(rank.hashes(salts, np.arange(n) // 3))[:k].tolist()


def merged_reservoirs(n, k, seed):
    first, second = Reservoir(k, seed=seed, stream=0), Reservoir(k, seed=seed, stream=1)
    first.extend(range(n // 3))
    second.extend(range(n // 3, n))
    return first.merge(second).items


def replacing(chance, n, k, seed):
    rng, kept = random.Random(seed), list(range(k))
    for seen in range(k + 1, n + 1):
        if rng.random() < chance(k, seen):
            kept[rng.randrange(k)] = seen - 1
    return kept


def consecutive(n, k, seed):
    start = random.Random(seed).randrange(n)
    return [(start + i) % n for i in range(k)]


def p_values(choose, n, k):
    """Return the p-value of the positions chosen, and the p-value of the whole subsets."""
    samples = [tuple(sorted(choose(n, k, seed))) for seed in range(TRIALS)]
    positions = Counter(position for chosen in samples for position in chosen)
    subsets = Counter(samples)
    assert set(subsets) <= set(combinations(range(n), k))
    # No position is drawn twice, so the counts vary less than a multinomial's by (n - k) / (n - 1).
    expected = TRIALS * k / n
    deviations = np.array([positions[i] - expected for i in range(n)]) * np.sqrt((n - 1) / (n - k))
    return (
        chisquare(expected + deviations).pvalue,
        chisquare([subsets[subset] for subset in combinations(range(n), k)]).pvalue,
    )


@pytest.mark.parametrize(("n", "k"), SIZES)
@pytest.mark.parametrize("choose", [algorithm_r, ranks, ranks_across_partitions, merged_reservoirs])
def test_every_position_and_every_subset_is_equally_likely(choose, n, k):
    assert min(p_values(choose, n, k)) > FAIR


@pytest.mark.parametrize(("n", "k"), SIZES)
@pytest.mark.parametrize(
    "chance", [lambda k, n: (k - 1) / n, lambda k, n: k / (n - 1)], ids=["(k-1)/n", "k/(n-1)"]
)
def test_the_same_tests_reject_the_classic_faults(chance, n, k):
    assert max(p_values(partial(replacing, chance), n, k)) < UNFAIR


def test_the_faulty_sampler_is_fair_once_its_fault_is_removed():
    assert min(p_values(partial(replacing, lambda k, n: k / n), 5, 2)) > FAIR


def test_only_the_subsets_expose_a_sampler_whose_positions_are_fair():
    positions, subsets = p_values(consecutive, 5, 2)
    assert positions > FAIR
    assert subsets < UNFAIR


@pytest.mark.parametrize("scale", [1e-300, 1, 1e300])
def test_weighted_k_1_picks_in_proportion_to_weight(scale):
    shares = np.array([0.05, 0.15, 0.3, 0.5])
    picks = Counter(sample(range(4), 1, seed=seed, weights=shares * scale)[0] for seed in range(TRIALS))
    assert chisquare([picks[i] for i in range(4)], shares * TRIALS).pvalue > FAIR


@pytest.mark.parametrize("log_scale", [-690, 0, 690, 1.2e9], ids=["1e-300", "1", "1e300", "decades of decay"])
def test_weighted_ranks_pick_in_proportion_to_weight(log_scale):
    shares, trials = np.array([0.05, 0.15, 0.3, 0.5]), 200_000
    hashes = rank.hashes(rank.salt("weighted", "t", 0), np.arange(4 * trials))
    picks = rank.weighted_ranks(hashes, np.tile(np.log(shares) + log_scale, trials)).reshape(-1, 4).argmin(1)
    assert chisquare(np.bincount(picks), shares * trials).pvalue > FAIR


def test_each_further_weighted_pick_is_in_proportion_among_the_rest():
    shares = [0.2, 0.3, 0.5]
    picks = Counter(tuple(sample(range(3), 2, seed=seed, weights=shares)) for seed in range(TRIALS))
    orders = list(permutations(range(3), 2))
    expected = [TRIALS * shares[a] * shares[b] / (1 - shares[a]) for a, b in orders]
    assert chisquare([picks[order] for order in orders], expected).pvalue > FAIR
