"""An index of the latest snapshot of each reservoir, as a compacted topic would hold them.

The index is on disk, because a sampler may have more keys and windows than fit in memory. One thread may add
while others read: a reader fetches a few rows at a time, and holds no lock in between.

The indexes of samplers that share an output topic share a database too. Its column `owner` tells them apart.
"""

import itertools
import sqlite3
import sys
import threading
import weakref
from collections.abc import Callable, Collection, Iterable, Iterator, Sequence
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
_CACHE_KIB, _MIN_CACHE_KIB = 16_000, 100
_EARLIEST, _LATEST = -(2**63), 2**63 - 1
_RESERVOIR = "owner = ?1 AND key = ?2 AND start = ?3"

_SCHEMA = """
PRAGMA journal_mode = OFF;
PRAGMA secure_delete = FAST;
CREATE TABLE latest (owner, key, start, stop, seen, final, sampled, bytes, published_at, sequence, part, body,
                     PRIMARY KEY (owner, key, start)) WITHOUT ROWID;
CREATE TABLE bodies (id INTEGER PRIMARY KEY, snapshot);
CREATE TABLE tombstones (owner, key, start, part, written_at, PRIMARY KEY (owner, key, start)) WITHOUT ROWID;
CREATE TRIGGER removed AFTER DELETE ON latest BEGIN DELETE FROM bodies WHERE id = old.body; END;
"""

