"""A short run of the simulation that `make estimates` runs in full."""

import numpy as np
import pytest
from scipy.stats import hypergeom

from benchmarks.estimates import Case, simulate
from kreservoir.core.estimate.statistics import Stratum, count


@pytest.mark.parametrize("weights", [None, "unrelated"])
@pytest.mark.parametrize(("stat", "share"), [("count", 0.5), ("sum", 0.5), ("mean", 1), ("p50", 1)])
def test_bias_is_under_1_percent_and_intervals_cover_93_to_98(stat, share, weights):
    outcome = simulate(Case(stat, weights=weights, share=share), runs=1000)
    assert abs(outcome.bias) < 0.01
    assert 0.93 <= outcome.coverage <= 0.98
    assert outcome.open == 0


@pytest.mark.parametrize("weights", [None, "unrelated"])
@pytest.mark.parametrize("stat", ["count", "sum"])
def test_a_rare_filter_is_not_over_confident(stat, weights):
    assert simulate(Case(stat, weights=weights, share=0.02), runs=300).coverage >= 0.95


@pytest.mark.parametrize(("k", "seen"), [(1, 7), (9, 10), (10, 20), (20, 300)])
def test_a_uniform_count_covers_95_percent_whatever_the_truth(k, seen):
    strata = [Stratum(seen, np.full(k, k / seen), np.arange(k) < m, np.zeros(k)) for m in range(k + 1)]
    intervals = [count([stratum], 0.025) for stratum in strata]
    for truth in range(seen + 1):
        holding = [m for m, (_, low, high) in enumerate(intervals) if low <= truth <= high]
        assert hypergeom.pmf(holding, seen, truth, k).sum() >= 0.95
