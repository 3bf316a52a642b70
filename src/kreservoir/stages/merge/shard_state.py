"""A shard's state. Every change goes to both the state topic and the local store, byte for byte."""

from collections.abc import Iterable, Iterator

from msgspec.structs import replace

from kreservoir.core.errors import CorruptStore, Failure
from kreservoir.core.formats import framing, state
from kreservoir.core.formats.state import CHECKPOINT, FIRST_PART, RESERVOIRS, Checkpoint, Kept, Rows
from kreservoir.core.log import Partition, Record, Write
from kreservoir.stages.plan import Budget
from kreservoir.stages.ports import Mark, Store

_PAGE = 1000


class ShardState:
    def __init__(self, partition: Partition, store: Store, budget: Budget) -> None:
        self.partition = partition
        self.store = store
        self.digest = store.mark.digest
        self.changed_bytes = 0
        self.budget = budget
        self._changes: dict[bytes, bytes | None] = {}

    def load(self, name: bytes) -> tuple[Kept, Rows]:
        """A reservoir, empty if it is new, and the rows to hand to `save` or `delete`."""
        rows, payload = self._read(name)
        return state.decode_kept(payload) if rows else Kept(), rows

    def save(self, name: bytes, old: Rows, kept: Kept) -> None:
        rows = state.to_rows(name, kept, self.budget.message_bytes - len(name) - len(FIRST_PART))
        size = 0
        for key, value in rows:
            self._changes[key] = value
            self.digest += framing.checksum(value)
            size += len(value)
        if size > self.budget.reservoir_bytes:
            raise Failure(
                f"one reservoir has grown to {size >> 20} MiB, and may take only a twelfth of --memory. "
                "Nothing is lost: raise --memory. A smaller --size or --max-record-bytes avoids this."
            )
        self.changed_bytes += size
        for key, value in old:
            self.digest -= framing.checksum(value)
            self._changes.setdefault(key, None)

    def delete(self, old: Rows) -> None:
        for key, value in old:
            self.digest -= framing.checksum(value)
            self._changes[key] = None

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
        for key, value in rows.items():
            if key.startswith(RESERVOIRS):
                self.digest += framing.checksum(value or b"") - framing.checksum(self.store.get(key) or b"")
        self.store.put(rows)
        return size

    def names(self, before: bytes = RESERVOIRS + b"\xff") -> Iterator[list[bytes]]:
        """The names of the reservoirs, in order, a page at a time."""
        after = RESERVOIRS
        while keys := self.store.keys(after, before, _PAGE):
            after = keys[-1]
            yield [key.removesuffix(FIRST_PART) for key in keys if key.endswith(FIRST_PART)]

    def audit(self) -> Iterator[None]:
        """Read every row, a page a step, and raise `CorruptStore` unless they add up to the digest."""
        digest = 0
        for names in self.names():
            digest += sum(framing.checksum(value) for name in names for _, value in self._read(name)[0])
            yield
        if digest != self.digest:
            raise CorruptStore(self.partition.number, "does not match its checksum")

    def _read(self, name: bytes) -> tuple[Rows, bytes]:
        try:
            return state.read_rows(name, self.store.get)
        except Failure as error:  # Each row was checked on its way in, so the fault is the disk's.
            raise CorruptStore(self.partition.number, "holds a damaged row") from error
