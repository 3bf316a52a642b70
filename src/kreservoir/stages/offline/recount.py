"""Recomputing published samples from the input, a record at a time: no thresholds, flushes or state.

It is a hash join of the input with the snapshots. They are dealt into groups that each fit in memory. The
first stays there, and the others wait on disk with their records until the input has been read.
"""

import math
from bisect import insort
from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator
from contextlib import suppress
from dataclasses import dataclass, field
from itertools import product
from typing import NamedTuple
from zlib import crc32

import msgspec
from msgspec.structs import replace

from kreservoir.core.errors import BadSettings
from kreservoir.core.fields.batch import shorten_keys
from kreservoir.core.formats.candidate import Candidate, json_ending, json_texts, pack, unpack
from kreservoir.core.formats.flush import shard_of
from kreservoir.core.formats.message import SampledRecord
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
"""Of snapshots as JSON. Parsed, and with their recounts, they take about six times that."""

_POST_BYTES = 4 << 20
_PAGE_OFFSETS = 8192


class Mismatch(NamedTuple):
    key: Key
    window: int | None
    text: str


class _RankedRecord(NamedTuple):
    """A record of one reservoir. They sort as the sample does."""

    rank: int
    topic: str
    partition: int
    offset: int
    log_weight: float
    bodies: tuple[bytes, ...]
    """Each way in which a snapshot may rightly show it. Empty unless some snapshot holds it."""
    key: Key
    window: int | None


@dataclass(slots=True)
class _Recounted:
    """One reservoir, as it was published and as the input has it."""

    snapshot: Snapshot | None = None
    seen: int = 0
    smallest: list[_RankedRecord] = field(default_factory=list)
    unpublished: int = 0
    """Records that its shard has published through, but that the snapshot does not cover."""


_Group = dict[tuple[Key, int | None], _Recounted]
_encode = msgspec.msgpack.Encoder().encode
_decode = msgspec.msgpack.Decoder(list[bytes]).decode
_decode_offer = msgspec.msgpack.Decoder(_RankedRecord).decode
_decode_record = msgspec.json.Decoder(SampledRecord).decode


