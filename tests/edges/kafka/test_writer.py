from collections import Counter
from itertools import pairwise

from kreservoir.core.records import Partition, Write
from kreservoir.edges.kafka import producer
from kreservoir.edges.kafka.connection import Connection
from kreservoir.edges.kafka.writer import KafkaWriter
from kreservoir.edges.monitoring.http import STUCK_AFTER_S
from kreservoir.edges.service.lifecycle import system_clock
from kreservoir.stages.stats import StageStats


class ThrottledClient:
    """Stands in for librdkafka's clients. Each call that may wait takes all the time that it is allowed."""

    waited_s = 0.0
    group = "group"

    def __init__(self, config=None):
        self._reports = []

    def produce(self, topic, value, key, partition, on_delivery):
        self._reports.append(on_delivery)

    def flush(self, timeout_s):
        for on_delivery in self._reports:
            on_delivery(None, self)
        self.commit_transaction(timeout_s)

    def offset(self):
        """A retry that finds its record written is reported without an offset."""

    def send_offsets_to_transaction(self, offsets, metadata, timeout_s):
        self.commit_transaction(timeout_s)

    def commit_transaction(self, timeout_s):
        ThrottledClient.waited_s += timeout_s

    def init_transactions(self, timeout_s): ...

    def begin_transaction(self): ...

    def fence(self): ...


def test_the_longest_commit_under_a_quota_keeps_the_health_check_passing(monkeypatch):
    monkeypatch.setattr(producer, "Producer", ThrottledClient)
    connection, ticks = Connection("127.0.0.1:1", {"transaction.timeout.ms": 90_000}), [0.0]
    transactional = producer.TransactionalProducer(connection, "id", 1000)
    writer = KafkaWriter(
        ThrottledClient(),
        transactional,
        StageStats(),
        Counter(),
        system_clock(),
        lambda: ticks.append(ThrottledClient.waited_s),
    )

    assert writer.commit([Write("out", b"key", b"value", 0)], {Partition("in", 0): 1}) == [None]
    assert ThrottledClient.waited_s > 2 * STUCK_AFTER_S
    assert (
        max(later - earlier for earlier, later in pairwise([*ticks, ThrottledClient.waited_s]))
        < STUCK_AFTER_S
    )
