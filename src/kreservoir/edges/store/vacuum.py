"""Copies the live rows of a shard's SQLite file to a new file, a batch at a time, while the store is in use.

The batches copy the rows that the store had when the vacuum began, in the order of their keys. Meanwhile the
store repeats each of its writes and commits on the copy. New rows therefore need no batch, so the vacuum ends
however fast they come, and the two files then hold the same rows.

A row that is erased meanwhile may leave traces in the copy. So a vacuum removes only what was erased before
it began.
"""

import errno
import os
import shutil
import sqlite3
import sys
from collections.abc import Callable
from contextlib import closing, suppress
from pathlib import Path
from threading import Thread

BATCH_ROWS = 500
BATCH_BYTES = 1 << 20
ERRORS = (sqlite3.Error, OSError, UnicodeDecodeError)


class Vacuum:
    """The copy of one file. It outlives the store's connection, but not the process. It raises `ERRORS`."""

    def __init__(self, file: Path, connect: Callable[[Path], sqlite3.Connection], started_at: float) -> None:
        self.started_at = started_at
        self._file = file
        self._copy = file.with_suffix(".copy")
        self._journal = file.with_suffix(".copy-journal")
        self._connect = connect
        self._db: sqlite3.Connection | None = None
        self._last_rowid: int | None = None
        """The newest row that the store had at the first batch. Rows above it came by `repeat`."""
        self._next_key = b""
        self._error: Exception | None = None

    def repeat(self, change: Callable[[sqlite3.Connection], object]) -> None:
        """Make a change of the store in the copy too. A failure is raised by the next batch, and not here."""
        if self._error is None:
            try:
                change(self._connection())
            except ERRORS as error:
                self._error = error
                self.discard()

    def copy_batch(self, source: sqlite3.Connection) -> bool:
        """Return whether the copy is complete. `source` must have no changes to commit."""
        if self._error:
            raise self._error
        if self._last_rowid is None:
            self._remove_copy()  # An earlier process may have left one.
            self._require_room(source)
            (self._last_rowid,) = source.execute("SELECT coalesce(max(rowid), 0) FROM state").fetchone()
        query = "SELECT key, value FROM state WHERE key >= ? AND +rowid <= ? ORDER BY key"
        batch: list[tuple[bytearray, bytearray]] = []
        size_bytes, is_complete = 0, True
        with closing(source.execute(query, (self._next_key, self._last_rowid))) as rows:
            for key, value in rows:
                if type(key) is not bytes or type(value) is not bytes or key < self._next_key:
                    raise sqlite3.DatabaseError("a row is damaged")
                self._next_key = key
                if len(batch) >= BATCH_ROWS or size_bytes >= BATCH_BYTES:
                    is_complete = False
                    break
                batch.append((bytearray(key), bytearray(value)))
                size_bytes += len(key) + len(value)
        with self._connection() as db:
            db.executemany("INSERT OR IGNORE INTO state VALUES (?, ?)", batch)
            if is_complete:
                db.executemany("REPLACE INTO mark VALUES (?, ?, ?)", source.execute("SELECT * FROM mark"))
        return is_complete

    def replace_file(self) -> None:
        """Put the complete copy in the place of the store's file, which must be closed."""
        self.close()
        self._journal.unlink(missing_ok=True)
        # On ext4, a rename over an existing file would first write out the whole copy. After a crash between
        # these two calls, the store is rebuilt.
        _unlink_in_background(self._file)
        self._copy.rename(self._file)

    def close(self) -> None:
        """Roll back what is not committed, as closing the store does. The next use opens the copy again."""
        if self._db:
            self._db.close()
            self._db = None

    def discard(self) -> None:
        self.close()
        with suppress(OSError):
            self._remove_copy()

    def _remove_copy(self) -> None:
        for file in (self._copy, self._journal):
            with suppress(FileNotFoundError):
                _unlink_in_background(file)

    def _connection(self) -> sqlite3.Connection:
        self._db = self._db or self._connect(self._copy)
        return self._db

    def _require_room(self, source: sqlite3.Connection) -> None:
        """A copy that filled the disk would make merge fail, so it is not begun."""
        pragmas = ("page_count", "freelist_count", "page_size")
        pages, free_pages, page_bytes = (source.execute(f"PRAGMA {name}").fetchone()[0] for name in pragmas)
        if (pages - free_pages) * page_bytes > shutil.disk_usage(self._file).free:
            raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))


def _unlink_in_background(file: Path) -> None:
    """Freeing a large file can take seconds. That happens at its last close, which is left to a thread."""
    if sys.platform == "win32":  # Windows removes no file that is open.
        file.unlink()
        return
    descriptor = os.open(file, os.O_RDONLY)
    try:
        file.unlink()
    finally:
        Thread(target=os.close, args=(descriptor,), name="unlink", daemon=True).start()
