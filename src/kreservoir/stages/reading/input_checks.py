"""Warnings that the settings do not fit the input. Each is given once.

`FormatCheck` warns if keys, values or times seem to be read in the wrong format. `PathCheck` warns if over a
tenth of the records lack a source (the field that a flag names, as in `--key-by value:tennant`), and lists
the fields that they do have. To stay cheap, `PathCheck` looks at fewer records as it reads more:

    records read so far    records that are looked at
    under 10,000           all
    under 200,000          one in 47
    from then on           one in 47, in one batch of 13

The strides are primes, so that they do not keep step with a pattern in the input. A source's counts start
again every 200,000 records, so that a change in a producer is noticed however late it comes.
"""

import re
from collections import Counter
from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass, replace
from datetime import UTC, datetime, timedelta

import numpy as np
from numpy.typing import NDArray

from kreservoir.core.fields import document, java, payload
from kreservoir.core.fields.batch import BatchFields
from kreservoir.core.fields.payload_reader import headers_of
from kreservoir.core.fields.source import Source
from kreservoir.core.fields.times import NO_TIME, PLAUSIBLE_MS
from kreservoir.core.privacy.field_names import FieldNames
from kreservoir.core.records import Batch
from kreservoir.core.sampler import Definition

FIRST_RECORDS = 1000
"""The number of records that is enough to tell whether a setting fits the input."""

_CHECK_ALL_RECORDS = 10_000
_PERIOD_RECORDS = 200_000
_RECORD_STRIDE = 47
_BATCH_STRIDE = 13
_MIN_CHECKED_RECORDS = 200
_MAX_LISTED_RECORDS = 200
_CONTROL_CHARACTER = re.compile(rb"[\0-\x08\x0e-\x1f]")
_SCHEMA_ID = re.compile(rb"\0\0(?!\0\0\0).{3}", re.DOTALL)
_JAVA_TYPE_NAMES = {"long": "Java's Long", "int": "Java's Integer", "uuid": "UUIDs"}
_Warn = Callable[[str], None]
_CAUSES = {
    "malformed_json": "are malformed JSON",
    "too_deep": f"are nested over {document.MAX_DEPTH} deep",
    "text": "are plain text, which the source match:REGEX reads",
    "binary": "are binary",
    "no_registry": "begin like Avro or Protobuf, for which add --schema-registry",
    "schema": "have no schema that fits",
    "glue": "are framed by AWS Glue, which is not supported",
}


@dataclass(slots=True)
class _SourceCounts:
    flag: str
    names: FieldNames
    """The fields of the records that lack the source, which the warning lists as alternatives."""
    seen: int = 0
    lacking: int = 0
    listed: int = 0
    """The number of records whose fields were added to `names`."""


