"""A sampler on a fake broker: its topics, and replicas that are started again when they die."""

import copy
import itertools
import json
from dataclasses import replace

from kreservoir.core.formats import state
from kreservoir.core.formats.framing import VERSION
from kreservoir.core.formats.snapshot_encoder import key_prefix
from kreservoir.stages.plan import EndOffsets
from kreservoir.stages.positions import PositionsTopic
from tests.simulation.clients import FakeReader, Link
from tests.simulation.process import Process, first_records, reads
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
        self.began_in_format_1 = runs_format_1
        self.running = []
        self.disks = []
        self.ambushes = {}
        self.end_offsets = None
        self.steps = 0
        """The steps that all the replicas have taken."""
        self.prepare = lambda process: None
        """Called with each process before it starts."""
        self.once_refused = set()
        self.done = False
        self.tamper = lambda disk: None
        """Called with a replica's disk between two of its lives."""
        self._new_disk = new_disk
        self._new_process = new_process
        self._numbers = itertools.count()
        self.file = [plan]
        """The samplers that a replica runs if it starts now."""
        self.created_at = 0.0

        names = plan.names
        for topic in names.own_topics:
            broker.grow(topic, 1 if topic == names.positions else plan.definition.shards)
        self._positions = PositionsTopic(names, FakeReader(Link(broker)))
        positions = self._positions.sampler(names.sampler)
        self.id = positions.sampler.id
        for write in first_records(broker, positions, plan, "first", 1 if runs_format_1 else VERSION):
            self.record(write)

    def neighbour(self, plan):
        """Return another sampler of the same deployment. It is created by the first replica that has it."""
        for topic in plan.names.outputs:
            self.broker.grow(topic, plan.definition.shards)
        other = copy.copy(self)
        other.plan, other.created_at = plan, self.world.now
        other.id = other.positions.sampler.id
        return other

    @property
    def positions(self):
        self._positions.follow()
        return self._positions.sampler(self.plan.names.sampler)

    def owns(self, message):
        """Return whether a message of the state or output topic is this sampler's."""
        names, key = self.plan.names, message.key()
        if not names.within_deployment:
            return True
        if message.record.topic == names.state:
            return key[1:].startswith(state.scope_of(self.id))
        return key.startswith(key_prefix(names.sampler)) and message.appended_at >= self.created_at

    def committed(self, topic):
        """Return all that this sampler has committed to the state topic or its output topic."""
        messages = (each for log in self.broker.logs_of(topic) for each in log.history)
        return [each.record for each in messages if each.committed and self.owns(each)]

    def record(self, write):
        """Append a record to the positions topic. Return the revision that it starts, if it is a change."""
        return 1 + self.broker.append(
            self.broker.logs[self._positions.partition], Record(write.key, write.value)
        )

    @property
    def inputs(self):
        return [log for log in self.broker.logs.values() if self._reads(log)]

    def _reads(self, log):
        topic = log.partition.topic
        return reads(self.plan, topic) if self.plan.names.within_deployment else topic.startswith("in")

    def add_replica(self, delay_s=0.0):
        self.world.spawn(self._supervise, delay_s)

    def end_of_input(self, topics=None):
        logs = [log for log in self.inputs if topics is None or log.partition.topic in topics]
        return EndOffsets({log.partition: log.stable for log in logs})

    def input_by_incarnation(self):
        """Return copies of the input's logs, deleted ones too, under the names that the oracle needs."""
        named, numbers = {}, self._incarnation_numbers()
        for log in (*filter(self._reads, self.broker.deleted_logs), *self.inputs):
            is_deleted, number = log in self.broker.deleted_logs, numbers.get((log.partition, log.topic_id))
            if is_deleted and number is None:
                continue  # It was never read.
            name = log.partition.in_incarnation(999 if number is None else number)
            assert name not in named, f"two logs are both {name}"
            named[name] = log = copy.copy(log)
            log.history = [
                replace(each, record=each.record._replace(topic=name.topic)) for each in log.history
            ]
            log.start = log.end if is_deleted else log.start
        return named

    def _incarnation_numbers(self):
        """Return the number that the sampler has given to each partition and topic id."""
        numbers = {}
        for record in self.broker.committed(self.plan.names.positions):
            key, _, sampler_id = record.key.decode().partition("@")
            match key.split("/") if sampler_id == self.id else None:
                case ["topic", topic]:
                    numbers |= {((topic, number), json.loads(record.value)): 0 for number in range(9)}
                case ["incarnation", topic, number]:
                    stored = json.loads(record.value)
                    place = (topic, int(number)), stored["topic_id"]
                    assert numbers.setdefault(place, stored.get("number", 0)) == stored.get("number", 0)
        return numbers

    def has_published(self, end_offsets, first_open_window=None):
        """Return what the sampler itself reports, which is only a reason to stop waiting."""
        stored, ids = self.positions.offsets, self.broker.topic_ids
        known = {each: stored.incarnation_of(each) for each in end_offsets.offsets}
        if any(incarnation.topic_id != ids[each.topic] for each, incarnation in known.items()):
            return False
        ends = {each.in_incarnation(known[each].number): end for each, end in end_offsets.offsets.items()}
        return stored.has_published(EndOffsets(ends)) and (
            first_open_window is None
            or all(each.first_open_window >= first_open_window for each in stored.shards.values())
        )

    def at_rest(self):
        """Whether no shard is in the middle of a round. A round's last transaction says that it was."""
        names = self.plan.names
        if any(each.runs_format_1 for each in self.running):
            return False
        endings = {(each.transaction, each.key()) for each in self.broker.logs[names.positions, 0].history}
        for log in self.broker.logs_of(names.state):
            status = self.positions.sampler.write(f"published/{log.partition.number}", None).key
            for each in (each for each in reversed(log.history) if each.committed):
                if (each.transaction, status) in endings:
                    break
                if self.owns(each) and not each.key().startswith(state.CHECKPOINT_PREFIX):
                    return False
        return True

    def wait_until(self, condition, what, timeout_s=120):
        deadline = self.world.now + timeout_s
        while not condition():
            if self.world.now > deadline:
                raise Stuck(f"waited {timeout_s} simulated seconds for {what}")
            self.world.sleep(0.25)

    def _count_step(self):
        self.steps += 1

    def _supervise(self):
        number, disk = next(self._numbers), self._new_disk()
        self.disks.append(disk)
        for life in itertools.count():
            process = self._new_process(
                self.broker,
                self.file,
                f"replica-{number}.{life}",
                disk,
                self.ambushes,
                runs_format_1=self.runs_format_1,
            )
            process.on_step = self._count_step
            self.prepare(process)
            self.running.append(process)
            self.world.note("a replica started", process.name)
            self.done |= process.run(self.end_offsets)
            self.running.remove(process)
            if self.done or (process.stopping and self.running):
                return
            self.tamper(disk)
            self.world.sleep(self.world.random.uniform(0, 2))
