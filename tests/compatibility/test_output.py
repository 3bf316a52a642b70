"""Both versions sample the same input. Whatever release 1 wrote and served, the current code does too."""

import json
from typing import NamedTuple

import pytest
from prometheus_client.parser import text_string_to_metric_families

from tests.e2e.sampler import Sampler, orders
from tests.support.kafka import unique
from tests.support.oracle import Rules
from tests.support.record import Record
from tests.support.release import CURRENT
from tests.support.waiting import wait_for

T0 = 1_700_000_040_000
MINUTE = 60_000

INPUT = [
    *orders(60, keys=2),
    Record(None, b"text"),
    Record(b"\xff", b"\xfe", (("plain", b"abc"), ("binary", b"\xfd"), ("empty", None))),
    Record(b"tombstone", None),
    Record(b"long", b"x" * 5000),
]


class Output(NamedTuple):
    metrics: set[tuple]
    snapshots: set[tuple]
    estimates: set[tuple]
    columns: list[str]


def leaves(value, path=()):
    """Every scalar and empty container of a JSON value, after the names and indexes that lead to it."""
    if not value or not isinstance(value, dict | list):
        return {(*path, json.dumps(value))}
    members = value.items() if isinstance(value, dict) else enumerate(value)
    return {leaf for name, member in members for leaf in leaves(member, (*path, name))}


def metrics_of(replica):
    """Each series' name, type and label names, with the values of the labels that are enumerations."""
    return {
        (each.name, family.type, *sorted(each.labels), each.labels.get("reason"), each.labels.get("stage"))
        for family in text_string_to_metric_families(replica.get("/metrics")[1])
        for each in family.samples
    }


def snapshots_of(sampler):
    """The latest of each reservoir, with only the types of the fields that differ from run to run."""
    latest = {
        (each["key"], each["window"]["start"]): each for each in sampler.kafka.snapshots(sampler.output)
    }
    for snapshot in latest.values():
        for field in ("sampler", "generation", "sequence", "published_at"):
            snapshot[field] = type(snapshot[field]).__name__
    return leaves(latest)


def observe(version, kafka, topic, directory):
    rules = Rules(unique("s"), size=5, seed="same", window=MINUTE, max_record_bytes=1024)
    with Sampler(kafka, rules, [topic], directory, "--top-keys=1") as sampler:
        replica = sampler.start(command=version.command).wait_until_ready()
        sampler.wait_until_exact()
        wait_for(lambda: "top_key_seen_records{" in replica.get("/metrics")[1], "the busiest key")
        assert replica.get("/healthz")[0] == 200
        metrics = metrics_of(replica)
        replica.stop()
        estimates = sampler.command("estimate", "count", command=version.command).stdout.splitlines()
        table = sampler.command("show", "--format=csv", command=version.command).stdout
        columns = table.splitlines()[0].split(",")
        return Output(metrics, snapshots_of(sampler), leaves(list(map(json.loads, estimates))), columns)


@pytest.fixture
def topic(kafka):
    topic = kafka.create_topic(partitions=1)
    kafka.produce(topic, [record._replace(timestamp=T0) for record in INPUT])
    return topic


def test_metrics_snapshots_estimates_and_columns_keep_all_they_had(released, kafka, topic, tmp_path):
    promised, current = (observe(version, kafka, topic, tmp_path) for version in (released, CURRENT))
    assert ("kreservoir_consumer_lag_records", "gauge", "partition", "topic", None, None) in promised.metrics
    assert {"key_encoding", "truncated", "value_bytes"} <= {leaf[-2] for leaf in promised.snapshots}
    assert (0, "matches", "1") in promised.estimates

    assert not promised.metrics - current.metrics
    assert not promised.snapshots - current.snapshots
    assert not promised.estimates - current.estimates
    assert [column for column in current.columns if column in promised.columns] == promised.columns
