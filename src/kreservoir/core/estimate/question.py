"""Parses a question about the input, and answers it from snapshots. The arithmetic is in `statistics`."""

import re
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any, Literal, NamedTuple

from kreservoir.core.errors import BadSettings
from kreservoir.core.estimate import statistics, strata
from kreservoir.core.estimate.caveats import Caveat, check_hidden
from kreservoir.core.estimate.key_groups import KeyGroups, may_be_in_key, value_in_key
from kreservoir.core.estimate.strata import Group, Observation, SamplePool, Spill, in_memory
from kreservoir.core.fields import document, number
from kreservoir.core.fields.filter import Filter
from kreservoir.core.fields.source import Source
from kreservoir.core.formats import message
from kreservoir.core.formats.message import RawRecord, SampledRecord, SnapshotMessage, Window, raw_record
from kreservoir.core.privacy.patterns import REDACTED
from kreservoir.core.records import Key

Stat = Literal["count", "share", "sum", "mean"] | float
"""A float is a percentile, as a fraction from 0 to 1."""

_SNAPSHOT_OVERHEAD_RECORDS = 5
"""The memory that a snapshot takes in a pool besides its records, measured in records."""


@dataclass(frozen=True, slots=True)
class Estimate:
    """An estimate and its confidence interval. Each of the three is None if the sample cannot tell it."""

    estimate: float | None
    low: float | None
    high: float | None
    matches: int
    """The number of sampled records that the estimate rests on."""
    missing: int
    """Sampled records that were left out because a value was absent, truncated, redacted or not a number."""
    unreached: int
    """Input records that a weighted sample clearly does not stand for. There are usually none."""
    withheld: int = 0
    """Sampled records whose contents were erased or could not be masked. They still count in `seen`."""
    reliable: bool = True
    """Whether the sample can support the interval."""
    advice: str | None = None
    """Why the interval is unreliable, and the setting that would help."""

    def __setstate__(self, state: list[Any]) -> None:
        """Load a pickle. The format 1 release stored no `reliable`, so an open interval implies False."""
        if len(state) < len(self.__match_args__) and None in state:
            state = [*state, 0, False, Caveat.TOO_FEW.value]
        Estimate.__init__(self, *state)


