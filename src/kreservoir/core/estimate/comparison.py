"""Finds the fields that differ between two samples by more than chance.

Each field is split in several ways: is it present, is it of this type, is it this value, is it at least this
number. Fisher's exact test compares each split, and the Mann-Whitney test compares a number's distribution.
The splits are chosen from both samples together, so the choice favours no difference. Bonferroni's correction
allows for a field's tests and Holm's for the number of fields, so two samples of one stream report any
difference at all with probability at most `1 - confidence`.

The tests compare the streams, not the records that the streams have produced so far: two keys of five records
each are both known exactly, and may still differ only by chance.
"""

import math
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass
from statistics import NormalDist
from typing import Literal, NamedTuple

import numpy as np

from kreservoir.core.columns import Floats
from kreservoir.core.estimate import profile
from kreservoir.core.estimate.distributions import chance_of_at_least
from kreservoir.core.estimate.profile import FieldColumn, SampleColumns, Share, Subset
from kreservoir.core.fields.source import Source
from kreservoir.core.formats.message import SnapshotMessage

_MIN_RECORDS = 4
"""A split needs this many records on each side, over both samples, to be worth the correction for it."""
_MAX_TESTED_VALUES = 20
_SPLIT_QUANTILES = (0.05, 0.25, 0.5, 0.75, 0.9, 0.97)


@dataclass(frozen=True, slots=True)
class Contrast:
    """The share that one subset of the records has in each of the two samples."""

    label: str
    where: tuple[str, ...]
    first: Share
    second: Share


@dataclass(frozen=True, slots=True)
class FieldDifference:
    source: str
    differs: bool
    p_value: float
    """The chance that two equal streams would show as large a difference in any field."""
    expected: Literal["key", "time"] | None
    """Why the difference is no surprise: the field holds the key itself, or only grows with time."""
    largest: Contrast
    """The split with the smallest p-value."""
    contrasts: list[Contrast]
    """The commonest values or a histogram, if the field differs."""


@dataclass(frozen=True, slots=True)
class Comparison:
    fields: list[FieldDifference]
    """The fields, with the most significant difference first."""
    sampled: tuple[int, int]
    fields_left_out: int = 0
    """The number of fields that were not compared, because only the commonest are."""


class _Side(NamedTuple):
    sample: SampleColumns
    column: FieldColumn


_Split = tuple[Subset, Subset]
"""The records that meet one condition, in the first sample and in the second."""


def compare(first: SnapshotMessage, second: SnapshotMessage, confidence: float = 0.95) -> Comparison:
    samples = SampleColumns(first, confidence), SampleColumns(second, confidence)
    sizes = len(samples[0]), len(samples[1])
    if not all(sizes):
        return Comparison([], sizes)

    tested = []
    for source in profile.commonest_fields(samples):
        a, b = (_Side(sample, sample.columns.get(source, FieldColumn())) for sample in samples)
        tested.append((*_test_field(source, a, b), source, a, b))
    tested.sort(key=lambda result: result[0])

    fields, p_value = [], 0.0
    for position, (uncorrected, split, source, a, b) in enumerate(tested):
        p_value = max(p_value, min(1.0, uncorrected * (len(tested) - position)))
        differs = p_value <= 1 - confidence
        largest = _contrast(split, a, b)
        contrasts = [_contrast(shown, a, b) for shown in _splits_to_show(source, a, b)] if differs else []
        expected = _why_expected(a, b) if differs else None
        fields.append(FieldDifference(str(source), differs, p_value, expected, largest, contrasts))
    fields.sort(key=lambda field: (not field.differs, field.expected is not None))
    return Comparison(fields, sizes, len(samples[0].columns | samples[1].columns) - len(fields))


def _test_field(source: Source, a: _Side, b: _Side) -> tuple[float, _Split]:
    """Return the field's p-value, corrected for its number of tests, and its most significant split."""
    total = len(a.sample) + len(b.sample)
    present = Subset("present", (), a.column.rows), Subset("present", (), b.column.rows)
    distinct: dict[tuple[bytes, ...], _Split] = {}
    for split in (present, *_splits_to_test(source, a, b)):
        if _MIN_RECORDS <= len(split[0].rows) + len(split[1].rows) <= total - _MIN_RECORDS:
            # Many splits select the same records, such as a field's presence and its only type.
            distinct.setdefault(tuple(np.asarray(x.rows, np.intp).tobytes() for x in split), split)
    if not distinct:
        return 1.0, present
    splits = list(distinct.values())
    p_values = [_fisher(split, a, b) for split in splits]
    most_significant = splits[p_values.index(min(p_values))]
    p_values += _mann_whitney(a, b)
    return min(p_values) * len(p_values), most_significant


