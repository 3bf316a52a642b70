"""All that scan learns from inside records: columns for a whole batch, and bodies for its few candidates."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from kreservoir.core.fields.consumed import Decoder, decoded, headers_of, readable_key
from kreservoir.core.formats import record
from kreservoir.core.formats.record import Content
from kreservoir.core.log import Batch, Key, Record
from kreservoir.core.privacy.censor import Censor, Encoded
from kreservoir.core.privacy.orders import Order
from kreservoir.core.privacy.trial import Trial
from kreservoir.core.sampler.definition import Definition
from kreservoir.stages.reading.column_reader import ColumnReader, Columns

# What is remembered of keys, so that each is hashed once and not once a record: a few megabytes at most.
_REMEMBERED_KEYS = 20_000
_REMEMBERED_KEY_BYTES = 256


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
        self._decoder = decoder
        self._secret = secret
        self.censor = Censor(definition, secret, orders, salt, max_record_bytes)
        self.trial = Trial(definition, self.censor.masks)
        self.column_reader = ColumnReader(definition, decoder, ())
        self._stored_keys: dict[Key, Key] = {}
        """Of keys that are not forgotten."""

    def under(self, definition: Definition, orders: Sequence[Order], salt: str) -> "BatchReader":
        """A reader like this one, for other masks and orders."""
        other = BatchReader(definition, self._max_record_bytes, self._decoder, self._secret, orders, salt)
        if definition == self._definition:  # What has been warned of is not warned of again.
            other.trial, other.column_reader = self.trial, self.column_reader
        else:
            other.trial.holds_nothing, other.trial.misses = self.trial.holds_nothing, self.trial.misses
        return other

    def try_masks(self, batch: Batch) -> None:
        """Raises `BadSettings` as `Trial.holds_nothing` says."""
        if self.trial.open and batch.records:
            self.trial.observe(self._contents(consumed)[1] for consumed in batch.records)

    def columns(self, batch: Batch) -> Columns:
        """Its keys are hashed if `--hash` says so, and records of forgotten keys are skipped."""
        self.try_masks(batch)
        columns = self.column_reader.read(batch)
        if self.censor.hashes_keys or self.censor.forgets_keys:
            return self._with_stored_keys(columns)
        return columns

    def finish(self) -> None:
        """The input has ended: give the warnings that were waiting for more records."""
        self.column_reader.finish()
        self.trial.conclude()

    def encode(self, records: Sequence[Record]) -> tuple[list[bytes], list[bytes | None] | None]:
        """Each record's `Candidate.body`, and its `Candidate.original` unless none of them needs one."""
        bodies: list[bytes | None] = [None] * len(records)
        if self._decoder is None and not self.censor.changes_records:
            bodies = record.plain_bodies(records, self._max_record_bytes)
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
        if self._decoder is None:
            return raw, raw
        value = decoded(consumed, "value", self._decoder)
        return raw, raw._replace(key=readable_key(consumed, self._decoder), value=value or raw.value)

    def _with_stored_keys(self, columns: Columns) -> Columns:
        censor, known = self.censor, self._stored_keys
        distinct = set(columns.keys)
        stored = {key: known[key] if key in known else censor.key(key) for key in distinct}
        new = distinct.difference(known)
        forgotten = {key for key in new if censor.forgets(stored[key])} if censor.forgets_keys else set()
        if len(known) > _REMEMBERED_KEYS:
            known.clear()
        known.update(
            {key: stored[key] for key in new - forgotten if len(key or b"") <= _REMEMBERED_KEY_BYTES}
        )

        if forgotten:
            gone = np.fromiter(map(forgotten.__contains__, columns.keys), np.bool_, len(columns.keys))
            kept = np.ones_like(gone) if columns.kept is None else columns.kept
            if count := int(np.count_nonzero(kept & gone)):
                columns = replace(columns, kept=kept & ~gone, skipped=columns.skipped | {"forgotten": count})
        return (
            replace(columns, keys=list(map(stored.__getitem__, columns.keys)))
            if censor.hashes_keys
            else columns
        )
