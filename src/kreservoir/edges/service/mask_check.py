"""Checks a sampler's masks against records from its input, before anything is stored."""

from contextlib import closing
from typing import NamedTuple

from kreservoir.core.formats import record
from kreservoir.core.privacy.mask_check import MAX_BYTES, MAX_RECORDS
from kreservoir.core.records import Batch, Partition, Record
from kreservoir.edges.kafka.errors import with_retries
from kreservoir.edges.kafka.read_to_end import Ranges, preview
from kreservoir.stages.ports import Reader
from kreservoir.stages.reading.batch_reader import BatchReader

_EXAMPLE_BYTES = 2048


class MaskCheckResult(NamedTuple):
    tried: int
    """The number of records that the masks were tried on."""
    warnings: list[str]
    example: str | None
    """A record that the masks changed, as a snapshot would show it."""


def check_masks_on_input(
    reader: Reader,
    logs: Ranges,
    batch_reader: BatchReader,
    *,
    latest: bool,
    new: bool,
    retry_s: float | None = None,
) -> MaskCheckResult:
    """Try the masks. A mistyped path raises `BadSettings` if the sampler is `new`, and otherwise warns.

    With `latest`, the newest records of `logs` are used, because they resemble what the sampler will read.
    """
    check = batch_reader.mask_check
    warnings: list[str] = []
    if check.wants_records and logs:
        first = Batch(_first_records(reader, logs, latest=latest))
        batch_reader.look_ahead(first)
        before = check.may_refuse, check.warn
        check.may_refuse, check.warn = lambda: new, warnings.append
        try:
            with_retries(lambda: batch_reader.check_masks(first), retry_s)
            check.finish()
        finally:
            check.may_refuse, check.warn = before
    if check.example is None:
        return MaskCheckResult(check.seen, warnings, None)
    value_bytes = len(check.example.value or b"")
    body = record.encode(check.example, _EXAMPLE_BYTES)
    body = body or record.encode_truncated(check.example, _EXAMPLE_BYTES, value_bytes)
    return MaskCheckResult(check.seen, warnings, f"{{{body.decode()}}}")


def _first_records(reader: Reader, logs: Ranges, *, latest: bool) -> list[Record]:
    """Return records from each partition in turn, so that even the first few cover every topic."""
    ranges = {partition: (start, end) for partition, (start, end) in logs.items() if start < end}
    share = max(1, MAX_RECORDS // max(1, len(ranges)))
    if latest:
        ranges = {each: (max(start, end - share), end) for each, (start, end) in ranges.items()}
    found: dict[Partition, list[Record]] = {each: [] for each in ranges}
    bytes_left = dict.fromkeys(ranges, MAX_BYTES // max(1, len(ranges)))

    def has_enough(partition: Partition) -> bool:
        return len(found[partition]) >= share or bytes_left[partition] <= 0

    with closing(preview(reader, ranges, has_enough)) as batches:
        for batch in batches:
            for partition, start, stop in batch.runs:
                for consumed in batch.records[start:stop]:
                    if not has_enough(partition):
                        found[partition].append(consumed)
                        bytes_left[partition] -= len(consumed.value() or b"")
    return [records[row] for row in range(share) for records in found.values() if row < len(records)]
