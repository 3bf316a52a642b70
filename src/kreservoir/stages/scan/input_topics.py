"""Follows the input topics as they come and go, and notices if one of the sampler's own topics is lost.

Trouble with an input topic stays with that topic. One that is missing, or that the brokers or the schema
registry refuse to serve, is paused: the others are read without it, no window waits for it, and it resumes by
itself. A bounded run fails instead, because it could not finish.
"""

import logging
from collections.abc import Collection, Mapping

from kreservoir.core.errors import CorruptState, Failure, TopicFailure, TryAgain
from kreservoir.core.formats.flush import PAUSED
from kreservoir.stages.plan import Plan
from kreservoir.stages.ports import NO_TOPIC_ID, Cluster, Topics, was_recreated
from kreservoir.stages.scan.topic_patterns import resolve_topics
from kreservoir.stages.stats import Stats
from kreservoir.stages.timer import IntervalTimer

log = logging.getLogger(__name__)

_LISTING_S = 5.0
"""Listing every topic is costly in a large cluster, so regular expressions are matched only this often."""
_MISSING_S = 10.0
"""A topic counts as missing only after this long, because a broker may be slow to learn of it."""
_RETRY_S = 30.0
"""A topic that was refused is tried again this often."""


class InputTopics:
    def __init__(self, plan: Plan, own_ids: Mapping[str, str], cluster: Cluster, stats: Stats) -> None:
        """`own_ids` has the ids that the sampler's internal topics were created with."""
        self.readable: Topics = {}
        self.partition_counts: dict[str, int] = {}
        """The partition count of every input topic, or `PAUSED`."""
        self._plan = plan
        self._own_ids = dict(own_ids)
        self._cluster = cluster
        self._stats = stats
        self._listing_timer = IntervalTimer(_LISTING_S)
        self._resolved: set[str] = set()
        self._missing_since: dict[str, float] = {}
        self._retry_at: dict[str, float] = {}
        """The topics that were refused, and have not been read since, with the time of their next try."""
        self._paused_as_missing: set[str] = set()
        self._warned_of_no_ids = False

    @property
    def subscription(self) -> set[str]:
        """A refused topic stays in the subscription, so that trying it again causes no rebalance."""
        return {*self.readable, *self._retry_at}

    def refresh(self, now: float) -> None:
        """Describe the topics again. Raise if one of the sampler's own is missing or was re-created."""
        if self._listing_timer.is_due(now):
            before, self._resolved = self._resolved, resolve_topics(self._plan, self._cluster)
            for name in sorted(before - self._resolved):
                log.warning(
                    "the topic %s is no longer input, because it was deleted, may no longer be described, or "
                    "has become a sampler's output. Its records stay in the samples.",
                    name,
                )
            self._listing_timer.started_at = now
            self._retry_at = {name: at for name, at in self._retry_at.items() if name in self._resolved}
        own = self._plan.names.own_topics
        found = self._describe(now)
        waiting = {name for name, at in self._retry_at.items() if at > now}
        required = [name for name in (*self._plan.topics, *own) if name[0] != "^" and name not in waiting]
        self._missing_since = {
            name: self._missing_since.get(name, now) for name in required if name not in found
        }
        lost = {name for name, since in self._missing_since.items() if now - since >= _MISSING_S}
        self._check_own_topics(found, lost)

        for name in sorted(lost - self._paused_as_missing):
            self._report(
                TopicFailure(name, f"the input topic {name} does not exist. Create it, or correct --topic.")
            )
        for name in sorted(self._paused_as_missing.intersection(found)):
            log.info("the input topic %s exists again, so it is no longer paused", name)
        self._paused_as_missing = lost
        self.readable = {name: topic for name, topic in found.items() if name not in own}
        briefly_missing = {name: self.partition_counts.get(name, PAUSED) for name in self._missing_since}
        counts = {name: topic.partitions for name, topic in self.readable.items()}
        self.partition_counts = briefly_missing | dict.fromkeys(lost | waiting, PAUSED) | counts
        if self._stats.paused.keys() != self.partition_counts.keys():
            self._stats.track_inputs(self.partition_counts)
        self._stats.paused = {name: name in lost or name in self._retry_at for name in self.partition_counts}

    def pause(self, failure: TopicFailure, now: float) -> None:
        """Leave out the topic for a while. If it is not an input, raise the failure."""
        if failure.topic not in self._resolved:
            raise failure
        if failure.topic not in self._retry_at:
            self._report(failure)
        self._retry_at[failure.topic] = now + _RETRY_S

    def note_commit(self, not_read: Collection[str]) -> None:
        """A commit shows that the readable topics are served, except any that have lag and were not read."""
        for name in sorted(self._retry_at.keys() & self.readable.keys() - set(not_read)):
            log.info("the input topic %s can be read again, so it is no longer paused", name)
            del self._retry_at[name]

    def _report(self, failure: TopicFailure) -> None:
        if self._plan.bounded:
            raise failure
        log.error("%s Until then, %s is paused, and any other input topics go on.", failure, failure.topic)

    def _describe(self, now: float) -> Topics:
        while True:
            due = [name for name in self._resolved if self._retry_at.get(name, now) <= now]
            try:
                return self._cluster.describe([*due, *self._plan.names.own_topics])
            except TopicFailure as failure:
                self.pause(failure, now)

    def _check_own_topics(self, found: Topics, lost: set[str]) -> None:
        names = self._plan.names
        # An output topic may be re-created without harm.
        for name in found.keys() & names.internal_topics:
            if was_recreated(known_id := self._own_ids.get(name, NO_TOPIC_ID), found[name]):
                raise CorruptState(f"the topic {name} was deleted and created again")
            if known_id == NO_TOPIC_ID:
                self._own_ids[name] = found[name].id
            if self._own_ids[name] == NO_TOPIC_ID and not self._warned_of_no_ids:
                self._warned_of_no_ids = True
                log.warning(
                    "these brokers give topics no ids, so an input topic that is deleted and created again "
                    "is noticed only while it is shorter than what was read"
                )
        if deleted := lost.intersection(names.internal_topics):
            raise CorruptState(f"the topic {min(deleted)} was deleted")
        if deleted := lost.intersection(names.own_topics):
            raise Failure(
                f"the topic {min(deleted)} was deleted. The counts are safe: start again, and it is created "
                "anew. A reservoir appears in it when it next changes."
            )
        for name in sorted(self._missing_since.keys() - lost):
            if self._plan.bounded or name in names.own_topics:
                raise TryAgain(f"the topic {name} cannot be found")
