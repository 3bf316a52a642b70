"""The local store is only a copy, and the internal topics stay small without losing anything."""

import random
import shutil
import subprocess

import pytest

from tests.e2e.sampler import orders, seen
from tests.support.process import COMMAND
from tests.support.record import Record
from tests.support.waiting import wait_for


@pytest.fixture
def store(tmp_path):
    return tmp_path / "store"


def restored_bytes(sampler, *flags):
    """By a replica that then has to get every key right."""
    replica = sampler.start(*flags).wait_until_ready()
    sampler.feed(orders(300, keys=300))
    sampler.wait_until_exact()
    restored = replica.metric("restored_bytes_total")
    replica.stop()
    return restored


def test_a_kept_store_reads_only_what_it_lacks(sampler, store):
    sampler.feed(orders(3000, keys=300))
    sampler.run_to_end("--state-dir", store)
    sampler.feed([Record(b"tenant-1", b"written while the store was away")])
    sampler.run_to_end()

    with_store, without = restored_bytes(sampler, "--state-dir", store), restored_bytes(sampler)
    assert 0 < with_store < without / 20


def test_a_store_that_missed_tombstones_is_rebuilt(make_sampler, kafka, store):
    sampler = make_sampler(window=1000, partitions=1)
    state = f"{sampler.name}.state"
    sampler.feed([Record(b"old-%d" % n, b"v", timestamp=10**12) for n in range(20)])
    sampler.run_to_end("--state-dir", store)
    sampler.feed([Record(b"new-%d" % n, b"v", timestamp=10**12 + 60_000) for n in range(20)])
    sampler.run_to_end()
    assert any(record.value is None for record in kafka.read(state))

    compact_eagerly(kafka, state)
    replica = sampler.start()

    def tombstones_are_gone():
        sampler.feed([Record(b"new-%d" % n, b"v", timestamp=10**12 + 60_000) for n in range(20)])
        return all(record.value is not None for record in kafka.read(state))

    wait_for(tombstones_are_gone, "compaction", every_s=1)
    replica.stop()
    replica = sampler.start("--state-dir", store).wait_until_ready()
    sampler.feed([Record(b"new-0", b"v", timestamp=10**12 + 60_000)])
    sampler.wait_until_exact()
    sampler.wait_for_metric("reservoirs", 20)


@pytest.mark.parametrize("intact_bytes", [0, 4096], ids=["from-the-start", "past-the-header"])
def test_a_corrupt_store_is_rebuilt(sampler, store, intact_bytes):
    sampler.feed(orders(3000, keys=300))
    sampler.run_to_end("--state-dir", store)
    files = [path for path in store.rglob("*") if path.is_file() and path.stat().st_size > intact_bytes]
    assert files
    for path in files:
        data = path.read_bytes()
        path.write_bytes(data[:intact_bytes] + random.Random(0).randbytes(len(data) - intact_bytes))

    sampler.feed(orders(300, keys=300))
    sampler.run_to_end("--state-dir", store)
    assert sum(seen(sampler.audit()).values()) == 3300


def test_a_store_with_one_flipped_letter_changes_no_snapshot(sampler, store):
    sampler.feed([Record(b"k", b"the original value")])
    sampler.run_to_end("--state-dir", store)
    [path] = [path for path in store.rglob("*") if path.is_file() and b"original" in path.read_bytes()]
    path.write_bytes(path.read_bytes().replace(b"original", b"originaL"))

    sampler.feed([Record(b"k", b"another")])
    sampler.run_to_end("--state-dir", store)
    assert seen(sampler.audit()) == {(b"k", None): 2}


def test_the_store_of_another_sampler_or_generation_is_not_believed(make_sampler, kafka, store, tmp_path):
    stranger, sampler = make_sampler(), make_sampler()
    stranger.feed(orders(900, seed=1))
    stranger.run_to_end("--state-dir", store)
    sampler.feed(orders(300))
    sampler.run_to_end("--state-dir", store)
    assert sum(seen(sampler.audit()).values()) == 300

    kept = shutil.copytree(store, tmp_path / "kept")
    sampler.command("reset", "--yes")
    kafka.delete_topic(sampler.output)
    sampler.feed(orders(300, seed=2))
    sampler.run_to_end()
    sampler.feed(orders(300, seed=3))
    sampler.run_to_end("--state-dir", kept)
    assert sum(seen(sampler.audit()).values()) == 900


