"""Inputs that are within the stated limits, and that would each take gigabytes if they were held whole."""

import json
import random
import signal
import urllib.error
import urllib.request
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from subprocess import Popen

import msgspec
import pyarrow.parquet as pq
import pytest

from benchmarks.meter import peak_bytes_of
from kreservoir import Snapshot
from tests.stress.caps import MEMORY_CAP_MIB, MIB, run_capped
from tests.support import oracle, snapshots
from tests.support.broker import free_port
from tests.support.process import COMMAND, environment
from tests.support.record import Record
from tests.support.waiting import wait_for

START_MS = 1_700_006_400_000


def last_snapshots(command, sampler, directory, *flags, cpu_s):
    """Run `run` or `sample` under the caps. Return the last snapshot of each key and window."""
    if command == "run":
        arguments = ["-e", "--listen=127.0.0.1:0", *sampler.flags]
        run_capped("run", *arguments, *flags, directory=directory, cpu_s=cpu_s)
        output = sampler.command("show", timeout_s=600).stdout
    else:
        rules = [flag for flag in sampler.rules.flags() if not flag.startswith("--name")]
        arguments = ["-b", sampler.kafka.bootstrap, "-t", sampler.topic, f"--seed={sampler.name}", *rules]
        output = run_capped("sample", *arguments, *flags, directory=directory, cpu_s=cpu_s).stdout.read_text()
    return map(json.loads, output.splitlines())


def places_in(snapshot):
    return [(record["partition"], record["offset"]) for record in snapshot["records"]]


def require_exact_sample_of_one_key(sampler, found):
    places = [(number, at) for number, end in sampler.kafka.ends(sampler.topic).items() for at in range(end)]
    places.sort(key=lambda place: oracle.hash_of(sampler.name, sampler.topic, *place))
    [snapshot] = found
    assert (snapshot["seen"], places_in(snapshot)) == (len(places), places[: sampler.rules.size])


def produce(sampler, codec, records):
    producer = sampler.kafka.producer({"compression.type": codec, "queue.buffering.max.kbytes": 4 << 20})
    sampler.kafka.produce(sampler.topic, records, producer)


def ordinary(count):
    rng = random.Random(0)
    return (Record(b"k", rng.randbytes(50).hex().encode()) for _ in range(count))


LARGE_RECORDS = {
    "zstd": ("zstd", 8, Record(b"k", b"x" * 500_000)),
    "lz4": ("lz4", 8, Record(b"k", b"x" * 200_000)),
    "gzip-wide": ("gzip", 200, Record(b"k", b"x" * 500_000)),
    "headers": ("zstd", 8, Record(b"k", b"v", (("h", b"x" * 500_000),))),
}


@pytest.mark.parametrize("command", ["run", "sample"])
@pytest.mark.parametrize("kind", LARGE_RECORDS)
def test_large_records_that_compress_well(make_sampler, tmp_path, scale, command, kind):
    codec, partitions, record = LARGE_RECORDS[kind]
    sampler = make_sampler(partitions=partitions)
    produce(sampler, codec, [record] * int(3000 * scale))

    require_exact_sample_of_one_key(sampler, last_snapshots(command, sampler, tmp_path, cpu_s=60))


@pytest.mark.parametrize("command", ["run", "sample"])
@pytest.mark.parametrize(("codec", "flags"), [("lz4", []), ("zstd", ["-Xmax.partition.fetch.bytes=1"])])
def test_a_backlog_that_turns_compressible(make_sampler, tmp_path, scale, command, codec, flags):
    """The fetch at the turn has the large size. It fits with lz4, but zstd needs the manual's remedy."""
    sampler = make_sampler(partitions=8)
    produce(sampler, codec, ordinary(int(1_000_000 * scale)))
    produce(sampler, codec, [Record(b"k", b"x" * 500_000)] * int(3000 * scale))

    require_exact_sample_of_one_key(sampler, last_snapshots(command, sampler, tmp_path, *flags, cpu_s=90))


