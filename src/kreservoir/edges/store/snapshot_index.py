"""The latest snapshot of each reservoir, as a compacted topic would hold them.

They are kept on disk, because a sampler may have more keys and windows than fit in memory. One thread may add
while others read: a reader takes a few rows at a time, and holds nothing in between.
"""

import sqlite3
import sys
import threading
from collections.abc import Collection, Iterable, Iterator, Sequence
from typing import Any, Literal, NamedTuple

import msgspec

from kreservoir.core.errors import Failure
from kreservoir.core.formats.message import Window
from kreservoir.core.records import Key
from kreservoir.core.snapshot.assembler import Assembler, ReservoirName
from kreservoir.core.snapshot.snapshot import Snapshot

if sys.version_info >= (3, 14):
    from compression import zstd
else:
    from backports import zstd

SortOrder = Literal["key", "seen"]

_ROWS_AT_ONCE = 256
_EARLIEST, _LATEST = -(2**63), 2**63 - 1

_SCHEMA = """
PRAGMA journal_mode = OFF;
PRAGMA cache_size = -16000;
PRAGMA secure_delete = FAST;
CREATE TABLE latest (key, start, stop, seen, final, sampled, bytes, published_at, sequence, part, body,
                     PRIMARY KEY (key, start)) WITHOUT ROWID;
CREATE TABLE bodies (id INTEGER PRIMARY KEY, snapshot);
CREATE TABLE tombstones (key, start, part, written_at, PRIMARY KEY (key, start)) WITHOUT ROWID;
CREATE TRIGGER removed AFTER DELETE ON latest BEGIN DELETE FROM bodies WHERE id = old.body; END;
"""

# Sliding windows share records, so a key's count is over those that tile from the epoch.
_TILE = "iif({0}.start = {0}.stop OR {0}.start % ({0}.stop - {0}.start) = 0, {0}.seen, 0)"
_KEYS = f"""
CREATE TABLE keys (key PRIMARY KEY, seen, windows, sampled, published_at) WITHOUT ROWID;
INSERT INTO keys
    SELECT key, sum({_TILE.format("latest")}), count(*), sum(sampled), max(published_at)
    FROM latest GROUP BY key;
CREATE INDEX keys_by_seen ON keys (seen DESC, key);
CREATE TRIGGER counted AFTER INSERT ON latest BEGIN
    INSERT INTO keys VALUES (new.key, {_TILE.format("new")}, 1, new.sampled, new.published_at)
    ON CONFLICT DO UPDATE SET seen = seen + excluded.seen, windows = windows + 1,
        sampled = sampled + excluded.sampled, published_at = max(published_at, excluded.published_at);
END;
CREATE TRIGGER discounted AFTER DELETE ON latest BEGIN
    UPDATE keys SET seen = seen - {_TILE.format("old")}, windows = windows - 1,
        sampled = sampled - old.sampled WHERE key = old.key;
    DELETE FROM keys WHERE key = old.key AND windows = 0;
END;
"""


class KeySummary(NamedTuple):
    key: Key
    seen: int
    """Over all its windows, each record counted once."""
    windows: int
    sampled: int
    published_at: int


class Totals(NamedTuple):
    keys: int
    seen: int


class SnapshotSummary(NamedTuple):
    """What is known of a snapshot without reading it."""

    key: Key
    window: Window | None
    seen: int
    final: bool
    bytes: int
    """Of its JSON."""
    sampled: int
    published_at: int


