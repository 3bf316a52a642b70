"""The columns of a batch: each record's key, time and weight, and whether it counts."""

import logging
from collections import Counter
from dataclasses import dataclass, field, replace
from itertools import compress

import numpy as np
from numpy.typing import NDArray

from kreservoir.core import rank
from kreservoir.core.fields.batch import BatchFields
from kreservoir.core.fields.filter import Filter
from kreservoir.core.fields.payload_reader import PayloadReader
from kreservoir.core.fields.source import Source
from kreservoir.core.fields.times import NO_TIME
from kreservoir.core.privacy.patterns import Patterns
from kreservoir.core.records import Batch, Key
from kreservoir.core.sampler import Definition
from kreservoir.stages.reading.format_check import FormatCheck
from kreservoir.stages.reading.path_check import RECORDS, PathCheck

log = logging.getLogger(__name__)

_KEY = Source("key")
_ENOUGH_AT_A_PAUSE = 20


@dataclass(frozen=True, slots=True)
class BatchColumns:
    """Each column is as long as the batch."""

    keys: list[Key]
    times: NDArray[np.int64] | None
    """Epoch milliseconds or `NO_TIME`, if time is needed. Skipped records too, as they move the watermark."""
    weights: NDArray[np.float64] | None
    """Finite and above 0, with `--weight-by`. An unusable one is 1, and its record is not kept."""
    included: NDArray[np.bool_] | None
    """None when every record is."""
    skipped: dict[str, int]
    """By reason. A record counts for the first that applies of `filtered`, `no_time` and `bad_weight`."""
    unreadable: dict[str, int] = field(default_factory=dict)
    """Keys and values that a source needed and could not read, by cause. They skip no record."""


