"""The local store: one SQLite file for each shard, which holds a copy of the shard's state partition.

Nothing here calls fsync. A store that a power cut has damaged fails its checksum, and is rebuilt from the
topic. Files are read through SQLite's bounded cache and never mapped, so they do not count as our memory.

Erased records must leave the disk. `secure_delete` zeroes a deleted row, but not the copies that balancing
the B-tree left in the unused space of other pages. So each file is also vacuumed regularly.
"""

import fcntl
import logging
import math
import shutil
import sqlite3
import tempfile
import time
from collections.abc import Iterator, Mapping, Sequence
from contextlib import ExitStack, closing, contextmanager, suppress
from pathlib import Path
from typing import IO

from kreservoir.core.errors import BadSettings, CorruptStore, Failure, KreservoirError
from kreservoir.core.records import Bytes
from kreservoir.edges.store.inbox import Inbox
from kreservoir.stages.ports import StorePosition
from kreservoir.stages.timer import IntervalTimer

log = logging.getLogger(__name__)

_TEMPORARY_PREFIX = "kreservoir-state-"
_WAIT_FOR_ASSIGNMENT_S = 300.0
"""How long a replica that has just started keeps the files of shards that it may yet be given."""
_DISK_ERRORS = (sqlite3.SQLITE_FULL, sqlite3.SQLITE_IOERR, sqlite3.SQLITE_CANTOPEN, sqlite3.SQLITE_READONLY)
_KEYS_PER_QUERY = 128

_SCHEMA = """
    PRAGMA locking_mode = EXCLUSIVE;
    PRAGMA page_size = 32768;
    PRAGMA synchronous = OFF;
    PRAGMA secure_delete = ON;
    PRAGMA journal_mode = TRUNCATE;
    CREATE TABLE IF NOT EXISTS state (key BLOB NOT NULL UNIQUE, value BLOB NOT NULL);
    CREATE TABLE IF NOT EXISTS mark (owner TEXT PRIMARY KEY, state_offset INTEGER, digest INTEGER);
    CREATE TABLE IF NOT EXISTS rewritten (at REAL NOT NULL);
"""