def test_live_input_that_turns_compressible(make_sampler, scale):
    sampler, count = make_sampler(partitions=8), int(3000 * scale)
    replica = sampler.start()
    produce(sampler, "zstd", ordinary(8))
    sampler.wait_until_exact()

    # The replica is frozen meanwhile, so that its next fetch finds all the records at once.
    replica.process.send_signal(signal.SIGSTOP)
    produce(sampler, "zstd", [Record(b"k", b"x" * 500_000)] * count)
    replica.process.send_signal(signal.SIGCONT)
    wait_for(lambda: sampler.kafka.snapshots(sampler.output)[-1]["seen"] == 8 + count, "the last snapshot")

    assert peak_bytes_of(replica.process.pid) <= MEMORY_CAP_MIB * MIB
    require_exact_sample_of_one_key(sampler, map(json.loads, sampler.command("show").stdout.splitlines()))


@pytest.mark.parametrize("command", ["run", "sample"])
def test_one_key_in_very_many_sliding_windows(make_sampler, tmp_path, scale, command):
    """Each record starts a window, and each window is a snapshot, so the sample size is only 1."""
    sampler = make_sampler(partitions=1, size=1, window=3_600_000, slide=4000)
    count = int(200_000 * scale)
    sampler.feed([Record(b"k", b"v", timestamp=START_MS + 4000 * n) for n in range(count)])
    ranks = [oracle.hash_of(sampler.name, sampler.topic, 0, offset) for offset in range(count)]

    found = last_snapshots(command, sampler, tmp_path, cpu_s=300)

    for first, snapshot in zip(range(-899, count), found, strict=True):
        inside = ranks[max(first, 0) : first + 900]
        assert (snapshot["window"]["start"], snapshot["seen"]) == (START_MS + 4000 * first, len(inside))
        assert ranks[snapshot["records"][0]["offset"]] == min(inside)


RESERVOIR_BYTES = 40 * MIB
"""Just under the largest reservoir, which is a twelfth of the default `--memory`."""
KEYS = 16


