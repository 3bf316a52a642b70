"""Which fields differ between two samples by more than chance.

A field is asked several yes-or-no questions: is it there, is it of this type, is it this value, is it below
this number. Each is answered by Fisher's exact test, and a number's whole distribution by Mann and Whitney's.
The questions are chosen from both samples pooled, so choosing them favours no difference. Bonferroni's
correction allows for a field's questions and Holm's for the number of fields, so two samples of one stream
raise any alarm at all with probability at most `1 - confidence`.

The streams are compared, not the records that they have produced so far: two keys of five records each are
both known exactly, and still differ only by chance.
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
from kreservoir.core.estimate.distributions import at_least
from kreservoir.core.estimate.profile import FieldColumn, Rows, SampleColumns, Share, Subset
from kreservoir.core.fields.source import Source
from kreservoir.core.formats.message import SnapshotMessage

_FEWEST = 4
"""Records on each side of a question, in both samples together, for it to be worth the correction."""
_MOST_VALUES = 20
_CUTS = (0.05, 0.25, 0.5, 0.75, 0.9, 0.97)


@dataclass(frozen=True, slots=True)
class Contrast:
    """The share of some records in each of the two samples."""

    label: str
    where: tuple[str, ...]
    first: Share
    second: Share


@dataclass(frozen=True, slots=True)
class FieldDifference:
    source: str
    differs: bool
    p_value: float
    """The chance of so great a difference in any field of equal streams."""
    expected: Literal["key", "time"] | None
    """The field holds the key itself, or only runs with time, so its difference is no news."""
    largest: Contrast
    """The question whose answers differ most surely."""
    contrasts: list[Contrast]
    """The commonest values or a histogram. Only for a field that differs."""


@dataclass(frozen=True, slots=True)
class Comparison:
    fields: list[FieldDifference]
    """The surest difference first."""
    sampled: tuple[int, int]


class _Side(NamedTuple):
    sample: SampleColumns
    column: FieldColumn


_Question = tuple[Subset, Subset]


def compare(first: SnapshotMessage, second: SnapshotMessage, confidence: float = 0.95) -> Comparison:
    samples = SampleColumns(first, confidence), SampleColumns(second, confidence)
    sizes = len(samples[0]), len(samples[1])
    if not all(sizes):
        return Comparison([], sizes)

    tested = []
    for source in profile.commonest_fields(samples):
        a, b = (_Side(sample, sample.columns.get(source, FieldColumn())) for sample in samples)
        tested.append((*_test(source, a, b), source, a, b))
    tested.sort(key=lambda each: each[0])

    fields, p_value = [], 0.0
    for place, (own, question, source, a, b) in enumerate(tested):
        p_value = max(p_value, min(1.0, own * (len(tested) - place)))
        differs = p_value <= 1 - confidence
        contrasts = [_contrast(each, a, b) for each in _outline(source, a, b)] if differs else []
        expected = _expected(a, b) if differs else None
        fields.append(
            FieldDifference(str(source), differs, p_value, expected, _contrast(question, a, b), contrasts)
        )
    fields.sort(key=lambda each: (not each.differs, each.expected is not None))
    return Comparison(fields, sizes)


def _test(source: Source, a: _Side, b: _Side) -> tuple[float, _Question]:
    """The field's p-value, allowing for its own questions, and the most telling of them."""
    total = len(a.sample) + len(b.sample)
    present = Subset("present", (), a.column.rows), Subset("present", (), b.column.rows)
    questions: dict[tuple[bytes, ...], _Question] = {}
    for question in (present, *_questions(source, a, b)):
        if _FEWEST <= len(question[0].rows) + len(question[1].rows) <= total - _FEWEST:
            # Many ask the same, as do a field's presence and its only type.
            questions.setdefault(tuple(np.asarray(x.rows, np.intp).tobytes() for x in question), question)
    if not questions:
        return 1.0, present
    asked = list(questions.values())
    p_values = [_fisher(a.sample, x.rows, b.sample, y.rows) for x, y in asked]
    telling = asked[p_values.index(min(p_values))]
    p_values += _mann_whitney(a, b)
    return min(p_values) * len(p_values), telling


def _questions(source: Source, a: _Side, b: _Side) -> Iterator[_Question]:
    yield from _common_values(source, a, b, _MOST_VALUES)
    types = a.column.by_type(), b.column.by_type()
    for kind in types[0] | types[1]:
        x, y = (Subset(f"of type {kind}", (), each.get(kind, [])) for each in types)
        yield x, y
    numbers = a.column.numbers, b.column.numbers
    pooled = np.concatenate([values for _, values in numbers])
    if len(np.unique(pooled)) > 2:
        for cut in np.unique(np.quantile(pooled, _CUTS, method="higher")):
            bound = profile.format_number(cut)
            x, y = (Subset(f"{bound} or more", (f"{source}>={bound}",), at[v >= cut]) for at, v in numbers)
            yield x, y


