"""Decides where scan resumes in each of its input partitions, and in which incarnation.

The stored offset of a partition is good only for the log that it was read from. If that log is gone, the
partition begins a new incarnation, whose records get ranks of their own. What was counted stays counted.

    what has happened                                   the new incarnation is read from
    the topic has a new id, so it was re-created        its beginning
    the partition ends before the stored offset         its end, since the records before may be counted
    the same, on brokers that give topics no ids        its beginning, since a new topic is more likely
"""

import logging
from collections.abc import Collection, Iterable
from typing import NamedTuple

from msgspec.structs import replace

from kreservoir.core.records import Partition
from kreservoir.stages.ports import NO_TOPIC_ID, Cluster, Topics, was_recreated
from kreservoir.stages.position_records import Incarnation, Offsets

log = logging.getLogger(__name__)


class ResumePoint(NamedTuple):
    offset: int
    incarnation: Incarnation


def readable_partitions(
    assigned: Iterable[Partition], topics: Topics, stored: Offsets
) -> dict[Partition, str]:
    """Return the assigned partitions that scan can resume now, each with the id of its topic."""
    readable = {}
    for partition in assigned:
        topic, known = topics.get(partition.topic), stored.incarnation_of(partition)
        if topic is None or partition.number >= topic.partitions or topic.id == known.former_topic_id:
            continue
        needs_leader = partition not in stored.next or was_recreated(known.topic_id, topic)
        if not (needs_leader and partition.number in topic.leaderless):
            readable[partition] = topic.id
    return readable


def end_offsets(partitions: Iterable[Partition], topics: Topics, cluster: Cluster) -> dict[Partition, int]:
    """Leave out the partitions that have no leader, because a request for one would fail for them all."""
    return cluster.end_offsets(
        [each for each in partitions if each.number not in topics[each.topic].leaderless]
    )


def resume_points(
    partitions: Collection[Partition],
    truncated: dict[Partition, int],
    topics: Topics,
    stored: Offsets,
    cluster: Cluster,
) -> dict[Partition, ResumePoint]:
    """`truncated` has the end offsets of the partitions that end before their stored offsets."""
    known = {each: stored.incarnation_of(each) for each in partitions}
    recreated = {each for each in partitions if was_recreated(known[each].topic_id, topics[each.topic])}
    without_ids = {each for each in truncated if topics[each.topic].id == NO_TOPIC_ID}
    starts = cluster.beginning_offsets(recreated | without_ids | (known.keys() - stored.next.keys()))
    points = {}
    for partition, incarnation in known.items():
        topic_id = topics[partition.topic].id
        offset = starts.get(partition, truncated.get(partition, stored.next.get(partition, 0)))
        if partition in recreated:
            incarnation = Incarnation(topic_id, incarnation.number + 1, offset, incarnation.topic_id)
        elif partition in truncated:
            incarnation = replace(incarnation, number=incarnation.number + 1, start=offset)
        if incarnation.topic_id == NO_TOPIC_ID:  # The topic is new, or a broker upgrade has given it an id.
            incarnation = replace(incarnation, topic_id=topic_id)
        points[partition] = ResumePoint(offset, incarnation)
    return points


def log_new_incarnations(changes: dict[Partition, Incarnation], stored: Offsets) -> list[str]:
    """Name each re-created topic once, and each partition that lost records. Return the topic of each."""
    restarted = {
        each: new for each, new in changes.items() if new.number > stored.incarnation_of(each).number
    }
    recreated = set()
    for partition, incarnation in restarted.items():
        if incarnation.former_topic_id == stored.incarnation_of(partition).topic_id:
            recreated.add(partition.topic)
        else:
            log.warning(
                "%s was read up to offset %d, but now ends before that, so the brokers lost records. Those "
                "that were counted stay in the samples, and it is read on from offset %d.",
                *(partition, stored.next[partition], incarnation.start),
            )
    for topic in sorted(recreated):
        log.warning(
            "the input topic %s was deleted and created again, so it is read from its beginning. The records "
            "of the old topic stay in the samples.",
            topic,
        )
    return [partition.topic for partition in restarted]
