"""Behaviour of the real client that the simulation does not model."""

import time
from contextlib import closing

from kreservoir.core.records import Partition
from kreservoir.edges.kafka.connection import Connection
from kreservoir.edges.kafka.reader import KafkaReader
from tests.support.record import Record
from tests.support.settings import load
from tests.support.waiting import wait_for


def test_a_refusal_of_deleted_offsets_is_reported_but_not_after_a_new_start(kafka):
    partition = Partition(kafka.create_topic(partitions=1), 0)
    kafka.produce(partition.topic, [Record(b"k", b"v")] * 10)
    kafka.delete_records(*partition, before=6)
    connection = load(f"run -b {kafka.bootstrap} -t t --name s").connection

    with closing(KafkaReader(connection, "unused")) as reader:
        reader.start({partition: 2})
        assert wait_for(lambda: reader.read(100, 0.05).out_of_range, "a refusal", every_s=0) == [partition]

        reader.start({partition: 2})
        time.sleep(1)  # For the refusal to be queued, which nothing shows but reading it.
        reader.start({partition: 6})
        offsets = []

        def read_to_the_end():
            batch = reader.read(100, 0.05)
            assert not batch.out_of_range
            offsets.extend(batch.offsets.tolist())
            return batch.eof_offsets

        wait_for(read_to_the_end, "the end", every_s=0)
        assert offsets == [6, 7, 8, 9]


def test_a_reader_that_replaces_its_client_neither_repeats_nor_skips(kafka):
    kept, *passing = (Partition(kafka.create_topic(partitions=1), 0) for _ in range(12))
    kafka.produce_in_transaction(kept.topic, [Record(b"k", b"v")] * 3, commit=True)
    offsets = []

    def read_to(end):
        batch = reader.read(100, 0.05)
        assert not batch.out_of_range
        offsets.extend(batch.offsets.tolist())
        return batch.eof_offsets.get(kept) == end

    with closing(KafkaReader(Connection(kafka.bootstrap), "unused")) as reader:
        reader.start({kept: 0})
        wait_for(lambda: read_to(4), "the end", every_s=0)
        kafka.delete_records(*kept, before=4)  # The marker too, as merge does in the shuffle topic.
        for partition in passing:
            reader.start({partition: 0})
            reader.stop([partition])
        wait_for(lambda: read_to(4), "the new client to report the end again", every_s=0)
        kafka.produce(kept.topic, [Record(b"k", b"v")] * 2)
        wait_for(lambda: read_to(6), "the new end", every_s=0)

    assert offsets == [0, 1, 2, 4, 5]
