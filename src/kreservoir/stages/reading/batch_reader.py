"""Reading the contents of input records, under the current masks and erasure rules.

Every record is counted, so `columns` reads the key, time and weight of a whole batch at once. Only the few
records that may enter a sample, the candidates, are then masked and turned into JSON by `encode`.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from operator import or_
from typing import TypeVar

import numpy as np

from kreservoir.core.columns import gather
from kreservoir.core.fields.payload_reader import PayloadReader, SchemaDecoder, headers_of
from kreservoir.core.formats import record
from kreservoir.core.formats.record import RecordContent
from kreservoir.core.limits import LimitsReached
from kreservoir.core.privacy.erasure import ErasureRule
from kreservoir.core.privacy.mask_check import MaskCheck
from kreservoir.core.privacy.redactor import EncodedRecord, Redactor
from kreservoir.core.records import Batch, Key, Record
from kreservoir.core.sampler import Definition
from kreservoir.stages.reading.column_reader import BatchColumns, ColumnReader

_MAX_CACHE_BYTES = 8 << 20
_CACHE_ENTRY_BYTES = 200
_T = TypeVar("_T")


@dataclass(eq=False, repr=False)
class BatchReader:
    """The methods raise `TryAgain` while the schema registry is down, and may then be called again."""

    definition: Definition
    max_record_bytes: int
    decoder: SchemaDecoder | None = None
    secret: str | None = None
    rules: Sequence[ErasureRule] = ()
    salt: str = ""
    limits: LimitsReached = field(default_factory=LimitsReached)
    samplers: int = 1
    """How many samplers the process has, which divide the memory for caches among them."""

    def __post_init__(self) -> None:
        self._payload_reader = PayloadReader(self.definition, self.decoder)
        redactor = Redactor(self.definition, self.secret, self.rules, self.salt, self.max_record_bytes)
        self.redactor = redactor
        self.mask_check = MaskCheck(self.definition, redactor.masks)
        self.column_reader = ColumnReader(self.definition, self._payload_reader)
        self._stored_keys = _KeyCache(redactor.stored_key, cache_bytes := _MAX_CACHE_BYTES // self.samplers)
        self._is_erased = _KeyCache(lambda key: redactor.erases_key(redactor.stored_key(key)), cache_bytes)

    def with_policy(self, definition: Definition, rules: Sequence[ErasureRule], salt: str) -> "BatchReader":
        """Return a reader like this one, but with other masks and erasure rules."""
        other = replace(self, definition=definition, rules=rules, salt=salt)
        if definition == self.definition:  # Share the checks, so that no warning is repeated.
            other.mask_check, other.column_reader = self.mask_check, self.column_reader
        else:  # The metrics read the first reader's `misses` counter, so all later readers share it.
            self.mask_check.misses.update(other.mask_check.misses)
            other.mask_check.misses = self.mask_check.misses
            other.mask_check.may_refuse = self.mask_check.may_refuse
        return other

    def restart_mask_check(self) -> None:
        """Try the masks on the next records again, so that a check that has refused them is not passed."""
        self.mask_check.wants_records = self.redactor.masks.active

    def look_ahead(self, *batches: Batch) -> None:
        """Call this before each attempt to read a batch, with that batch and any that are known to follow it.

        If a payload's schema cannot be had, the other records show whether that record is bad, or the
        registry is in trouble. They are only looked at in that case.
        """
        if self.decoder:
            self.decoder.look_ahead(batches)

    def check_masks(self, batch: Batch) -> None:
        """Try the masks on the first records. In a new sampler, a mistyped field raises `BadSettings`."""
        if self.mask_check.wants_records and batch.records:
            self.mask_check.observe(self._raw_and_decoded(consumed)[1] for consumed in batch.records)

    def columns(self, batch: Batch) -> BatchColumns:
        """Read the batch. Hash the keys that `--hash` covers, and skip records whose key is erased."""
        self.check_masks(batch)
        columns = self.column_reader.read(batch)
        if self.redactor.has_key_rules:
            columns = self._skip_erased_keys(columns)
        if self.redactor.hashes_keys:
            columns = replace(columns, keys=list(self._stored_keys.of(columns.keys)))
        return columns

    def finish(self) -> None:
        """Give the warnings that were waiting for more records. Call this when the input has ended."""
        self.column_reader.finish()
        self.mask_check.finish()

    def encode(
        self, records: Sequence[Record], on_unmaskable: Callable[[int], None] = lambda row: None
    ) -> tuple[list[bytes], list[bytes | None] | None]:
        """Return the records as JSON, and what `--records-topic` needs beyond that (None if nothing).

        `on_unmaskable` is called with the index of each record that is withheld as too costly to mask.
        """
        bodies: list[bytes | None] = [None] * len(records)
        # The fast path encodes plain JSON in bulk, and leaves None for each record that needs more work.
        if self._payload_reader.is_passthrough and not self.redactor.masks.active:
            bodies = record.encode_plain(records, self.max_record_bytes)
            for row in self.redactor.prefilter(records):
                bodies[row] = None
            if all(bodies):
                return bodies, None  # type: ignore[return-value]
        pairs = [
            (body, None) if body else self._encode(records, row, on_unmaskable)
            for row, body in enumerate(bodies)
        ]
        originals = [original for _, original in pairs]
        return [body for body, _ in pairs], originals if any(originals) else None

    def _encode(
        self, records: Sequence[Record], row: int, on_unmaskable: Callable[[int], None]
    ) -> EncodedRecord:
        raw, decoded = self._raw_and_decoded(records[row])
        self.mask_check.count_misses(decoded)
        before = self.redactor.over_budget
        encoded = self.redactor.encode(raw, decoded)
        if self.redactor.over_budget > before:
            on_unmaskable(row)
        if self.redactor.masks.has_met_unparsable:
            self.mask_check.note_unparsable()
        return encoded

    def _raw_and_decoded(self, consumed: Record) -> tuple[RecordContent, RecordContent]:
        """Return the record as it came, and decoded. Masks, rules and snapshots use the decoded form."""
        raw = RecordContent(consumed.key(), consumed.value(), headers_of(consumed), consumed.timestamp()[1])
        reader = self._payload_reader
        return raw, raw._replace(key=reader.key(consumed), value=reader.value(consumed))

    def _skip_erased_keys(self, columns: BatchColumns) -> BatchColumns:
        flags = bytes(self._is_erased.of(columns.keys))
        if written := columns.written_keys():  # A rule may name a date in the key by its number.
            flags = bytes(map(or_, flags, self._is_erased.of(written)))
        if 1 not in flags:
            return columns
        erased = np.frombuffer(flags, np.bool_)
        included = np.ones_like(erased) if columns.included is None else columns.included
        count = int(np.count_nonzero(included & erased))
        skipped = columns.skipped | {"forgotten": count}
        return replace(columns, included=included & ~erased, skipped=skipped) if count else columns


class _KeyCache(dict[Key, _T]):
    """Caches a function's results for recent keys, so that a key is not hashed again for every record."""

    def __init__(self, function: Callable[[Key], _T], max_bytes: int) -> None:
        self._function = function
        self._max_bytes = max_bytes
        self._bytes = 0

    def of(self, keys: Sequence[Key]) -> Sequence[_T]:
        if self._bytes > self._max_bytes:
            self.clear()
            self._bytes = 0
        return gather(self, keys)

    def __missing__(self, key: Key) -> _T:
        result = self[key] = self._function(key)
        self._bytes += len(key or b"") + _CACHE_ENTRY_BYTES
        return result
