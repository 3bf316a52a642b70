"""The stages of release 1, loaded beside the current ones, so that both can work on one simulated sampler."""

import sys
from dataclasses import fields
from functools import cache
from importlib import import_module
from types import SimpleNamespace

import msgspec

from tests.support.release import release_1

_SHARED = "kreservoir.core.errors"
"""The fake clients raise these."""


@cache
def _modules():
    def ours():
        return {name: it for name, it in sys.modules.items() if name.partition(".")[0] == "kreservoir"}

    current = ours()
    for name in current.keys() - {_SHARED}:
        del sys.modules[name]
    sys.path.insert(0, str(release_1().tree / "src"))
    try:
        names = ("plan", "positions", "reading", "replica", "stats")
        loaded = {name: import_module(f"kreservoir.stages.{name}") for name in names}
        return SimpleNamespace(**loaded, definition=import_module("kreservoir.core.definition"))
    finally:
        del sys.path[0]
        for name in ours():
            del sys.modules[name]
        sys.modules.update(current)


def positions(topic, reader):
    return _modules().positions.Positions(topic, reader)


def replica(plan, scan, merge, positions, stores, instance):
    old = _modules()
    definition = msgspec.convert(plan.definition, old.definition.Definition, from_attributes=True)
    settings = {each.name: getattr(plan, each.name) for each in fields(old.plan.Plan)}
    plan = old.plan.Plan(**settings | {"definition": definition})
    reading = old.reading.Reading(definition, 256 << 10)
    return old.replica.Replica(plan, scan, merge, positions, stores, reading, old.stats.Stats(), instance)