@dataclass(frozen=True, slots=True)
class Question:
    """A statistic of `source`, over the records that pass `filters`, for each value of `by`."""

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
        """Raise `BadSettings` if the question is malformed."""
        parsed = _parse_stat(stat)
        if source is None and parsed not in ("count", "share"):
            raise BadSettings(f"{stat} needs a source that holds a number, such as `{stat} value:total`")
        if not 0 < confidence < 1:
            raise BadSettings(f"the confidence must be between 0 and 1, such as 0.95, not {confidence}")
        filters = tuple(map(Filter.parse, [where] if isinstance(where, str) else where))
        if parsed == "share" and not (filters or source or by):
            raise BadSettings("share needs something to match, such as --where 'value:status>=500'")
        parsed_source, parsed_by = (None if text is None else Source.parse(text) for text in (source, by))
        return cls(parsed, parsed_source, filters, confidence, parsed_by)

    def answer(self, snapshots: Sequence[SnapshotMessage]) -> Estimate:
        """Return one estimate over all the snapshots. They must be different keys of one sampler's window."""
        samples = {(snapshot.sampler, snapshot.generation, snapshot.window) for snapshot in snapshots}
        if len(samples) > 1 or len({snapshot.key_bytes for snapshot in snapshots}) < len(snapshots):
            raise ValueError("only different keys of one window can be added; others may share records")
        if not all(snapshot.whole for snapshot in snapshots):
            raise ValueError("a snapshot lacks some of its records: join its parts first")
        if self.by:
            raise ValueError("a question with groups has an estimate for each: use `answers`")
        pool = SamplePool()
        for snapshot in snapshots:
            pool.add(snapshot, map(self.read, snapshot.records))
        return self.figure(pool, None)

    def absent(
        self, snapshots: Sequence[SnapshotMessage], among: Iterable[Source] | None = None
    ) -> list[Source]:
        """Return the sources that no sampled record has. Such a source is more often mistyped than rare."""
        records = [record for snapshot in snapshots for record in snapshot.records]
        if not records:
            return []
        sources = self.sources if among is None else among
        return [source for source in sources if all(source.text(*raw_record(r)) is None for r in records)]

    @property
    def sources(self) -> list[Source]:
        named = [self.source, *(condition.source for condition in self.filters), self.by]
        return list(dict.fromkeys(filter(None, named)))

    def read(self, record: SampledRecord) -> Observation:
        if not (self.source or self.filters or self.by):
            return Observation(strata.MATCHES, 1)
        raw = raw_record(record)
        group: Group = self.by.text(*raw) if self.by else None
        hidden = self.by is not None and _is_hidden(self.by, record, raw)
        verdict, value, not_a_number = self._judge(record, raw)
        return Observation(verdict, value, strata.HIDDEN if hidden else group, not_a_number)

    def groups(self, pool: SamplePool) -> list[Group]:
        """Return the groups that get an estimate. For a share, that includes groups without a match."""
        return pool.groups(matching=self.stat != "share") if self.by else [None]

    def figure(self, pool: SamplePool, group: Group, spill: Spill = in_memory) -> Estimate:
        """Return the estimate for one group of the pool."""
        if self.stat == "count" and not self.sources:
            return Estimate(pool.seen, pool.seen, pool.seen, pool.sampled, 0, 0, pool.withheld)
        samples = pool.strata(group)
        tail = (1 - self.confidence) / 2
        matches, missing, unreached, hidden_per_match = pool.count_matches(group)
        match self.stat:
            case "count" | "share":
                within_group = self.by and (self.filters or self.source)
                share = statistics.share if within_group else statistics.share_of_all
                estimator = share if self.stat == "share" else statistics.count
                interval = estimator(samples, tail)
                if missing:  # Any of the missing records may have matched, which raises the upper bound.
                    widest = estimator(pool.strata(group, missing_match=True), tail)
                    interval = interval._replace(high=widest.high)
            case "sum":
                interval = statistics.UNKNOWN if missing and not matches else statistics.total(samples, tail)
            case "mean":
                interval = statistics.mean(samples, tail, of_all=not (self.filters or self.by or missing))
            case fraction:
                interval = statistics.percentile(samples, fraction, tail, spill)
        estimate, low, high, caveat = interval
        subject = str(self.source)
        if not matches and caveat and (missing == pool.sampled or pool.sampled == pool.seen):
            caveat = Caveat.NO_VALUE
        elif pool.has_non_numbers(group):
            caveat, subject = Caveat.NOT_NUMBERS, " or ".join(map(str, self._numeric_sources))
        elif self._needs_number and estimate is not None and low is not None and high is not None:
            caveat = caveat or check_hidden(estimate, high - low, hidden_per_match)
        advice = caveat.value.format(source=subject) if caveat else None
        return Estimate(estimate, low, high, matches, missing, unreached, pool.withheld, not caveat, advice)

    @property
    def _needs_number(self) -> bool:
        return self.stat not in ("count", "share")

    @property
    def _numeric_sources(self) -> list[Source]:
        compared = [condition.source for condition in self.filters if _orders_numbers(condition)]
        return list(dict.fromkeys(filter(None, [self.source if self._needs_number else None, *compared])))

    def _judge(self, record: SampledRecord, raw: RawRecord) -> tuple[int, float, bool]:
        """Return the `verdict`, `value` and `not_a_number` of a record's `Observation`."""
        undecided = uncompared = False
        for condition in self.filters:
            if _is_hidden(condition.source, record, raw):
                undecided = True
            elif not condition.matches(*raw):
                if not (_orders_numbers(condition) and _cannot_be_ordered(condition, raw)):
                    return strata.EXCLUDED, 0, False
                uncompared = True
        if uncompared:
            return strata.EXCLUDED, 0, True
        if undecided:
            return strata.UNDECIDED, 0, False
        if self.source is None:
            return strata.MATCHES, 1, False
        if self._needs_number and (value := self.source.number(*raw)) is not None:
            return strata.MATCHES, value, False
        text = self.source.text(*raw)
        if _is_hidden(self.source, record, raw):
            return strata.UNDECIDED, 0, False
        if self._needs_number:
            return strata.NO_NUMBER, 0, is_non_number(text)
        return (strata.EXCLUDED, 0, False) if text is None else (strata.MATCHES, 1, False)


