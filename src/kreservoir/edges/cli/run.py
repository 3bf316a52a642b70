"""`kreservoir run`: run one replica of a sampler, until it is stopped."""

import logging
import shlex
import signal
import sys
from contextlib import closing
from uuid import uuid4

from kreservoir.core.units import format_duration
from kreservoir.edges.config.settings import Settings
from kreservoir.edges.kafka.admin.cluster import KafkaCluster
from kreservoir.edges.kafka.errors import with_retries
from kreservoir.edges.kafka.reader import KafkaReader
from kreservoir.edges.monitoring.progress import CatchUpReporter
from kreservoir.edges.service import lifecycle
from kreservoir.edges.service.erasure_watch import ErasureWatch
from kreservoir.edges.service.registration import Registration
from kreservoir.edges.service.samplers import find_inputs
from kreservoir.edges.store.sqlite import state_directory
from kreservoir.stages.context import ReplicaContext
from kreservoir.stages.plan import EndOffsets, Plan
from kreservoir.stages.ports import partitions_of
from kreservoir.stages.stats import Stats

log = logging.getLogger(__name__)


def main(settings: Settings) -> int:
    # Until the stages start there is nothing to commit, so SIGTERM is a clean exit.
    signal.signal(signal.SIGTERM, lambda *_: sys.exit(0))
    stats, instance = Stats(), uuid4().hex[:16]
    connection, plan, host = settings.connection, settings.plan, settings.host_options
    batch_reader = settings.read_options.batch_reader(plan.definition)
    # The port and the directory are claimed first, so that a mistake in either leaves the cluster unchanged.
    with (
        lifecycle.serve_monitoring(host, plan, stats) as monitor,
        state_directory(host.state_dir) as directory,
    ):
        cluster = KafkaCluster(connection)
        with closing(KafkaReader(connection, plan.names.scan_group, buffer_bytes=1 << 20)) as reader:
            registration, clock = Registration(cluster, plan, instance), lifecycle.system_clock()
            positions, topics = registration.run(settings.start, settings.topic_options, batch_reader, reader)
            plan = topics.plan
            erasure_watch = ErasureWatch(plan, cluster, stats, clock.now, topics.bound)
            registration.announce(positions, clock)
            context = ReplicaContext(plan, positions, batch_reader, stats, instance, clock)
            with lifecycle.open_replica(context, cluster, host, directory, monitor.tick) as replica:
                if plan.bounded:
                    replica.stop_at(with_retries(lambda: _end_of_input(plan, cluster)))
                message = _where_snapshots_go(connection.bootstrap, plan)
                progress = CatchUpReporter(stats, message, on_done=batch_reader.column_reader.on_caught_up)
                with closing(progress), erasure_watch.running():
                    lifecycle.run_replica(replica, [monitor.tick, progress.tick])
                    if replica.done:
                        progress.finish()
    batch_reader.finish()
    log.info("stopped after %d records and %d snapshots", stats.total_consumed, stats.snapshots)
    return 0


def _where_snapshots_go(bootstrap: str, plan: Plan) -> str:
    show = shlex.join(["kreservoir", "show", "-b", bootstrap, "--name", plan.names.sampler])
    every = format_duration(round(plan.interval_s * 1000))
    return f"Snapshots go to the topic {plan.names.output}, every {every}. See them with `{show}`."


def _end_of_input(plan: Plan, cluster: KafkaCluster) -> EndOffsets:
    return EndOffsets(cluster.end_offsets(partitions_of(find_inputs(plan, cluster)), stable=True))
