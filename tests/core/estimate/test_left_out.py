"""An estimate that leaves out values which it cannot read is marked, unless the values are merely absent."""

import pytest
from msgspec.structs import replace

from kreservoir.core.estimate.profile import profile
from kreservoir.core.estimate.question import Question, answers
from tests.support.snapshots import snapshot

STATS = ["sum", "mean", "p50"]


def amounts(values, **options):
    return snapshot([{"amount": value} for value in values], **options)


def withholding(count, sample):
    hidden = (replace(record, withheld=True) for record in snapshot([None] * count).records)
    kept = sample.records[count:]
    probability = sample.records[0].probability
    return replace(sample, records=(*kept, *(replace(each, probability=probability) for each in hidden)))


@pytest.mark.parametrize("stat", STATS)
@pytest.mark.parametrize("seen", [None, 5000], ids=["exact", "sampled"])
@pytest.mark.parametrize("odd", ["(3.50)", "$4", "1,200", "12 ms", "NaN", True, [3], {"cents": 3}])
def test_a_value_that_is_not_a_number_marks_the_estimate(odd, seen, stat):
    found = amounts([*range(60), odd], seen=seen).estimate(stat, "value:amount")
    assert (found.matches, found.missing, found.reliable) == (60, 1, False)
    assert "some values of value:amount are not numbers" in found.advice


def test_the_marked_sum_is_that_of_the_numbers_and_a_filter_lifts_the_mark():
    sample = amounts([10, "2.5", "(3.50)"])
    assert sample.estimate("sum", "value:amount").estimate == 12.5
    found = sample.estimate("sum", "value:amount", where=["value:amount>0", "value:amount!=(3.50)"])
    assert (found.estimate, found.reliable) == (12.5, True)


@pytest.mark.parametrize("stat", STATS)
@pytest.mark.parametrize("empty", [{}, {"amount": None}, {"amount": ""}, {"amount": " "}, None])
def test_an_absent_null_or_blank_value_does_not(empty, stat):
    found = snapshot([{"amount": 1}, {"amount": 3}, empty]).estimate(stat, "value:amount")
    assert (found.missing, found.reliable) == (1, True)


@pytest.mark.parametrize("question", [("count",), ("share",), ("sum", "value:amount"), ("mean", "value:n")])
def test_so_does_a_value_that_a_filter_cannot_compare_with_a_number(question):
    sample = snapshot([{"amount": amount, "n": 1} for amount in (-1, 5, "(3.50)")])
    found = sample.estimate(*question, where="value:amount<0")
    assert (found.matches, found.reliable) == (1, False)
    assert "value:amount are not numbers" in found.advice


@pytest.mark.parametrize("where", ["value:amount=5", "value:amount in 5,6", "value:amount<a", "value:gone>0"])
def test_a_filter_that_needs_no_number_or_finds_no_value_marks_nothing(where):
    assert amounts([5, "(3.50)"]).estimate("count", "value:amount", where=where).reliable


@pytest.mark.parametrize("total", [False, True])
def test_only_the_group_that_has_such_a_value_is_marked(total):
    rows = [("eu", 1), ("eu", "(3.50)"), ("us", 2), ("za", "(1)")]
    sample = snapshot([{"at": at, "amount": amount} for at, amount in rows])
    question = Question.parse("count", where="value:amount>0", by="value:at")
    found = {each.group: each.result.reliable for each in answers(question, [sample], total)}
    assert found == {b"eu": False, b"us": True, b"za": False}


@pytest.mark.parametrize("stat", STATS)
@pytest.mark.parametrize("hidden", [{"amount": "[redacted]"}, {"amount": 7, "padding": "." * 2000}])
def test_an_answer_is_not_exact_if_a_record_hides_its_value(hidden, stat):
    found = snapshot([{"amount": 1}, {"amount": 3}, hidden], max_record_bytes=1024).estimate(
        stat, "value:amount"
    )
    assert (found.reliable, "truncated, redacted or withheld" in found.advice) == (False, True)


@pytest.mark.parametrize("stat", STATS)
def test_in_a_real_sample_hidden_values_count_only_once_they_could_move_the_estimate(stat):
    sample = amounts([n * 37 % 100 for n in range(100)], seen=10_000)
    assert withholding(1, sample).estimate(stat, "value:amount").reliable
    assert not withholding(20, sample).estimate(stat, "value:amount").reliable


def test_a_count_is_not_marked_for_hidden_values_because_its_interval_allows_for_them():
    found = withholding(1, amounts([1, 2, 3])).estimate("count", where="value:amount>0")
    assert (found.low, found.high, found.reliable) == (2, 3, True)


def test_a_histogram_says_how_many_values_it_leaves_out():
    [field] = profile(amounts([*map(str, range(20)), "(3.50)", "(1)", None])).fields
    assert (sum(part.share.matches for part in field.histogram), field.not_numbers) == (20, 2)
