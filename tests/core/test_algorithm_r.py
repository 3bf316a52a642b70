import random
import weakref

import pytest

from kreservoir import sample


@pytest.mark.parametrize("weights", [None, lambda item: item + 1])
@pytest.mark.parametrize(("n", "k"), [(0, 3), (2, 3), (3, 3), (4, 3), (5, 0)])
def test_it_returns_k_distinct_items_or_all_there_are(n, k, weights):
    chosen = sample(iter(range(n)), k, weights=weights)
    assert len(chosen) == len(set(chosen) & set(range(n))) == min(n, k)


@pytest.mark.parametrize("weights", [None, lambda item: 2])
def test_it_never_holds_many_more_than_k_items(weights):
    class Item:
        pass

    alive, most = weakref.WeakSet(), 0

    def items():
        nonlocal most
        for _ in range(5000):
            alive.add(item := Item())
            most = max(most, len(alive))
            yield item

    assert len(sample(items(), 10, weights=weights)) == 10
    assert most <= 13


@pytest.mark.parametrize("weights", [None, lambda item: 2])
def test_a_seed_fixes_the_sample_and_leaves_the_global_generator_alone(weights):
    def draw(seed):
        return sample(range(1000), 10, seed=seed, weights=weights)

    state = random.getstate()
    assert draw(0) == draw(0) != draw("other")
    assert draw(None) != draw(None)
    assert random.getstate() == state


def test_a_wrong_k_is_refused():
    with pytest.raises(ValueError, match="k must be"):
        sample([1], -1)
    with pytest.raises(TypeError):
        sample([1], 1.5)
