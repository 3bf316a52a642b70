import math
import statistics

import msgspec
import pytest
from scipy import stats

from kreservoir import Reservoir, Snapshot
from kreservoir.core.errors import BadSettings
from kreservoir.core.estimate.question import Question
from tests.support.snapshots import messages, snapshot


def of(numbers, **options):
    return snapshot([{"x": number} for number in numbers], **options)


def weighted(numbers, weights, k):
    reservoir = Reservoir(k, seed=1)
    reservoir.extend(numbers, weights)
    plain = of(reservoir.items, seen=reservoir.seen)
    pairs = zip(plain.records, reservoir.probabilities, strict=True)
    records = tuple(msgspec.structs.replace(record, probability=p) for record, p in pairs)
    return msgspec.structs.replace(plain, records=records)


def interval_of(estimate):
    return estimate.estimate, estimate.low, estimate.high


@pytest.mark.parametrize(
    ("stat", "truth"),
    [("count", 100), ("sum", 5050), ("mean", 50.5), ("median", 50), ("p7", 7), ("p99.9", 100), ("p0", 1)],
)
def test_a_sample_of_everything_is_exact(stat, truth):
    assert interval_of(of(range(1, 101)).estimate(stat, "value:x")) == (truth, truth, truth)


def test_a_uniform_sum_is_n_times_the_mean_with_the_finite_population_variance():
    numbers = [i % 2 * 10 for i in range(100)]
    estimate, low, high = interval_of(of(numbers, seen=400).estimate("sum", "value:x"))
    error = 400 * math.sqrt((1 - 100 / 400) * statistics.variance(numbers) / 100)
    assert estimate == 2000
    assert (high - estimate, estimate - low) == pytest.approx([stats.t.isf(0.025, 99) * error] * 2)


def test_a_weighted_sum_divides_each_value_by_its_probability():
    sample = weighted(range(1, 1001), float, 50)
    estimate, low, high = interval_of(sample.estimate("sum", "value:x"))
    assert estimate == pytest.approx(sum(each.value["x"] / each.probability for each in sample.records))
    assert low < 500_500 < high


@pytest.mark.parametrize("sample", [of(range(100), seen=2**40 + 1), weighted(range(1, 1001), float, 50)])
def test_the_count_of_everything_is_seen_exactly(sample):
    assert interval_of(sample.estimate("count")) == (sample.seen,) * 3


def test_counts_above_2_to_the_32_keep_their_interval():
    estimate = of(range(100), seen=10**13).estimate("count", where="value:x<30")
    low, high = stats.binomtest(30, 100).proportion_ci(0.95, "exact")
    assert interval_of(estimate) == pytest.approx((3e12, low * 1e13, high * 1e13))
    assert estimate.matches == 30


def test_no_match_still_has_an_upper_bound_on_the_count_and_claims_nothing_else():
    sample = of(range(100), seen=10**6)
    assert interval_of(sample.estimate("count", where="value:x<0")) == (0, 0, pytest.approx(36_217, abs=5))
    assert interval_of(sample.estimate("sum", "value:x", where="value:x<0")) == (0, None, None)
    for stat in ("mean", "p50"):
        assert interval_of(sample.estimate(stat, "value:x", where="value:x<0")) == (None, None, None)


@pytest.mark.parametrize("numbers", [[0.1], [0.1] * 7, [0] * 7])
@pytest.mark.parametrize("stat", ["sum", "mean"])
def test_a_sample_with_no_spread_gives_no_interval(stat, numbers):
    assert interval_of(of(numbers, seen=1000).estimate(stat, "value:x"))[1:] == (None, None)


def test_a_percentile_has_the_interval_of_the_order_statistics():
    assert interval_of(of(range(1, 101), seen=10**9).estimate("p50", "value:x")) == (50.5, 40, 61)


def test_a_percentile_beyond_the_sample_has_an_open_end():
    sample = of(range(1, 101), seen=10**6)
    assert interval_of(sample.estimate("p99.9", "value:x")) == (100, 99, None)
    assert interval_of(sample.estimate("p0.1", "value:x")) == (1, None, 2)


