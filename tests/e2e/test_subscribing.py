"""The examples in the docs, and the JSON Schema, against what `run` really publishes."""

import copy
import csv
import json
import os
import re
import shlex
import shutil
import subprocess
import sys
from importlib.resources import files
from pathlib import Path

import pytest
from jsonschema import Draft202012Validator

from kreservoir import latest, subscribe
from tests.support.broker import java
from tests.support.kafka import unique
from tests.support.process import COMMAND, environment, kreservoir
from tests.support.record import Record
from tests.support.waiting import PATIENCE_S

DOCS = Path(__file__).parents[2] / "docs"
SCHEMA = json.loads((files("kreservoir") / "snapshot.schema.json").read_text())
SEEN = {"busy": 300, "quiet": 2}


def sampled(kafka, records, *flags):
    topic, name = kafka.create_topic(partitions=2), unique("orders")
    kafka.produce(topic, records)
    connection = ("-b", kafka.bootstrap, "-t", topic, "--name", name)
    kreservoir("run", *connection, "-e", "--shards", 2, "--listen", "127.0.0.1:0", *flags)
    return name


@pytest.fixture(scope="module")
def examples(kafka):
    """Each code block of the page, pointed at a sampler of this test's own."""
    orders = [Record(key.encode(), b'{"total": %d.5}' % n) for key, seen in SEEN.items() for n in range(seen)]
    name = sampled(kafka, orders)
    blocks = re.findall(r"```\w+\n(.*?)```", (DOCS / "subscribing.md").read_text(), re.DOTALL)
    return [block.replace("localhost:9092", kafka.bootstrap).replace("orders", name) for block in blocks]


def shell(script, directory, **commands):
    """Run it with these commands first on the PATH, and return its lines."""
    for name, argv in commands.items():
        (directory / name).write_text(f'#!/bin/sh\nexec {shlex.join(argv)} "$@"\n')
        (directory / name).chmod(0o755)
    env = environment({"PATH": f"{directory}{os.pathsep}{os.environ['PATH']}"})
    argv = ["bash", "-o", "pipefail", "-c", script]
    return subprocess.check_output(argv, env=env, text=True, timeout=PATIENCE_S).splitlines()


def test_every_example_on_the_page_works(examples, tmp_path, kafka, kafka_jars):
    """One test, so that parallel workers do not each run a sampler."""
    follow, frames, show, kcat, console = examples

    with subprocess.Popen([sys.executable, "-uc", follow], stdout=subprocess.PIPE, text=True) as subscriber:
        try:
            assert subscriber.stdout.readline().startswith("busy 300 {'total': ")
            assert subscriber.stdout.readline().startswith("quiet 2 {'total': ")
        finally:
            subscriber.terminate()

    busy, quiet = subprocess.check_output([sys.executable, "-c", frames], text=True).splitlines()
    by_hand, high = map(float, busy.split()[2:])
    assert 30_000 < by_hand < high < 65_000
    assert quiet == "quiet 2 2.0 2.0"

    rows = list(csv.DictReader(shell(show, tmp_path, kreservoir=COMMAND)))
    assert [row["key"] for row in rows] == ["busy"] * 100 + ["quiet"] * 2

    published = kafka.snapshots(re.search(r"--topic (\S+)", console)[1])
    console = f"{console.rstrip()} --max-messages {len(published)}"
    consumer = {"kafka-console-consumer.sh": java("org.apache.kafka.tools.consumer.ConsoleConsumer")}
    assert {
        each["key"]: each["seen"] for each in map(json.loads, shell(console, tmp_path, **consumer))
    } == SEEN

    if not (shutil.which("kcat") and shutil.which("jq")):
        pytest.skip("the last example needs kcat and jq")
    last = {each["key"]: each for each in map(json.loads, shell(kcat, tmp_path))}
    assert (last["busy"]["seen"], len(last["busy"]["totals"])) == (300, 100)
    assert sorted(last["quiet"]["totals"]) == [0.5, 1.5]


def test_a_custom_output_topic_is_found_by_the_name_alone(kafka):
    name = sampled(kafka, [Record(b"k", b"{}")] * 3, "--output-topic", unique("elsewhere"))
    kafka.create_topic(f"{name}.samples", 1)  # As an earlier sampler of this name would leave it.
    flags = ("-b", kafka.bootstrap, "--name", name)

    assert [each.seen for each in latest(kafka.bootstrap, name)] == [3]
    assert [each.seen for each in subscribe(kafka.bootstrap, name, timeout=0)] == [3]
    assert latest(kafka.bootstrap, name, output_topic=f"{name}.samples") == []
    assert json.loads(kreservoir("show", *flags).stdout)["seen"] == 3
    assert json.loads(kreservoir("estimate", "count", *flags).stdout)["estimate"] == 3
    with subprocess.Popen([*COMMAND, "tail", *flags], env=environment(), stdout=subprocess.PIPE) as tail:
        try:
            assert json.loads(tail.stdout.readline())["seen"] == 3
        finally:
            tail.terminate()