# Sliding windows overlap, so a key's count adds only those that start at a multiple of their length.
_SEEN_ONCE = "iif({0}.start = {0}.stop OR {0}.start % ({0}.stop - {0}.start) = 0, {0}.seen, 0)"
_KEY_TABLE = f"""
CREATE TABLE keys (owner, key, seen, windows, sampled, published_at, PRIMARY KEY (owner, key)) WITHOUT ROWID;
INSERT INTO keys
    SELECT owner, key, sum({_SEEN_ONCE.format("latest")}), count(*), sum(sampled), max(published_at)
    FROM latest GROUP BY owner, key;
CREATE INDEX keys_by_seen ON keys (owner, seen DESC, key);
CREATE TRIGGER counted AFTER INSERT ON latest BEGIN
    INSERT INTO keys VALUES (new.owner, new.key, {_SEEN_ONCE.format("new")}, 1, new.sampled, new.published_at)
    ON CONFLICT DO UPDATE SET seen = seen + excluded.seen, windows = windows + 1,
        sampled = sampled + excluded.sampled, published_at = max(published_at, excluded.published_at);
END;
CREATE TRIGGER discounted AFTER DELETE ON latest BEGIN
    UPDATE keys SET seen = seen - {_SEEN_ONCE.format("old")}, windows = windows - 1,
        sampled = sampled - old.sampled WHERE owner = old.owner AND key = old.key;
    DELETE FROM keys WHERE owner = old.owner AND key = old.key AND windows = 0;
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


class _Database:
    """What the indexes of one output topic share."""

    def __init__(self, assembler: Assembler, *, on_disk: bool = True, cache_kib: int = _CACHE_KIB) -> None:
        self.assembler = assembler
        self.lock = threading.RLock()
        self.owners = itertools.count()
        self.catching_up = True
        self.has_keys = False
        self.compressor = zstd.ZstdCompressor(1)
        # An empty name asks for a temporary file, which is gone when the process is.
        self.connection = sqlite3.connect("" if on_disk else ":memory:", check_same_thread=False)
        self.connection.executescript(f"PRAGMA cache_size = -{cache_kib}; {_SCHEMA}")
        # The connection is in a reference cycle, so it would keep its file until a full garbage collection.
        weakref.finalize(self, self.connection.close).atexit = False

    def run(self, query: str, *values: object) -> list[Any]:
        try:
            with self.lock:
                return self.connection.execute(query, values).fetchall()
        except sqlite3.OperationalError as error:
            raise Failure(f"cannot keep the snapshots: {error}. Point TMPDIR at a disk with room.") from None


class SnapshotIndex:
    """Holds only one sampler's newest generation, because an older generation covers the same input again."""

    def __init__(
        self,
        sampler: str | None = None,
        keys: Collection[Key] | None = None,
        *,
        on_disk: bool = True,
        shared: _Database | None = None,
    ) -> None:
        """Without `sampler`, keep the first sampler that is seen. With `keys`, keep only those keys."""
        assembler = SpillingAssembler if on_disk else Assembler
        self._db = shared or _Database(assembler(sampler, keys), on_disk=on_disk)
        self._owner, self._lock, self._run = next(self._db.owners), self._db.lock, self._db.run
        self.assembler = self._db.assembler
        self.sampler = sampler
        self.generation: int | None = None
        self.published_at: int | None = None
        """When the newest snapshot was published."""
        self.changes = 0
        """A counter that rises whenever the contents change."""

    def add(self, key: bytes | None, value: bytes | None, partition: int = 0, timestamp: int = -1) -> None:
        """Add a message of the output topic.

        In one partition the later message wins. A topic that gained partitions holds a key's messages in
        several, which are read in no order, and then the times decide.
        """
        with self._lock:
            if change := self.assembler.apply(key, value, partition):
                self.apply(change, partition, timestamp)

    def apply(self, change: Snapshot | ReservoirName, partition: int, timestamp: int) -> None:
        """Add a snapshot that the assembler has completed, or remove the reservoir that a tombstone names."""
        if isinstance(change, Snapshot):
            self.put(change, partition)
        elif self.sampler in (None, change.sampler):
            self._remove(change, partition, timestamp)

    def put(self, snapshot: Snapshot, partition: int | None = None) -> None:
        """Add a whole snapshot. Without `partition`, the newest one wins, whatever the order of arrival."""
        start, stop = (snapshot.window.start, snapshot.window.end) if snapshot.window else (0, 0)
        name = self._owner, _to_sql(snapshot.key_bytes), start
        recency = snapshot.published_at, snapshot.sequence
        with self._lock:
            if not self._is_current(snapshot):
                return
            existing = self._run(
                f"SELECT part, published_at, sequence FROM latest WHERE {_RESERVOIR} UNION ALL "
                f"SELECT part, written_at, 0 FROM tombstones WHERE {_RESERVOIR}",
                *name,
            )
            if any((partition is None or row[0] != partition) and row[1:] > recency for row in existing):
                return
            if existing:
                self._run(f"DELETE FROM latest WHERE {_RESERVOIR}", *name)
            self.changes += 1
            text = msgspec.json.encode(snapshot)
            body = self._db.compressor.compress(text, zstd.ZstdCompressor.FLUSH_FRAME)
            row = (*name, stop, snapshot.seen, snapshot.final, len(snapshot.records), len(text), *recency)
            del text  # It may be large, and SQLite is about to make two copies of the body.
            self._run("INSERT INTO bodies VALUES (NULL, ?)", body)
            self._run(
                "INSERT INTO latest VALUES (?,?,?,?,?,?,?,?,?,?,?,last_insert_rowid())", *row, partition
            )
            self.published_at = max(snapshot.published_at, self.published_at or 0)

    def caught_up(self) -> None:
        """Say that every partition has been read to its end, so tombstones need no longer be remembered."""
        with self._lock:
            self._db.catching_up = False
            self._run("DELETE FROM tombstones")

    @property
    def incomplete(self) -> int:
        """How many reservoirs have parts of a snapshot, but no whole one."""
        with self._lock:
            own = (name for name in self.assembler.incomplete if self.sampler in (None, name.sampler))
            return sum(self.get(name.key, name.window) is None for name in own)

    def get(self, key: Key, window_start: int | None = None) -> Snapshot | None:
        query = f"SELECT snapshot FROM latest JOIN bodies ON id = body WHERE {_RESERVOIR}"
        found = self._run(query, self._owner, _to_sql(key), window_start or 0)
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
        where, values = _where(self._owner, keys, since, until)
        # SQLite expects an owner to have few rows, and would scan them all in the wanted order. So the index
        # by `seen` is named where it helps, and a plus sign keeps SQLite from scanning past the given keys.
        by_seen, place = ("0 - seen", "(key, start)") if keys is None else ("0 - +seen", "(+key, start)")
        table = "latest INDEXED BY latest_by_seen" if sort == "seen" and keys is None else "latest"
        order, position = "key, start", [_to_sql(after[0]), after[1]] if after else [-1, 0]
        if sort == "seen":
            self._run("CREATE INDEX IF NOT EXISTS latest_by_seen ON latest (owner, 0 - seen, key, start)")
            order, position = f"{by_seen}, key, start", [_EARLIEST, -1, 0]
        # SQLite seeks by a row value only in plain columns, so ties in `seen` get a query of their own.
        columns = "key, start, stop, seen, final, bytes, sampled, published_at"
        query = f"SELECT {columns}, {order} FROM {table} WHERE {where} AND "
        tied = f"{by_seen} = ? AND " if sort == "seen" else ""
        ties_query = f"{query}{tied}{place} > (?, ?) ORDER BY key, start LIMIT ?"
        smaller_query = f"{query}{by_seen} > ? ORDER BY {order} LIMIT ?"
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
        where, values = _where(self._owner, keys, since, until)
        where += " AND NOT final" * not_final
        query = f"SELECT DISTINCT start, stop FROM latest WHERE {where} AND start < stop ORDER BY start"
        return [Window(*row) for row in self._run(query, *values)]

    def build_key_table(self) -> None:
        """Start maintaining the table of keys. It costs a little per snapshot, but is slow to build late."""
        with self._lock:
            if not self._db.has_keys:
                self._db.connection.executescript(_KEY_TABLE)
                self._db.has_keys = True

    def keys(
        self, search: str = "", sort: SortOrder = "seen", limit: int = 100, offset: int = 0
    ) -> list[KeySummary]:
        """Return a page of the keys that contain `search`, ignoring ASCII case."""
        self.build_key_table()
        rows = self._run(
            "SELECT * FROM keys WHERE owner = ?4 "
            "AND (?1 = '' OR instr(lower(iif(key = 0, 'null', key)), lower(?1))) "
            f"ORDER BY {'seen DESC, key' if sort == 'seen' else 'key'} LIMIT ?2 OFFSET ?3",
            *(search, limit, offset, self._owner),
        )
        return [KeySummary(_from_sql(key), *totals) for _, key, *totals in rows]

    def totals(self) -> Totals:
        self.build_key_table()
        query = "SELECT count(*), coalesce(sum(seen), 0) FROM keys WHERE owner = ?"
        return Totals(*self._run(query, self._owner)[0])

    def busiest(self, limit: int) -> list[Snapshot]:
        """Return the newest snapshot of each of the `limit` keys whose newest snapshot has seen the most."""
        query = "SELECT key, max(start) FROM latest WHERE owner = ? GROUP BY key ORDER BY seen DESC, key"
        newest = self._run(f"{query} LIMIT ?", self._owner, limit)
        return [snapshot for key, start in newest if (snapshot := self.get(_from_sql(key), start))]

    def close(self) -> None:
        with self._lock:
            self._db.connection.close()

    def __len__(self) -> int:
        return int(self._run("SELECT count(*) FROM latest WHERE owner = ?", self._owner)[0][0])

    def __bool__(self) -> bool:
        return bool(self._run("SELECT 1 FROM latest WHERE owner = ? LIMIT 1", self._owner))

    def __iter__(self) -> Iterator[Snapshot]:
        return self.read(self.summaries())

    def _is_current(self, snapshot: Snapshot) -> bool:
        self.sampler = self.sampler or snapshot.sampler
        if snapshot.sampler != self.sampler:
            return False
        if self.generation is None or snapshot.generation > self.generation:
            self.generation = snapshot.generation
            self._run("DELETE FROM latest WHERE owner = ?", self._owner)
        return snapshot.generation == self.generation

    def _remove(self, reservoir: ReservoirName, partition: int, timestamp: int) -> None:
        row = self._owner, _to_sql(reservoir.key), reservoir.window or 0, partition, timestamp
        with self._lock:
            self._run(f"DELETE FROM latest WHERE {_RESERVOIR} AND (part = ?4 OR published_at <= ?5)", *row)
            if self._db.catching_up and timestamp >= 0:
                self._run(
                    "INSERT INTO tombstones VALUES (?, ?, ?, ?, ?) ON CONFLICT DO UPDATE "
                    "SET part = ?4, written_at = ?5 WHERE ?5 > written_at",
                    *row,
                )
            self.changes += 1


