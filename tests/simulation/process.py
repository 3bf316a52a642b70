"""One replica's process: the production stages, wired as `edges/service/lifecycle.py` wires them."""

import math
import re
from collections import Counter

from msgspec.structs import replace

from kreservoir.core.errors import Failure, TryAgain
from kreservoir.core.formats import framing, state
from kreservoir.core.records import by_topic
from kreservoir.stages.clock import Clock
from kreservoir.stages.context import ReplicaContext, SamplerContext
from kreservoir.stages.position_records import Manifest, PublishingSettings
from kreservoir.stages.positions import PositionsTopic
from kreservoir.stages.reading.batch_reader import BatchReader
from kreservoir.stages.replica import Replica
from kreservoir.stages.scan.topic_patterns import matching_topics
from kreservoir.stages.stage import Clients
from kreservoir.stages.stats import Stats
from tests.simulation import format_1
from tests.simulation.clients import FakeCluster, FakeMember, FakeReader, FakeWriter, Link
from tests.simulation.world import EPOCH_S
from tests.support.record import Record

NETWORK_POINTS = (
    *(
        f"cluster.{call}"
        for call in (
            "topic_names",
            "describe",
            "unwritable",
            "beginning_offsets",
            "end_offsets",
            "delete_records",
        )
    ),
    *(f"reader.{call}" for call in ("start", "stop", "read")),
    *(f"member.{call}" for call in ("subscribe", "poll", "leave")),
    *(f"writer.{call}" for call in ("send", "produce", "fence", "end", "ended", "abort")),
)
STORE_POINTS = tuple(
    f"store.{call}"
    for call in (
        "open",
        "get",
        "keys",
        "put",
        "commit",
        "append_to_inbox",
        "take_from_inbox",
        "size_bytes",
        "close",
    )
)
POINTS = NETWORK_POINTS + STORE_POINTS
"""Where a fault can strike: before every call of every port, and between the requests of a commit."""

LOOSE_ENDS = {
    "with final snapshots pending": lambda progress, _: progress.closings,
    "between the fragments of a flush": lambda progress, _: (
        progress.resume_offset <= progress.last_flush_offset
    ),
    "in mid-round": lambda progress, rows: any(
        reservoir.last_flush_offset > progress.last_flush_offset for reservoir in _reservoirs(rows)
    ),
}
"""How a commit may leave a shard's work half done. Each is a point too, just after such a commit."""


class Killed(BaseException):
    pass


