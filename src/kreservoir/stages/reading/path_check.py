"""How many records lack what a source names, to tell a mistyped path or a wrong format from a rare field."""

from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field

import numpy as np
from numpy.typing import NDArray

from kreservoir.core.fields import document, payload
from kreservoir.core.fields.batch import Fields
from kreservoir.core.fields.consumed import headers_of
from kreservoir.core.fields.source import Source
from kreservoir.core.log import Batch
from kreservoir.core.privacy.patterns import Patterns
from kreservoir.core.privacy.selector import Selector
from kreservoir.core.sampler.definition import Definition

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
_MAX_LISTED = 40
_MAX_DEPTH = 4
_MAX_NAME = 100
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
class _Tally:
    flag: str
    seen: int = 0
    lacking: int = 0
    examined: int = 0
    names: dict[str, None] = field(default_factory=dict)
    """That the lacking records have instead."""


class PathCheck:
    """Warns once for each source that over a tenth of the records lack."""

    def __init__(self, definition: Definition, flags: dict[Source, str], warn: Callable[[str], None]) -> None:
        self._tallies = {source: _Tally(flag) for source, flag in flags.items() if source.part != "topic"}
        self._optional: set[Source] = set()
        self._masks = [Selector.parse(text) for text in (*definition.redact, *definition.hash)]
        self._depth = 1 if definition.keep else _MAX_DEPTH
        self._patterns = Patterns(definition.redact_pattern, None)
        self._warn = warn
        self._unreadable: Counter[str] = Counter()
        self._read = 0
        self._batches = 0

    def expect_absence(self, source: Source) -> None:
        """Then it is reported only if none of the first records has it."""
        self._optional.add(source)

    def observe(self, batch: Batch, fields: Fields, wanted: NDArray[np.bool_] | None) -> None:
        """Only the records that are `wanted` by the filters need a key, a time or a weight."""
        before, self._read = self._read, self._read + len(batch.records)
        self._batches += 1
        if fields.notes.unreadable:
            self._unreadable += fields.notes.unreadable
        if before >= _AFRESH_AFTER and self._batches % _BATCH_STRIDE:
            return
        stride = 1 if before < _COUNTED_EXACTLY else _STRIDE
        every = range(-before % stride, len(batch.records), stride)
        weight = stride if before < _AFRESH_AFTER else stride * _BATCH_STRIDE
        for source, tally in list(self._tallies.items()):
            rows = every if wanted is None or tally.flag == "--where" else [it for it in every if wanted[it]]
            lacking = fields.lacking(source, rows)
            tally.seen += len(rows) * weight
            tally.lacking += len(lacking) * weight
            for row in lacking[: _MAX_EXAMINED - tally.examined]:
                tally.examined += 1
                for name in self._names(source, batch, fields, row):
                    if len(tally.names) > _MAX_LISTED:
                        break
                    tally.names[self._patterns.mask(name.encode()).decode(errors="replace")[:_MAX_NAME]] = (
                        None
                    )
            if tally.seen >= max(RECORDS, _MIN_LOOKED_AT * weight) or (
                weight == 1 and RECORDS // 10 < tally.lacking < tally.seen
            ):
                self._judge(source, tally)

    def conclude(self) -> None:
        """Warn now, for input that has ended or paused before `RECORDS` records."""
        if self._read < _AFRESH_AFTER:
            for source, tally in list(self._tallies.items()):
                self._judge(source, tally)

    def _judge(self, source: Source, tally: _Tally) -> None:
        if tally.seen >= _AFRESH_AFTER:
            self._tallies[source] = _Tally(tally.flag)
        if tally.lacking * 10 <= tally.seen:
            return
        self._tallies.pop(source)
        if tally.lacking < tally.seen:
            if source in self._optional:
                return
            problem = f"is missing from {tally.lacking / tally.seen:.0%} of {tally.seen} records"
        elif source == Source("key"):  # A file, or a topic without keys, is no mistake.
            return
        else:
            first = "the first " * (self._read < _AFRESH_AFTER)
            problem = f"matches none of {first}{min(tally.seen, RECORDS)} records"
        self._warn(f"{tally.flag} {source} {problem}.{self._instead(source, tally)}")

    def _instead(self, source: Source, tally: _Tally) -> str:
        names, there = list(tally.names), ""
        if names:
            there = f" They have {', '.join(names[:_MAX_LISTED])}{' and more' * (len(names) > _MAX_LISTED)}."
        elif source.part == "header":
            there = " They have no headers."
        elif source.path:
            there = f" Their {source.part}s have no fields."
        causes = [f"{n} {_CAUSES[it]}" for it, n in self._unreadable.most_common() if it in _CAUSES]
        return there + (f" Of the payloads so far, {'; '.join(causes)}." if causes and source.path else "")

    def _names(self, source: Source, batch: Batch, fields: Fields, row: int) -> Iterator[str]:
        if source.part == "header":
            yield from (str(Source("header", header=it)) for it, _ in headers_of(batch.records[row]) or ())
        elif source.path and (found := payload.document_of(fields.payloads[source.part][row], certain=True)):
            yield from (str(leaf) for leaf in self._leaves(Source(source.part), found.strip()) if leaf.path)

    def _leaves(self, at: Source, field: bytes) -> Iterator[Source]:
        """Names below a masked field are part of its secret, so the walk stops there."""
        place = Selector.of(at)
        hidden = place is not None and any(mask.covers(place) for mask in self._masks)
        children: Sequence[tuple[str | int, document.Field]] = ()
        if not hidden and len(at.path) < self._depth:
            if field.startswith(b"{"):
                children = list(document.members(field).items())
            elif field.startswith(b"["):
                children = list(enumerate(document.elements(field)[:1]))
        if not children:
            yield at
        for step, child in children:
            yield from self._leaves(Source(at.part, (*at.path, step)), bytes(child))
