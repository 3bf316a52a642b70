"""A look at the first records, to tell a mistyped path from a field that is merely rare."""

import logging
from collections.abc import Iterator, Sequence

from kreservoir.core.fields import document
from kreservoir.core.fields.batch import Fields
from kreservoir.core.fields.consumed import Decoder, headers_of
from kreservoir.core.fields.source import Source
from kreservoir.core.log import Batch
from kreservoir.core.privacy import redaction

log = logging.getLogger(__name__)

RECORDS = 1000
_MAX_LISTED = 40
_MAX_DEPTH = 4
_MAX_NAME = 100


class PathCheck:
    """Warns once for each source that none of the first `RECORDS` records has."""

    def __init__(self, flags: dict[Source, str], decoder: Decoder | None) -> None:
        self._unmatched = {source: flag for source, flag in flags.items() if source.path or source.header}
        self._redacted = [source for source, flag in flags.items() if flag == "--redact"]
        self._decoder = decoder
        self._present: dict[str, dict[str, None]] = {"key": {}, "value": {}, "header": {}}
        self._seen = 0

    def observe(self, batch: Batch) -> None:
        if not self._unmatched:
            return
        first = Batch(batch.records[: RECORDS - self._seen])
        self._unmatched = {it: flag for it, flag in self._unmatched.items() if not self._matches(it, first)}
        for part in {source.part for source in self._unmatched}:
            names = self._present[part]
            for found in self._sources_in(first, part):
                names[str(found)[:_MAX_NAME]] = None
                if len(names) > _MAX_LISTED:
                    break
        self._seen += len(first.records)
        if self._seen >= RECORDS:
            self.conclude()

    def conclude(self) -> None:
        """Warn now, for input that has ended before `RECORDS` records."""
        if not self._seen:
            return
        for source, flag in self._unmatched.items():
            names = list(self._present[source.part])
            if names:
                more = " and more" if len(names) > _MAX_LISTED else ""
                there = f"They have {', '.join(names[:_MAX_LISTED])}{more}."
            elif source.part == "header":
                there = "They have no headers."
            else:
                hint = "" if self._decoder else " For Avro or Protobuf, add --schema-registry."
                there = f"Their {source.part}s have no JSON fields.{hint}"
            log.warning("%s %s matches none of the first %d records. %s", flag, source, self._seen, there)
        self._unmatched = {}

    def _matches(self, source: Source, batch: Batch) -> bool:
        """A field that is null counts: its path is spelled right."""
        if source.part == "header":
            return source in self._sources_in(batch, "header")
        payloads = Fields(batch, (), self._decoder).payloads(source.part)
        return any(redaction.reaches(payload, source.path) for payload in payloads)

    def _sources_in(self, batch: Batch, part: str) -> Iterator[Source]:
        if part == "header":
            for record in batch.records:
                yield from (Source("header", header=name) for name, _ in headers_of(record) or ())
            return
        payloads = Fields(batch, (), self._decoder).payloads(part)
        for payload, is_json in zip(payloads, document.are_json(payloads), strict=True):
            if is_json:
                leaves = self._leaves(Source("key" if part == "key" else "value"), payload.strip())
                yield from (leaf for leaf in leaves if leaf.path)

    def _leaves(self, at: Source, field: bytes) -> Iterator[Source]:
        """Names below a redacted field are part of its secret, so the walk stops there."""
        hidden = any(len(it.path) <= len(at.path) and it.overlaps(at) for it in self._redacted)
        children: Sequence[tuple[str | int, document.Field]] = ()
        if not hidden and len(at.path) < _MAX_DEPTH:
            if field.startswith(b"{"):
                children = list(document.members(field).items())
            elif field.startswith(b"["):
                children = list(enumerate(document.elements(field)[:1]))
        if not children:
            yield at
        for step, child in children:
            yield from self._leaves(Source(at.part, (*at.path, step)), bytes(child))
