"""What each command does when a registry, which answers as Karapace does, withholds a topic's schemas."""

import json

import pytest

from tests.e2e.sampler import as_json, seen
from tests.support.process import kreservoir
from tests.support.record import Record
from tests.support.registry import Karapace
from tests.support.schemas import record_schema
from tests.support.waiting import wait_for

EU = as_json(region="eu")
BAD = Record(None, b"\0\0\0\x7f\x7fprivate")
KEYED = {"key_by": ("value:region",)}


@pytest.fixture
def registry():
    with Karapace() as registry:
        yield registry


def visit(registry, subject):
    """Register a schema under the subject, and return a record of it."""
    schema = record_schema(f"V{len(subject)}", region="string") | {"doc": subject}
    return Record(None, registry.add(subject, json.dumps(schema))["id"].to_bytes(5) + b"\4eu")


def decoded(sampler):
    return [each._replace(value=EU) for each in sampler.kafka.read(*sampler.topics)]


def counts(sampler):
    return {each["key"]: each["seen"] for each in sampler.kafka.snapshots(sampler.output)}


def test_a_missing_right_pauses_one_topic_which_resumes_by_itself(registry, make_sampler, kafka):
    allowed, hidden = kafka.create_topic(partitions=1), kafka.create_topic(partitions=2)
    sampler = make_sampler("--schema-registry", registry.url, topics=[allowed, hidden], **KEYED)
    for topic in sampler.topics:
        kafka.produce(topic, [visit(registry, f"{topic}-value")] * 20)
    registry.readable = allowed
    replica = sampler.start()
    wait_for(lambda: replica.require_alive() or "is paused" in replica.log, "the pause")
    sampler.wait_for_metric("topic_paused", 1, topic=hidden)
    wait_for(lambda: counts(sampler) == {"eu": 20}, "the other topic to be counted")
    assert replica.metric("schema_registry_down") == 0

    registry.readable = ".*"
    assert seen(sampler.wait_until_exact(records=decoded(sampler))) == {(b"eu", None): 40}
    [line] = [line for line in replica.log.splitlines() if "is paused" in line]
    assert f"read a subject that holds the schema, usually {hidden}-value" in line


def test_the_records_that_arrive_during_a_wait_show_that_an_id_is_no_accident(registry, make_sampler):
    sampler = make_sampler("--schema-registry", registry.url, partitions=1, **KEYED)
    allowed, hidden = visit(registry, "shop.Visit"), visit(registry, "secret.Visit")
    registry.readable = "shop"
    sampler.feed([allowed])
    sampler.start()
    sampler.wait_until_exact(records=decoded(sampler))

    registry.outage = 503, b""
    sampler.feed([hidden])
    sampler.wait_for_metric("schema_registry_down", 1)
    sampler.feed([allowed, hidden, hidden])
    asked = len(registry.requests)
    wait_for(lambda: len(registry.requests) > asked + 2, "more attempts")
    registry.outage = None
    sampler.wait_for_metric("topic_paused", 1)
    wait_for(lambda: sampler.replicas[0].metric("schema_registry_down") == 0, "the wait to end")
    assert counts(sampler) == {"eu": 1}


def test_commands_that_end_fail_with_the_remedy_and_go_on_once_it_is_accepted(registry, make_sampler):
    sampler = make_sampler("--schema-registry", registry.url, **KEYED)
    sampler.feed([visit(registry, f"{sampler.topic}-value")] * 20)
    sampler.run_to_end()
    registry.readable = "nothing"
    flags = ("--schema-registry", registry.url)
    sample = ("sample", "-b", sampler.kafka.bootstrap, "-t", sampler.topic, *flags, "--key-by=value:region")
    unkeyed = make_sampler(*flags, topics=sampler.topics)
    for done in (
        kreservoir(*sample, status=1),
        kreservoir("check", *unkeyed.flags, status=1),
        sampler.command("verify", *flags, status=1),
        unkeyed.run_to_end(status=1),
    ):
        assert f"add {sampler.topic}-value:1 to the list in -X schema.registry.accept" in done.stderr
    assert not counts(unkeyed)

    accept = f"-Xschema.registry.accept.unreadable={sampler.topic}-value:1"
    snapshot = json.loads(kreservoir(*sample, accept).stdout)
    assert (snapshot["key"], snapshot["seen"]) == (None, 20)
    assert (
        "20 of the latest 20 records cannot be decoded" in kreservoir("check", *sampler.flags, accept).stdout
    )


def test_a_restart_whose_first_record_is_bad_counts_it_and_goes_on(registry, make_sampler):
    sampler = make_sampler("--schema-registry", registry.url, partitions=1, **KEYED)
    sampler.feed([BAD, *[visit(registry, "shop.Visit")] * 5])
    sampler.run_to_end()
    assert counts(sampler) == {None: 1, "eu": 5}
    sampler.command("verify", "--schema-registry", registry.url)
    assert "1 of the latest 6 records cannot be decoded" in kreservoir("check", *sampler.flags).stdout
