"""Loads the stages of the release that wrote format 1, so that old and new can share a simulated sampler."""

import sys
from dataclasses import fields, replace
from functools import cache
from importlib import import_module
from types import SimpleNamespace

import msgspec

from kreservoir.core.records import Batch
from tests.support.release import release

_SHARED = "kreservoir.core.errors"
"""Both versions share this module, because the fake clients raise its errors."""

_BATCH_NAMES = {"reached": "next_offsets", "of": "records_of", "ends": "eof_offsets"}
_PORT_NAMES = {
    "starts": "beginning_offsets",
    "ends": "end_offsets",
    "purge": "delete_records",
    "mark": "position",
    "post": "append_to_inbox",
    "collect": "take_from_inbox",
}


@cache
def _modules():
    def ours():
        return {name: it for name, it in sys.modules.items() if name.partition(".")[0] == "kreservoir"}

    current = ours()
    for name in current.keys() - {_SHARED}:
        del sys.modules[name]
    sys.path.insert(0, str(release(1).tree / "src"))
    try:
        names = ("plan", "positions", "reading", "replica", "stats")
        loaded = {name: import_module(f"kreservoir.stages.{name}") for name in names}
        return SimpleNamespace(**loaded, definition=import_module("kreservoir.core.definition"))
    finally:
        del sys.path[0]
        for name in ours():
            del sys.modules[name]
        sys.modules.update(current)


class _Renamed:
    """A port, or a batch or a store that it returns, under the names that the old stages call it by."""

    def __init__(self, current):
        self._current = current

    def __getattr__(self, name):
        if name in ("read", "open"):
            return lambda *args, **options: _Renamed(getattr(self._current, name)(*args, **options))
        names = _BATCH_NAMES if isinstance(self._current, Batch) else _PORT_NAMES
        if name == "before":
            return lambda stops: _Renamed(self._current.up_to(stops))
        return getattr(self._current, names.get(name, name))


def positions(names, reader):
    old = _modules().positions.Positions
    old.next_offset = property(lambda self: self.reached)
    return old(names.positions, _Renamed(reader))


def replica(plan, scan, merge, positions, stores, instance):
    old = _modules()
    definition = msgspec.convert(plan.definition, old.definition.Definition, from_attributes=True)
    owners = {each.name: plan if hasattr(plan, each.name) else plan.process for each in fields(old.plan.Plan)}
    settings = {name: getattr(owner, name) for name, owner in owners.items()}
    plan = old.plan.Plan(**settings | {"definition": definition})
    reading = old.reading.Reading(definition, 256 << 10)
    scan, merge = (
        replace(it, cluster=_Renamed(it.cluster), reader=_Renamed(it.reader)) for it in (scan, merge)
    )
    stats = old.stats.Stats()
    replica = old.replica.Replica(plan, scan, merge, positions, _Renamed(stores), reading, stats, instance)
    replica.stop_at = lambda end: replica.aim(old.plan.Goal(end.offsets, end.end_of_time))
    return replica
