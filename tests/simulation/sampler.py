"""A sampler on a fake broker: its topics, and replicas that are started again when they die."""

import itertools

from kreservoir.core.formats.framing import VERSION
from kreservoir.core.records import by_topic
from kreservoir.stages.plan import EndOffsets
from kreservoir.stages.positions import Manifest, Positions
from tests.simulation.clients import FakeReader, Link
from tests.simulation.process import Process
from tests.support.record import Record


class Stuck(AssertionError):
    """Nothing is wrong with the world any more, and yet the sampler does not finish."""


class Sampler:
    def __init__(self, broker, plan, new_disk, *, runs_format_1=False, new_process=Process):
        self.broker = broker
        self.world = broker.world
        self.plan = plan
        self.runs_format_1 = runs_format_1
        """Whether the replicas that start now run the release that wrote format 1."""
        self.running = []
        self.ambushes = {}
        self.end_offsets = None
        self.done = False
        self.tamper = lambda disk: None
        """Called with a replica's disk between two of its lives."""
        self._new_disk = new_disk
        self._new_process = new_process
        self._numbers = itertools.count()

        names = plan.names
        for topic in names.own_topics:
            broker.grow(topic, 1 if topic == names.positions else plan.definition.shards)
        manifest = Manifest(
            version=1 if runs_format_1 else VERSION,
            generation=1,
            definition=plan.definition,
            output_topic=names.output,
            topic_ids={name: f"id of {name}" for name in names.internal_topics},
            starts=by_topic({log.partition: log.start for log in self.inputs}),
        )
        self._positions = Positions(names.positions, FakeReader(Link(broker)))
        self.record(self._positions.sampler.write_manifest("first", manifest))

    @property
    def positions(self):
        self._positions.follow()
        return self._positions

    def record(self, write):
        """Append a record to the positions topic. Return the revision that it starts, if it is a change."""
        return 1 + self.broker.append(
            self.broker.logs[self._positions.partition], Record(write.key, write.value)
        )

    @property
    def inputs(self):
        return [log for log in self.broker.logs.values() if log.partition.topic.startswith("in")]

    def add_replica(self, delay_s=0.0):
        self.world.spawn(self._supervise, delay_s)

    def end_of_input(self):
        return EndOffsets({log.partition: log.stable for log in self.inputs})

    def has_published(self, end_offsets, first_open_window=None):
        """Return what the sampler itself reports, which is only a reason to stop waiting."""
        self._positions.follow()
        return self._positions.offsets.has_published(end_offsets) and (
            first_open_window is None
            or all(
                each.first_open_window >= first_open_window
                for each in self._positions.offsets.shards.values()
            )
        )

    def at_rest(self):
        """Whether no shard is in the middle of a round. A round's last transaction says that it was."""
        names = self.plan.names
        if any(each.runs_format_1 for each in self.running):
            return False
        endings = {(each.transaction, each.key()) for each in self.broker.logs[names.positions, 0].history}
        for log in self.broker.logs_of(names.state):
            last = next(each for each in reversed(log.history) if each.committed)
            if (last.transaction, b"published/%d" % log.partition.number) not in endings:
                return False
        return True

    def wait_until(self, condition, what, timeout_s=120):
        deadline = self.world.now + timeout_s
        while not condition():
            if self.world.now > deadline:
                raise Stuck(f"waited {timeout_s} simulated seconds for {what}")
            self.world.sleep(0.25)

    def _supervise(self):
        number, disk = next(self._numbers), self._new_disk()
        for life in itertools.count():
            process = self._new_process(
                self.broker,
                self.plan,
                f"replica-{number}.{life}",
                disk,
                self.ambushes,
                runs_format_1=self.runs_format_1,
            )
            self.running.append(process)
            self.world.note("a replica started", process.name)
            self.done |= process.run(self.end_offsets)
            self.running.remove(process)
            if self.done or (process.stopping and self.running):
                return
            self.tamper(disk)
            self.world.sleep(self.world.random.uniform(0, 2))
