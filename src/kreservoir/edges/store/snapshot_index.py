"""The latest snapshot of each reservoir, as a compacted topic would hold them.

They are kept on disk, because a file may have more keys and windows than fit in memory.
"""

import sqlite3
from collections.abc import Iterator, Sequence
from typing import Any

import msgspec

from kreservoir.core.errors import Failure
from kreservoir.core.snapshot.assembler import Assembler
from kreservoir.core.snapshot.snapshot import Snapshot

_IN_ORDER = "SELECT snapshot FROM latest ORDER BY key, start"


class SnapshotIndex(Sequence[Snapshot]):
    """Sorted by key and window, as `show` prints them."""

    def __init__(self) -> None:
        self._assembler = Assembler()
        # An empty name asks for a temporary file, which is gone when the process is.
        self._db = sqlite3.connect("")
        self._db.execute("CREATE TABLE latest (key, start, seen, snapshot, PRIMARY KEY (key, start))")

    def add(self, key: bytes | None, value: bytes | None) -> None:
        """Take a message of the output topic."""
        if (snapshot := self._assembler.add(key, value)) is None:
            return
        # A number stands in for the null key: it equals itself, and sorts before any bytes.
        name = 0 if snapshot.key is None else snapshot.key_bytes
        start = snapshot.window.start if snapshot.window else 0
        row = name, start, snapshot.seen, msgspec.json.encode(snapshot)
        try:
            self._db.execute("REPLACE INTO latest VALUES (?, ?, ?, ?)", row)
        except sqlite3.Error as error:
            raise Failure(f"cannot keep the snapshots: {error}. Point TMPDIR at a disk with room.") from None

    def busiest(self, limit: int) -> list[Snapshot]:
        """The newest window of each of the keys that have seen the most in theirs."""
        newest = "SELECT rowid, max(start) FROM latest GROUP BY key ORDER BY seen DESC, key LIMIT ?"
        query = "SELECT snapshot FROM latest WHERE rowid = ?"
        return [Snapshot.parse(self._one(query, row)) for row, _ in self._db.execute(newest, [limit])]

    def close(self) -> None:
        self._db.close()

    def __len__(self) -> int:
        return int(self._one("SELECT count(*) FROM latest"))

    def __iter__(self) -> Iterator[Snapshot]:
        return (Snapshot.parse(snapshot) for (snapshot,) in self._db.execute(_IN_ORDER))

    def __getitem__(self, index: Any) -> Any:
        """By position. There are no slices."""
        return Snapshot.parse(self._one(f"{_IN_ORDER} LIMIT 1 OFFSET ?", range(len(self))[index]))

    def _one(self, query: str, *values: object) -> Any:
        return self._db.execute(query, values).fetchone()[0]