class SqliteStore:
    def __init__(self, directory: Path, shard: int, owner: str, cache_bytes: int) -> None:
        self._shard = shard
        self._owner = owner
        self._file = directory / f"shard-{shard}.state"
        self._cache_bytes = cache_bytes
        self._inbox = Inbox(directory)
        self._opened = ExitStack()
        self.closed = False
        try:
            is_new = not self._file.exists()
            self._connect()
            if is_new:
                self._note_vacuumed(time.time())
            (vacuumed_at,) = self._db.execute("SELECT max(at) FROM rewritten").fetchone()
            marks = self._db.execute("SELECT owner, state_offset, digest FROM mark").fetchall()
        except (sqlite3.Error, OSError, UnicodeDecodeError) as error:
            self.close()
            raise self._translate(error) from None
        self.vacuumed_at = vacuumed_at if type(vacuumed_at) is float else -math.inf
        """Format 1 did not store this. It left whole rows in free pages, so it is vacuumed at once."""
        self.position = StorePosition(*marks[0][1:]) if marks else StorePosition()
        if [mark[0] for mark in marks] not in ([], [owner]) or not all(type(n) is int for n in self.position):
            self.close()
            raise CorruptStore(shard, "belongs to another sampler")

    def get(self, key: bytes) -> bytes | None:
        try:
            row = self._db.execute("SELECT value FROM state WHERE key = ?", (bytearray(key),)).fetchone()
        except sqlite3.Error as error:
            raise self._translate(error) from None
        return row and self._blob(row[0])

    def existing(self, keys: Sequence[bytes]) -> set[bytes]:
        found: set[bytes] = set()
        with self._translating():
            for start in range(0, len(keys), _KEYS_PER_QUERY):
                batch = list(map(bytearray, keys[start : start + _KEYS_PER_QUERY]))
                # The list is padded to a power of two, so that few statements are prepared and cached.
                batch += batch[: (1 << (len(batch) - 1).bit_length()) - len(batch)]
                query = f"SELECT key FROM state WHERE key IN ({','.join('?' * len(batch))})"
                found.update(self._blob(key) for (key,) in self._db.execute(query, batch))
        return found

    def keys(self, after: bytes, before: bytes, limit: int) -> list[bytes]:
        query = "SELECT key FROM state WHERE key > ? AND key < ? ORDER BY key LIMIT ?"
        with self._translating():
            return [self._blob(key) for (key,) in self._db.execute(query, (after, before, limit))]

    def put(self, rows: Mapping[bytes, bytes | None]) -> None:
        with self._translating():
            self._db.executemany(
                "INSERT INTO state VALUES (?, ?) ON CONFLICT (key) DO UPDATE SET value = excluded.value",
                # sqlite3 binds a bytearray at once, but looks for an adapter first when it is given bytes.
                ((bytearray(key), bytearray(value)) for key, value in rows.items() if value is not None),
            )
            deleted = [(key,) for key, value in rows.items() if value is None]
            self._db.executemany("DELETE FROM state WHERE key = ?", deleted)

    def commit(self, position: StorePosition) -> None:
        with self._translating():
            self._db.execute("REPLACE INTO mark VALUES (?, ?, ?)", (self._owner, *position))
            self._db.commit()
        self.position = position

    def append_to_inbox(
        self, offset: int, first_open_window: int, buckets: Sequence[tuple[int, Bytes]]
    ) -> None:
        with self._translating():
            self._inbox.append(offset, first_open_window, buckets)

    def take_from_inbox(self, bucket: int, last_flush_offset: int) -> list[tuple[int, int, bytes]]:
        with self._translating():
            return self._inbox.take(bucket, last_flush_offset)

    def size_bytes(self) -> int:
        return self._inbox.size_bytes + (self._file.stat().st_size if self._file.exists() else 0)

    def vacuum(self, now: float) -> None:
        """Replace the file by one that holds only the live rows, unless there are changes to commit."""
        if self._db.in_transaction:
            return
        copy = self._file.with_suffix(".copy")
        try:
            with self._translating():
                copy.unlink(missing_ok=True)
                # A plain VACUUM would put its copy in a temporary directory, and then write it all again.
                self._db.execute("VACUUM INTO ?", (str(copy),))
                self._opened.close()
                try:
                    copy.replace(self._file)
                finally:
                    self._connect()
                self._note_vacuumed(now)
        except KreservoirError as error:  # If the store cannot be used either, merge will find that out.
            log.warning(
                "traces of erased records may stay in %s, as copying it failed: %s", self._file, error
            )
            with suppress(OSError):
                copy.unlink()
        self.vacuumed_at = now

    def close(self) -> None:
        self.closed = True
        self._opened.close()
        self._inbox.close()

    def _connect(self) -> None:
        self._db = self._opened.enter_context(closing(sqlite3.connect(self._file)))
        # cache_size comes last, because SQLite converts it to pages with the page size of that moment.
        self._db.executescript(f"{_SCHEMA} PRAGMA cache_size = {-(self._cache_bytes >> 10)};")

    def _note_vacuumed(self, now: float) -> None:
        self._db.execute("REPLACE INTO rewritten (rowid, at) VALUES (1, ?)", (now,))
        self._db.commit()

    def _blob(self, value: object) -> bytes:
        if type(value) is not bytes:
            raise CorruptStore(self._shard, "holds a damaged row")
        return value

    @contextmanager
    def _translating(self) -> Iterator[None]:
        try:
            yield
        except (sqlite3.Error, OSError) as error:
            raise self._translate(error) from None

    def _translate(self, error: Exception) -> KreservoirError:
        if isinstance(error, OSError) or getattr(error, "sqlite_errorcode", 0) & 0xFF in _DISK_ERRORS:
            return Failure(
                f"cannot read or write the local store in {self._file.parent}: {error}. Nothing is lost: "
                "free some disk space or choose another --state-dir, and start again."
            )
        # SQLite's message may quote the damaged bytes, which may be a payload.
        return CorruptStore(self._shard, f"is damaged ({getattr(error, 'sqlite_errorname', 'unreadable')})")


