import random
from dataclasses import astuple

import numpy as np
import pytest
from msgspec.structs import replace
from scipy import stats

from kreservoir.core.errors import BadSettings
from kreservoir.core.estimate import strata
from kreservoir.core.estimate.question import Question, answers
from kreservoir.edges.store.spill import SpillFile
from tests.support.snapshots import snapshot

ORDERS = [{"at": "eu", "x": 1}, {"at": "eu", "x": 5}, {"at": "us", "x": 2}, {"x": 4}]


def lines(snapshots, *question, total=False, **options):
    return [each.as_dict() for each in answers(Question.parse(*question, **options), snapshots, total)]


@pytest.mark.parametrize(
    ("question", "estimates"),
    [
        (("count",), {None: 1, "eu": 2, "us": 1}),
        (("sum", "value:x"), {None: 4, "eu": 6, "us": 2}),
        (("mean", "value:x", "value:x<3"), {"eu": 1, "us": 2}),
        (("p100", "value:x"), {None: 4, "eu": 5, "us": 2}),
        (("share",), {None: 0.25, "eu": 0.5, "us": 0.25}),
        (("share", None, "value:x>3"), {None: 1, "eu": 0.5, "us": 0}),
    ],
)
def test_each_group_gets_its_estimate(question, estimates):
    found = lines([snapshot(ORDERS)], *question, by="value:at")
    assert [(each["group"], each["estimate"]) for each in found] == list(estimates.items())
    assert all(each["reliable"] and each["low"] == each["high"] for each in found)


def test_a_group_is_estimated_as_the_filter_for_it_would_be():
    keys = [
        snapshot([{"at": n % step, "x": n} for n in range(60)], b"%d" % step, seen=900) for step in (2, 3)
    ]
    for group in lines(keys, "sum", "value:x", by="value:at", total=True):
        assert [group] == [
            each | {"group": group["group"]}
            for each in lines(keys, "sum", "value:x", f"value:at={group['group']}", total=True)
        ]


def test_a_share_has_the_binomial_interval_of_the_records_that_it_is_of():
    sample = snapshot([{"at": n % 2, "x": n} for n in range(100)], seen=10**9)
    [whole] = lines([sample], "share", None, "value:x<20")
    half, _ = lines([sample], "share", None, "value:x<20", by="value:at")
    for line, size in ((whole, 100), (half, 50)):
        expected = stats.binomtest(size // 5, size).proportion_ci(0.95, "exact")
        assert (line["estimate"], line["low"], line["high"]) == pytest.approx((0.2, *expected), abs=1e-5)


def test_a_withheld_record_is_counted_and_may_be_in_any_group():
    sample = snapshot([*ORDERS, None])
    sample = replace(sample, records=(*sample.records[:-1], replace(sample.records[-1], withheld=True)))
    *_, us = lines([sample], "count", by="value:at")
    assert [us[name] for name in ("low", "high", "missing", "withheld")] == [1, 2, 1, 1]
    assert [(each["estimate"], each["withheld"]) for each in lines([sample], "count")] == [(5, 1)]


def test_an_unreliable_estimate_names_the_setting_that_would_help():
    rng = random.Random(1)
    sample = snapshot([{"x": rng.paretovariate(1.2)} for _ in range(100)], seen=10_000)
    for stat, setting in (("sum", "--weight-by value:x"), ("p99.9", "--size")):
        [line] = lines([sample], stat, "value:x")
        assert (line["reliable"], setting in line["advice"]) == (False, True)
    assert "advice" not in lines([sample], "p50", "value:x")[0]


@pytest.mark.parametrize("values", [[0] * 90 + [1] * 10, [1, 2, 5, 10, 50] * 20])
def test_a_few_repeated_values_are_no_heavy_tail(values):
    assert snapshot([{"x": x} for x in values], seen=10_000).estimate("mean", "value:x").reliable


@pytest.mark.parametrize("stat", ["count", "share", "sum", "mean", "p0", "p50", "p90", "p100"])
def test_a_total_is_the_same_when_it_spills_to_disk(stat, monkeypatch):
    rng = random.Random(2)
    keys = [
        snapshot([{"x": rng.randrange(300)} for _ in range(10)], b"%d" % n, seen=rng.choice([10, 10, 47]))
        for n in range(60)
    ]
    question = Question.parse(stat, "value:x", "value:x>20")
    expected = question.answer(keys)
    monkeypatch.setattr(strata, "BLOCK_RECORDS", 25)
    [total] = answers(question, iter(keys), True, SpillFile())
    assert astuple(total.result) == pytest.approx(astuple(expected))


def test_a_percentile_over_many_blocks_is_exact(monkeypatch):
    monkeypatch.setattr(strata, "BLOCK_RECORDS", 20)
    numbers = np.random.default_rng(3).integers(0, 90, 400).astype(float)
    values = strata.WeightedValues(((part, np.ones(10)) for part in numbers.reshape(-1, 10)), SpillFile())
    places = range(1, 402, 8)
    found = [values.smallest_where(lambda cumulative, place=place: cumulative >= place) for place in places]
    assert found == [sorted(numbers)[min(place, 400) - 1] for place in places]


def test_a_filtered_snapshot_and_a_share_of_nothing_are_refused():
    sample = snapshot(ORDERS)
    with pytest.raises(BadSettings, match="no longer a fair sample"):
        lines([replace(sample, records=sample.records[:1])], "count")
    with pytest.raises(BadSettings, match="share needs something to match"):
        Question.parse("share")


def test_an_interval_reaches_below_zero_only_if_a_sampled_value_does():
    samples = (snapshot([{"x": x} for x in (first, *range(20), 9999)], seen=999) for first in (0, -1))
    positive, mixed = (each.estimate("mean", "value:x").low for each in samples)
    assert mixed < positive == 0


def test_a_source_that_no_record_has_is_not_blamed_on_the_size():
    assert "check the source" in snapshot(ORDERS, seen=999).estimate("sum", "value:typo").advice
