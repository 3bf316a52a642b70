"""`kreservoir sample` on real Kafka and on files."""

import json
import signal
import subprocess
from threading import Event

import pyarrow.parquet
import pytest

from kreservoir.edges.service.one_pass.topic_input import TopicInput
from kreservoir.stages.offline.local_merge import TimeRange
from tests.e2e.sampler import as_json, orders
from tests.support import oracle
from tests.support.kafka import unique
from tests.support.oracle import Rules
from tests.support.process import COMMAND, environment, kreservoir
from tests.support.record import Record
from tests.support.secure import PASSWORD, secure_kafka
from tests.support.settings import load

T0, MINUTE = 1_717_232_400_000, 60_000
"""2024-06-01 09:00 UTC."""

MODES = {
    "uniform": [],
    "filtered by a field": ["--key-by=none", "--where=value:total>250"],
    "sliding": ["--window=4m", "--slide=2m", "--time-by=value:at"],
    "weighted windows with decay": ["--window=5m", "--weight-by=value:total", "--half-life=2m"],
    "masked": ["--redact=value:total", "--hash=key", "--redact-pattern=email"],
}


def parsed(done):
    return [json.loads(line) for line in done.stdout.splitlines()]


def essence(snapshots):
    """Without what says who published them, and when."""
    members = ("key", "window", "size", "seen", "records")
    return [{member: each[member] for member in members} for each in snapshots]


def origins(snapshots):
    return {
        (each["key"].encode(), None): (each["seen"], [(r["partition"], r["offset"]) for r in each["records"]])
        for each in snapshots
    }


def right(records, size=100):
    """What `origins` should be, with the default seed."""
    return {
        reservoir: (len(entries), [(e.record.partition, e.record.offset) for e in entries[:size]])
        for reservoir, entries in oracle.reservoirs(Rules("sample"), records).items()
    }


@pytest.fixture(scope="module")
def topic(kafka):
    """A quarter of an hour in which every tenth record is five minutes late, and an aborted transaction."""
    topic = kafka.create_topic()
    records = []
    for n, order in enumerate(orders(900)):
        at = T0 + n * 1000 - (5 * MINUTE if n % 10 == 0 else 0)
        value = as_json(**json.loads(order.value), at=at, note=f"from u{n}@example.com")
        records.append(order._replace(value=value, timestamp=at))
    kafka.produce(topic, records[:600])
    kafka.produce_in_transaction(topic, records[:30], commit=False)
    kafka.produce_in_transaction(topic, records[600:], commit=True)
    kafka.read(topic)  # Waits for the markers.
    return topic


@pytest.fixture
def sample(kafka, topic):
    return lambda *flags, **options: kreservoir(
        "sample", "-b", kafka.bootstrap, "-t", topic, *flags, **options
    )


@pytest.mark.parametrize("mode", MODES)
def test_it_gives_the_very_records_that_run_gives(mode, kafka, topic, sample):
    name, env = unique("s"), {"KRESERVOIR_HASH_SECRET": "a secret of more than sixteen bytes"}
    flags = ["--name", name, "--size=5", *MODES[mode]]
    service = ["-e", "--shards=2", "--listen=127.0.0.1:0"]
    kreservoir("run", "-b", kafka.bootstrap, "-t", topic, *service, *flags, env=env)
    published = parsed(kreservoir("show", "-b", kafka.bootstrap, "--name", name))

    assert essence(parsed(sample(*flags, env=env))) == essence(published) != []


def test_a_range_holds_its_late_records_and_not_its_end_and_is_sought(kafka, topic, sample):
    since, until = T0 + 301_000, T0 + 481_000
    snapshots = parsed(sample("--size=5", "--since=2024-06-01T09:05:01Z", f"--until={until}"))

    assert origins(snapshots) == right([r for r in kafka.read(topic) if since <= r.timestamp < until], 5)
    assert all(start >= 100 for start, _ in snapshots[0]["offsets"][topic].values())


