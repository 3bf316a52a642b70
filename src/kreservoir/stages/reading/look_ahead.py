"""Shows a schema decoder the records that are about to be read."""

from collections.abc import Sequence
from typing import Protocol, runtime_checkable

from kreservoir.core.records import Batch
from kreservoir.stages.reading.batch_reader import BatchReader


@runtime_checkable
class _LooksAhead(Protocol):
    def look_ahead(self, batches: Sequence[Batch]) -> None: ...


def look_ahead(batch_reader: BatchReader, *batches: Batch) -> None:
    """Call this before each attempt to read a batch, with that batch and any that are known to follow it.

    If a payload's schema cannot be had, the other records show whether that record is bad, or the registry is
    in trouble. They are only looked at in that case.
    """
    if batch_reader.decoder and isinstance(batch_reader.decoder, _LooksAhead):
        batch_reader.decoder.look_ahead(batches)
