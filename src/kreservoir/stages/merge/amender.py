"""Carrying a new revision of the policy out on final snapshots, which live only in the output topic.

Each partition is read twice. The first reading finds the snapshots that were tombstoned or amended before, so
that the second cannot bring an older copy back.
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
from kreservoir.stages.stage import Clients


class FinalSnapshotAmender:
    def __init__(
        self, plan: Plan, clients: Clients, generation: int, policy: Mapping[int, CompiledPolicy]
    ) -> None:
        """`terms` are by shard. Each has been swept, so its finals to come comply. May raise `TryAgain`."""
        self.policy = policy
        self.pending: deque[list[Write]] = deque()
        """The writes of one snapshot each."""
        self._plan = plan
        self._clients = clients
        self._generation = generation
        self._prefix = key_prefix(plan.names.sampler)
        topic = plan.names.output
        count = sum(each.partitions for each in clients.cluster.describe([topic]).values())
        partitions = [Partition(topic, number) for number in range(count)]
        starts, ends = clients.cluster.beginning_offsets(partitions), clients.cluster.end_offsets(partitions)
        self._readings = self._read_all({each: range(starts[each], ends[each]) for each in partitions})
        self._reading = next(self._readings, None)

    @property
    def done(self) -> bool:
        return self._reading is None and not self.pending

    def process(self, batch: Batch) -> None:
        if self._reading is None:
            return
        partition, span, handle = self._reading
        if partition in batch.out_of_range:
            raise Aborted(f"retention has deleted part of {partition} while it was being amended")
        for offset, record in batch.records_of(partition):
            if offset < span.stop and (record.key() or b"").startswith(self._prefix):
                handle(offset, record)
        if batch.next_offsets().get(partition, 0) >= span.stop:
            self.stop()
            self._reading = next(self._readings, None)

    def stop(self) -> None:
        if self._reading:
            self._clients.reader.stop([self._reading[0]])

    def _read_all(self, spans: Mapping[Partition, range]) -> Iterator[tuple[Partition, range, "_Handler"]]:
        for partition, span in spans.items():
            self._last_word: dict[bytes, int] = {}
            """By the digest of a message's key, the offset at which it was last tombstoned or amended."""
            self._texts: dict[tuple[Key, Window], list[bytes]] = {}
            """The records of the snapshots whose last part is still to come."""
            for handle in (self._note, partial(self._amend, partition)) if span else ():
                self._clients.reader.start({partition: span.start})
                yield partition, span, handle

    def _note(self, offset: int, record: Record) -> None:
        value = record.value()
        if value is None or b'"amended":true' in value:
            self._last_word[_digest(record)] = offset

    def _amend(self, partition: Partition, offset: int, record: Record) -> None:
        value = record.value()
        if value is None or offset < self._last_word.get(_digest(record), 0) or b'"final":true' not in value:
            return
        try:
            final = Snapshot.parse(value)
        except NotASnapshot:
            return
        policy = self.policy.get(shard_of(final.key_bytes, self._plan.definition.shards))
        if policy and final.final and final.window and final.generation == self._generation:
            place = final.key_bytes, final.window
            texts = self._texts.pop(place, []) if final.part else []
            texts += map(bytes, msgspec.json.decode(value, type=_Records).records)
            if final.part + 1 < final.parts:
                self._texts[place] = texts
            elif writes := self._rewritten(final, final.window, texts, policy):
                # Where it lies, even if the topic has gained partitions since.
                self.pending.append([replace(write, route=partition.number) for write in writes])

    def _rewritten(
        self, final: Snapshot, window: Window, texts: list[bytes], policy: CompiledPolicy
    ) -> list[Write]:
        # Retention may have taken its first parts, and then nobody can read it whole again.
        if policy.redactor.erases_key(final.key_bytes) or len(texts) < min(final.size, final.seen):
            return policy.encoder.tombstones(final.key_bytes, window.start, final.parts)
        revised = list(map(policy.redactor.redact_published, texts))
        return policy.encoder.encode_amended(final, revised, self._clients.now()) if revised != texts else []


class _Records(msgspec.Struct):
    records: list[msgspec.Raw]


_Handler = Callable[[int, Record], None]


def _digest(record: Record) -> bytes:
    return blake2b(record.key() or b"", digest_size=12).digest()
