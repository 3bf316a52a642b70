import itertools
import random
import time

import pytest

from kreservoir.edges.store.sqlite import SqliteStoreDirectory
from kreservoir.edges.store.vacuum import BATCH_BYTES, BATCH_ROWS
from kreservoir.stages.ports import StorePosition

DAY_S = 86_400


class Disk:
    """One shard that is due for a vacuum. Its clock moves at each reading, so that a slice is one batch."""

    def __init__(self, directory):
        self.directory = directory
        self.committed = {}
        self.start_process()

    def start_process(self):
        self.seconds = 0.0
        self.stores = SqliteStoreDirectory(self.directory, "owner", 1 << 20, self._clock)
        self.store = self.stores.open(0, fresh=False)

    def commit(self, rows):
        self.store.put(rows)
        self.store.commit(StorePosition(self.store.position.offset + 1, 7))
        self.committed = {key: value for key, value in (self.committed | rows).items() if value is not None}

    def reopen(self, *, fresh=False):
        self.store.close()
        self.store = self.stores.open(0, fresh=fresh)

    def step(self, pause_s=60):
        """Return whether a vacuum is under way afterwards."""
        self.seconds += pause_s
        self.stores.vacuum_if_due(DAY_S, time.time() + DAY_S / 4)
        return (self.directory / "shard-0.copy").exists()

    def finish(self):
        """Return the number of slices."""
        return next(count for count in itertools.count(1) if not self.step())

    def holds(self, content):
        return any(content in file.read_bytes() for file in self.directory.iterdir())

    def require_intact(self):
        position = self.store.position
        self.reopen()
        assert self.store.position == position
        assert {key: self.store.get(key) for key in self.store.keys(b"", b"\xff", 10**6)} == self.committed

    def _clock(self):
        self.seconds += 1
        return self.seconds


@pytest.fixture
def disk(tmp_path):
    disk = Disk(tmp_path)
    yield disk
    disk.store.close()


def rows(batches, value=b"row", prefix=b""):
    return {prefix + b"%06d" % number: value for number in range(batches * BATCH_ROWS)}


def test_a_slice_copies_a_bounded_number_of_rows(disk):
    disk.commit(rows(7))
    assert disk.finish() == 7
    disk.require_intact()
    assert not list(disk.directory.glob("*.copy*"))


def test_a_slice_copies_a_bounded_number_of_bytes(disk):
    disk.commit({b"%d" % number: bytes(BATCH_BYTES // 2) for number in range(10)})
    assert disk.finish() == 5
    disk.require_intact()


def test_it_ends_though_rows_come_faster_than_it_copies(disk):
    disk.commit(rows(5))
    for count in range(4):
        assert disk.step()
        disk.commit(rows(3, prefix=b"new-%d-" % count))
    assert not disk.step()
    disk.require_intact()


@pytest.mark.parametrize("seed", range(10))
def test_it_keeps_exactly_what_was_committed_through_writes_and_rebalances(disk, seed):
    def changes():
        keys = [b"%06d" % rng.randrange(9 * BATCH_ROWS) for _ in range(300)]
        return {key: rng.choice([None, rng.randbytes(9)]) for key in keys}

    rng, slices = random.Random(seed), 1
    disk.commit(rows(8))
    while disk.step():
        slices += 1
        disk.store.put(pending := changes())
        assert disk.step()
        if rng.random() < 0.5:
            disk.commit(pending)
        else:
            disk.reopen()
        disk.commit(changes())
        if rng.random() < 0.5:
            disk.reopen()
    assert 4 < slices <= 8
    disk.require_intact()


def test_a_store_that_is_rebuilt_meanwhile_gets_none_of_its_old_rows_back(disk):
    disk.commit(rows(3, b"secret"))
    assert disk.step()
    disk.reopen(fresh=True)
    assert not disk.holds(b"secret")
    disk.committed = {}
    disk.commit({b"other": b"row"})
    disk.finish()
    disk.require_intact()


def test_the_copy_that_an_earlier_process_left_is_not_trusted(disk):
    disk.commit(rows(3, b"secret"))
    assert disk.step()
    disk.store.close()
    disk.start_process()
    disk.commit(rows(3, None))
    disk.finish()
    assert not disk.holds(b"secret")
    disk.require_intact()


def test_the_copy_of_a_shard_that_moved_is_removed_with_it(disk):
    disk.commit(rows(3))
    assert disk.step()
    disk.store.close()
    disk.step()
    disk.step(DAY_S / 8)
    assert not list(disk.directory.iterdir())


def test_the_next_vacuum_is_counted_from_the_beginning_of_this_one(disk):
    disk.commit(rows(3))
    assert disk.step()
    assert disk.step(DAY_S / 8)
    assert not disk.step()
    assert not disk.step()
    assert disk.step(DAY_S / 8)


def test_it_pauses_between_slices_until_it_falls_behind_and_warns_if_it_ends_late(disk, caplog):
    disk.commit(rows(3))
    assert all(disk.step(0) for _ in range(4))
    assert disk.step(DAY_S)
    assert not disk.step(0)
    assert "ended late" in caplog.text


def test_a_copy_that_cannot_be_written_does_not_harm_the_store(disk, caplog):
    disk.commit(rows(3))
    assert disk.step()
    disk.reopen()
    (disk.directory / "shard-0.copy").write_bytes(b"not a database" * 100)
    disk.commit({b"000001": b"changed"})
    assert not disk.step()
    assert "traces of erased records may stay" in caplog.text
    disk.require_intact()
    assert disk.step(DAY_S / 4)
