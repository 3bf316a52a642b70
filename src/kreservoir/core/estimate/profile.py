"""Describes each field of a key's records: how often it is present, its types, and its values.

Every share is an estimate for the input, not a count of the sample: records are weighted by 1 / probability.
"""

import math
import re
from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from itertools import pairwise
from typing import NamedTuple, TypeVar

import numpy as np
from numpy.typing import NDArray

from kreservoir.core.columns import Floats
from kreservoir.core.estimate import statistics
from kreservoir.core.estimate.question import is_non_number
from kreservoir.core.estimate.strata import Stratum
from kreservoir.core.fields import connect, document, number
from kreservoir.core.fields.filter import Filter
from kreservoir.core.fields.source import Source
from kreservoir.core.formats.message import SampledRecord, SnapshotMessage, raw_headers

MAX_FIELDS = 200
"""Values that use ids as field names have a new field per record, so only the commonest fields are kept."""
MAX_VALUES = 8
"""How many of a field's commonest values are shown. A field with more distinct numbers gets a histogram."""
MAX_TEXT_BYTES = 200

_MAX_FIELDS_READ = 20 * MAX_FIELDS

T = TypeVar("T")
Rows = Sequence[int] | NDArray[np.intp]
"""The positions of some records in a sample."""


@dataclass
class FieldColumn:
    """One field of a sample. `rows` are the records that have the field, and `texts` are their values."""

    rows: list[int] = field(default_factory=list)
    texts: list[bytes | None] = field(default_factory=list)
    rows_by_type: dict[str, list[int]] = field(default_factory=dict)
    rows_by_text: dict[bytes, list[int]] = field(default_factory=dict)

    def add(self, row: int, kind: str, text: bytes | None) -> None:
        self.rows.append(row)
        self.texts.append(text)
        self.rows_by_type.setdefault(kind, []).append(row)
        if text is not None:
            self.rows_by_text.setdefault(text, []).append(row)

    @cached_property
    def numbers(self) -> tuple[NDArray[np.intp], Floats]:
        """The rows whose value is a number or a string that holds one, and those numbers."""
        values = np.array([number.as_float(text) for text in self.texts], float)
        return np.array(self.rows, np.intp)[~np.isnan(values)], values[~np.isnan(values)]

    @cached_property
    def spellings(self) -> dict[float | None, set[bytes]]:
        """The texts in which each number is written."""
        found: dict[float | None, set[bytes]] = {}
        for text in self.rows_by_text:
            if (value := number.as_float(text)) is not None:
                found.setdefault(value, set()).add(text)
        return found


