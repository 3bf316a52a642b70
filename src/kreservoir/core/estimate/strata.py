"""Samples as arrays for `statistics`. Each reservoir's sample is one stratum.

A total over all keys may not fit in memory, so arrays are kept in blocks that can be spilled to disk.
"""

import math
from bisect import bisect_left
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Final, Literal, NamedTuple

import numpy as np
from numpy.typing import NDArray

from kreservoir.core.columns import Floats
from kreservoir.core.errors import BadSettings
from kreservoir.core.formats.message import SnapshotMessage

BLOCK_RECORDS = 50_000
"""About how many records are held in memory at once."""
MAX_GROUPS = 10_000
"""Each `--by` group costs a pass over all records, and more groups would each be too small to use."""

EXCLUDED, NO_NUMBER, UNDECIDED, MATCHES = range(4)
"""A record's verdict. UNDECIDED means that the snapshot hides its number, or hides whether it matches.
NO_NUMBER and UNDECIDED records are the `missing` ones. The verdicts are not an enum because numpy compares
with a plain integer several times faster."""

HIDDEN: Final = "hidden"
"""The group of a record whose `--by` field the snapshot hides. Such a record may belong to any group."""
_HIDDEN_GROUP_ID = -1

Group = bytes | None
Flags = NDArray[np.bool_]
Spill = Callable[[Any], Callable[[], Any]]
"""A function that stores a block, and returns a function that loads it again."""


def in_memory(block: object) -> Callable[[], Any]:
    return lambda: block


def in_order(groups: Iterable[Group]) -> list[Group]:
    return sorted(groups, key=lambda group: (group is not None, group))


@dataclass(frozen=True)
class Stratum:
    """A sample of `seen` records. Each array has an element per sampled record."""

    seen: int
    probabilities: Floats
    matches: Flags
    values: Floats
    """The number that each record holds, or 0 if the record does not match."""
    among: Flags | None = None
    """The records in the denominator of a share. None means all of them."""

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
        """Return a term per record. The squares of the terms add up to the variance of the estimated sum."""
        p, k = self.probabilities, len(x)
        if k > 1 and self.uniform:
            x = (x - x.mean()) * math.sqrt(k / (k - 1))
        return x * np.sqrt(1 - p) / p


class Observation(NamedTuple):
    """What a question finds in one sampled record."""

    verdict: int
    value: float
    group: Group | Literal["hidden"] = None
    not_a_number: bool = False
    """Whether the record was left out only because it has some other value where a number is needed."""


class MatchCounts(NamedTuple):
    """The first three are those of an `Estimate`."""

    matches: int
    missing: int
    unreached: int
    hidden_per_match: float
    """How many input records the undecided records stand for, for each that the matches stand for."""


class _UngroupedStratum:
    """One reservoir's observations, from which a `Stratum` is made for each group."""

    def __init__(self, seen: int, rows: list[tuple[float, ...]]) -> None:
        self.seen = seen
        self.probabilities, self.verdicts, self.values, self.groups = np.array(rows, float).reshape(-1, 4).T

    def stratum(self, group_id: int, *, missing_match: bool = False) -> Stratum:
        in_group = self.groups == group_id
        matches = in_group & (self.verdicts == MATCHES)
        if missing_match:
            matches |= self.missing(group_id)
        return Stratum(self.seen, self.probabilities, matches, self.values * matches, in_group | matches)

    def missing(self, group_id: int) -> Flags:
        may_be_in_group = (self.groups == _HIDDEN_GROUP_ID) & (self.verdicts != EXCLUDED)
        left_out = (self.verdicts == NO_NUMBER) | (self.verdicts == UNDECIDED)
        missing: Flags = may_be_in_group | (self.groups == group_id) & left_out
        return missing


