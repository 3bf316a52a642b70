"""Questions about the input, answered from snapshots. `statistics` has the arithmetic."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Literal, NamedTuple

import numpy as np

from kreservoir.core.errors import BadSettings
from kreservoir.core.estimate import statistics
from kreservoir.core.estimate.parts import is_lost, parts_of
from kreservoir.core.estimate.statistics import Stratum
from kreservoir.core.fields import number
from kreservoir.core.fields.filter import Filter
from kreservoir.core.fields.source import Source
from kreservoir.core.formats.message import Message, SampledRecord

_PERCENTILE = re.compile(r"p(100|[0-9]{1,2}(\.[0-9]+)?)")


@dataclass(frozen=True, slots=True)
class Estimate:
    """A figure and its confidence interval. Each of the three is None where the sample cannot tell."""

    estimate: float | None
    low: float | None
    high: float | None
    matches: int
    """The sampled records behind the figure."""
    missing: int
    """Sampled records that were left out of it, because a value was absent, cut, redacted or not a number."""
    unreached: int
    """Input records that a weighted sample clearly does not stand for. Usually 0."""


@dataclass(frozen=True, slots=True)
class Question:
    stat: Literal["count", "sum", "mean"] | float
    """A percentile is its share, from 0 to 1."""
    source: Source | None
    filters: tuple[Filter, ...]
    confidence: float

    @classmethod
    def parse(
        cls, stat: str, source: str | None = None, where: str | Sequence[str] = (), confidence: float = 0.95
    ) -> "Question":
        """Raises `BadSettings`."""
        parsed = _parse_stat(stat)
        if source is None and parsed != "count":
            raise BadSettings(f"{stat} needs a source that holds a number, such as `{stat} value:total`")
        if not 0 < confidence < 1:
            raise BadSettings(f"the confidence must be between 0 and 1, such as 0.95, not {confidence}")
        filters = tuple(map(Filter.parse, [where] if isinstance(where, str) else where))
        return cls(parsed, None if source is None else Source.parse(source), filters, confidence)

    def answer(self, snapshots: Sequence[Message]) -> Estimate:
        """One figure over all the snapshots, which must be of different keys in one sampler's window."""
        samples = {(snapshot.sampler, snapshot.generation, snapshot.window) for snapshot in snapshots}
        if len(samples) > 1 or len({snapshot.key_bytes for snapshot in snapshots}) < len(snapshots):
            raise ValueError("only different keys of one window can be added; others may share records")
        if any(len(snapshot.records) != min(snapshot.size, snapshot.seen) for snapshot in snapshots):
            raise ValueError("a snapshot lacks some of its records: join its parts first")

        readings = [[self._read(record) for record in snapshot.records] for snapshot in snapshots]
        strata = list(map(_stratum, snapshots, readings))
        missing = sum(reading is _MISSING for each in readings for reading in each)
        tail = (1 - self.confidence) / 2
        match self.stat:
            case "count" if self.source is None and not self.filters:
                seen = sum(snapshot.seen for snapshot in snapshots)
                return Estimate(seen, seen, seen, sum(map(len, readings)), missing=0, unreached=0)
            case "count":
                interval = statistics.count(strata, tail)
                if missing:  # Any of them may have matched.
                    widest = [
                        replace(
                            stratum, matches=np.array([reading is not _EXCLUDED for reading in each], bool)
                        )
                        for stratum, each in zip(strata, readings, strict=True)
                    ]
                    interval = interval._replace(high=statistics.count(widest, tail).high)
            case "sum":
                interval = statistics.total(strata, tail)
            case "mean":
                interval = statistics.mean(strata, tail, of_all=not self.filters and not missing)
            case share:
                interval = statistics.percentile(strata, share, tail)
        matches = sum(int(stratum.matches.sum()) for stratum in strata)
        if missing and not matches and self.stat == "sum":
            interval = statistics.Interval(None)
        return Estimate(*interval, matches, missing, sum(stratum.unreached for stratum in strata))

    def absent(self, snapshots: Sequence[Message]) -> list[Source]:
        """The sources that no sampled record has, which are more often mistyped than rare."""
        sources = [*([self.source] if self.source else []), *(condition.source for condition in self.filters)]
        records = [record for snapshot in snapshots for record in snapshot.records]
        return [
            source
            for source in dict.fromkeys(sources)
            if records and all(source.text_of(source.field(*parts_of(record))) is None for record in records)
        ]

    def _read(self, record: SampledRecord) -> "_Reading":
        if self.source is None and not self.filters:
            return _COUNTED
        parts = parts_of(record)
        undecided = False
        for condition in self.filters:
            if is_lost(condition.source, record, parts):
                undecided = True
            elif not condition.matches(*parts):
                return _EXCLUDED
        if undecided or (self.source and is_lost(self.source, record, parts)):
            return _MISSING
        if self.source is None:
            return _COUNTED
        text = self.source.text_of(self.source.field(*parts))
        if self.stat == "count":
            return _EXCLUDED if text is None else _COUNTED
        value = number.finite(text)
        return _MISSING if value is None else _Reading(True, value)


class _Reading(NamedTuple):
    matches: bool
    value: float


_COUNTED, _EXCLUDED, _MISSING = _Reading(True, 1), _Reading(False, 0), _Reading(False, 0)


def _stratum(snapshot: Message, readings: Sequence[_Reading]) -> Stratum:
    return Stratum(
        snapshot.seen,
        np.array([record.probability for record in snapshot.records], float),
        np.array([reading.matches for reading in readings], bool),
        np.array([reading.value for reading in readings], float),
    )


def _parse_stat(text: str) -> Literal["count", "sum", "mean"] | float:
    match text.lower():
        case "count" | "sum" | "mean" as stat:
            return stat
        case "median":
            return 0.5
        case stat if percentile := _PERCENTILE.fullmatch(stat):
            return float(percentile[1]) / 100
    raise BadSettings(
        f"{text!r} is not a statistic: use count, sum, mean, or a percentile such as p50 or p99.9"
    )