class Process(Link):
    def __init__(self, broker, plans, name, disk, ambushes, *, runs_format_1=False):
        """`plans` are the samplers in its file.

        `ambushes` maps a point to the fault that awaits the next process to come by.
        """
        super().__init__(broker)
        self.name = name
        self.runs_format_1 = runs_format_1
        """Whether it runs the release that wrote format 1."""
        self.plans = plans = [plan.with_process(samplers=len(plans)) for plan in plans]
        self.stats = Stats.of(plans)
        self.sampler_stats = self.stats.samplers[plans[0].names.sampler]
        self.stopping = self.has_registered = False
        self.ambushes = ambushes
        self.on_step = lambda: None
        self.skew_s = 0.0
        """How far its wall clock is ahead of the true time."""
        self._plan = plans[0]
        self._max_records = self.world.random.choice([2, 8, 1000])
        self._readers = []
        self._stores = _Stores(self, disk)

    def run(self, end_offsets=None):
        """Run until the process is killed, stopped or done. Return whether it was done."""
        try:
            return self._serve(end_offsets)
        except Killed:
            return False
        except Failure as error:
            if not (self.runs_format_1 and re.search(r"version 3.* up to 1\. Upgrade", str(error))):
                raise
            self.world.note("a replica of format 1 asked for the upgrade", self.name)
            return False
        finally:
            self.fall_silent(math.inf)
            self._stores.abandon()
            for reader in self._readers:
                reader.close()

    def call(self, point):
        super().call(point)
        return self.reach(point) and self.up

    def reach(self, point):
        fault = self.ambushes.pop(point, None)
        return fault is None or fault(self, point) is not False

    def freeze(self, seconds):
        self.fall_silent(seconds)
        self.world.sleep(seconds)

    def _serve(self, end_offsets):
        plan, world, cluster = self._plan, self.world, FakeCluster(self)
        clock = Clock(lambda: world.now + self.skew_s, lambda: world.now - EPOCH_S)
        kind = format_1.positions if self.runs_format_1 else PositionsTopic
        positions = kind(plan.names, self._reader(FakeReader))
        end = None
        while end is None or positions.next_offset < end:
            try:
                end = end or cluster.end_offsets([positions.partition])[positions.partition]
            except TryAgain:
                continue
            positions.follow(0.01)

        if not self.runs_format_1:
            self._register(positions)
        clock.start(int(world.now * 1000))
        self.has_registered = True

        def clients(group):
            member = FakeMember(self, group)
            writer = self._writer(member)
            return Clients(cluster, member, self._reader(_Reader), writer, clock.now)

        scan, merge = clients(plan.names.scan_group), clients(plan.names.merge_group)
        if self.runs_format_1:
            replica = format_1.replica(plan, scan, merge, positions, self._stores, self.name)
        else:
            samplers = [
                SamplerContext(
                    each,
                    positions.sampler(each.names.sampler),
                    BatchReader(each.definition, 256 << 10),
                    self.stats.samplers[each.names.sampler],
                )
                for each in self.plans
            ]
            context = ReplicaContext(samplers, self.stats, self.name, clock)
            replica = Replica(context, scan, merge, self._reader(_BacklogReader), self._stores)
        if end_offsets:
            replica.stop_at(end_offsets)
        while not (self.stopping or replica.done):
            self.on_step()
            if not replica.step():
                self._rest()
        is_done = replica.done
        replica.stop()
        scan.writer.close()
        merge.writer.close()
        return is_done

    def _register(self, topic):
        """Do what registration does: upgrade the format, and create the samplers that are new."""
        writes = []
        for plan in self.plans:
            stored = topic.sampler(plan.names.sampler).sampler
            if stored.stored_manifest is None:
                writes += first_records(self.broker, topic.sampler(plan.names.sampler), plan, self.name)
            elif stored.format_version < framing.VERSION:
                writes.append(
                    stored.write_manifest(self.name, replace(stored.manifest, version=framing.VERSION))
                )
        for write in writes:
            offset = self.broker.append(self.broker.logs[topic.partition], Record(write.key, write.value))
        while writes and topic.next_offset <= offset:
            topic.follow(0.01)

    def _rest(self):
        self.world.sleep(self.world.random.uniform(0.02, 0.5))

    def _writer(self, member):
        return _Writer(self, member, self.name, self._plan.process.budget.message_bytes)

    def _reader(self, kind):
        self._readers.append(kind(self, self._max_records))
        return self._readers[-1]


class CalmProcess(Process):
    """Keeps the pace of a real replica on healthy brokers, and counts its calls."""

    def __init__(self, *arguments, **options):
        super().__init__(*arguments, **options)
        self.calls = Counter()
        self._max_records = 10_000

    def call(self, point):
        self.calls[point] += 1
        return super().call(point)

    def _rest(self):
        self.world.sleep(0.02)

    def _writer(self, member):
        return _UnthrottledWriter(self, member, self.name, self._plan.process.budget.message_bytes)


class _UnthrottledWriter(FakeWriter):
    def max_transaction_bytes(self):
        return 64 << 20


class _Writer(FakeWriter):
    """Adds the points that chance alone would seldom hit."""

    def send(self, writes):
        if "erasing" in self._link.ambushes and any(map(_erases, writes)):
            self._link.reach("erasing")
        if "closing" in self._link.ambushes and any(b'"final":true' in (w.value or b"") for w in writes):
            self._link.reach("closing")
        super().send(writes)

    def commit(self, last, offsets):
        written_at = super().commit(last, offsets)
        if cases := [case for case in LOOSE_ENDS if case in self._link.ambushes]:
            for write in last:
                for case in _loose_ends(self._broker.logs[write.topic, write.route], cases):
                    self._link.reach(case)
        return written_at

    def _request(self, point):
        """Dawdle in the middle of a flush, so that those of several scanners interleave."""
        if point == "writer.produce" and (write := self._queue[0]).topic.endswith(".shuffle"):
            _, index, _ = framing.unframe(write.key, write.value, "a fragment")
            self._link.world.sleep(self._link.world.random.random() if index else 0)
        super()._request(point)


