"""One large key, or one costly erasure, neither stops a sampler nor takes it past `--memory`."""

import json
import random
import time
from concurrent.futures import ThreadPoolExecutor

from benchmarks.meter import peak_bytes_of
from kreservoir.core.formats.flush import shard_of
from tests.e2e.sampler import as_json, seen
from tests.stress.caps import MEMORY_CAP_MIB, MIB, cpu_seconds_of, run_capped
from tests.support.oracle import hash_of
from tests.support.record import Record
from tests.support.waiting import wait_for

HOUR_MS = 3_600_000


def run_to_end(sampler, *flags, cpu_s):
    arguments = ("run", "-e", "--listen=127.0.0.1:0", *sampler.flags, *flags)
    return run_capped(*arguments, directory=sampler.directory, cpu_s=cpu_s)


def require_capped(replica, cpu_s):
    peak_mib, used_s = peak_bytes_of(replica.process.pid) / MIB, cpu_seconds_of(replica.process.pid)
    print(f"kreservoir run: {peak_mib:.0f} MiB, {used_s:.1f} s of CPU")
    assert peak_mib <= MEMORY_CAP_MIB
    assert used_s <= cpu_s


def test_a_windowed_key_with_large_records_keeps_its_size(make_sampler, scale):
    sampler, rng, count = make_sampler(size=100, window=HOUR_MS), random.Random(0), int(110 * scale)
    values = [as_json(pad=rng.randbytes(124_000).hex()) + b"\n" for _ in range(count)]
    sampler.feed(
        [
            Record(key, value, timestamp=HOUR_MS)
            for key, value in [(b"small", b"{}"), *zip([b"big"] * count, values, strict=True)]
        ]
    )
    run_to_end(sampler, cpu_s=5 + 10 * scale)

    assert seen(sampler.audit()) == {(b"big", HOUR_MS): count, (b"small", HOUR_MS): 1}


def test_a_key_that_is_far_too_large_gets_a_smaller_size_in_run_and_in_sample(make_sampler, kafka, scale):
    sampler, rng, count = make_sampler(size=1000, partitions=1), random.Random(0), int(1000 * scale)
    sampler.feed(Record(b"big", rng.randbytes(100_000).hex().encode()) for _ in range(count))
    run_to_end(sampler, cpu_s=5 + 25 * scale)
    flags = ("-b", kafka.bootstrap, "--name", sampler.name)
    outputs = [
        run_capped(*command, *flags, directory=sampler.directory, cpu_s=5 + 25 * scale).stdout.read_bytes()
        for command in (["show"], ["sample", "-t", sampler.topic, "--size=1000"])
    ]

    by_rank = sorted(range(count), key=lambda offset: hash_of(sampler.name, sampler.topic, 0, offset))
    for snapshot in map(json.loads, outputs):
        assert snapshot["seen"] == count
        assert 150 < snapshot["size"] < 230 if scale == 1 else snapshot["size"] == 1000
        assert [record["offset"] for record in snapshot["records"]] == by_rank[: snapshot["size"]]


def test_an_erasure_in_a_large_reservoir_finishes_while_other_keys_are_published(make_sampler, scale):
    def user(number):
        friends = [{"name": f"friend {n}", "email": f"{n}@example.com"} for n in range(12)]
        return as_json(user={"id": f"id-{number % 100}", "email": "a@example.com"}, friends=friends)

    size = int(30_000 * scale)
    sampler = make_sampler("--redact=value:..email", "--redact-pattern=card", size=size)
    other = next(key for key in (b"a", b"b", b"c") if shard_of(key, 4) != shard_of(b"big", 4))
    sampler.feed(Record(b"big", user(number)) for number in range(size + 100))
    run_to_end(sampler, cpu_s=10 + 90 * scale)

    replica = sampler.start().wait_until_ready()
    with ThreadPoolExecutor(1) as pool:
        forgetting = pool.submit(sampler.command, "forget", "value:user.id=id-7", "--yes")
        producer = sampler.kafka.producer()
        while not forgetting.done():
            sampler.kafka.produce(sampler.topic, [Record(other, user(0))], producer)
            assert replica.get("/healthz")[0] == 200
            time.sleep(0.5)
        forgetting.result()
    require_capped(replica, cpu_s=10 + 90 * scale)

    assert replica.metric("aborts_total") == 0
    shown = sampler.command("show", "big").stdout
    assert ('"id-7"' in shown, '"id-8"' in shown, len(json.loads(shown)["records"])) == (False, True, size)
    if scale == 1:
        times = [
            each["published_at"] for each in sampler.kafka.snapshots(sampler.output) if each["key"] != "big"
        ]
        assert sum(time < json.loads(shown)["published_at"] for time in times) >= 2


def test_state_per_key_stays_small_after_an_expiry_on_many_partitions(make_sampler, kafka, scale):
    sampler = make_sampler("--omit-offsets", partitions=int(1000 * scale))
    sampler.feed([Record(b"early %d" % number, b"v") for number in range(100)])
    replica = sampler.start("--expire=2s")
    sampler.wait_for_metric("reservoirs_expired_total", 100)
    replica.stop()
    sampler.feed([Record(b"late %d" % number, b"v") for number in range(1000)])
    replica = sampler.start("--expire=1h")
    wait_for(lambda: replica.metric("reservoirs") == 1000, "the new keys")
    require_capped(replica, cpu_s=10 + 30 * scale)

    rows = {(each.partition, each.key): each.value for each in kafka.read(f"{sampler.name}.state")}
    bytes_per_key = sum(len(value or b"") for (_, key), value in rows.items() if key[:1] != b"c") / 1000
    print(f"{bytes_per_key:.0f} bytes of state for each key")
    assert bytes_per_key < 400


def test_a_second_erasure_over_many_amended_windows_stays_in_bounded_memory(make_sampler, kafka, scale):
    sampler, count = (
        make_sampler("--grace=0s", "--shards=1", partitions=1, window=HOUR_MS),
        int(250_000 * scale),
    )
    sampler.feed(Record(b"%d" % number, as_json(user="ann"), timestamp=HOUR_MS) for number in range(count))
    sampler.feed([Record(b"last", as_json(user="bob"), timestamp=3 * HOUR_MS)])
    run_to_end(sampler, cpu_s=10 + 60 * scale)
    peaks = []
    for user in ("ann", "bob"):
        sampler.command("forget", f"value:user={user}", "--yes", status=1)  # No replica is running.
        peaks.append(run_to_end(sampler, cpu_s=10 + 150 * scale).peak_mib)

    assert peaks[1] < peaks[0] + 25, "only the second erasure finds amended snapshots to remember"
    latest = {each.key: each.value for each in kafka.read(sampler.output)}
    assert sum(b'"withheld":true' in (value or b"") for value in latest.values()) == count + 1