def test_a_changed_output_topic_is_followed(kafka):
    topic, name = kafka.create_topic(partitions=1), unique("orders")
    for seen, flags in enumerate([("--output-topic", unique("elsewhere")), ()], 1):
        kafka.produce(topic, [Record(b"k", b"{}")])
        connection = ("-b", kafka.bootstrap, "-t", topic, "--name", name)
        kreservoir("run", *connection, "-e", "--shards", 1, "--listen", "127.0.0.1:0", *flags)
        assert [each.seen for each in latest(kafka.bootstrap, name)] == [seen]


def recreated(kafka, make_sampler):
    """Return the name of a sampler that has read two incarnations of its topic."""
    sampler = make_sampler(partitions=1)
    sampler.feed([Record(b"k", b"old")])
    sampler.run_to_end()
    kafka.delete_topic(sampler.topic)
    kafka.create_topic(sampler.topic, partitions=1)
    sampler.feed([Record(b"k", b"new")])
    sampler.run_to_end()
    return sampler.name


def crowded(kafka, make_sampler):
    """Return the name of a sampler whose input offsets do not fit in a message of its output topic."""
    topics = [kafka.create_topic(unique("t" * 230), partitions=1) for _ in range(75)]
    sampler = make_sampler(topics=topics, max_record_bytes=1024)
    kafka.create_topic(sampler.output, config={"cleanup.policy": "compact", "max.message.bytes": 20_000})
    for topic in topics:
        kafka.produce(topic, [Record(b"k", b"{}")])
    assert "snapshots leave them out" in sampler.run_to_end().stderr
    return sampler.name


def test_real_output_fits_the_schema_and_is_read_back_whole(kafka, make_sampler):
    now = 1_700_000_000_000
    values = [b'{"a":1e999}', b"text", b"", b"\xff", None, b"x" * 300_000]
    headers = (("text", b"a"), ("binary", b"\xff"), ("null", None))
    records = [Record(key, value, headers, now) for key in (None, b"\xff") for value in values]
    records += [Record(b"large", b"y" * 200_000, timestamp=now)] * 9
    # Two days later, which makes the first window final.
    records += [Record(b"later", b"{}", timestamp=now + 2 * 86_400_000, partition=n) for n in (0, 1)]
    weighted = sampled(kafka, records, "--size", 8, "--window", "1d", "--half-life", "1h")
    redacted = sampled(
        kafka, [Record(b"k", b"not JSON")], "--redact=value:a", "--omit-offsets", "--key-by=topic"
    )
    amended = make_sampler(window=1000, partitions=1)
    amended.feed([Record(b"k", b'{"a":1}', timestamp=at) for at in (now, now + 60_000)])
    amended.run_to_end()
    amended.run_to_end("--redact=value:a")

    validator = Draft202012Validator(SCHEMA)
    names = (weighted, redacted, amended.name, recreated(kafka, make_sampler), crowded(kafka, make_sampler))
    published = [each for name in names for each in kafka.snapshots(f"{name}.samples")]
    for message in published:
        validator.validate(message)
    assert {name for each in published for name in each} == set(SCHEMA["properties"])
    members = {name for each in published for record in each["records"] for name in record}
    assert members == set(SCHEMA["$defs"]["record"]["properties"])
    assert any(each["parts"] > 1 for each in published)
    assert any(each["final"] for each in published)

    wholes = latest(kafka.bootstrap, weighted) + latest(kafka.bootstrap, redacted)
    assert [(each.seen, len(each.records)) for each in wholes] == [(6, 6), (9, 8), (2, 2), (6, 6), (1, 1)]
    for whole in wholes:
        line = json.loads(whole.to_json())
        validator.validate(line)
        assert line in published or whole.key == "large"


def test_the_page_on_the_format_agrees_with_the_schema():
    page = (DOCS / "snapshots.md").read_text()
    Draft202012Validator.check_schema(SCHEMA)
    example = json.loads(re.search(r"```json\n(.*?)```", page, re.DOTALL)[1])
    Draft202012Validator(SCHEMA).validate(example)
    described = set(re.findall(r"`(\w+)`", "".join(re.findall(r"^\|[^|]*", page, re.MULTILINE))))
    assert described == {*SCHEMA["properties"], *SCHEMA["$defs"]["record"]["properties"]}

    for fault in ({"probability": 0}, {"value_encoding": "text"}, {"truncated": True}, {"headers": [["a"]]}):
        broken = copy.deepcopy(example)
        broken["records"][0] |= fault
        assert not Draft202012Validator(SCHEMA).is_valid(broken)
