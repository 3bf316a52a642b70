"""Reads and writes the stored state of one shard, which is one share of every sampler's keys.

The state is a reservoir (a count and a sample) for each key and window, and a checkpoint, which says how far
the shard has come. Every change goes to both the compacted state topic and the local store, byte for byte. A
row is one record of the topic, or its copy in the store. A reservoir has three kinds of rows, under one name:

    base        The whole reservoir, as it was when it was last rewritten.
    head        Everything but the candidates (the sampled records), if the reservoir has changed since.
    addition    The candidates that one later update brought.

Reservoirs that are created after a key has expired also point to a row of start offsets, which they share.

The rows of a deployment's samplers are kept apart by a `scope` in their keys.

The digest is the sum of the checksums of all these rows. The shard's own checkpoint holds it, so that a
restore can prove that it is complete.
"""

from collections.abc import Collection, Iterable, Iterator, Sequence

from msgspec.structs import replace

from kreservoir.core.errors import CorruptStore, Failure
from kreservoir.core.formats import framing, state
from kreservoir.core.formats.candidate import PackedCandidate
from kreservoir.core.formats.state import BASE_PREFIX, FIRST_PART, Checkpoint, Rows, StoredReservoir
from kreservoir.core.records import Partition, Record, Write
from kreservoir.stages.plan import MemoryBudget
from kreservoir.stages.ports import Store, StorePosition

_PAGE_ROWS = 1000
_SMALL_BYTES = 768
"""Rewriting a reservoir smaller than this costs little more than writing a head and an addition."""
_MAX_ADDITIONS = 32
"""All of a reservoir's additions are read whenever it changes, so their number is limited."""


