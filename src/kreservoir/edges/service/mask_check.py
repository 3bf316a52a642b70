"""Trying a sampler's masks on its input, before anything is stored."""

from collections.abc import Sequence
from typing import NamedTuple

from kreservoir.core.formats import record
from kreservoir.core.privacy.mask_check import BYTES, RECORDS
from kreservoir.core.records import Batch, Partition, Record
from kreservoir.edges.kafka.errors import with_retries
from kreservoir.edges.kafka.read_to_end import log_ranges, preview
from kreservoir.stages.ports import Cluster, Reader
from kreservoir.stages.reading.batch_reader import BatchReader

_EXAMPLE_BYTES = 2048


class MaskCheckResult(NamedTuple):
    tried: int
    """Records."""
    warnings: list[str]
    example: str | None
    """A record that the masks changed, as a snapshot would show it."""


def check_masks_on_input(
    partitions: Sequence[Partition],
    cluster: Cluster,
    reader: Reader,
    batch_reader: BatchReader,
    *,
    latest: bool,
    new: bool,
) -> MaskCheckResult:
    """A mistyped path raises `BadSettings` if the sampler is `new`, and is otherwise a warning.

    With `latest`, it tries the newest records, since those resemble what the sampler will read.
    """
    trial = batch_reader.mask_check
    warnings: list[str] = []
    if trial.wants_records and partitions:
        first = Batch(_first_records(partitions, cluster, reader, latest=latest))
        before = trial.may_refuse, trial.warn
        trial.may_refuse, trial.warn = lambda: new, warnings.append
        try:
            with_retries(lambda: batch_reader.check_masks(first))
            trial.finish()
        finally:
            trial.may_refuse, trial.warn = before
    if trial.example is None:
        return MaskCheckResult(trial.seen, warnings, None)
    value_bytes = len(trial.example.value or b"")
    body = record.encode(trial.example, _EXAMPLE_BYTES)
    body = body or record.encode_truncated(trial.example, _EXAMPLE_BYTES, value_bytes)
    return MaskCheckResult(trial.seen, warnings, f"{{{body.decode()}}}")


def _first_records(
    partitions: Sequence[Partition], cluster: Cluster, reader: Reader, *, latest: bool
) -> list[Record]:
    """From each partition in turn, so that every topic is heard even if the trial takes only a few."""
    ranges = {
        each: span for each, span in log_ranges(cluster, partitions, stable=True).items() if range(*span)
    }
    share = max(1, RECORDS // max(1, len(ranges)))
    if latest:
        ranges = {each: (max(start, end - share), end) for each, (start, end) in ranges.items()}
    found: dict[Partition, list[Record]] = {each: [] for each in ranges}
    bytes_left = dict.fromkeys(ranges, BYTES // max(1, len(ranges)))

    def has_enough(partition: Partition) -> bool:
        return len(found[partition]) >= share or bytes_left[partition] <= 0

    for batch in preview(reader, ranges, has_enough):
        for partition, start, stop in batch.runs:
            for consumed in batch.records[start:stop]:
                if not has_enough(partition):
                    found[partition].append(consumed)
                    bytes_left[partition] -= len(consumed.value() or b"")
    return [records[row] for row in range(share) for records in found.values() if row < len(records)]
