"""A program written against release 1. Run there, it prints what the tests then ask of the current code."""

import inspect
import pickle
import sys

import kreservoir

MESSAGE = """{"version": 1, "sampler": "orders", "generation": 1, "key": "tenant-7",
 "window": {"start": 0, "end": 60000}, "final": true, "sequence": 12, "published_at": 70000,
 "size": 2, "seen": 8, "part": 0, "parts": 1, "offsets": {"orders": {"0": [0, 9]}},
 "gaps": [["orders", 0, 1, 2]], "records": [
  {"topic": "orders", "partition": 0, "offset": 3, "timestamp": 5, "probability": 0.25, "key": "tenant-7",
   "headers": [["trace", "abc"]], "value": {"total": 12.50}, "value_encoding": "json"},
  {"topic": "orders", "partition": 0, "offset": 7, "timestamp": 6, "probability": 0.25, "key": "/w==",
   "key_encoding": "base64", "headers": [], "value": "cut", "value_encoding": "text",
   "truncated": true, "value_bytes": 900}]}"""


def objects():
    uniform, weighted = kreservoir.Reservoir(5, seed=1), kreservoir.Reservoir(5, seed=1, stream="other")
    uniform.extend(range(100))
    weighted.extend(range(1, 100), float)
    snapshot = kreservoir.Snapshot.parse(MESSAGE)
    return uniform, weighted, snapshot, snapshot.estimate("sum", "value:total")


def use(uniform, weighted, snapshot, estimate):
    """What the objects hold and go on to do, in plain values."""
    uniform.extend(range(100, 1000))
    return {
        "uniform": (uniform.k, uniform.seen, uniform.items, uniform.probabilities),
        "merged": (weighted.merge(uniform).seen, weighted.items, weighted.probabilities),
        "snapshot": (snapshot.key, snapshot.seen, snapshot.window.end, snapshot.offsets, snapshot.gaps),
        "records": [(each.key_bytes, each.value, each.headers, each.truncated) for each in snapshot.records],
        "message": snapshot.to_json(),
        "count": snapshot.estimate("count").estimate,
        "estimate": [getattr(estimate, name) for name in ("estimate", "low", "high", "matches", "missing")],
    }


def names():
    """Each public name, with its parameters if it can be called."""
    _, _, snapshot, estimate = objects()
    found = {name: getattr(kreservoir, name) for name in kreservoir.__all__}
    found |= {"SampledRecord": type(snapshot.records[0]), "Window": type(snapshot.window)}
    found |= {"Estimate": type(estimate)}
    for owner, cls in list(found.items()):
        if inspect.isclass(cls):
            public = [name for name in dir(cls) if name[0] != "_" or name in ("__len__", "__iter__")]
            found |= {f"{owner}.{name}": getattr(cls, name) for name in public}
    return {name: _parameters(each) if callable(each) else None for name, each in found.items()}


def _parameters(function):
    return [
        (each.name, each.kind.name, None if each.default is each.empty else repr(each.default))
        for each in inspect.signature(function).parameters.values()
    ]


if __name__ == "__main__":
    report = {"names": names(), "pickles": pickle.dumps(objects()), "results": use(*objects())}
    pickle.dump(report, sys.stdout.buffer)
