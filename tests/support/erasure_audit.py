"""Holds a sampler that has erased against the oracle: its reservoirs may end, and begin again.

`audit` is for samplers that never do, and is stricter about what follows what.
"""

import json
from collections import defaultdict
from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from itertools import pairwise

from tests.support import oracle
from tests.support.audit import NUDGE_PART, check_sample, covers, key_bytes, name_incarnations, require
from tests.support.oracle import Reservoir, Rules
from tests.support.record import Record


@dataclass
class Life:
    """A reservoir, from its first snapshot to its tombstone."""

    snapshots: list[dict] = field(default_factory=list)
    """With their parts joined, and the last `message` of each."""
    tombstone: Record | None = None


def audit_lives(
    rules: Rules, records: Iterable[Record], output: Iterable[Record]
) -> dict[Reservoir, list[Life]]:
    """Every snapshot must have the one right count, sample and probabilities for its `offsets` and `size`."""
    expected, lives = oracle.reservoirs(rules, records), _lives(output)
    for reservoir, each in lives.items():
        for life in each:
            _check_succession(reservoir, life.snapshots)
            for snapshot in life.snapshots:
                covered = [entry for entry in expected.get(reservoir, []) if covers(snapshot, entry.record)]
                check_sample(replace(rules, size=snapshot["size"]), snapshot, covered)
    return lives


def _lives(output: Iterable[Record]) -> dict[Reservoir, list[Life]]:
    lives, parts, live = defaultdict(list), defaultdict(list), set()
    for message in output:
        members = json.loads(message.key)
        reservoir, part = (key_bytes(members), members.get("window")), members.get("part", 0)
        if message.value is None:
            live.discard((reservoir, part))
            if part == 0:
                require(lives[reservoir] and not lives[reservoir][-1].tombstone, f"{reservoir} died twice")
                lives[reservoir][-1].tombstone = message
            continue
        require(part != NUDGE_PART, f"{message.key} has a value")
        live.add((reservoir, part))
        parts[reservoir].append(snapshot := name_incarnations(json.loads(message.value)))
        if len(parts[reservoir]) == snapshot["parts"]:
            if not lives[reservoir] or lives[reservoir][-1].tombstone:
                lives[reservoir].append(Life())
            records = [record for each in parts.pop(reservoir) for record in each["records"]]
            lives[reservoir][-1].snapshots.append(snapshot | {"records": records, "message": message})
    alive = {reservoir: each[-1] for reservoir, each in lives.items() if not each[-1].tombstone}
    in_use = {(reservoir, n) for reservoir, life in alive.items() for n in range(life.snapshots[-1]["parts"])}
    require(live == in_use, f"parts are missing, or lack a tombstone: {live ^ in_use}")
    return dict(lives)


def _check_succession(reservoir: Reservoir, snapshots: list[dict]) -> None:
    sequences = [snapshot["sequence"] for snapshot in snapshots]
    require(sequences == list(range(1, len(snapshots) + 1)), f"{reservoir} has the sequences {sequences}")
    for before, after in pairwise(snapshots):
        require(after["seen"] >= before["seen"], f"{reservoir} has seen fewer than before")
        require(after["size"] <= before["size"], f"{reservoir} has grown")
        require(after.get("amended", False) == before["final"], f"{reservoir}: only amending follows a final")
        require(not before["final"] or after["seen"] == before["seen"], f"{reservoir} counted when final")