class Recount:
    """Give it every snapshot, then all the input, and then ask for the `differences`."""

    def __init__(self, positions: Positions, batch_reader: BatchReader, store: Store, groups: int) -> None:
        """`positions` must be read before the snapshots, so that no shard claims more than they show."""
        policy, original = positions.policy, positions.sampler.manifest.definition
        self._definition = definition = policy.definition
        self._shards = dict(positions.offsets.shards)
        self._sizes = range(definition.size, original.size + 1)
        self._batch_reader = batch_reader.with_policy(definition, policy.active_rules(), policy.salt)
        self._returned = batch_reader.with_policy(
            definition, policy.cancelled_key_rules(), policy.salt
        ).redactor
        self._expiring = "expire" in positions.sampler.facts
        self._histories = _histories(batch_reader, policy, original)
        self._groups = groups
        self._first: _Group = {}
        self._spool = _Spool(store)
        self._sampled: defaultdict[tuple[str, int, int], bytearray] = defaultdict(
            lambda: bytearray(_PAGE_OFFSETS // 8)
        )
        """A bit for each offset, in pages."""

    def add_snapshot(self, snapshot: Snapshot) -> None:
        for record in snapshot.records:
            page, bit = divmod(record.offset, _PAGE_OFFSETS)
            self._sampled[record.topic, record.partition, page][bit >> 3] |= 1 << (bit & 7)
        if number := self._group_of(*_name(snapshot)):
            self._spool.add(-number, msgspec.json.encode(snapshot))
        else:
            self._first[_name(snapshot)] = _Recounted(snapshot)

    def process(self, batch: Batch) -> None:
        """If this raises `TryAgain`, nothing has been counted."""
        for offer in list(self._offers(batch)):
            if number := self._group_of(offer.key, offer.window):
                self._spool.add(number, _encode(offer))
            else:
                self._count(self._first, offer)

    def mismatches(self) -> Iterator[Mismatch]:
        self._batch_reader.finish()
        group, self._first = self._first, {}
        for number in range(self._groups):
            if number:
                snapshots = map(Snapshot.parse, self._spool.take(-number))
                group = {_name(each): _Recounted(each) for each in snapshots}
                for offer in map(_decode_offer, self._spool.take(number)):
                    self._count(group, offer)
            for (key, window), each in group.items():
                if text := self._difference(each):
                    yield Mismatch(key, window, text)

    def _group_of(self, key: Key, window: int | None) -> int:
        return crc32(b"%b/%d" % (key or b"", window or 0)) % self._groups if self._groups > 1 else 0

    def _offers(self, batch: Batch) -> Iterator[_RankedRecord]:
        if not batch.runs:
            return
        ranked = rank_batch(self._definition, batch, self._batch_reader.columns(batch))
        windows, zeros = self._definition.windows, [0] * len(ranked.keys)
        partitions = [run.partition for run in batch.runs for _ in range(run.start, run.stop)]
        offsets = batch.offsets.tolist()
        panes = zeros if ranked.panes is None else ranked.panes.tolist()
        log_weights = zeros if ranked.log_weights is None else ranked.log_weights.tolist()
        for row, key, pane, rank, log_weight in zip(
            ranked.rows.tolist(),
            shorten_keys(ranked.keys),
            panes,
            ranked.ranks.tolist(),
            log_weights,
            strict=True,
        ):
            (topic, number), offset = partitions[row], offsets[row]
            page, bit = divmod(offset, _PAGE_OFFSETS)
            bits = self._sampled.get((topic, number, page))
            bodies = self._bodies(batch.records[row]) if bits and bits[bit >> 3] >> (bit & 7) & 1 else ()
            for window in windows.starts(pane, MIN_TIME_MS) if windows else (None,):
                yield _RankedRecord(rank, topic, number, offset, log_weight, bodies, key, window)

    def _bodies(self, record: Record) -> tuple[bytes, ...]:
        bodies = {self._batch_reader.encode([record])[0][0]}
        for first, sweep in self._histories:
            [body], originals = first.encode([record])
            stored = pack(Candidate(0, "", 0, 0, body, original=originals[0] if originals else None))
            bodies.add(unpack(sweep.redact_candidate(stored)).body)
        return tuple(bodies)

    def _count(self, group: _Group, offer: _RankedRecord) -> None:
        each = group.get((offer.key, offer.window))
        snapshot = each.snapshot if each else None
        offsets = snapshot.offsets if snapshot else None
        start, stop = (offsets or {}).get(offer.topic, {}).get(offer.partition, (0, 0))
        if each and snapshot and start <= offer.offset < stop:
            each.seen += 1
            if len(each.smallest) <= snapshot.size or offer < each.smallest[-1]:
                insort(each.smallest, offer)
                del each.smallest[snapshot.size + 1 :]
        elif self._should_be_published(offer, snapshot, start):
            group.setdefault((offer.key, offer.window), _Recounted()).unpublished += 1

    def _should_be_published(self, offer: _RankedRecord, snapshot: Snapshot | None, start: int) -> bool:
        shard = self._shards.get(shard_of(offer.key, self._definition.shards))
        # In a window that is final, the record was late, or the output topic has let the snapshot expire.
        if shard is None or (offer.window is not None and offer.window < shard.first_open_window):
            return False
        if shard.final_only or (snapshot and snapshot.final):
            return False
        # A key that was dropped has no snapshot, or one that counts from its return.
        if (snapshot is None or offer.offset < start) and (
            self._expiring or self._returned.erases_key(offer.key)
        ):
            return False
        return offer.offset < shard.published.get(Partition(offer.topic, offer.partition), 0)

    def _difference(self, each: _Recounted) -> str | None:
        snapshot = each.snapshot
        if snapshot is None:
            return f"it has {each.unpublished:,} records and no snapshot"
        if self._batch_reader.redactor.erases_key(snapshot.key_bytes):
            return "its key is to be forgotten, and yet it has a snapshot"
        # A final window keeps the size that it was published with.
        if snapshot.size != self._definition.size and not (snapshot.final and snapshot.size in self._sizes):
            return f"size is {snapshot.size:,}, not {self._definition.size:,}"
        if snapshot.seen != each.seen:
            return f"seen is {snapshot.seen:,}, but its offsets hold {each.seen:,} records"
        if each.unpublished:
            return f"its latest snapshot is missing: {each.unpublished:,} more records were merged"
        sample = each.smallest[: snapshot.size]
        if [(it.topic, it.partition, it.offset) for it in snapshot.records] != [it[1:4] for it in sample]:
            return "its records are not those with the smallest ranks"
        ranked = [] if self._definition.uniform else [pack(_candidate(it, b"")) for it in each.smallest]
        chances = probabilities(
            StoredReservoir(each.seen, ranked), replace(self._definition, size=snapshot.size)
        )
        return next(filter(None, map(_record_difference, snapshot.records, sample, chances)), None)


class _Spool:
    """Numbered lists in a store's inbox, each read back once and a few megabytes at a time."""

    def __init__(self, store: Store) -> None:
        self._store = store
        self._unposted: defaultdict[int, list[bytes]] = defaultdict(list)
        self._unposted_bytes = self._posts = 0
        self._since_pause: Counter[int] = Counter()
        self._pauses: defaultdict[int, list[int]] = defaultdict(list)

    def add(self, number: int, item: bytes) -> None:
        self._unposted[number].append(item)
        self._unposted_bytes += len(item)
        if self._unposted_bytes >= _POST_BYTES:
            self._post()

    def take(self, number: int) -> Iterable[bytes]:
        self._post()
        for last_flush_offset in (*self._pauses.pop(number, ()), self._posts):
            for *_, items in self._store.take_from_inbox(number, last_flush_offset):
                yield from _decode(items)

    def _post(self) -> None:
        lists = [(number, _encode(items)) for number, items in self._unposted.items()]
        self._posts += 1
        self._store.append_to_inbox(self._posts, 0, lists)
        for number, items in lists:
            self._since_pause[number] += len(items)
            if self._since_pause[number] >= _POST_BYTES:
                self._pauses[number].append(self._posts)
                del self._since_pause[number]
        self._unposted.clear()
        self._unposted_bytes = 0


def _histories(
    batch_reader: BatchReader, policy: Policy, original: Definition
) -> list[tuple[BatchReader, Redactor]]:
    """How a record may have been read before the policy last changed, and what has swept it since.

    The result is not always what reading it now gives: an order that was lifted has still had its effect, and
    one on a field that was already masked finds nothing.
    """
    if not policy.revision:
        return []
    ever = [entry.rule for entry in policy.entries.values()]
    firsts = [batch_reader.with_policy(policy.definition, rules, policy.salt) for rules in ([], ever)]
    if original != policy.definition:
        with suppress(BadSettings):  # It hashed what is now redacted, and the secret has gone.
            firsts.append(batch_reader.with_policy(original, [], policy.salt))
    sweeps = [
        batch_reader.with_policy(policy.definition, rules, policy.salt).redactor
        for rules in (policy.active_rules(), ever)
    ]
    return list(product(firsts, sweeps if ever != policy.active_rules() else sweeps[:1]))


def _name(snapshot: Snapshot) -> tuple[Key, int | None]:
    return snapshot.key_bytes, snapshot.window.start if snapshot.window else None


def _candidate(offer: _RankedRecord, body: bytes) -> Candidate:
    return Candidate(offer.rank, offer.topic, offer.partition, offer.offset, body, offer.log_weight)


def _record_difference(record: SampledRecord, offer: _RankedRecord, chance: float) -> str | None:
    where = f"offset {record.offset} of {Partition(record.topic, record.partition)}"
    if not math.isclose(record.probability, chance, rel_tol=1e-5):
        return f"the probability of {where} is {record.probability}, not {chance}"
    if record.log_weight is not None and not math.isclose(record.log_weight, offer.log_weight, abs_tol=1e-9):
        return f"the log_weight of {where} is {record.log_weight}, not {offer.log_weight}"
    shown = replace(record, probability=1.0, log_weight=None)
    for text in json_texts(pack(_candidate(offer, body)) for body in offer.bodies):
        right = _decode_record(text + json_ending(1.0))
        if shown == right or _compact(shown) == _compact(right):
            return None
        # Where a record is cut depends on --max-record-bytes, which may have changed since.
        if (shown.truncated or right.truncated) and shown.withheld >= right.withheld:
            return None
    return f"the record at {where} is not as the input has it"


def _compact(record: SampledRecord) -> bytes:
    return msgspec.json.format(msgspec.json.encode(record), indent=-1)
