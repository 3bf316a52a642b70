"""Embedded databases on merge's access pattern: the candidates for the local store.

Merge visits the reservoirs that changed in key order, reads each, writes it back, and commits in batches.
Each pass here does that to a random part of the keys, so later passes both update and insert in between.

Arguments: STORE KEYS. `python -m benchmarks --extras stores` runs each store in a process of its own.
"""

import json
import random
import sqlite3
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path

KEYS = 1_000_000
VALUE_BYTES = 1200
TRANSACTION_BYTES = 32_000_000
CACHE_BYTES = 32 << 20
PASSES = 3
CHANGED_SHARE = 0.7
BUCKETS = 256


class Sqlite:
    def __init__(self, directory: Path) -> None:
        self._db = sqlite3.connect(directory / "store.db")
        self._db.executescript(f"""
            PRAGMA page_size = 32768;
            PRAGMA cache_size = -{CACHE_BYTES >> 10};
            PRAGMA locking_mode = EXCLUSIVE;
            PRAGMA journal_mode = TRUNCATE;
            PRAGMA synchronous = OFF;
            PRAGMA secure_delete = OFF;
            CREATE TABLE state (key BLOB NOT NULL UNIQUE, value BLOB NOT NULL);
        """)

    def get(self, key: bytes) -> bytes | None:
        row = self._db.execute("SELECT value FROM state WHERE key = ?", (key,)).fetchone()
        return row and row[0]

    def put(self, rows: list[tuple[bytes, bytes]]) -> None:
        self._db.executemany("INSERT INTO state VALUES (?1, ?2) ON CONFLICT DO UPDATE SET value = ?2", rows)

    def commit(self) -> None:
        self._db.commit()

    def close(self) -> None:
        self._db.close()


class Lmdb:
    """LMDB has no cache to limit: the pages of its memory map count as resident."""

    def __init__(self, directory: Path) -> None:
        import lmdb

        self._env = lmdb.open(str(directory), map_size=1 << 38, sync=False, readahead=False)
        self._transaction = self._env.begin(write=True)

    def get(self, key: bytes) -> bytes | None:
        return self._transaction.get(key)

    def put(self, rows: list[tuple[bytes, bytes]]) -> None:
        self._transaction.cursor().putmulti(rows)

    def commit(self) -> None:
        self._transaction.commit()
        self._transaction = self._env.begin(write=True)

    def close(self) -> None:
        self._transaction.abort()
        self._env.close()


class RocksDb:
    def __init__(self, directory: Path) -> None:
        import rocksdict

        table = rocksdict.BlockBasedOptions()
        table.set_block_cache(rocksdict.Cache(CACHE_BYTES))
        table.set_bloom_filter(10, False)
        options = rocksdict.Options(raw_mode=True)
        options.set_block_based_table_factory(table)
        options.set_write_buffer_size(CACHE_BYTES)
        options.set_compression_type(rocksdict.DBCompressionType.none())
        self._db = rocksdict.Rdict(str(directory), options)
        self._new_batch = lambda: rocksdict.WriteBatch(raw_mode=True)
        self._batch = self._new_batch()

    def get(self, key: bytes) -> bytes | None:
        return self._db.get(key)

    def put(self, rows: list[tuple[bytes, bytes]]) -> None:
        for key, value in rows:
            self._batch.put(key, value)

    def commit(self) -> None:
        self._db.write(self._batch)
        self._batch = self._new_batch()

    def close(self) -> None:
        self._db.close()


STORES = {"SQLite": Sqlite, "LMDB": Lmdb, "RocksDB": RocksDb}


def changed_keys(keys: int, rng: random.Random) -> Iterator[list[bytes]]:
    """Yield the keys that one pass changes, as one sorted list for each bucket."""
    for bucket in range(BUCKETS):
        numbers = range(bucket, keys, BUCKETS)
        yield [b"r%8s%c-key-%08d" % (b"", bucket, n) for n in numbers if rng.random() < CHANGED_SHARE]


def exercise(name: str, keys: int) -> dict[str, float]:
    rng = random.Random(1)
    noise = rng.randbytes(VALUE_BYTES)
    updates = uncommitted = 0
    with tempfile.TemporaryDirectory(prefix="kreservoir-stores-") as directory:
        store = STORES[name](Path(directory))
        for _ in range(PASSES):
            for bucket in changed_keys(keys, rng):
                # Rotating changes every byte, so no store can skip the write.
                values = [store.get(key) or noise for key in bucket]
                store.put([(key, old[1:] + old[:1]) for key, old in zip(bucket, values, strict=True)])
                updates += len(bucket)
                uncommitted += len(bucket) * VALUE_BYTES
                if uncommitted >= TRANSACTION_BYTES:
                    store.commit()
                    uncommitted = 0
        store.commit()
        store.close()
        disk_bytes = sum(path.stat().st_blocks * 512 for path in Path(directory).iterdir())
    return {"records": updates, "disk_bytes": disk_bytes}


if __name__ == "__main__":
    print(json.dumps(exercise(sys.argv[1], int(sys.argv[2]))))
