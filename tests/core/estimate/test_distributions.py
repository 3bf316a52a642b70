import pytest
from scipy import stats

from kreservoir.core.estimate.distributions import beta_cdf, count_lower_bound, share_lower_bound, t_quantile


@pytest.mark.parametrize("a", [0.01, 0.5, 3.7, 100, 1e7])
@pytest.mark.parametrize("b", [0.5, 1, 97.3, 1e7])
def test_the_beta_distribution_is_scipys(a, b):
    for x in (0, 1, *stats.beta.ppf([0.001, 0.3, 0.5, 0.975], a, b)):
        assert beta_cdf(x, a, b) == pytest.approx(stats.beta.cdf(x, a, b), abs=1e-6)


@pytest.mark.parametrize("freedom", [1, 1.5, 9, 99, 1e5, 1e9])
@pytest.mark.parametrize("tail", [0.4, 0.025, 0.00005])
def test_students_t_is_scipys(tail, freedom):
    assert t_quantile(tail, freedom) == pytest.approx(stats.t.isf(tail, freedom), rel=1e-5)


@pytest.mark.parametrize("matches", [0, 1, 30, 100])
def test_the_bound_on_a_share_is_clopper_and_pearsons(matches):
    expected = stats.binomtest(matches, 100).proportion_ci(0.95, "exact").low
    assert share_lower_bound(matches, 100, 0.025) == pytest.approx(expected, abs=1e-9)
    assert count_lower_bound(matches, 100, 10**15, 0.025) / 10**15 == pytest.approx(expected, abs=1e-9)


@pytest.mark.parametrize(("sampled", "seen"), [(1, 2), (9, 10), (10, 20), (10, 500)])
def test_the_bound_on_a_count_is_the_hypergeometric_one(sampled, seen):
    for matches in range(sampled + 1):
        plausible = stats.hypergeom.sf(matches - 1, seen, range(seen + 1), sampled) > 0.025
        assert count_lower_bound(matches, sampled, seen, 0.025) == plausible.argmax()
