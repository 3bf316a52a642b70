"""What each field of a key's records looks like: how often it is there, its types, and its values.

Every figure is of the input, not of the sample: `statistics` weighs each record by its probability.
"""

import math
from collections import Counter, defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from kreservoir.core.columns import Floats
from kreservoir.core.estimate import statistics
from kreservoir.core.estimate.statistics import Interval
from kreservoir.core.estimate.strata import Stratum
from kreservoir.core.fields import document, number
from kreservoir.core.fields.filter import Filter
from kreservoir.core.fields.source import Source
from kreservoir.core.formats.message import SampledRecord, SnapshotMessage, raw_headers

MAX_FIELDS = 200
"""Values that use ids as names have a field per record. The most often present ones are kept."""
MAX_VALUES = 8
"""The commonest values of a field that are shown. Numbers of more kinds than this get a histogram."""
MAX_TEXT_BYTES = 200

_FIELDS_READ = 20 * MAX_FIELDS
_TYPES = dict(zip(b'"tfn[{', ("string", "boolean", "boolean", "null", "array", "object"), strict=True))

Rows = Sequence[int] | NDArray[np.intp]
_Place = document.Path | str
"""A path into the value, or a header's name. It is cheaper to make than a `Source`."""


@dataclass
class FieldColumn:
    """One field's cells. `rows` are the places in the sample of the records that have it."""

    rows: list[int] = field(default_factory=list)
    types: list[str] = field(default_factory=list)
    texts: list[bytes | None] = field(default_factory=list)

    def by_type(self) -> dict[str, list[int]]:
        found = defaultdict(list)
        for row, kind in zip(self.rows, self.types, strict=True):
            found[kind].append(row)
        return dict(found)

    def by_text(self) -> dict[bytes, list[int]]:
        found = defaultdict(list)
        for row, text in zip(self.rows, self.texts, strict=True):
            if text is not None:
                found[text].append(row)
        return dict(found)

    @cached_property
    def numbers(self) -> tuple[NDArray[np.intp], Floats]:
        """The rows that hold or spell a number, and those numbers."""
        values = np.array([number.as_float(text) for text in self.texts], float)
        return np.array(self.rows, np.intp)[~np.isnan(values)], values[~np.isnan(values)]


