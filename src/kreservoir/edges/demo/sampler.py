"""The service's own replica, on the embedded broker, from the first record of a feed to the last."""

from collections.abc import Callable, Iterable
from contextlib import ExitStack, closing
from dataclasses import replace
from threading import Event
from uuid import uuid4

from kreservoir.core.errors import Failure
from kreservoir.core.log import Key, Partition
from kreservoir.edges.config.settings import Settings
from kreservoir.edges.demo import broker
from kreservoir.edges.demo.feed import Feed
from kreservoir.edges.demo.flow_control import Taps
from kreservoir.edges.kafka.connection import connect
from kreservoir.edges.kafka.reader import KafkaReader
from kreservoir.edges.kafka.topics import wanted_message_bytes
from kreservoir.edges.monitoring.http import Monitor, serve
from kreservoir.edges.service import lifecycle
from kreservoir.edges.service.registration import found_sampler
from kreservoir.edges.store.snapshot_index import Shelf
from kreservoir.stages.plan import Goal, Plan
from kreservoir.stages.positions import Positions
from kreservoir.stages.stats import Stats

# One shard may get all of a flush: these candidates, the batch that crossed the limit, and a count for each
# of its keys in the cache. Together they must stay under the 5 MiB that the broker keeps.
_FLUSH_BYTES = 2 << 20
_CACHE_BYTES = 4 << 20


class Sampler:
    def __init__(self, settings: Settings, records: Iterable[tuple[Key, bytes]], timestamp: int = 0) -> None:
        """Start the broker. With `settings.exit_at_end`, no window closes before the last record."""
        names, (topic,) = settings.names, settings.topic
        self._partitions = partitions = dict.fromkeys(names.own_topics, settings.shards) | {
            topic: 1,
            names.positions: 1,
        }
        self._settings = settings = settings.model_copy(
            update={"bootstrap_server": broker.start(partitions), "kafka": broker.CLIENT_PROPERTIES}
        )
        self.feed = Feed(settings.connection, Partition(topic, 0), records, timestamp)
        self.shelf = Shelf()
        self.stats = Stats()
        self.interrupted = Event()
        self.end: int | None = None
        """How many records there are in all, once the feed has ended or was interrupted."""

    def run(self, each_step: Callable[[], None]) -> None:
        """Return when every record is in a snapshot on the shelf, and every window is final."""
        settings, feed, instance = self._settings, self.feed, uuid4().hex[:16]
        names, reading = settings.names, lifecycle.reading_of(settings)
        with ExitStack() as stack:
            monitor = self._serve(stack)
            cluster = broker.EmbeddedCluster(connect(settings.connection), self._partitions)
            reader = KafkaReader(settings.connection, names.scan_group, buffer_bytes=1 << 20)
            positions = Positions(names.positions, stack.enter_context(closing(reader)))
            topics = cluster.describe([*settings.topic, *names.own_topics])
            found_sampler(settings, cluster, positions, topics, instance)
            wrap = Taps(names, feed, self.shelf).wrap
            replica = stack.enter_context(
                lifecycle.open_replica(
                    settings, self._plan(), cluster, positions, reading, self.stats, instance, wrap
                )
            )

            def step() -> None:
                if monitor:
                    monitor.tick()
                if (not feed.flowing() or self.interrupted.is_set()) and self.end is None:
                    self.end = max(feed.sent, feed.read)
                    replica.aim(Goal({feed.partition: self.end}, end_of_time=True))
                each_step()

            lifecycle.drive(replica, step, self.interrupted)
        reading.finish()
        if (counted := self.stats.consumed.total()) != self.end:
            raise Failure(f"{self.end} records were sent, but {counted} were counted, which is a bug")

    def _plan(self) -> Plan:
        settings = self._settings
        plan = lifecycle.plan_of(settings, wanted_message_bytes(settings.max_record_bytes))
        flush_bytes = _FLUSH_BYTES - settings.max_record_bytes * 3 // 8
        return replace(plan, budget=replace(plan.budget, flush_bytes=flush_bytes, cache_bytes=_CACHE_BYTES))

    def _serve(self, stack: ExitStack) -> Monitor | None:
        """A demo goes on without metrics if the usual port is taken, but not if one was asked for."""
        settings = self._settings
        interval_s = settings.interval / 1000
        try:
            return stack.enter_context(
                serve(settings.listen, self.stats, interval_s=interval_s, memory_bytes=settings.memory)
            )
        except Failure:
            if "listen" in settings.origins:
                raise
            return None
