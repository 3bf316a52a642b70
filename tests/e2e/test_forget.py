"""Changing a sampler in place, `forget` and `--expire`, as a user meets them."""

import json

import pytest

from tests.e2e.sampler import as_json
from tests.support.erasure_audit import audit_lives
from tests.support.record import Record
from tests.support.waiting import wait_for

T0 = 1_700_000_040_000
MINUTE = 60_000


def customers(count, minute=0):
    return [
        Record(
            b"tenant-%d" % (n % 3),
            as_json(email=f"user{n % 4}@example.com", n=n),
            timestamp=T0 + minute * MINUTE,
        )
        for n in range(count)
    ]


def lives(sampler):
    return audit_lives(sampler.rules, sampler.kafka.read(sampler.topic), sampler.kafka.read(sampler.output))


def latest(sampler):
    return {place: each[-1].snapshots[-1] for place, each in lives(sampler).items() if not each[-1].tombstone}


def sampled(snapshots):
    return [record for snapshot in snapshots.values() for record in snapshot["records"]]


def test_a_replica_with_older_settings_follows_a_mask_and_a_size_that_another_brings(sampler):
    sampler.feed(customers(120))
    old = sampler.start()
    sampler.wait_until_exact()

    sampler.run_to_end("--redact=value:email", "--size=3")
    swept = latest(sampler)
    assert {(each["seen"], each["size"]) for each in swept.values()} == {(40, 3)}
    sampler.feed(customers(1200))
    wait_for(
        lambda: sum(each["seen"] for each in latest(sampler).values()) == 1320, "the old replica", every_s=0.5
    )

    assert {record["value"]["email"] for record in sampled(swept) + sampled(latest(sampler))} == {
        "[redacted]"
    }
    old.stop()
    refusal = sampler.run_to_end(status=2).stderr
    assert "--size was 3 and is now 5" in refusal
    assert "value:email" in refusal


def test_forget_erases_a_key_and_withholds_records_until_the_rule_is_cancelled(make_sampler):
    sampler = make_sampler(size=8)
    sampler.feed(customers(120))
    replica = sampler.start()
    sampler.wait_until_exact()

    assert "--yes" in sampler.command("forget", "--key=tenant-1", status=2).stderr
    [order] = map(json.loads, sampler.command("forget", "--key=tenant-1", "--yes").stdout.splitlines())
    sampler.command("forget", "value:email=user2@example.com", "--yes")
    assert latest(sampler).keys() == {(b"tenant-0", None), (b"tenant-2", None)}
    sampler.feed(customers(120))
    sampler.wait_for_metric("records_skipped_total", 40, reason="forgotten")
    wait_for(lambda: {each["seen"] for each in latest(sampler).values()} == {80}, "the rest", every_s=0.5)
    assert {record["value"] and record["value"]["email"] for record in sampled(latest(sampler))} == {
        None,
        *(f"user{n}@example.com" for n in (0, 1, 3)),
    }

    listed = sampler.command("forget", "--list").stdout
    assert [json.loads(line)["source"] for line in listed.splitlines()] == ["--key", "value:email"]
    orders = b"".join(
        it.value for it in sampler.kafka.read(f"{sampler.name}.positions") if it.key.startswith(b"order/")
    )
    for text in ("tenant-1", "user2"):
        assert text not in listed + orders.decode() + replica.log

    sampler.command("forget", "--lift", order["id"], "--yes")
    sampler.feed(customers(12))
    wait_for(
        lambda: latest(sampler).get((b"tenant-1", None), {}).get("seen") == 4,
        "the key to return",
        every_s=0.5,
    )
    sampler.command("verify")


def test_a_rule_without_a_replica_is_left_to_the_next_start_which_amends_final_windows(make_sampler):
    sampler = make_sampler(window=MINUTE)
    sampler.feed(customers(12) + customers(12, minute=5))
    sampler.run_to_end()
    assert [each["final"] for each in latest(sampler).values()].count(True) == 3

    for order in ("--key=tenant-1", "value:email=user2@example.com"):
        assert "no replica is running" in sampler.command("forget", order, "--yes", status=1).stderr
    sampler.run_to_end()

    after = latest(sampler)
    assert sorted(
        (key, each["final"], each.get("amended", False), each["seen"]) for (key, _), each in after.items()
    ) == [(key, final, final, 4) for key in (b"tenant-0", b"tenant-2") for final in (False, True)]
    assert "user2" not in json.dumps(sampled(after))
    assert sum(record.get("withheld", False) for record in sampled(after)) == 4


def test_forget_warns_that_a_part_of_a_compound_key_matches_nothing(make_sampler):
    sampler = make_sampler(key_by=("key", "value:total"))
    sampler.run_to_end()
    for key, warned in (("tenant-1", True), ('["tenant-1","5"]', False)):
        done = sampler.command("forget", "--key", key, "--yes", status=1)
        assert ("each key is a JSON array of key and value:total" in done.stderr) == warned


def test_an_idle_key_expires_and_starts_afresh_when_it_returns(sampler):
    sampler.feed(customers(300))
    sampler.start("--expire=3s")
    wait_for(
        lambda: sampler.output in sampler.kafka.topics() and len(lives(sampler)) == 3, "the keys", every_s=0.5
    )
    sampler.wait_for_metric("reservoirs_expired_total", 3)
    sampler.feed(customers(6))
    wait_for(lambda: all(len(each) == 2 for each in lives(sampler).values()), "their return", every_s=0.5)

    for first, second in lives(sampler).values():
        assert (first.snapshots[-1]["seen"], second.snapshots[-1]["seen"]) == (100, 2)
        assert {start for start, _ in second.snapshots[0]["offsets"][sampler.topic].values()} == {100}


def test_a_sampler_that_holds_nothing_takes_any_new_definition(sampler):
    sampler.feed(customers(30))
    sampler.run_to_end("--where=value:n<0", "--shards=2", "--size=1")
    sampler.run_to_end()

    assert sum(each[-1]["seen"] for each in sampler.audit().values()) == 30
    assert "--size was 5 and is now 6" in sampler.run_to_end("--size=6", status=2).stderr


@pytest.mark.parametrize(
    ("arguments", "status", "words"),
    [
        ((), 2, "takes one of"),
        (("--key=a", "--list"), 2, "takes one of"),
        (("--key=a", "--yes"), 1, "there is no sampler"),
    ],
)
def test_forget_names_a_mistake(sampler, arguments, status, words):
    assert words in sampler.command("forget", *arguments, status=status).stderr
