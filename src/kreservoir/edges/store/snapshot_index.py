"""An index of the latest snapshot of each reservoir, as a compacted topic would hold them.

The index is on disk, because a sampler may have more keys and windows than fit in memory. One thread may add
while others read: a reader fetches a few rows at a time, and holds no lock in between.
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
from kreservoir.edges.store.spill import SpillingAssembler

if sys.version_info >= (3, 14):
    from compression import zstd
else:
    from backports import zstd

SortOrder = Literal["key", "seen"]

_PAGE_ROWS = 256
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

# Sliding windows overlap, so a key's count adds only those that start at a multiple of their length.
_SEEN_ONCE = "iif({0}.start = {0}.stop OR {0}.start % ({0}.stop - {0}.start) = 0, {0}.seen, 0)"
_KEY_TABLE = f"""
CREATE TABLE keys (key PRIMARY KEY, seen, windows, sampled, published_at) WITHOUT ROWID;
INSERT INTO keys
    SELECT key, sum({_SEEN_ONCE.format("latest")}), count(*), sum(sampled), max(published_at)
    FROM latest GROUP BY key;
CREATE INDEX keys_by_seen ON keys (seen DESC, key);
CREATE TRIGGER counted AFTER INSERT ON latest BEGIN
    INSERT INTO keys VALUES (new.key, {_SEEN_ONCE.format("new")}, 1, new.sampled, new.published_at)
    ON CONFLICT DO UPDATE SET seen = seen + excluded.seen, windows = windows + 1,
        sampled = sampled + excluded.sampled, published_at = max(published_at, excluded.published_at);
END;
CREATE TRIGGER discounted AFTER DELETE ON latest BEGIN
    UPDATE keys SET seen = seen - {_SEEN_ONCE.format("old")}, windows = windows - 1,
        sampled = sampled - old.sampled WHERE key = old.key;
    DELETE FROM keys WHERE key = old.key AND windows = 0;
END;
"""


class KeySummary(NamedTuple):
    key: Key
    seen: int
    """The number of records in all the key's windows, each counted once."""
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
    """The size of the snapshot's JSON."""
    sampled: int
    published_at: int


