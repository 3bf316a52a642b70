"""Questions about the input, answered from snapshots. `statistics` has the arithmetic."""

import re
from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any, Literal, NamedTuple

from kreservoir.core.errors import BadSettings
from kreservoir.core.estimate import statistics
from kreservoir.core.estimate.caveats import Caveat
from kreservoir.core.estimate.statistics import Interval
from kreservoir.core.estimate.strata import HIDDEN, Group, Observation, SamplePool, Verdict
from kreservoir.core.estimate.weighted_values import BLOCK_RECORDS, Spill, in_memory
from kreservoir.core.fields import document, number
from kreservoir.core.fields.filter import Filter
from kreservoir.core.fields.source import Source
from kreservoir.core.formats.message import (
    RawRecord,
    SampledRecord,
    SnapshotMessage,
    Window,
    format_bytes,
    raw_record,
)
from kreservoir.core.privacy.patterns import REDACTED
from kreservoir.core.records import Key

Stat = Literal["count", "share", "sum", "mean"] | float
"""A percentile is its share, from 0 to 1."""

_PERCENTILE = re.compile(r"p(100|[0-9]{1,2}(\.[0-9]+)?)")

_SNAPSHOT_COST = 5
"""In memory, as a number of records."""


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
            state = [*state, 0, False, Caveat.FEW.value]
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

    def answer(self, snapshots: Sequence[SnapshotMessage]) -> Estimate:
        """One figure over all the snapshots, which must be of different keys in one sampler's window."""
        samples = {(snapshot.sampler, snapshot.generation, snapshot.window) for snapshot in snapshots}
        if len(samples) > 1 or len({snapshot.key_bytes for snapshot in snapshots}) < len(snapshots):
            raise ValueError("only different keys of one window can be added; others may share records")
        if not all(snapshot.whole for snapshot in snapshots):
            raise ValueError("a snapshot lacks some of its records: join its parts first")
        if self.by:
            raise ValueError("a question with groups has a figure for each: use `answers`")
        pool = SamplePool()
        for snapshot in snapshots:
            pool.add(snapshot, map(self.read, snapshot.records))
        return self.figure(pool, None)

    def absent(
        self, snapshots: Sequence[SnapshotMessage], among: Iterable[Source] | None = None
    ) -> list[Source]:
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

    def read(self, record: SampledRecord) -> Observation:
        if not (self.source or self.filters or self.by):
            return Observation(Verdict.MATCHES, 1, None)
        raw = raw_record(record)
        group: Group = self.by.text(*raw) if self.by else None
        hidden = self.by is not None and _is_hidden(self.by, record, raw)
        return Observation(*self._judge(record, raw), HIDDEN if hidden else group)

    def groups(self, pool: SamplePool) -> list[Group]:
        """Those that get a figure. A share is of a group's records, so it has one even with no match."""
        return pool.groups(matching=self.stat != "share") if self.by else [None]

    def figure(self, pool: SamplePool, group: Group, spill: Spill = in_memory) -> Estimate:
        if self.stat == "count" and not self.sources:
            return Estimate(pool.seen, pool.seen, pool.seen, pool.sampled, 0, 0, pool.withheld)
        strata, tail = pool.strata(group), (1 - self.confidence) / 2
        matches, missing, unreached = pool.count_matches(group)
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
                interval = Interval(None, caveat=Caveat.FEW)
            case "sum":
                interval = statistics.total(strata, tail)
            case "mean":
                interval = statistics.mean(strata, tail, of_all=not (self.filters or self.by or missing))
            case fraction:
                interval = statistics.percentile(strata, fraction, tail, spill)
        estimate, low, high, caveat = interval
        if not matches and caveat and (missing == pool.sampled or pool.sampled == pool.seen):
            caveat = Caveat.NO_VALUE
        advice = caveat.value.format(source=self.source) if caveat else None
        return Estimate(estimate, low, high, matches, missing, unreached, pool.withheld, not caveat, advice)

    def _judge(self, record: SampledRecord, raw: RawRecord) -> tuple[Verdict, float]:
        undecided = False
        for condition in self.filters:
            if _is_hidden(condition.source, record, raw):
                undecided = True
            elif not condition.matches(*raw):
                return Verdict.EXCLUDED, 0
        if undecided:
            return Verdict.MISSING, 0
        if self.source is None:
            return Verdict.MATCHES, 1
        text = self.source.text(*raw)
        if self.stat not in ("count", "share"):
            value = number.as_float(text)
            return (Verdict.MISSING, 0) if value is None else (Verdict.MATCHES, value)
        if _is_hidden(self.source, record, raw):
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


class Answer(NamedTuple):
    key: Key
    total: bool
    """Whether it is over all keys, and so has none."""
    window: Window | None
    grouped: bool
    group: Group
    seen: int
    result: Estimate

    def as_dict(self) -> dict[str, object]:
        """The members of its line of JSON."""
        line = _spelled("key", self.key) | ({"total": True} if self.total else {}) | {"window": self.window}
        if self.grouped:
            line |= _spelled("group", self.group)
        line |= {name: getattr(self.result, name) for name in Estimate.__match_args__} | {"seen": self.seen}
        if self.result.reliable:
            del line["advice"]
        return line


def answers(
    question: Question, snapshots: Iterable[SnapshotMessage], total: bool = False, spill: Spill = in_memory
) -> Iterator[Answer]:
    """`snapshots` are one sampler's, a reservoir at most once. They are read once, and none is held.

    A `total` adds keys but never windows, since sliding ones share records. Its blocks go to `spill`.
    """
    pools: dict[Window | None, SamplePool] = defaultdict(SamplePool)
    held = 0
    for snapshot in snapshots:
        if not snapshot.whole:
            raise BadSettings(
                "a snapshot lacks some of its records, so it is no longer a fair sample. "
                "Save it whole, and give any --where to `estimate` instead."
            )
        pool = pools[snapshot.window] if total else SamplePool()
        pool.add(snapshot, map(question.read, snapshot.records))
        if not total:
            yield from _of(question, pool, snapshot.key_bytes, False, snapshot.window, in_memory)
        elif (held := held + len(snapshot.records) + _SNAPSHOT_COST) >= BLOCK_RECORDS:
            held = 0
            for pool in pools.values():
                pool.spill_to(spill)
    for window in sorted(pools, key=lambda each: each.start if each else 0):
        yield from _of(question, pools.pop(window), None, True, window, spill)


def _of(
    question: Question, pool: SamplePool, key: Key, total: bool, window: Window | None, spill: Spill
) -> Iterator[Answer]:
    for group in question.groups(pool):
        figures = question.figure(pool, group, spill)
        yield Answer(key, total, window, question.by is not None, group, pool.seen, figures)


def _spelled(name: str, value: bytes | None) -> dict[str, object]:
    text, encoding = format_bytes(value)
    return {name: text, f"{name}_encoding": encoding} if encoding else {name: text}


def _is_hidden(source: Source, record: SampledRecord, raw: RawRecord) -> bool:
    """Whether the snapshot hides what the record held here, as opposed to showing that it held nothing."""
    text = source.text(*raw)
    if text is not None:
        return text == REDACTED
    if record.truncated or record.withheld:
        return True
    payload = (raw.key if source.part == "key" else raw.value) or b""
    if not source.path or REDACTED not in payload:
        return False
    parents = [source.path[:steps] for steps in range(1, len(source.path))]
    hidden = (document.text_of(field) for (field,) in document.extract([payload], parents).values())
    return payload == REDACTED or REDACTED in hidden