class SampleColumns:
    """A snapshot's records as columns. If the snapshot was filtered, they stand for the matching input."""

    def __init__(self, snapshot: SnapshotMessage, confidence: float = 0.95) -> None:
        # A truncated or withheld record shows no fields, which is not the same as having none.
        self.records = [record for record in snapshot.records if not (record.truncated or record.withheld)]
        self.key = snapshot.key_bytes
        self.probabilities = np.array([record.probability for record in self.records], float)
        self.tail = (1 - confidence) / 2
        sampled = min(snapshot.size, snapshot.seen)
        self._is_whole = len(self.records) == sampled
        self._seen = snapshot.seen if self._is_whole else -(-snapshot.seen * len(self.records) // sampled)

        # Fields are first keyed by their path or header name, which is cheaper to make than a `Source`.
        columns: dict[document.Path | str, FieldColumn] = defaultdict(FieldColumn)
        for row, record in enumerate(self.records):
            for name, kind, text in _cells(record):
                if len(columns) < _MAX_FIELDS_READ or name in columns:
                    columns[name].add(row, kind, text)
        self.columns = {
            Source("header", header=name) if isinstance(name, str) else Source("value", name): column
            for name, column in columns.items()
        }

    def __len__(self) -> int:
        return len(self.records)

    def stratum(self, rows: Rows, values: Floats | float = 1.0) -> Stratum:
        matches, filled = np.zeros(len(self), bool), np.zeros(len(self))
        indexes = np.asarray(rows, np.intp)
        matches[indexes], filled[indexes] = True, values
        return Stratum(self._seen, self.probabilities, matches, filled)

    def share(self, rows: Rows) -> "Share":
        stratum = self.stratum(rows)
        # A filtered or weighted sample estimates the denominator too, so that a field's shares add up.
        share = statistics.share_of_all if self._is_whole and stratum.uniform else statistics.share
        estimate, low, high, _ = share([stratum], self.tail)
        return Share(estimate, low, high, len(rows))


@dataclass(frozen=True, slots=True)
class Share:
    """A fraction of the records, its confidence interval, and the number of sampled records that match."""

    estimate: float | None
    low: float | None
    high: float | None
    matches: int


@dataclass(frozen=True, slots=True)
class SubsetShare:
    """The share of the records whose field has one type, has one value, or lies in one range."""

    label: str
    where: tuple[str, ...]
    """The `--where` filters that select these records. It is empty if no filter can select them."""
    share: Share


@dataclass(frozen=True, slots=True)
class FieldProfile:
    source: str
    present: Share
    types: list[SubsetShare]
    distinct: int
    """The number of different values in the sample. The input may have more."""
    commonest: list[SubsetShare]
    histogram: list[SubsetShare]
    """A field with many different numbers has a histogram in place of `commonest`."""
    median: float | None
    not_numbers: int
    """The number of sampled values that the histogram and the median leave out, as they are not numbers."""


@dataclass(frozen=True, slots=True)
class Profile:
    fields: list[FieldProfile]
    sampled: int
    unreadable: int
    """The number of sampled records that are truncated or withheld. The shares leave them out."""
    fields_left_out: int


class Subset(NamedTuple):
    """The records that a `SubsetShare` is computed from."""

    label: str
    where: tuple[str, ...]
    rows: Rows


def profile(snapshot: SnapshotMessage, confidence: float = 0.95) -> Profile:
    """Describe the fields of the values, in the order they first appear, and then the headers."""
    sample = SampleColumns(snapshot, confidence)
    sources = commonest_fields([sample])
    fields = [_profile_field(sample, source) for source in sources]
    return Profile(
        fields, len(sample), len(snapshot.records) - len(sample), len(sample.columns) - len(sources)
    )


def commonest_fields(samples: Sequence[SampleColumns]) -> list[Source]:
    counts: Counter[Source] = Counter()
    for sample in samples:
        counts.update({source: len(column.rows) for source, column in sample.columns.items()})
    kept = {source for source, _ in counts.most_common(MAX_FIELDS)}
    return sorted((source for source in counts if source in kept), key=lambda source: source.part != "value")


def value_subsets(source: Source, text: bytes, columns: Sequence[FieldColumn]) -> list[Subset]:
    """Return the records of each column that have this value."""
    label = text[:MAX_TEXT_BYTES].decode(errors="backslashreplace")
    where: tuple[str, ...] = ()
    if len(text) > MAX_TEXT_BYTES:
        label += "…"
    elif document.is_text(text):
        # `=1234` would also select 01234 and 1234.0, and `is` never matches a JSON number.
        value = number.as_float(text)
        is_ambiguous = any(column.spellings.get(value, {text}) != {text} for column in columns)
        exact = Filter(source, "~", f"^{re.escape(label)}$")
        where = (str(exact if is_ambiguous else Filter(source, "=", label)),)
    return [Subset(label, where, column.rows_by_text.get(text, [])) for column in columns]


def bin_subsets(source: Source, edges: Sequence[float], column: FieldColumn) -> Iterator[Subset]:
    rows, values = column.numbers
    for low, high in pairwise(edges):
        start, end = format_number(low), format_number(high)
        where = (f"{source}>={start}", f"{source}<{end}")
        yield Subset(f"{start} to {end}", where, rows[(values >= low) & (values < high)])


def format_number(value: float) -> str:
    return repr(float(value)).removesuffix(".0")


def bin_edges(columns: Sequence[FieldColumn]) -> list[float]:
    """Return round bin edges that cover the columns' numbers, or no edges if a histogram would not suit."""
    values = np.concatenate([column.numbers[1] for column in columns])
    present = sum(text is not None for column in columns for text in column.texts)
    if 2 * len(values) <= present or len(np.unique(values)) <= MAX_VALUES:
        return []
    low, middle, high = (float(x) for x in np.quantile(values, [0, 0.5, 1], method="lower"))
    # Numbers this large or this close together are ids, whose last digits a float does not hold.
    if max(-low, high) >= 2**53 or high - low <= max(1e-12 * max(-low, high), 1e-200):
        return []
    if low >= 0 and high > 12 * middle > 0:
        # With a long tail, bins of one width would put nearly everything in the first.
        least = max(float(values[values > 0].min()), high / 1e9)
        decades = range(math.floor(math.log10(least)), math.floor(math.log10(high)) + 2)
        edges = [float(f"{m}e{e}") for e in decades for m in ((1, 2, 5) if len(decades) <= 6 else (1,))]
        start = max((edge for edge in edges if edge <= least), default=edges[0])
        edges = [0.0] * (low < start) + [edge for edge in edges if edge >= start]
    else:
        power = math.floor(math.log10((high - low) / 10))
        step = next(m for m in (1, 2, 5, 10) if (high - low) / (m * 10.0**power) <= 12)
        first = math.floor(low / (step * 10.0**power)) - 1
        edges = [float(f"{(first + i) * step}e{power}") for i in range(17)]
        edges = edges[max(i for i, edge in enumerate(edges) if edge <= low) :]
    return edges[: sum(edge <= high for edge in edges) + 1]


def _profile_field(sample: SampleColumns, source: Source) -> FieldProfile:
    def shares(subsets: Iterable[Subset]) -> list[SubsetShare]:
        return [SubsetShare(label, where, sample.share(rows)) for label, where, rows in subsets]

    def commonest_first(rows_by: dict[T, list[int]]) -> list[tuple[T, list[int]]]:
        return sorted(rows_by.items(), key=lambda item: -float(np.sum(1 / sample.probabilities[item[1]])))

    column = sample.columns[source]
    edges = bin_edges([column])
    commonest = [] if edges else commonest_first(column.rows_by_text)[:MAX_VALUES]
    median = statistics.percentile([sample.stratum(*column.numbers)], 0.5, sample.tail) if edges else None
    return FieldProfile(
        source=str(source),
        present=sample.share(column.rows),
        types=shares(Subset(kind, (), rows) for kind, rows in commonest_first(column.rows_by_type)),
        distinct=len(column.rows_by_text),
        commonest=shares(value_subsets(source, text, [column])[0] for text, _ in commonest),
        histogram=shares(bin_subsets(source, edges, column)),
        median=median.estimate if median else None,
        not_numbers=sum(map(is_non_number, column.texts)) if edges else 0,
    )


def _cells(record: SampledRecord) -> Iterator[tuple[document.Path | str, str, bytes | None]]:
    for path, leaf in document.leaves(connect.decode(bytes(record.raw_value))):
        yield path, document.type_of(leaf), document.text_of(leaf)
    for name, text in dict(raw_headers(record)).items():
        kind = "null" if text is None else "string" if document.is_text(text) else "binary"
        yield name, kind, text
