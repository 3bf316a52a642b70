"""One reservoir's sample as arrays, which is all that the statistics see of it."""

import math
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from enum import IntEnum
from functools import cached_property
from typing import Final, Literal, NamedTuple

import numpy as np
from numpy.typing import NDArray

from kreservoir.core.columns import Floats
from kreservoir.core.errors import BadSettings
from kreservoir.core.estimate.weighted_values import Spill
from kreservoir.core.formats.message import SnapshotMessage

Mask = NDArray[np.bool_]

MAX_GROUPS = 10_000
"""Each costs a pass over the pool, and so many have too few records each to be worth it."""

Group = bytes | None
HIDDEN: Final = "hidden"
"""The group of a record that may be in any."""

_ANY = -1


@dataclass(frozen=True)
class Stratum:
    """The arrays have an element per sampled record."""

    seen: int
    probabilities: Floats
    matches: Mask
    values: Floats
    """0 where the record does not match."""
    among: Mask | None = None
    """The records that a share is of, if not all."""

    @property
    def exact(self) -> bool:
        return len(self.probabilities) >= self.seen

    @cached_property
    def uniform(self) -> bool:
        p = self.probabilities
        return self.exact or bool(np.all(np.abs(p * self.seen / len(p) - 1) < 1e-9))

    @property
    def unreached(self) -> int:
        """How many records the sample clearly fails to stand for, as when decay leaves old ones no chance."""
        if self.uniform:
            return 0
        p = self.probabilities
        reached = float(np.sum(1 / p))
        error = math.sqrt(np.sum((1 - p) / p**2))
        return round(self.seen - reached) if reached + 5 * error < 0.9 * self.seen else 0

    def deviations(self, x: Floats) -> Floats:
        """Their squares add up to the variance of the estimated sum of x."""
        p, k = self.probabilities, len(x)
        if k > 1 and self.uniform:
            x = (x - x.mean()) * math.sqrt(k / (k - 1))
        return x * np.sqrt(1 - p) / p


class Verdict(IntEnum):
    EXCLUDED = 0
    MISSING = 1
    """The snapshot does not show whether it matches, or it has no number."""
    MATCHES = 2


class Observation(NamedTuple):
    verdict: Verdict
    value: float
    group: Group | Literal["hidden"]


class _UngroupedStratum(NamedTuple):
    """A stratum before a group is chosen."""

    seen: int
    probabilities: Floats
    verdicts: Floats
    values: Floats
    groups: Floats

    def stratum(self, group: int, *, widest: bool) -> Stratum:
        inside = self.groups == group
        matches = inside & (self.verdicts == _MATCHES)
        if widest:
            matches |= self.missing(group)
        return Stratum(self.seen, self.probabilities, matches, self.values * matches, inside | matches)

    def missing(self, group: int) -> Mask:
        undecided = (self.groups == group) & (self.verdicts == _MISSING)
        either: Mask = undecided | (self.groups == _ANY) & (self.verdicts != _EXCLUDED)
        return either


_EXCLUDED, _MISSING, _MATCHES = map(int, Verdict)
"""numpy compares with a plain integer several times faster."""


class SamplePool:
    def __init__(self) -> None:
        self.seen = self.sampled = self.withheld = 0
        self._numbers: dict[Group, int] = {}
        self._matching: set[Group] = set()
        self._kept: list[Callable[[], list[_UngroupedStratum]]] = []
        self._ungrouped_strata: list[_UngroupedStratum] = []
        self._certain: list[tuple[float, ...]] = []
        """The rows of the reservoirs that hold all their records. Together they are one exact stratum."""

    def add(self, snapshot: SnapshotMessage, observations: Iterable[Observation]) -> None:
        rows: list[tuple[float, ...]] = []
        for record, (verdict, value, group) in zip(snapshot.records, observations, strict=True):
            number = _ANY
            if not isinstance(group, str):
                number = self._numbers.setdefault(group, len(self._numbers))
                if verdict:
                    self._matching.add(group)
            rows.append((record.probability, int(verdict), value, number))
            self.withheld += record.withheld
        if len(self._numbers) > MAX_GROUPS:
            raise BadSettings(f"--by makes more than {MAX_GROUPS:,} groups; name a source with fewer values")
        self.seen += snapshot.seen
        self.sampled += len(rows)
        if len(rows) >= snapshot.seen:
            self._certain += rows
        else:
            self._ungrouped_strata.append(_ungrouped_stratum(snapshot.seen, rows))

    def spill_to(self, spill: Spill) -> None:
        """Free the memory of what has been added so far."""
        if held := self._held():
            self._kept.append(spill(held))
            self._ungrouped_strata = []

    def groups(self, *, matching: bool) -> list[Group]:
        """In order, null first. With `matching`, only those with a record that the filters let pass."""
        return sorted(self._matching if matching else self._numbers, key=lambda it: (it is not None, it))

    def strata(self, group: Group, *, widest: bool = False) -> Iterable[Stratum]:
        """They can be read again and again. With `widest`, missing records match."""
        number = self._numbers.get(group, len(self._numbers))
        strata = _Reiterable(lambda: (ungrouped.stratum(number, widest=widest) for ungrouped in self._all()))
        return strata if self._kept else list(strata)

    def count_matches(self, group: Group) -> tuple[int, int, int]:
        """`matches`, `missing` and `unreached`, as an estimate reports them."""
        number, matches, missing, unreached = self._numbers.get(group, len(self._numbers)), 0, 0, 0
        for ungrouped in self._all():
            stratum = ungrouped.stratum(number, widest=False)
            matches += int(np.count_nonzero(stratum.matches))
            missing += int(np.count_nonzero(ungrouped.missing(number)))
            unreached += stratum.unreached
        return matches, missing, unreached

    def _held(self) -> list[_UngroupedStratum]:
        if self._certain:
            self._ungrouped_strata.append(_ungrouped_stratum(len(self._certain), self._certain))
            self._certain = []
        return self._ungrouped_strata

    def _all(self) -> Iterator[_UngroupedStratum]:
        for fetch in self._kept:
            yield from fetch()
        yield from self._held()


class _Reiterable:
    def __init__(self, start: Callable[[], Iterator[Stratum]]) -> None:
        self._start = start

    def __iter__(self) -> Iterator[Stratum]:
        return self._start()


def _ungrouped_stratum(seen: int, rows: list[tuple[float, ...]]) -> _UngroupedStratum:
    return _UngroupedStratum(seen, *np.array(rows, float).reshape(-1, 4).T)
