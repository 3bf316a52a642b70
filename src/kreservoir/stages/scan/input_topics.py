"""Finds the input topics, and notices when an input or one of the sampler's topics is deleted or re-created.

A re-created topic has the same name and new offsets, so stored offsets would be wrong for it. It is
recognized by its topic id.
"""

import logging
import re
from collections.abc import Collection, Iterable, Mapping

from kreservoir.core.errors import CorruptState, Failure, TryAgain
from kreservoir.core.sampler import Names
from kreservoir.stages.ports import Cluster, TopicInfo, Topics
from kreservoir.stages.timer import IntervalTimer

log = logging.getLogger(__name__)

NO_TOPIC_ID = "A" * 22
"""The all-zero id in base64. Every topic has this id in Kafka before 2.8, and in Redpanda before 25.2."""

_LISTING_S = 5.0
"""Listing every topic is costly in a large cluster, so regular expressions are matched only this often."""
_MISSING_S = 10.0
"""A topic counts as missing only after this long, because a broker may be slow to learn of it."""


def samplers_among(topics: Collection[str]) -> list[str]:
    """Return the sorted names of the samplers whose internal topics are all among `topics`."""
    existing = set(topics)
    stems = {topic.rpartition(".")[0] for topic in existing}
    return sorted(stem for stem in stems if existing.issuperset(Names(stem, "").internal_topics))


def possible_inputs(topics: Collection[str]) -> list[str]:
    """Leave out Kafka's own topics, and the internal topics of samplers."""
    internal = {topic for name in samplers_among(topics) for topic in Names(name, "").internal_topics}
    return [topic for topic in topics if topic not in internal and not topic.startswith("__")]


def resolve_topics(topics: Iterable[str], names: Names, cluster: Cluster) -> set[str]:
    """Return the topic names, with each regular expression replaced by the topics that it matches.

    A regular expression never matches this sampler's topics, Kafka's, or another sampler's internal ones.
    """
    named = {topic for topic in topics if not topic.startswith("^")}
    patterns = [re.compile(topic) for topic in topics if topic.startswith("^")]
    if not patterns:
        return named
    inputs = set(possible_inputs(cluster.topic_names())).difference(names.own_topics)
    return named | {topic for topic in inputs if any(each.match(topic) for each in patterns)}


def was_recreated(known_id: str, topic: TopicInfo) -> bool:
    """Return whether the topic's id has changed. Gaining a first id in a broker upgrade is not a change."""
    return NO_TOPIC_ID not in (known_id, topic.id) and known_id != topic.id


class InputTopics:
    def __init__(self, topics: Collection[str], names: Names, cluster: Cluster) -> None:
        self._topics = topics
        self._names = names
        self._cluster = cluster
        self._listing_timer = IntervalTimer(_LISTING_S)
        self._resolved: set[str] = set()
        self._first_ids: dict[str, str] = {}
        """The first id seen for each topic whose id is not in the positions topic yet."""
        self._warned_of_no_ids = False
        self._missing_since: float | None = None

    def describe(self, known_ids: Mapping[str, str], now: float) -> Topics:
        """Describe the input topics, and raise if a topic is missing or was re-created.

        The Kafka client silently follows a re-created topic, so scan calls this after it reads and before it
        commits what it read.
        """
        if self._listing_timer.is_due(now):
            self._resolved = resolve_topics(self._topics, self._names, self._cluster)
            self._listing_timer.started_at = now
        own, internal = self._names.own_topics, self._names.internal_topics
        found = self._cluster.describe([*self._resolved, *own])
        for name, topic in found.items():
            if name in internal or name not in own:  # An output topic may be re-created without harm.
                self._require_not_recreated(name, topic, known_ids.get(name, NO_TOPIC_ID))

        missing = {name for name in (*self._topics, *own) if name not in found and name[0] != "^"}
        if not missing:
            self._missing_since = None
            return {name: topic for name, topic in found.items() if name not in own}
        if self._missing_since is None:
            self._missing_since = now
        if now - self._missing_since < _MISSING_S:
            raise TryAgain(f"the topic {min(missing)} cannot be found")
        if lost := missing.intersection(internal):
            raise CorruptState(f"the topic {min(lost)} was deleted")
        if lost := missing.intersection(own):
            raise Failure(
                f"the topic {min(lost)} was deleted. The counts are safe: start again, and it is created "
                "anew. A reservoir appears in it when it next changes."
            )
        listed = ", ".join(sorted(missing))
        raise Failure(f"the input topic {listed} does not exist. Create it, or correct --topic.")

    def _require_not_recreated(self, name: str, topic: TopicInfo, known_id: str) -> None:
        if known_id != NO_TOPIC_ID:
            self._first_ids.pop(name, None)
        elif topic.id != NO_TOPIC_ID:
            known_id = self._first_ids.setdefault(name, topic.id)
        elif not self._warned_of_no_ids:
            self._warned_of_no_ids = True
            log.warning(
                "these brokers give topics no ids, so a topic that is deleted and created again is noticed "
                "only while it is shorter than what was read. Run `kreservoir reset` if you re-create one."
            )
        if was_recreated(known_id, topic):
            raise CorruptState(f"the topic {name} was deleted and created again")
