"""Light traffic at a 100 ms interval, so that an hour makes as many calls as four days at the default."""

import time
from collections import deque
from pathlib import Path

from tests.soak import heap
from tests.support.kafka import Kafka, unique
from tests.support.process import Replica


class Case:
    """One replica is watched from start to end. `tick` is called ten times a second."""

    flags: tuple[str, ...] = ()
    first_topics = 1

    def __init__(self, kafka: Kafka, directory: Path):
        self._kafka, self._directory, self._name = kafka, directory, unique("soak")
        self._topics = deque(self._new_topic() for _ in range(self.first_topics))
        self._producer = kafka.producer()
        self._replicas: list[Replica] = []
        self.watched = self._start()

    @property
    def settled(self) -> bool:
        """Whether the watched replica has all the work, so that samples can be compared."""
        return True

    def tick(self, number: int) -> None:
        raise NotImplementedError

    def close(self) -> None:
        for replica in self._replicas:
            replica.kill()
        if topics := [topic for topic in self._kafka.topics() if topic.startswith(self._name)]:
            for deletion in self._kafka.admin.delete_topics(topics).values():
                deletion.result()

    def _new_topic(self) -> str:
        return self._kafka.create_topic(unique(f"{self._name}-in"), partitions=2)

    def _start(self) -> Replica:
        common = ["-b", self._kafka.bootstrap, "-t", f"^{self._name}-in", "--name", self._name]
        quick = ["--interval=100ms", "--shards=2", "--size=5"]
        replica = Replica(*common, *quick, *self.flags, directory=self._directory, command=heap.COMMAND)
        self._replicas.append(replica)
        return replica

    def _produce(self, topic: str, keys: range) -> None:
        for key in keys:
            self._producer.produce(topic, b'{"at":%d}' % time.time_ns(), b"key-%d" % key)
        self._producer.poll(0)


class FiftyTopics(Case):
    """The same few keys, from many topics."""

    first_topics = 50

    def tick(self, number: int) -> None:
        self._produce(self._topics[number % len(self._topics)], range(5))


class Churn(Case):
    """Windows close, no key returns, topics come and go, and a second replica joins and leaves."""

    flags = ("--window=2s", "--grace=1s", "--idle-timeout=2s", "--top-keys=5")
    first_topics = 2
    _CYCLE = 300
    _phase = 0

    @property
    def settled(self) -> bool:
        return self._phase > self._CYCLE * 2 // 3

    def tick(self, number: int) -> None:
        self._produce(self._topics[-1 - number % 2], range(number, number + 10))
        cycle, self._phase = divmod(number, self._CYCLE)
        if self._phase == 0:
            self._start()
            if cycle % 2:
                self._topics.append(self._new_topic())
        elif self._phase == self._CYCLE // 3:
            self._replicas.pop().wait_until_ready().stop()
            if len(self._topics) > self.first_topics:
                self._kafka.delete_topic(self._topics.popleft())


CASES = {"topics": FiftyTopics, "churn": Churn}
