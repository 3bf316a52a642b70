"""Both versions sample the same input. Whatever a release wrote and served, the current code does too."""

import re
from typing import NamedTuple

import pytest

from tests.compatibility.comparison import in_parallel, json_lines, leaves, series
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


def metrics_of(replica, sampler):
    """Each series' name, type and labels, without the sampler's name and the product's version."""
    text = replica.get("/metrics")[1].replace(sampler.name, "NAME")
    return set(series(re.sub(r'\bversion="[^"]*"', 'version="any"', text)))


def snapshots_of(sampler):
    """The latest of each reservoir, with only the types of the fields that differ from run to run."""
    latest = {
        (each["key"], each["window"]["start"]): each for each in sampler.kafka.snapshots(sampler.output)
    }
    return leaves(latest, varying={"sampler", "generation", "sequence", "published_at"})


def observe(version, kafka, topic, directory):
    rules = Rules(unique("s"), size=5, seed="same", window=MINUTE, max_record_bytes=1024)
    with Sampler(kafka, rules, [topic], directory, "--top-keys=1", "--redact=header:absent") as sampler:
        replica = sampler.start(command=version.command).wait_until_ready()
        sampler.wait_until_exact()
        wait_for(lambda: "top_key_seen_records{" in replica.get("/metrics")[1], "the busiest key")
        assert replica.get("/healthz")[0] == 200
        metrics = metrics_of(replica, sampler)
        replica.stop()
        estimates = sampler.command("estimate", "count", command=version.command).stdout
        table = sampler.command("show", "--format=csv", command=version.command).stdout
        columns = table.splitlines()[0].split(",")
        return Output(metrics, snapshots_of(sampler), leaves(json_lines(estimates)), columns)


@pytest.fixture
def topic(kafka):
    topic = kafka.create_topic(partitions=1)
    kafka.produce(topic, [record._replace(timestamp=T0) for record in INPUT])
    return topic


def test_metrics_snapshots_estimates_and_columns_keep_all_they_had(released, kafka, topic, tmp_path):
    promised, current = in_parallel(lambda it: observe(it, kafka, topic, tmp_path), [released, CURRENT])
    assert ("kreservoir_consumer_lag_records", "gauge", "partition=0", f"topic={topic}") in promised.metrics
    assert {"key_encoding", "truncated", "value_bytes"} <= {leaf[-2] for leaf in promised.snapshots}
    assert (0, "matches", "1") in promised.estimates

    assert not promised.metrics - current.metrics
    assert not promised.snapshots - current.snapshots
    assert not promised.estimates - current.estimates
    assert [column for column in current.columns if column in promised.columns] == promised.columns