def test_with_a_grace_it_stops_soon_after_the_range(topic, sample):
    done = sample("--key-by=none", f"--until={T0 + MINUTE}", "--grace=1m")

    [snapshot] = parsed(done)
    assert snapshot["seen"] == 60 + 7  # The late ones that lie before the first record of 09:02.
    assert all(stop <= 41 for _, stop in snapshot["offsets"][topic].values())
    # Those of 09:02 to 09:05:50 are late too, but come after the stop.
    assert "--grace leaves out at least 23 records of the time range" in done.stderr


def test_a_window_is_final_only_if_the_range_holds_all_of_it(sample):
    snapshots = parsed(
        sample("--key-by=none", "--window=5m", f"--since={T0 + 1}", f"--until={T0 + 11 * MINUTE}")
    )
    assert [each["final"] for each in snapshots] == [False, True, False]


def test_describe_and_read_are_enough(kafka_jars, tmp_path_factory, pytestconfig):
    base = tmp_path_factory.getbasetemp()
    with secure_kafka(base.parent if hasattr(pytestconfig, "workerinput") else base) as secure:
        root, topic = secure.root, secure.root.create_topic()
        root.produce(topic, orders(200))
        expected = right(root.read(topic))
        login = ["security.protocol=SASL_PLAINTEXT", "sasl.mechanism=PLAIN", "sasl.username=limited"]
        flags = [f"-X{each}" for each in [*login, f"sasl.password={PASSWORD}"]]
        command = ["sample", "-b", secure.addresses["PLAIN"], "-t", topic, "--since=1h", *flags]

        with secure.allowing([("topic", topic, "Describe"), ("topic", topic, "Read")]):
            done = kreservoir(*command)
        with secure.allowing([("topic", topic, "Describe")]):
            assert "the ACL Read on the topic" in kreservoir(*command, status=1).stderr

        assert (origins(parsed(done)), done.stderr) == (expected, "")


def test_it_leaves_no_topic_and_no_group_even_where_it_could(kafka, sample):
    name = unique("s")
    assert parsed(sample("--name", name))

    groups = {group.group_id for group in kafka.admin.list_consumer_groups().result().valid}
    assert not [each for each in groups | kafka.topics() if each.startswith((name, "kreservoir.sample"))]


def test_what_retention_deletes_meanwhile_is_a_gap(kafka):
    topic = kafka.create_topic(partitions=2)
    kafka.produce(topic, orders(100))
    settings = load(f"sample -b {kafka.bootstrap} -t {topic} --key-by none")
    source = TopicInput(settings.connection, settings.plan, TimeRange(), None)
    kafka.delete_records(topic, 0, before=20)
    kafka.delete_records(topic, 1, before=50)
    [section] = source.sections(Event())

    assert [offset for batch in section.batches for offset in batch.offsets] == list(range(20, 50))
    assert sorted(source.gaps) == [(topic, 0, 0, 20), (topic, 1, 0, 50)]


def test_a_mistyped_mask_stops_it_before_anything_is_printed(sample):
    done = sample("--redact=value:notes", status=2)
    assert (done.stdout, "value:note" in done.stderr.replace("value:notes", "")) == ("", True)


def test_nothing_to_sample_is_said_in_a_sentence(kafka, topic, sample):
    empty = kafka.create_topic()
    for done, sentence in (
        (kreservoir("sample", "-b", kafka.bootstrap, "-t", empty), f"there are no records in {empty}, so"),
        (sample("--since=2025-01-01"), f"there are no records in {topic} from 2025-01-01T00:00:00Z, so"),
        (sample("--where=value:total<0"), "900 records read (skipped: 900 filtered), so there is no sample"),
        (kreservoir("sample", "-", input=""), "there are no records in standard input, so"),
    ):
        assert (done.stdout, sentence in done.stderr) == ("", True), done.stderr


