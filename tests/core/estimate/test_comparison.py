import random

import msgspec
import pytest

from kreservoir import Reservoir
from kreservoir.core.estimate.comparison import compare
from tests.support.snapshots import snapshot

TRIALS = 100


def request(rng, errors=0.05, slower=0.0, coupons=0.3):
    return {
        "status": 500 if rng.random() < errors else 200,
        "ms": round(rng.lognormvariate(3 + slower, 1), 1),
        "country": rng.choices("abcdefgh", range(8, 0, -1))[0],
        **({"coupon": rng.choice("xy")} if rng.random() < coupons else {}),
        **{f"flag{n}": rng.random() < 0.5 for n in range(8)},
    }


def uniform(rng, size=100, seen=10**6, **traits):
    return snapshot([request(rng, **traits) for _ in range(size)], seen=seen)


def weighted_by_ms(rng):
    reservoir = Reservoir(60, seed=rng.randrange(2**32))
    reservoir.extend([round(rng.lognormvariate(3, 1), 1) + 0.1 for _ in range(600)], float)
    plain = snapshot([request(rng) | {"ms": ms} for ms in reservoir.items], seen=reservoir.seen)
    pairs = zip(plain.records, reservoir.probabilities, strict=True)
    return msgspec.structs.replace(
        plain, records=tuple(msgspec.structs.replace(record, probability=p) for record, p in pairs)
    )


def differing(first, second):
    return [field.source for field in compare(first, second).fields if field.differs]


@pytest.mark.parametrize(
    ("planted", "source"),
    [({"errors": 0.4}, "value:status"), ({"slower": 0.8}, "value:ms"), ({"coupons": 0}, "value:coupon")],
)
def test_a_planted_difference_is_found_and_no_other(planted, source):
    rng = random.Random(1)
    assert differing(uniform(rng), uniform(rng, **planted)) == [source]


@pytest.mark.parametrize(
    "pair",
    [
        pytest.param(lambda rng: (uniform(rng), uniform(rng)), id="two busy keys"),
        pytest.param(lambda rng: (uniform(rng), uniform(rng, 15, seen=15)), id="a key that is known whole"),
        pytest.param(
            lambda rng: (uniform(rng, 60, seen=60), weighted_by_ms(rng)), id="weights that go with a field"
        ),
    ],
)
@pytest.mark.slow
def test_equal_streams_raise_an_alarm_in_at_most_a_twentieth_of_trials(pair):
    rng = random.Random(2)
    assert sum(bool(differing(*pair(rng))) for _ in range(TRIALS)) <= 0.05 * TRIALS


def test_the_same_gap_is_no_finding_among_many_more_fields():
    def sample(ones, others):
        return snapshot(
            [{"x": n < ones, **{f"f{i}": n % 2 for i in range(others)}} for n in range(100)], seen=999
        )

    assert differing(sample(30, 0), sample(50, 0)) == ["value:x"]
    assert differing(sample(30, 50), sample(50, 50)) == []


def test_a_finding_says_what_differs_and_by_how_much():
    first, second = (
        snapshot([{"s": 500}] * n + [{"s": 200}] * (50 - n) + [{"s": 404}] * 50) for n in (2, 40)
    )
    [field] = compare(first, second).fields
    largest = field.largest
    assert (largest.where, largest.first.estimate, largest.second.estimate) == (("value:s=500",), 0.02, 0.4)


def test_the_key_itself_and_a_clock_come_after_real_findings():
    def sample(key, start, errors):
        values = [{"tenant": key, "at": start + n, "failed": n * 37 % 100 < errors} for n in range(100)]
        return snapshot(values, key.encode())

    fields = compare(sample("a", 0, 5), sample("b", 1000, 40)).fields
    assert fields[0].source == "value:failed"
    assert {field.source: field.expected for field in fields[1:]} == {
        "value:tenant": "key",
        "value:at": "time",
    }


def test_an_empty_sample_differs_in_nothing():
    some = snapshot([{"a": 1}] * 9)
    assert compare(some, msgspec.structs.replace(some, records=())).fields == []


def test_a_comparison_says_how_many_fields_it_left_out():
    first, second = (snapshot([{f"{side}{n}": 1 for n in range(110)}] * 5) for side in "ab")
    found = compare(first, second)
    assert (len(found.fields), found.fields_left_out) == (200, 20)