class SqliteStoreDirectory:
    def __init__(self, directory: Path, owner: str, cache_bytes: int) -> None:
        """`owner` tells this sampler's state topic from any other. `cache_bytes` is for each shard."""
        self._directory = directory
        self._owner = owner
        self._cache_bytes = cache_bytes
        self._stores: dict[int, SqliteStore] = {}
        self._vacuum_timer = IntervalTimer(0.0)
        self._first_checked_at: float | None = None

    def open(self, shard: int, *, fresh: bool) -> SqliteStore:
        if fresh:
            for file in self._directory.glob(f"shard-{shard}.*"):
                file.unlink()
        try:
            self._stores[shard] = SqliteStore(self._directory, shard, self._owner, self._cache_bytes)
        except CorruptStore as error:
            if fresh:
                raise
            log.warning("%s, so it is rebuilt", error)
            return self.open(shard, fresh=True)
        return self._stores[shard]

    def vacuum_if_due(self, erase_within_s: float, now: float) -> None:
        """Remove traces of erased records, one file at a time. Call this between the steps of merge."""
        if not self._vacuum_timer.is_due(now):
            return
        if self._first_checked_at is None:
            self._first_checked_at = now
        self._stores = {shard: store for shard, store in self._stores.items() if not store.closed}
        if now - self._first_checked_at >= min(erase_within_s / 8, _WAIT_FOR_ASSIGNMENT_S):
            self._remove_unowned(now - erase_within_s / 8)
        started = time.monotonic()
        oldest = max(self._stores.values(), key=lambda store: abs(now - store.vacuumed_at), default=None)
        if oldest and abs(now - oldest.vacuumed_at) >= erase_within_s / 4:
            oldest.vacuum(now)
        # The stages wait during a vacuum, so vacuums get at most a tenth of the time.
        pause_s = max(min(1.0, erase_within_s / 256), 10 * (time.monotonic() - started))
        self._vacuum_timer = IntervalTimer(pause_s, now)

    def _remove_unowned(self, unused_since: float) -> None:
        """No erasure reaches the file of a shard that moved away. Keep it briefly, in case it returns."""
        owned = {f"shard-{shard}" for shard in self._stores}
        for file in sorted(self._directory.glob("shard-*.state")):
            with suppress(OSError):
                if file.stem not in owned and file.stat().st_mtime < unused_since:
                    for shard_file in self._directory.glob(f"{file.stem}.*"):
                        shard_file.unlink()


@contextmanager
def state_directory(state_dir: Path | None) -> Iterator[Path]:
    """Yield a directory that no other process uses: `state_dir`, or else a temporary one."""
    try:
        if state_dir is None:
            _remove_abandoned_directories()
        directory = state_dir or Path(tempfile.mkdtemp(prefix=_TEMPORARY_PREFIX))
        directory.mkdir(parents=True, exist_ok=True, mode=0o700)
        lock = _lock(directory)
    except BlockingIOError:
        raise BadSettings(
            f"--state-dir {state_dir} is in use by another process: give each replica its own"
        ) from None
    except OSError as error:
        where = f"--state-dir {state_dir}" if state_dir else "a temporary directory"
        raise Failure(
            f"cannot use {where}: {error.strerror}. Name a writable one with --state-dir."
        ) from None
    try:
        yield directory
    finally:
        if state_dir is None:
            shutil.rmtree(directory, ignore_errors=True)
        lock.close()


def _lock(directory: Path) -> IO[str]:
    lock = (directory / "lock").open("a")
    try:
        fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except OSError:
        lock.close()
        raise
    return lock


def _remove_abandoned_directories() -> None:
    """Remove the temporary directories of replicas that were killed."""
    for lock in Path(tempfile.gettempdir()).glob(f"{_TEMPORARY_PREFIX}*/lock"):
        with suppress(OSError):
            if time.time() - lock.stat().st_mtime > 60:
                with _lock(lock.parent):
                    shutil.rmtree(lock.parent)
