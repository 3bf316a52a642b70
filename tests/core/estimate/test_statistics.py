"""A short run of the simulation that `make estimates` runs in full."""

import numpy as np
import pytest
from scipy.stats import hypergeom

from benchmarks.estimates import Case, simulate
from kreservoir.core.estimate.statistics import count
from kreservoir.core.estimate.strata import Stratum


@pytest.mark.parametrize("weights", [None, "unrelated"])
@pytest.mark.parametrize(("stat", "share"), [("count", 0.5), ("sum", 0.5), ("mean", 1), ("p50", 1)])
def test_bias_is_under_1_percent_and_intervals_cover_93_to_98(stat, share, weights):
    outcome = simulate(Case(stat, weights=weights, share=share), runs=1000)
    assert abs(outcome.bias) < 0.01
    assert 0.93 <= outcome.coverage <= 0.98
    assert outcome.marked < 0.1


@pytest.mark.parametrize("weights", [None, "unrelated"])
def test_a_rare_filter_is_not_over_confident(weights):
    assert simulate(Case("count", weights=weights, share=0.02), runs=300).coverage >= 0.95
    assert simulate(Case("sum", weights=weights, share=0.02), runs=100).marked == 1


@pytest.mark.parametrize("keys", [1, 5])
def test_a_share_within_a_group_is_covered(keys):
    outcome = simulate(Case("share", share=0.3, group=0.4, keys=keys), runs=200)
    assert (outcome.coverage >= 0.93, outcome.marked) == (True, 0)


@pytest.mark.parametrize(
    "case", [Case("sum", "lognormal 2"), Case("mean", "Pareto 1.2"), Case("sum", weights="30 half-lives")]
)
def test_what_the_sample_cannot_support_is_marked(case):
    assert simulate(case, runs=200).marked >= 0.99


def test_a_moderate_tail_is_covered_where_it_is_not_marked():
    outcome = simulate(Case("sum", "lognormal 1"), runs=500)
    assert outcome.unmarked > 100
    assert outcome.coverage >= 0.92


def test_a_heavy_tail_is_trusted_once_it_is_the_weight():
    outcome = simulate(Case("sum", "Pareto 1.2", weights="Pareto 1.2"), runs=200)
    assert (outcome.coverage >= 0.92, outcome.marked) == (True, 0)


@pytest.mark.parametrize(("k", "seen"), [(1, 7), (9, 10), (10, 20), (20, 300)])
def test_a_uniform_count_covers_95_percent_whatever_the_truth(k, seen):
    strata = [Stratum(seen, np.full(k, k / seen), np.arange(k) < m, np.zeros(k)) for m in range(k + 1)]
    intervals = [count([stratum], 0.025) for stratum in strata]
    for truth in range(seen + 1):
        holding = [m for m, (_, low, high, _) in enumerate(intervals) if low <= truth <= high]
        assert hypergeom.pmf(holding, seen, truth, k).sum() >= 0.95
