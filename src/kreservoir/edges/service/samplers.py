"""Finding samplers and their inputs on a cluster, and the nearest real name to a mistyped one.

A sampler is known by its three internal topics, so this login finds those that it may describe.
"""

import time
from collections.abc import Collection
from contextlib import suppress

from kreservoir.core.errors import Failure, KreservoirError
from kreservoir.core.sampler.names import Names
from kreservoir.edges.kafka.retry import PATIENCE_S, patiently
from kreservoir.edges.text.hints import did_you_mean, nearest
from kreservoir.stages.plan import Plan
from kreservoir.stages.ports import Cluster, Reader, Topic
from kreservoir.stages.positions import Positions
from kreservoir.stages.scan.inputs import resolve

_MOST_LISTED = 10


def _among(topics: Collection[str]) -> list[str]:
    """The names of the samplers that these topics belong to, sorted."""
    existing = set(topics)
    stems = {topic.rpartition(".")[0] for topic in existing}
    return sorted(stem for stem in stems if existing.issuperset(Names(stem, "").internal_topics))


def discover(cluster: Cluster) -> list[str]:
    return _among(cluster.topic_names())


def find_inputs(plan: Plan, cluster: Cluster) -> dict[str, Topic]:
    found = cluster.describe(resolve(plan.topics, plan.names, cluster))
    if missing := [name for name in plan.topics if name not in found and not name.startswith("^")]:
        raise _unknown_topics(missing, cluster)
    return found


def find_sampler(names: Names, cluster: Cluster, reader: Reader) -> Positions | None:
    """Everything committed to its positions topic so far, if it has one."""
    if not patiently(lambda: cluster.describe([names.positions])):
        return None
    positions = Positions(names.positions, reader)
    catch_up(positions, cluster)
    return positions


def committed_positions(names: Names, cluster: Cluster, reader: Reader) -> Positions:
    """For a look from outside, which waits for no open transaction. The reader is free again afterwards."""
    positions = Positions(names.positions, reader)
    try:
        catch_up(positions, cluster, stable=True)
    finally:
        reader.stop([positions.partition])
    return positions


def catch_up(positions: Positions, cluster: Cluster, *, stable: bool = False) -> None:
    """Read to the topic's end, or only to its `stable` end, which is before any open transaction."""
    partition = positions.partition
    end = patiently(lambda: cluster.ends([partition], stable=stable))[partition]
    stall = f"reading {partition} has stalled. Check that its leader is up."
    reached, moved_at = positions.reached, time.monotonic()
    while positions.reached < end:
        positions.follow(0.01)
        if positions.reached > reached:
            reached, moved_at = positions.reached, time.monotonic()
        elif time.monotonic() - moved_at > 2 * PATIENCE_S:
            raise Failure(stall if stable else positions.stall)


def inputs_of(positions: Positions) -> list[str]:
    """Every topic that the sampler has had as input."""
    return sorted({*positions.topic_ids, *(partition.topic for partition in positions.next)})


def unknown_sampler(name: str, cluster: Cluster) -> Failure:
    """The error for a `--name` that is not here. It offers the nearest name, or else the known ones."""
    known = [each for each in _among(_listed(cluster)) if each != name]
    problem = f"there is no sampler {name!r} here"
    if hint := did_you_mean(name, known):
        return Failure(problem + hint)
    if not known:
        return Failure(f"{problem}. Check --name and --bootstrap-server.")
    more = ", and more: see `kreservoir list`" * (len(known) > _MOST_LISTED)
    return Failure(f"{problem}. Check --name: this cluster has {', '.join(known[:_MOST_LISTED])}{more}.")


def _unknown_topics(missing: Collection[str], cluster: Cluster) -> Failure:
    """The error for a `--topic` that is not here, with the nearest one that is."""
    topics = _listed(cluster)
    own = {topic for name in _among(topics) for topic in Names(name, "").internal_topics}
    inputs = [topic for topic in topics if topic not in own and not topic.startswith("__")]
    near = [found for name in sorted(missing) if (found := nearest(name, inputs))]
    remedy = f"; did you mean {', '.join(near)}?" if near else ". Create it, or correct --topic."
    return Failure(f"the input topic {', '.join(sorted(missing))} does not exist{remedy}")


def _listed(cluster: Cluster) -> list[str]:
    """A hint is not worth a second error."""
    with suppress(KreservoirError):
        return cluster.topic_names()
    return []
