"""Release 1 is killed in mid-stream, and the current code carries its sampler on."""

import json
import threading
from contextlib import contextmanager

import pytest

from tests.e2e.sampler import IMPATIENT, finals, orders, seen
from tests.support.record import Record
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
def test_the_current_code_carries_on_where_release_1_was_killed(make_sampler, released, tmp_path, rules):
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


def test_the_state_topic_of_release_1_is_enough_and_its_subscribers_read_on(sampler, released):
    sampler.feed([*orders(600), Record(None, b"text"), Record(b"\xff", b"\xfe", (("h", b"\xfd"),))])
    sampler.run_to_end(command=released.command)
    sampler.feed([*orders(600, seed=1), Record(None, None), Record(b"\xff", b"more")])
    sampler.run_to_end()

    assert sum(seen(sampler.audit()).values()) == 1204
    shown = sampler.command("show", command=released.command).stdout
    assert sum(json.loads(line)["seen"] for line in shown.splitlines()) == 1204


def test_in_a_rolling_upgrade_release_1_asks_for_it_and_no_snapshot_is_wrong(make_sampler, released):
    sampler = make_sampler(*IMPATIENT)
    sampler.feed(orders_at(0))
    old = sampler.start(command=released.command)
    sampler.wait_until_exact()
    assert "Upgrade them first" in sampler.command("forget", "--key=tenant-1", "--yes", status=1).stderr

    with steady_traffic(sampler, minute=0):
        sampler.replicas.remove(old)
        sampler.start()
        old.wait_for_exit(1)
    assert "format version 2, and this kreservoir reads only up to 1. Upgrade" in old.log
    sampler.wait_until_exact()


def test_the_masks_of_release_1_match_more_once_it_is_upgraded(make_sampler, released):
    sampler = make_sampler("--redact=value:email")
    sampler.feed([Record(b"k", b'{"email":"a@example.com"}'), Record(b"k", b'{"Email":"b@example.com"}')])
    sampler.run_to_end(command=released.command)
    assert "b@example.com" in sampler.command("show").stdout

    sampler.run_to_end()
    shown = json.loads(sampler.command("show").stdout)
    assert shown["seen"] == 2
    assert {value for record in shown["records"] for value in record["value"].values()} == {"[redacted]"}
