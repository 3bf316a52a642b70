"""The ports, on the fake broker. `test_ports.py` holds them and the real clients to the same behaviour."""

from functools import partial

import numpy as np
from confluent_kafka import murmur2

from kreservoir.core.errors import Aborted, TopicFailure, TryAgain
from kreservoir.core.records import Batch, PartitionRun
from kreservoir.stages.ports import Assignment, TopicInfo
from tests.support.record import Record

_NOTHING = Batch()


class Link:
    """One process's connection to the broker. Every call takes a moment, in which anything may happen."""

    def __init__(self, broker):
        self.broker = broker
        self.world = broker.world
        self.members = []
        self.cut_until = 0.0
        self.loses_offsets = False
        """Whether its delivery reports may lack their offsets, as after a retry."""
        self._silent_since = self._silent_until = 0.0

    @property
    def up(self):
        return self.world.now >= self.cut_until

    def call(self, point):
        """Returns False if the request, or its answer, is lost."""
        self.world.sleep(0.004 * self.world.random.random())
        return self.up

    def cut(self, seconds):
        self.cut_until = max(self.cut_until, self.world.now + seconds)
        self.fall_silent(seconds)

    def fall_silent(self, seconds):
        """Send no heartbeats for so long."""
        now = self.world.now
        if now > self._silent_until:
            self._silent_since = now
        self._silent_until = max(self._silent_until, now + seconds)
        if (expiry := self._silent_since + self.broker.session_s) < self._silent_until:
            for member in self.members:
                self.world.after(max(0.0, expiry - now), member.expel)


class FakeCluster:
    def __init__(self, link):
        self._link = link
        self._broker = link.broker

    def topic_names(self):
        self._ask("cluster.topic_names")
        return list(self._broker.topics)

    def outputs_among(self, topics, samplers):
        return set()

    def describe(self, names):
        self._ask("cluster.describe")
        broker = self._broker
        return {
            name: TopicInfo(
                broker.topic_ids[name], count, frozenset(n for topic, n in broker.leaderless if topic == name)
            )
            for name, count in broker.topics.items()
            if name in names
        }

    def unwritable(self, names):
        self._ask("cluster.unwritable")
        return {name: f"{name} may not be written." for name in names if name in self._broker.unwritable}

    def beginning_offsets(self, partitions):
        return {each: log.start for each, log in self._logs("cluster.beginning_offsets", partitions).items()}

    def end_offsets(self, partitions, *, stable=False):
        logs = self._logs("cluster.end_offsets", partitions)
        return {each: log.stable if stable else log.end for each, log in logs.items()}

    def _logs(self, point, partitions):
        if partitions:
            self._ask(point)
        for partition in partitions:
            if partition not in self._broker.logs or partition in self._broker.leaderless:
                self._link.world.sleep(0.3)
                raise TryAgain(f"{partition} has no leader")
        return {each: self._broker.logs[each] for each in partitions}

    def delete_records(self, before):
        if self._link.call("cluster.delete_records"):
            for partition, offset in before.items():
                delete = partial(self._broker.logs[partition].delete_before, offset)
                self._link.world.after(0.2 * self._link.world.random.random(), delete)

    def _ask(self, point):
        if not self._link.call(point):
            self._link.world.sleep(0.3)
            raise TryAgain(f"{point} got no answer")


class FakeReader:
    def __init__(self, link, max_records=1000):
        """A read takes up to `max_records` records of each partition."""
        self._link = link
        self._logs = link.broker.logs
        self._max_records = max_records
        self._next = {}
        self._reported = {}

    def start(self, offsets):
        self._link.call("reader.start")
        for partition, offset in offsets.items():
            self._next[partition], self._reported[partition] = offset, None
            if partition in self._logs:
                self._logs[partition].readers.add(self)

    def stop(self, partitions):
        self._link.call("reader.stop")
        self._drop(partitions)

    def close(self):
        self._drop(list(self._next))

    def read(self, limit, wait_s):
        world = self._link.world
        messages, runs, ends, out_of_range = [], [], {}, []
        for partition, offset in list(self._next.items()) if self._link.call("reader.read") else ():
            # Like the real client, it follows a re-created topic from the same offset, without a word.
            if (log := self._logs.get(partition)) is None or partition in self._link.broker.leaderless:
                continue
            if partition.topic in self._link.broker.refused and world.chance(0.3):
                raise TopicFailure(partition.topic, f"not authorized while reading {partition}.")
            if partition.topic in self._link.broker.refused:
                continue
            idle = offset == log.end == self._reported[partition]
            if idle or world.now < log.unreadable_until or world.chance(0.15):
                continue
            if not log.start <= offset <= log.end:
                world.note(f"a reader was out of range in {partition.topic}", offset)
                out_of_range.append(partition)
                continue
            room = min(world.random.randint(1, self._max_records), limit - len(messages))
            found, offset = log.fetch(offset, room)
            self._next[partition] = offset
            if found:
                runs.append(PartitionRun(partition, len(messages), len(messages) + len(found)))
                messages += found
            # The end is told once, and it may take another fetch.
            if offset == log.stable != self._reported[partition] and not (found and world.chance(0.3)):
                ends[partition] = self._reported[partition] = offset
        self._drop(out_of_range)
        if messages or ends or out_of_range:
            offsets = np.array([each.record.offset for each in messages], np.int64)
            return Batch(messages, offsets, runs, ends, out_of_range)
        if wait_s:
            world.sleep(max(wait_s, 0.1))
        return _NOTHING

    def _drop(self, partitions):
        for partition in partitions:
            self._next.pop(partition, None)
            if partition in self._logs:
                self._logs[partition].readers.discard(self)