def is_non_number(text: bytes | None) -> bool:
    """Return whether there is a value that is not a number. Blank text is no value, like an empty cell."""
    return bool(text and text.strip()) and number.as_float(text) is None


def _orders_numbers(condition: Filter) -> bool:
    """Return whether the filter is like `value:total<0`, which rejects every value that is not a number."""
    literal = str(condition.literal).encode(errors="replace")
    return condition.op in ("<", "<=", ">", ">=") and number.as_float(literal) is not None


def _cannot_be_ordered(condition: Filter, raw: RawRecord) -> bool:
    """A date or a time is not a number, and yet a filter may be able to compare it with one."""
    if not is_non_number(condition.source.text(*raw)):
        return False
    return not any(replace(condition, op=op).matches(*raw) for op in ("<", ">="))


def _parse_stat(text: str) -> Stat:
    match text.lower():
        case "count" | "share" | "sum" | "mean" as stat:
            return stat
        case "median":
            return 0.5
        case stat if percentile := re.fullmatch(r"p(100|[0-9]{1,2}(\.[0-9]+)?)", stat):
            return float(percentile[1]) / 100
    raise BadSettings(
        f"{text!r} is not a statistic: use count, share, sum, mean, median, or a percentile such as p99.9"
    )


class Answer(NamedTuple):
    """An estimate, with the key, window and group that it is for."""

    key: Key
    total: bool
    """Whether the answer covers all keys. `key` is then None."""
    window: Window | None
    final: bool
    """Whether every snapshot that the answer rests on is final."""
    grouped: bool
    group: Group
    seen: int
    result: Estimate

    def as_dict(self) -> dict[str, object]:
        """Return the members of the answer's line of JSON."""
        line = message.json_members("key", self.key) | ({"total": True} if self.total else {})
        line["window"] = self.window
        if self.window:
            line["final"] = self.final
        if self.grouped:
            line |= message.json_members("group", self.group)
        line |= {name: getattr(self.result, name) for name in Estimate.__match_args__} | {"seen": self.seen}
        if self.result.reliable:
            del line["advice"]
        return line


def answers(
    question: Question,
    snapshots: Iterable[SnapshotMessage],
    total: bool = False,
    spill: Spill = in_memory,
) -> Iterator[Answer]:
    """Answer for each snapshot in one pass. They must be one sampler's, with each reservoir at most once.

    With `total`, all keys are added up, in blocks that go to `spill`. Windows are never added together,
    because sliding windows share records.
    """

    def new_total(key_by: Sequence[str]) -> _Pooled:
        # A share within a group counts the records that fail the filters too, so it needs every key.
        needs_every_key = question.by and question.stat == "share"
        on_key = [it for it in question.filters if not it.is_exact and may_be_in_key(it.source, key_by)]
        return _FilteredTotal(question, on_key) if on_key and not needs_every_key else _Pooled(question)

    def answer_groups(pooled: _Pooled, key: Key, window: Window | None) -> Iterator[Answer]:
        grouped, pool = question.by is not None, pooled.pool
        for group, estimate in pooled.figures(spill if total else in_memory):
            yield Answer(key, total, window, pool.final, grouped, group, pool.seen, estimate)

    windows: dict[Window | None, _Pooled] = {}
    records_in_memory = 0
    for snapshot in snapshots:
        if not snapshot.whole:
            raise BadSettings(
                "a snapshot lacks some of its records, so it is no longer a fair sample. "
                "Save it whole, and give any --where to `estimate` instead."
            )
        if total and snapshot.window not in windows:
            windows[snapshot.window] = new_total(snapshot.key_by)
        pooled = windows[snapshot.window] if total else _Pooled(question)
        pooled.add(snapshot, list(map(question.read, snapshot.records)))
        records_in_memory += len(snapshot.records) + _SNAPSHOT_OVERHEAD_RECORDS
        if not total:
            yield from answer_groups(pooled, snapshot.key_bytes, snapshot.window)
        elif records_in_memory >= strata.BLOCK_RECORDS:
            records_in_memory = 0
            for pooled in windows.values():
                pooled.spill_to(spill)
    for window in sorted(windows, key=lambda window: window.start if window else 0):
        yield from answer_groups(windows.pop(window), None, window)


