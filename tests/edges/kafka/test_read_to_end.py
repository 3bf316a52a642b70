import re
from contextlib import closing

import pytest

from kreservoir.core.errors import Failure
from kreservoir.core.records import Partition
from kreservoir.edges.kafka import read_to_end
from kreservoir.edges.kafka.admin.cluster import KafkaCluster
from kreservoir.edges.kafka.connection import Connection
from kreservoir.edges.kafka.read_to_end import Stalled, log_ranges, preview, read_ranges
from kreservoir.edges.kafka.reader import KafkaReader
from tests.support.record import Record


@pytest.fixture
def reader(kafka):
    with closing(KafkaReader(Connection(kafka.bootstrap), "unused")) as reader:
        yield reader


def partition_with(kafka, records):
    topic = kafka.create_topic(partitions=1)
    kafka.produce(topic, [Record(b"k", b"v")] * records)
    return Partition(topic, 0)


def offsets_in(batches):
    found = {}
    for batch in batches:
        for partition, start, stop in batch.runs:
            found.setdefault(partition, []).extend(batch.offsets[start:stop].tolist())
    return found


def test_exactly_the_records_in_the_ranges_are_read(kafka, reader):
    first, second, third = (partition_with(kafka, 10) for _ in range(3))
    batches = read_ranges(reader, {first: (2, 5), second: (8, 10), third: (4, 4)})
    assert offsets_in(batches) == {first: [2, 3, 4], second: [8, 9]}


def test_a_range_that_ends_in_an_aborted_transaction_is_read_to_its_end(kafka, reader):
    partition = partition_with(kafka, 2)
    kafka.produce_in_transaction(partition.topic, [Record(b"k", b"aborted")], commit=False)
    assert offsets_in(read_ranges(reader, {partition: (0, 4)})) == {partition: [0, 1]}


def test_log_ranges_run_from_the_log_start_to_the_end(kafka):
    partition = partition_with(kafka, 10)
    kafka.delete_records(*partition, before=6)
    assert log_ranges(KafkaCluster(Connection(kafka.bootstrap), kafka.admin), [partition]) == {
        partition: (6, 10)
    }


def test_a_stall_names_the_partition_that_delivers_nothing(kafka, reader, monkeypatch):
    complete, stuck = sorted(partition_with(kafka, 3) for _ in range(2))
    batches = read_ranges(reader, {complete: (0, 3), stuck: (0, 4)})
    monkeypatch.setattr(read_to_end, "STALL_TIMEOUT_S", 5)
    with pytest.raises(Stalled, match=re.escape(f"reading {stuck} has made no progress for 5 s")):
        offsets_in(batches)


def test_deleted_records_are_an_error(kafka, reader):
    partition = partition_with(kafka, 10)
    kafka.delete_records(*partition, before=6)
    with pytest.raises(Failure, match=re.escape(f"records of {partition} were deleted while being read")):
        offsets_in(read_ranges(reader, {partition: (0, 10)}))


@pytest.mark.parametrize(("stop", "expected"), [(10, [6, 7, 8, 9]), (6, [])])
def test_reading_can_resume_after_deleted_records(kafka, reader, stop, expected):
    partition = partition_with(kafka, 10)
    kafka.delete_records(*partition, before=6)
    batches = read_ranges(reader, {partition: (0, stop)}, resume_after_deletion=lambda _: 6)
    assert offsets_in(batches).get(partition, []) == expected


def test_only_a_partition_of_which_the_caller_has_enough_ends_early(kafka, reader):
    short, whole = partition_with(kafka, 100), partition_with(kafka, 100)
    ranges = {short: (0, 100), whole: (0, 100)}
    found = offsets_in(read_ranges(reader, ranges, has_enough=lambda each: each == short, batch_records=10))

    assert 1 <= len(found[short]) <= 10
    assert found[whole] == list(range(100))


def test_the_reader_is_free_again_after_a_read_is_abandoned(kafka, reader):
    abandoned, other = partition_with(kafka, 100), partition_with(kafka, 2)
    with closing(read_ranges(reader, {abandoned: (0, 100)}, batch_records=10)) as batches:
        next(batch for batch in batches if batch.records)
    assert offsets_in(read_ranges(reader, {other: (0, 2)})) == {other: [0, 1]}


def test_a_preview_skips_a_partition_whose_records_were_deleted(kafka, reader):
    trimmed, intact = partition_with(kafka, 10), partition_with(kafka, 2)
    kafka.delete_records(*trimmed, before=6)
    assert offsets_in(preview(reader, {trimmed: (0, 10), intact: (0, 2)})) == {intact: [0, 1]}


def test_a_preview_that_runs_out_of_time_ends_without_an_error(kafka, reader, monkeypatch):
    partition = partition_with(kafka, 3)
    monkeypatch.setattr(read_to_end, "PREVIEW_S", 0)
    assert len(list(preview(reader, {partition: (0, 4)}))) == 1
