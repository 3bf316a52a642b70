"""What sources hold across a batch of records: a column for each, of keys, times, weights or verdicts."""

import hashlib
from base64 import b64encode
from collections import Counter
from collections.abc import Callable, Collection, Hashable, Mapping, Sequence
from typing import Any, TypeVar

import msgspec
import numpy as np
from numpy.typing import NDArray

from kreservoir.core.columns import as_array
from kreservoir.core.fields import document, number, times
from kreservoir.core.fields.filter import Filter
from kreservoir.core.fields.payload_reader import PayloadReader, headers_of, headers_of_each
from kreservoir.core.fields.source import Source
from kreservoir.core.records import Batch, Key

MAX_KEY_BYTES = 4096
"""A longer key is replaced by its digest, since every flush, state record and snapshot repeats it."""

_H = TypeVar("_H", bound=Hashable)
_T = TypeVar("_T")
_N = TypeVar("_N", np.int64, np.float64)
_floats = msgspec.json.Decoder(list[float]).decode
_integers = msgspec.json.Decoder(list[int]).decode


class BatchFields:
    """Reads the sources from every record of a batch, with one pass over each payload that is needed."""

    def __init__(
        self,
        batch: Batch,
        sources: Collection[Source],
        payload_reader: PayloadReader,
        masks: Mapping[Source, Callable[[bytes], bytes]] | None = None,
    ) -> None:
        """A `match:` source that is in `masks` searches what its mask leaves of a value."""
        self._masks = masks or {}
        self._batch = batch
        self._payload_reader = payload_reader
        self._columns: dict[Source, Any] = {}
        self.unreadable: Counter[str] = Counter()
        """How many keys and values could not be read, by cause."""
        self.payloads: dict[str, list[bytes]] = {}
        """The keys and the values, decoded, if a source looks into them."""
        for part in ("key", "value"):
            if inside := [it for it in sources if it.part == part and (it.path or it.pattern)]:
                payloads = self.payloads[part] = payload_reader.payloads(batch.records, part, self.unreadable)
                if paths := [source.path for source in inside if source.path]:
                    found = payload_reader.extract(payloads, part, paths, self.unreadable)
                    self._columns.update({source: found[source.path] for source in inside if source.path})
        self._columns.update({source: self._whole(source) for source in sources if not source.path})

    def rows_without(self, source: Source, rows: Sequence[int]) -> list[int]:
        """Those of the rows that have nothing at the source. A field that is null is something."""
        column, absent = self._columns[source], document.NULL if source.path else None
        lacking = [row for row in rows if column[row] is absent]
        if source.part == "header":
            return [
                it for it in lacking if source.header not in dict(headers_of(self._batch.records[it]) or ())
            ]
        return lacking

    def texts(self, source: Source) -> list[bytes | None]:
        column: list[Any] = self._columns[source]
        return document.texts_of(column) if source.path else column

    def keys(self, sources: Sequence[Source]) -> list[Key]:
        """The reservoir of each record, once it is `shortened`."""
        if not sources:
            return [None] * len(self._batch.records)
        keys = self.texts(sources[0])
        if len(sources) > 1:
            keys = _each_distinct(_join_key, list(zip(keys, *map(self.texts, sources[1:]), strict=True)))
        return keys

    def times(self, source: Source | None, format: str | None = None) -> NDArray[np.int64]:
        """Epoch milliseconds or `NO_TIME`, from the source or else the records' timestamps."""
        if source is None:
            stamps = [record.timestamp()[1] for record in self._batch.records]
            return times.from_timestamps(as_array(stamps))
        if format is None and (epochs := self._numbers(source, _integers, np.int64)) is not None:
            return times.from_epochs(epochs)
        return np.array(
            _each_distinct(lambda text: times.parse_ms(text, format), self.texts(source)), np.int64
        )

    def weights(self, source: Source | None) -> NDArray[np.float64]:
        """The source's numbers, NaN where it holds none; without a source, the values' sizes in bytes."""
        if source is None:
            return np.array([len(record.value() or b"") for record in self._batch.records], np.float64)
        if (weights := self._numbers(source, _floats, np.float64)) is not None:
            return weights
        return np.array(_each_distinct(number.as_float, self.texts(source)), np.float64)

    def matches(self, where: Filter) -> NDArray[np.bool_]:
        column = self._columns[where.source]
        fields = list(map(bytes, column)) if where.source.path else column
        return np.fromiter(_each_distinct(where.accepts, fields), np.bool_, len(fields))

    def _numbers(
        self, source: Source, decode: Callable[[bytes], list[Any]], dtype: type[_N]
    ) -> NDArray[_N] | None:
        """A whole column read as one JSON array, or None unless every field is a number of that type."""
        if not source.path:
            return None
        try:
            numbers = decode(b"[%b]" % b",".join(self._columns[source]))
            return np.fromiter(numbers, dtype, len(numbers))
        except (msgspec.DecodeError, OverflowError):
            return None

    def _whole(self, source: Source) -> list[bytes | None]:
        records = self._batch.records
        if source.part == "header":
            return [dict(found).get(source.header) if found else None for found in headers_of_each(records)]
        if source.part == "topic":
            topics: list[bytes | None] = []
            for run in self._batch.runs:
                topics += [run.partition.topic.encode()] * (run.stop - run.start)
            return topics
        if source.pattern:
            mask = self._masks.get(source, bytes)
            return [source.search(mask(value)) for value in self.payloads["value"]]
        return self._payload_reader.keys(records, self.unreadable)


def shorten_keys(keys: list[Key]) -> list[Key]:
    """Apart from `BatchFields.keys`, so that scan can do it once a key and not once a record."""
    if max(map(len, filter(None, keys)), default=0) <= MAX_KEY_BYTES:
        return keys
    return [_digest(key) if key and len(key) > MAX_KEY_BYTES else key for key in keys]


def _each_distinct(function: Callable[[_H], _T], items: Sequence[_H]) -> list[_T]:
    results = {item: function(item) for item in set(items)}
    return list(map(results.__getitem__, items))


def _join_key(payload_reader: tuple[bytes | None, ...]) -> Key:
    return msgspec.json.encode([None if part is None else _key_part(part) for part in payload_reader])


def _key_part(part: bytes) -> str:
    return part.decode() if document.is_text(part) else f"base64:{b64encode(part).decode()}"


def _digest(key: bytes) -> bytes:
    return b"sha256:" + hashlib.sha256(key).hexdigest().encode()
