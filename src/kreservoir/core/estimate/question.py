"""Questions about the input, answered from snapshots. `statistics` has the arithmetic."""

import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any, Literal

from kreservoir.core.errors import BadSettings
from kreservoir.core.estimate import statistics
from kreservoir.core.estimate.doubts import Doubt
from kreservoir.core.estimate.ordered import Spill, in_memory
from kreservoir.core.estimate.pool import HIDDEN, Group, Pool, Reading, Verdict
from kreservoir.core.estimate.raw import RawRecord, is_lost, raw_record
from kreservoir.core.estimate.statistics import Interval
from kreservoir.core.fields import number
from kreservoir.core.fields.filter import Filter
from kreservoir.core.fields.source import Source
from kreservoir.core.formats.message import Message, SampledRecord

Stat = Literal["count", "share", "sum", "mean"] | float
"""A percentile is its share, from 0 to 1."""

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
    withheld: int = 0
    """Sampled records whose contents were erased or could not be masked. They still count in `seen`."""
    reliable: bool = True
    """False if the sample cannot support the interval."""
    advice: str | None = None
    """Why not, and the setting that would help."""

    def __setstate__(self, state: list[Any]) -> None:
        """A pickle of release 1 ends at `unreached`. An open end is all that it shows of being unreliable."""
        if len(state) < len(self.__match_args__) and None in state:
            state = [*state, 0, False, Doubt.FEW.value]
        Estimate.__init__(self, *state)


@dataclass(frozen=True, slots=True)
class Question:
    stat: Stat
    source: Source | None
    filters: tuple[Filter, ...]
    confidence: float
    by: Source | None = None

    @classmethod
    def parse(
        cls,
        stat: str,
        source: str | None = None,
        where: str | Sequence[str] = (),
        confidence: float = 0.95,
        by: str | None = None,
    ) -> "Question":
        """Raises `BadSettings`."""
        parsed = _parse_stat(stat)
        if source is None and parsed not in ("count", "share"):
            raise BadSettings(f"{stat} needs a source that holds a number, such as `{stat} value:total`")
        if not 0 < confidence < 1:
            raise BadSettings(f"the confidence must be between 0 and 1, such as 0.95, not {confidence}")
        filters = tuple(map(Filter.parse, [where] if isinstance(where, str) else where))
        if parsed == "share" and not (filters or source or by):
            raise BadSettings("share needs something to match, such as --where 'value:status>=500'")
        of, grouped = (None if text is None else Source.parse(text) for text in (source, by))
        return cls(parsed, of, filters, confidence, grouped)

    def answer(self, snapshots: Sequence[Message]) -> Estimate:
        """One figure over all the snapshots, which must be of different keys in one sampler's window."""
        samples = {(snapshot.sampler, snapshot.generation, snapshot.window) for snapshot in snapshots}
        if len(samples) > 1 or len({snapshot.key_bytes for snapshot in snapshots}) < len(snapshots):
            raise ValueError("only different keys of one window can be added; others may share records")
        if not all(snapshot.whole for snapshot in snapshots):
            raise ValueError("a snapshot lacks some of its records: join its parts first")
        if self.by:
            raise ValueError("a question with groups has a figure for each: use `answers`")
        pool = Pool()
        for snapshot in snapshots:
            pool.add(snapshot, map(self.read, snapshot.records))
        return self.figure(pool, None)

    def absent(self, snapshots: Sequence[Message], among: Iterable[Source] | None = None) -> list[Source]:
        """The sources that no sampled record has, which are more often mistyped than rare."""
        records = [record for snapshot in snapshots for record in snapshot.records]
        return [
            source
            for source in (self.sources if among is None else among)
            if records and all(source.text(*raw_record(record)) is None for record in records)
        ]

    @property
    def sources(self) -> list[Source]:
        return list(
            dict.fromkeys(filter(None, [self.source, *(each.source for each in self.filters), self.by]))
        )

    def read(self, record: SampledRecord) -> Reading:
        if not (self.source or self.filters or self.by):
            return Reading(Verdict.MATCHES, 1, None)
        raw = raw_record(record)
        group: Group = self.by.text(*raw) if self.by else None
        hidden = self.by is not None and is_lost(self.by, record, raw)
        return Reading(*self._judge(record, raw), HIDDEN if hidden else group)

    def groups(self, pool: Pool) -> list[Group]:
        """Those that get a figure. A share is of a group's records, so it has one even with no match."""
        return pool.groups(matching=self.stat != "share") if self.by else [None]

    def figure(self, pool: Pool, group: Group, spill: Spill = in_memory) -> Estimate:
        if self.stat == "count" and not self.sources:
            return Estimate(pool.seen, pool.seen, pool.seen, pool.sampled, 0, 0, pool.withheld)
        strata, tail = pool.strata(group), (1 - self.confidence) / 2
        matches, missing, unreached = pool.tally(group)
        match self.stat:
            case "count" | "share":
                within_group = self.by and (self.filters or self.source)
                share = statistics.share if within_group else statistics.share_of_all
                fraction_or_count = share if self.stat == "share" else statistics.count
                interval = fraction_or_count(strata, tail)
                if missing:  # Any of them may have matched.
                    interval = interval._replace(
                        high=fraction_or_count(pool.strata(group, widest=True), tail).high
                    )
            case "sum" if missing and not matches:
                interval = Interval(None, doubt=Doubt.FEW)
            case "sum":
                interval = statistics.total(strata, tail)
            case "mean":
                interval = statistics.mean(strata, tail, of_all=not (self.filters or self.by or missing))
            case fraction:
                interval = statistics.percentile(strata, fraction, tail, spill)
        estimate, low, high, doubt = interval
        if not matches and doubt and (missing == pool.sampled or pool.sampled == pool.seen):
            doubt = Doubt.NO_VALUE
        advice = doubt.value.format(source=self.source) if doubt else None
        return Estimate(estimate, low, high, matches, missing, unreached, pool.withheld, not doubt, advice)

    def _judge(self, record: SampledRecord, raw: RawRecord) -> tuple[Verdict, float]:
        undecided = False
        for condition in self.filters:
            if is_lost(condition.source, record, raw):
                undecided = True
            elif not condition.matches(*raw):
                return Verdict.EXCLUDED, 0
        if undecided:
            return Verdict.MISSING, 0
        if self.source is None:
            return Verdict.MATCHES, 1
        text = self.source.text(*raw)
        if self.stat not in ("count", "share"):
            value = number.finite(text)
            return (Verdict.MISSING, 0) if value is None else (Verdict.MATCHES, value)
        if is_lost(self.source, record, raw):
            return Verdict.MISSING, 0
        return (Verdict.EXCLUDED, 0) if text is None else (Verdict.MATCHES, 1)


def _parse_stat(text: str) -> Stat:
    match text.lower():
        case "count" | "share" | "sum" | "mean" as stat:
            return stat
        case "median":
            return 0.5
        case stat if percentile := _PERCENTILE.fullmatch(stat):
            return float(percentile[1]) / 100
    raise BadSettings(
        f"{text!r} is not a statistic: use count, share, sum, mean, or a percentile such as p50 or p99.9"
    )
