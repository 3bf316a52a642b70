"""Reads sources from a whole batch of records, into columns of keys, times, weights and filter results."""

import hashlib
from base64 import b64encode
from collections import Counter
from collections.abc import Callable, Collection, Hashable, Mapping, Sequence
from typing import Any, TypeVar

import msgspec
import numpy as np
from numpy.typing import NDArray

from kreservoir.core.columns import as_array
from kreservoir.core.fields import document, number, times, typed
from kreservoir.core.fields.document import Field
from kreservoir.core.fields.filter import Filter
from kreservoir.core.fields.payload_reader import PayloadReader, headers_of, headers_of_each
from kreservoir.core.fields.source import Source
from kreservoir.core.fields.typed import DecodedColumn, TypedPayload
from kreservoir.core.records import Batch, Key

MAX_KEY_BYTES = 4096
"""A longer key is replaced by its digest, since every flush, state record and snapshot repeats it."""

_H = TypeVar("_H", bound=Hashable)
_T = TypeVar("_T")
_N = TypeVar("_N", np.int64, np.float64)
_KEY = Source("key")
_decode_floats = msgspec.json.Decoder(list[float]).decode
_decode_integers = msgspec.json.Decoder(list[int]).decode


class BatchFields:
    """Reads the sources from every record of a batch, with one pass over each payload that is needed."""

    def __init__(
        self,
        batch: Batch,
        sources: Collection[Source],
        payload_reader: PayloadReader,
        masks: Mapping[Source, Callable[[bytes], bytes]] | None = None,
    ) -> None:
        """`masks` has a function for each `match:` source that must search the value after it is masked."""
        self._masks = masks or {}
        self._batch = batch
        self._payload_reader = payload_reader
        self._columns: dict[Source, Any] = {}
        self._written_keys: list[Key] | None = None
        self.unreadable: Counter[str] = Counter()
        """How many keys and values could not be read, by cause."""
        self.payloads: dict[str, list[bytes]] = {}
        """The decoded payloads under "key" and "value", for each part that a source looks inside."""
        for part in ("key", "value"):
            inside = [source for source in sources if source.part == part and (source.path or source.pattern)]
            if inside:
                payloads = self.payloads[part] = payload_reader.payloads(batch.records, part, self.unreadable)
                if paths := [source.path for source in inside if source.path]:
                    found = payload_reader.extract(payloads, part, paths, self.unreadable)
                    self._columns.update({source: found[source.path] for source in inside if source.path})
        self._columns.update({source: self._read_pathless(source) for source in sources if not source.path})

    def rows_without(self, source: Source, rows: Sequence[int]) -> list[int]:
        """Return the `rows` in which the source is missing. A field that is null is not missing."""
        column, absent = self._written(source), document.NULL if source.path else None
        missing = [row for row in rows if column[row] is absent]
        if source.part == "header":
            records = self._batch.records
            return [row for row in missing if source.header not in dict(headers_of(records[row]) or ())]
        return missing

    def texts(self, source: Source) -> list[bytes | None]:
        column: list[Any] = self._decoded(source)
        return document.texts_of(column) if source.path else column

    def keys(self, sources: Sequence[Source]) -> list[Key]:
        """Return the key that each record is sampled under. Pass the result through `shorten_keys`."""
        if not sources:
            return [None] * len(self._batch.records)
        return _join_keys(list(map(self.texts, sources)))

    def written_keys(self, sources: Sequence[Source]) -> list[Key] | None:
        """Return the keys with their logical types as written, or None if that makes no difference."""
        if not (self._written_keys or any(isinstance(self._columns[it], DecodedColumn) for it in sources)):
            return None

        def texts(source: Source) -> list[bytes | None]:
            if source == _KEY:
                return self._written_keys or self.texts(source)
            return document.texts_of(self._written(source)) if source.path else self.texts(source)

        return _join_keys(list(map(texts, sources))) if sources else None

    def times(self, source: Source | None, format: str | None = None) -> NDArray[np.int64]:
        """Return each record's epoch milliseconds or `NO_TIME`. Without a source, use Kafka's timestamps."""
        if source is None:
            return record_times(self._batch)
        if isinstance(column := self._columns[source], DecodedColumn):
            return _decoded_times(column, format)
        epochs = _numbers(column, _decode_integers, np.int64) if source.path and format is None else None
        if epochs is not None:
            return times.from_epochs(epochs)
        times_ms = _map_distinct(lambda text: times.parse_ms(text, format), self.texts(source))
        return np.array(times_ms, np.int64)

    def weights(self, source: Source | None) -> NDArray[np.float64]:
        """Return the source's number for each record, or NaN. Without a source, use the values' sizes."""
        if source is None:
            return np.array([len(record.value() or b"") for record in self._batch.records], np.float64)
        if isinstance(column := self._columns[source], DecodedColumn):
            column = column.numbers
        if source.path and (weights := _numbers(column, _decode_floats, np.float64)) is not None:
            return weights
        texts = document.texts_of(column) if source.path else column
        return np.array(_map_distinct(number.as_float, texts), np.float64)

    def matches(self, where: Filter) -> NDArray[np.bool_]:
        if isinstance(column := self._columns[where.source], DecodedColumn):
            passes = np.array(_map_decoded(where.accepts, column), np.bool_)
        else:
            fields = list(map(bytes, column)) if where.source.path else column
            passes = np.fromiter(_map_distinct(where.accepts, fields), np.bool_, len(fields))
        if where.json_type and (where.source.path or where.source.part == "header"):
            passes[self.rows_without(where.source, range(len(passes)))] = where.accepts(None, is_absent=True)
        return passes

    def _decoded(self, source: Source) -> Any:
        return column.fields if isinstance(column := self._columns[source], DecodedColumn) else column

    def _written(self, source: Source) -> Any:
        return column.written if isinstance(column := self._columns[source], DecodedColumn) else column

    def _read_pathless(self, source: Source) -> list[bytes | None]:
        records = self._batch.records
        if source.part == "header":
            found = [dict(pairs).get(source.header) if pairs else None for pairs in headers_of_each(records)]
            return _map_distinct(source.decode_header, found) if source.header_format else found
        if source.part == "topic":
            topics: list[bytes | None] = []
            for run in self._batch.runs:
                topics += [run.partition.topic.encode()] * (run.stop - run.start)
            return topics
        if source.pattern:
            mask = self._masks.get(source, bytes)
            return [source.search(mask(value)) for value in self.payloads["value"]]
        keys = self._payload_reader.keys(records, self.unreadable)
        if self._payload_reader.decodes_keys and TypedPayload in map(type, keys):
            self._written_keys = [key and bytes(key) for key in keys]
            return [key and bytes(typed.decode_key(key, typed.types_of(key))) for key in keys]
        return keys


