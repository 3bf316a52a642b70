"""What a sampler keeps on its own disk and on the brokers', and how long it stops to tidy up."""

import itertools
import random
import struct
import time
from contextlib import closing, suppress

import pytest

from kreservoir.edges.store.sqlite import SqliteStoreDirectory
from kreservoir.stages.ports import StorePosition
from tests.e2e.sampler import Sampler, orders
from tests.support.broker import Cluster
from tests.support.kafka import Kafka
from tests.support.oracle import Rules

DAY_S = 86_400
MIB = 1 << 20


def test_a_large_shard_is_vacuumed_in_short_slices_while_it_is_written_and_reopened(scale, tmp_path):
    """At full size, the shard has a million rows of 1 KB."""

    def write(numbers):
        rows = {b"%08d" % number: b"%08d" % store.position.offset * 125 for number in numbers}
        store.put(rows)
        store.commit(StorePosition(store.position.offset + 1, 0))
        return rows

    count, rng, file = int(1_000_000 * scale), random.Random(0), tmp_path / "shard-0.state"
    stores = SqliteStoreDirectory(tmp_path, "owner", 2 * MIB)
    store = stores.open(0, fresh=False)
    for first in range(10):  # The file's order is not that of the keys.
        for start in range(first, count, 100_000):
            write(range(start, start + 100_000, 10))
    inode, changed, slices_s, began = file.stat().st_ino, {}, [], time.monotonic()
    for step in itertools.count():
        started = time.monotonic()
        stores.vacuum_if_due(DAY_S, time.time() + DAY_S)  # An overdue vacuum does not pause.
        slices_s.append(time.monotonic() - started)
        if file.stat().st_ino != inode:
            break
        changed |= write(
            [*rng.sample(range(count), 100), *range(count + 100 * step, count + 100 * step + 100)]
        )
        if step % 5 == 0:
            store.close()
            store = stores.open(0, fresh=False)

    print(
        f"{file.stat().st_size / MIB:.0f} MiB in {time.monotonic() - began:.0f} s: {len(slices_s)} slices, "
        f"{sum(slices_s):.1f} s in all, and {max(slices_s):.2f} s for the longest"
    )
    with closing(store):
        assert len(store.keys(b"", b"\xff", 2 * count)) == count + 100 * step
        assert all(store.get(key) == value for key, value in changed.items())
    file.unlink()
    assert max(slices_s) < 1


def batches_in(partition_directory):
    """Return the time, the size, and whether it is a transaction marker, of each batch on a broker's disk."""
    batches = []
    for file in partition_directory.glob("*.log"):
        with suppress(FileNotFoundError):
            segment, at = file.read_bytes(), 0
            while at + 43 <= len(segment):
                length, attributes, time_ms = struct.unpack_from(">8xi9xh12xq", segment, at)
                batches.append((time_ms / 1000, 12 + length, bool(attributes & 0x20)))
                at += 12 + length
    return batches


@pytest.mark.usefixtures("kafka_jars")
def test_the_positions_topic_levels_off_once_its_transaction_markers_expire(scale, tmp_path):
    """The times are shortened: compaction comes within 4 s and not 2.4 hours, and markers stay for 10 s."""
    lag_s, retention_s, seconds = 4, 10, 80 + int(100 * scale)
    properties = {"log.cleaner.delete.retention.ms": retention_s * 1000}
    with Cluster(tmp_path, properties=properties) as cluster:
        kafka, directory = Kafka(cluster.bootstrap), cluster.brokers[0].directory / "data/s.positions-0"
        flags = ("--interval=250ms", f"--erase-within={10 * lag_s}s")
        with Sampler(kafka, Rules("s", size=5), [kafka.create_topic()], tmp_path, *flags) as sampler:
            replica, producer = sampler.start().wait_until_ready(), kafka.producer()
            written, peaks, began = set(), [0] * 4, time.monotonic()
            while (quarter := int(4 * (time.monotonic() - began) / seconds)) < 4:
                kafka.produce(sampler.topic, orders(int(25_000 * scale / seconds)), producer)
                time.sleep(0.25)
                written.update(batches := batches_in(directory))
                peaks[quarter] = max(peaks[quarter], sum(size for _, size, _ in batches))
            replica.require_alive()
            current_keys = {record.key for record in kafka.read("s.positions")}

    written_bytes = sum(size for _, size, _ in written)
    print(f"{written_bytes} bytes were written, and the peaks of each quarter of the time were {peaks}")
    # It takes three compactions to remove a marker: one removes its records, one starts its retention, and
    # one follows that. Each may wait for a segment to close, and then for the lag.
    expired_before = max(at for at, _, _ in written) - retention_s - 3 * 2 * lag_s
    was_written, is_kept = (
        sum(is_marker and at < expired_before for at, _, is_marker in each) for each in (written, batches)
    )
    # A transaction keeps its marker for as long as one of its records is current.
    assert is_kept <= len(current_keys) < was_written
    assert peaks[-1] < written_bytes / 2
