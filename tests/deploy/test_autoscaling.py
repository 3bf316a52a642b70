"""The lag that KEDA finds with the chart's trigger, for a sampler on real Kafka."""

import pytest
from confluent_kafka import ConsumerGroupTopicPartitions

from tests.deploy.tools import first, render
from tests.support.kafka import unique
from tests.support.process import kreservoir
from tests.support.record import Record


class Scaler:
    """A stand-in for the rules of kafka_scaler.go in KEDA 2.13, the oldest that the chart allows."""

    def __init__(self, kafka, values):
        values = values | {"bootstrapServer": kafka.bootstrap, "keda": {"enabled": True}}
        [self._trigger] = first(render(values), "ScaledObject")["spec"]["triggers"]
        self._kafka = kafka
        self._previous = {}

    def poll(self):
        """KEDA polls the brokers, and the HorizontalPodAutoscaler happens to ask for the lag right after."""
        polled = self._lag()
        return polled if self._trigger.get("useCachedMetrics") else self._lag()

    def _lag(self):
        settings = self._trigger["metadata"]
        group = settings["consumerGroup"]
        listed = self._kafka.admin.list_consumer_group_offsets([ConsumerGroupTopicPartitions(group)])
        with_offsets = {each.topic for each in listed[group].result().topic_partitions}
        lag = 0
        for topic in [settings["topic"]] if "topic" in settings else with_offsets:
            ends = self._kafka.ends(topic)
            for partition, offset in self._kafka.committed(group, topic).items():
                if offset < 0:
                    lag += ends[partition] if settings["offsetResetPolicy"] == "earliest" else 1
                    continue
                unmoved = self._previous.get((topic, partition)) == offset
                self._previous[topic, partition] = offset
                if not (unmoved and settings.get("excludePersistentLag") == "true"):
                    lag += ends[partition] - offset
        return lag


def records(count, partition=None):
    return [Record(b"key", b"{}", partition=partition)] * count


@pytest.mark.parametrize(
    ("topics", "excluded"),
    [
        pytest.param(["{}-kept"], [], id="one name is left"),
        pytest.param(["{}-kept", "{}-quiet"], [], id="two names are left"),
        pytest.param(["^{}-[kq]"], [], id="a narrower pattern"),
        pytest.param(["^{}-"], ["{}-removed"], id="an excluded name"),
        pytest.param(["^{}-"], ["^.*-rem"], id="an excluded pattern"),
    ],
)
def test_only_the_topics_that_are_still_read_count_as_lag(kafka, topics, excluded):
    name, stem = unique("sampler"), unique()
    topics, excluded = ([each.format(stem) for each in patterns] for patterns in (topics, excluded))
    kept, removed, _ = (kafka.create_topic(f"{stem}-{each}", 2) for each in ("kept", "removed", "quiet"))

    def read_to_the_end(*flags):
        kreservoir("run", "-b", kafka.bootstrap, "--name", name, "--exit-at-end", "--shards=1", *flags)

    kafka.produce(kept, records(10))
    kafka.produce(removed, records(10, partition=0))
    read_to_the_end("--listen=127.0.0.1:0", f"--topic=^{stem}-")

    scaler = Scaler(kafka, {"name": name, "topics": topics, "settings": {"excludeTopic": excluded}})
    scaler.poll()
    kafka.produce(kept, records(10))
    kafka.produce(removed, records(5000))
    flags = [*(f"--topic={each}" for each in topics), *(f"--exclude-topic={each}" for each in excluded)]
    read_to_the_end("--listen=127.0.0.1:0", *flags)
    kafka.produce(kept, records(300))
    # Each of the other four partitions may have no offset, which counts as a lag of 1.
    assert 300 <= scaler.poll() <= 304