def record_times(batch: Batch) -> NDArray[np.int64]:
    """Return each record's Kafka timestamp, or `NO_TIME`."""
    return times.from_timestamps(as_array([record.timestamp()[1] for record in batch.records]))


def shorten_keys(keys: list[Key]) -> list[Key]:
    """Replace long keys with digests. It is a separate step, so that scan does it per key, not per record."""
    if max(map(len, filter(None, keys)), default=0) <= MAX_KEY_BYTES:
        return keys
    return [_digest(key) if key and len(key) > MAX_KEY_BYTES else key for key in keys]


def _numbers(
    fields: Sequence[Field], decode: Callable[[bytes], list[Any]], dtype: type[_N]
) -> NDArray[_N] | None:
    """Parse a whole column as one JSON array. Return None unless every field is a number of `dtype`."""
    try:
        numbers = decode(b"[%b]" % b",".join(fields))
        return np.fromiter(numbers, dtype, len(numbers))
    except (msgspec.DecodeError, OverflowError):
        return None


def _decoded_times(column: DecodedColumn, format: str | None) -> NDArray[np.int64]:
    if column.unit_ns and format is None:
        counts = _numbers(column.written, _decode_integers, np.int64)
        if counts is not None and (times_ms := times.from_counts(counts, column.unit_ns)) is not None:
            return times_ms
    return np.array(_map_decoded(lambda field: times.field_ms(field, format), column), np.int64)


def _map_decoded(function: Callable[[Field], _T], column: DecodedColumn) -> list[_T]:
    """The same text may have been written in milliseconds in one record, and in microseconds in another."""
    pairs = list(zip(map(bytes, column.fields), map(bytes, column.written), strict=True))
    results = {pair: function(field) for pair, field in dict(zip(pairs, column.fields, strict=True)).items()}
    return list(map(results.__getitem__, pairs))


def _map_distinct(function: Callable[[_H], _T], items: Sequence[_H]) -> list[_T]:
    results = {item: function(item) for item in set(items)}
    return list(map(results.__getitem__, items))


def _join_keys(columns: Sequence[list[bytes | None]]) -> list[Key]:
    return columns[0] if len(columns) == 1 else _map_distinct(_join_key, list(zip(*columns, strict=True)))


def _join_key(parts: tuple[bytes | None, ...]) -> Key:
    return msgspec.json.encode([None if part is None else _key_part(part) for part in parts])


def _key_part(part: bytes) -> str:
    return part.decode() if document.is_text(part) else f"base64:{b64encode(part).decode()}"


def _digest(key: bytes) -> bytes:
    return b"sha256:" + hashlib.sha256(key).hexdigest().encode()
