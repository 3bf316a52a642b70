"""Recomputing published samples from the input, a record at a time: no thresholds, flushes or state."""

import math
from bisect import insort
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, field

import msgspec
from msgspec.structs import replace

from kreservoir.core.fields.batch import shortened
from kreservoir.core.formats.candidate import Candidate, ending, pack, rank_of, texts, unpack
from kreservoir.core.formats.envelope import probabilities
from kreservoir.core.formats.flush import Span, shard_of
from kreservoir.core.formats.message import SampledRecord
from kreservoir.core.formats.state import BEFORE_TIME, Kept
from kreservoir.core.log import Batch, Key, Partition, Record
from kreservoir.core.sampler.definition import Definition
from kreservoir.core.snapshot.snapshot import Snapshot
from kreservoir.stages.positions import Published
from kreservoir.stages.reading.batch_reader import BatchReader
from kreservoir.stages.reading.ranking import rank_batch


@dataclass(slots=True)
class Recounted:
    """One reservoir, as it was published and as the input has it."""

    key: Key
    window: int | None
    snapshot: Snapshot | None = None
    kept: Kept = field(default_factory=Kept)
    unpublished: int = 0
    """Records that its shard has published through, but that the snapshot does not cover."""


def spans(snapshot: Snapshot) -> Iterator[tuple[Partition, Span]]:
    for topic, numbers in (snapshot.offsets or {}).items():
        for number, span in numbers.items():
            yield Partition(topic, number), span


class Recount:
    def __init__(
        self,
        definition: Definition,
        reading: BatchReader,
        snapshots: Iterable[Snapshot],
        shards: Mapping[int, Published],
    ) -> None:
        """`shards` must have been read before `snapshots`, so that none claims more than they show."""
        self._definition = definition
        self._reading = reading
        self._shards = shards
        self._reservoirs: dict[tuple[Key, int | None], Recounted] = {}
        for each in snapshots:
            key, window = each.key_bytes, each.window.start if each.window else None
            self._reservoirs[key, window] = Recounted(key, window, each)
        self._sampled = {
            (record.topic, record.partition, record.offset)
            for each in self._reservoirs.values()
            for record in (each.snapshot.records if each.snapshot else ())
        }

    def take(self, batch: Batch) -> None:
        if not batch.runs:
            return
        ranked = rank_batch(self._definition, batch, self._reading.columns(batch))
        windows, zeros = self._definition.windows, [0] * len(ranked.keys)
        partitions = [run.partition for run in batch.runs for _ in range(run.start, run.stop)]
        offsets = batch.offsets.tolist()
        panes = zeros if ranked.panes is None else ranked.panes.tolist()
        log_weights = zeros if ranked.log_weights is None else ranked.log_weights.tolist()
        for row, key, pane, rank, log_weight in zip(
            ranked.rows.tolist(),
            shortened(ranked.keys),
            panes,
            ranked.ranks.tolist(),
            log_weights,
            strict=True,
        ):
            topic, number = partitions[row]
            candidate = Candidate(rank, topic, number, offsets[row], b"", log_weight)
            for window in windows.starts(pane, BEFORE_TIME) if windows else (None,):
                self._offer(key, window, candidate, batch.records[row])

    def results(self) -> Iterator[tuple[Recounted, str | None]]:
        """Each reservoir, and how its snapshot differs if it does."""
        for each in self._reservoirs.values():
            yield each, self._difference(each)

    def _offer(self, key: Key, window: int | None, candidate: Candidate, record: Record) -> None:
        each = self._reservoirs.get((key, window))
        offsets = each.snapshot.offsets if each and each.snapshot else None
        start, stop = (offsets or {}).get(candidate.topic, {}).get(candidate.partition, (0, 0))
        if each and start <= candidate.offset < stop:
            each.kept.seen += 1
            smallest = each.kept.candidates
            # A tie goes in too, and the sort decides it.
            if len(smallest) <= self._definition.size or candidate.rank <= rank_of(smallest[-1]):
                if (candidate.topic, candidate.partition, candidate.offset) in self._sampled:
                    candidate = candidate._replace(body=self._reading.encode([record])[0][0])
                insort(smallest, pack(candidate))
                del smallest[self._definition.size + 1 :]
        elif self._should_be_published(key, window, candidate):
            self._reservoirs.setdefault((key, window), Recounted(key, window)).unpublished += 1

    def _should_be_published(self, key: Key, window: int | None, candidate: Candidate) -> bool:
        shard = self._shards.get(shard_of(key, self._definition.shards))
        # In a window that is final, the record was late, or the output topic has let the snapshot expire.
        if shard is None or (window is not None and window < shard.first_open):
            return False
        each = self._reservoirs.get((key, window))
        if each and each.snapshot and each.snapshot.final:
            return False
        return candidate.offset < shard.ends.get(Partition(candidate.topic, candidate.partition), 0)

    def _difference(self, each: Recounted) -> str | None:
        snapshot, kept = each.snapshot, each.kept
        if snapshot is None:
            return f"it has {each.unpublished:,} records and no snapshot"
        if snapshot.seen != kept.seen:
            return f"seen is {snapshot.seen:,}, but its offsets hold {kept.seen:,} records"
        if each.unpublished:
            return f"its latest snapshot is missing: {each.unpublished:,} more records were merged"
        sample = kept.candidates[: self._definition.size]
        origins = [(record.topic, record.partition, record.offset) for record in snapshot.records]
        if origins != [(each.topic, each.partition, each.offset) for each in map(unpack, sample)]:
            return "its records are not those with the smallest ranks"
        chances = probabilities(kept, self._definition)
        for record, text, chance in zip(snapshot.records, texts(sample), chances, strict=True):
            where = f"offset {record.offset} of {Partition(record.topic, record.partition)}"
            if not math.isclose(record.probability, chance, rel_tol=1e-5):
                return f"the probability of {where} is {record.probability}, not {chance}"
            expected = msgspec.json.decode(text + ending(1.0), type=SampledRecord)
            # Where a record is cut depends on --max-record-bytes, which may have changed since.
            if not (record.truncated or expected.truncated) and _compact(record) != _compact(expected):
                return f"the record at {where} is not as the input has it"
        return None


def _compact(record: SampledRecord) -> bytes:
    return msgspec.json.format(msgspec.json.encode(replace(record, probability=1.0)), indent=-1)
