"""Putting a replica together from real clients, and running it."""

import gc
import signal
import time
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager, suppress
from threading import Event

from kreservoir.core.errors import TryAgain
from kreservoir.edges.config.settings import Settings
from kreservoir.edges.kafka.member import KafkaMember
from kreservoir.edges.kafka.reader import KafkaReader
from kreservoir.edges.kafka.writer import KafkaWriter
from kreservoir.edges.store.sqlite import SqliteStores, state_directory
from kreservoir.stages.plan import Budget, Plan
from kreservoir.stages.ports import Cluster
from kreservoir.stages.positions import Positions
from kreservoir.stages.reading.batch_reader import Reading
from kreservoir.stages.replica import Replica
from kreservoir.stages.stage import Clients
from kreservoir.stages.stats import Stats

_REST_S = 0.02


def plan_of(settings: Settings, message_bytes: int) -> Plan:
    return Plan(
        names=settings.names,
        definition=settings.definition,
        topics=tuple(settings.topic),
        budget=Budget.of(settings.memory, message_bytes),
        interval_s=settings.interval / 1000,
        idle_timeout_s=None if settings.idle_timeout is None else settings.idle_timeout / 1000,
        bounded=settings.exit_at_end,
        omit_offsets=settings.omit_offsets,
        top_keys=settings.top_keys,
    )


def reading_of(settings: Settings) -> Reading:
    decoder = None
    if config := settings.registry_config:
        from kreservoir.edges.schemas.registry import decoder_for

        decoder = decoder_for(config)
        with suppress(TryAgain):  # An outage is waited out, but a refused login is reported at once.
            decoder.ping()
    return Reading(settings.definition, settings.max_record_bytes, decoder)


@contextmanager
def open_replica(
    settings: Settings,
    plan: Plan,
    cluster: Cluster,
    positions: Positions,
    reading: Reading,
    stats: Stats,
    instance: str,
    wrap: Callable[[Clients, Clients], tuple[Clients, Clients]] = lambda scan, merge: (scan, merge),
) -> Iterator[Replica]:
    """A replica of the sampler whose manifest `positions` has read. `wrap` may watch its clients."""
    connection, names = settings.connection, settings.names
    closers: list[Callable[[], None]] = []

    def clients(group: str) -> Clients:
        member = KafkaMember(connection, group)
        reader = KafkaReader(connection, group, buffer_bytes=settings.memory // 64)
        writer = KafkaWriter(connection, member, instance, plan.budget.message_bytes)
        closers.extend([member.leave, reader.close, writer.close])
        return Clients(cluster, member, reader, writer, time.time)

    with ExitStack() as stack:
        directory = stack.enter_context(state_directory(settings.state_dir))
        stack.callback(_close_together, closers)
        owner = f"{positions.founding.topic_ids[names.state]}/{positions.founding.generation}"
        stores = SqliteStores(directory, owner, settings.memory // 32 // settings.shards)
        scan, merge = wrap(clients(names.scan_group), clients(names.merge_group))
        yield Replica(plan, scan, merge, positions, stores, reading, stats, instance)


def drive(replica: Replica, each_step: Callable[[], None], wind_down: Event | None = None) -> None:
    """Step until the replica is done or a signal asks it to stop. A second signal ends the process.

    With `wind_down`, the first signal only sets that, and the caller gives the replica a goal to stop at.
    """
    stopping = Event()

    def on_signal(number: int, _: object) -> None:
        # Raising here could make a commit that succeeded look as if it had failed.
        (wind_down or stopping).set()
        signal.signal(number, signal.SIG_DFL)

    for number in (signal.SIGTERM, signal.SIGINT):
        signal.signal(number, on_signal)
    # Every batch is thousands of short-lived objects, and none of them is in a cycle.
    gc.freeze()
    gc.set_threshold(200_000)
    while not (stopping.is_set() or replica.done):
        each_step()
        if not replica.step():
            time.sleep(_REST_S)
    replica.stop()


def _close_together(closers: list[Callable[[], None]]) -> None:
    """Each client waits for its own last request."""
    with ThreadPoolExecutor(len(closers) or 1) as pool:
        for close in closers:
            pool.submit(close)
