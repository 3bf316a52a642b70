"""All that scan learns from inside records: columns for a whole batch, and bodies for its few candidates."""

from collections.abc import Sequence

from kreservoir.core.fields.consumed import Decoder, decoded, headers_of, readable_key
from kreservoir.core.fields.source import Source
from kreservoir.core.formats import record
from kreservoir.core.formats.record import Content
from kreservoir.core.log import Batch, Record
from kreservoir.core.privacy.redaction import Redaction
from kreservoir.core.sampler.definition import Definition
from kreservoir.stages.reading.column_reader import ColumnReader, Columns


class BatchReader:
    """Both methods raise `TryAgain` while the schema registry is down, and can then be called again."""

    def __init__(self, definition: Definition, max_record_bytes: int, decoder: Decoder | None = None) -> None:
        self._definition = definition
        self._max_record_bytes = max_record_bytes
        self._decoder = decoder
        self._redaction = Redaction(Source.parse(text, wildcards=True) for text in definition.redact)
        self._columns = ColumnReader(definition, decoder, self._redaction.sources)

    def columns(self, batch: Batch) -> Columns:
        return self._columns.read(batch)

    def finish(self) -> None:
        """The input has ended: give the warnings that were waiting for more records."""
        self._columns.finish()

    def encode(self, records: Sequence[Record]) -> tuple[list[bytes], list[bytes | None] | None]:
        """Each record's `Candidate.body`, and its `Candidate.original` unless none of them needs one."""
        bodies: list[bytes | None] = [None] * len(records)
        if self._decoder is None and not self._redaction.sources:
            bodies = record.plain_bodies(records, self._max_record_bytes)
            if all(bodies):
                return bodies, None  # type: ignore[return-value]
        pairs = [(body, None) if body else self._encode(it) for body, it in zip(bodies, records, strict=True)]
        originals = [original for _, original in pairs]
        return [body for body, _ in pairs], originals if any(originals) else None

    def _encode(self, consumed: Record) -> tuple[bytes, bytes | None]:
        """Decode, then redact, then cut."""
        raw = Content(consumed.key(), consumed.value(), headers_of(consumed), consumed.timestamp()[1])
        shown = raw
        if self._decoder:
            value = decoded(consumed, "value", self._decoder)
            shown = raw._replace(key=readable_key(consumed, self._decoder), value=value or raw.value)
        shown, withheld = self._redaction.apply(shown)
        # What `--records-topic` would write. A decoded payload goes there as it came, unless it has a secret.
        exact = shown if self._redaction.changes_payloads else raw._replace(headers=shown.headers)

        limit = self._max_record_bytes
        body = record.encode(shown, limit, withheld=withheld) if exact.size <= limit else None
        if body is None:
            return record.encode_cut(shown, limit, len(raw.value or b""), withheld=withheld), None
        return body, record.original(exact, body) if self._definition.window_ms and not withheld else None
