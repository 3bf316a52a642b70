"""A program written against the releases. Run in one, it prints what the tests ask of the current code."""

import inspect
import pickle
import sys

import kreservoir
from kreservoir.core import errors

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


def use(format_version, uniform, weighted, snapshot, estimate):
    """What the objects hold and go on to do, in plain values."""
    uniform.extend(range(100, 1000))
    results = {
        "sample": (
            kreservoir.sample(range(99), 3, seed=7),
            kreservoir.sample("abc", 1, seed="s", weights=ord),
        ),
        "uniform": (uniform.k, uniform.seen, uniform.items, uniform.probabilities),
        "merged": (weighted.merge(uniform).seen, weighted.items, weighted.probabilities),
        "snapshot": (snapshot.key, snapshot.seen, snapshot.window.end, snapshot.offsets, snapshot.gaps),
        "records": [(each.key_bytes, each.value, each.headers, each.truncated) for each in snapshot.records],
        "message": snapshot.to_json(),
        "count": snapshot.estimate("count").estimate,
        "estimate": [getattr(estimate, name) for name in ("estimate", "low", "high", "matches", "missing")],
        "errors": [raised(kreservoir.Snapshot.parse, "{}"), raised(snapshot.estimate, "nonsense")],
    }
    if format_version >= 2:
        part = kreservoir.Snapshot.parse(snapshot.to_json())
        results |= {
            "table": (snapshot.rows(), snapshot.columns()),
            "joined": (kreservoir.Snapshot.join([part]).to_json(), part.whole, part.amended),
            "texts": [(each.value_text, each.withheld, each.log_weight) for each in snapshot.records],
            "doubts": (estimate.unreached, estimate.withheld, estimate.reliable, type(estimate.advice)),
            "overlap": raised(kreservoir.merge, [snapshot, snapshot]),
        }
    return results


def raised(function, *arguments):
    """Which of the documented classes catch the error of this call."""
    try:
        function(*arguments)
    except errors.KreservoirError as error:
        return [name for name in ("BadSettings", "Failure") if isinstance(error, getattr(errors, name))]
    raise AssertionError("nothing was raised")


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
    results = use(int(sys.argv[1]), *objects())
    report = {"names": names(), "pickles": pickle.dumps(objects()), "results": results}
    pickle.dump(report, sys.stdout.buffer)
