"""The local store: one SQLite file for each shard, which holds a copy of the shard's state partition.

Nothing here calls fsync. A store that a power cut has damaged fails its checksum, and is rebuilt from the
topic. Files are read through SQLite's bounded cache and never mapped, so they do not count as our memory.

Erased records must leave the disk. `secure_delete` zeroes a deleted row, but not the copies that balancing
the B-tree left in the unused space of other pages. So each file is also vacuumed regularly (see vacuum.py).
"""

import errno
import logging
import math
import shutil
import sqlite3
import tempfile
import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import ExitStack, closing, contextmanager, suppress
from functools import partial
from pathlib import Path
from typing import IO

from kreservoir.core.errors import BadSettings, CorruptStore, Failure, KreservoirError
from kreservoir.core.records import Bytes
from kreservoir.edges.store.inbox import Inbox
from kreservoir.edges.store.vacuum import ERRORS, Vacuum
from kreservoir.stages.ports import StorePosition

try:
    import fcntl
except ImportError:  # Windows
    fcntl = None  # type: ignore[assignment]

log = logging.getLogger(__name__)

_LOCK_FILE = "lock" if fcntl else "lock.db"
"""Earlier releases lock with `flock`, which does not see SQLite's lock, so each kind has its own file."""
_TEMPORARY_PREFIX = "kreservoir-state-"
_WAIT_FOR_ASSIGNMENT_S = 300.0
"""How long a replica keeps even an old file of a shard that it does not own, but may yet be given."""
_DISK_ERRORS = (sqlite3.SQLITE_FULL, sqlite3.SQLITE_IOERR, sqlite3.SQLITE_CANTOPEN, sqlite3.SQLITE_READONLY)
_KEYS_PER_QUERY = 128
_VACUUM_SLICE_S = 0.2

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
        self._connect = partial(_connect, cache_bytes=cache_bytes)
        self._inbox = Inbox(directory)
        self._opened = ExitStack()
        self.closed = False
        self.vacuum: Vacuum | None = None
        """The vacuum that is under way."""
        try:
            is_new = not self._file.exists()
            self._open()
            if is_new:
                self._note_vacuumed(time.time())
            (vacuumed_at,) = self._db.execute("SELECT max(at) FROM rewritten").fetchone()
            marks = self._db.execute("SELECT owner, state_offset, digest FROM mark").fetchall()
        except ERRORS as error:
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
            _put(self._db, rows)
        if self.vacuum:
            self.vacuum.repeat(lambda copy: _put(copy, rows))

    def commit(self, position: StorePosition) -> None:
        with self._translating():
            self._db.execute("REPLACE INTO mark VALUES (?, ?, ?)", (self._owner, *position))
            self._db.commit()
        self.position = position
        if self.vacuum:
            self.vacuum.repeat(sqlite3.Connection.commit)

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

    @property
    def can_vacuum(self) -> bool:
        return not (self.closed or self._db.in_transaction)

    def vacuum_slice(self, clock: Callable[[], float], now: float) -> float | None:
        """Begin or continue a vacuum. Once it has ended or failed, return when it began, on `clock`."""
        deadline = clock() + _VACUUM_SLICE_S
        vacuum = self.vacuum = self.vacuum or Vacuum(self._file, self._connect, clock())
        try:
            while not vacuum.copy_batch(self._db):
                if clock() >= deadline:
                    return None
            self._opened.close()
            try:
                vacuum.replace_file()
            finally:
                self._open()
            self._note_vacuumed(now - (clock() - vacuum.started_at))
        except ERRORS as error:  # If the store cannot be used either, merge will find that out.
            cause = self._translate(error)
            log.warning(
                "traces of erased records may stay in %s, as copying it failed: %s", self._file, cause
            )
            vacuum.discard()
        self.vacuum = None
        return vacuum.started_at

    def close(self) -> None:
        self.closed = True
        self._opened.close()
        self._inbox.close()
        if self.vacuum:
            self.vacuum.close()

    def _open(self) -> None:
        self._db = self._opened.enter_context(closing(self._connect(self._file)))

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


def _connect(file: Path, cache_bytes: int) -> sqlite3.Connection:
    db = sqlite3.connect(file)
    try:
        # cache_size comes last, because SQLite converts it to pages with the page size of that moment.
        db.executescript(f"{_SCHEMA} PRAGMA cache_size = {-(cache_bytes >> 10)};")
    except ERRORS:
        db.close()
        raise
    return db


def _put(db: sqlite3.Connection, rows: Mapping[bytes, bytes | None]) -> None:
    db.executemany(
        "INSERT INTO state VALUES (?, ?) ON CONFLICT (key) DO UPDATE SET value = excluded.value",
        # sqlite3 binds a bytearray at once, but looks for an adapter first when it is given bytes.
        ((bytearray(key), bytearray(value)) for key, value in rows.items() if value is not None),
    )
    deleted = [(key,) for key, value in rows.items() if value is None]
    db.executemany("DELETE FROM state WHERE key = ?", deleted)