class SnapshotIndex:
    """Holds only one sampler's newest generation, because an older generation covers the same input again."""

    def __init__(
        self, sampler: str | None = None, keys: Collection[Key] | None = None, *, on_disk: bool = True
    ) -> None:
        """Without `sampler`, keep the first sampler that is seen. With `keys`, keep only those keys."""
        self.assembler = (SpillingAssembler if on_disk else Assembler)(sampler, keys)
        self.sampler = sampler
        self.generation: int | None = None
        self.published_at: int | None = None
        """When the newest snapshot was published."""
        self.changes = 0
        """A counter that rises whenever the contents change."""
        self._lock = threading.RLock()
        self._catching_up = True
        self._has_keys = False
        self._compressor = zstd.ZstdCompressor(1)
        # An empty name asks for a temporary file, which is gone when the process is.
        self._db = sqlite3.connect("" if on_disk else ":memory:", check_same_thread=False)
        self._db.executescript(_SCHEMA)

    def add(self, key: bytes | None, value: bytes | None, partition: int = 0, timestamp: int = -1) -> None:
        """Add a message of the output topic.

        In one partition the later message wins. A topic that gained partitions holds a key's messages in
        several, which are read in no order, and then the times decide.
        """
        with self._lock:
            change = self.assembler.apply(key, value, partition)
            if isinstance(change, Snapshot):
                self.put(change, partition)
            elif change and self.sampler in (None, change.sampler):
                self._remove(change, partition, timestamp)

    def put(self, snapshot: Snapshot, partition: int | None = None) -> None:
        """Add a whole snapshot. Without `partition`, the newest one wins, whatever the order of arrival."""
        start, stop = (snapshot.window.start, snapshot.window.end) if snapshot.window else (0, 0)
        name, recency = (_to_sql(snapshot.key_bytes), start), (snapshot.published_at, snapshot.sequence)
        with self._lock:
            if not self._is_current(snapshot):
                return
            existing = self._run(
                "SELECT part, published_at, sequence FROM latest WHERE key = ?1 AND start = ?2 UNION ALL "
                "SELECT part, written_at, 0 FROM tombstones WHERE key = ?1 AND start = ?2",
                *name,
            )
            if any((partition is None or row[0] != partition) and row[1:] > recency for row in existing):
                return
            if existing:
                self._run("DELETE FROM latest WHERE key = ? AND start = ?", *name)
            self.changes += 1
            text = msgspec.json.encode(snapshot)
            body = self._compressor.compress(text, zstd.ZstdCompressor.FLUSH_FRAME)
            row = (*name, stop, snapshot.seen, snapshot.final, len(snapshot.records), len(text), *recency)
            del text  # It may be large, and SQLite is about to make two copies of the body.
            self._run("INSERT INTO bodies VALUES (?, ?)", self.changes, body)
            self._run("INSERT INTO latest VALUES (?,?,?,?,?,?,?,?,?,?,?)", *row, partition, self.changes)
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
        query = "SELECT snapshot FROM latest JOIN bodies ON id = body WHERE key = ? AND start = ?"
        found = self._run(query, _to_sql(key), window_start or 0)
        return Snapshot.parse(zstd.decompress(found[0][0])) if found else None

    def read(self, summaries: Iterable[SnapshotSummary]) -> Iterator[Snapshot]:
        """Yield the snapshot of each summary, skipping any that has been removed meanwhile."""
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
        """List the snapshots that overlap [since, until), by key (null first) and window, or busiest first.

        `after` is the key and window start (0 for none) at which an earlier listing by key ended.
        """
        where, values = _where(keys, since, until)
        order, position = "key, start", [_to_sql(after[0]), after[1]] if after else [-1, 0]
        if sort == "seen":
            self._run("CREATE INDEX IF NOT EXISTS latest_by_seen ON latest (0 - seen, key, start)")
            order, position = "0 - seen, key, start", [_EARLIEST, -1, 0]
        # SQLite seeks by a row value only in plain columns, so ties in `seen` get a query of their own.
        columns = "key, start, stop, seen, final, bytes, sampled, published_at"
        query = f"SELECT {columns}, {order} FROM latest WHERE {where} AND "
        tied = "0 - seen = ? AND " if sort == "seen" else ""
        ties_query = f"{query}{tied}(key, start) > (?, ?) ORDER BY key, start LIMIT ?"
        smaller_query = f"{query}0 - seen > ? ORDER BY {order} LIMIT ?"
        while rows := self._run(ties_query, *values, *position, _PAGE_ROWS) or (
            self._run(smaller_query, *values, position[0], _PAGE_ROWS) if sort == "seen" else []
        ):
            for key, start, stop, seen, final, *rest in rows:
                window = Window(start, stop) if start < stop else None
                yield SnapshotSummary(_from_sql(key), window, seen, bool(final), *rest[:3])
            position = list(rows[-1][8:])

    def windows(
        self,
        keys: Collection[Key] | None = None,
        since: int | None = None,
        until: int | None = None,
        *,
        not_final: bool = False,
    ) -> list[Window]:
        """Return, in order, each window that any of the keys has, or only those that are `not_final`."""
        where, values = _where(keys, since, until)
        where += " AND NOT final" * not_final
        query = f"SELECT DISTINCT start, stop FROM latest WHERE {where} AND start < stop ORDER BY start"
        return [Window(*row) for row in self._run(query, *values)]

    def build_key_table(self) -> None:
        """Start maintaining the table of keys. It costs a little per snapshot, but is slow to build late."""
        with self._lock:
            if not self._has_keys:
                self._db.executescript(_KEY_TABLE)
                self._has_keys = True

    def keys(
        self, search: str = "", sort: SortOrder = "seen", limit: int = 100, offset: int = 0
    ) -> list[KeySummary]:
        """Return a page of the keys that contain `search`, ignoring ASCII case."""
        self.build_key_table()
        rows = self._run(
            "SELECT * FROM keys WHERE ?1 = '' OR instr(lower(iif(key = 0, 'null', key)), lower(?1)) "
            f"ORDER BY {'seen DESC, key' if sort == 'seen' else 'key'} LIMIT ?2 OFFSET ?3",
            *(search, limit, offset),
        )
        return [KeySummary(_from_sql(key), *totals) for key, *totals in rows]

    def totals(self) -> Totals:
        self.build_key_table()
        return Totals(*self._run("SELECT count(*), coalesce(sum(seen), 0) FROM keys")[0])

    def busiest(self, limit: int) -> list[Snapshot]:
        """Return the newest snapshot of each of the `limit` keys whose newest snapshot has seen the most."""
        query = "SELECT key, max(start) FROM latest GROUP BY key ORDER BY seen DESC, key LIMIT ?"
        newest = self._run(query, limit)
        return [snapshot for key, start in newest if (snapshot := self.get(_from_sql(key), start))]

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
        row = _to_sql(reservoir.key), reservoir.window or 0, partition, timestamp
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


def _to_sql(key: Key) -> bytes | int:
    """Store the null key as 0, which unlike SQL's NULL equals itself, and which sorts before any bytes."""
    return 0 if key is None else key


def _from_sql(stored: bytes | int) -> Key:
    return None if isinstance(stored, int) else stored


def _where(keys: Collection[Key] | None, since: int | None, until: int | None) -> tuple[str, Sequence[Any]]:
    """Return an SQL condition and its values. A snapshot without a window overlaps every range."""
    overlaps = "(start = stop OR stop > ? AND start < ?)"
    bounds = _EARLIEST if since is None else since, _LATEST if until is None else until
    if keys is None:
        return overlaps, bounds
    return f"key IN ({', '.join('?' * len(keys))}) AND {overlaps}", [*map(_to_sql, keys), *bounds]