class SampleColumns:
    """A snapshot's records as columns. It may have been filtered, and then stands for what matches."""

    def __init__(self, snapshot: SnapshotMessage, confidence: float = 0.95) -> None:
        # A cut or withheld record shows no fields, which is not the same as having none.
        self.records = [each for each in snapshot.records if not (each.truncated or each.withheld)]
        self.unreadable = len(snapshot.records) - len(self.records)
        self.key = snapshot.key_bytes
        self.probabilities = np.array([record.probability for record in self.records], float)
        self._tail = (1 - confidence) / 2
        sampled = min(snapshot.size, snapshot.seen)
        self._is_whole = len(self.records) == sampled
        self._seen = snapshot.seen if self._is_whole else -(-snapshot.seen * len(self.records) // sampled)

        columns: dict[_Place, FieldColumn] = {}
        for row, record in enumerate(self.records):
            for place, kind, text in _cells(record):
                if (column := columns.get(place)) is None:
                    if len(columns) == _FIELDS_READ:
                        continue
                    column = columns[place] = FieldColumn()
                column.rows.append(row)
                column.types.append(kind)
                column.texts.append(text)
        self.columns = {
            Source("header", header=place) if isinstance(place, str) else Source("value", place): column
            for place, column in columns.items()
        }

    def __len__(self) -> int:
        return len(self.records)

    def stratum(self, rows: Rows, values: Floats | float = 1.0) -> Stratum:
        matches, filled = np.zeros(len(self), bool), np.zeros(len(self))
        at = np.asarray(rows, np.intp)
        matches[at], filled[at] = True, values
        return Stratum(self._seen, self.probabilities, matches, filled)

    def share(self, rows: Rows) -> "Share":
        stratum = self.stratum(rows)
        # Otherwise the whole is estimated too, so that the parts of a field add up to it.
        share = statistics.share_of_all if self._is_whole and stratum.uniform else statistics.share
        figures = share([stratum], self._tail)
        return Share(figures.estimate, figures.low, figures.high, len(rows))

    def median(self, rows: Rows, values: Floats) -> Interval:
        return statistics.percentile([self.stratum(rows, values)], 0.5, self._tail)


@dataclass(frozen=True, slots=True)
class Share:
    """A fraction of the records, and its interval."""

    estimate: float | None
    low: float | None
    high: float | None
    matches: int


@dataclass(frozen=True, slots=True)
class SubsetShare:
    """Some of the records: those of a type, with a value, or in a range."""

    label: str
    where: tuple[str, ...]
    """The filters that choose them. Empty if there are none."""
    share: Share


@dataclass(frozen=True, slots=True)
class FieldProfile:
    source: str
    present: Share
    types: list[SubsetShare]
    distinct: int
    """Different values in the sample. The input may have more."""
    commonest: list[SubsetShare]
    histogram: list[SubsetShare]
    """In place of `commonest`, for numbers of many kinds."""
    median: float | None


@dataclass(frozen=True, slots=True)
class Profile:
    fields: list[FieldProfile]
    sampled: int
    unreadable: int
    """Sampled records that are cut or withheld. The shares are of the others."""
    fields_left_out: int


class Subset(NamedTuple):
    """A part, before its share is known."""

    label: str
    where: tuple[str, ...]
    rows: Rows


def profile(snapshot: SnapshotMessage, confidence: float = 0.95) -> Profile:
    """The fields of the values, in the order they first appear, and then the headers."""
    sample = SampleColumns(snapshot, confidence)
    sources = commonest_fields([sample])
    fields = [_profile(sample, source) for source in sources]
    return Profile(fields, len(sample), sample.unreadable, len(sample.columns) - len(sources))


def commonest_fields(samples: Sequence[SampleColumns]) -> list[Source]:
    counts: Counter[Source] = Counter()
    for sample in samples:
        counts.update({source: len(column.rows) for source, column in sample.columns.items()})
    kept = {source for source, _ in counts.most_common(MAX_FIELDS)}
    return sorted((source for source in counts if source in kept), key=lambda source: source.part != "value")


def value_subset(source: Source, text: bytes, rows: Rows) -> Subset:
    label = text[:MAX_TEXT_BYTES].decode(errors="backslashreplace")
    if len(text) > MAX_TEXT_BYTES:
        return Subset(f"{label}…", (), rows)
    return Subset(label, (str(Filter(source, "=", label)),) if document.is_text(text) else (), rows)


def bin_subsets(
    source: Source, edges: Sequence[float], rows: NDArray[np.intp], values: Floats
) -> list[Subset]:
    return [
        Subset(
            f"{format_number(low)} to {format_number(high)}",
            (f"{source}>={format_number(low)}", f"{source}<{format_number(high)}"),
            rows[(values >= low) & (values < high)],
        )
        for low, high in pairwise(edges)
    ]


def format_number(value: float) -> str:
    return repr(float(value)).removesuffix(".0")


def bin_edges(values: Floats, cells: int) -> list[float]:
    """Round edges that cover the numbers among so many cells. Empty unless a histogram suits them."""
    if 2 * len(values) <= cells or len(np.unique(values)) <= MAX_VALUES:
        return []
    low, middle, high = (float(x) for x in np.quantile(values, [0, 0.5, 1], method="lower"))
    # Such numbers are ids, whose last digits a float does not hold.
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


def _profile(sample: SampleColumns, source: Source) -> FieldProfile:
    def parts(subsets: Sequence[Subset]) -> list[SubsetShare]:
        return [SubsetShare(label, where, sample.share(rows)) for label, where, rows in subsets]

    def weight(rows: Sequence[int]) -> float:
        return float(np.sum(1 / sample.probabilities[rows]))

    column = sample.columns[source]
    texts, (rows, numbers) = column.by_text(), column.numbers
    edges = bin_edges(numbers, sum(map(len, texts.values())))
    commonest = [] if edges else sorted(texts, key=lambda text: -weight(texts[text]))[:MAX_VALUES]
    types = sorted(column.by_type().items(), key=lambda pair: -weight(pair[1]))
    return FieldProfile(
        source=str(source),
        present=sample.share(column.rows),
        types=parts([Subset(kind, (), held) for kind, held in types]),
        distinct=len(texts),
        commonest=parts([value_subset(source, text, texts[text]) for text in commonest]),
        histogram=parts(bin_subsets(source, edges, rows, numbers)),
        median=sample.median(rows, numbers).estimate if edges else None,
    )


def _cells(record: SampledRecord) -> Iterator[tuple[_Place, str, bytes | None]]:
    for path, leaf in document.leaves(bytes(record.raw_value)):
        yield path, _TYPES.get(leaf[0], "number"), document.text_of(leaf)
    for name, text in dict(raw_headers(record)).items():
        kind = "null" if text is None else "string" if document.is_text(text) else "binary"
        yield name, kind, text
