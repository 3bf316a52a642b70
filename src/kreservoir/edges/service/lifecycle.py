"""Assembles a replica from real Kafka clients, and runs it."""

import ctypes
import gc
import signal
import time
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import AbstractContextManager, ExitStack, closing, contextmanager
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from threading import Event

from kreservoir.edges.kafka.admin.cluster import KafkaCluster
from kreservoir.edges.kafka.member import KafkaMember
from kreservoir.edges.kafka.producer import TransactionalProducer
from kreservoir.edges.kafka.reader import KafkaReader, OnDemandReader
from kreservoir.edges.kafka.writer import KafkaWriter
from kreservoir.edges.monitoring.http import Monitor, serve
from kreservoir.edges.monitoring.metrics import ReplicaMetrics
from kreservoir.edges.store.sqlite import SqliteStoreDirectory
from kreservoir.stages.clock import Clock
from kreservoir.stages.context import ReplicaContext
from kreservoir.stages.plan import ProcessPlan
from kreservoir.stages.replica import Replica
from kreservoir.stages.stage import Clients
from kreservoir.stages.stats import StageStats, Stats
from kreservoir.stages.timer import IntervalTimer

_IDLE_SLEEP_S = 0.02
_RELEASE_MEMORY_INTERVAL_S = 30.0


@dataclass(frozen=True, slots=True)
class HostOptions:
    """What a replica may use of its machine."""

    memory_bytes: int
    state_dir: Path | None
    listen: tuple[str, int]
    must_listen: bool
    """Whether the user chose the address, so that failing to listen on it is an error."""


def system_clock() -> Clock:
    return Clock(time.time, time.monotonic)


def serve_monitoring(host: HostOptions, plan: ProcessPlan, stats: Stats) -> AbstractContextManager[Monitor]:
    """Serve metrics and health checks. If another replica has the default port, that is only a warning."""
    metrics = ReplicaMetrics(stats, host.memory_bytes, plan.erase_within_s)
    return serve(host.listen, metrics, required=host.must_listen)


@contextmanager
def open_replica(
    context: ReplicaContext,
    cluster: KafkaCluster,
    host: HostOptions,
    directory: Path,
    tick: Callable[[], None],
    wrap: Callable[[Clients, Clients], tuple[Clients, Clients]] = lambda scan, merge: (scan, merge),
) -> Iterator[Replica]:
    """Open a replica with real Kafka clients and a store in `directory`.

    `tick` is called while a write waits for the brokers. `wrap` may replace the clients.
    """
    plan, names, stats = context.plan, context.names, context.stats
    manifest = context.positions.first_manifest or context.samplers[0].positions.sampler.manifest

    open_reader = partial(KafkaReader, cluster.connection, buffer_bytes=host.memory_bytes // 64)

    def clients(group: str, stage_stats: StageStats) -> Clients:
        member = KafkaMember(cluster.connection, group)
        reader = open_reader(group)
        writer = KafkaWriter(member, producer, stage_stats, stats.written_bytes, context.clock, tick)
        for close in (member.leave, reader.close, writer.close):
            stack.callback(closing_pool.submit, close)
        return Clients(cluster, member, reader, writer, context.clock.now)

    stats.written_bytes.update(
        {topic: 0 for each in context.samplers for topic in each.plan.names.own_topics}
    )
    with ExitStack() as stack:
        # The six clients close in parallel, because each one waits for its own last request.
        closing_pool = stack.enter_context(ThreadPoolExecutor(6))
        owner = f"{manifest.topic_ids[names.state]}/{manifest.generation}"
        stores = SqliteStoreDirectory(directory, owner, host.memory_bytes // 32 // context.shards)
        transactional_id = f"{names.scan_group}-{context.instance}"
        producer = TransactionalProducer(cluster.connection, transactional_id, plan.budget.message_bytes)
        scan, merge = wrap(clients(names.scan_group, stats.scan), clients(names.merge_group, stats.merge))
        # With longer runs, a batch is divided among fewer samplers, each of which has a fixed cost per batch.
        open_backlog_reader = partial(open_reader, names.scan_group, run_bytes=512 << 10)
        backlog_reader = stack.enter_context(closing(OnDemandReader(open_backlog_reader)))
        yield Replica(context, scan, merge, backlog_reader, stores)


def run_replica(
    replica: Replica, each_step: Sequence[Callable[[], None]], wind_down: Event | None = None
) -> bool:
    """Step until the replica is done or a signal asks it to stop, and return whether it was done.

    A second signal ends the process. With `wind_down`, the first signal only sets that event, and the caller
    gives the end offsets to stop at.
    """
    stopping = Event()

    def on_signal(number: int, _: object) -> None:
        # Raising here could make a commit that succeeded look as if it had failed.
        (wind_down or stopping).set()
        signal.signal(number, signal.SIG_DFL)

    for number in (signal.SIGTERM, signal.SIGINT):
        signal.signal(number, on_signal)
    # A batch is thousands of short-lived objects without cycles, so the collector need rarely run.
    gc.freeze()
    gc.set_threshold(200_000)
    release_timer = IntervalTimer(_RELEASE_MEMORY_INTERVAL_S, time.monotonic())
    while not (stopping.is_set() or replica.done):
        for call in each_step:
            call()
        if release_timer.restart_if_due(time.monotonic()):
            _release_memory()
        if not replica.step():
            time.sleep(_IDLE_SLEEP_S)
    is_done = replica.done
    replica.stop()
    return is_done


def _release_memory() -> None:
    # A failed call can leave a reference cycle behind, which may hold a replaced client and its threads.
    gc.collect()
    # By itself, glibc returns only the free pages at the end of an arena. Do not tune malloc to keep less:
    # a single arena takes a quarter more CPU per record, and a low mmap threshold up to 70% more.
    if malloc_trim := getattr(ctypes.pythonapi, "malloc_trim", None):
        malloc_trim(ctypes.c_size_t(0))