class PathCheck:
    def __init__(
        self, definition: Definition, flags: dict[Source, str], optional: set[Source], warn: _Warn
    ) -> None:
        """`flags` maps sources to flag names. An `optional` source is reported only if no record has it."""
        self._definition = definition
        checked = [source for source in flags if source.part != "topic"]
        self._counts = {source: _SourceCounts(flags[source], FieldNames(definition)) for source in checked}
        self._optional = optional
        self._warn = warn
        self._unreadable: Counter[str] = Counter()
        self._records_read = 0
        self._batches_read = 0

    def observe(self, batch: Batch, fields: BatchFields, passed: NDArray[np.bool_] | None) -> None:
        """Count a batch. Only the records that `passed` the filters need a key, a time or a weight."""
        before = self._records_read
        self._records_read += len(batch.records)
        self._batches_read += 1
        if fields.unreadable:
            self._unreadable += fields.unreadable
        if before >= _PERIOD_RECORDS and self._batches_read % _BATCH_STRIDE:
            return
        stride = 1 if before < _CHECK_ALL_RECORDS else _RECORD_STRIDE
        picked = range(-before % stride, len(batch.records), stride)
        # Each record that is looked at stands for `weight` records.
        weight = stride if before < _PERIOD_RECORDS else stride * _BATCH_STRIDE
        for source, counts in list(self._counts.items()):
            rows = picked if passed is None or counts.flag == "--where" else [n for n in picked if passed[n]]
            lacking = fields.rows_without(source, rows)
            counts.seen += len(rows) * weight
            counts.lacking += len(lacking) * weight
            for row in lacking[: _MAX_LISTED_RECORDS - counts.listed]:
                counts.listed += 1
                if source.part == "header":
                    counts.names.add_headers(headers_of(batch.records[row]))
                elif source.part != "topic" and source.path:
                    found = payload.document_of(fields.payloads[source.part][row], unambiguous=True)
                    counts.names.add_document(source.part, found or b"")
            # If some records have the field, its name is right, so warn as soon as over 100 records lack it.
            is_often_missing = weight == 1 and FIRST_RECORDS // 10 < counts.lacking < counts.seen
            if is_often_missing or counts.seen >= max(FIRST_RECORDS, _MIN_CHECKED_RECORDS * weight):
                self._warn_if_lacking(source, counts)

    def finish(self) -> None:
        """Warn without waiting for more records, because the input has ended or paused."""
        if self._records_read < _PERIOD_RECORDS:
            for source, counts in list(self._counts.items()):
                self._warn_if_lacking(source, counts)

    def _warn_if_lacking(self, source: Source, counts: _SourceCounts) -> None:
        if counts.seen >= _PERIOD_RECORDS:
            self._counts[source] = _SourceCounts(counts.flag, FieldNames(self._definition))
        if counts.lacking * 10 <= counts.seen:
            return
        self._counts.pop(source)
        if counts.lacking < counts.seen:
            if source in self._optional:
                return
            problem = f"is missing from {counts.lacking / counts.seen:.0%} of {counts.seen} records"
        elif source == Source("key"):  # It is normal for a file or a topic to have no keys.
            return
        else:
            first = "the first " if self._records_read < _PERIOD_RECORDS else ""
            problem = f"is found in none of {first}{min(counts.seen, FIRST_RECORDS)} records"
        message = f"{counts.flag} {source} {problem}."
        if source.path or source.part == "header":
            message += f" {counts.names.describe(source.part)}"
        words = dict(_CAUSES)
        if self._definition.schema_registry:
            words["no_registry"] = f"begin like Avro or Protobuf but are not, so check --{source.part}-format"
        causes = [f"{n} {words[cause]}" for cause, n in self._unreadable.most_common() if cause in words]
        if causes and source.path:
            message += f" Of the payloads so far, {'; '.join(causes)}."
        self._warn(message)


