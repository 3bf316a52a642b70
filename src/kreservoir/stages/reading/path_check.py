"""How many records lack what a source names, to tell a mistyped path or a wrong format from a rare field."""

from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from kreservoir.core.fields import document, payload
from kreservoir.core.fields.batch import BatchFields
from kreservoir.core.fields.payload_reader import headers_of
from kreservoir.core.fields.source import Source
from kreservoir.core.privacy.field_names import FieldNames
from kreservoir.core.records import Batch
from kreservoir.core.sampler import Definition

RECORDS = 1000
"""Enough to judge by."""

# Past the first records, only one in so many is looked at. A prime, so as not to keep step with a producer.
_COUNTED_EXACTLY, _STRIDE = 10_000, 47
_AFRESH_AFTER = 200_000
"""So that a producer's change is noticed, however long all has been well."""
_BATCH_STRIDE = 13
"""Past that many records, only one batch in so many is looked at."""
_MIN_LOOKED_AT = 200
_MAX_EXAMINED = 200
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
    """The fields that the records without the source have instead."""
    seen: int = 0
    lacking: int = 0
    examined: int = 0


class PathCheck:
    """Warns once for each source that over a tenth of the records lack."""

    def __init__(self, definition: Definition, flags: dict[Source, str], warn: Callable[[str], None]) -> None:
        self._definition = definition
        self._counts = {
            source: self._new_counts(flag) for source, flag in flags.items() if source.part != "topic"
        }
        self._optional: set[Source] = set()
        self._warn = warn
        self._unreadable: Counter[str] = Counter()
        self._read = 0
        self._batches = 0

    def expect_absence(self, source: Source) -> None:
        """Then it is reported only if none of the first records has it."""
        self._optional.add(source)

    def observe(self, batch: Batch, fields: BatchFields, wanted: NDArray[np.bool_] | None) -> None:
        """Only the records that are `wanted` by the filters need a key, a time or a weight."""
        before, self._read = self._read, self._read + len(batch.records)
        self._batches += 1
        if fields.unreadable:
            self._unreadable += fields.unreadable
        if before >= _AFRESH_AFTER and self._batches % _BATCH_STRIDE:
            return
        stride = 1 if before < _COUNTED_EXACTLY else _STRIDE
        every = range(-before % stride, len(batch.records), stride)
        weight = stride if before < _AFRESH_AFTER else stride * _BATCH_STRIDE
        for source, counts in list(self._counts.items()):
            rows = every if wanted is None or counts.flag == "--where" else [it for it in every if wanted[it]]
            lacking = fields.rows_without(source, rows)
            counts.seen += len(rows) * weight
            counts.lacking += len(lacking) * weight
            for row in lacking[: _MAX_EXAMINED - counts.examined]:
                counts.examined += 1
                if source.part == "header":
                    counts.names.add_headers(headers_of(batch.records[row]))
                elif source.part != "topic" and source.path:
                    found = payload.document_of(fields.payloads[source.part][row], unambiguous=True)
                    counts.names.add_document(source.part, found or b"")
            if counts.seen >= max(RECORDS, _MIN_LOOKED_AT * weight) or (
                weight == 1 and RECORDS // 10 < counts.lacking < counts.seen
            ):
                self._judge(source, counts)

    def conclude(self) -> None:
        """Warn now, for input that has ended or paused before `RECORDS` records."""
        if self._read < _AFRESH_AFTER:
            for source, counts in list(self._counts.items()):
                self._judge(source, counts)

    def _judge(self, source: Source, counts: _SourceCounts) -> None:
        if counts.seen >= _AFRESH_AFTER:
            self._counts[source] = self._new_counts(counts.flag)
        if counts.lacking * 10 <= counts.seen:
            return
        self._counts.pop(source)
        if counts.lacking < counts.seen:
            if source in self._optional:
                return
            problem = f"is missing from {counts.lacking / counts.seen:.0%} of {counts.seen} records"
        elif source == Source("key"):  # A file, or a topic without keys, is no mistake.
            return
        else:
            first = "the first " * (self._read < _AFRESH_AFTER)
            problem = f"matches none of {first}{min(counts.seen, RECORDS)} records"
        self._warn(f"{counts.flag} {source} {problem}.{self._instead(source, counts)}")

    def _instead(self, source: Source, counts: _SourceCounts) -> str:
        there = f" {counts.names.describe(source.part)}" if source.path or source.part == "header" else ""
        causes = [f"{n} {_CAUSES[it]}" for it, n in self._unreadable.most_common() if it in _CAUSES]
        return there + (f" Of the payloads so far, {'; '.join(causes)}." if causes and source.path else "")

    def _new_counts(self, flag: str) -> _SourceCounts:
        return _SourceCounts(flag, FieldNames(self._definition))
