"""Reading a batch as columns: each record's key, time, weight and rank, and whether it is skipped.

A record's rank is a hash of the seed and the record's place in the log, adjusted for its weight. The sample
of a key consists of its records with the smallest ranks.
"""

import logging
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import partial
from itertools import compress

import numpy as np
from numpy.typing import NDArray

from kreservoir.core import rank
from kreservoir.core.fields.batch import BatchFields, record_times
from kreservoir.core.fields.filter import Filter
from kreservoir.core.fields.payload_reader import PayloadReader
from kreservoir.core.fields.source import Source
from kreservoir.core.fields.times import NO_TIME
from kreservoir.core.privacy.patterns import Patterns
from kreservoir.core.records import Batch, Key
from kreservoir.core.sampler import Definition
from kreservoir.core.units import format_time
from kreservoir.stages.reading.input_checks import FIRST_RECORDS, FormatCheck, PathCheck

log = logging.getLogger(__name__)

_MIN_RECORDS_WHEN_CAUGHT_UP = 20
_FAR_FUTURE_MS = 3_600_000
_MAX_NAMED_RECORDS = 10


@dataclass(frozen=True, slots=True)
class BatchColumns:
    """Each column has one entry for every record of the batch, including the skipped ones."""

    keys: list[Key]
    times: NDArray[np.int64] | None
    """Epoch milliseconds or `NO_TIME`, if the sampler uses time. Skipped records move the watermark too."""
    weights: NDArray[np.float64] | None
    """The finite, positive weights of `--weight-by`. A record without one has 1 here, and is skipped."""
    included: NDArray[np.bool_] | None
    """Which records are not skipped, or None if no record is skipped."""
    skipped: dict[str, int]
    """The skipped records, counted by their first reason: `filtered`, `no_time`, `future`, `bad_weight`."""
    unreadable: dict[str, int] = field(default_factory=dict)
    """The number of keys and values that could not be parsed, by cause. Their records may still count."""
    written_keys: Callable[[], list[Key] | None] = lambda: None
    """Return the keys with their logical types as written, or None if that makes no difference."""