class FormatCheck:
    def __init__(self, definition: Definition, sources: Collection[Source], warn: _Warn) -> None:
        self._definition = definition
        self._warn = warn
        self._records_read = 0
        self._watch_keys = definition.key_format == "auto" and any(source.part == "key" for source in sources)
        self._reads_whole_keys = Source("key") in sources
        self._watched_headers = [each for each in sources if each.part == "header"]
        self._watch_values = definition.value_format in ("auto", "schema")
        self._watch_key_sizes = self._watch_times = True

    def observe(self, batch: Batch, fields: BatchFields, times: NDArray[np.int64] | None) -> None:
        if (wanted := FIRST_RECORDS - self._records_read) > 0:
            self._records_read += len(batch.records)
            if self._watch_keys:
                keys = fields.texts(Source("key")) if self._reads_whole_keys else fields.payloads["key"]
                if hint := self._key_format_hint(keys[:wanted]):
                    self._watch_keys = False
                    self._warn(hint)
            for source in list(self._watched_headers):
                if hint := _header_hint(source, fields.texts(source)[:wanted]):
                    self._watched_headers.remove(source)
                    self._warn(hint)
            values = (record.value() or b"" for record in batch.records[:wanted])
            if self._watch_values and any(map(payload.is_glue, values)):
                self._watch_values = False
                self._warn(
                    "Values are framed by AWS Glue's schema registry, which is not supported. They are "
                    "sampled as bytes, and have no fields. --value-format bytes accepts that."
                )
        if self._watch_key_sizes and "key_format" in fields.unreadable:
            self._watch_key_sizes = False
            format = self._definition.key_format
            window_bytes, inner = java.split_key_format(format)
            parts = [f"{java.SIZES[inner]} bytes" if inner in java.SIZES else "a key"]
            parts += [f"a window of {window_bytes} bytes"] * bool(window_bytes)
            self._warn(
                f"Some keys do not fit --key-format {format}, which takes {' and then '.join(parts)}. "
                "They stay as they are."
            )
        if self._watch_times and times is not None and len(times):
            self._check_times(times)

    def _check_times(self, times: NDArray[np.int64]) -> None:
        start, stop = PLAUSIBLE_MS.start, PLAUSIBLE_MS.stop
        if times.min() >= start and times.max() < stop:
            return
        implausible = times[(times != NO_TIME) & ((times < start) | (times >= stop))]
        if not len(implausible):
            return
        self._watch_times = False
        year = (datetime(1970, 1, 1, tzinfo=UTC) + timedelta(milliseconds=int(implausible[0]))).year
        if time_by := self._definition.time_by:
            self._warn(
                f"--time-by {time_by} gives a time in the year {year}. If that is wrong, name its format "
                "with --time-format: s, ms, us, ns, excel, ticks or a strptime pattern."
            )
        else:
            self._warn(
                f"A record's timestamp is in the year {year}. If that is wrong, its producer may be giving "
                "another unit than milliseconds; --time-by reads the time from a field."
            )

    def _key_format_hint(self, keys: Sequence[bytes | None]) -> str | None:
        """Suggest a `--key-format` if most keys are binary and they look like one format."""
        if not (binary := _mostly_binary(keys)):
            return None
        if format := _windowed_format(binary):
            needs_registry = format.endswith("schema") and not self._definition.schema_registry
            return (
                "Keys end with a window, as Kafka Streams writes them. "
                f"--key-format {format}{' with --schema-registry' * needs_registry} reads the key in "
                "front of the window; --key-format bytes leaves them as they are."
            )
        if not self._reads_whole_keys:
            return None
        if format := _java_type(binary):
            return (
                f"Keys are {java.SIZES[format]} bytes that are not text, like {_JAVA_TYPE_NAMES[format]}. "
                f"--key-format {format} reads them so; --key-format bytes leaves them as they are."
            )
        if not self._definition.schema_registry and all(map(_SCHEMA_ID.match, binary)):
            return (
                "Keys begin like a schema's id. --schema-registry with --key-format schema decodes them; "
                "--key-format bytes leaves them as they are."
            )
        return None


def _windowed_format(keys: Sequence[bytes]) -> str | None:
    for window, size in java.WINDOW_SIZES.items():
        if all(java.ends_with_window(key, size, PLAUSIBLE_MS) for key in keys):
            in_front = _mostly_binary([key[:-size] for key in keys])
            has_schema = in_front and all(map(_SCHEMA_ID.match, in_front))
            inner = _java_type(in_front) or ("schema" if has_schema else None)
            return f"{window}-{inner}" if inner else window
    return None


def _header_hint(source: Source, values: Sequence[bytes | None]) -> str | None:
    if (format := _java_type(_mostly_binary(values))) not in ("int", "long"):
        return None
    return (
        f"{source} holds {java.SIZES[format]} bytes that are not text, like {_JAVA_TYPE_NAMES[format]}. "
        f"The source {replace(source, header_format=format)} reads them as a number."
    )


def _mostly_binary(values: Sequence[bytes | None]) -> list[bytes]:
    """Return the values that are not text, or nothing unless most of the values are such."""
    present = [value for value in values if value]
    binary = [value for value in present if _CONTROL_CHARACTER.search(value) or not document.is_text(value)]
    return binary if len(binary) * 2 > len(present) else []


def _java_type(binary: Sequence[bytes]) -> str | None:
    sizes = set(map(len, binary))
    return next((format for format, size in java.SIZES.items() if sizes == {size}), None)
