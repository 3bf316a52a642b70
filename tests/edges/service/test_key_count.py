import random
from contextlib import closing

import pytest

from kreservoir.core.records import Partition
from kreservoir.edges.kafka.admin.cluster import KafkaCluster
from kreservoir.edges.kafka.connection import Connection
from kreservoir.edges.kafka.read_to_end import log_ranges
from kreservoir.edges.kafka.reader import KafkaReader
from kreservoir.edges.service import forecast
from tests.support.record import Record
from tests.support.settings import RUN, load


def count_of(kafka, topic, records):
    with closing(KafkaReader(Connection(kafka.bootstrap), "unused")) as reader:
        partitions = [Partition(topic, number) for number in kafka.partitions(topic)]
        batch_reader = load(RUN).read_options.batch_reader(load(RUN).definition)
        logs = log_ranges(KafkaCluster(Connection(kafka.bootstrap), kafka.admin), partitions, stable=True)
        return forecast.count_keys(reader, logs, batch_reader, records)


@pytest.mark.parametrize(("values", "copying"), [(50, False), (5000, False), (10**12, True)])
def test_the_keys_of_a_whole_topic_are_estimated_from_a_tenth_of_it(kafka, values, copying):
    rng = random.Random(0)
    keys = [b"%d" % rng.randrange(values) for _ in range(30_000)]
    kafka.produce(topic := kafka.create_topic(), [Record(key, b"") for key in keys])
    count = count_of(kafka, topic, 3000)

    assert (count.read, count.share, count.is_copying) == (3000, 0.1, copying)
    assert count.keys == pytest.approx(len(set(keys)), rel=0.15)


def test_aborted_records_are_not_counted_and_a_few_keys_are_not_judged(kafka):
    topic = kafka.create_topic(partitions=1)
    kafka.produce_in_transaction(topic, [Record(b"%d" % n, b"") for n in range(5)], commit=True)
    kafka.produce_in_transaction(topic, [Record(b"aborted", b"")], commit=False)
    count = count_of(kafka, topic, 3000)

    assert (count.read, count.keys, count.share, count.is_copying) == (5, 5, 1, False)