class ColumnReader:
    """Reads the columns, and warns if the settings do not seem to fit the records."""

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
        # `--key-by match:REGEX` could capture part of a secret, which `--redact-pattern` would then miss. So
        # the value is masked before any `match:` reads it, except in `--where`, which stores nothing.
        mask = Patterns(definition.redact_pattern).mask
        stored = [source for source in (*self._key_by, self._time_by, self._weight_by) if source]
        self._masks = {source: mask for source in stored if source.pattern and definition.redact_pattern}
        self.warnings: list[str] = []
        self.log_warnings = True
        """Whether `warnings` are also logged. A command that prints them itself turns this off."""
        self._format_check = FormatCheck(definition, self._sources, self._warn)
        optional = {where.source for where in self._where if where.expects_absence}
        self._path_check = PathCheck(definition, flags, optional, self._warn)
        self._unmatched_filters = list(self._where)
        self._may_warn_of_filters = bool(self._where)
        """This is true until a record passes all the filters, or a warning has said that none does."""
        self._records_read = 0
        self._skipped: Counter[str] = Counter()
        self._future = 0
        self._last_batch_start: object = None

    def read(self, batch: Batch) -> BatchColumns:
        fields = BatchFields(batch, self._sources, self._payload_reader, self._masks)
        # While the schema registry is down the same batch is retried, and must be reported only once.
        batch_start = (batch.runs[:1], batch.offsets[:1].tolist())
        is_new = batch_start != self._last_batch_start
        self._last_batch_start = batch_start

        times = weights = None
        usable: dict[str, NDArray[np.bool_]] = {}
        if self._where:
            matches = {where: fields.matches(where) for where in self._where}
            self._unmatched_filters = [where for where in self._unmatched_filters if not matches[where].any()]
            usable["filtered"] = np.logical_and.reduce(list(matches.values()))
            self._may_warn_of_filters = self._may_warn_of_filters and not usable["filtered"].any()
        if self._definition.needs_time:
            times = fields.times(self._time_by, self._definition.time_format)
            usable["no_time"] = times != NO_TIME
            if (ahead_ms := self._definition.max_time_ahead_ms) is not None:
                timestamps = record_times(batch)
                usable["future"] = (timestamps == NO_TIME) | (times - ahead_ms <= timestamps)
        if self._definition.weight_by:
            weights = fields.weights(self._weight_by)
            usable["bad_weight"] = np.isfinite(weights) & (weights > 0)
            weights[~usable["bad_weight"]] = 1.0

        if is_new:
            self._path_check.observe(batch, fields, usable.get("filtered"))
            self._format_check.observe(batch, fields, times)
            self._records_read += len(batch.records)
            if self._records_read >= FIRST_RECORDS:
                self._check_filters()

        included, skipped = None, {}
        for reason, passes in usable.items():
            failed = np.flatnonzero(~passes if included is None else included & ~passes)
            if len(failed):
                included = passes if included is None else included & passes
                skipped[reason] = len(failed)
                if is_new and reason != "filtered":
                    self._log_skipped(reason, batch, failed)
        keys, written_keys = fields.keys(self._key_by), partial(fields.written_keys, self._key_by)
        return BatchColumns(keys, times, weights, included, skipped, fields.unreadable, written_keys)

    def count_future(self, batch: Batch, columns: BatchColumns, now: float) -> Counter[str]:
        """Count, by topic, the records that are sampled although their time is far in the future."""
        if columns.times is None or columns.times.max() <= (limit_ms := int(now * 1000) + _FAR_FUTURE_MS):
            return Counter()
        is_future = columns.times > limit_ms
        rows = np.flatnonzero(is_future if columns.included is None else is_future & columns.included)
        partitions = [run.partition for run in batch.runs_of(rows) for _ in range(run.start, run.stop)]
        before, self._future = self._future, self._future + len(rows)
        # The first few are all named. After them, there is a warning whenever the count has doubled.
        if len(rows) and (before < _MAX_NAMED_RECORDS or self._future.bit_length() > before.bit_length()):
            named = zip(partitions, rows[:_MAX_NAMED_RECORDS].tolist(), strict=False)
            harm = "holds its place in the sample" if self._definition.half_life_ms else "holds a window open"
            may_skip = self._time_by and self._definition.max_time_ahead_ms is None
            remedy = "--max-time-ahead" if may_skip else "The topic setting message.timestamp.after.max.ms"
            log.warning(
                "Records are dated as late as %s, and each %s until its time has passed: %s. "
                "%s keeps such records out. Dated over an hour ahead so far: %d.",
                *(format_time(int(columns.times[rows].max())), harm),
                ", ".join(f"offset {batch.offsets[row]} of {partition}" for partition, row in named),
                *(remedy, self._future),
            )
        return Counter(partition.topic for partition in partitions)

    def finish(self) -> None:
        """Give the warnings that were waiting for more records."""
        self._path_check.finish()
        self._check_filters()

    def on_caught_up(self) -> None:
        """Warn early once the input is read to its end, since a slow topic may take long to send more."""
        if _MIN_RECORDS_WHEN_CAUGHT_UP <= self._records_read < FIRST_RECORDS:
            self.finish()

    def _check_filters(self) -> None:
        if not self._may_warn_of_filters or not self._records_read:
            return
        self._may_warn_of_filters = False
        filters = " and ".join(f"--where {where}" for where in self._unmatched_filters[:1] or self._where)
        self._warn(f"No record passes {filters}: all {self._records_read} so far were filtered out.")

    def _warn(self, message: str) -> None:
        self.warnings.append(message)
        if self.log_warnings:
            log.warning("%s", message)

    def _log_skipped(self, reason: str, batch: Batch, failed: NDArray[np.intp]) -> None:
        """Log the first record that is skipped for a reason, and then one whenever the count has doubled."""
        before = self._skipped[reason]
        total = self._skipped[reason] = before + len(failed)
        if total.bit_length() == before.bit_length():
            return
        if reason == "bad_weight":
            problem = f"its weight ({self._definition.weight_by}) is not a finite number above 0"
        elif reason == "future":
            problem = f"its time ({self._time_by}) is more than --max-time-ahead after its Kafka timestamp"
        elif self._time_by and (format := self._definition.time_format):
            problem = f"its time ({self._time_by}) is missing, or does not fit --time-format {format!r}"
        elif self._time_by:
            problem = f"its time ({self._time_by}) is missing or unclear; check --time-by and --time-format"
        else:
            problem = "it has no usable timestamp; --time-by can read one from a field"
        partition = next(run.partition for run in batch.runs if run.start <= failed[0] < run.stop)
        log.warning(
            "Skipped the record at topic %s, partition %d, offset %d: %s. Skipped as %s so far: %d.",
            *(partition.topic, partition.number, batch.offsets[failed[0]], problem, reason, total),
        )


@dataclass(frozen=True, slots=True)
class RankedBatch:
    """The columns of the records that are not skipped."""

    rows: NDArray[np.intp]
    """Each record's index in the batch."""
    keys: list[Key]
    """The keys at their full length. Very long keys are shortened later, by `shorten_keys`."""
    panes: NDArray[np.int64] | None
    """With windows, each record's pane: the number of the `--slide`-long slice of time that it falls in."""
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
