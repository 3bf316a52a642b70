"""What a replica keeps between its lives. SQLite would take a third of the time, so most seeds do without."""

import re
import tempfile
from collections import defaultdict
from pathlib import Path

from kreservoir.edges.store.sqlite import SqliteStoreDirectory
from kreservoir.stages.ports import StorePosition


class SqliteDisk:
    """The production store."""

    def __init__(self, parent):
        self._directory = Path(tempfile.mkdtemp(dir=parent))
        self.open = SqliteStoreDirectory(self._directory, "owner", 1 << 20).open

    def image(self):
        return {file.name: file.read_bytes() for file in sorted(self._directory.glob("*.state"))}

    def put_back(self, image):
        for file in self._directory.iterdir():
            file.unlink()
        for name, content in image.items():
            (self._directory / name).write_bytes(content)

    def damage(self, random):
        """Cut each file short, or flip a bit near the start of one of its rows."""
        image = self.image()
        for name, content in image.items():
            rows = [found.start() for found in re.finditer(rb"KR[\1-\3]", content)]
            if not rows or random.random() < 0.3:
                image[name] = content[: random.randint(0, len(content))]
            else:
                image[name] = _flip(content, random.choice(rows) + random.randrange(11), random)
        self.put_back(image)


class MemoryDisk:
    def __init__(self):
        self._committed = {}

    def open(self, shard, *, fresh):
        if fresh:
            self._committed.pop(shard, None)
        return MemoryStore(self._committed, shard)

    def image(self):
        return dict(self._committed)

    def put_back(self, image):
        self._committed = dict(image)

    def damage(self, random):
        """Lose one row of each store, or flip a bit in it."""
        for shard, (rows, mark) in self.image().items():
            if rows:
                rows, key = dict(rows), random.choice(sorted(rows))
                if (value := rows.pop(key)) and random.random() < 0.7:
                    rows[key] = _flip(value, random.randrange(len(value)), random)
                self._committed[shard] = rows, mark


class MemoryStore:
    def __init__(self, committed, shard):
        self._committed, self._shard = committed, shard
        rows, self.position = committed.get(shard, ({}, StorePosition()))
        self._rows = dict(rows)
        self._inbox = defaultdict(list)

    def get(self, key):
        return self._rows.get(key)

    def existing(self, keys):
        return self._rows.keys() & keys

    def keys(self, after, before, limit):
        return sorted(key for key in self._rows if after < key < before)[:limit]

    def put(self, rows):
        self._rows = {key: value for key, value in (self._rows | rows).items() if value is not None}

    def commit(self, mark):
        self.position = mark
        self._committed[self._shard] = self._rows, mark

    def append_to_inbox(self, offset, first_open_window, buckets):
        for number, tallies in buckets:
            self._inbox[number].append((offset, first_open_window, bytes(tallies)))

    def take_from_inbox(self, bucket, through):
        if not (posted := self._inbox.get(bucket)):
            return []
        self._inbox[bucket] = [each for each in posted if each[0] > through]
        return [each for each in posted if each[0] <= through]

    def size_bytes(self):
        return sum(map(len, self._rows.values()))

    def close(self):
        self._inbox.clear()


def _flip(content, at, random):
    return content[:at] + bytes([content[at] ^ 1 << random.randrange(8)]) + content[at + 1 :]
