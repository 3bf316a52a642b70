"""Applies a new mask or erasure rule to the final snapshots that are already in the output topic.

When a window closes, merge publishes a final snapshot of each key's sample and deletes its state, so the
output topic holds the only copy. To amend such a snapshot is to publish it again, redacted. If its whole key
is erased, tombstones are written instead.

Each output partition is read twice. The first pass finds the snapshots that were tombstoned or amended
before, so that the second pass, which amends, cannot bring an older copy back. If the first pass finds more
of them than fit in memory, the keys are divided by their hash, and each share gets two passes of its own.

Formats 1 and 2 moved a reservoir when the topic gained partitions, so a window that has closed may have left
a snapshot that is not final in its former partition. If that one breaks the policy, it gets a tombstone.
"""

from collections import deque
from collections.abc import Iterator, Mapping
from hashlib import blake2b
from typing import NamedTuple
from zlib import crc32

import msgspec
from msgspec.structs import replace

from kreservoir.core.errors import Aborted
from kreservoir.core.formats.flush import shard_of
from kreservoir.core.formats.message import Window
from kreservoir.core.formats.snapshot_encoder import key_prefix
from kreservoir.core.records import Batch, Key, Partition, Record, Write
from kreservoir.core.snapshot.snapshot import NotASnapshot, Snapshot
from kreservoir.stages.merge.compiled_policy import CompiledPolicy
from kreservoir.stages.merge.output_router import moved_tombstone
from kreservoir.stages.merge.reservoirs import WriteChunk
from kreservoir.stages.plan import SamplerPlan
from kreservoir.stages.ports import partitions_of
from kreservoir.stages.stage import Clients

MAX_SUPERSEDED = 100_000
"""This many message keys take about 12 MB."""


class _Pass(NamedTuple):
    partition: Partition
    offsets: range
    amends: bool


