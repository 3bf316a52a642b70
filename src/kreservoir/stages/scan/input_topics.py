"""Follows a sampler's input topics as they come and go, and notices if one of our own topics is lost.

Trouble with an input topic stays with that topic. One that is missing, or that the brokers or the schema
registry refuse to serve, is paused: the others are read without it, no window waits for it, and it resumes by
itself. A bounded run fails instead, because it could not finish.
"""

import logging
from collections.abc import Collection, Mapping

from kreservoir.core.errors import CorruptState, Failure, TopicFailure, TryAgain
from kreservoir.core.formats.flush import PAUSED
from kreservoir.core.sampler import Names
from kreservoir.stages.plan import SamplerPlan
from kreservoir.stages.ports import NO_TOPIC_ID, Topics, was_recreated
from kreservoir.stages.stats import SamplerStats

log = logging.getLogger(__name__)

_MISSING_S = 10.0
"""A topic counts as missing only after this long, because a broker may be slow to learn of it."""
RETRY_S = 30.0
"""A topic that was refused is tried again this often."""


class _Absences:
    def __init__(self) -> None:
        self.since: dict[str, float] = {}

    def lost(self, required: Collection[str], found: Topics, now: float) -> set[str]:
        """Note which of the `required` topics were not found, and return those that count as missing."""
        self.since = {name: self.since.get(name, now) for name in required if name not in found}
        return {name for name, since in self.since.items() if now - since >= _MISSING_S}


class InputTopics:
    def __init__(self, plan: SamplerPlan, stats: SamplerStats) -> None:
        self.resolved: set[str] = set()
        """The names in `--topic`, and the topics that its regular expressions match."""
        self.readable: Topics = {}
        self.partition_counts: dict[str, int] = {}
        """The partition count of every input topic, or `PAUSED`."""
        self._plan = plan
        self._stats = stats
        self._absences = _Absences()
        self._retry_at: dict[str, float] = {}
        """The topics that were refused, and have not been read since, with the time of their next try."""
        self._paused_as_missing: set[str] = set()
        self._reasons: dict[str, str] = {}

    @property
    def subscription(self) -> set[str]:
        """A refused topic stays in the subscription, so that trying it again causes no rebalance."""
        return {*self.readable, *self._retry_at}

    def note_resolved(self, resolved: set[str]) -> None:
        for name in sorted(self.resolved - resolved):
            log.warning(
                "the topic %s is no longer input, because it was deleted, may no longer be described, or "
                "has become a sampler's output. Its records stay in the samples.",
                name,
            )
        self.resolved = resolved
        self._retry_at = {name: at for name, at in self._retry_at.items() if name in resolved}

    def to_describe(self, now: float) -> list[str]:
        return [name for name in sorted(self.resolved) if self._retry_at.get(name, now) <= now]

    def refresh(self, found: Topics, now: float) -> None:
        """Take the topics that exist among those `to_describe`. `found` may have other samplers' too."""
        due = self.to_describe(now)
        waiting = self.resolved.difference(due)
        lost = self._absences.lost([name for name in due if name in self._plan.topics], found, now)
        if self._plan.process.bounded and (unsure := self._absences.since.keys() - lost):
            raise TryAgain(f"the topic {min(unsure)} cannot be found")
        for name in sorted(lost - self._paused_as_missing):
            self._report(
                TopicFailure(name, f"the input topic {name} does not exist. Create it, or correct --topic.")
            )
        for name in sorted(self._paused_as_missing.intersection(found)):
            log.info("the input topic %s exists again, so it is no longer paused", name)
        self._paused_as_missing = lost
        self.readable = {name: found[name] for name in due if name in found}
        briefly_missing = {name: self.partition_counts.get(name, PAUSED) for name in self._absences.since}
        counts = {name: topic.partitions for name, topic in self.readable.items()}
        self.partition_counts = briefly_missing | dict.fromkeys(sorted(lost | waiting), PAUSED) | counts
        if self._stats.paused.keys() != self.partition_counts.keys():
            self._stats.track_inputs(self.partition_counts)
        self._stats.paused = {name: name in lost or name in self._retry_at for name in self.partition_counts}
        self._reasons = {name: why for name, why in self._reasons.items() if self._stats.paused.get(name)}
        self._stats.input_problem = next(iter(self._reasons.values()), None)

    def pause(self, failure: TopicFailure, now: float) -> None:
        """Leave out the topic for a while. If it is not an input, raise the failure."""
        if failure.topic not in self.resolved:
            raise failure
        is_new = failure.topic not in self._retry_at
        self._retry_at[failure.topic] = now + RETRY_S
        if is_new:
            self._report(failure)

    def note_commit(self, not_read: Collection[str]) -> None:
        """A commit shows that the readable topics are served, except any that have lag and were not read."""
        for name in sorted(self._retry_at.keys() & self.readable.keys() - set(not_read)):
            log.info("the input topic %s can be read again, so it is no longer paused", name)
            del self._retry_at[name]

    def _report(self, failure: TopicFailure) -> None:
        if self._plan.process.bounded:
            raise Failure(str(failure))
        self._reasons[failure.topic] = str(failure)
        log.error("%s Until then, %s is paused, and any other input topics go on.", failure, failure.topic)


class OwnTopics:
    """The topics that a process cannot do without. A deployment's outputs are watched by merge instead."""

    def __init__(self, names: Names, ids: Mapping[str, str]) -> None:
        """`ids` has the ids that the internal topics were created with."""
        self.names = names.internal_topics if names.within_deployment else names.own_topics
        self._internal = names.internal_topics
        self._ids = dict(ids)
        self._absences = _Absences()
        self._warned_of_no_ids = False

    def check(self, found: Topics, now: float) -> None:
        """Raise if a topic is missing, or if an internal one was re-created, which an output may be."""
        lost = self._absences.lost(self.names, found, now)
        for name in found.keys() & self._internal:
            if was_recreated(known_id := self._ids.get(name, NO_TOPIC_ID), found[name]):
                raise CorruptState(f"the topic {name} was deleted and created again")
            if known_id == NO_TOPIC_ID:
                self._ids[name] = found[name].id
            if self._ids[name] == NO_TOPIC_ID and not self._warned_of_no_ids:
                self._warned_of_no_ids = True
                log.warning(
                    "these brokers give topics no ids, so an input topic that is deleted and created again "
                    "is noticed only while it is shorter than what was read"
                )
        if deleted := lost.intersection(self._internal):
            raise CorruptState(f"the topic {min(deleted)} was deleted")
        if lost:
            raise Failure(
                f"the topic {min(lost)} was deleted. The counts are safe: start again, and it is created "
                "anew. A reservoir appears in it when it next changes."
            )
        if self._absences.since:
            raise TryAgain(f"the topic {min(self._absences.since)} cannot be found")
