"""All that scan learns from inside records: columns for a whole batch, and bodies for its few candidates."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import TypeVar

import numpy as np

from kreservoir.core.columns import gather
from kreservoir.core.fields.consumed import Decoder, headers_of
from kreservoir.core.fields.parts import Parts
from kreservoir.core.formats import record
from kreservoir.core.formats.record import Content
from kreservoir.core.log import Batch, Key, Record
from kreservoir.core.privacy.censor import Censor, Encoded
from kreservoir.core.privacy.orders import Order
from kreservoir.core.privacy.trial import Trial
from kreservoir.core.sampler.definition import Definition
from kreservoir.stages.reading.column_reader import ColumnReader, Columns

_REMEMBERED_BYTES = 8 << 20
_ENTRY_BYTES = 200
_T = TypeVar("_T")


class BatchReader:
    """Reading raises `TryAgain` while the schema registry is down, and can then be tried again."""

    def __init__(
        self,
        definition: Definition,
        max_record_bytes: int,
        decoder: Decoder | None = None,
        secret: str | None = None,
        orders: Sequence[Order] = (),
        salt: str = "",
    ) -> None:
        self._definition = definition
        self._max_record_bytes = max_record_bytes
        self._parts = Parts(definition, decoder)
        self._secret = secret
        self.censor = censor = Censor(definition, secret, orders, salt, max_record_bytes)
        self.trial = Trial(definition, self.censor.masks)
        self.column_reader = ColumnReader(definition, self._parts)
        self._stored_keys = _Remembered(censor.key)
        self._forgotten = _Remembered(lambda key: censor.forgets(censor.key(key)))

    def under(self, definition: Definition, orders: Sequence[Order], salt: str) -> "BatchReader":
        """A reader like this one, for other masks and orders."""
        other = BatchReader(
            definition, self._max_record_bytes, self._parts.decoder, self._secret, orders, salt
        )
        if definition == self._definition:  # What has been warned of is not warned of again.
            other.trial, other.column_reader = self.trial, self.column_reader
        else:
            self.trial.misses.update(other.trial.misses)
            other.trial.holds_nothing, other.trial.misses = self.trial.holds_nothing, self.trial.misses
            other.column_reader.corrections = self.column_reader.corrections
        return other

    def try_masks(self, batch: Batch) -> None:
        """Raises `BadSettings` as `Trial.holds_nothing` says."""
        if self.trial.open and batch.records:
            self.trial.observe(self._contents(consumed)[1] for consumed in batch.records)

    def columns(self, batch: Batch) -> Columns:
        """Its keys are hashed if `--hash` says so, and records of forgotten keys are skipped."""
        self.try_masks(batch)
        columns = self.column_reader.read(batch)
        if self.censor.forgets_keys:
            columns = self._without_forgotten(columns)
        if self.censor.hashes_keys:
            columns = replace(columns, keys=list(self._stored_keys.of(columns.keys)))
        return columns

    def finish(self) -> None:
        """The input has ended: give the warnings that were waiting for more records."""
        self.column_reader.finish()
        self.trial.conclude()

    def encode(self, records: Sequence[Record]) -> tuple[list[bytes], list[bytes | None] | None]:
        """Each record's `Candidate.body`, and its `Candidate.original` unless none of them needs one."""
        bodies: list[bytes | None] = [None] * len(records)
        if self._parts.plain and not self.censor.masks.active:
            bodies = record.plain_bodies(records, self._max_record_bytes)
            for row in self.censor.suspects(records):
                bodies[row] = None
            if all(bodies):
                return bodies, None  # type: ignore[return-value]
        pairs = [(body, None) if body else self._encode(it) for body, it in zip(bodies, records, strict=True)]
        originals = [original for _, original in pairs]
        return [body for body, _ in pairs], originals if any(originals) else None

    def _encode(self, consumed: Record) -> Encoded:
        raw, decoded = self._contents(consumed)
        self.trial.watch(decoded)
        return self.censor.encode(raw, decoded)

    def _contents(self, consumed: Record) -> tuple[Content, Content]:
        """A record as it came, and decoded. Masks and orders see the second, and nothing else is shown."""
        raw = Content(consumed.key(), consumed.value(), headers_of(consumed), consumed.timestamp()[1])
        return raw, raw._replace(key=self._parts.key(consumed), value=self._parts.value(consumed))

    def _without_forgotten(self, columns: Columns) -> Columns:
        verdicts = bytes(self._forgotten.of(columns.keys))
        if 1 not in verdicts:
            return columns
        gone = np.frombuffer(verdicts, np.bool_)
        kept = np.ones_like(gone) if columns.kept is None else columns.kept
        if count := int(np.count_nonzero(kept & gone)):
            return replace(columns, kept=kept & ~gone, skipped=columns.skipped | {"forgotten": count})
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
