"""Turns the names and regular expressions of `--topic` into the names of topics."""

import re
from collections.abc import Collection

from kreservoir.core.sampler import Names
from kreservoir.stages.plan import Plan
from kreservoir.stages.ports import Cluster


def samplers_among(topics: Collection[str]) -> list[str]:
    """Return the sorted names of the samplers whose internal topics are all among `topics`."""
    existing = set(topics)
    stems = {topic.rpartition(".")[0] for topic in existing}
    return sorted(stem for stem in stems if existing.issuperset(Names(stem, "").internal_topics))


def possible_inputs(topics: Collection[str]) -> list[str]:
    """Leave out Kafka's own topics, and the internal topics of samplers."""
    internal = {topic for name in samplers_among(topics) for topic in Names(name, "").internal_topics}
    return [topic for topic in topics if topic not in internal and not topic.startswith("__")]


def resolve_topics(plan: Plan, cluster: Cluster) -> set[str]:
    """Return the topic names, with each regular expression replaced by the topics that it matches.

    A regular expression never matches an excluded topic, one of Kafka's, or one that any sampler writes. Two
    samplers that read each other's snapshots would double their writes with every interval.
    """
    named = {topic for topic in plan.topics if not topic.startswith("^")}
    if named.issuperset(plan.topics):
        return named
    existing = cluster.topic_names()
    others = [name for name in samplers_among(existing) if name != plan.names.sampler]
    written = {*plan.names.own_topics, *(f"{name}.samples" for name in (plan.names.sampler, *others))}
    matched = matching_topics(plan.topics, set(possible_inputs(existing)) - written)
    matched -= {*named, *plan.excluded_topics, *matching_topics(plan.excluded_topics, matched)}
    return named | (matched - cluster.outputs_among(matched, others))


def matching_topics(entries: Collection[str], topics: Collection[str]) -> set[str]:
    """Return the topics that any regular expression among `entries` matches."""
    patterns = [re.compile(entry) for entry in entries if entry.startswith("^")]
    return {topic for topic in topics if any(pattern.match(topic) for pattern in patterns)}
