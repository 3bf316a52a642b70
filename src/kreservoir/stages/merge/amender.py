"""Applies a new mask or erasure rule to the final snapshots that are already in the output topic.

When a window closes, merge publishes a final snapshot of each key's sample and deletes its state, so the
output topic holds the only copy. To amend such a snapshot is to publish it again, redacted. If its whole key
is erased, tombstones are written instead.

Each output partition is read twice. The first pass finds the snapshots that were tombstoned or amended
before, so that the second pass, which amends, cannot bring an older copy back.
"""

from collections import deque
from collections.abc import Callable, Iterator, Mapping
from functools import partial
from hashlib import blake2b

import msgspec
from msgspec.structs import replace

from kreservoir.core.errors import Aborted
from kreservoir.core.formats.flush import shard_of
from kreservoir.core.formats.message import Window
from kreservoir.core.formats.snapshot_encoder import key_prefix
from kreservoir.core.records import Batch, Key, Partition, Record, Write
from kreservoir.core.snapshot.snapshot import NotASnapshot, Snapshot
from kreservoir.stages.merge.compiled_policy import CompiledPolicy
from kreservoir.stages.plan import Plan
from kreservoir.stages.ports import partitions_of
from kreservoir.stages.stage import Clients

_Handler = Callable[[int, Record], None]


class FinalSnapshotAmender:
    def __init__(
        self, plan: Plan, clients: Clients, generation: int, policies: Mapping[int, CompiledPolicy]
    ) -> None:
        """Start to amend the snapshots of the shards in `policies`. This may raise `TryAgain`.

        These shards have applied the policy to their reservoirs, so their future final snapshots follow it.
        """
        self.policies = policies
        self.pending: deque[list[Write]] = deque()
        """The records that are ready to be sent, in one list for each snapshot."""
        self._plan = plan
        self._clients = clients
        self._generation = generation
        self._prefix = key_prefix(plan.names.sampler)
        partitions = partitions_of(clients.cluster.describe([plan.names.output]))
        starts, ends = clients.cluster.beginning_offsets(partitions), clients.cluster.end_offsets(partitions)
        self._passes = self._start_passes({each: range(starts[each], ends[each]) for each in partitions})
        self._current_pass = next(self._passes, None)

    @property
    def done(self) -> bool:
        return self._current_pass is None and not self.pending

    def process(self, batch: Batch) -> None:
        if self._current_pass is None:
            return
        partition, offsets, handle = self._current_pass
        if partition in batch.out_of_range:
            raise Aborted(f"retention has deleted part of {partition} while it was being amended")
        for offset, record in batch.records_of(partition):
            if offset < offsets.stop and (record.key() or b"").startswith(self._prefix):
                handle(offset, record)
        if batch.next_offsets().get(partition, 0) >= offsets.stop:
            self.stop()
            self._current_pass = next(self._passes, None)

    def stop(self) -> None:
        if self._current_pass:
            self._clients.reader.stop([self._current_pass[0]])

    def _start_passes(self, ranges: Mapping[Partition, range]) -> Iterator[tuple[Partition, range, _Handler]]:
        for partition, offsets in ranges.items():
            self._superseded_at: dict[bytes, int] = {}
            """The offset at which each message key was last tombstoned or amended, by the key's hash."""
            self._texts: dict[tuple[Key, Window], list[bytes]] = {}
            """For each snapshot that spans several messages, the JSON records of the parts read so far."""
            for handle in (self._note_superseded, partial(self._amend, partition)) if offsets else ():
                self._clients.reader.start({partition: offsets.start})
                yield partition, offsets, handle

    def _note_superseded(self, offset: int, record: Record) -> None:
        value = record.value()
        if value is None or b'"amended":true' in value:
            self._superseded_at[_key_hash(record)] = offset

    def _amend(self, partition: Partition, offset: int, record: Record) -> None:
        value = record.value()
        if value is None or b'"final":true' not in value:
            return
        if offset < self._superseded_at.get(_key_hash(record), 0):
            return
        try:
            final = Snapshot.parse(value)
        except NotASnapshot:
            return
        policy = self.policies.get(shard_of(final.key_bytes, self._plan.definition.shards))
        if policy and final.final and final.window and final.generation == self._generation:
            snapshot_id = final.key_bytes, final.window
            texts = self._texts.pop(snapshot_id, []) if final.part else []
            texts += map(bytes, msgspec.json.decode(value, type=_SnapshotRecords).records)
            if final.part + 1 < final.parts:
                self._texts[snapshot_id] = texts
            elif writes := self._amended_writes(final, final.window, texts, policy):
                # Write to the original's partition, even if the topic has gained partitions since.
                self.pending.append([replace(write, route=partition.number) for write in writes])

    def _amended_writes(
        self, final: Snapshot, window: Window, texts: list[bytes], policy: CompiledPolicy
    ) -> list[Write]:
        # If retention has deleted a snapshot's first parts, nobody can read it, so the rest is deleted too.
        if policy.redactor.erases_key(final.key_bytes) or len(texts) < min(final.size, final.seen):
            return policy.encoder.tombstones(final.key_bytes, window.start, final.parts)
        redacted = list(map(policy.redactor.redact_published, texts))
        if redacted == texts:
            return []
        return policy.encoder.encode_amended(final, redacted, self._clients.now())


class _SnapshotRecords(msgspec.Struct):
    records: list[msgspec.Raw]


def _key_hash(record: Record) -> bytes:
    return blake2b(record.key() or b"", digest_size=12).digest()
