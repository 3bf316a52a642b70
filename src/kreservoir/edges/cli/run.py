"""`kreservoir run`: the service."""

import logging
import shlex
import signal
import sys
from contextlib import closing
from dataclasses import replace
from uuid import uuid4

from kreservoir.edges.config.settings import Settings
from kreservoir.edges.kafka.admin.cluster import KafkaCluster
from kreservoir.edges.kafka.connection import Connection, connect
from kreservoir.edges.kafka.reader import KafkaReader
from kreservoir.edges.kafka.retry import patiently
from kreservoir.edges.monitoring.progress import CatchUp
from kreservoir.edges.service import lifecycle
from kreservoir.edges.service.nudging import nudging
from kreservoir.edges.service.registration import excused_revision, register
from kreservoir.edges.service.samplers import find_inputs
from kreservoir.edges.text.units import spell_duration
from kreservoir.stages.plan import Goal, Plan
from kreservoir.stages.scan.inputs import partitions_of
from kreservoir.stages.stats import Stats

log = logging.getLogger(__name__)


def main(settings: Settings) -> int:
    # Until the stages start there is nothing to commit. As a container's first process, we must still listen.
    signal.signal(signal.SIGTERM, lambda *_: sys.exit(0))
    stats, instance = Stats(), uuid4().hex[:16]
    connection, plan, host = settings.connection, settings.plan, settings.host
    reading = settings.payloads.reader(plan.definition)
    with lifecycle.monitored(host, plan, stats) as monitor:
        cluster = KafkaCluster(connect(connection))
        with closing(KafkaReader(connection, plan.names.scan_group, buffer_bytes=1 << 20)) as reader:
            positions, message_bytes = register(
                connection, plan, settings.application, reading, cluster, reader, instance
            )
            if positions.founding.version == 1:
                reading.column_reader.corrections.watch()
            budget = replace(plan.budget, message_bytes=message_bytes)
            plan = replace(plan, budget=budget, excused_revision=excused_revision(plan, positions, cluster))
            with lifecycle.open_replica(
                connection, host, plan, cluster, positions, reading, stats, instance
            ) as replica:
                if plan.bounded:
                    replica.aim(patiently(lambda: _end_of_input(plan, cluster)))
                progress = CatchUp(stats, _destination(connection, plan), on_done=reading.column_reader.pause)
                with closing(progress), nudging(connection, plan, cluster):
                    lifecycle.drive(replica, [monitor.tick, progress.tick])
                    if replica.done:
                        progress.finish()
    reading.finish()
    log.info("stopped after %d records and %d snapshots", stats.consumed_in_all, stats.snapshots)
    return 0


def _destination(connection: Connection, plan: Plan) -> str:
    show = shlex.join(["kreservoir", "show", "-b", connection.bootstrap, "--name", plan.names.sampler])
    every = spell_duration(round(plan.interval_s * 1000))
    return f"Snapshots go to the topic {plan.names.output}, every {every}. See them with `{show}`."


def _end_of_input(plan: Plan, cluster: KafkaCluster) -> Goal:
    return Goal(cluster.ends(partitions_of(find_inputs(plan, cluster)), stable=True))