class ColumnReader:
    def __init__(self, definition: Definition, payload_reader: PayloadReader) -> None:
        self._definition = definition
        self._payload_reader = payload_reader
        self._key_by = [Source.parse(text) for text in definition.key_by]
        self._time_by = Source.parse(definition.time_by) if definition.time_by else None
        self._where = [
            replace(where, time_format=definition.time_format) if where.source == self._time_by else where
            for where in map(Filter.parse, definition.where)
        ]
        weight_by = definition.weight_by
        self._weight_by = Source.parse(weight_by) if weight_by and weight_by != "bytes" else None

        flags = {where.source: "--where" for where in self._where} | dict.fromkeys(self._key_by, "--key-by")
        for source, flag in ((self._time_by, "--time-by"), (self._weight_by, "--weight-by")):
            if source:
                flags.setdefault(source, flag)
        self._sources = list(flags)
        # A group could hold a secret, or a part of one that no pattern would know again.
        mask = Patterns(definition.redact_pattern, None).mask
        stored = [it for it in (*self._key_by, self._time_by, self._weight_by) if it and it.pattern]
        self._masks = dict.fromkeys(stored, mask) if definition.redact_pattern else {}
        self.warnings: list[str] = []
        """About the input as a whole."""
        self.logs = True
        """Whether they are logged too. A command that prints them itself turns it off."""
        self._format_check = FormatCheck(definition, self._warn)
        self._path_check = PathCheck(definition, flags, self._warn)
        for where in self._where:
            if where.expects_absence:
                self._path_check.expect_absence(where.source)
        self._unpassed = list(self._where)
        """The filters that no record has passed yet."""
        self._any_passed = not self._where
        self._read = 0
        self._unreadable: Counter[str] = Counter()
        self._last_place: object = None

    def read(self, batch: Batch) -> BatchColumns:
        fields = BatchFields(batch, self._sources, self._payload_reader, self._masks)
        # While the registry is down the same batch is offered every second, and must be reported only once.
        place = (batch.runs[:1], batch.offsets[:1].tolist())
        is_new = place != self._last_place
        self._last_place = place

        times = weights = None
        usable: dict[str, NDArray[np.bool_]] = {}
        if self._where:
            verdicts = {where: fields.matches(where) for where in self._where}
            self._unpassed = [where for where in self._unpassed if not verdicts[where].any()]
            usable["filtered"] = np.logical_and.reduce(list(verdicts.values()))
            self._any_passed = self._any_passed or bool(usable["filtered"].any())
        if self._definition.needs_time:
            times = fields.times(self._time_by, self._definition.time_format)
            usable["no_time"] = times != NO_TIME
        if self._definition.weight_by:
            weights = fields.weights(self._weight_by)
            usable["bad_weight"] = np.isfinite(weights) & (weights > 0)
            weights[~usable["bad_weight"]] = 1.0

        if is_new:
            self._observe(batch, fields, usable.get("filtered"), times)

        kept, skipped = None, {}
        for reason, passes in usable.items():
            failed = np.flatnonzero(~passes if kept is None else kept & ~passes)
            if len(failed):
                kept = passes if kept is None else kept & passes
                skipped[reason] = len(failed)
                if is_new and reason != "filtered":
                    self._report(reason, batch, failed)
        return BatchColumns(fields.keys(self._key_by), times, weights, kept, skipped, fields.unreadable)

    def finish(self) -> None:
        self._path_check.conclude()
        self._judge_filters()

    def on_caught_up(self) -> None:
        """The input is read to its end for now. A slow topic's warnings need not wait for more of it."""
        if _ENOUGH_AT_A_PAUSE <= self._read < RECORDS:
            self.finish()

    def _observe(
        self,
        batch: Batch,
        fields: BatchFields,
        wanted: NDArray[np.bool_] | None,
        times: NDArray[np.int64] | None,
    ) -> None:
        self._path_check.observe(batch, fields, wanted)
        self._format_check.payloads(batch, fields.texts(_KEY) if _KEY in self._sources else None)
        if "key_format" in fields.unreadable:
            self._format_check.misfit_keys()
        if times is not None:
            self._format_check.times(times)
        self._read += len(batch.records)
        if self._read >= RECORDS:
            self._judge_filters()

    def _judge_filters(self) -> None:
        if self._any_passed or not self._read:
            return
        self._any_passed = True
        culprits = " and ".join(f"--where {where}" for where in self._unpassed[:1] or self._where)
        self._warn(f"No record passes {culprits}: all {self._read} so far were filtered out.")

    def _warn(self, message: str) -> None:
        self.warnings.append(message)
        if self.logs:
            log.warning("%s", message)

    @property
    def _time_problem(self) -> str:
        if format := self._definition.time_format:
            return f"does not fit --time-format {format!r}"
        return "is not spelled so that it has one meaning; --time-format can name its spelling"

    def _report(self, reason: str, batch: Batch, failed: NDArray[np.intp]) -> None:
        """Log the first such record, and then one each time their number has doubled."""
        before = self._unreadable[reason]
        total = self._unreadable[reason] = before + len(failed)
        if total.bit_length() == before.bit_length():
            return
        if reason == "bad_weight":
            problem = f"its weight ({self._definition.weight_by}) is not a finite number above 0"
        elif self._time_by:
            problem = f"its time ({self._time_by}) is missing, or {self._time_problem}"
        else:
            problem = "it has no usable timestamp; --time-by can read one from a field"
        partition = next(run.partition for run in batch.runs if run.start <= failed[0] < run.stop)
        log.warning(
            "Skipped the record at topic %s, partition %d, offset %d: %s. Skipped as %s so far: %d.",
            *(partition.topic, partition.number, batch.offsets[failed[0]], problem, reason, total),
        )


@dataclass(frozen=True, slots=True)
class RankedBatch:
    rows: NDArray[np.intp]
    """Where each is in the batch."""
    keys: list[Key]
    """Not yet `shortened`."""
    panes: NDArray[np.int64] | None
    ranks: rank.Ranks
    log_weights: NDArray[np.float64] | None


def rank_batch(definition: Definition, batch: Batch, columns: BatchColumns) -> RankedBatch:
    salts = np.array([rank.salt(definition.seed, *run.partition) for run in batch.runs], np.uint64)
    hashes = rank.hashes(salts.repeat(batch.run_lengths), batch.offsets)
    keys, times, weights = columns.keys, columns.times, columns.weights
    if columns.included is None:
        rows = np.arange(len(keys))
    else:
        rows = np.flatnonzero(columns.included)
        keys, hashes = list(compress(keys, columns.included.tobytes())), hashes[rows]
        times = None if times is None else times[rows]
        weights = None if weights is None else weights[rows]

    log_weights = None if weights is None else np.log(weights)
    if times is not None and definition.half_life_ms:
        decay = rank.decay(times, definition.half_life_ms)
        log_weights = decay if log_weights is None else log_weights + decay
    panes = times // definition.slide_ms if times is not None and definition.slide_ms else None
    ranks = hashes if log_weights is None else rank.as_integers(rank.weighted_ranks(hashes, log_weights))
    return RankedBatch(rows, keys, panes, ranks, log_weights)
