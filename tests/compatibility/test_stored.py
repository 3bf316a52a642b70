"""The release of format 2 and the current code sample the same input, and must store the same.

Format 3 only adds to format 2. What it adds is named here, and set aside.

A member that one of them alone writes can go unnoticed when they only read each other's data, so these tests
decode the topics themselves.
"""

import json
import re
import sqlite3
import struct
import time
import zlib
from contextlib import closing

import msgspec
import pytest

from tests.compatibility.comparison import in_parallel, leaves
from tests.e2e.sampler import orders
from tests.support.record import Record
from tests.support.release import CURRENT, release

T0 = 1_700_000_040_000
MINUTE = 60_000
FRAME = struct.Struct(">2sBIHH")


def traffic(count, minute):
    odd = [Record(None, b'{"total": 1}\n'), Record(b"\xff", b'{"total": 2}', (("binary", b"\xfd"),))]
    return [each._replace(timestamp=T0 + minute * MINUTE) for each in orders(count, 3, seed=count) + odd]


def without_clocks(value):
    """A decoded row, with one word for every time that was read from the clock."""
    if isinstance(value, dict):
        return {str(name): without_clocks(member) for name, member in value.items()}
    if isinstance(value, list):
        return list(map(without_clocks, value))
    if isinstance(value, int) and abs(value / 1000 - time.time()) < 86_400:
        return "a recent time"
    return repr(value) if isinstance(value, bytes) else value


def remove_what_format_3_adds(key, row):
    if key.startswith(b"c"):
        progress, maintenance = row[0], row[4]
        assert (row.pop(), progress.pop(), progress[2].pop(), maintenance.pop()) == ({}, {}, -1, 0)
    elif not key.startswith(b"a"):
        del row[11:]


def state_rows(sampler):
    """The latest row of each key, decoded. Where a shard stands in the shuffle topic depends on timing."""
    rows = {}
    latest = {(each.partition, each.key): each.value for each in sampler.kafka.read(f"{sampler.name}.state")}
    for (shard, key), value in latest.items():
        if value is None:
            continue
        magic, version, checksum, index, count = FRAME.unpack_from(value)
        assert (magic, index, count) == (b"KR", 0, 1)
        assert checksum == zlib.crc32(key + {2: b"", 3: b"\3"}[version] + value[FRAME.size - 4 :])
        row = msgspec.msgpack.decode(value[FRAME.size :])
        if version == 3:
            remove_what_format_3_adds(key, row)
        if key.startswith(b"c"):
            assert row[0][0] < row[0][1]
            row[0][:2], row[1] = ["last shuffle offset", "next shuffle offset"], type(row[1]).__name__
        elif not key.startswith(b"a"):
            row[2] = type(row[2]).__name__
        rows[shard, key] = without_clocks(row)
    return rows


def positions(sampler):
    """The latest value of each key, without the names and ids that belong to one sampler."""
    found = {}
    for message in sampler.kafka.read(f"{sampler.name}.positions"):
        key = re.sub("^(manifest|definition)/.*", r"\1/ID", message.key.decode())
        found[key] = json.loads(message.value.decode().replace(sampler.name, "NAME"))
    if found["manifest/ID"].pop("version") == 3:
        del found["output/records"]
        for definition in (found["manifest/ID"]["definition"], found.get("definition/ID", {})):
            assert definition.pop("max_time_ahead_ms", None) is None
    ids = {f"NAME.{topic}" for topic in ("shuffle", "state", "positions")}
    return leaves(found, varying={"generation", "carried_out", *ids})


def topics(sampler):
    found = {
        topic.removeprefix(sampler.name): (sampler.kafka.partitions(topic), sampler.kafka.topic_config(topic))
        for topic in sampler.kafka.topics()
        if topic.startswith(sampler.name)
    }
    del found[".positions"][1]["message.timestamp.type"]
    return found


def sampled_records(sampler):
    """What the records topic holds. A record without a key may go to any partition."""
    records = sampler.kafka.read(f"{sampler.name}.records")
    return {(each.key, each.key and each.partition, each.value, each.headers) for each in records}


def state_directory(sampler):
    """The columns of each table in each file."""
    query = "SELECT t.name, c.name, c.type FROM sqlite_master t, pragma_table_info(t.name) c"
    found = {}
    for file in (sampler.directory / sampler.name).rglob("*.state"):
        with closing(sqlite3.connect(file)) as database:
            found[file.name] = database.execute(query).fetchall()
    return found


@pytest.fixture
def make_twins(make_sampler, kafka):
    """Two samplers of one input topic, and a function that runs the first in the release."""

    def make(*flags, **rules):
        def run_one(sampler, version, more):
            more = [flag.replace("NAME", sampler.name) for flag in (*flags, *more)]
            more += ["--shards=2", "--interval=1h", "--state-dir", sampler.directory / sampler.name]
            sampler.run_to_end(*more, command=version.command, env={"KRESERVOIR_HASH_SECRET": "x" * 32})

        def run(records, *more):
            kafka.produce(topic, records)
            in_parallel(run_one, twins, [release(2), CURRENT], [more, more])

        topic = kafka.create_topic(partitions=1)
        twins = [make_sampler(topics=[topic], seed="same", size=20, **rules) for _ in range(2)]
        return *twins, run

    return make


def test_an_all_time_sampler_stores_the_same(make_twins):
    old, new, run = make_twins("--hash=header:user?")
    run(traffic(300, minute=0))
    run(traffic(30, minute=0))
    assert {key[:1] for _, key in state_rows(old)} == {b"c", b"r", b"h", b"a"}
    assert state_rows(new) == state_rows(old)
    assert positions(new) == positions(old)
    assert state_directory(old).keys() == {"shard-0.state", "shard-1.state"}
    assert state_directory(new) == state_directory(old)

    run(traffic(10, minute=0), "--size=3", "--redact=value:order", "--expire=1h", "--output-topic=NAME.moved")
    assert {leaf[0].partition("/")[0] for leaf in positions(old)} == {
        *("manifest", "definition", "output", "fact", "secret"),
        *("topic", "next", "published", "thresholds"),
    }
    assert positions(new) == positions(old)
    assert topics(new) == topics(old)


def test_a_sampler_with_windows_and_weights_stores_the_same(make_twins):
    flags = ("--final-only", "--idle-timeout=never", "--records-topic=NAME.records")
    old, new, run = make_twins(*flags, window=2 * MINUTE, slide=MINUTE, weight_by="value:total")
    run(traffic(100, minute=0) + traffic(100, minute=5))
    assert state_rows(new) == state_rows(old)
    assert ("published/0", "final_only", "true") in positions(old)
    assert positions(new) == positions(old)
    assert topics(new) == topics(old)
    assert sampled_records(old)
    assert sampled_records(new) == sampled_records(old)
