"""Finding samplers and their inputs on a cluster, and the nearest real name to a mistyped one.

A sampler is known by its three internal topics, so this login finds those that it may describe.
"""

from collections.abc import Collection
from contextlib import suppress

from kreservoir.core.errors import Failure, KreservoirError
from kreservoir.core.sampler import Names
from kreservoir.edges.kafka.read_to_end import read_positions
from kreservoir.edges.text.terminal import closest_name, did_you_mean
from kreservoir.stages.plan import Plan
from kreservoir.stages.ports import Cluster, Reader, TopicInfo
from kreservoir.stages.positions import Positions
from kreservoir.stages.scan.input_topics import resolve_topics

FORMAT_1_READINGS = (
    "This sampler was created with stored format 1, whose release misread nearly JSON, logfmt, some date "
    "formats and some schema registry payloads. If the input has those, the records that were sampled then "
    "stay misread, often under the key null, and `verify` finds a difference until `kreservoir reset`."
)

_MOST_LISTED = 10


def _among(topics: Collection[str]) -> list[str]:
    """The names of the samplers that these topics belong to, sorted."""
    existing = set(topics)
    stems = {topic.rpartition(".")[0] for topic in existing}
    return sorted(stem for stem in stems if existing.issuperset(Names(stem, "").internal_topics))


def list_samplers(cluster: Cluster) -> list[str]:
    return _among(cluster.topic_names())


def find_inputs(plan: Plan, cluster: Cluster) -> dict[str, TopicInfo]:
    found = cluster.describe(resolve_topics(plan.topics, plan.names, cluster))
    if missing := [name for name in plan.topics if name not in found and not name.startswith("^")]:
        raise _unknown_topics(missing, cluster)
    return found


def require_sampler(names: Names, cluster: Cluster, reader: Reader) -> Positions:
    if positions := read_positions(names.positions, cluster, reader):
        return positions
    raise unknown_sampler(names.sampler, cluster)


def inputs_of(positions: Positions) -> list[str]:
    """Every topic that the sampler has had as input."""
    return sorted({*positions.offsets.topic_ids, *(partition.topic for partition in positions.offsets.next)})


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
    near = [found for name in sorted(missing) if (found := closest_name(name, inputs))]
    remedy = f"; did you mean {', '.join(near)}?" if near else ". Create it, or correct --topic."
    return Failure(f"the input topic {', '.join(sorted(missing))} does not exist{remedy}")


def _listed(cluster: Cluster) -> list[str]:
    """A hint is not worth a second error."""
    with suppress(KreservoirError):
        return cluster.topic_names()
    return []