class ShardState:
    def __init__(self, partition: Partition, store: Store, budget: MemoryBudget) -> None:
        self.partition = partition
        self.store = store
        self.digest = store.position.digest
        self.changed_bytes = 0
        self.budget = budget
        self._changes: dict[bytes, bytes | None] = {}

    def load(self, name: bytes) -> tuple[StoredReservoir, Rows]:
        """Return a reservoir, empty if it is new, and the rows to pass to `update`, `rewrite` or `delete`."""
        try:
            return state.read_reservoir(name, self.store.get)
        except Failure as error:
            raise self._damaged_row_error() from error

    def exist(self, names: Sequence[bytes]) -> list[bool]:
        """Return whether each reservoir exists, which is much cheaper than trying to load each one."""
        keys = [name + FIRST_PART for name in names]
        return list(map(self.store.existing(keys).__contains__, keys))

    def update(
        self, name: bytes, old_rows: Rows, reservoir: StoredReservoir, new_candidates: list[PackedCandidate]
    ) -> None:
        """Write only what has changed, unless it is better to rewrite the base.

        The base is rewritten before the rows exceed twice the reservoir's size, so that restores stay short.
        """
        rows = []
        if new_candidates:
            rows = [state.addition_row(name, reservoir.additions, new_candidates)]
            live_bytes = sum(map(len, reservoir.candidates))
            if (
                live_bytes < _SMALL_BYTES
                or reservoir.additions >= _MAX_ADDITIONS
                or sum(len(value) for _, value in old_rows + rows) > 2 * live_bytes
                or sum(map(len, rows[0])) > self.budget.message_bytes
            ):
                return self.rewrite(name, old_rows, reservoir)
            reservoir.additions += 1
        self.delete([row for row in old_rows if row[0].startswith(state.HEAD_PREFIX)])
        return self._put([*rows, state.head_row(name, reservoir)])

    def rewrite(self, name: bytes, old_rows: Rows, reservoir: StoredReservoir) -> None:
        """Replace all of a reservoir's rows with a new base."""
        reservoir.additions = 0
        rows = state.to_rows(name, reservoir, self.budget.message_bytes - len(name) - len(FIRST_PART))
        if reservoir.snapshot_pending:
            rows.append(state.head_row(name, reservoir))
        self.delete(old_rows)
        self._put(rows)

    def delete(self, old_rows: Rows) -> None:
        for key, value in old_rows:
            self.digest -= framing.checksum(value)
            self._changes[key] = None
            self.changed_bytes += len(key)

    def delete_sampler(self, scope: bytes) -> Iterator[None]:
        """Delete all of a sampler's rows, yielding after each, since they may need several transactions."""
        for prefix in state.SUMMED_PREFIXES:
            for keys in self._keys(prefix + scope):
                for key in keys:
                    self.delete([(key, self.store.get(key) or b"")])
                    yield

    def start_offsets(self, scope: bytes, start_offsets_id: int) -> dict[Partition, int]:
        name = state.start_offsets_name(start_offsets_id, scope)
        return state.decode_start_offsets(self._read(name)[1])

    def save_start_offsets(self, scope: bytes, start_offsets_id: int, offsets: dict[Partition, int]) -> None:
        name = state.start_offsets_name(start_offsets_id, scope)
        self._put(state.to_rows(name, offsets, self.budget.message_bytes - len(name) - len(FIRST_PART)))

    def delete_start_offsets(self, scope: bytes, *, but_ids: Collection[int]) -> None:
        kept = {state.start_offsets_name(each, scope) for each in but_ids}
        for keys in self._keys(state.START_OFFSETS_PREFIX + scope):
            unused = [key for key in keys if key[: -len(FIRST_PART)] not in kept]
            self.delete([(key, self.store.get(key) or b"") for key in unused])

    def load_checkpoint(self, scope: bytes = b"") -> Checkpoint | None:
        rows, payload = self._read(state.checkpoint_name(scope))
        return state.decode_checkpoint(payload) if rows else None

    def save_sampler_checkpoint(self, scope: bytes, checkpoint: Checkpoint) -> None:
        name = state.checkpoint_name(scope)
        self.delete(self._read(name)[0])
        self._put(state.to_rows(name, checkpoint, self.budget.message_bytes - len(name) - len(FIRST_PART)))

    def save_checkpoint(self, checkpoint: Checkpoint) -> None:
        """Save the shard's own checkpoint. It must come last, as its digest covers all other changes."""
        limit = self.budget.message_bytes - len(state.CHECKPOINT_PREFIX + FIRST_PART)
        self._changes |= {key: None for key, _ in self._read(state.CHECKPOINT_PREFIX)[0]}
        rows = state.to_rows(state.CHECKPOINT_PREFIX, replace(checkpoint, digest=self.digest), limit)
        self._changes.update(rows)

    def write_changes(self) -> list[Write]:
        """Put the changes in the store, uncommitted, and return them as records for the state topic."""
        changes, self._changes, self.changed_bytes = self._changes, {}, 0
        self.store.put(changes)
        topic, number = self.partition
        return [Write(topic, key, value, number) for key, value in changes.items()]

    def commit(self, offset: int | None) -> None:
        """Commit the store. Call this only once the state topic has committed everything before `offset`.

        If the offset is not known, the old one stays, and a restore reads some records a second time.
        """
        self.store.commit(StorePosition(offset or self.store.position.offset, self.digest))

    @property
    def is_empty(self) -> bool:
        return not (self.store.position.offset or self.store.keys(b"", b"\xff", 1))

    def replay(self, records: Iterable[tuple[int, Record]]) -> int:
        """Copy records of the state topic into the store, uncommitted, and return their size in bytes."""
        rows, size = {}, 0
        for offset, record in records:
            key, value = record.key() or b"", record.value()
            if value is not None:
                framing.unframe(key, value, f"offset {offset} of {self.partition}")
                size += len(value)
            rows[key] = value
        summed = [key for key in rows if not key.startswith(state.CHECKPOINT_PREFIX)]
        self.digest += sum(framing.checksum(rows[key] or b"") for key in summed)
        replaced = self.store.existing(summed)
        self.digest -= sum(framing.checksum(self.store.get(key) or b"") for key in replaced)
        self.store.put(rows)
        return size

    def names(
        self,
        scope: bytes,
        prefix: bytes = BASE_PREFIX,
        *,
        after: bytes | None = None,
        before: bytes | None = None,
    ) -> Iterator[bytes]:
        """Yield the names of a sampler's reservoirs that have a row with this prefix, in order."""
        for keys in self._keys(prefix + scope, after and after + FIRST_PART, before):
            yield from (BASE_PREFIX + key[1 : -len(FIRST_PART)] for key in keys if key.endswith(FIRST_PART))

    def verify_checksums(self) -> Iterator[None]:
        """Read every row, yielding after each page. Raise `CorruptStore` unless they add up to the digest."""
        digest = 0
        for prefix in state.SUMMED_PREFIXES:
            for keys in self._keys(prefix, before=bytes([prefix[0] + 1])):
                for key in keys:
                    value = self.store.get(key) or b""
                    try:
                        framing.unframe(key, value, "a row")
                    except Failure as error:
                        raise self._damaged_row_error() from error
                    digest += framing.checksum(value)
                yield
        if digest != self.digest:
            raise CorruptStore(self.partition.number, "does not match its checksum")

    def _keys(
        self, prefix: bytes, after: bytes | None = None, before: bytes | None = None
    ) -> Iterator[list[bytes]]:
        after = after or prefix
        while keys := self.store.keys(after, before or prefix + state.END_OF_SCOPE, _PAGE_ROWS):
            after = keys[-1]
            yield keys

    def _put(self, rows: Rows) -> None:
        for key, value in rows:
            self._changes[key] = value
            self.digest += framing.checksum(value)
            self.changed_bytes += len(key) + len(value)

    def _read(self, name: bytes) -> tuple[Rows, bytes]:
        try:
            return state.read_rows(name, lambda key: self._changes.get(key) or self.store.get(key))
        except Failure as error:
            raise self._damaged_row_error() from error

    def _damaged_row_error(self) -> CorruptStore:
        """Each row was checked when it was stored, so a bad row is the fault of the disk."""
        return CorruptStore(self.partition.number, "holds a damaged row")
