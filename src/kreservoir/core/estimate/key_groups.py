"""Detects that `--by` or a filter names the key, or a part of it, and so takes or leaves whole reservoirs.

In general, any reservoir may hold unsampled records of any group, and a group's interval has to allow for
that. One busy key then makes the interval of a small group useless. If the key decides the group, the other
reservoirs hold none of its records, and it can be estimated from its own reservoirs alone.

A field that merely equals the key in every sampled record may differ in rare ones, so only a snapshot's
`key_by` counts. The sample must agree with it too, since snapshots of earlier releases all claim the default.
"""

from collections import defaultdict
from collections.abc import Sequence

from kreservoir.core.estimate.strata import HIDDEN, MAX_GROUPS, Group, Observation, SamplePool
from kreservoir.core.fields.source import Source
from kreservoir.core.formats.compound_key import key_parts
from kreservoir.core.formats.message import SnapshotMessage


def may_be_in_key(source: Source, key_by: Sequence[str]) -> bool:
    """The whole Kafka key also decides each of its fields."""
    return str(source) in key_by or (source.part == "key" and "key" in key_by)


def value_in_key(source: Source, snapshot: SnapshotMessage, sampled: set[Group]) -> list[Group]:
    """Return the one value that the source has in all of a reservoir's records, or nothing if it may vary.

    `sampled` has the source's values in the sample.
    """
    key = snapshot.key_bytes
    parts = dict(zip(snapshot.key_by, [key] if len(snapshot.key_by) == 1 else key_parts(key), strict=False))
    if not may_be_in_key(source, list(parts)):
        return []
    value = parts[str(source)] if str(source) in parts else source.text("", parts["key"], None, None)
    return [value] if sampled <= {value} else []


class KeyGroups:
    """Pools the snapshots of each `--by` group apart, for as long as their keys decide the groups."""

    def __init__(self, by: Source) -> None:
        self.decided_by_key = True
        self.pools: dict[Group, SamplePool] = defaultdict(SamplePool)
        self._by = by

    def add(self, snapshot: SnapshotMessage, observations: Sequence[Observation]) -> None:
        if not self.decided_by_key:
            return
        groups = value_in_key(self._by, snapshot, {it.group for it in observations if it.group != HIDDEN})
        if groups and len(self.pools) <= MAX_GROUPS:
            self.pools[groups[0]].add(snapshot, (each._replace(group=None) for each in observations))
        else:
            self.decided_by_key = False
            self.pools.clear()
