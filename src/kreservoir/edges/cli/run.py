"""`kreservoir run`: run one replica of a sampler or of a deployment's samplers, until it is stopped."""

import logging
import shlex
import signal
import sys
from collections.abc import Sequence
from contextlib import closing
from typing import Any
from uuid import uuid4

from kreservoir.core.errors import Failure
from kreservoir.core.units import format_duration
from kreservoir.edges.config.settings import Settings
from kreservoir.edges.kafka.admin.cluster import KafkaCluster
from kreservoir.edges.kafka.errors import with_retries
from kreservoir.edges.kafka.reader import KafkaReader
from kreservoir.edges.monitoring.progress import CatchUpReporter
from kreservoir.edges.service import lifecycle
from kreservoir.edges.service.erasure_watch import ErasureWatch
from kreservoir.edges.service.registration import Registration, WantedSampler
from kreservoir.edges.service.samplers import find_inputs_of_all
from kreservoir.edges.service.window_retention import removing_old_windows
from kreservoir.edges.store.sqlite import state_directory
from kreservoir.stages.context import ReplicaContext, SamplerContext
from kreservoir.stages.plan import EndOffsets, SamplerPlan
from kreservoir.stages.ports import partitions_of
from kreservoir.stages.sampler_logs import SamplerFaults, logging_about
from kreservoir.stages.stats import Stats

log = logging.getLogger(__name__)


def main(settings: Settings) -> int:
    # Until the stages start there is nothing to commit, so SIGTERM is a clean exit.
    signal.signal(signal.SIGTERM, lambda *_: sys.exit(0))
    connection, host, instance = settings.connection, settings.host_options, uuid4().hex[:16]
    wanted = _wanted_samplers(settings)
    plans = [each.plan for each in wanted]
    stats = Stats.of(plans)
    # The port and the directory are claimed first, so that a mistake in either leaves the cluster unchanged.
    with (
        lifecycle.serve_monitoring(host, plans[0].process, stats) as monitor,
        state_directory(host.state_dir) as directory,
    ):
        cluster, clock = KafkaCluster(connection), lifecycle.system_clock()
        with closing(KafkaReader(connection, plans[0].names.scan_group, buffer_bytes=1 << 20)) as reader:
            registration = Registration(cluster, wanted, instance, monitor.tick)
            samplers, outputs = registration.run(settings.topic_options, reader, stats)
            erasure_watch = ErasureWatch(outputs.prepared, cluster, stats, clock.now)
            registration.announce(samplers, clock)
            context = ReplicaContext(samplers, stats, instance, clock, outputs.unprepared)
            with lifecycle.open_replica(context, cluster, host, directory, monitor.tick) as replica:
                if context.plan.bounded:
                    replica.stop_at(with_retries(lambda: _end_of_input(plans, cluster)))
                message = _where_snapshots_go(connection.bootstrap, plans)
                progress = CatchUpReporter(stats, message, on_done=lambda: _on_caught_up(samplers))
                retrying = outputs.retrying(context.plan.budget.message_bytes)
                with (
                    closing(progress),
                    erasure_watch.running(),
                    retrying,
                    removing_old_windows(context, cluster),
                ):
                    is_done = lifecycle.run_replica(replica, [monitor.tick, progress.tick])
                    if is_done:
                        progress.finish()
    for sampler in samplers:
        with logging_about(sampler.plan.names.sampler):
            sampler.batch_reader.finish()
    log.info("stopped after %d records and %d snapshots", stats.total_consumed, stats.total_snapshots)
    reasons = {each.plan.names.sampler: each.stats.failure or each.stats.output_problem for each in samplers}
    if is_done and (failed := [f"{name}: {reason}" for name, reason in reasons.items() if reason]):
        raise Failure(f"{len(failed)} of the {len(samplers)} samplers could not finish:", failed)
    return 0


def _wanted_samplers(settings: Settings) -> list[WantedSampler]:
    wanted, faults, registry_clients = [], SamplerFaults(), dict[Any, Any]()
    for each in settings.samplers:
        with faults.noting(each.name):
            plan = each.plan
            batch_reader = each.read_options.batch_reader_in_replica(plan, registry_clients)
            wanted.append(WantedSampler(plan, batch_reader, each.start))
    faults.raise_if_any()
    return wanted


def _on_caught_up(samplers: Sequence[SamplerContext]) -> None:
    for sampler in samplers:
        with logging_about(sampler.plan.names.sampler):
            sampler.batch_reader.column_reader.on_caught_up()


def _where_snapshots_go(bootstrap: str, plans: Sequence[SamplerPlan]) -> str:
    names = plans[0].names
    show = shlex.join(["kreservoir", "show", "-b", bootstrap, "--name", names.sampler])
    if names.within_deployment:
        listing = shlex.join(["kreservoir", "list", "-b", bootstrap, "--name", names.deployment])
        return f"See the samplers with `{listing}`, and the snapshots of one with `{show}`."
    every = format_duration(round(plans[0].interval_s * 1000))
    return f"Snapshots go to the topic {names.output}, every {every}. See them with `{show}`."


def _end_of_input(plans: Sequence[SamplerPlan], cluster: KafkaCluster) -> EndOffsets:
    inputs = {
        name: topic for found in find_inputs_of_all(plans, cluster, None) for name, topic in found.items()
    }
    return EndOffsets(cluster.end_offsets(partitions_of(inputs), stable=True))
