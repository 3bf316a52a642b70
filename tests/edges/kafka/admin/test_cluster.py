import gc
import sys
import weakref
from concurrent.futures import Future
from contextlib import suppress

import confluent_kafka
import pytest
from confluent_kafka import KafkaError, KafkaException
from confluent_kafka.admin import AdminClient

from kreservoir.core.errors import TryAgain
from kreservoir.core.records import Partition
from kreservoir.edges.kafka.admin import cluster
from kreservoir.edges.kafka.connection import Connection
from kreservoir.edges.kafka.errors import Operation
from kreservoir.stages.ports import NO_TOPIC_ID, was_recreated
from tests.support.broker import Cluster
from tests.support.kafka import Kafka
from tests.support.waiting import wait_for


@pytest.mark.slow
def test_a_leader_that_does_not_answer_gives_no_offsets(monkeypatch):
    admin = AdminClient({"test.mock.num.brokers": 1, "test.mock.broker.rtt": 400, "log_level": 0})
    admin.list_topics("slow", timeout=60)  # The built-in broker creates it.
    slow, partition = cluster.KafkaCluster(Connection("unused"), admin), Partition("slow", 0)
    monkeypatch.setattr(cluster, "TIMEOUT_S", 60)
    assert slow.end_offsets([partition]) == {partition: 0}

    monkeypatch.setattr(cluster, "TIMEOUT_S", 0.1)
    for question in (slow.beginning_offsets, slow.end_offsets):
        with pytest.raises(TryAgain):
            question([partition])


def test_a_request_that_the_client_forgets_is_given_up(monkeypatch):
    monkeypatch.setattr(cluster, "RESULT_TIMEOUT_S", 0.01)
    with pytest.raises(TryAgain, match="finding offsets of orders failed: the brokers did not answer"):
        cluster.result_of(Future(), Operation.LIST_OFFSETS, "orders")


@pytest.mark.usefixtures("kafka_jars")
def test_questions_are_answered_after_the_broker_that_last_answered_them_dies(tmp_path):
    with Cluster(tmp_path, brokers=3) as brokers:
        topic = Kafka(brokers.bootstrap).create_topic(partitions=3)
        partitions = [Partition(topic, number) for number in range(3)]
        # No longer, or the lifetime of the client's cache overflows, and it forgets each answer at once.
        never_refreshing = {"topic.metadata.refresh.interval.ms": 600_000, "log_level": 0}
        admin = AdminClient({"bootstrap.servers": brokers.bootstrap, **never_refreshing})
        asking = cluster.KafkaCluster(Connection(brokers.bootstrap), admin)
        brokers.brokers[admin.list_topics(topic, timeout=60).controller_id].kill()

        def answers():
            try:
                return asking.describe([topic]), asking.end_offsets(partitions)
            except TryAgain:
                return None

        described, ends = wait_for(answers, "another broker to answer")

    assert described[topic].partitions == 3
    assert ends == dict.fromkeys(partitions, 0)


def test_describing_topics_again_and_again_keeps_nothing(kafka):
    asking, topics = (
        cluster.KafkaCluster(Connection(kafka.bootstrap), kafka.admin),
        [kafka.create_topic(partitions=1) for _ in range(4)],
    )

    def blocks_after(calls):
        for _ in range(calls):
            asking.describe(topics)
        gc.collect()
        return sys.getallocatedblocks()

    before = blocks_after(100)
    assert blocks_after(500) - before < 500  # The client by itself keeps one a topic: 2,000.


@pytest.mark.parametrize("code", [KafkaError.UNKNOWN_TOPIC_OR_PART, KafkaError.NOT_LEADER_FOR_PARTITION])
def test_a_refused_request_is_freed_without_the_collector(code):
    """A replica collects twice a minute, and may ask for a deleted topic forty times a second."""

    def ask():
        future = Future()
        future.set_exception(KafkaException(KafkaError(code)))
        with suppress(TryAgain):
            assert (
                cluster.result_of(future, Operation.DESCRIBE, "gone", KafkaError.UNKNOWN_TOPIC_OR_PART)
                is None
            )
        return weakref.ref(future)

    gc.disable()
    try:
        assert ask()() is None
    finally:
        gc.enable()


def test_a_topic_created_again_has_another_id(kafka):
    asking, topic = (
        cluster.KafkaCluster(Connection(kafka.bootstrap), kafka.admin),
        kafka.create_topic(partitions=1),
    )
    first = asking.describe([topic])[topic]
    assert asking.describe([topic])[topic] == first

    kafka.delete_topic(topic)
    kafka.create_topic(topic, partitions=1)
    assert was_recreated(first.id, asking.describe([topic])[topic])
    assert str(confluent_kafka.Uuid(0, 0)) == NO_TOPIC_ID