def test_a_state_directory_that_is_taken_or_is_a_file_is_refused(sampler, store):
    replica = sampler.start("--state-dir", store).wait_until_ready()
    assert "in use" in sampler.run_to_end("--state-dir", store, status=2).stderr
    error = sampler.run_to_end("--state-dir", replica.log_path, status=None)
    assert error.returncode in (1, 2)
    assert str(replica.log_path) in error.stderr


def test_an_unusable_state_directory_is_refused_before_any_topic_is_created(sampler, kafka, tmp_path):
    (file := tmp_path / "a-file").touch()
    assert "--state-dir" in sampler.run_to_end("--state-dir", file, status=1).stderr
    created = {f"{sampler.name}.{suffix}" for suffix in ("positions", "shuffle", "state", "samples")}
    assert not created & set(kafka.admin.list_topics(timeout=30).topics)


def on_a_small_disk(directory):
    """The command, with 1 MiB in `directory`: a private file system if allowed, else a limit on file size."""
    mounted = ["unshare", "--map-root-user", "--mount", "sh", "-c"]
    mounted += ['mount -t tmpfs -o size=1m tmpfs "$0" && exec "$@"', str(directory)]
    if shutil.which("unshare") and subprocess.run([*mounted, "true"], capture_output=True).returncode == 0:
        return [*mounted, *COMMAND]
    return ["sh", "-c", 'ulimit -f 2048 && exec "$@"', "sh", *COMMAND]


def test_a_full_disk_exits_1_with_nothing_lost(sampler, store):
    store.mkdir()
    rng = random.Random(0)
    sampler.feed([Record(b"%d" % (n % 400), rng.randbytes(8000)) for n in range(2000)])
    error = sampler.run_to_end("--state-dir", store, command=on_a_small_disk(store), status=1).stderr
    assert str(store) in error
    assert "disk" in error

    sampler.run_to_end("--state-dir", store)
    assert sum(seen(sampler.audit()).values()) == 2000


def test_the_shuffle_is_purged_behind_merge(sampler, kafka):
    shuffle = f"{sampler.name}.shuffle"
    replica = sampler.start()
    sampler.feed(orders(3000, keys=40))
    sampler.wait_until_exact()
    merged = kafka.read(shuffle)

    def purged():
        sampler.feed(orders(40, keys=40))
        starts = kafka.starts(shuffle)
        return all(starts.values()) and all(record.offset < starts[record.partition] for record in merged)

    wait_for(purged, "the shuffle to be purged", every_s=1)
    replica.kill()
    sampler.feed(orders(40, keys=40))
    sampler.run_to_end()
    sampler.audit()


def compact_eagerly(kafka, topic):
    tuning = {"segment.ms": 100, "min.cleanable.dirty.ratio": 0.0, "min.compaction.lag.ms": 0}
    kafka.configure_topic(topic, tuning | {"delete.retention.ms": 1000})


def test_state_and_positions_restore_after_compaction(sampler, kafka):
    topics = [f"{sampler.name}.state", f"{sampler.name}.positions"]
    replica = sampler.start()
    for seed in range(3):
        sampler.feed(orders(600, keys=40, seed=seed))
        sampler.wait_until_exact()
    early = set(kafka.read(*topics))
    for topic in topics:
        compact_eagerly(kafka, topic)

    def compacted():
        sampler.feed(orders(20, keys=20))  # Half of the keys stay as they were, in the cleaned segments.
        left = early & set(kafka.read(*topics))
        return (
            len({(record.topic, record.partition, record.key) for record in left}) == len(left) < len(early)
        )

    wait_for(compacted, "compaction", every_s=1)
    replica.stop()
    sampler.feed(orders(600, keys=40))
    sampler.run_to_end()
    assert len(sampler.audit()) == 40
