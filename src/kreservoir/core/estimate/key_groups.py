"""Detects that `--by` or a filter names the key, or a part of it, and so takes or leaves whole reservoirs.

In general, any reservoir may hold unsampled records of any group, and a group's interval has to allow for
that. One busy key then makes the interval of a small group useless. If the key decides the group, the other
reservoirs hold none of its records, and it can be estimated from its own reservoirs alone.

A snapshot does not say where its key came from. The sampler's `--key-by` does, if it is known. Otherwise the
samples are the evidence: every sampled record must have the value that its reservoir's key has.
"""

from collections import defaultdict
from collections.abc import Sequence

from kreservoir.core.estimate.strata import HIDDEN, MAX_GROUPS, Group, Observation, SamplePool
from kreservoir.core.fields.source import Source
from kreservoir.core.formats.compound_key import key_parts
from kreservoir.core.formats.message import SnapshotMessage
from kreservoir.core.records import Key

_KeyOrigin = tuple[int | None, str]
"""A position in a compound key, or None for a whole key, and the source that it may have been read from."""


class KeySource:
    """Finds out, one snapshot after another, whether a reservoir's key decides the value of a source."""

    def __init__(self, source: Source, key_by: Sequence[str] | None) -> None:
        """`key_by` is the sampler's `--key-by`, or None if that is unknown."""
        self.possible = True
        self._source = source
        self._origins: set[_KeyOrigin] | None = None
        if key_by is not None:
            self._origins = set(enumerate(key_by)) if len(key_by) != 1 else {(None, key_by[0])}
        self._confirmed = key_by is not None

    @property
    def decided_by_key(self) -> bool:
        return self.possible and self._confirmed

    def check(self, key: Key, sampled: set[Group]) -> Group:
        """Compare a key with the values in its sample. Return the key's value, if it is still `possible`."""
        values = {
            origin: value
            for origin, value in self._possible_values(key).items()
            if sampled <= {value} and (self._origins is None or origin in self._origins)
        }
        self._origins = set(values)
        self.possible &= len(set(values.values())) == 1
        # A null key beside an absent field is no evidence that the one was read from the other.
        self._confirmed |= bool(sampled - {None})
        return next(iter(values.values()), None)

    def _possible_values(self, key: Key) -> dict[_KeyOrigin, Group]:
        values: dict[_KeyOrigin, Group] = {}
        for position, part in [(None, key), *enumerate(key_parts(key))]:
            values[position, str(self._source)] = part
            if self._source.part == "key":  # The whole Kafka key also decides each of its fields.
                values[position, "key"] = self._source.text("", part, None, None)
        return values


class KeyGroups(KeySource):
    """Pools the snapshots of each `--by` group apart, for as long as their keys explain the groups."""

    def __init__(self, by: Source, key_by: Sequence[str] | None) -> None:
        super().__init__(by, key_by)
        self.pools: dict[Group, SamplePool] = defaultdict(SamplePool)

    def add(self, snapshot: SnapshotMessage, observations: Sequence[Observation]) -> None:
        if not self.possible:
            return
        group = self.check(snapshot.key_bytes, {each.group for each in observations if each.group != HIDDEN})
        self.possible &= len(self.pools) <= MAX_GROUPS
        if self.possible:
            self.pools[group].add(snapshot, (each._replace(group=None) for each in observations))
        else:
            self.pools.clear()
