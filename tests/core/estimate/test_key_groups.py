"""A group that is one key, or several whole keys, is estimated from the reservoirs of those keys alone."""

import random
from dataclasses import astuple

import pytest
from msgspec.structs import replace

from kreservoir.core.estimate import strata
from kreservoir.core.estimate.question import Question, answers
from kreservoir.edges.store.spill import SpillFile
from tests.support.snapshots import snapshot

SEEN = {"busy": 4_000_000, "middling": 250, "quiet": 5}
QUESTIONS = [
    ("share", None, "value:status>=500"),
    ("share", "value:ms"),
    ("count", None, "value:status>=200"),
    ("count",),
    ("sum", "value:ms"),
    ("mean", "value:ms"),
    ("p50", "value:ms"),
]


def requests(tenant, seen, key=None, **fields):
    rng = random.Random(tenant)
    values = [
        {"tenant": tenant, "status": 500 if seen > 1000 and n < 6 else 200, "ms": rng.randint(1, 99)} | fields
        for n in range(min(seen, 100))
    ]
    return snapshot(values, key or tenant.encode(), seen=seen)


def by_group(samples, *question, by, total=True, key_by=("key",), **options):
    samples = [replace(each, key_by=tuple(key_by)) for each in samples]
    found = answers(Question.parse(*question, by=by), samples, total, **options)
    return {each.group and each.group.decode(): each.result for each in found}


@pytest.fixture(scope="module")
def tenants():
    return [requests(*each) for each in SEEN.items()]


def test_a_busy_key_does_not_widen_the_share_of_another(tenants):
    found = by_group(tenants, "share", None, "value:status>=500", by="key")
    assert [(found[key].low, found[key].high) for key in ("middling", "quiet")] == [(0, 0.028), (0, 0)]


@pytest.mark.parametrize("question", QUESTIONS)
@pytest.mark.parametrize(
    ("by", "key_by", "total"),
    [
        ("key", ["key"], True),
        ("key", ["key"], False),
        ("value:tenant", ["value:tenant"], True),
        ("value:tenant", ["value:tenant"], False),
    ],
)
def test_a_group_that_is_a_key_has_the_estimate_of_that_key(tenants, question, by, key_by, total):
    own = {each.key: Question.parse(*question).answer([each]) for each in tenants}
    assert by_group(tenants, *question, by=by, total=total, key_by=key_by) == own


@pytest.mark.parametrize("question", QUESTIONS)
@pytest.mark.parametrize(
    ("key", "by", "key_by"),
    [
        ('["%s","%s"]', "value:tenant", ["value:tenant", "value:zone"]),
        ('{"tenant":"%s","zone":"%s"}', "key:tenant", ["key"]),
    ],
)
def test_a_group_that_is_a_part_of_the_key_has_the_total_of_its_keys(question, key, by, key_by, monkeypatch):
    samples = {
        tenant: [requests(tenant, seen, (key % (tenant, zone)).encode(), zone=zone) for zone in "ab"]
        for tenant, seen in SEEN.items()
    }
    expected = {tenant: Question.parse(*question).answer(own) for tenant, own in samples.items()}
    monkeypatch.setattr(strata, "BLOCK_RECORDS", 150)
    mixed = [own[zone] for zone in range(2) for own in samples.values()]
    found = by_group(mixed, *question, by=by, key_by=key_by, spill=SpillFile())
    assert list(found) == list(expected)
    assert all(astuple(found[tenant]) == pytest.approx(astuple(expected[tenant])) for tenant in found)


@pytest.mark.parametrize(
    "question", [("count", None), ("sum", "value:ms"), ("mean", "value:ms"), ("p50", "value:ms")]
)
@pytest.mark.parametrize("key", ["middling", "quiet"])
@pytest.mark.parametrize(("source", "key_by"), [("key", ["key"]), ("value:tenant", ["value:tenant"])])
def test_a_total_whose_filter_passes_one_key_has_the_estimate_of_that_key(
    tenants, question, key, source, key_by
):
    where = [f"{source}={key}", "value:ms>9"]
    [own] = (Question.parse(*question, where).answer([each]) for each in tenants if each.key == key)
    assert by_group(tenants, *question, where, by=None, key_by=key_by) == {None: own}