def test_a_mistyped_topic_gets_the_nearest_one(kafka, topic):
    done = kreservoir("sample", "-b", kafka.bootstrap, "-t", topic[:-1], status=1)
    assert f"did you mean {topic}?" in done.stderr


@pytest.mark.parametrize(
    ("flags", "complaint"),
    [
        ([], "needs -b/--bootstrap-server and -t/--topic, or a FILE"),
        (["-", "--since=1h", "--until=2h"], "must be before --until"),
        (["-", "--since=yesterday"], "'yesterday' is not a time"),
        (["-", "--since=5"], "needs a unit"),
        (["-", "--since=1h"], "name a field with --time-by"),
        (["-", "-t", "orders"], "topics or files"),
        (["-", "missing.csv"], "cannot read missing.csv"),
        (["-b", "127.0.0.1:1", "orders"], "for a topic, write -t orders"),
    ],
)
def test_a_mistake_gets_its_remedy(flags, complaint):
    assert complaint in kreservoir("sample", *flags, status=2).stderr


@pytest.fixture
def table(tmp_path):
    path = tmp_path / "trips.csv"
    path.write_text("City,at\n" + "".join(f"c{n % 3},{T0 + n * 1000}\n" for n in range(5000)))
    return path


def test_a_file_gives_what_demo_gives(table):
    flags = [table, "--seed=one", "--key-by=value:city", "--window=1h", "--time-by=value:at", "--size=4"]
    sampled, shown = parsed(kreservoir("sample", *flags)), parsed(kreservoir("demo", *flags))

    assert essence(sampled) == essence(shown) != []
    assert all(each["final"] for each in sampled)


def test_files_of_any_format_make_one_sample_within_a_range(table):
    flags = ["--key-by=value:city", "--time-by=value:at", f"--since={T0}", f"--until={T0 + 9000}"]
    done = kreservoir(
        "sample", table, "-", *flags, input=f'{{"city":"c0","at":{T0}}}\n{{"city":"c0","at":{T0 - 1}}}\n'
    )

    assert {each["key"]: each["seen"] for each in parsed(done)} == {"c0": 4, "c1": 3, "c2": 3}
    assert done.stderr == ""


def test_a_column_of_codes_that_look_like_numbers_reaches_parquet_as_written(tmp_path):
    kreservoir("sample", "-", "-o", tmp_path / "a.parquet", input="code,n\n12E3,1.5E3\n0E8,2\n")
    columns = pyarrow.parquet.read_table(tmp_path / "a.parquet").sort_by("offset").to_pydict()
    assert (columns["value.code"], columns["value.n"]) == (["12E3", "0E8"], [1500, 2])


def test_ctrl_c_prints_the_exact_sample_of_what_was_read_even_while_a_pipe_is_silent():
    rows = [Record(None, as_json(k=f"k{n % 3}"), topic="demo", partition=0, offset=n) for n in range(30_000)]
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "stderr": subprocess.PIPE}
    argv = [*COMMAND, "sample", "-", "--key-by=value:k", "--size=5"]
    with subprocess.Popen(argv, env=environment(), text=True, **pipes) as process:
        # This is more than a pipe holds, so the command is reading by the time that it returns.
        process.stdin.write("".join(f"{row.value.decode()}\n" for row in rows))
        process.stdin.flush()
        process.send_signal(signal.SIGINT)
        snapshots = [json.loads(line) for line in process.stdout]
        assert (process.wait(), "interrupted" in process.stderr.read()) == (130, True)

    _, read = snapshots[0]["offsets"]["demo"]["0"]
    assert origins(snapshots) == right(
        [row._replace(key=b"k%d" % (row.offset % 3)) for row in rows[:read]], 5
    )


def test_a_closed_pipe_ends_quietly(table):
    script = '"$@" | head -n 1 | wc -l'
    command = ["bash", "-o", "pipefail", "-c", script, "-", *COMMAND]
    done = kreservoir("sample", table, "--key-by=value:at", command=command)
    assert (done.stdout.strip(), done.stderr) == ("1", "")
