"""Trying a sampler's masks on its input, before anything is stored."""

import time
from collections.abc import Sequence
from typing import NamedTuple

from kreservoir.core.formats import record
from kreservoir.core.log import Batch, Partition, Record
from kreservoir.core.privacy.trial import BYTES, RECORDS
from kreservoir.edges.kafka.retry import patiently
from kreservoir.stages.ports import Cluster, Reader
from kreservoir.stages.reading.batch_reader import BatchReader

PATIENCE_S = 10.0
_EXAMPLE_BYTES = 2048


class Outcome(NamedTuple):
    tried: int
    """Records."""
    warnings: list[str]
    example: str | None
    """A record that the masks changed, as a snapshot would show it."""


def report(
    partitions: Sequence[Partition],
    cluster: Cluster,
    reader: Reader,
    reading: BatchReader,
    *,
    latest: bool,
    new: bool,
) -> Outcome:
    """A mistyped path raises `BadSettings` if the sampler is `new`, and is otherwise a warning.

    With `latest`, it tries the newest records, since those resemble what the sampler will read.
    """
    trial = reading.trial
    warnings: list[str] = []
    if trial.open and partitions:
        first = Batch(_first_records(partitions, cluster, reader, latest=latest))
        before = trial.holds_nothing, trial.warn
        trial.holds_nothing, trial.warn = lambda: new, warnings.append
        try:
            patiently(lambda: reading.try_masks(first))
            trial.conclude()
        finally:
            trial.holds_nothing, trial.warn = before
    if trial.example is None:
        return Outcome(trial.seen, warnings, None)
    value_bytes = len(trial.example.value or b"")
    body = record.encode(trial.example, _EXAMPLE_BYTES)
    body = body or record.encode_cut(trial.example, _EXAMPLE_BYTES, value_bytes)
    return Outcome(trial.seen, warnings, f"{{{body.decode()}}}")


def _first_records(
    partitions: Sequence[Partition], cluster: Cluster, reader: Reader, *, latest: bool
) -> list[Record]:
    """From each partition in turn, so that every topic is heard even if the trial takes only a few."""
    starts = patiently(lambda: cluster.starts(partitions))
    ends = patiently(lambda: cluster.ends(partitions, stable=True))
    filled = [it for it in partitions if starts[it] < ends[it]]
    share = max(1, RECORDS // max(1, len(filled)))
    found: dict[Partition, list[Record]] = {it: [] for it in filled}
    room = dict.fromkeys(filled, BYTES // max(1, len(filled)))
    waiting, deadline = set(filled), time.monotonic() + PATIENCE_S
    reader.start({it: max(starts[it], ends[it] - share) if latest else starts[it] for it in filled})
    while waiting and time.monotonic() < deadline:
        batch = reader.read(RECORDS, 0.05)
        for partition, start, stop in batch.runs:
            for consumed in batch.records[start:stop] if partition in waiting else ():
                if len(found[partition]) < share and room[partition] > 0:
                    found[partition].append(consumed)
                    room[partition] -= len(consumed.value() or b"")
        reached = batch.reached()
        done = {it for it in waiting if len(found[it]) >= share or room[it] <= 0}
        done |= {it for it in waiting if reached.get(it, -1) >= ends[it] or it in batch.out_of_range}
        reader.stop(done)
        waiting -= done
    reader.stop(waiting)
    return [records[row] for row in range(share) for records in found.values() if row < len(records)]