class _Reader(FakeReader):
    """Notes what a shard's new owner finds, which shows whether the hard cases came up."""

    def start(self, offsets):
        super().start(offsets)
        for topic, shard in offsets:
            if topic.endswith(".shuffle"):
                for case in _loose_ends(self._logs[topic.replace(".shuffle", ".state"), shard], LOOSE_ENDS):
                    self._link.world.note(f"a shard was taken over {case}", shard)


class _BacklogReader(FakeReader):
    def read(self, limit, wait_s):
        batch = super().read(limit, wait_s)
        if batch.records:
            self._link.world.note("a sampler read its backlog apart from the others")
        return batch


def first_records(broker, positions, plan, writer_id, version=framing.VERSION):
    """Return the records of the positions topic that create a sampler."""
    names, logs = plan.names, [log for log in broker.logs.values() if reads(plan, log.partition.topic)]
    manifest = Manifest(
        version=version,
        generation=1,
        definition=plan.definition,
        output_topic=names.output,
        topic_ids={name: f"id of {name}" for name in names.internal_topics},
        starts=by_topic({log.partition: log.start for log in logs}),
    )
    writes = [positions.sampler.write_manifest(writer_id, manifest)]
    if names.within_deployment:
        topics = {log.partition.topic: log.topic_id for log in logs}
        writes += [positions.offsets.write_topic_id(*each) for each in topics.items()]
        settings = PublishingSettings(plan.interval_s, plan.refresh_s, plan.final_only, False, 256 << 10)
        writes += [
            positions.sampler.write_records_topic(names.records),
            positions.sampler.write_publishing(settings),
        ]
    return writes


def reads(plan, topic):
    return topic in plan.topics or bool(matching_topics(plan.topics, [topic]))


def _erases(write):
    marks = (b'"amended":true', b'"withheld":true', b"[redacted]")
    return write.topic.endswith(".samples") and (
        write.value is None or any(it in write.value for it in marks)
    )


def _loose_ends(log, cases):
    """Return the cases that a partition of the state topic shows."""
    rows = {each.record.key: each.record.value for each in log.messages if each.committed}
    if any(key.startswith(state.SAMPLER_CHECKPOINT_PREFIX) for key in rows):
        return []  # These cases are told apart only for a plain sampler.
    payload = state.read_rows(state.CHECKPOINT_PREFIX, rows.get)[1]
    progress = state.decode_checkpoint(payload).progress if payload else state.ShuffleProgress()
    return [case for case in cases if LOOSE_ENDS[case](progress, rows)]


def _reservoirs(rows):
    for key, value in rows.items():
        if value and key.startswith(state.BASE_PREFIX) and key.endswith(state.FIRST_PART):
            yield state.read_reservoir(key.removesuffix(state.FIRST_PART), rows.get)[0]


class _Stores:
    def __init__(self, process, disk):
        self._process = process
        self._disk = disk
        self._open = {}

    def open(self, shard, *, fresh):
        self._process.reach("store.open")
        self._open[shard] = store = self._disk.open(shard, fresh=fresh)
        if store.position.offset:
            self._process.world.note("a kept store was opened", f"{self._process.name}, {store.position}")
        return _Store(self._process, store)

    def vacuum_if_due(self, erase_within_s, now):
        """No simulation searches a disk's free pages."""

    def abandon(self):
        """As a killed process does: what was not committed is lost."""
        for store in self._open.values():
            store.close()


class _Store:
    """A store, with a point before each call."""

    def __init__(self, process, store):
        self._process = process
        self._store = store

    @property
    def position(self):
        return self._store.position

    def __getattr__(self, name):
        process, point, method = self._process, f"store.{name}", getattr(self._store, name)

        def call(*arguments, **options):
            if point in process.ambushes:
                process.reach(point)
            return method(*arguments, **options)

        setattr(self, name, call)
        return call
