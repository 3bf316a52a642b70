import random
from contextlib import closing

import pytest

from kreservoir.core.records import Partition
from kreservoir.edges.kafka.connection import Connection
from kreservoir.edges.kafka.fetch_size import FetchSize
from kreservoir.edges.kafka.reader import KafkaReader
from tests.support.messages import message
from tests.support.record import Record
from tests.support.waiting import wait_for

KIB, MIB = 1 << 10, 1 << 20
ORDINARY = [message({"id": n, "trace": random.Random(n).randbytes(40).hex()}, b"k") for n in range(100)]
PADDED = [message(b"x" * 500_000)]


def size_after(*observations, brokers=1, has_backlog=True):
    """The observations are a second apart."""
    size = FetchSize(32 * MIB)
    for second, records in enumerate(observations):
        size.observe(records, brokers, second, has_backlog=has_backlog)
    return size


def test_fetches_grow_only_for_a_backlog_that_lasts():
    assert size_after(ORDINARY).bytes == KIB
    assert size_after(*[ORDINARY] * 9, has_backlog=False).bytes == KIB
    assert size_after(ORDINARY, ORDINARY).properties == {
        "fetch.max.bytes": MIB,
        "queued.min.messages": 20_000,
    }


@pytest.mark.parametrize(
    "records",
    [PADDED, [message(key=b"x" * 500_000)], [message(headers=[("h", b"x" * 500_000)])]],
    ids=["value", "key", "header"],
)
def test_fetches_stay_small_or_shrink_at_once_for_records_that_compress_well(records):
    assert size_after(*[records] * 9).bytes <= 8 * KIB
    assert size_after(ORDINARY, ORDINARY, records).bytes <= 8 * KIB


def test_the_queue_is_short_for_large_keys_even_if_they_do_not_compress():
    records = [message(key=random.Random(0).randbytes(100_000))]
    assert size_after(records, records).properties["queued.min.messages"] * 100_000 <= 32 * MIB


def test_the_brokers_share_the_memory():
    assert size_after(ORDINARY, ORDINARY, brokers=32).bytes in (32 * KIB, 64 * KIB)


def test_input_that_keeps_turning_stops_changing_the_size():
    turns = [ORDINARY, ORDINARY, PADDED] * 3
    assert size_after(*turns, ORDINARY, ORDINARY).is_reduced
    assert not size_after(*turns, *[ORDINARY] * 9).is_reduced


def test_fetches_shrink_after_a_minute_without_a_backlog():
    size = size_after(ORDINARY, ORDINARY)
    size.shrink_if_quiet(60)
    assert size.bytes == MIB
    size.shrink_if_quiet(62)
    assert size.bytes == KIB


def test_a_reader_cuts_batches_of_large_records_short_and_misses_none_as_its_fetches_change(kafka):
    partition, rng = Partition(kafka.create_topic(partitions=1), 0), random.Random(0)
    small = [Record(b"k", rng.randbytes(50)) for _ in range(20_000)]
    kafka.produce(partition.topic, [*small, *[Record(b"k", b"x" * 100_000)] * 2000, *small])
    offsets = []

    def read_to_the_end():
        batch = reader.read(1000, 0.05)
        assert sum(len(record.value()) == 100_000 for record in batch.records) <= 2 * 256
        offsets.extend(batch.offsets.tolist())
        return batch.eof_offsets

    with closing(KafkaReader(Connection(kafka.bootstrap), "unused", buffer_bytes=MIB)) as reader:
        reader.start({partition: 0})
        wait_for(read_to_the_end, "the end", every_s=0.02)

    assert offsets == list(range(42_000))