def _splits_to_test(source: Source, a: _Side, b: _Side) -> Iterator[_Split]:
    yield from _splits_by_value(source, a, b, _MAX_TESTED_VALUES)
    for kind in a.column.rows_by_type | b.column.rows_by_type:
        x, y = (Subset(f"of type {kind}", (), side.column.rows_by_type.get(kind, [])) for side in (a, b))
        yield x, y
    numbers = a.column.numbers, b.column.numbers
    pooled = np.concatenate([values for _, values in numbers])
    if len(np.unique(pooled)) > 2:
        for low in np.unique(np.quantile(pooled, _SPLIT_QUANTILES, method="higher")):
            text = profile.format_number(low)
            x, y = (Subset(f"{text} or more", (f"{source}>={text}",), rows[v >= low]) for rows, v in numbers)
            yield x, y


def _splits_by_value(source: Source, a: _Side, b: _Side, max_values: int) -> Iterator[_Split]:
    pooled = Counter(text for side in (a, b) for text in side.column.texts if text is not None)
    for text, _ in pooled.most_common(max_values):
        x, y = profile.value_subsets(source, text, [a.column, b.column])
        yield x, y


def _splits_to_show(source: Source, a: _Side, b: _Side) -> Iterator[_Split]:
    if edges := profile.bin_edges([a.column, b.column]):
        return zip(*(profile.bin_subsets(source, edges, side.column) for side in (a, b)), strict=True)
    return _splits_by_value(source, a, b, profile.MAX_VALUES)


def _contrast(split: _Split, a: _Side, b: _Side) -> Contrast:
    x, y = split
    return Contrast(x.label, x.where, a.sample.share(x.rows), b.sample.share(y.rows))


def _fisher(split: _Split, a: _Side, b: _Side) -> float:
    (share_a, size_a), (share_b, size_b) = sorted(
        _mean_and_size(side.sample.probabilities, side.sample.stratum(subset.rows).values)
        for side, subset in zip((a, b), split, strict=True)
    )
    # The two counts are rounded towards each other, so that rounding never creates a difference.
    n_a, n_b = math.floor(size_a + 1e-6), math.floor(size_b + 1e-6)
    fewer, more = math.ceil(share_a * n_a - 1e-6), math.floor(share_b * n_b + 1e-6)
    return min(1.0, 2 * chance_of_at_least(more, n_b, fewer + more, n_a + n_b))


def _mann_whitney(a: _Side, b: _Side) -> list[float]:
    """Return one p-value, or none if the ranks are too few or too tied for their mean to be normal."""
    (rows_a, values_a), (rows_b, values_b) = a.column.numbers, b.column.numbers
    _, indexes, ties = np.unique(
        np.concatenate([values_a, values_b]), return_inverse=True, return_counts=True
    )
    if min(len(rows_a), len(rows_b)) < _MIN_RECORDS or ties.max() > len(indexes) / 3:
        return []
    weights = 1 / np.concatenate([a.sample.probabilities[rows_a], b.sample.probabilities[rows_b]])
    for side in (weights[: len(rows_a)], weights[len(rows_a) :]):
        side *= len(side) / side.sum()
    mass = np.bincount(indexes, weights) / len(indexes)
    ranks = (np.cumsum(mass) - mass / 2)[indexes]
    mean_a, size_a = _mean_and_size(a.sample.probabilities[rows_a], ranks[: len(rows_a)])
    mean_b, size_b = _mean_and_size(b.sample.probabilities[rows_b], ranks[len(rows_a) :])
    # Ranks without ties are uniform, whose variance is 1/12. Ties only lower it.
    return [2 * NormalDist().cdf(-abs(mean_a - mean_b) / math.sqrt((1 / size_a + 1 / size_b) / 12))]


def _mean_and_size(probabilities: Floats, x: Floats) -> tuple[float, float]:
    """Return the weighted mean of x, and the size of a uniform sample that would be equally precise."""
    weights = 1 / probabilities
    weights /= weights.sum()
    mean = float(weights @ x)
    size = 1 / float(weights @ weights)
    # Kish's effective sample size is too large if the weights are correlated with x.
    if (variance := float(weights**2 @ (x - mean) ** 2)) > 1e-20:
        size = min(size, float(weights @ (x - mean) ** 2) / variance)
    return min(1.0, mean), max(1.0, size)


def _why_expected(a: _Side, b: _Side) -> Literal["key", "time"] | None:
    if all(set(side.column.texts) == {side.sample.key} for side in (a, b)):
        return "key"
    return "time" if _grows_with_time(a) and _grows_with_time(b) else None


def _grows_with_time(side: _Side) -> bool:
    rows, values = side.column.numbers
    if len(rows) < 2 * _MIN_RECORDS or len(np.unique(values)) < len(values) / 2:
        return False
    records = [side.sample.records[row] for row in rows]
    by_time = np.lexsort(([record.offset for record in records], [record.timestamp for record in records]))
    by_value = np.argsort(values, kind="stable")
    return bool(np.corrcoef(np.argsort(by_time), np.argsort(by_value))[0, 1] > 0.95)