def values_of(total_bytes, value_bytes, *, compressible=False):
    """The emoji makes Python's copy of the text take four bytes for each character."""
    rng = random.Random(0)
    count = int(total_bytes) // (value_bytes + 150)
    texts = (
        "x" * value_bytes if compressible else rng.randbytes(value_bytes // 2).hex() for _ in range(count)
    )
    return [f'{{"n":{n},"text":"{text}🙂"}}'.encode() for n, text in enumerate(texts)]


def publish(kafka, topic, values, reservoirs):
    """Publish these values as the sample of each key and window. Each key has a partition of its own."""
    for key, window in reservoirs:
        parts = snapshots.messages(values, b"%d" % key, window=window, message_bytes=900_000)
        kafka.produce(topic, [Record(*part, partition=key) for part in parts])


def show(kafka, topic, directory, *flags):
    arguments = ["-b", kafka.bootstrap, "--output-topic", topic, *flags]
    return run_capped("show", *arguments, directory=directory, cpu_s=120).stdout


def count_records(output, format):
    if format == "parquet":
        return pq.read_metadata(output).num_rows
    with output.open("rb") as lines:
        return sum(line.count("🙂".encode()) for line in lines) // (2 if format == "csv" else 1)


@pytest.mark.parametrize("compressible", [True, False], ids=["compressible", "random"])
def test_show_of_many_large_snapshots(kafka, tmp_path, scale, compressible):
    topic = kafka.create_topic(partitions=KEYS)
    values = values_of(RESERVOIR_BYTES * scale, 250_000, compressible=compressible)
    publish(kafka, topic, values, [(key, None) for key in range(KEYS)])

    with show(kafka, topic, tmp_path, "--format=json").open("rb") as lines:
        found = [[bytes(each.raw_value) for each in Snapshot.parse(line).records] == values for line in lines]

    assert found == [True] * KEYS


@pytest.mark.parametrize("value_bytes", [270, 250_000], ids=["small", "large"])
@pytest.mark.parametrize("format", ["json", "json --records", "csv", "parquet", "table --records"])
def test_show_of_large_snapshots_in_each_format(kafka, tmp_path, scale, format, value_bytes):
    topic, values = kafka.create_topic(), values_of(RESERVOIR_BYTES * scale, value_bytes)
    publish(kafka, topic, values, [(key, None) for key in range(3)])

    output = show(kafka, topic, tmp_path, "--format", *format.split())

    assert count_records(output, format) == 3 * len(values)


@pytest.mark.parametrize("format", ["json", "csv", "parquet", "table --records"])
def test_sample_of_large_reservoirs_in_each_format(tmp_path, scale, format):
    file, values = tmp_path / "input.jsonl", values_of(RESERVOIR_BYTES * scale, 250_000)
    file.write_bytes(b"".join(b'{"k":%d,%b\n' % (key, value[1:]) for key in range(4) for value in values))

    flags = ["--key-by=value:k", "--size=200", "--format", *format.split()]
    output = run_capped("sample", file, *flags, directory=tmp_path, cpu_s=120).stdout

    assert count_records(output, format) == 4 * len(values)


def test_show_merges_many_large_windows(make_sampler, tmp_path, scale):
    size = int(160 * scale)
    sampler = make_sampler(partitions=1, size=size, window=snapshots.HOUR)
    times = [START_MS + hour * snapshots.HOUR for hour in range(20) for _ in range(size)]
    sampler.feed([Record(b"k", b"x" * 250_000, timestamp=time) for time in times])
    topic = sampler.kafka.create_topic(partitions=1)
    for snapshot in last_snapshots("sample", sampler, tmp_path, cpu_s=120):
        parts = []
        for part, record in enumerate(snapshot["records"]):
            key = oracle.message_key(snapshot["sampler"], b"k", snapshot["window"]["start"], part)
            value = msgspec.json.encode(snapshot | {"part": part, "parts": size, "records": [record]})
            parts.append(Record(key, value))
        sampler.kafka.produce(topic, parts)

    output = show(sampler.kafka, topic, tmp_path, "--merge", "--format=json")

    require_exact_sample_of_one_key(sampler, [json.loads(output.read_bytes())])


def test_serve_answers_its_largest_requests_while_large_snapshots_arrive(kafka, tmp_path, scale):
    topic, address = kafka.create_topic(partitions=KEYS), f"127.0.0.1:{free_port()}"
    served, largest = values_of(28 * MIB * scale, 270), values_of(RESERVOIR_BYTES * scale, 250_000)
    publish(kafka, topic, served, [(0, None)])
    publish(kafka, topic, largest, [(key, None) for key in range(1, KEYS)])

    def get(route):
        with urllib.request.build_opener(urllib.request.ProxyHandler({})).open(
            f"http://{address}{route}"
        ) as body:
            return body.read()

    def is_loaded():
        with suppress(urllib.error.URLError):
            return not json.loads(get("/api/status"))["loading"]

    flags = ["-b", kafka.bootstrap, "--output-topic", topic, "--listen", address, "--gauge=n=mean value:n"]
    with Popen([*COMMAND, "serve", *flags], env=environment({"TMPDIR": str(tmp_path)})) as server:
        try:
            wait_for(is_loaded, "the snapshots to load", timeout_s=300)
            with ThreadPoolExecutor(3) as pool:
                writer = pool.submit(publish, kafka, topic, largest, [(1, None)] * 6)
                get("/metrics")
                for page in pool.map(get, ["/api/snapshots?key=0"] * 8):
                    assert page.count("🙂".encode()) == len(served)
                writer.result()
            assert json.loads(get("/api/status"))["seen"] == len(served) + (KEYS - 1) * len(largest)
            peak_mib = peak_bytes_of(server.pid) / MIB
        finally:
            server.kill()

    print(f"kreservoir serve: {peak_mib:.0f} MiB")
    assert peak_mib <= MEMORY_CAP_MIB
