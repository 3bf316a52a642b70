"""Each service of docs/brokers.md, as a stand-in in front of real Kafka: its start, and its bound."""

import json
import math
from collections import Counter
from contextlib import ExitStack
from pathlib import Path

import pytest
import yaml

from tests.e2e.sampler import Sampler, orders, seen
from tests.support import services
from tests.support.kafka import unique
from tests.support.oracle import Rules
from tests.support.process import kreservoir
from tests.support.services import Service, in_front_of, reconcile_like_strimzi
from tests.support.waiting import wait_for

HOUR, DAY = 3600, 86_400
GZIP = "-Xcompression.type=gzip"
WITHOUT_DELETE_RECORDS = Service(missing_requests=[services.DELETE_RECORDS])


@pytest.fixture
def sampler_on(kafka, tmp_path):
    """Return a function that makes a sampler of 500 orders. Only its commands go through the stand-in."""
    with ExitStack() as stack:

        def make(service, *flags):
            front = stack.enter_context(in_front_of(kafka, service))
            sampler = Sampler(front, Rules(unique("s"), size=5), [kafka.create_topic()], tmp_path, *flags)
            kafka.produce(sampler.topic, orders(500))
            return stack.enter_context(sampler)

        yield make


def bound_findings(sampler):
    rows = map(json.loads, kreservoir("check", "--format=json", *sampler.flags).stdout.splitlines())
    return [(row["status"], row["detail"]) for row in rows if row["subject"] == "erasure bound"]


def warnings(log):
    return [line for line in log.splitlines() if "warn" in line.lower()]


@pytest.mark.parametrize(
    ("service", "flags", "seconds", "words"),
    [
        (Service(), [], 16 * HOUR + 60, "is 16h1m, which meets --erase-within 1d"),
        (services.CONFLUENT_CLOUD, [], 22 * HOUR + 60, "is 22h1m, which meets"),
        (services.MSK_EXPRESS, [], 14 * DAY + 14 * HOUR + 60, "is 14d14h1m, which is longer than"),
        (services.REDPANDA, [], 16 * HOUR, "is 16h, which meets"),
        (services.OLD_REDPANDA, [], math.inf, "the brokers have no setting max.compaction.lag.ms"),
        (services.TIERED_REDPANDA, [], math.inf, "Tiered Storage v1"),
        (services.WARPSTREAM, [], math.inf, "the brokers have no setting max.compaction.lag.ms"),
        (services.EVENT_HUBS, [GZIP], math.inf, "the brokers have no setting max.compaction.lag.ms"),
        (Service(missing_requests=[services.DESCRIBE_CONFIGS]), [], math.inf, "report no settings"),
    ],
    ids=[
        *("kafka", "confluent cloud", "msk express", "redpanda", "old redpanda", "tiered redpanda"),
        *("warpstream", "event hubs", "no DescribeConfigs"),
    ],
)
def test_it_starts_and_check_the_log_and_the_metric_agree_on_the_bound(
    sampler_on, service, flags, seconds, words
):
    sampler = sampler_on(service, *flags)
    status = "ok" if seconds <= DAY else "warning"
    [(predicted_status, predicted)] = bound_findings(sampler)
    replica = sampler.start()
    assert sum(seen(sampler.wait_until_exact()).values()) == 500

    assert replica.metric("erasure_bound_seconds") == seconds
    assert replica.metric("erase_within_seconds") == DAY
    assert words in replica.log
    assert bool(warnings(replica.log)) == (status == "warning"), replica.log
    [(observed_status, observed)] = bound_findings(sampler)
    assert predicted_status == observed_status == status
    assert words in predicted
    assert words in observed
    assert "once a replica has started" in predicted
    assert "once a replica" not in observed


def test_a_refused_value_is_replaced_by_the_nearest_allowed_on_topics_that_exist(sampler_on, kafka):
    sampler = sampler_on(services.CONFLUENT_CLOUD, "--erase-within=12h")
    kafka.create_topic(sampler.output, 2, {"cleanup.policy": "compact"})
    log = sampler.run_to_end().stderr

    nearest = {
        "segment.ms": "14400000",
        "max.compaction.lag.ms": "21600000",
        "delete.retention.ms": "14400000",
    }
    assert nearest.items() <= kafka.topic_config(sampler.output).items()
    assert "max.compaction.lag.ms=4320000, but only 21600000, on" in log
    assert "the erasure bound is 16h1m, which is longer than --erase-within 12h" in log


def test_a_setting_that_the_brokers_ignore_is_not_logged_as_set(sampler_on, kafka):
    sampler = sampler_on(services.OLD_REDPANDA)
    kafka.create_topic(sampler.output, 2, {"cleanup.policy": "compact"})
    log = sampler.run_to_end().stderr

    assert f"set segment.ms=3600000, delete.retention.ms=28800000 on {sampler.output}" in log
    assert "the brokers accept it, and then ignore it" in log


