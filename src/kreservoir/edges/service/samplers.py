"""Finds samplers and their input topics on a cluster, and suggests a correction for a mistyped name.

A sampler is recognised by its three internal topics, so the principal must be allowed to describe them.
"""

from collections.abc import Collection, Iterator
from contextlib import suppress
from dataclasses import replace

from kreservoir.core.errors import Failure, KreservoirError, TopicFailure
from kreservoir.core.sampler import Names
from kreservoir.edges.kafka.errors import with_retries
from kreservoir.edges.kafka.read_to_end import read_positions
from kreservoir.edges.text.terminal import closest_name, did_you_mean
from kreservoir.stages.plan import Plan
from kreservoir.stages.ports import Cluster, Reader, Topics
from kreservoir.stages.positions import Positions
from kreservoir.stages.scan.topic_patterns import (
    matching_topics,
    possible_inputs,
    resolve_topics,
    samplers_among,
)

_MAX_LISTED = 10


def find_inputs(plan: Plan, cluster: Cluster) -> Topics:
    found = cluster.describe(resolve_topics(plan, cluster))
    if missing := [name for name in plan.topics if name not in found and not name.startswith("^")]:
        raise _unknown_topics(missing, cluster)
    return found


def find_remaining_inputs(plan: Plan, cluster: Cluster, positions: Positions | None) -> Topics:
    """Like `find_inputs`, but leave out a missing or refused topic that the sampler has read before.

    Scan pauses such a topic, so it must not stop a restart. A bounded run could not finish without it.
    """
    topics, known = set(plan.topics), set(inputs_of(positions) if positions and not plan.bounded else ())
    while True:
        try:
            return find_inputs(replace(plan, topics=tuple(sorted(topics))), cluster)
        except TopicFailure as failure:
            if failure.topic not in known & topics:
                raise
            topics.remove(failure.topic)


def exclusion_warnings(plan: Plan, cluster: Cluster, inputs: Topics) -> Iterator[str]:
    """Yield a warning for each `--exclude-topic` that matches no topic, and one if they exclude all input.

    `inputs` are the topics that were found for the plan.
    """
    if not plan.excluded_topics or not (existing := topic_names_for_hint(cluster)):
        return
    for entry in plan.excluded_topics:
        if entry.startswith("^") and not matching_topics([entry], existing):
            yield f"--exclude-topic {entry} matches no topic that exists"
        elif not entry.startswith("^") and entry not in existing:
            yield f"--exclude-topic {entry} names no topic that exists{did_you_mean(entry, existing)}"
    if inputs or not all(topic.startswith("^") for topic in plan.topics):
        return  # Something is left to read. An exclusion never removes a topic that is named outright.
    if with_retries(lambda: resolve_topics(replace(plan, excluded_topics=()), cluster)):
        yield "--exclude-topic removes every topic that --topic matches"


def require_sampler(names: Names, cluster: Cluster, reader: Reader) -> Positions:
    if positions := read_positions(names.positions, cluster, reader):
        return positions
    raise unknown_sampler(names.sampler, cluster)


def inputs_of(positions: Positions) -> list[str]:
    """Return every topic that the sampler has ever had as input."""
    return sorted({*positions.offsets.topic_ids, *(partition.topic for partition in positions.offsets.next)})


def unknown_sampler(name: str, cluster: Cluster) -> Failure:
    """Return the error for an unknown `--name`. It suggests the closest name, or lists the known ones."""
    known = [each for each in samplers_among(topic_names_for_hint(cluster)) if each != name]
    problem = f"there is no sampler {name!r} here"
    if hint := did_you_mean(name, known):
        return Failure(problem + hint)
    if not known:
        return Failure(f"{problem}. Check --name and --bootstrap-server.")
    more = ", and more: see `kreservoir list`" * (len(known) > _MAX_LISTED)
    return Failure(f"{problem}. Check --name: this cluster has {', '.join(known[:_MAX_LISTED])}{more}.")


def _unknown_topics(missing: Collection[str], cluster: Cluster) -> Failure:
    """Return the error for an unknown `--topic`. It suggests the closest existing topic."""
    inputs = possible_inputs(topic_names_for_hint(cluster))
    near = [found for name in sorted(missing) if (found := closest_name(name, inputs))]
    remedy = f"; did you mean {', '.join(near)}?" if near else ". Create it, or correct --topic."
    return TopicFailure(min(missing), f"the input topic {', '.join(sorted(missing))} does not exist{remedy}")


def topic_names_for_hint(cluster: Cluster) -> list[str]:
    """Return no names if the request fails, because that error would hide the one being reported."""
    with suppress(KreservoirError):
        return cluster.topic_names()
    return []