def test_a_share_of_one_keys_records_is_still_a_share_of_all_records(tenants):
    found = by_group(tenants, "share", None, ["key=middling", "value:status>=500"], by=None)[None]
    assert (found.low, found.high) == (0, pytest.approx(7 / sum(SEEN.values())))
    assert by_group(tenants, "share", None, "key=quiet", by="value:status")["200"].estimate < 1e-5


def test_a_filter_on_another_field_leaves_out_no_key(tenants):
    def most(samples, **options):
        return by_group(samples, "count", None, "value:tenant=quiet", by=None, **options)[None].high

    assert most(tenants, key_by=["value:tenant"]) == 5
    assert most(tenants) > 1000
    assert most(tenants, key_by=["value:owner"]) > 1000


def test_the_share_of_each_key_in_all_records_is_exact(tenants):
    found = by_group(tenants, "share", by="key")
    shares = {key: (seen / sum(SEEN.values()),) * 3 for key, seen in SEEN.items()}
    assert {key: astuple(each)[:3] for key, each in found.items()} == shares


def test_a_withheld_record_belongs_to_the_group_of_its_own_key(tenants):
    hidden = snapshot([None], b"erased")
    hidden = replace(hidden, records=(replace(hidden.records[0], withheld=True),))
    found = by_group([*tenants, hidden], "count", by="value:tenant", key_by=["value:tenant"])
    assert {key: (each.low, each.high) for key, each in found.items()} == {
        key: (seen, seen) for key, seen in (SEEN | {"erased": 1}).items()
    }


def test_a_group_without_a_match_still_gets_no_count(tenants):
    assert list(by_group(tenants, "count", None, "value:status>=500", by="key")) == ["busy"]


def test_other_keys_may_hold_a_group_unless_the_key_is_known_and_seen_to_decide_it(tenants):
    def may_be_in_the_busy_key(samples, **options):
        return by_group(samples, "count", by="value:tenant", **options)["quiet"].high > 1000

    stray = snapshot([{"tenant": "busy"}], b"other")
    assert not may_be_in_the_busy_key(tenants, key_by=["value:tenant"])
    assert may_be_in_the_busy_key(tenants)
    assert may_be_in_the_busy_key([*tenants, stray], key_by=["value:tenant"])
    assert may_be_in_the_busy_key([stray, *tenants], key_by=["value:tenant"])
    assert may_be_in_the_busy_key(tenants, key_by=["value:owner"])


@pytest.mark.parametrize(
    ("key", "value", "total"),
    [(None, {}, True), (b"us", {"billed_in": "us"}, False)],
    ids=["null", "one key"],
)
def test_a_field_that_happens_to_equal_the_key_is_not_taken_for_it(key, value, total):
    sample = snapshot([value] * 100, key, seen=10_000)
    [found] = by_group([sample], "count", by="value:billed_in", total=total).values()
    assert found.low < 9700


@pytest.mark.parametrize("strays", [0, 0.003], ids=["the key", "nearly the key"])
def test_the_intervals_of_groups_cover_the_truth(strays):
    """With strays, a few records of the busy key belong to the small group, and most samples miss them."""
    rng = random.Random(1)
    populations = {
        key: [
            {"g": "small", "bad": 1} if rng.random() < share else {"g": key, "bad": int(rng.random() < 0.2)}
            for _ in range(seen)
        ]
        for key, seen, share in (("busy", 20_000, strays), ("small", 150, 0))
    }
    small = [value["bad"] for values in populations.values() for value in values if value["g"] == "small"]
    key_by = ["key" if strays else "value:g"]
    covered = {"count": 0, "share": 0}
    for _ in range(200):
        samples = [
            snapshot(rng.sample(values, 50), key.encode(), seen=len(values))
            for key, values in populations.items()
        ]
        for stat, truth in (("count", sum(small)), ("share", sum(small) / len(small))):
            found = by_group(samples, stat, None, "value:bad=1", by="value:g", key_by=key_by)["small"]
            covered[stat] += found.low <= truth <= found.high
    assert min(covered.values()) >= 0.93 * 200
