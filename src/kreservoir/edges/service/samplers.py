"""Finds samplers and their input topics on a cluster, and suggests a correction for a mistyped name.

A sampler is recognised by its three internal topics, so the principal must be allowed to describe them.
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

_MAX_LISTED = 10


def _samplers_among(topics: Collection[str]) -> list[str]:
    """Return the sorted names of the samplers whose internal topics are all among `topics`."""
    existing = set(topics)
    stems = {topic.rpartition(".")[0] for topic in existing}
    return sorted(stem for stem in stems if existing.issuperset(Names(stem, "").internal_topics))


def list_samplers(cluster: Cluster) -> list[str]:
    return _samplers_among(cluster.topic_names())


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
    """Return every topic that the sampler has ever had as input."""
    return sorted({*positions.offsets.topic_ids, *(partition.topic for partition in positions.offsets.next)})


def unknown_sampler(name: str, cluster: Cluster) -> Failure:
    """Return the error for an unknown `--name`. It suggests the closest name, or lists the known ones."""
    known = [each for each in _samplers_among(_topic_names_for_hint(cluster)) if each != name]
    problem = f"there is no sampler {name!r} here"
    if hint := did_you_mean(name, known):
        return Failure(problem + hint)
    if not known:
        return Failure(f"{problem}. Check --name and --bootstrap-server.")
    more = ", and more: see `kreservoir list`" * (len(known) > _MAX_LISTED)
    return Failure(f"{problem}. Check --name: this cluster has {', '.join(known[:_MAX_LISTED])}{more}.")


def _unknown_topics(missing: Collection[str], cluster: Cluster) -> Failure:
    """Return the error for an unknown `--topic`. It suggests the closest existing topic."""
    topics = _topic_names_for_hint(cluster)
    own = {topic for name in _samplers_among(topics) for topic in Names(name, "").internal_topics}
    inputs = [topic for topic in topics if topic not in own and not topic.startswith("__")]
    near = [found for name in sorted(missing) if (found := closest_name(name, inputs))]
    remedy = f"; did you mean {', '.join(near)}?" if near else ". Create it, or correct --topic."
    return Failure(f"the input topic {', '.join(sorted(missing))} does not exist{remedy}")


def _topic_names_for_hint(cluster: Cluster) -> list[str]:
    """Return no names if the request fails, because that error would hide the one being reported."""
    with suppress(KreservoirError):
        return cluster.topic_names()
    return []