def _common_values(source: Source, a: _Side, b: _Side, most: int) -> Iterator[_Question]:
    texts = a.column.by_text(), b.column.by_text()
    pooled = Counter(text for side in (a, b) for text in side.column.texts if text is not None)
    for text, _ in pooled.most_common(most):
        x, y = (profile.value_subset(source, text, each.get(text, [])) for each in texts)
        yield x, y


def _outline(source: Source, a: _Side, b: _Side) -> list[_Question]:
    numbers = a.column.numbers, b.column.numbers
    cells = sum(text is not None for side in (a, b) for text in side.column.texts)
    if edges := profile.bin_edges(np.concatenate([values for _, values in numbers]), cells):
        x, y = (profile.bin_subsets(source, edges, *each) for each in numbers)
        return list(zip(x, y, strict=True))
    return list(_common_values(source, a, b, profile.MAX_VALUES))


def _contrast(question: _Question, a: _Side, b: _Side) -> Contrast:
    x, y = question
    return Contrast(x.label, x.where, a.sample.share(x.rows), b.sample.share(y.rows))


def _fisher(a: SampleColumns, rows_a: Rows, b: SampleColumns, rows_b: Rows) -> float:
    (share_a, size_a), (share_b, size_b) = sorted(
        _effective(sample.probabilities, sample.stratum(rows).values)
        for sample, rows in ((a, rows_a), (b, rows_b))
    )
    # Rounded towards each other, so that rounding never makes a difference.
    n_a, n_b = math.floor(size_a + 1e-6), math.floor(size_b + 1e-6)
    fewer, more = math.ceil(share_a * n_a - 1e-6), math.floor(share_b * n_b + 1e-6)
    return min(1.0, 2 * at_least(more, n_b, fewer + more, n_a + n_b))


def _mann_whitney(a: _Side, b: _Side) -> list[float]:
    """No p-value unless the ranks are spread enough for their mean to be normal."""
    (rows_a, values_a), (rows_b, values_b) = a.column.numbers, b.column.numbers
    _, places, ties = np.unique(np.concatenate([values_a, values_b]), return_inverse=True, return_counts=True)
    if min(len(rows_a), len(rows_b)) < _FEWEST or ties.max() > len(places) / 3:
        return []
    weights = 1 / np.concatenate([a.sample.probabilities[rows_a], b.sample.probabilities[rows_b]])
    for side in (weights[: len(rows_a)], weights[len(rows_a) :]):
        side *= len(side) / side.sum()
    mass = np.bincount(places, weights) / len(places)
    ranks = (np.cumsum(mass) - mass / 2)[places]
    mean_a, size_a = _effective(a.sample.probabilities[rows_a], ranks[: len(rows_a)])
    mean_b, size_b = _effective(b.sample.probabilities[rows_b], ranks[len(rows_a) :])
    # Ranks without ties are uniform, whose variance is 1/12. Ties only lower it.
    return [2 * NormalDist().cdf(-abs(mean_a - mean_b) / math.sqrt((1 / size_a + 1 / size_b) / 12))]


def _effective(probabilities: Floats, x: Floats) -> tuple[float, float]:
    """The weighted mean of x, and the size of a uniform sample that would know it as well."""
    weights = 1 / probabilities
    weights /= weights.sum()
    mean = float(weights @ x)
    size = 1 / float(weights @ weights)
    # Kish's size is too large where the weights go with x.
    if (variance := float(weights**2 @ (x - mean) ** 2)) > 1e-20:
        size = min(size, float(weights @ (x - mean) ** 2) / variance)
    return min(1.0, mean), max(1.0, size)


def _expected(a: _Side, b: _Side) -> Literal["key", "time"] | None:
    if all(set(side.column.texts) == {side.sample.key} for side in (a, b)):
        return "key"
    return "time" if _runs_with_time(a) and _runs_with_time(b) else None


def _runs_with_time(side: _Side) -> bool:
    rows, values = side.column.numbers
    if len(rows) < 2 * _FEWEST or len(np.unique(values)) < len(values) / 2:
        return False
    records = [side.sample.records[row] for row in rows]
    by_time = np.lexsort(([each.offset for each in records], [each.timestamp for each in records]))
    by_value = np.argsort(values, kind="stable")
    return bool(np.corrcoef(np.argsort(by_time), np.argsort(by_value))[0, 1] > 0.95)
