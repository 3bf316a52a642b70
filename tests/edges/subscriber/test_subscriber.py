"""`latest`, `subscribe` and the commands built on them, against output topics that the tests write."""

import csv
import json
import subprocess
from contextlib import closing

import pytest

from kreservoir import latest, subscribe
from kreservoir.core.errors import Failure
from kreservoir.edges.kafka import output_topic
from kreservoir.edges.subscriber import subscriber
from tests.support.kafka import unique
from tests.support.process import COMMAND, environment, kreservoir
from tests.support.record import Record
from tests.support.snapshots import HOUR, messages, snapshot
from tests.support.waiting import PATIENCE_S


class Output:
    def __init__(self, kafka):
        self.kafka = kafka
        self.name = unique("sampler")
        self.topic = kafka.create_topic(f"{self.name}.samples", 2)
        self.flags = ("-b", kafka.bootstrap, "--name", self.name)

    def records(self, *arguments, partition=0, **options):
        pairs = messages(*arguments, **{"sampler": self.name, **options})
        return [Record(key, value, partition=partition) for key, value in pairs]

    def publish(self, *arguments, **options):
        self.kafka.produce(self.topic, self.records(*arguments, **options))


@pytest.fixture
def output(kafka):
    return Output(kafka)


@pytest.fixture(scope="module")
def windows(kafka):
    """Two overlapping windows of a sampled key, a complete key and the null key."""
    output, records = Output(kafka), []
    for start in (0, HOUR // 2):
        records += output.records([{"x": n} for n in range(10)], b"busy", seen=1000, window=start)
        records += output.records([{"x": 7}, {"x": "NA"}], b"quiet", window=start, partition=1)
        records += output.records([{"x": 1}], None, window=start)
    kafka.produce(output.topic, records)
    return output


def lines(done):
    return [json.loads(line) for line in done.stdout.splitlines()]


def test_latest_joins_parts_sees_only_what_is_committed_and_joins_no_group(kafka, output):
    first = output.records(range(20), message_bytes=1000) + output.records(key=b"\xff", partition=1)
    others = [*output.records(sampler="other"), Record(b"junk", b"junk")]
    kafka.produce_in_transaction(output.topic, first + others, commit=True)
    kafka.produce_in_transaction(output.topic, output.records(sequence=2), commit=False)
    kafka.read(output.topic)  # Waits for the markers.
    producer = kafka.producer({"transactional.id": unique()})
    producer.init_transactions(PATIENCE_S)
    producer.begin_transaction()
    kafka.produce(output.topic, output.records(sequence=3), producer)

    expected = [snapshot(range(20), sampler=output.name), snapshot(key=b"\xff", sampler=output.name)]
    assert latest(kafka.bootstrap, output.name) == expected
    assert latest(kafka.bootstrap, output.name, keys=["k", None]) == expected[:1]
    producer.abort_transaction(PATIENCE_S)
    groups = kafka.admin.list_consumer_groups(request_timeout=PATIENCE_S).result().valid
    assert not [group for group in groups if output.name in group.group_id]


def test_subscribe_begins_with_the_current_snapshots_and_follows_added_partitions(kafka, output, monkeypatch):
    monkeypatch.setattr(output_topic, "REFRESH_S", 0.2)
    *begun, last = output.records(range(20), message_bytes=1000, sequence=3)
    kafka.produce(output.topic, output.records(sequence=1) + output.records(sequence=2) + begun)
    with closing(subscribe(kafka.bootstrap, output.name, timeout=PATIENCE_S)) as snapshots:
        assert next(snapshots).sequence == 2
        kafka.produce(output.topic, [last])
        assert next(snapshots) == snapshot(range(20), sampler=output.name, sequence=3)
        kafka.add_partitions(output.topic, 3)
        output.publish(sequence=4, partition=2)
        assert next(snapshots).sequence == 4
    replayed = subscribe(kafka.bootstrap, output.name, history=True, timeout=0)
    assert sorted(each.sequence for each in replayed) == [1, 2, 3, 4]


def test_a_missing_output_topic_is_named_and_not_created(kafka, output):
    mistyped = output.name[:-1]
    with pytest.raises(Failure, match=f"'{mistyped}.samples' does not exist; did you mean {output.topic}"):
        latest(kafka.bootstrap, mistyped)
    assert (
        f"{mistyped}.samples"
        in kreservoir("tail", "-b", kafka.bootstrap, "--name", mistyped, status=1).stderr
    )
    assert f"{mistyped}.samples" not in kafka.topics()


def test_one_key_is_not_taken_for_a_collection_of_letters():
    with pytest.raises(TypeError, match=r"keys=\['abc'\]"):
        latest("127.0.0.1:1", "name", keys="abc")


@pytest.mark.parametrize(
    ("text", "keys"),
    [
        ("null", {b"null", None}),
        ("", {b""}),
        ("base64:/w==", {b"base64:/w==", b"\xff"}),
        ("base64:é", {"base64:é".encode()}),
    ],
)
def test_a_key_can_be_named_as_a_table_shows_it(text, keys):
    assert subscriber.parse_key_argument(text) == keys


def test_show_prints_whole_snapshots_sorted_by_key_and_window(windows):
    shown = [(line["key"], line["window"]["start"]) for line in lines(kreservoir("show", *windows.flags))]
    assert shown == [(key, start) for key in (None, "busy", "quiet") for start in (0, HOUR // 2)]


def test_show_prints_one_keys_records_as_csv(windows):
    rows = csv.DictReader(kreservoir("show", *windows.flags, "quiet", "--format", "csv").stdout.splitlines())
    assert [row["value.x"] for row in rows] == ["7", "NA", "7", "NA"]


def test_show_says_when_there_is_nothing_to_show(windows):
    done = kreservoir("show", *windows.flags, "absent")
    assert done.stdout == ""
    assert "no snapshot of the key 'absent'" in done.stderr


def test_show_lists_the_fields_only_when_a_filter_names_one_that_no_record_has(windows):
    mistyped = kreservoir("show", *windows.flags, "--where", "value:y=7").stderr
    assert "no sampled record has value:y. They have value:x." in mistyped
    unmatched = kreservoir("show", *windows.flags, "--where", "value:x=99").stderr
    assert "matches --where" in unmatched
    assert "no sampled record has" not in unmatched


def test_a_shared_topic_needs_a_name(kafka, output):
    kafka.produce(output.topic, output.records() + output.records(sampler="other"))
    done = kreservoir("estimate", "count", "-b", kafka.bootstrap, "--output-topic", output.topic, status=2)
    assert "'other'" in done.stderr


def test_tail_prints_each_snapshot_as_it_comes_and_stops_cleanly(output):
    output.publish()
    argv = [*COMMAND, "tail", *output.flags]
    with subprocess.Popen(argv, env=environment(), stdout=subprocess.PIPE) as tail:
        try:
            assert json.loads(tail.stdout.readline())["sequence"] == 1
            output.publish(range(20), message_bytes=1000, sequence=2)
            assert len(json.loads(tail.stdout.readline())["records"]) == 20
        finally:
            tail.terminate()
    assert tail.returncode == 0


def test_a_total_adds_keys_but_never_windows(windows):
    done = kreservoir("estimate", *windows.flags, "sum", "value:x", "--total")
    totals = [
        (line["window"]["start"], line["estimate"], line["matches"], line["missing"]) for line in lines(done)
    ]
    assert totals == [(0, 4508, 12, 1), (HOUR // 2, 4508, 12, 1)]
    assert "left out 2 sampled records" in done.stderr


def test_estimate_answers_for_one_key_in_every_format(windows):
    question = ("estimate", *windows.flags, "count", "--where", "value:x<3", "--key", "busy")
    line, _ = lines(kreservoir(*question, "--confidence", "0.9"))
    assert line == {
        "key": "busy",
        "window": {"start": 0, "end": HOUR},
        "final": False,
        "estimate": 300,
        "low": 88,
        "high": 605,
        "matches": 3,
        "missing": 0,
        "unreached": 0,
        "withheld": 0,
        "reliable": True,
        "seen": 1000,
    }
    row, _ = csv.DictReader(kreservoir(*question, "--format", "csv").stdout.splitlines())
    assert (row["key"], row["window_end"], row["low"], row["high"]) == ("busy", str(HOUR), "68", "651")
    assert kreservoir(*question, "--format", "table").stdout.splitlines()[:2] == [
        "KEY   WINDOW                    COUNT  95% LOW  95% HIGH  MATCHES  MISSING   SEEN",
        "busy  1970-01-01T00:00:00Z +1h    300       68       651        3        0  1,000",
    ]


def test_a_mistyped_field_is_pointed_out(windows):
    done = kreservoir("estimate", *windows.flags, "count", "--where", "value:X>1")
    assert "no sampled record has value:X. They have value:x" in done.stderr


def test_a_malformed_question_is_refused_before_connecting():
    assert (
        "needs a source" in kreservoir("estimate", "sum", "-b", "127.0.0.1:1", "--name", "x", status=2).stderr
    )
