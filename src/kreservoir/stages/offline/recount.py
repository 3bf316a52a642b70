"""For `kreservoir verify`: recompute every sample from the input, and compare it with its snapshot.

The recount takes one record at a time and uses no thresholds, flushes or state, so it does not share the
mistakes of scan and merge. It is a hash join of the input with the snapshots, which are split into groups
that each fit in memory. Group 0 stays in memory. The other groups wait on disk, with their records, until the
input has been read.
"""

import math
from bisect import insort
from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass, field
from functools import partial
from itertools import product
from typing import NamedTuple
from zlib import crc32

import msgspec
from msgspec.structs import replace

from kreservoir.core.errors import BadSettings
from kreservoir.core.fields.batch import shorten_keys
from kreservoir.core.formats.candidate import Candidate, json_ending, json_texts, pack, unpack
from kreservoir.core.formats.flush import OffsetRange, shard_of
from kreservoir.core.formats.message import SampledRecord, stored_place, stored_ranges
from kreservoir.core.formats.snapshot_encoder import probabilities
from kreservoir.core.formats.state import MIN_TIME_MS, StoredReservoir
from kreservoir.core.privacy.redactor import Redactor
from kreservoir.core.records import Batch, Key, Partition, Record
from kreservoir.core.sampler import Definition
from kreservoir.core.snapshot.snapshot import Snapshot
from kreservoir.stages.policy import Policy
from kreservoir.stages.ports import Store
from kreservoir.stages.positions import Positions
from kreservoir.stages.reading.batch_reader import BatchReader
from kreservoir.stages.reading.column_reader import rank_batch

GROUP_BYTES = 4 << 20
"""The size of one group's snapshots as JSON. In memory, with its recount, a group is six times as large."""

_CHUNK_BYTES = 4 << 20
_PAGE_OFFSETS = 8192


class Mismatch(NamedTuple):
    key: Key
    window: int | None
    text: str


class _RankedRecord(NamedTuple):
    """An input record and the reservoir (key and window) that it belongs to. These sort in sample order."""

    rank: int
    topic: str
    partition: int
    offset: int
    log_weight: float
    bodies: tuple[bytes, ...]
    """Every JSON body that a snapshot may correctly show for the record. Empty if no snapshot holds it."""
    key: Key
    window: int | None


@dataclass(slots=True)
class _Recounted:
    """One reservoir, as it was published and as the input has it."""

    snapshot: Snapshot | None = None
    ranges: dict[Partition, OffsetRange] = field(default_factory=dict)
    seen: int = 0
    smallest: list[_RankedRecord] = field(default_factory=list)
    unpublished: int = 0
    """The number of records that the shard claims to have published, but that the snapshot does not cover."""


_PastPolicy = tuple[BatchReader, Redactor]
_Page = tuple[str, int, int]
_Group = dict[tuple[Key, int | None], _Recounted]
_encode = msgspec.msgpack.Encoder().encode
_decode_list = msgspec.msgpack.Decoder(list[bytes]).decode
_decode_ranked = msgspec.msgpack.Decoder(_RankedRecord).decode
_decode_record = msgspec.json.Decoder(SampledRecord).decode


