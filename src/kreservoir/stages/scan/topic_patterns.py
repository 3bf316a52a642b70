"""Turns the names and regular expressions of `--topic` into the names of topics."""

import re
from collections.abc import Collection, Sequence

from kreservoir.core.sampler import Names
from kreservoir.stages.plan import SamplerPlan
from kreservoir.stages.ports import Cluster


def samplers_among(topics: Collection[str]) -> list[str]:
    """Return the sorted names of the plain samplers and deployments that have all their internal topics."""
    existing = set(topics)
    stems = {topic.rpartition(".")[0] for topic in existing}
    return sorted(stem for stem in stems if existing.issuperset(Names(stem, "").internal_topics))


def possible_inputs(topics: Collection[str]) -> list[str]:
    """Leave out Kafka's own topics, and the internal topics of samplers."""
    internal = {topic for name in samplers_among(topics) for topic in Names(name, "").internal_topics}
    return [topic for topic in topics if topic not in internal and not topic.startswith("__")]


def resolve_topics(plan: SamplerPlan, cluster: Cluster) -> set[str]:
    return resolve_all([plan], cluster)[0]


def resolve_all(plans: Sequence[SamplerPlan], cluster: Cluster) -> list[set[str]]:
    """Return each sampler's topic names, with each regular expression replaced by the topics it matches.

    A regular expression never matches an excluded topic, one of Kafka's, or one that any sampler writes. Two
    samplers that read each other's snapshots would double their writes with every interval.
    """
    named = [{topic for topic in plan.topics if not topic.startswith("^")} for plan in plans]
    if all(topics.issuperset(plan.topics) for topics, plan in zip(named, plans, strict=True)):
        return named
    existing, own = cluster.topic_names(), plans[0].names
    # Other replicas of a deployment may have samplers, and so outputs, that are not among `plans`.
    others = [name for name in samplers_among(existing) if name != own.sampler]
    written = {topic for plan in plans for topic in plan.names.own_topics}
    written |= {Names.of(name).output for name in (own.deployment, *others)}
    possible = set(possible_inputs(existing)) - written
    matches = []
    for plan, topics in zip(plans, named, strict=True):
        matched = matching_topics(plan.topics, possible)
        excluded = {*plan.excluded_topics, *matching_topics(plan.excluded_topics, matched)}
        matches.append(matched - topics - excluded)
    outputs = cluster.outputs_among(set().union(*matches), others)
    return [topics | (matched - outputs) for topics, matched in zip(named, matches, strict=True)]


def matching_topics(entries: Collection[str], topics: Collection[str]) -> set[str]:
    """Return the topics that any regular expression among `entries` matches."""
    patterns = [re.compile(entry) for entry in entries if entry.startswith("^")]
    return {topic for pattern in patterns for topic in filter(pattern.match, topics)}
