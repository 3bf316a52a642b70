import copy
import math
import pickle
import statistics

import pytest

from kreservoir import Reservoir


def filled(items, k=5, weights=None, **options):
    reservoir = Reservoir(k, **options)
    reservoir.extend(items, weights)
    return reservoir


@pytest.mark.parametrize(("n", "probability"), [(0, 1), (4, 1), (5, 1), (6, 5 / 6), (2000, 5 / 2000)])
def test_it_keeps_k_items_each_with_probability_k_over_n(n, probability):
    reservoir = filled({"n": i} for i in range(n))
    assert (reservoir.seen, len(reservoir), len(list(reservoir))) == (n, min(n, 5), min(n, 5))
    assert reservoir.probabilities == [probability] * min(n, 5)


def test_a_smaller_sample_is_a_prefix_of_a_larger_one():
    assert filled(range(2000), 3, seed=1).items == filled(range(2000), 30, seed=1).items[:3]


def test_merging_gives_one_sample_in_any_order():
    def part(i):
        return filled(range(100 * i, 100 * i + 10**i), weights=lambda item: item + 1, seed=1, stream=i)

    forward, backward = part(0).merge(part(1)).merge(part(2)), part(2).merge(part(1).merge(part(0)))
    assert (forward.items, forward.probabilities) == (backward.items, backward.probabilities)
    assert forward.seen == 111


def test_reservoirs_that_drew_the_same_numbers_are_not_merged():
    first, second = filled(range(9)), filled(range(9))
    first.merge(second)
    same_seed = (filled(range(9), seed=1), filled(range(9, 18), seed=1))
    for one, other in (same_seed, (first, second), (first, first), (second, copy.deepcopy(second))):
        before = one.items, one.seen
        with pytest.raises(ValueError, match="own `stream`"):
            one.merge(other)
        assert (one.items, one.seen) == before


def test_sizes_must_be_positive_and_agree():
    with pytest.raises(ValueError, match="k must be"):
        Reservoir(0)
    with pytest.raises(ValueError, match="different sizes"):
        Reservoir(1).merge(Reservoir(2))


def test_a_pickled_reservoir_goes_on_where_it_stopped():
    resumed = pickle.loads(pickle.dumps(filled(range(100), seed=1)))
    resumed.extend(range(100, 1000))
    assert resumed.items == filled(range(1000), seed=1).items


def test_weighted_probabilities_give_unbiased_totals():
    """With the k-th rank as the threshold, this count would be a quarter too high."""
    samples = (filled(range(1, 21), weights=lambda item: item + 5, seed=seed) for seed in range(2000))
    counts = [sum(1 / p for p in reservoir.probabilities) for reservoir in samples]
    assert statistics.mean(counts) == pytest.approx(20, rel=0.04)


def test_weights_may_span_six_hundred_orders_of_magnitude():
    reservoir = filled("abcde", 4, [1e-300, 1e300, 1, 1e-300, 1e150], seed=1)
    assert reservoir.items[:3] == ["b", "e", "c"]
    assert reservoir.probabilities[:3] == [1, 1, 1]
    assert 0 < reservoir.probabilities[3] < 1


@pytest.mark.parametrize("weight", [0, -1, math.nan, math.inf])
def test_a_bad_weight_is_refused_and_not_counted(weight):
    reservoir = Reservoir(1)
    with pytest.raises(ValueError, match="finite number above 0"):
        reservoir.add("x", weight)
    assert reservoir.seen == 0


def test_there_must_be_a_weight_for_each_item():
    with pytest.raises(ValueError, match="shorter"):
        filled("abc", weights=[1, 2])
