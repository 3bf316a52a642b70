import pytest
from confluent_kafka.admin import AdminClient

from kreservoir.core.errors import TryAgain
from kreservoir.core.log import Partition
from kreservoir.edges.kafka import cluster


def test_a_leader_that_does_not_answer_gives_no_offsets(monkeypatch):
    admin = AdminClient({"test.mock.num.brokers": 1, "test.mock.broker.rtt": 400, "log_level": 0})
    admin.list_topics("slow", timeout=60)  # The built-in broker creates it.
    slow, partition = cluster.KafkaCluster(admin), Partition("slow", 0)
    monkeypatch.setattr(cluster, "TIMEOUT_S", 60)
    assert slow.ends([partition]) == {partition: 0}

    monkeypatch.setattr(cluster, "TIMEOUT_S", 0.1)
    for question in (slow.starts, slow.ends):
        with pytest.raises(TryAgain):
            question([partition])
