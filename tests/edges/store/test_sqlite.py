import random
import re
import sqlite3
import time
from contextlib import closing

import pytest

from kreservoir.edges.store.sqlite import SqliteStoreDirectory
from kreservoir.stages.ports import StorePosition

DAY_S = 86_400


class Clock:
    """A monotonic clock that moves only when it is told to."""

    seconds = 0.0

    def __call__(self):
        return self.seconds


@pytest.fixture
def clock():
    return Clock()


@pytest.fixture
def stores(tmp_path, clock):
    return SqliteStoreDirectory(tmp_path, "owner", 1 << 20, clock)


def on_disk(directory):
    return b"".join(file.read_bytes() for file in directory.iterdir())


def test_a_deleted_row_leaves_the_file_and_the_journal_at_its_commit(stores, tmp_path):
    with closing(stores.open(0, fresh=False)) as store:
        store.put({b"small": b"secret", b"large": b"secret" * 50_000, b"other": b"kept"})
        store.commit(StorePosition(1, 0))
        assert b"secret" in on_disk(tmp_path)
        store.put({b"small": b"new", b"large": None})
        store.commit(StorePosition(2, 0))
        assert b"secret" not in on_disk(tmp_path)


def test_no_trace_of_a_replaced_row_outlasts_a_quarter_of_the_bound(stores, tmp_path):
    rng, live = random.Random(1), {}
    with closing(stores.open(0, fresh=False)) as store:
        for n in range(30_000):
            live[key := b"%d" % rng.randrange(2000)] = b"<%d>" % n + b"x" * rng.randrange(1, 3000)
            store.put({key: live[key]})
        store.commit(StorePosition(1, 2))
        stores.vacuum_if_due(DAY_S, time.time() + DAY_S / 4)

        assert set(re.findall(rb"<\d+>x", on_disk(tmp_path))) == {
            it[: it.index(b"x") + 1] for it in live.values()
        }
        assert {key: store.get(key) for key in live} == live
    with closing(stores.open(0, fresh=False)) as store:
        assert store.position == StorePosition(1, 2)


def test_changes_that_are_not_committed_are_neither_lost_nor_committed_by_a_vacuum(stores):
    with closing(stores.open(0, fresh=False)) as store:
        store.put({b"key": b"value"})
        stores.vacuum_if_due(DAY_S, time.time() + DAY_S)
        assert store.get(b"key") == b"value"
    with closing(stores.open(0, fresh=False)) as store:
        assert store.get(b"key") is None


def test_the_free_pages_of_format_1_go_at_once(stores, tmp_path):
    with closing(sqlite3.connect(tmp_path / "shard-0.state")) as old:
        old.executescript("PRAGMA secure_delete = OFF; CREATE TABLE state (key BLOB UNIQUE, value BLOB)")
        old.executemany("INSERT INTO state VALUES (?, ?)", [(b"gone", b"secret" * 9000), (b"kept", b"row")])
        old.commit()
        old.execute("DELETE FROM state WHERE key = ?", (b"gone",))
        old.commit()
    with closing(stores.open(0, fresh=False)) as store:
        assert b"secret" in on_disk(tmp_path)
        stores.vacuum_if_due(DAY_S, time.time())
        assert b"secret" not in on_disk(tmp_path)
        assert store.get(b"kept") == b"row"


@pytest.mark.parametrize("jump_s", [0, -9 * DAY_S, 9 * DAY_S])
def test_the_wall_clock_neither_hastens_nor_delays_a_vacuum(stores, clock, tmp_path, jump_s):
    def is_replaced_after(seconds):
        clock.seconds = seconds
        stores.vacuum_if_due(DAY_S, time.time() + jump_s)
        return (tmp_path / "shard-0.state").stat().st_ino != first_inode

    with closing(stores.open(0, fresh=False)):
        first_inode = (tmp_path / "shard-0.state").stat().st_ino
        stores.vacuum_if_due(DAY_S, time.time())
        assert not is_replaced_after(DAY_S / 5)
        assert is_replaced_after(DAY_S / 4)


@pytest.mark.parametrize("jump_s", [0, -9 * DAY_S])
def test_the_file_of_a_shard_that_moved_is_kept_for_a_while_and_then_removed(stores, clock, tmp_path, jump_s):
    def shards_after(seconds):
        clock.seconds = seconds
        stores.vacuum_if_due(DAY_S, time.time() + seconds + jump_s)
        return sorted({file.stem for file in tmp_path.iterdir()})

    stores.open(1, fresh=False).close()
    with closing(stores.open(10, fresh=False)):
        assert shards_after(0) == shards_after(DAY_S / 9) == ["shard-1", "shard-10"]
        assert shards_after(DAY_S / 7) == ["shard-10"]


def test_a_replica_that_was_long_stopped_keeps_its_files_until_it_has_its_shards(stores, clock, tmp_path):
    stores.open(1, fresh=False).close()
    stores.vacuum_if_due(DAY_S, time.time() + 9 * DAY_S)
    assert (tmp_path / "shard-1.state").exists()
    clock.seconds = 301
    stores.vacuum_if_due(DAY_S, time.time() + 9 * DAY_S + 301)
    assert not list(tmp_path.iterdir())


def test_a_new_store_caches_no_more_than_it_is_allowed(stores, tmp_path):
    with closing(stores.open(0, fresh=False)) as store:
        store.put({b"%d" % n: bytes(1000) for n in range(4000)})
        # What does not fit in the cache of 1 MiB is spilled to the file before the commit.
        assert (tmp_path / "shard-0.state").stat().st_size > 4_000_000 - (1 << 20)