class FakeMember:
    def __init__(self, link, group):
        self.group = group
        self._link = link
        self._group = link.broker.group(group)
        self._topics = ()
        self._generation = self._assignment = self._news_at = None
        self._polled_at = link.world.now
        link.members.append(self)

    @property
    def current(self):
        """Whether the brokers accept its member id and generation."""
        group = self._group
        return self._assignment is not None and self in group.members and self._generation == group.generation

    def subscribe(self, topics):
        self._link.call("member.subscribe")
        self._topics = tuple(sorted(topics))

    def poll(self):
        group, world = self._group, self._link.world
        reachable = self._link.call("member.poll")
        self._polled_at = world.now
        if not (reachable and self._topics):
            return self._assignment
        if group.joined is not None:
            for member in list(group.members):
                if world.now - member._polled_at > self._link.broker.max_poll_s:
                    member.expel()
        if group.members.get(self) != self._topics or (group.joined is not None and self not in group.joined):
            # A member learns of a rebalance, or that it was expelled, only from its next heartbeat.
            self._news_at = self._news_at or world.now + world.random.uniform(-0.5, 1.0)
            if self._assignment is None or world.now >= self._news_at:
                self._assignment = self._news_at = None
                group.join(self, self._topics)
        if self._assignment is None and group.joined is None and world.chance(0.8):
            self._generation = group.generation
            self._assignment = Assignment(tuple(group.assignments[self]))
        return self._assignment

    def leave(self):
        self._assignment = None
        if self._link.call("member.leave"):
            self._group.remove(self)

    def expel(self):
        if self in self._group.members:
            self._link.world.note("a member was expelled", self.group)
            self._group.remove(self)


class FakeWriter:
    def __init__(self, link, member, instance, message_bytes):
        self._link = link
        self._broker = link.broker
        self._member = member
        self._id = f"{member.group}-{instance}"
        self._message_bytes = message_bytes
        self._epoch = self._transaction = None
        self._queue = []
        self._failed = self._committing = False
        self._sent_bytes, self._max_bytes = 0, 64 << 20

    def max_transaction_bytes(self):
        """Like the real one, it halves after an abort, so a flush that timed out is not tried for ever."""
        return min(self._link.world.random.choice([0, 700, *[64 << 20] * 18]), self._max_bytes)

    def partition_count(self, topic):
        return self._broker.topics[topic]

    def partition_of(self, key, count):
        return murmur2(key, count)

    def send(self, writes):
        self._sent_bytes += sum(len(write.value or b"") for write in writes)
        self._request("writer.send")
        self._queue += writes
        if self._link.world.chance(0.5):
            self._deliver()

    def commit(self, last, offsets):
        world = self._link.world
        self._queue += last
        written_at = self._deliver()
        self._request("writer.fence")
        if offsets and not self._member.current:
            self._fail("a zombie was fenced by its generation")
        for topic, _ in offsets:
            if topic in self._broker.refused:
                raise TopicFailure(topic, f"not authorized while committing the offsets of {topic}.")
        self._committing, transaction = True, self._transaction
        try:
            self._request("writer.end")
        except Aborted:
            world.after(world.random.uniform(0, 2), partial(self._commit_late, transaction))
            raise
        if offsets and not self._member.current:
            world.note("a zombie committed, having passed the fence", self._id)
        self._broker.end(transaction, commit=True)
        if not self._link.call("writer.ended"):
            self._fail("a commit succeeded and its answer was lost")
        self._transaction, self._committing = None, False
        self._sent_bytes, self._max_bytes = 0, min(2 * self._max_bytes, 64 << 20)
        if last and self._link.loses_offsets and world.chance(0.5):
            world.note("a delivery report had no offset", self._id)
            return [None] * len(last)
        return written_at[len(written_at) - len(last) :]

    def abort(self):
        if self._sent_bytes:
            self._sent_bytes, self._max_bytes = 0, max(700, min(self._max_bytes, self._sent_bytes) // 2)
        reachable = self._link.call("writer.abort")
        if reachable and not self._committing and self._epoch == self._broker.epochs.get(self._id):
            if self._transaction:
                self._broker.end(self._transaction, commit=False)
        else:
            self._epoch = None
        self._transaction, self._queue = None, []
        self._failed = self._committing = False

    def close(self):
        if self._transaction:
            self.abort()

    def _deliver(self):
        broker, random, offsets = self._broker, self._link.world.random, []
        while self._queue:
            self._request("writer.produce")
            count = random.randint(1, len(self._queue))
            for write in self._queue[:count]:
                assert len(write.key or b"") + len(write.value or b"") <= self._message_bytes, write
                if write.topic in broker.unwritable:
                    self._failed = True
                    raise TopicFailure("one of several topics", "not authorized while writing.")
                route = write.key if write.route is None else write.route
                if type(route) is not int:
                    partitions = broker.topics[write.topic]
                    route = random.randrange(partitions) if route is None else murmur2(route, partitions)
                record = Record(write.key, write.value, tuple(write.headers or ()))
                offsets.append(broker.append(broker.logs[write.topic, route], record, self._transaction))
            del self._queue[:count]
        return offsets

    def _request(self, point):
        if not self._link.call(point) or self._failed:
            self._link.world.sleep(0.3)
            self._fail("a transaction lost the broker")
        if self._epoch is None:
            self._epoch = self._broker.fence_producer(self._id)
        if self._epoch != self._broker.epochs[self._id]:
            self._fail("a producer was fenced by its epoch")
        self._transaction = self._transaction or self._broker.begin(self._id)

    def _commit_late(self, transaction):
        if transaction.committed is None:
            self._link.world.note("a commit went through after it was given up", self._id)
            self._broker.end(transaction, commit=True)

    def _fail(self, event):
        self._failed = True
        self._link.world.note(event, self._id)
        raise Aborted(event)
