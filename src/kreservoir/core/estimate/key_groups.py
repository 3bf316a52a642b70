"""Detects that `--by` names the key, or a part of it, so that every group consists of whole reservoirs.

In general, any reservoir may hold unsampled records of any group, and a group's interval has to allow for
that. One busy key then makes the interval of a small group useless. If the key decides the group, the other
reservoirs hold none of its records, and it can be estimated from its own reservoirs alone.

A snapshot does not say where its key came from. The sampler's `--key-by` does, if it is known. Otherwise the
samples are the evidence: every sampled record must be in the group that its reservoir's key names.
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


class KeyGroups:
    """Pools the snapshots of each group apart, for as long as their keys explain the groups."""

    def __init__(self, by: Source, key_by: Sequence[str] | None) -> None:
        """`key_by` is the sampler's `--key-by`, or None if that is unknown."""
        self.pools: dict[Group, SamplePool] = defaultdict(SamplePool)
        self._by = by
        self._origins: set[_KeyOrigin] | None = None
        if key_by is not None:
            self._origins = set(enumerate(key_by)) if len(key_by) != 1 else {(None, key_by[0])}
        self._confirmed = key_by is not None

    @property
    def decided_by_key(self) -> bool:
        return bool(self._origins) and self._confirmed

    def add(self, snapshot: SnapshotMessage, observations: Sequence[Observation]) -> None:
        if self._origins is not None and not self._origins:
            return
        shown = {observation.group for observation in observations} - {HIDDEN}
        groups = {
            origin: group
            for origin, group in self._possible_groups(snapshot.key_bytes).items()
            if shown <= {group} and (self._origins is None or origin in self._origins)
        }
        if len(set(groups.values())) != 1 or len(self.pools) > MAX_GROUPS:
            self._origins = set()
            self.pools.clear()
            return
        self._origins = set(groups)
        # A null key beside an absent field is no evidence that the one was read from the other.
        self._confirmed |= bool(shown - {None})
        ungrouped = (observation._replace(group=None) for observation in observations)
        self.pools[groups.popitem()[1]].add(snapshot, ungrouped)

    def _possible_groups(self, key: Key) -> dict[_KeyOrigin, Group]:
        """Return the group of a key's records, for each way in which the key could decide it."""
        groups: dict[_KeyOrigin, Group] = {}
        for position, part in [(None, key), *enumerate(key_parts(key))]:
            groups[position, str(self._by)] = part
            if self._by.part == "key":  # The whole Kafka key also decides each of its fields.
                groups[position, "key"] = self._by.text("", part, None, None)
        return groups
