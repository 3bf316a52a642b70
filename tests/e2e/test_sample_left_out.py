"""`sample` says so when it leaves out records, and when it is copying its input."""

import json
import time

import pytest

from tests.support.kafka import unique
from tests.support.process import kreservoir
from tests.support.record import Record
from tests.support.waiting import PATIENCE_S

HOUR = 3_600_000
UNTIMED = Record(b"k", b"v", timestamp=-1)


def dated(hours_ago):
    return Record(b"k", b"v", timestamp=int(time.time() * 1000 - hours_ago * HOUR))


@pytest.fixture
def topic(kafka):
    return kafka.create_topic(partitions=1)


@pytest.fixture
def sample(kafka, topic):
    """Return the number of records that were counted, and the warnings."""

    def sample(*flags):
        done = kreservoir("sample", "-b", kafka.bootstrap, "-t", topic, *flags)
        warnings = [json.loads(line)["message"] for line in done.stderr.splitlines()]
        return sum(json.loads(line)["seen"] for line in done.stdout.splitlines()), warnings

    return sample


@pytest.mark.parametrize("before", [1, 0])
def test_records_behind_an_open_transaction_get_a_warning(kafka, topic, sample, before):
    kafka.produce(topic, [dated(0)] * before)
    producer = kafka.producer({"transactional.id": unique(), "transaction.timeout.ms": 600_000})
    producer.init_transactions(PATIENCE_S)
    producer.begin_transaction()
    kafka.produce(topic, [dated(0)], producer)
    kafka.produce(topic, [dated(0)] * 5)

    for flags in ([], ["--since=1h"]):
        seen, warnings = sample(*flags)
        assert seen == before
        assert f"up to 5 records behind an open transaction, at offset {before} of {topic}[0]" in warnings[0]
        assert not any("there are no records" in warning for warning in warnings)

    producer.commit_transaction(PATIENCE_S)
    kafka.read(topic)  # Waits for the marker.
    assert sample() == (before + 6, [])


@pytest.mark.parametrize("flag", ["--since=1h", "--until=now"])
@pytest.mark.parametrize("position", [0, 1, 3])
def test_records_without_a_timestamp_get_a_warning_wherever_they_are(kafka, topic, sample, position, flag):
    kafka.produce(topic, [*[UNTIMED] * position, dated(0.1), *[UNTIMED] * (3 - position)])

    seen, [warning] = sample(flag)
    assert (seen, "at least 3 records with no usable timestamp" in warning) == (1, True)


def test_a_topic_without_timestamps_is_not_called_empty(kafka, topic, sample):
    kafka.produce(topic, [UNTIMED] * 3)

    seen, [cause, outcome] = sample("--since=1h")
    assert (seen, "3 records with no usable timestamp" in cause) == (0, True)
    assert outcome == f"no record of {topic} could be counted, so there is no sample"
    assert sample() == (3, [])


def test_a_segment_without_timestamps_does_not_hide_the_segments_after_it(kafka, topic, sample):
    kafka.configure_topic(topic, {"segment.ms": 1})
    for records in ([UNTIMED], [dated(0.2)] * 150, [dated(0.1)] * 150):
        kafka.produce(topic, records)

    seen, [warning] = sample("--since=1h")
    assert (seen, "at least 1 record with no usable timestamp" in warning) == (300, True)


def test_a_segment_without_timestamps_does_not_move_a_samplers_start(make_sampler):
    sampler = make_sampler("--start=1h", partitions=1)
    sampler.kafka.configure_topic(sampler.topic, {"segment.ms": 1})
    for records in ([UNTIMED], [dated(2)] * 20, [dated(0.2)] * 150, [dated(0.1)] * 150):
        sampler.kafka.produce(sampler.topic, records)

    sampler.run_to_end()
    snapshot = sampler.kafka.snapshots(sampler.output)[-1]
    assert (snapshot["seen"], snapshot["offsets"]) == (300, {sampler.topic: {"0": [21, 321]}})


def test_timestamps_out_of_order_lose_no_record_unless_a_grace_is_given(kafka, topic, sample):
    kafka.produce(topic, [dated(hours) for hours in (9, -5, 3, 9, 0, 3)])
    within = ["--since=4h", "--until=2h"]

    assert sample(*within) == (2, [])
    seen, [warning, _] = sample(*within, "--grace=5m")
    assert (seen, "--grace leaves out at least 2 records" in warning) == (0, True)


def test_a_grace_that_loses_nothing_gets_no_warning(kafka, topic, sample):
    kafka.produce(topic, [dated(hours) for hours in (9, 3, 1, 0)])
    assert sample("--since=4h", "--until=2h", "--grace=5m") == (1, [])


def test_a_key_for_every_record_gets_the_warning_that_run_gives(kafka, topic, sample):
    kafka.produce(topic, [Record(b"%d" % n, b"v") for n in range(10_500)] * 2)
    seen, [of_the_limit] = sample("--limit=1")
    assert (seen, of_the_limit.startswith("--limit kept only")) == (2, True)

    kafka.delete_records(topic, 0, before=10_500)
    _, [warning, _] = sample("--limit=1")
    assert warning.startswith("10500 records have 10500 keys between them, so the sampler is copying")


def test_rows_without_a_time_are_not_said_to_lie_outside_the_range():
    done = kreservoir("sample", "-", "--time-by=value:at", "--since=1h", input='{"at":"soon"}\n')
    assert "no record of standard input could be counted" in done.stderr


def test_a_column_that_files_spell_differently_gets_a_warning(tmp_path):
    (tmp_path / "a.csv").write_text("city,amount,Amount\nOslo,1,2\n")
    (tmp_path / "b.csv").write_text("CITY,amount,Amount\nLima,3,4\n")

    [warning] = kreservoir("sample", tmp_path / "a.csv", tmp_path / "b.csv").stderr.splitlines()
    assert "b.csv has the column 'CITY' where an earlier file has 'city'" in warning
