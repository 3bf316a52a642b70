"""Runs a real replica on the embedded broker, from the first record of a feed to the last."""

from collections.abc import Callable
from contextlib import ExitStack, closing
from dataclasses import replace
from threading import Event
from uuid import uuid4

from kreservoir.core.errors import Failure
from kreservoir.core.records import Partition
from kreservoir.edges.demo import broker
from kreservoir.edges.demo.feed import Feed, FlowControl, Records
from kreservoir.edges.kafka.connection import Connection
from kreservoir.edges.kafka.reader import KafkaReader
from kreservoir.edges.service import lifecycle
from kreservoir.edges.service.lifecycle import HostOptions
from kreservoir.edges.service.read_options import ReadOptions
from kreservoir.edges.service.registration import Registration, WantedSampler
from kreservoir.edges.store.snapshot_index import SnapshotIndex
from kreservoir.edges.store.sqlite import state_directory
from kreservoir.stages.context import ReplicaContext, SamplerContext
from kreservoir.stages.plan import EndOffsets, SamplerPlan
from kreservoir.stages.positions import PositionsTopic
from kreservoir.stages.stats import Stats

# One shard may get a whole flush: `_FLUSH_BYTES` of candidates, the batch that crossed that limit, and a
# count for each key in the cache. Together they must stay under the 5 MiB that the broker keeps.
_FLUSH_BYTES = 2 << 20
_CACHE_BYTES = 4 << 20


class DemoSampler:
    def __init__(
        self,
        plan: SamplerPlan,
        read_options: ReadOptions,
        host: HostOptions,
        records: Records,
        timestamp: int = 0,
    ) -> None:
        """Start the broker. If the plan is `bounded`, no window closes before the last record."""
        names, (topic,) = plan.names, plan.topics
        flush_bytes = _FLUSH_BYTES - read_options.max_record_bytes * 3 // 8
        budget = replace(plan.process.budget, flush_bytes=flush_bytes, cache_bytes=_CACHE_BYTES)
        self._plan = plan.with_process(budget=budget)
        self._read_options = read_options
        self._host = host
        self._partitions = dict.fromkeys(names.own_topics, plan.definition.shards)
        self._partitions |= {topic: 1, names.positions: 1}
        self._connection = Connection(broker.start(self._partitions), broker.CLIENT_PROPERTIES)
        self.feed = Feed(self._connection, Partition(topic, 0), records, timestamp)
        self.latest = SnapshotIndex()
        self._stats = Stats.of([plan])
        self.stats = self._stats.samplers[names.sampler]
        self.interrupted = Event()
        self.end: int | None = None
        """The total number of records. It is None until the feed has ended or was interrupted."""

    def run(self, each_step: Callable[[], None]) -> None:
        """Return when every record is in a snapshot in `latest`, and every window is final."""
        connection, plan, feed, instance = self._connection, self._plan, self.feed, uuid4().hex[:16]
        names, batch_reader = plan.names, self._read_options.batch_reader(plan.definition)
        batch_reader.mask_check.may_refuse = lambda: True  # A demo stores nothing, so it can always stop.
        with ExitStack() as stack:
            monitor = stack.enter_context(lifecycle.serve_monitoring(self._host, plan.process, self._stats))
            cluster = broker.EmbeddedCluster(connection, self._partitions)
            reader = KafkaReader(connection, names.scan_group, buffer_bytes=1 << 20)
            topic = PositionsTopic(names, stack.enter_context(closing(reader)))
            registration = Registration(cluster, [WantedSampler(plan, batch_reader)], instance)
            inputs, own = cluster.describe(plan.topics), cluster.describe(names.own_topics)
            registration.propose_manifests(topic, [inputs], own)
            sampler = SamplerContext(plan, topic.sampler(names.sampler), batch_reader, self.stats)
            context = ReplicaContext([sampler], self._stats, instance, lifecycle.system_clock())
            wrap = FlowControl(names, feed, self.latest).wrap
            directory = stack.enter_context(state_directory(self._host.state_dir))
            replica = stack.enter_context(
                lifecycle.open_replica(context, cluster, self._host, directory, monitor.tick, wrap)
            )

            def step() -> None:
                if (not feed.poll() or self.interrupted.is_set()) and self.end is None:
                    self.end = max(feed.sent, feed.read)
                    replica.stop_at(EndOffsets({feed.partition: self.end}, end_of_time=True))
                each_step()

            lifecycle.run_replica(replica, [monitor.tick, step], self.interrupted)
        batch_reader.finish()
        if (counted := self.stats.consumed.total()) != self.end:
            raise Failure(f"{self.end} records were sent, but {counted} were counted, which is a bug")