def test_the_bound_follows_a_topic_operator_that_removes_and_then_declares_the_settings(sampler_on, kafka):
    sampler = sampler_on(Service(), "--erase-within=32s")
    kafka.create_topic(sampler.output, 2, {"cleanup.policy": "compact"})
    replica = sampler.start().wait_until_ready()
    bound = replica.metric("erasure_bound_seconds")
    assert bound < 32

    reconcile_like_strimzi(kafka, sampler.output, {"cleanup.policy": "compact"})
    wait_for(lambda: replica.metric("erasure_bound_seconds") == math.inf, "the bound to be lost")
    assert "KafkaTopic" in replica.log
    (status, present), (_, promised) = bound_findings(sampler)
    assert status == "warning"
    assert "if their settings stay" in promised

    advice = [each.split() for each in present.split("; ")]
    declared = {
        words[words.index("should") - 4]: words[words.index("most") + 1].strip(".") for words in advice
    }
    reconcile_like_strimzi(kafka, sampler.output, declared | {"cleanup.policy": "compact"})
    wait_for(lambda: replica.metric("erasure_bound_seconds") == bound, "the bound to hold again")


def test_a_replica_says_that_counts_are_at_risk_when_the_state_topic_gets_a_retention(sampler_on, kafka):
    sampler = sampler_on(Service(), "--erase-within=32s")
    replica = sampler.start().wait_until_ready()
    kafka.configure_topic(f"{sampler.name}.state", {"cleanup.policy": "compact,delete"})
    wait_for(lambda: "cleanup.policy=compact,delete, which would lose counts" in replica.log, "the error")


def test_the_kafka_topic_of_the_strimzi_example_keeps_the_bound(sampler_on, kafka):
    resources = (Path(__file__).parents[2] / "deploy/examples/strimzi-resources.yaml").read_text()
    [declared] = [it["spec"]["config"] for it in yaml.safe_load_all(resources) if it["kind"] == "KafkaTopic"]
    sampler = sampler_on(Service())
    sampler.run_to_end()
    as_created = kafka.topic_config(sampler.output)
    reconcile_like_strimzi(kafka, sampler.output, declared)

    assert kafka.topic_config(sampler.output) == as_created
    assert bound_findings(sampler) == [("ok", "the erasure bound is 16h1m, which meets --erase-within 1d")]


def test_event_hubs_refusing_the_default_codec_names_the_setting(sampler_on):
    assert "compression.type=gzip" in sampler_on(services.EVENT_HUBS).run_to_end(status=1).stderr


@pytest.mark.parametrize(
    "service",
    [WITHOUT_DELETE_RECORDS, services.WARPSTREAM, services.EVENT_HUBS],
    ids=["kafka", "warp", "hubs"],
)
def test_without_delete_records_retention_bounds_the_shuffle_topic(sampler_on, kafka, service):
    sampler = sampler_on(service, GZIP)
    log = sampler.run_to_end().stderr

    config = kafka.topic_config(f"{sampler.name}.shuffle")
    assert (config["retention.ms"], config["cleanup.policy"]) == (str(16 * HOUR * 1000), "delete")
    assert "no DeleteRecords, so a retention of 16h erases the sampled records" in log
    assert "Kafka 2.5" not in log
    assert ("which meets --erase-within" in log) == (service is WITHOUT_DELETE_RECORDS)


def test_the_older_alter_request_keeps_the_settings_that_it_does_not_change(sampler_on, kafka):
    sampler = sampler_on(services.WARPSTREAM)
    own = {"cleanup.policy": "compact,delete", "retention.ms": "123456789"}
    kafka.create_topic(sampler.output, 2, own)
    sampler.run_to_end()
    assert (own | {"delete.retention.ms": "28800000"}).items() <= kafka.topic_config(sampler.output).items()


def crash_and_let_the_shuffle_topic_expire(kafka, sampler, replica):
    """Do what retention does while every replica is down. Some of it must be past the checkpoints."""
    replica.kill()
    shuffle = f"{sampler.name}.shuffle"
    ends, merged = kafka.ends(shuffle), kafka.committed(f"{sampler.name}.merge", shuffle)
    assert all(merged[partition] < end for partition, end in ends.items())
    for partition, end in ends.items():
        kafka.delete_records(shuffle, partition, end)
    kafka.produce(sampler.topic, orders(300, seed=1))


def test_a_sampler_goes_on_when_retention_took_only_flushes_that_cover_no_input(sampler_on, kafka):
    sampler = sampler_on(WITHOUT_DELETE_RECORDS)
    sampler.run_to_end()
    replica = sampler.start("--interval=1h")
    wait_for(lambda: replica.metric("commits_total", stage="scan"), "the first flush")
    crash_and_let_the_shuffle_topic_expire(kafka, sampler, replica)

    sampler.run_to_end()
    assert sum(seen(sampler.audit()).values()) == 800


def test_a_sampler_stops_and_publishes_nothing_wrong_when_retention_took_counts(sampler_on, kafka):
    sampler = sampler_on(WITHOUT_DELETE_RECORDS)
    sampler.run_to_end()
    kafka.produce(sampler.topic, orders(200, seed=2))
    replica = sampler.start("--interval=1h")
    sampler.wait_until_exact()  # A shard's new owner publishes at once, and then waits for the interval.
    published = Counter(kafka.read(sampler.output))  # Partitions are read in no order.
    kafka.produce(sampler.topic, orders(100, seed=3))
    sampler.wait_for_metric("records_consumed_total", 300)
    crash_and_let_the_shuffle_topic_expire(kafka, sampler, replica)

    assert "the shuffle topic lost the flushes in between" in sampler.run_to_end(status=1).stderr
    assert Counter(kafka.read(sampler.output)) == published
