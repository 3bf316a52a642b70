"""Commands that find a sampler by its name alone (`list`, `verify`, `reset`), and `--start` at a time."""

import csv
import json
import time
from contextlib import closing

import msgspec
import pytest

from kreservoir import latest
from kreservoir.core.records import Partition
from kreservoir.edges.kafka.admin.cluster import KafkaCluster
from kreservoir.edges.kafka.connection import Connection
from kreservoir.edges.kafka.read_to_end import read_ranges
from kreservoir.edges.kafka.reader import KafkaReader
from kreservoir.edges.service.samplers import require_sampler
from kreservoir.edges.store.sqlite import SqliteStoreDirectory
from kreservoir.stages.offline import recount
from tests.e2e.sampler import Sampler, orders
from tests.support.kafka import unique
from tests.support.oracle import Rules
from tests.support.process import kreservoir
from tests.support.record import Record
from tests.support.release import release
from tests.support.settings import load

HOUR = 3_600_000


@pytest.fixture(scope="module")
def finished(kafka, tmp_path_factory):
    """A stopped sampler that has read 900 records. Another 100 have arrived since."""
    rules = Rules(unique("s"), size=5, key_by=("value:total",), where=("value:total>9",), weight_by="bytes")
    sampler = Sampler(kafka, rules, [kafka.create_topic()], tmp_path_factory.mktemp("finished"))
    sampler.feed(orders(900))
    sampler.run_to_end()
    sampler.feed(orders(100))
    return sampler


def listed(kafka, name):
    lines = kreservoir("list", "-b", kafka.bootstrap, "--name", name).stdout.splitlines()
    [row] = map(json.loads, lines)
    return row


def test_list_says_what_a_sampler_is_and_where_it_stands(finished, kafka):
    row = listed(kafka, finished.name)
    newest = max(each.timestamp for each in kafka.read(finished.output))

    assert (row["inputs"], row["replicas"], row["lag"]) == (finished.topics, 0, 100)
    assert (row["definition"]["size"], row["last_snapshot_at"]) == (5, newest)
    [row] = csv.DictReader(finished.command("list", "--format=csv").stdout.splitlines())
    assert row["definition"].removeprefix("'") == (
        "--size 5 --key-by value:total --shards 4 --weight-by bytes --where 'value:total>9'"
    )


def test_list_shows_the_definition_as_it_was_last_tightened(sampler, kafka):
    sampler.feed(orders(10))
    sampler.run_to_end()
    sampler.run_to_end("--size=2")
    assert listed(kafka, sampler.name)["definition"]["size"] == 2


@pytest.mark.parametrize("version", [1, 2])
def test_list_shows_the_stored_format(sampler, kafka, version):
    sampler.run_to_end(command=release(version).command)
    [row] = csv.DictReader(sampler.command("list", "--format=csv").stdout.splitlines())
    titles, cells = sampler.command("list", "--format=table").stdout.splitlines()

    # New columns go last, since a script may count the columns.
    last = [("format_version", version), ("state", "stopped"), ("reason", None)]
    assert list(listed(kafka, sampler.name).items())[-3:] == last
    assert list(row.items())[-3:] == [(name, str(value or "")) for name, value in last]
    assert cells[titles.index("FORMAT") : titles.index("DEFINITION")].strip() == str(version)


def test_reset_asks_first_and_says_what_will_happen_to_the_output_topic(sampler, kafka):
    sampler.feed(orders(10))
    sampler.run_to_end()
    question = sampler.command("reset", status=2).stderr
    assert f"Only this sampler writes to {sampler.output}, so it is deleted and re-created." in question

    kafka.produce(sampler.output, [Record(b"another/key", b"{}")])
    question = sampler.command("reset", status=2).stderr
    assert f"{sampler.output} is shared, so it stays, and the snapshots are tombstoned." in question


def test_list_counts_running_replicas(sampler, kafka):
    sampler.start().wait_until_ready()
    row = listed(kafka, sampler.name)
    assert (row["replicas"], row["lag"], row["last_snapshot_at"]) == (1, 0, None)


def test_verify_needs_only_the_name_and_refuses_a_flag_that_contradicts_it(finished):
    assert "snapshots equal the input" in finished.command("verify").stderr
    complaint = finished.command("verify", "--size=6", status=2).stderr
    assert "--size was 5 and is now 6" in complaint
    assert "reset" not in complaint


@pytest.mark.parametrize("command", ["verify", "list"])
def test_a_mistyped_sampler_gets_the_nearest_one(command, finished, kafka):
    done = kreservoir(command, "-b", kafka.bootstrap, "--name", finished.name[:-1], status=1)
    assert f"did you mean {finished.name}?" in done.stderr


def test_a_recount_that_goes_by_way_of_the_disk_finds_the_same(finished, kafka, tmp_path, monkeypatch):
    monkeypatch.setattr(recount, "_CHUNK_BYTES", 500)
    settings = load(f"verify -b {kafka.bootstrap} --name {finished.name}")
    missing, wrong, *others = latest(kafka.bootstrap, finished.name)
    store = SqliteStoreDirectory(tmp_path, "", 1 << 20).open(0, fresh=True)
    with closing(KafkaReader(Connection(kafka.bootstrap), unique())) as reader, closing(store):
        positions = require_sampler(
            settings.names, KafkaCluster(Connection(kafka.bootstrap), kafka.admin), reader
        )
        reader.stop([positions.topic.partition])
        counting = recount.Recount(
            positions, settings.read_options.batch_reader(positions.policy.definition), store, 7
        )
        for snapshot in (msgspec.structs.replace(wrong, seen=99), *others):
            counting.add_snapshot(snapshot)
        for batch in read_ranges(reader, {Partition(finished.topic, n): (0, 300) for n in range(3)}):
            counting.process(batch, {run.partition: run.partition for run in batch.runs})

        assert {each.key: each.text for each in counting.mismatches()} == {
            missing.key_bytes: f"it has {missing.seen} records and no snapshot",
            wrong.key_bytes: f"seen is 99, but its offsets hold {wrong.seen} records",
        }


def test_run_starts_at_a_time_ago_and_at_the_end_where_all_is_older(sampler, kafka):
    now = int(time.time() * 1000)
    ages = {0: [3, 3, 0, 0, 0], 1: [3, 3], 2: [0]}
    record = orders(1)[0]
    sampler.feed([record._replace(partition=n, timestamp=now - age * HOUR) for n in ages for age in ages[n]])
    sampler.run_to_end("--start=1h")

    [snapshot] = latest(kafka.bootstrap, sampler.name)
    assert (snapshot.seen, snapshot.offsets) == (4, {sampler.topic: {0: (2, 5), 1: (2, 2), 2: (0, 1)}})