class SnapshotIndex:
    """Of one sampler's newest generation: what an older one left behind covers the same input again."""

    def __init__(
        self, sampler: str | None = None, keys: Collection[Key] | None = None, *, on_disk: bool = True
    ) -> None:
        """Without a `sampler`, it keeps the first that it meets. With `keys`, it keeps only those."""
        self.assembler = Assembler(sampler, keys)
        self.sampler = sampler
        self.generation: int | None = None
        self.published_at: int | None = None
        """Of the newest snapshot."""
        self.changes = 0
        """It rises whenever the contents change."""
        self._lock = threading.RLock()
        self._catching_up = True
        self._has_keys = False
        self._compressor = zstd.ZstdCompressor(1)
        # An empty name asks for a temporary file, which is gone when the process is.
        self._db = sqlite3.connect("" if on_disk else ":memory:", check_same_thread=False)
        self._db.executescript(_SCHEMA)

    def add(self, key: bytes | None, value: bytes | None, partition: int = 0, timestamp: int = -1) -> None:
        """Take a message of the output topic.

        In one partition the later message wins. A topic that gained partitions holds a key's messages in
        several, which are read in no order, and then the times decide.
        """
        with self._lock:
            change = self.assembler.apply(key, value)
            if isinstance(change, Snapshot):
                self.put(change, partition)
            elif change and self.sampler in (None, change.sampler):
                self._remove(change, partition, timestamp)

    def put(self, snapshot: Snapshot, partition: int | None = None) -> None:
        """Take a whole snapshot. With no `partition`, the newest of a reservoir stands, in whatever order."""
        start, stop = (snapshot.window.start, snapshot.window.end) if snapshot.window else (0, 0)
        name, age = (_stored(snapshot.key_bytes), start), (snapshot.published_at, snapshot.sequence)
        with self._lock:
            if not self._is_current(snapshot):
                return
            rivals = self._run(
                "SELECT part, published_at, sequence FROM latest WHERE key = ?1 AND start = ?2 UNION ALL "
                "SELECT part, written_at, 0 FROM tombstones WHERE key = ?1 AND start = ?2",
                *name,
            )
            if any((partition is None or row[0] != partition) and row[1:] > age for row in rivals):
                return
            if rivals:
                self._run("DELETE FROM latest WHERE key = ? AND start = ?", *name)
            self.changes += 1
            text = msgspec.json.encode(snapshot)
            body = self._compressor.compress(text, zstd.ZstdCompressor.FLUSH_FRAME)
            self._run("INSERT INTO bodies VALUES (?, ?)", self.changes, body)
            self._run(
                "INSERT INTO latest VALUES (?, ?, ?, ?, ?, ?, ?, ?, ?, ?, ?)",
                *(*name, stop, snapshot.seen, snapshot.final, len(snapshot.records), len(text)),
                *(*age, partition, self.changes),
            )
            self.published_at = max(snapshot.published_at, self.published_at or 0)

    def caught_up(self) -> None:
        """Say that every partition has been read to its end, so tombstones need no longer be remembered."""
        with self._lock:
            self._catching_up = False
            self._run("DELETE FROM tombstones")

    @property
    def incomplete(self) -> int:
        """How many reservoirs have parts of a snapshot, but no whole one."""
        with self._lock:
            return sum(self.get(name.key, name.window) is None for name in self.assembler.incomplete)

    def get(self, key: Key, window_start: int | None = None) -> Snapshot | None:
        found = self._run(
            "SELECT snapshot FROM latest JOIN bodies ON id = body WHERE key = ? AND start = ?",
            *(_stored(key), window_start or 0),
        )
        return Snapshot.parse(zstd.decompress(found[0][0])) if found else None

    def read(self, summaries: Iterable[SnapshotSummary]) -> Iterator[Snapshot]:
        """Their snapshots, one at a time, less any that has been removed meanwhile."""
        for key, window, *_ in summaries:
            if snapshot := self.get(key, window.start if window else None):
                yield snapshot

    def summaries(
        self,
        keys: Collection[Key] | None = None,
        since: int | None = None,
        until: int | None = None,
        sort: SortOrder = "key",
        after: tuple[Key, int] | None = None,
    ) -> Iterator[SnapshotSummary]:
        """Of the windows that overlap [since, until), by key and window (null first), or busiest first.

        `after` is the key and window start (0 for none) at which an earlier listing by key ended.
        """
        among, values = _among(keys, since, until)
        order, place = "key, start", [_stored(after[0]), after[1]] if after else [-1, 0]
        if sort == "seen":
            self._run("CREATE INDEX IF NOT EXISTS latest_by_seen ON latest (0 - seen, key, start)")
            order, place = "0 - seen, key, start", [_EARLIEST, -1, 0]
        # SQLite seeks by a row value only in plain columns, so ties in `seen` get a query of their own.
        columns = "key, start, stop, seen, final, bytes, sampled, published_at"
        query = f"SELECT {columns}, {order} FROM latest WHERE {among} AND "
        tied = "0 - seen = ? AND " if sort == "seen" else ""
        same = f"{query}{tied}(key, start) > (?, ?) ORDER BY key, start LIMIT ?"
        fewer = f"{query}0 - seen > ? ORDER BY {order} LIMIT ?"
        while rows := self._run(same, *values, *place, _ROWS_AT_ONCE) or (
            self._run(fewer, *values, place[0], _ROWS_AT_ONCE) if sort == "seen" else []
        ):
            for key, start, stop, seen, final, *rest in rows:
                window = Window(start, stop) if start < stop else None
                yield SnapshotSummary(_key(key), window, seen, bool(final), *rest[:3])
            place = list(rows[-1][8:])

    def windows(
        self, keys: Collection[Key] | None = None, since: int | None = None, until: int | None = None
    ) -> list[Window]:
        """Each window that any of the keys has, in order."""
        among, values = _among(keys, since, until)
        query = f"SELECT DISTINCT start, stop FROM latest WHERE {among} AND start < stop ORDER BY start"
        return [Window(*row) for row in self._run(query, *values)]

    def build_key_table(self) -> None:
        """Start the table of keys. It costs a little with every snapshot, and is slow to make all at once."""
        with self._lock:
            if not self._has_keys:
                self._db.executescript(_KEYS)
                self._has_keys = True

    def keys(
        self, search: str = "", sort: SortOrder = "seen", limit: int = 100, offset: int = 0
    ) -> list[KeySummary]:
        """A page of the keys that contain `search`, in either case of ASCII letters."""
        self.build_key_table()
        rows = self._run(
            "SELECT * FROM keys WHERE ?1 = '' OR instr(lower(iif(key = 0, 'null', key)), lower(?1)) "
            f"ORDER BY {'seen DESC, key' if sort == 'seen' else 'key'} LIMIT ?2 OFFSET ?3",
            *(search, limit, offset),
        )
        return [KeySummary(_key(key), *figures) for key, *figures in rows]

    def totals(self) -> Totals:
        self.build_key_table()
        return Totals(*self._run("SELECT count(*), coalesce(sum(seen), 0) FROM keys")[0])

    def busiest(self, limit: int) -> list[Snapshot]:
        """The newest window of each of the keys that have seen the most in theirs."""
        newest = self._run(
            "SELECT key, max(start) FROM latest GROUP BY key ORDER BY seen DESC, key LIMIT ?", limit
        )
        return [snapshot for key, start in newest if (snapshot := self.get(_key(key), start))]

    def close(self) -> None:
        with self._lock:
            self._db.close()

    def __len__(self) -> int:
        return int(self._run("SELECT count(*) FROM latest")[0][0])

    def __bool__(self) -> bool:
        return bool(self._run("SELECT 1 FROM latest LIMIT 1"))

    def __iter__(self) -> Iterator[Snapshot]:
        return self.read(self.summaries())

    def _is_current(self, snapshot: Snapshot) -> bool:
        self.sampler = self.sampler or snapshot.sampler
        if snapshot.sampler != self.sampler:
            return False
        if self.generation is None or snapshot.generation > self.generation:
            self.generation = snapshot.generation
            self._run("DELETE FROM latest")
        return snapshot.generation == self.generation

    def _remove(self, reservoir: ReservoirName, partition: int, timestamp: int) -> None:
        row = _stored(reservoir.key), reservoir.window or 0, partition, timestamp
        self._run("DELETE FROM latest WHERE key = ? AND start = ? AND (part = ? OR published_at <= ?)", *row)
        if self._catching_up and timestamp >= 0:
            self._run(
                "INSERT INTO tombstones VALUES (?, ?, ?, ?) ON CONFLICT DO UPDATE "
                "SET part = ?3, written_at = ?4 WHERE ?4 > written_at",
                *row,
            )
        self.changes += 1

    def _run(self, query: str, *values: object) -> list[Any]:
        try:
            with self._lock:
                return self._db.execute(query, values).fetchall()
        except sqlite3.OperationalError as error:
            raise Failure(f"cannot keep the snapshots: {error}. Point TMPDIR at a disk with room.") from None


def _stored(key: Key) -> bytes | int:
    """A number stands in for the null key: it equals itself, and sorts before any bytes."""
    return 0 if key is None else key


def _key(stored: bytes | int) -> Key:
    return None if isinstance(stored, int) else stored


def _among(
    keys: Collection[Key] | None, since: int | None, until: int | None
) -> tuple[str, Sequence[object]]:
    """An SQL condition and its values. All time overlaps any range."""
    overlaps = "(start = stop OR stop > ? AND start < ?)"
    bounds = _EARLIEST if since is None else since, _LATEST if until is None else until
    if keys is None:
        return overlaps, bounds
    return f"key IN ({', '.join('?' * len(keys))}) AND {overlaps}", [*map(_stored, keys), *bounds]
