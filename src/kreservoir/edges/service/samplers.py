"""Finds samplers and their input topics on a cluster, and suggests a correction for a mistyped name.

A plain sampler or a deployment is recognised by its three internal topics, so the principal must be allowed
to describe them.
"""

import logging
from collections.abc import Collection, Iterator, Sequence
from contextlib import suppress
from dataclasses import replace

from kreservoir.core.errors import Failure, KreservoirError, TopicFailure
from kreservoir.core.sampler import Names
from kreservoir.edges.kafka.errors import with_retries
from kreservoir.edges.kafka.read_to_end import read_positions
from kreservoir.edges.kafka.sampler_names import needs_sampler_name, samplers_named
from kreservoir.edges.text.terminal import closest_name, did_you_mean
from kreservoir.stages.plan import SamplerPlan
from kreservoir.stages.ports import Cluster, Reader, Topics
from kreservoir.stages.positions import Positions, PositionsTopic
from kreservoir.stages.sampler_logs import logging_about
from kreservoir.stages.scan.topic_patterns import (
    matching_topics,
    possible_inputs,
    resolve_all,
    resolve_topics,
    samplers_among,
)

log = logging.getLogger(__name__)

_MAX_LISTED = 10


def find_inputs(plan: SamplerPlan, cluster: Cluster) -> Topics:
    found = cluster.describe(resolve_topics(plan, cluster))
    if missing := [name for name in plan.topics if name not in found and not name.startswith("^")]:
        raise _unknown_topics(missing, cluster)
    return found


def find_remaining_inputs(plan: SamplerPlan, cluster: Cluster, positions: Positions | None) -> Topics:
    """Like `find_inputs`, but leave out a missing or refused topic that the sampler has read before.

    Scan pauses such a topic, so it must not stop a restart. A bounded run could not finish without it.
    """
    topics, known = (
        set(plan.topics),
        set(inputs_of(positions) if positions and not plan.process.bounded else ()),
    )
    while True:
        try:
            return find_inputs(replace(plan, topics=tuple(sorted(topics))), cluster)
        except TopicFailure as failure:
            if failure.topic not in known & topics:
                raise
            topics.remove(failure.topic)


def find_inputs_of_all(
    plans: Sequence[SamplerPlan], cluster: Cluster, topic: PositionsTopic | None
) -> list[Topics]:
    """Return each sampler's inputs. A deployment starts even if some are missing or may not be described."""
    if not plans[0].names.within_deployment:
        positions = topic.sampler(plans[0].names.sampler) if topic else None
        return [find_remaining_inputs(plans[0], cluster, positions)]
    resolved = resolve_all(plans, cluster)
    allowed = set().union(*resolved)
    while True:
        try:
            found = cluster.describe(allowed)
            break
        except TopicFailure as failure:
            allowed.remove(failure.topic)
    for plan, names in zip(plans, resolved, strict=True):
        if missing := names.intersection(allowed, plan.topics).difference(found):
            with logging_about(plan.names.sampler):
                log.warning("%s The sampler waits for it.", _unknown_topics(missing, cluster))
    return [{name: found[name] for name in sorted(names) if name in found} for names in resolved]


def exclusion_warnings(plan: SamplerPlan, cluster: Cluster, inputs: Topics) -> Iterator[str]:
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
    """Return the one sampler of this name. A deployment's name is refused."""
    found = require_samplers(names, cluster, reader)
    if [each.name for each in found] != [names.sampler]:
        raise needs_sampler_name(names.sampler, found)
    return found[0]


def require_samplers(names: Names, cluster: Cluster, reader: Reader) -> list[Positions]:
    """Return the sampler of this name, or all those of the deployment of this name."""
    if (topic := read_positions(names, cluster, reader)) is None:
        raise unknown_sampler(names.sampler, cluster)
    return samplers_named(names.sampler, topic)


def inputs_of(positions: Positions) -> list[str]:
    """Return every topic that the sampler has ever had as input."""
    return sorted({*positions.offsets.topic_ids, *(partition.topic for partition in positions.offsets.next)})


def unknown_sampler(name: str, cluster: Cluster) -> Failure:
    """Return the error for an unknown `--name`. It suggests the closest name, or lists the known ones."""
    deployment, slash, own_name = name.partition("/")
    known = [each for each in samplers_among(topic_names_for_hint(cluster)) if each != deployment]
    problem = f"there is no sampler {name!r} here"
    if hint := did_you_mean(name, [each + slash + own_name for each in known]) * bool(
        closest_name(deployment, known)
    ):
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
