"""A shard's state. Every change goes to both the state topic and the local store, byte for byte."""

from collections.abc import Iterable, Iterator, Sequence

from msgspec.structs import replace

from kreservoir.core.errors import CorruptStore, Failure
from kreservoir.core.formats import framing, state
from kreservoir.core.formats.candidate import Packed
from kreservoir.core.formats.state import (
    ADDITIONS,
    CHECKPOINT,
    FIRST_PART,
    HEADS,
    RESERVOIRS,
    Checkpoint,
    Kept,
    Rows,
)
from kreservoir.core.log import Partition, Record, Write
from kreservoir.stages.plan import Budget
from kreservoir.stages.ports import Mark, Store

_PAGE = 1000
_SMALL_BYTES = 768
"""Writing such a reservoir again costs little more than a head and an addition would."""
_MAX_ADDITIONS = 32
"""Each is read whenever its reservoir changes."""


class ShardState:
    def __init__(self, partition: Partition, store: Store, budget: Budget) -> None:
        self.partition = partition
        self.store = store
        self.digest = store.mark.digest
        self.changed_bytes = 0
        self.budget = budget
        self._changes: dict[bytes, bytes | None] = {}

    def load(self, name: bytes) -> tuple[Kept, Rows]:
        """A reservoir, empty if it is new, and the rows to hand to `update`, `rewrite` or `delete`."""
        try:
            return state.read_reservoir(name, self.store.get)
        except Failure as error:
            raise self._damage() from error

    def stored(self, names: Sequence[bytes]) -> list[bool]:
        """Whether each reservoir exists. One that does not need not be loaded."""
        keys = [name + FIRST_PART for name in names]
        return list(map(self.store.among(keys).__contains__, keys))

    def update(self, name: bytes, old: Rows, kept: Kept, newcomers: list[Packed]) -> None:
        """Write what has changed. A reservoir's rows stay within twice its size, which bounds a restore."""
        rows = []
        if newcomers:
            rows = [state.addition_row(name, kept.additions, newcomers)]
            live_bytes = sum(map(len, kept.candidates))
            if (
                not _SMALL_BYTES <= live_bytes <= self.budget.reservoir_bytes
                or kept.additions >= _MAX_ADDITIONS
                or sum(len(value) for _, value in old + rows) > 2 * live_bytes
                or sum(map(len, rows[0])) > self.budget.message_bytes
            ):
                return self.rewrite(name, old, kept)
            kept.additions += 1
        self.delete([row for row in old if row[0].startswith(HEADS)])
        return self._put([*rows, state.head_row(name, kept)])

    def rewrite(self, name: bytes, old: Rows, kept: Kept) -> None:
        kept.additions = 0
        rows = state.to_rows(name, kept, self.budget.message_bytes - len(name) - len(FIRST_PART))
        if kept.owed:
            rows.append(state.head_row(name, kept))
        before = self.changed_bytes
        self.delete(old)
        self._put(rows)
        if (size := self.changed_bytes - before) > self.budget.reservoir_bytes:
            raise Failure(
                f"one reservoir has grown to {size >> 20} MiB, and may take only a twelfth of --memory. "
                "Nothing is lost: raise --memory. A smaller --size or --max-record-bytes avoids this."
            )

    def delete(self, old: Rows) -> None:
        for key, value in old:
            self.digest -= framing.checksum(value)
            self._changes[key] = None
            self.changed_bytes += len(key)

    def load_checkpoint(self) -> Checkpoint | None:
        rows, payload = self._read(CHECKPOINT)
        return state.decode_checkpoint(payload) if rows else None

    def save_checkpoint(self, checkpoint: Checkpoint) -> None:
        """It is saved last, so that a restore can check all that came before."""
        limit = self.budget.message_bytes - len(CHECKPOINT + FIRST_PART)
        self._changes |= {key: None for key, _ in self._read(CHECKPOINT)[0]}
        self._changes |= dict(state.to_rows(CHECKPOINT, replace(checkpoint, digest=self.digest), limit))

    def stage(self) -> list[Write]:
        """Put the changes in the store, uncommitted, and return them for the topic."""
        changes, self._changes, self.changed_bytes = self._changes, {}, 0
        self.store.put(changes)
        topic, number = self.partition
        return [Write(topic, key, value, number) for key, value in changes.items()]

    def commit(self, offset: int) -> None:
        """Call once the topic has committed everything before `offset`, and never earlier."""
        self.store.commit(Mark(offset, self.digest))

    def replay(self, records: Iterable[tuple[int, Record]]) -> int:
        """Copy records of the topic into the store, uncommitted. Returns their size."""
        rows, size = {}, 0
        for offset, record in records:
            key, value = record.key() or b"", record.value()
            if value is not None:
                framing.unframe(key, value, f"offset {offset} of {self.partition}")
                size += len(value)
            rows[key] = value
        summed = [key for key in rows if not key.startswith(CHECKPOINT)]
        self.digest += sum(framing.checksum(rows[key] or b"") for key in summed)
        self.digest -= sum(framing.checksum(self.store.get(key) or b"") for key in self.store.among(summed))
        self.store.put(rows)
        return size

    def names(self, kind: bytes = RESERVOIRS, *, before: bytes | None = None) -> Iterator[list[bytes]]:
        """The names of the reservoirs that have a row of that kind, in order, a page at a time."""
        for keys in self._keys(kind, before):
            yield [RESERVOIRS + key[1:].removesuffix(FIRST_PART) for key in keys if key.endswith(FIRST_PART)]

    def audit(self) -> Iterator[None]:
        """Read every row, a page a step, and raise `CorruptStore` unless they add up to the digest."""
        digest = 0
        for kind in (ADDITIONS, HEADS, RESERVOIRS):
            for keys in self._keys(kind):
                for key in keys:
                    value = self.store.get(key) or b""
                    try:
                        framing.unframe(key, value, "a row")
                    except Failure as error:
                        raise self._damage() from error
                    digest += framing.checksum(value)
                yield
        if digest != self.digest:
            raise CorruptStore(self.partition.number, "does not match its checksum")

    def _keys(self, kind: bytes, before: bytes | None = None) -> Iterator[list[bytes]]:
        after = kind
        while keys := self.store.keys(after, before or bytes([kind[0] + 1]), _PAGE):
            after = keys[-1]
            yield keys

    def _put(self, rows: Rows) -> None:
        for key, value in rows:
            self._changes[key] = value
            self.digest += framing.checksum(value)
            self.changed_bytes += len(key) + len(value)

    def _read(self, name: bytes) -> tuple[Rows, bytes]:
        try:
            return state.read_rows(name, self.store.get)
        except Failure as error:
            raise self._damage() from error

    def _damage(self) -> CorruptStore:
        """Each row was checked on its way in, so the fault is the disk's."""
        return CorruptStore(self.partition.number, "holds a damaged row")