class Recount:
    """Call `add_snapshot` for every snapshot, then `process` for all the input, and then `mismatches`."""

    def __init__(self, positions: Positions, batch_reader: BatchReader, store: Store, groups: int) -> None:
        """Read `positions` before the snapshots, or it may claim offsets whose snapshots were not read."""
        policy, original = positions.policy, positions.sampler.manifest.definition
        self._definition = definition = policy.definition
        self._shards = dict(positions.offsets.shards)
        self._original_size = original.size
        self._batch_reader = batch_reader.with_policy(definition, policy.active_rules(), policy.salt)
        self._once_erased = batch_reader.with_policy(definition, policy.cancelled_key_rules(), policy.salt)
        self._keys_may_expire = "expire" in positions.sampler.facts
        self._past_policies = _past_policies(batch_reader, policy, original)
        self._group_count = groups
        self._first_group: _Group = {}
        self._last_expected = _Recounted()
        self._spool = _Spool(store)
        self._sampled: dict[_Page, bytearray] = defaultdict(lambda: bytearray(_PAGE_OFFSETS // 8))
        """A bitmap of the offsets that some snapshot holds, by topic, partition and page."""

    def add_snapshot(self, snapshot: Snapshot) -> None:
        for topic, partition, offset in map(stored_place, snapshot.records):
            page, bit = divmod(offset, _PAGE_OFFSETS)
            self._sampled[topic, partition, page][bit >> 3] |= 1 << (bit & 7)
        if number := self._group_of(*_reservoir_id(snapshot)):
            # On disk, list -n holds the snapshots of group n, and list n holds its input records.
            self._spool.add(-number, msgspec.json.encode(snapshot))
        else:
            self._first_group[_reservoir_id(snapshot)] = self._expect(snapshot)

    def process(self, batch: Batch, stored_names: Mapping[Partition, Partition]) -> None:
        """`stored_names` has each partition's incarnation. If this raises `TryAgain`, nothing is counted."""
        for ranked in list(self._ranked_records(batch, stored_names)):
            if number := self._group_of(ranked.key, ranked.window):
                self._spool.add(number, _encode(ranked))
            else:
                self._count(self._first_group, ranked)

    def mismatches(self) -> Iterator[Mismatch]:
        self._batch_reader.finish()
        group, self._first_group = self._first_group, {}
        for number in range(self._group_count):
            if number:
                snapshots = map(Snapshot.parse, self._spool.take(-number))
                group = {_reservoir_id(snapshot): self._expect(snapshot) for snapshot in snapshots}
                for ranked in map(_decode_ranked, self._spool.take(number)):
                    self._count(group, ranked)
            for (key, window), reservoir in group.items():
                if text := self._difference(reservoir):
                    yield Mismatch(key, window, text)

    def _expect(self, snapshot: Snapshot) -> _Recounted:
        # Snapshots that were published together have equal offsets, and can share one copy of them.
        last = self._last_expected
        same = last.snapshot and (last.snapshot.offsets, last.snapshot.incarnations) == (
            snapshot.offsets,
            snapshot.incarnations,
        )
        self._last_expected = _Recounted(snapshot, last.ranges if same else stored_ranges(snapshot))
        return self._last_expected

    def _group_of(self, key: Key, window: int | None) -> int:
        return crc32(b"%b/%d" % (key or b"", window or 0)) % self._group_count if self._group_count > 1 else 0

    def _ranked_records(
        self, batch: Batch, stored_names: Mapping[Partition, Partition]
    ) -> Iterator[_RankedRecord]:
        if not batch.runs:
            return
        self._batch_reader.look_ahead(batch)
        read, batch = self._batch_reader.columns(batch), batch.renamed(stored_names)
        columns = rank_batch(self._definition, batch, read)
        windows, zeros = self._definition.windows, [0] * len(columns.keys)
        partitions = [run.partition for run in batch.runs for _ in range(run.start, run.stop)]
        offsets = batch.offsets.tolist()
        panes = zeros if columns.panes is None else columns.panes.tolist()
        log_weights = zeros if columns.log_weights is None else columns.log_weights.tolist()
        rows, keys, ranks = columns.rows.tolist(), shorten_keys(columns.keys), columns.ranks.tolist()
        for row, key, pane, rank, log_weight in zip(rows, keys, panes, ranks, log_weights, strict=True):
            (topic, number), offset = partitions[row], offsets[row]
            page, bit = divmod(offset, _PAGE_OFFSETS)
            bits = self._sampled.get((topic, number, page))
            bodies = self._bodies(batch.records[row]) if bits and bits[bit >> 3] >> (bit & 7) & 1 else ()
            for window in windows.starts(pane, MIN_TIME_MS) if windows else (None,):
                yield _RankedRecord(rank, topic, number, offset, log_weight, bodies, key, window)

    def _bodies(self, record: Record) -> tuple[bytes, ...]:
        bodies = {self._batch_reader.encode([record])[0][0]}
        for reader, redactor in self._past_policies:
            [body], originals = reader.encode([record])
            stored = pack(Candidate(0, "", 0, 0, body, original=originals[0] if originals else None))
            bodies.add(unpack(redactor.redact_candidate(stored)).body)
        return tuple(bodies)

    def _count(self, group: _Group, ranked: _RankedRecord) -> None:
        reservoir = group.get((ranked.key, ranked.window))
        snapshot = reservoir.snapshot if reservoir else None
        ranges = reservoir.ranges if reservoir else {}
        start, stop = ranges.get(Partition(ranked.topic, ranked.partition), (0, 0))
        if reservoir and snapshot and start <= ranked.offset < stop:
            reservoir.seen += 1
            if len(reservoir.smallest) <= snapshot.size or ranked < reservoir.smallest[-1]:
                insort(reservoir.smallest, ranked)
                del reservoir.smallest[snapshot.size + 1 :]
        elif self._should_be_published(ranked, snapshot, start):
            group.setdefault((ranked.key, ranked.window), _Recounted()).unpublished += 1

    def _should_be_published(self, ranked: _RankedRecord, snapshot: Snapshot | None, start: int) -> bool:
        shard = self._shards.get(shard_of(ranked.key, self._definition.shards))
        # If the window is final, either the record came late or retention has deleted the snapshot.
        if shard is None or (ranked.window is not None and ranked.window < shard.first_open_window):
            return False
        if shard.final_only or (snapshot and snapshot.final):
            return False
        # A key that expired or was erased has no snapshot, or one that counts only from the key's return.
        is_earlier = snapshot is None or ranked.offset < start
        if is_earlier and (self._keys_may_expire or self._once_erased.redactor.erases_key(ranked.key)):
            return False
        return ranked.offset < shard.published.get(Partition(ranked.topic, ranked.partition), 0)

    def _difference(self, reservoir: _Recounted) -> str | None:
        snapshot = reservoir.snapshot
        if snapshot is None:
            return f"it has {reservoir.unpublished:,} records and no snapshot"
        if self._batch_reader.redactor.erases_key(snapshot.key_bytes):
            return "its key is to be forgotten, and yet it has a snapshot"
        # A final window keeps the size that it was published with, and a large sample gets a smaller one.
        if snapshot.size > (self._original_size if snapshot.final else self._definition.size):
            return f"size is {snapshot.size:,}, not {self._definition.size:,}"
        if snapshot.seen != reservoir.seen:
            return f"seen is {snapshot.seen:,}, but its offsets hold {reservoir.seen:,} records"
        if reservoir.unpublished:
            return f"its latest snapshot is missing: {reservoir.unpublished:,} more records were merged"
        sample = reservoir.smallest[: snapshot.size]
        published = list(map(stored_place, snapshot.records))
        if published != [(record.topic, record.partition, record.offset) for record in sample]:
            return "its records are not those with the smallest ranks"
        packed = [] if self._definition.uniform else [_pack(record, b"") for record in reservoir.smallest]
        definition = replace(self._definition, size=snapshot.size)
        expected = probabilities(StoredReservoir(reservoir.seen, packed), definition)
        return next(filter(None, map(_record_difference, snapshot.records, sample, expected)), None)


class _Spool:
    """Numbered lists on disk, in a store's inbox. Each is read back once, a few megabytes at a time."""

    def __init__(self, store: Store) -> None:
        self._store = store
        self._buffers: defaultdict[int, list[bytes]] = defaultdict(list)
        self._buffered_bytes = self._writes = 0
        self._open_chunk_bytes: Counter[int] = Counter()
        self._chunk_ends: defaultdict[int, list[int]] = defaultdict(list)
        """For each list, the write numbers at which `take` splits it into reads of about `_CHUNK_BYTES`."""

    def add(self, number: int, item: bytes) -> None:
        self._buffers[number].append(item)
        self._buffered_bytes += len(item)
        if self._buffered_bytes >= _CHUNK_BYTES:
            self._write()

    def take(self, number: int) -> Iterable[bytes]:
        self._write()
        for last_write in (*self._chunk_ends.pop(number, ()), self._writes):
            for *_, items in self._store.take_from_inbox(number, last_write):
                yield from _decode_list(items)

    def _write(self) -> None:
        lists = [(number, _encode(items)) for number, items in self._buffers.items()]
        self._writes += 1
        self._store.append_to_inbox(self._writes, 0, lists)
        for number, items in lists:
            self._open_chunk_bytes[number] += len(items)
            if self._open_chunk_bytes[number] >= _CHUNK_BYTES:
                self._chunk_ends[number].append(self._writes)
                del self._open_chunk_bytes[number]
        self._buffers.clear()
        self._buffered_bytes = 0


def _past_policies(reader: BatchReader, policy: Policy, original: Definition) -> list[_PastPolicy]:
    """Return pairs of a reader that may have stored a record, and a redactor that may have changed it since.

    After the masks or erasure rules change, a stored record may differ from a freshly read one. Cancelling a
    rule brings back nothing that it erased, and a rule on an already masked field matches no stored record.
    """
    if not policy.revision:
        return []
    reader_with = partial(reader.with_policy, policy.definition, salt=policy.salt)
    active_rules, all_rules = policy.active_rules(), [entry.rule for entry in policy.entries.values()]
    readers = [reader_with([]), reader_with(all_rules)]
    if original != policy.definition:
        with suppress(BadSettings):  # The original definition may need a hash secret that is no longer set.
            readers.append(reader.with_policy(original, [], policy.salt))
    rule_sets = [active_rules] if active_rules == all_rules else [active_rules, all_rules]
    return list(product(readers, [reader_with(rules).redactor for rules in rule_sets]))


def _reservoir_id(snapshot: Snapshot) -> tuple[Key, int | None]:
    return snapshot.key_bytes, snapshot.window.start if snapshot.window else None


def _pack(record: _RankedRecord, body: bytes) -> bytes:
    candidate = Candidate(record.rank, record.topic, record.partition, record.offset, body, record.log_weight)
    return pack(candidate)


def _record_difference(record: SampledRecord, ranked: _RankedRecord, probability: float) -> str | None:
    where = f"offset {record.offset} of {Partition(record.topic, record.partition)}"
    if not math.isclose(record.probability, probability, rel_tol=1e-5):
        return f"the probability of {where} is {record.probability}, not {probability}"
    if record.log_weight is not None and not math.isclose(record.log_weight, ranked.log_weight, abs_tol=1e-9):
        return f"the log_weight of {where} is {record.log_weight}, not {ranked.log_weight}"
    shown = replace(record, probability=1.0, log_weight=None)
    for text in json_texts(_pack(ranked, body) for body in ranked.bodies):
        expected = _decode_record(text + json_ending(1.0))
        if shown == expected or _compact(shown) == _compact(expected):
            return None
        # Where a record is truncated depends on --max-record-bytes, which may have changed since.
        if (shown.truncated or expected.truncated) and shown.withheld >= expected.withheld:
            return None
    # An erasure rule can withhold a record only because it was truncated, which depends on the size limit.
    hint = ": it is withheld, so check that --max-record-bytes is the sampler's" * shown.withheld
    return f"the record at {where} is not as the input has it{hint}"


def _compact(record: SampledRecord) -> bytes:
    return msgspec.json.format(msgspec.json.encode(record), indent=-1)