class SamplePool:
    """The observations from one or more snapshots, over which a question is answered."""

    def __init__(self) -> None:
        self.seen = self.sampled = self.withheld = 0
        self.final = True
        self._group_ids: dict[Group, int] = {}
        self._matching_groups: set[Group] = set()
        self._groups_with_non_numbers: set[Group | str] = set()
        self._spilled: list[Callable[[], list[_UngroupedStratum]]] = []
        self._block: list[_UngroupedStratum] = []
        self._exact_rows: list[tuple[float, ...]] = []
        """The rows of the reservoirs that hold all their records. Together they are one exact stratum."""

    def add(self, snapshot: SnapshotMessage, observations: Iterable[Observation]) -> None:
        rows: list[tuple[float, ...]] = []
        for record, (verdict, value, group, not_a_number) in zip(snapshot.records, observations, strict=True):
            group_id = _HIDDEN_GROUP_ID
            if not_a_number:
                self._groups_with_non_numbers.add(group)
            if not isinstance(group, str):
                group_id = self._group_ids.setdefault(group, len(self._group_ids))
                if verdict != EXCLUDED or not_a_number:
                    self._matching_groups.add(group)
            rows.append((record.probability, verdict, value, group_id))
            self.withheld += record.withheld
        if len(self._group_ids) > MAX_GROUPS:
            raise BadSettings(f"--by makes more than {MAX_GROUPS:,} groups; name a source with fewer values")
        self.seen += snapshot.seen
        self.sampled += len(rows)
        self.final &= snapshot.final
        if len(rows) >= snapshot.seen:
            self._exact_rows += rows
        else:
            self._block.append(_UngroupedStratum(snapshot.seen, rows))

    def spill_to(self, spill: Spill) -> None:
        if block := self._finish_block():
            self._spilled.append(spill(block))
            self._block = []

    def groups(self, *, matching: bool) -> list[Group]:
        """Return the groups in order. `matching` skips those whose records are all excluded."""
        return in_order(self._matching_groups if matching else self._group_ids)

    def strata(self, group: Group, *, missing_match: bool = False) -> Iterable[Stratum]:
        """Return strata that can be read many times. With `missing_match`, missing records match."""
        group_id = self._group_ids.get(group, len(self._group_ids))
        strata = _Reiterable(lambda: (s.stratum(group_id, missing_match=missing_match) for s in self._all()))
        return strata if self._spilled else list(strata)

    def has_non_numbers(self, group: Group) -> bool:
        """Return whether a record that may be in the group was left out because its value is not a number."""
        return not self._groups_with_non_numbers.isdisjoint((group, HIDDEN))

    def count_matches(self, group: Group) -> MatchCounts:
        group_id = self._group_ids.get(group, len(self._group_ids))
        matches = missing = unreached = 0
        matching_weight = hidden_weight = 0.0
        for ungrouped in self._all():
            stratum = ungrouped.stratum(group_id)
            matches += int(np.count_nonzero(stratum.matches))
            matching_weight += float((1 / stratum.probabilities) @ stratum.matches)
            unreached += stratum.unreached
            if (is_missing := ungrouped.missing(group_id)).any():
                missing += int(np.count_nonzero(is_missing))
                is_hidden = is_missing & (ungrouped.verdicts != NO_NUMBER)
                hidden_weight += float((1 / stratum.probabilities) @ is_hidden)
        return MatchCounts(matches, missing, unreached, hidden_weight / (matching_weight or 1))

    def _finish_block(self) -> list[_UngroupedStratum]:
        if self._exact_rows:
            self._block.append(_UngroupedStratum(len(self._exact_rows), self._exact_rows))
            self._exact_rows = []
        return self._block

    def _all(self) -> Iterator[_UngroupedStratum]:
        for load in self._spilled:
            yield from load()
        yield from self._finish_block()


@dataclass
class _Reiterable:
    start: Callable[[], Iterator[Stratum]]

    def __iter__(self) -> Iterator[Stratum]:
        return self.start()


class WeightedValues:
    """Finds percentiles among any number of values. Each piece is an array of values and one of weights."""

    def __init__(self, pieces: Iterable[tuple[Floats, Floats]], spill: Spill) -> None:
        self.total_weight = 0.0
        self._blocks: list[Callable[[], Floats]] = []
        block, length = [np.empty((2, 0))], 0
        for values, weights in pieces:
            if length >= BLOCK_RECORDS:
                self._blocks.append(spill(np.concatenate(block, axis=1)))
                block, length = [], 0
            block.append(np.array([values, weights]))
            length += len(values)
            self.total_weight += math.fsum(weights)
        self._blocks.append(in_memory(np.concatenate(block, axis=1)))

    def smallest_where(self, reached: Callable[[float], bool]) -> float:
        """Return the smallest value whose cumulative weight satisfies `reached`, or else the largest."""
        low, high, before = -math.inf, math.inf, 0.0
        # Quickselect narrows the range until few enough values are left to sort in memory.
        while len(self._blocks) > 1:
            medians = [(np.sort(v)[len(v) // 2], len(v)) for v, _ in self._between(low, high) if len(v)]
            if sum(length for _, length in medians) <= BLOCK_RECORDS:
                break
            pivot = float(sorted(medians)[len(medians) // 2][0])
            below = equal = 0.0
            for values, weights in self._between(low, high):
                below += float(weights[values < pivot].sum())
                equal += float(weights[values == pivot].sum())
            if below and reached(before + below):
                high = pivot
            elif reached(before + below + equal):
                return pivot
            else:
                low, before = pivot, before + below + equal
        values, weights = np.concatenate(list(self._between(low, high)), axis=1)
        if not len(values):
            return low
        order = np.argsort(values)
        cumulative = before + np.cumsum(weights[order])
        index = bisect_left(range(len(order) - 1), True, key=lambda i: reached(float(cumulative[i])))
        return float(values[order[index]])

    def coarseness(self, low: float, high: float) -> float:
        """Return how many unsampled records a value in [low, high] stands for, averaged by weight."""
        spread = weight = 0.0
        for _, weights in self._between(math.nextafter(low, -math.inf), math.nextafter(high, math.inf)):
            spread += float(weights @ (weights - 1))
            weight += float(weights.sum())
        return spread / weight

    def _between(self, low: float, high: float) -> Iterator[Floats]:
        for load in self._blocks:
            block = load()
            yield block[:, (low < block[0]) & (block[0] < high)]