def test_a_higher_confidence_widens_the_interval():
    usual, wide = (of(range(100), seen=999).estimate("mean", "value:x", confidence=c) for c in (0.95, 0.999))
    assert wide.low < usual.low < usual.high < wide.high


@pytest.mark.parametrize("scale", [1e-300, 1e300])
def test_huge_and_tiny_values_neither_overflow_nor_vanish(scale):
    plain, scaled = (of([n * s for n in range(50)], seen=100).estimate("sum", "value:x") for s in (1, scale))
    assert [number / scale for number in interval_of(scaled)] == pytest.approx(interval_of(plain))


def test_a_sum_too_large_for_a_float_is_unknown():
    assert of([1.7e308, 1.6e308]).estimate("sum", "value:x").estimate is None


def test_unreadable_values_are_missing_and_not_zero():
    truncated = {"x": 1, "padding": "." * 2000}
    values = [
        {"x": 4},
        {"x": "8"},
        {"x": "NA"},
        {"x": "[redacted]"},
        {},
        b'{"x":1e999}',
        b"\xff",
        None,
        truncated,
    ]
    estimate = snapshot(values, max_record_bytes=1024).estimate("mean", "value:x")
    assert (estimate.estimate, estimate.matches, estimate.missing) == (6, 2, 7)
    assert snapshot(values[2:5]).estimate("sum", "value:x").estimate is None


@pytest.mark.parametrize("where", ["value:user.name=null", "value:user.name!=ann"])
def test_a_filter_on_a_hidden_field_is_undecided(where):
    truncated = {"user": {"name": "ann"}, "padding": "." * 2000}
    values = [
        {},
        {"user": {"name": "ann"}},
        {"user": {"name": "[redacted]"}},
        {"user": "[redacted]"},
        truncated,
    ]
    estimate = snapshot(values, max_record_bytes=1024).estimate("count", where=where)
    assert (interval_of(estimate), estimate.matches, estimate.missing) == ((1, 1, 4), 1, 3)


def test_every_kind_of_source_can_be_asked_about():
    sample = snapshot([{"x": 1}, {}], b'{"id":5}', headers=[("ms", b"1"), ("b", b"\xff"), ("ms", b"2.5")])
    assert sample.estimate("sum", "header:ms", where=["topic=in", "key:id=5", "header:b!=null"]).estimate == 5
    assert sample.estimate("count", "value:x").estimate == 1


def test_keys_are_pooled_by_what_each_record_stands_for():
    busy, quiet = of([9, 10, 11] * 10, key=b"busy", seen=970), of([1000] * 30, key=b"quiet")
    mean, median = (Question.parse(stat, "value:x").answer([busy, quiet]) for stat in ("mean", "p50"))
    assert (mean.estimate, median.estimate) == (pytest.approx(39.7), 10)
    assert mean.low < 39.7 < mean.high < 41


def test_snapshots_that_may_share_records_are_never_added():
    for pair in ([of([1]), of([1], sequence=2)], [of([1], window=0), of([1], key=b"b", window=1000)]):
        with pytest.raises(ValueError, match="may share records"):
            Question.parse("count").answer(pair)


def test_a_single_part_is_not_mistaken_for_a_sample():
    with pytest.raises(ValueError, match="join its parts"):
        Snapshot.parse(messages(range(20), message_bytes=1000)[0][1]).estimate("count")


def test_records_that_decay_left_no_chance_are_reported_and_widen_a_count():
    estimate = weighted(range(5000), lambda i: 2 ** (i / 10), 50).estimate("count", where="value:x<2500")
    assert estimate.matches == 0
    assert estimate.unreached > 4000
    assert estimate.low <= 2500 <= estimate.high


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (("avg", "value:x"), "not a statistic"),
        (("p999", "value:x"), "not a statistic"),
        (("sum",), "needs a source"),
        (("sum", "total"), "not a source"),
        (("count", None, "value:x"), "not a filter"),
        (("count", None, (), 95), "between 0 and 1"),
    ],
)
def test_a_malformed_question_is_explained(arguments, message):
    with pytest.raises(BadSettings, match=message):
        Question.parse(*arguments)