class SqliteStoreDirectory:
    def __init__(
        self, directory: Path, owner: str, cache_bytes: int, clock: Callable[[], float] = time.monotonic
    ) -> None:
        """`owner` tells this sampler's state topic from any other. `cache_bytes` is for each shard."""
        self._directory = directory
        self._owner = owner
        self._cache_bytes = cache_bytes
        self._clock = clock
        self._stores: dict[int, SqliteStore] = {}
        """The last store of each shard. A closed one is kept, as it may hold an unfinished vacuum."""
        self._vacuumed_at: dict[int, float] = {}
        """When the last vacuum of each shard began. This and the times below are on `clock`."""
        self._unowned_since: dict[Path, float] = {}
        self._paused_until = -math.inf

    def open(self, shard: int, *, fresh: bool) -> SqliteStore:
        previous = self._stores.pop(shard, None)
        if fresh:
            for file in self._directory.glob(f"shard-{shard}.*"):
                file.unlink()
        try:
            store = self._stores[shard] = SqliteStore(self._directory, shard, self._owner, self._cache_bytes)
        except CorruptStore as error:
            if fresh:
                raise
            log.warning("%s, so it is rebuilt", error)
            return self.open(shard, fresh=True)
        if previous and previous.position == store.position and not fresh:
            store.vacuum, previous.vacuum = previous.vacuum, None
        return store

    def vacuum_if_due(self, erase_within_s: float, now: float) -> None:
        """Remove traces of erased records, for a fraction of a second. Call this between the steps of merge.

        `now` is the wall clock, which may jump. It only dates what an earlier process left on the disk.
        """
        started = self._clock()
        if started < self._paused_until:
            return
        self._paused_until = started + min(1.0, erase_within_s / 256)
        self._remove_unowned(erase_within_s / 8, now)
        stores = {shard: store for shard, store in self._stores.items() if store.can_vacuum}
        for shard, store in stores.items():
            # The age is capped, so that the time for which a replica was stopped brings no warning below.
            age_s = min(abs(now - store.vacuumed_at), erase_within_s / 2)
            self._vacuumed_at.setdefault(shard, started - age_s)
        oldest = min(stores, key=lambda shard: (self._vacuumed_at[shard], shard), default=None)
        if oldest is None or (age_s := started - self._vacuumed_at[oldest]) < erase_within_s / 4:
            return
        if (began_at := stores[oldest].vacuum_slice(self._clock, now)) is not None:
            self._vacuumed_at[oldest] = began_at
            if age_s > erase_within_s:
                log.warning(
                    "vacuuming shard %d ended late, so traces of erased records may have stayed in the state "
                    "directory for %.0f s. Raise --erase-within, or add replicas.",
                    *(oldest, age_s),
                )
        # The stages wait during a slice, so vacuums get a tenth of the time unless they have fallen behind.
        self._paused_until = started + (10 * (self._clock() - started) if age_s < erase_within_s / 2 else 0)

    def _remove_unowned(self, keep_s: float, now: float) -> None:
        """No erasure reaches the file of a shard that moved away. Keep it briefly, in case it returns."""
        owned = {f"shard-{shard}" for shard, store in self._stores.items() if not store.closed}
        unowned = [file for file in self._directory.glob("shard-*.*") if file.stem not in owned]
        checked_at = self._clock()
        self._unowned_since = {file: self._unowned_since.get(file, checked_at) for file in unowned}
        for file, since in self._unowned_since.items():
            with suppress(OSError):
                unowned_s = checked_at - since
                is_old = unowned_s >= _WAIT_FOR_ASSIGNMENT_S and now - file.stat().st_mtime >= keep_s
                if is_old or unowned_s >= keep_s:
                    self._remove(file.stem)

    def _remove(self, stem: str) -> None:
        for shard in [each for each in self._stores if f"shard-{each}" == stem]:
            del self._stores[shard]
            self._vacuumed_at.pop(shard, None)
        for file in self._directory.glob(f"{stem}.*"):
            file.unlink()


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
        lock.close()  # Windows removes no file that is open.
        if state_dir is None:
            shutil.rmtree(directory, ignore_errors=True)


def _lock(directory: Path) -> IO[str] | sqlite3.Connection:
    """Lock the directory until the result is closed. Raise `BlockingIOError` if it is locked already."""
    if fcntl is None:
        return _lock_with_sqlite(directory / _LOCK_FILE)
    lock = (directory / _LOCK_FILE).open("a")
    try:
        fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except OSError:
        lock.close()
        raise
    return lock


def _lock_with_sqlite(file: Path) -> sqlite3.Connection:
    file.open("a").close()  # Unlike SQLite, this says why a file cannot be written.
    db = sqlite3.connect(file, timeout=0)
    try:
        db.executescript("PRAGMA journal_mode = OFF; BEGIN EXCLUSIVE")
    except sqlite3.Error as error:
        db.close()
        code = errno.EAGAIN if error.sqlite_errorcode == sqlite3.SQLITE_BUSY else errno.EIO
        raise OSError(code, str(error)) from None
    return db


def _remove_abandoned_directories() -> None:
    """Remove the temporary directories of replicas that were killed."""
    for lock in Path(tempfile.gettempdir()).glob(f"{_TEMPORARY_PREFIX}*/{_LOCK_FILE}"):
        with suppress(OSError):
            if time.time() - lock.stat().st_mtime > 60:
                _lock(lock.parent).close()
                shutil.rmtree(lock.parent)
