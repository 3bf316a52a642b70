"""Waits for a deployment's replicas to carry out what a command has recorded in the positions topic."""

import logging
import time
from collections.abc import Callable
from typing import Literal

from kreservoir.core.sampler import Names
from kreservoir.edges.kafka.admin import groups
from kreservoir.edges.kafka.admin.cluster import KafkaCluster
from kreservoir.edges.kafka.errors import with_retries
from kreservoir.stages.positions import PositionsTopic
from kreservoir.stages.timer import IntervalTimer

log = logging.getLogger(__name__)

_NO_REPLICA_TIMEOUT_S = 10.0
"""How long to wait while no replica is running. One may be just starting."""
_TIMEOUT_S = 3600.0


def wait_for_replicas(
    topic: PositionsTopic, cluster: KafkaCluster, is_done: Callable[[], bool], reminder: Callable[[], str]
) -> Literal["done", "no replica", "an hour has passed"]:
    """Follow the topic until `is_done`, and log the `reminder` twice a minute. Return why the wait ended."""
    names = Names.of(topic.deployment)
    started_at = replica_seen_at = time.monotonic()
    replica_check, reminder_timer = IntervalTimer(1.0), IntervalTimer(30.0, started_at)
    while not is_done():
        topic.follow(0.1)
        now = time.monotonic()
        if replica_check.restart_if_due(now) and with_retries(lambda: groups.count_replicas(names, cluster)):
            replica_seen_at = now
        if now - replica_seen_at > _NO_REPLICA_TIMEOUT_S:
            return "no replica"
        if now - started_at > _TIMEOUT_S:
            return "an hour has passed"
        if reminder_timer.restart_if_due(now):
            log.info("%s", reminder())
    return "done"
