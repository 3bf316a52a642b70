"""`kreservoir run`: the service."""

import logging
import signal
import sys
from contextlib import closing
from uuid import uuid4

from kreservoir.edges.config.settings import Settings
from kreservoir.edges.kafka.cluster import KafkaCluster
from kreservoir.edges.kafka.connection import connect
from kreservoir.edges.kafka.reader import KafkaReader
from kreservoir.edges.monitoring.http import serve
from kreservoir.edges.service import lifecycle
from kreservoir.edges.service.registration import enrol, find_inputs, patiently
from kreservoir.stages.plan import Goal
from kreservoir.stages.scan.inputs import partitions_of
from kreservoir.stages.stats import Stats

log = logging.getLogger(__name__)


def main(settings: Settings) -> int:
    # Until the stages start there is nothing to commit. As a container's first process, we must still listen.
    signal.signal(signal.SIGTERM, lambda *_: sys.exit(0))
    stats, instance = Stats(), uuid4().hex[:16]
    reading = lifecycle.reading_of(settings)
    with serve(
        settings.listen, stats, interval_s=settings.interval / 1000, memory_bytes=settings.memory
    ) as monitor:
        cluster = KafkaCluster(connect(settings.connection))
        with closing(
            KafkaReader(settings.connection, settings.names.scan_group, buffer_bytes=1 << 20)
        ) as reader:
            positions, message_bytes = enrol(settings, cluster, reader, instance)
            plan = lifecycle.plan_of(settings, message_bytes)
            with lifecycle.open_replica(
                settings, plan, cluster, positions, reading, stats, instance
            ) as replica:
                if settings.exit_at_end:
                    replica.aim(patiently(lambda: _end_of_input(settings, cluster)))
                lifecycle.drive(replica, monitor.tick)
    reading.finish()
    log.info("stopped after %d records and %d snapshots", stats.consumed.total(), stats.snapshots)
    return 0


def _end_of_input(settings: Settings, cluster: KafkaCluster) -> Goal:
    return Goal(cluster.ends(partitions_of(find_inputs(settings, cluster)), stable=True))
