"""All that scan learns from inside records: columns for a whole batch, and bodies for its few candidates."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import TypeVar

import numpy as np

from kreservoir.core.columns import gather
from kreservoir.core.fields.payload_reader import PayloadReader, SchemaDecoder, headers_of
from kreservoir.core.formats import record
from kreservoir.core.formats.record import RecordContent
from kreservoir.core.privacy.erasure import ErasureRule
from kreservoir.core.privacy.mask_check import MaskCheck
from kreservoir.core.privacy.redactor import Encoded, Redactor
from kreservoir.core.records import Batch, Key, Record
from kreservoir.core.sampler import Definition
from kreservoir.stages.reading.column_reader import BatchColumns, ColumnReader

_REMEMBERED_BYTES = 8 << 20
_ENTRY_BYTES = 200
_T = TypeVar("_T")


class BatchReader:
    """Reading raises `TryAgain` while the schema registry is down, and can then be tried again."""

    def __init__(
        self,
        definition: Definition,
        max_record_bytes: int,
        decoder: SchemaDecoder | None = None,
        secret: str | None = None,
        rules: Sequence[ErasureRule] = (),
        salt: str = "",
    ) -> None:
        self._definition = definition
        self._max_record_bytes = max_record_bytes
        self._payload_reader = PayloadReader(definition, decoder)
        self._secret = secret
        self.redactor = redactor = Redactor(definition, secret, rules, salt, max_record_bytes)
        self.mask_check = MaskCheck(definition, self.redactor.masks)
        self.column_reader = ColumnReader(definition, self._payload_reader)
        self._stored_keys = _Remembered(redactor.stored_key)
        self._forgotten = _Remembered(lambda key: redactor.erases_key(redactor.stored_key(key)))

    def with_policy(self, definition: Definition, rules: Sequence[ErasureRule], salt: str) -> "BatchReader":
        """A reader like this one, for other masks and orders."""
        other = BatchReader(
            definition, self._max_record_bytes, self._payload_reader.decoder, self._secret, rules, salt
        )
        if definition == self._definition:  # What has been warned of is not warned of again.
            other.mask_check, other.column_reader = self.mask_check, self.column_reader
        else:
            self.mask_check.misses.update(other.mask_check.misses)
            other.mask_check.may_refuse, other.mask_check.misses = (
                self.mask_check.may_refuse,
                self.mask_check.misses,
            )
        return other

    def check_masks(self, batch: Batch) -> None:
        """Raises `BadSettings` as `MaskCheck.holds_nothing` says."""
        if self.mask_check.wants_records and batch.records:
            self.mask_check.observe(self._contents(consumed)[1] for consumed in batch.records)

    def columns(self, batch: Batch) -> BatchColumns:
        """Its keys are hashed if `--hash` says so, and records of forgotten keys are skipped."""
        self.check_masks(batch)
        columns = self.column_reader.read(batch)
        if self.redactor.has_key_rules:
            columns = self._without_forgotten(columns)
        if self.redactor.hashes_keys:
            columns = replace(columns, keys=list(self._stored_keys.of(columns.keys)))
        return columns

    def finish(self) -> None:
        """The input has ended: give the warnings that were waiting for more records."""
        self.column_reader.finish()
        self.mask_check.finish()

    def encode(self, records: Sequence[Record]) -> tuple[list[bytes], list[bytes | None] | None]:
        """Each record's `Candidate.body`, and its `Candidate.original` unless none of them needs one."""
        bodies: list[bytes | None] = [None] * len(records)
        if self._payload_reader.is_passthrough and not self.redactor.masks.active:
            bodies = record.encode_plain(records, self._max_record_bytes)
            for row in self.redactor.prefilter(records):
                bodies[row] = None
            if all(bodies):
                return bodies, None  # type: ignore[return-value]
        pairs = [(body, None) if body else self._encode(it) for body, it in zip(bodies, records, strict=True)]
        originals = [original for _, original in pairs]
        return [body for body, _ in pairs], originals if any(originals) else None

    def _encode(self, consumed: Record) -> Encoded:
        raw, decoded = self._contents(consumed)
        self.mask_check.count_misses(decoded)
        return self.redactor.encode(raw, decoded)

    def _contents(self, consumed: Record) -> tuple[RecordContent, RecordContent]:
        """A record as it came, and decoded. Masks and orders see the second, and nothing else is shown."""
        raw = RecordContent(consumed.key(), consumed.value(), headers_of(consumed), consumed.timestamp()[1])
        return raw, raw._replace(
            key=self._payload_reader.key(consumed), value=self._payload_reader.value(consumed)
        )

    def _without_forgotten(self, columns: BatchColumns) -> BatchColumns:
        verdicts = bytes(self._forgotten.of(columns.keys))
        if 1 not in verdicts:
            return columns
        gone = np.frombuffer(verdicts, np.bool_)
        kept = np.ones_like(gone) if columns.included is None else columns.included
        if count := int(np.count_nonzero(kept & gone)):
            return replace(columns, included=kept & ~gone, skipped=columns.skipped | {"forgotten": count})
        return columns


class _Remembered(dict[Key, _T]):
    """A function's results for recent keys, so that each is hashed once and not once a record."""

    def __init__(self, function: Callable[[Key], _T]) -> None:
        self._function = function
        self._bytes = 0

    def of(self, keys: Sequence[Key]) -> Sequence[_T]:
        if self._bytes > _REMEMBERED_BYTES:
            self.clear()
            self._bytes = 0
        return gather(self, keys)

    def __missing__(self, key: Key) -> _T:
        result = self[key] = self._function(key)
        self._bytes += len(key or b"") + _ENTRY_BYTES
        return result
