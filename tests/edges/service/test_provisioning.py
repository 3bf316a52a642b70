import time

import pytest

from kreservoir.core.errors import Failure
from kreservoir.edges.kafka.admin.cluster import KafkaCluster
from kreservoir.edges.kafka.admin.segments import roll_quiet_partitions
from kreservoir.edges.service.provisioning import provision
from tests.support.kafka import unique
from tests.support.record import Record
from tests.support.services import Service, in_front_of
from tests.support.settings import load
from tests.support.waiting import wait_for

HOUR_MS = 3_600_000


@pytest.fixture
def name():
    return unique("s")


@pytest.fixture
def provided(kafka, name):
    """Return a function that provisions the topics and returns the warnings."""

    def run(flags="", refused=(), validate_only=False):
        with in_front_of(kafka, Service(protected=refused)) as front:
            settings = load(f"run -b {front.bootstrap} -t input --name {name} --shards 2 {flags}")
            cluster, options = KafkaCluster(settings.connection), settings.topic_options
            found = cluster.describe(settings.names.own_topics)
            return provision(cluster, settings.plan, options, found, validate_only=validate_only).warnings

    return run


def wait_for_config(kafka, topic, expected):
    wanted = {setting: str(value) for setting, value in expected.items()}
    wait_for(
        lambda: wanted.items() <= kafka.topic_config(topic).items(), f"{wanted} on {topic}", timeout_s=20
    )


def test_only_the_refused_setting_is_dropped_and_validate_only_says_the_same(provided, kafka, name):
    predicted = provided("--window 30d", ["segment.bytes", "max.compaction.lag.ms"], validate_only=True)
    assert not [topic for topic in kafka.topics() if topic.startswith(name)]
    size, lag = warnings = provided("--window 30d", ["segment.bytes", "max.compaction.lag.ms"])

    assert warnings == predicted
    assert "segment.bytes" in size
    assert "does not allow that" in size
    assert "longer than --erase-within" in lag
    kept = {"retention.ms": 60 * 24 * HOUR_MS, "segment.ms": HOUR_MS, "delete.retention.ms": 8 * HOUR_MS}
    wait_for_config(kafka, f"{name}.samples", kept | {"segment.bytes": 1 << 30})
    wait_for_config(kafka, f"{name}.shuffle", {"retention.ms": -1})


def test_a_refused_retention_is_said_to_cost_snapshots(provided, name):
    warnings = provided("--window 30d", ["retention.ms"])
    assert any(f"on {name}.samples" in it and "deletes snapshots" in it for it in warnings)
    assert "less than a window" in provided("--window 30d")[0]


def test_a_refused_retention_is_replaced_by_the_longest_that_is_allowed(kafka, name):
    with in_front_of(kafka, Service(maximums={"retention.ms": 45 * 24 * HOUR_MS})) as front:
        settings = load(f"run -b {front.bootstrap} -t input --name {name} --window 30d")
        provisioned = provision(KafkaCluster(settings.connection), settings.plan, settings.topic_options, {})
    for topic in ("shuffle", "samples"):
        wait_for_config(kafka, f"{name}.{topic}", {"retention.ms": 30 * 24 * HOUR_MS})
    assert provisioned.plan.process.shuffle_expires


def test_a_refused_cleanup_policy_is_an_error(provided):
    with pytest.raises(Failure, match="does not allow that"):
        provided(refused=["cleanup.policy"], validate_only=True)


def test_new_topics_need_nothing_more(provided):
    assert provided("--erase-within 1m") == provided("--erase-within 1m", ["segment.ms"]) == []


def test_existing_topics_are_tightened_but_never_loosened(provided, kafka, name):
    state = f"{name}.state"
    config = {"cleanup.policy": "compact", "delete.retention.ms": 5000, "min.compaction.lag.ms": 9 * HOUR_MS}
    kafka.create_topic(state, 2, config)
    assert provided("--erase-within 10h", validate_only=True) == []
    assert kafka.topic_config(state)["min.compaction.lag.ms"] == str(9 * HOUR_MS)

    assert provided("--erase-within 10h") == []
    tightened = dict.fromkeys(["segment.ms", "min.compaction.lag.ms", "max.compaction.lag.ms"], HOUR_MS)
    wait_for_config(kafka, state, config | tightened)


def test_an_output_topic_that_may_be_shared_keeps_what_its_readers_rely_on(provided, kafka):
    shared = kafka.create_topic(config={"cleanup.policy": "compact"})
    [warning] = provided(f"--output-topic {shared} --erase-within 10h")

    assert f"delete.retention.ms=12000000 on {shared}" in warning
    wait_for_config(kafka, shared, {"max.compaction.lag.ms": HOUR_MS, "delete.retention.ms": 24 * HOUR_MS})


def test_an_output_topic_that_is_not_compacted_is_left_alone_with_a_warning(kafka, name):
    output = kafka.create_topic()
    config = kafka.topic_config(output)
    settings = load(f"run -b {kafka.bootstrap} -t input --name {name} --output-topic {output}")
    bound = provision(KafkaCluster(settings.connection), settings.plan, settings.topic_options, {}).bound
    assert bound.is_too_long
    assert "is not compacted" in str(bound)
    assert kafka.topic_config(output) == config


def test_only_a_partition_that_has_gone_quiet_is_rolled_and_only_once(kafka, name):
    output = kafka.create_topic(f"{name}.samples", 3)
    long_ago = int(time.time() * 1000) - 2 * HOUR_MS
    kafka.produce(output, [Record(b"k", b"v", timestamp=long_ago), Record(b"k", b"v")])
    settings = load(f"run -b {kafka.bootstrap} -t input --name {name}")
    for _ in range(2):
        roll_quiet_partitions(settings.plan, KafkaCluster(settings.connection), 3600, time.time())
    assert kafka.ends(output) == {0: 2, 1: 1, 2: 0}
