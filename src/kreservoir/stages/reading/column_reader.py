"""The columns of a batch: each record's key, time and weight, and whether it counts."""

import logging
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from kreservoir.core.fields.batch import Fields
from kreservoir.core.fields.consumed import Decoder
from kreservoir.core.fields.filter import Filter
from kreservoir.core.fields.source import Source
from kreservoir.core.fields.times import NO_TIME
from kreservoir.core.log import Batch, Key
from kreservoir.core.sampler.definition import Definition
from kreservoir.stages.reading.path_check import PathCheck

log = logging.getLogger(__name__)


@dataclass(frozen=True, slots=True)
class Columns:
    """Each column is as long as the batch."""

    keys: list[Key]
    times: NDArray[np.int64] | None
    """Epoch milliseconds or `NO_TIME`, if time is needed. Skipped records too, as they move the watermark."""
    weights: NDArray[np.float64] | None
    """Finite and above 0, with `--weight-by`. An unusable one is 1, and its record is not kept."""
    kept: NDArray[np.bool_] | None
    """None when every record is."""
    skipped: dict[str, int]
    """By reason. A record counts for the first that applies of `filtered`, `no_time` and `bad_weight`."""


class ColumnReader:
    def __init__(self, definition: Definition, decoder: Decoder | None, redacted: Sequence[Source]) -> None:
        self._definition = definition
        self._decoder = decoder
        self._key_by = [Source.parse(text) for text in definition.key_by]
        self._where = [Filter.parse(text) for text in definition.where]
        self._time_by = Source.parse(definition.time_by) if definition.time_by else None
        weight_by = definition.weight_by
        self._weight_by = Source.parse(weight_by) if weight_by and weight_by != "bytes" else None

        flags = {where.source: "--where" for where in self._where} | dict.fromkeys(self._key_by, "--key-by")
        for source, flag in ((self._time_by, "--time-by"), (self._weight_by, "--weight-by")):
            if source:
                flags.setdefault(source, flag)
        self._sources = list(flags)
        self._path_check = PathCheck(flags | dict.fromkeys(redacted, "--redact"), decoder)
        self._unreadable: Counter[str] = Counter()
        self._last_place: object = None

    def read(self, batch: Batch) -> Columns:
        fields = Fields(batch, self._sources, self._decoder)
        # While the registry is down the same batch is offered every second, and must be reported only once.
        place = (batch.runs[:1], batch.offsets[:1].tolist())
        is_new = place != self._last_place
        if is_new:
            self._path_check.observe(batch)
        self._last_place = place

        times = weights = None
        usable: dict[str, NDArray[np.bool_]] = {}
        if self._where:
            usable["filtered"] = np.logical_and.reduce([fields.passes(where) for where in self._where])
        if self._definition.needs_time:
            times = fields.times(self._time_by)
            usable["no_time"] = times != NO_TIME
        if self._definition.weight_by:
            weights = fields.weights(self._weight_by)
            usable["bad_weight"] = np.isfinite(weights) & (weights > 0)
            weights[~usable["bad_weight"]] = 1.0

        kept, skipped = None, {}
        for reason, passes in usable.items():
            failed = np.flatnonzero(~passes if kept is None else kept & ~passes)
            if len(failed):
                kept = passes if kept is None else kept & passes
                skipped[reason] = len(failed)
                if is_new and reason != "filtered":
                    self._report(reason, batch, failed)
        return Columns(fields.keys(self._key_by), times, weights, kept, skipped)

    def finish(self) -> None:
        self._path_check.conclude()

    def _report(self, reason: str, batch: Batch, failed: NDArray[np.intp]) -> None:
        """Log the first such record, and then one each time their number has doubled."""
        before = self._unreadable[reason]
        total = self._unreadable[reason] = before + len(failed)
        if total.bit_length() == before.bit_length():
            return
        if reason == "bad_weight":
            problem = f"its weight ({self._definition.weight_by}) is not a finite number above 0"
        elif self._time_by:
            problem = f"its time ({self._time_by}) is not an epoch time or ISO 8601"
        else:
            problem = "it has no usable timestamp; --time-by can read one from a field"
        partition = next(run.partition for run in batch.runs if run.start <= failed[0] < run.stop)
        log.warning(
            "Skipped the record at topic %s, partition %d, offset %d: %s. Skipped as %s so far: %d.",
            *(partition.topic, partition.number, batch.offsets[failed[0]], problem, reason, total),
        )
