"""A release stops or is killed in mid-stream, and the current code carries its sampler on."""

import json
import threading
from contextlib import contextmanager

import pytest

from tests.e2e.sampler import IMPATIENT, finals, orders, seen
from tests.support.audit import Incomplete
from tests.support.record import Record
from tests.support.release import release
from tests.support.waiting import wait_for

T0 = 1_700_000_040_000
"""A whole minute."""
MINUTE = 60_000


def orders_at(minute, count=600, seed=0):
    return [record._replace(timestamp=T0 + minute * MINUTE) for record in orders(count, keys=20, seed=seed)]


@contextmanager
def steady_traffic(sampler, minute):
    stop, producer = threading.Event(), sampler.kafka.producer()

    def feed():
        while not stop.wait(0.1):
            sampler.kafka.produce(sampler.topic, orders_at(minute, count=30), producer)

    feeder = threading.Thread(target=feed)
    feeder.start()
    try:
        yield
    finally:
        stop.set()
        feeder.join()


@pytest.mark.parametrize(
    "rules",
    [{}, {"window": 2 * MINUTE, "slide": MINUTE, "weight_by": "value:total"}],
    ids=["all-time", "windowed"],
)
def test_the_current_code_carries_on_where_a_release_was_killed(make_sampler, released, tmp_path, rules):
    sampler = make_sampler(*IMPATIENT, "--idle-timeout=never", **rules)
    store = ("--state-dir", tmp_path / "store")
    sampler.feed(orders_at(0) + orders_at(3, seed=1))
    old = sampler.start(*store, command=released.command)
    before = sampler.wait_until_exact(until=lambda history: finals(history) or not rules)

    with steady_traffic(sampler, minute=3):
        published = old.metric("snapshots_published_total")
        wait_for(lambda: old.metric("snapshots_published_total") > published, "another snapshot")
        old.kill()
    sampler.feed(orders_at(3, seed=2))
    state_bytes = sum(len(each.value or b"") for each in sampler.kafka.read(f"{sampler.name}.state"))

    new = sampler.start(*store)
    sampler.wait_until_exact()
    assert new.metric("restored_bytes_total") < state_bytes, "the old store was rebuilt, not used"
    new.stop()

    # Without the store, the same reservoirs have to come from the state topic.
    sampler.feed(orders_at(3, seed=3) + orders_at(10, seed=4))
    sampler.start()
    after = sampler.wait_until_exact(until=lambda history: before.keys() <= finals(history) or not rules)
    assert all(seen(after)[each] > seen(before)[each] for each in before.keys() - finals(before))


def test_the_state_topic_of_a_release_is_enough_and_its_subscribers_read_on(sampler, released):
    sampler.feed([*orders(600), Record(None, b"text"), Record(b"\xff", b"\xfe", (("h", b"\xfd"),))])
    sampler.run_to_end(command=released.command)
    sampler.feed([*orders(600, seed=1), Record(None, None), Record(b"\xff", b"more")])
    sampler.run_to_end()

    assert sum(seen(sampler.audit()).values()) == 1204
    shown = sampler.command("show", command=released.command).stdout
    assert sum(json.loads(line)["seen"] for line in shown.splitlines()) == 1204


def test_flushes_that_format_2_left_unmerged_are_merged(make_sampler, handover):
    first, second = handover
    sampler = make_sampler(*IMPATIENT, "--idle-timeout=never", window=MINUTE, weight_by="value:total")
    sampler.feed(orders_at(0) + orders_at(3, seed=1))
    old = sampler.start("--interval=1h", command=first).wait_until_ready()
    sampler.wait_for_metric("records_consumed_total", 1200)
    old.kill()
    assert not sampler.kafka.snapshots(sampler.output)

    new = sampler.start(command=second)
    sampler.wait_until_exact(until=lambda history: len(finals(history)) == 20)
    assert new.metric("records_consumed_total") == 0, "the input was read again"


def test_changes_that_refresh_held_back_in_format_2_are_published(make_sampler, handover):
    first, second = handover
    sampler = make_sampler(*IMPATIENT, size=100, half_life=60 * MINUTE)
    sampler.feed(orders(1000, keys=1))
    sampler.run_to_end(command=first)
    old = sampler.start("--refresh=1h", command=first)
    sampler.feed(orders(5, keys=1))
    sampler.wait_for_metric("reservoir_seen_records", 1005)
    old.kill()
    with pytest.raises(Incomplete):
        sampler.audit()
    positions = sampler.kafka.read(f"{sampler.name}.positions")
    assert any("merged" in json.loads(it.value) for it in positions if it.key.startswith(b"published/"))

    sampler.start(command=second)
    sampler.wait_until_exact()


def test_format_1_is_given_no_erasure_rule(sampler):
    sampler.feed(orders_at(0))
    sampler.run_to_end(command=release(1).command)
    sampler.command("forget", "--key=tenant-1", "--yes", status=1)
    assert not any(it.key.startswith(b"order/") for it in sampler.kafka.read(f"{sampler.name}.positions"))


def test_in_a_rolling_upgrade_a_release_asks_for_it_and_no_snapshot_is_wrong(
    make_sampler, released, format_version
):
    sampler = make_sampler(*IMPATIENT)
    sampler.feed(orders_at(0))
    old = sampler.start(command=released.command)
    sampler.wait_until_exact()

    with steady_traffic(sampler, minute=0):
        sampler.replicas.remove(old)
        sampler.start()
        old.wait_for_exit(1)
    refusal = f"format version 3, and this kreservoir reads only up to {format_version}. Upgrade"
    assert refusal in old.log
    assert refusal in sampler.run_to_end(command=released.command, status=1).stderr
    sampler.wait_until_exact()


def test_the_masks_of_format_1_match_more_once_it_is_upgraded(make_sampler):
    sampler = make_sampler("--redact=value:email")
    sampler.feed([Record(b"k", b'{"email":"a@example.com"}'), Record(b"k", b'{"Email":"b@example.com"}')])
    sampler.run_to_end(command=release(1).command)
    assert "b@example.com" in sampler.command("show").stdout

    sampler.run_to_end()
    shown = json.loads(sampler.command("show").stdout)
    assert shown["seen"] == 2
    assert {value for record in shown["records"] for value in record["value"].values()} == {"[redacted]"}