class FinalSnapshotAmender:
    def __init__(
        self,
        plan: SamplerPlan,
        clients: Clients,
        generation: int,
        policies: Mapping[int, CompiledPolicy],
        closed_before: Mapping[int, int | None],
    ) -> None:
        """Start to amend the snapshots of the shards in `policies`. This may raise `TryAgain`.

        These shards have applied the policy to their reservoirs, so their future final snapshots follow it.
        If the topic has gained partitions, `closed_before` has each shard's first window that is not final.
        """
        self.policies = policies
        self._plan = plan
        self._clients = clients
        self._generation = generation
        self._closed_before = closed_before
        self._prefix = key_prefix(plan.names.sampler)
        self._backlog: deque[tuple[int, Record]] = deque()
        self._has_read_all = False
        partitions = partitions_of(clients.cluster.describe([plan.names.output]))
        starts, ends = clients.cluster.beginning_offsets(partitions), clients.cluster.end_offsets(partitions)
        self._passes = self._start_passes({each: range(starts[each], ends[each]) for each in partitions})
        self._current_pass = next(self._passes, None)

    @property
    def done(self) -> bool:
        return self._current_pass is None

    @property
    def has_backlog(self) -> bool:
        """Whether `next_chunk` has work to do. Until it has none, `process` must not be called."""
        return bool(self._backlog) or self._has_read_all

    def process(self, batch: Batch) -> None:
        if self._current_pass is None:
            return
        partition, offsets, amends = self._current_pass
        if partition in batch.out_of_range:
            raise Aborted(f"retention has deleted part of {partition} while it was being amended")
        handle = self._note_amendable if amends else self._note_superseded
        for offset, record in batch.records_of(partition):
            if offset < offsets.stop and (key := record.key() or b"").startswith(self._prefix):
                handle(offset, record, _key_hash(key))
        if batch.next_offsets().get(partition, 0) >= offsets.stop:
            self.stop()
            self._has_read_all = True

    def next_chunk(self, max_bytes: int) -> WriteChunk:
        """Mask about `max_bytes` of the messages that were read, and return the writes for them."""
        chunk, read_bytes = WriteChunk(), 0
        while self._backlog and read_bytes < max_bytes:
            partition, record = self._backlog.popleft()
            read_bytes += len(record.value() or b"")
            if writes := self._amend(partition, record):
                chunk.extend(writes)
                chunk.snapshots += writes[0].value is not None  # A tombstone is not counted as a snapshot.
        if self._has_read_all and not self._backlog:
            self._has_read_all = False
            self._current_pass = next(self._passes, None)
        return chunk

    def stop(self) -> None:
        if self._current_pass:
            self._clients.reader.stop([self._current_pass.partition])

    def _start_passes(self, ranges: Mapping[Partition, range]) -> Iterator[_Pass]:
        for partition, offsets in ranges.items():
            self._shares = [(1, 0)] if offsets else []
            """The shares of the keys that remain. Each is a divisor and a remainder of their hash."""
            while self._shares:
                self._share = self._shares.pop()
                self._superseded_at: dict[int, int] = {}
                """The offset at which each message key was last tombstoned or amended, by the key's hash."""
                self._parts: dict[tuple[Key, Window], tuple[list[bytes], bool]] = {}
                """For each snapshot of which parts remain, its masked records, and whether any changed."""
                for amends in (False, True):
                    self._clients.reader.start({partition: offsets.start})
                    yield _Pass(partition, offsets, amends)

    def _is_in_share(self, key_hash: int) -> bool:
        return key_hash % self._share[0] == self._share[1]

    def _note_superseded(self, offset: int, record: Record, key_hash: int) -> None:
        value = record.value()
        if self._is_in_share(key_hash) and (
            self._closed_before or value is None or b'"amended":true' in value
        ):
            self._superseded_at[key_hash] = offset
            if len(self._superseded_at) > MAX_SUPERSEDED and self._share[0] < 2**32:
                divisor, remainder = self._share
                self._share = 2 * divisor, remainder
                self._shares.append((2 * divisor, remainder + divisor))
                kept = filter(self._is_in_share, self._superseded_at)
                self._superseded_at = {each: self._superseded_at[each] for each in kept}

    def _note_amendable(self, offset: int, record: Record, key_hash: int) -> None:
        value = record.value()
        is_latest = self._is_in_share(key_hash) and offset >= self._superseded_at.get(key_hash, 0)
        if value and is_latest and self._current_pass and (self._closed_before or b'"final":true' in value):
            self._backlog.append((self._current_pass.partition.number, record))

    def _amend(self, partition: int, record: Record) -> list[Write]:
        value = record.value() or b""
        try:
            part = Snapshot.parse(value)
        except NotASnapshot:
            return []
        key, window, shard = (
            part.key_bytes,
            part.window,
            shard_of(part.key_bytes, self._plan.definition.shards),
        )
        if not ((policy := self.policies.get(shard)) and window and part.generation == self._generation):
            return []
        first_open_window = self._closed_before.get(shard)
        if not part.final and (first_open_window is None or window.start >= first_open_window):
            return []
        texts = list(map(bytes, msgspec.json.decode(value, type=_SnapshotRecords).records))
        masked = list(map(policy.redactor.redact_published, texts))
        changed, is_erased = masked != texts, policy.redactor.erases_key(key)
        if not part.final:
            stale = Write(self._plan.names.output, record.key(), None)
            return [moved_tombstone(stale, partition)] if changed or is_erased else []

        earlier, earlier_changed = self._parts.pop((key, window), ([], False)) if part.part else ([], False)
        masked, changed = earlier + masked, changed or earlier_changed
        if part.part + 1 < part.parts:
            self._parts[key, window] = masked, changed
            return []
        # If retention has deleted a snapshot's first parts, nobody can read it, so the rest is deleted too.
        if is_erased or len(masked) < min(part.size, part.seen):
            writes = policy.encoder.tombstones(key, window.start, part.parts)
        else:
            writes = policy.encoder.encode_amended(part, masked, self._clients.now()) if changed else []
        # Write to the original's partition, even if the topic has gained partitions since.
        return [replace(write, route=partition) for write in writes]


class _SnapshotRecords(msgspec.Struct):
    records: list[msgspec.Raw]


def _key_hash(message_key: bytes) -> int:
    """The low 32 bits are the same for all the parts of a snapshot, so that they fall into one share."""
    stem = message_key[:-1].partition(b',"part":')[0]
    return int.from_bytes(blake2b(message_key, digest_size=12).digest()) << 32 | crc32(stem)