class TopicIndex:
    """An index for each wanted sampler of one output topic. Each message is parsed once for all of them."""

    def __init__(self, is_wanted: Callable[[str], bool] | None, topics: int = 1) -> None:
        """Without `is_wanted`, the first sampler that is seen is kept, under the empty name.

        The memory for caching is divided by the number of `topics` that the process keeps.
        """
        cache_kib = max(_CACHE_KIB // topics, _MIN_CACHE_KIB)
        self._db = _Database(SpillingAssembler(is_wanted), cache_kib=cache_kib)
        self._has_names = is_wanted is not None
        self.assembler = self._db.assembler
        self.indexes: dict[str, SnapshotIndex] = {}
        self.of("").build_key_table()

    def of(self, sampler: str) -> SnapshotIndex:
        """Return a sampler's index, which is empty until its first snapshot arrives."""
        if sampler not in self.indexes:
            self.indexes[sampler] = SnapshotIndex(sampler or None, shared=self._db)
        return self.indexes[sampler]

    def add(self, key: bytes | None, value: bytes | None, partition: int = 0, timestamp: int = -1) -> None:
        if change := self.assembler.apply(key, value, partition):
            self.of(change.sampler if self._has_names else "").apply(change, partition, timestamp)

    def caught_up(self) -> None:
        self.of("").caught_up()


def _to_sql(key: Key) -> bytes | int:
    """Store the null key as 0, which unlike SQL's NULL equals itself, and which sorts before any bytes."""
    return 0 if key is None else key


def _from_sql(stored: bytes | int) -> Key:
    return None if isinstance(stored, int) else stored


def _where(
    owner: int, keys: Collection[Key] | None, since: int | None, until: int | None
) -> tuple[str, Sequence[Any]]:
    """Return an SQL condition and its values. A snapshot without a window overlaps every range."""
    overlaps = "owner = ? AND (start = stop OR stop > ? AND start < ?)"
    values = owner, _EARLIEST if since is None else since, _LATEST if until is None else until
    if keys is None:
        return overlaps, values
    return f"key IN ({', '.join('?' * len(keys))}) AND {overlaps}", [*map(_to_sql, keys), *values]
