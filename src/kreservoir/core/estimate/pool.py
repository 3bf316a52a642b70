"""The samples of one or more keys, reduced to what one question needs of them."""

from collections.abc import Callable, Iterable, Iterator
from enum import IntEnum
from typing import Final, Literal, NamedTuple

import numpy as np

from kreservoir.core.errors import BadSettings
from kreservoir.core.estimate.ordered import Spill
from kreservoir.core.estimate.stratum import Floats, Mask, Stratum
from kreservoir.core.formats.message import Message

MAX_GROUPS = 10_000
"""Each costs a pass over the pool, and so many have too few records each to be worth it."""

Group = bytes | None
HIDDEN: Final = "hidden"
"""The group of a record that may be in any."""

_ANY = -1


class Verdict(IntEnum):
    EXCLUDED = 0
    MISSING = 1
    """The snapshot does not show whether it matches, or it has no number."""
    MATCHES = 2


class Reading(NamedTuple):
    verdict: Verdict
    value: float
    group: Group | Literal["hidden"]


class _Sheet(NamedTuple):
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


class Pool:
    def __init__(self) -> None:
        self.seen = self.sampled = self.withheld = 0
        self._numbers: dict[Group, int] = {}
        self._matching: set[Group] = set()
        self._kept: list[Callable[[], list[_Sheet]]] = []
        self._sheets: list[_Sheet] = []
        self._certain: list[tuple[float, ...]] = []
        """The rows of the reservoirs that hold all their records. Together they are one exact stratum."""

    def add(self, snapshot: Message, readings: Iterable[Reading]) -> None:
        rows: list[tuple[float, ...]] = []
        for record, (verdict, value, group) in zip(snapshot.records, readings, strict=True):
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
            self._sheets.append(_sheet(snapshot.seen, rows))

    def put_aside(self, spill: Spill) -> None:
        """Free the memory of what has been added so far."""
        if held := self._held():
            self._kept.append(spill(held))
            self._sheets = []

    def groups(self, *, matching: bool) -> list[Group]:
        """In order, null first. With `matching`, only those with a record that the filters let pass."""
        return sorted(self._matching if matching else self._numbers, key=lambda it: (it is not None, it))

    def strata(self, group: Group, *, widest: bool = False) -> Iterable[Stratum]:
        """They can be read again and again. With `widest`, missing records match."""
        number = self._numbers.get(group, len(self._numbers))
        strata = _Again(lambda: (sheet.stratum(number, widest=widest) for sheet in self._all()))
        return strata if self._kept else list(strata)

    def tally(self, group: Group) -> tuple[int, int, int]:
        """`matches`, `missing` and `unreached`, as an estimate reports them."""
        number, matches, missing, unreached = self._numbers.get(group, len(self._numbers)), 0, 0, 0
        for sheet in self._all():
            stratum = sheet.stratum(number, widest=False)
            matches += int(np.count_nonzero(stratum.matches))
            missing += int(np.count_nonzero(sheet.missing(number)))
            unreached += stratum.unreached
        return matches, missing, unreached

    def _held(self) -> list[_Sheet]:
        if self._certain:
            self._sheets.append(_sheet(len(self._certain), self._certain))
            self._certain = []
        return self._sheets

    def _all(self) -> Iterator[_Sheet]:
        for fetch in self._kept:
            yield from fetch()
        yield from self._held()


class _Again:
    def __init__(self, start: Callable[[], Iterator[Stratum]]) -> None:
        self._start = start

    def __iter__(self) -> Iterator[Stratum]:
        return self._start()


def _sheet(seen: int, rows: list[tuple[float, ...]]) -> _Sheet:
    return _Sheet(seen, *np.array(rows, float).reshape(-1, 4).T)