class _Pooled:
    """The snapshots that are answered together: one key's, or those of all keys in one window."""

    def __init__(self, question: Question) -> None:
        self.pool = SamplePool()
        self._question = question
        self._key_groups = KeyGroups(question.by) if question.by else None

    def add(self, snapshot: SnapshotMessage, observations: list[Observation]) -> None:
        self.pool.add(snapshot, observations)
        if self._key_groups:
            self._key_groups.add(snapshot, observations)

    def spill_to(self, spill: Spill) -> None:
        for pool in (self.pool, *(self._key_groups.pools.values() if self._key_groups else ())):
            pool.spill_to(spill)

    def figures(self, spill: Spill) -> Iterator[tuple[Group, Estimate]]:
        question = self._question
        if not (self._key_groups and self._key_groups.decided_by_key):
            for group in question.groups(self.pool):
                yield group, question.figure(self.pool, group, spill)
            return
        ungrouped = replace(question, by=None)
        for group in strata.in_order(self._key_groups.pools):
            own = self._key_groups.pools[group]
            if question.stat == "share" and not ungrouped.sources:
                share = own.seen / self.pool.seen
                yield group, Estimate(share, share, share, own.sampled, 0, 0, own.withheld)
            elif question.groups(own):
                yield group, ungrouped.figure(own, None, spill)


class _FilteredTotal(_Pooled):
    """A total that leaves out the reservoirs whose very key fails a filter, as with `--where key=a`."""

    def __init__(self, question: Question, on_key: list[Filter]) -> None:
        super().__init__(question)
        self._on_key = on_key
        self._passing = _Pooled(question)

    def add(self, snapshot: SnapshotMessage, observations: list[Observation]) -> None:
        super().add(snapshot, observations)
        is_rejected = any(_rejects_key(condition, snapshot) for condition in self._on_key)
        if not is_rejected or any(observation.not_a_number for observation in observations):
            self._passing.add(snapshot, observations)

    def spill_to(self, spill: Spill) -> None:
        super().spill_to(spill)
        self._passing.spill_to(spill)

    def figures(self, spill: Spill) -> Iterator[tuple[Group, Estimate]]:
        passing = self._passing
        if not passing.pool.seen:
            yield from super().figures(spill)
            return
        scale = passing.pool.seen / self.pool.seen if self._question.stat == "share" else 1
        for group, found in passing.figures(spill):
            estimate, low, high = (x and x * scale for x in (found.estimate, found.low, found.high))
            yield group, replace(found, estimate=estimate, low=low, high=high)


def _rejects_key(condition: Filter, snapshot: SnapshotMessage) -> bool:
    source = condition.source
    records = ((record, raw_record(record)) for record in snapshot.records)
    shown = [raw for record, raw in records if not _is_hidden(source, record, raw)]
    is_decided = shown and value_in_key(source, snapshot, {source.text(*raw) for raw in shown})
    return bool(is_decided) and not condition.matches(*shown[0])


def _is_hidden(source: Source, record: SampledRecord, raw: RawRecord) -> bool:
    """Return whether the field is masked, truncated or withheld, as opposed to present or really absent."""
    text = source.text(*raw)
    if text is not None:
        return text == REDACTED
    if record.truncated or record.withheld:
        return True
    payload = (raw.key if source.part == "key" else raw.value) or b""
    if not source.path or REDACTED not in payload:
        return False
    parents = [source.path[:steps] for steps in range(1, len(source.path))]
    parent_texts = (document.text_of(field) for (field,) in document.extract([payload], parents).values())
    return payload == REDACTED or REDACTED in parent_texts
