"""What the stages rely on, asked of the fake and of the real thing alike. The simulation is worth no more."""

import time
from collections import Counter
from contextlib import ExitStack, closing

import pytest

from kreservoir.core.errors import Aborted
from kreservoir.core.records import Partition, Write
from kreservoir.edges.kafka.admin.cluster import KafkaCluster
from kreservoir.edges.kafka.connection import Connection
from kreservoir.edges.kafka.member import KafkaMember
from kreservoir.edges.kafka.producer import TransactionalProducer
from kreservoir.edges.kafka.reader import KafkaReader
from kreservoir.edges.kafka.writer import KafkaWriter
from kreservoir.edges.service.lifecycle import system_clock
from kreservoir.stages.ports import StorePosition
from kreservoir.stages.stats import StageStats
from tests.simulation.broker import Broker
from tests.simulation.clients import FakeCluster, FakeMember, FakeReader, FakeWriter, Link
from tests.simulation.disks import MemoryDisk, SqliteDisk
from tests.simulation.world import World
from tests.support.kafka import unique
from tests.support.oracle import java_partition
from tests.support.waiting import PATIENCE_S

MESSAGE_BYTES = 100_000
SHORT_S = 6
"""The time-outs of the tests that wait for one."""


class Ports:
    """A topic of two partitions, and clients in one group."""

    def __init__(self):
        self.topic, self.group = unique(), unique("group")
        self.first, self.second = Partition(self.topic, 0), Partition(self.topic, 1)

    def until(self, condition):
        for _ in range(int(PATIENCE_S / 0.05)):
            if value := condition():
                return value
            self.sleep(0.05)
        raise TimeoutError

    def owner(self, **options):
        """The only member, once it has both partitions, and its writer."""
        member = self.member(**options)
        self.until(member.poll)
        return member, self.writer(member)

    def write(self, *values):
        return [Write(self.topic, b"key", value, 0) for value in values]

    def commit(self, writer, *values):
        return writer.commit(self.write(*values), {self.first: 0})

    def end(self, *, stable=False):
        return self.cluster.end_offsets([self.first], stable=stable)[self.first]

    def read(self, before, start=0, partition=None):
        """The offsets and values from `start`, once the reader says that it has come to `before`."""
        partition, reader, found = partition or self.first, self.reader(), []
        reader.start({partition: start})

        def arrived():
            batch = reader.read(2, 0.01)
            assert len(batch.records) <= 2
            found.extend((offset, record.value()) for offset, record in batch.records_of(partition))
            return batch.next_offsets().get(partition, 0) >= before

        self.until(arrived)
        return found


class Fake(Ports):
    def __init__(self):
        super().__init__()
        self._broker = Broker(World(0), transaction_s=60)
        self._broker.grow(self.topic, 2)
        self._link = Link(self._broker)
        self.cluster = FakeCluster(self._link)
        self.sleep = self._broker.world.sleep

    def reader(self):
        return FakeReader(self._link)

    def member(self, *, impatient=False):
        if impatient:
            self._broker.max_poll_s = SHORT_S
        member = FakeMember(self._link, self.group)
        member.subscribe([self.topic])
        return member

    def writer(self, member, instance="one", *, impatient=False):
        self._broker.transaction_s = SHORT_S if impatient else 60
        return FakeWriter(self._link, member, instance, MESSAGE_BYTES)

    def add_partition(self):
        self._broker.grow(self.topic, 3)


class Real(Ports):
    sleep = staticmethod(time.sleep)

    def __init__(self, kafka, stack):
        super().__init__()
        self._kafka, self._stack = kafka, stack
        kafka.create_topic(self.topic, 2)
        self.cluster = KafkaCluster(Connection(kafka.bootstrap), kafka.admin)

    def reader(self):
        return self._stack.enter_context(closing(KafkaReader(Connection(self._kafka.bootstrap), self.group)))

    def member(self, *, impatient=False):
        short = dict.fromkeys(["session.timeout.ms", "max.poll.interval.ms"], SHORT_S * 1000)
        member = KafkaMember(Connection(self._kafka.bootstrap, short if impatient else {}), self.group)
        self._stack.callback(member.leave)
        member.subscribe([self.topic])
        return member

    def writer(self, member, instance="one", *, impatient=False):
        timeout = {"transaction.timeout.ms": (SHORT_S if impatient else 60) * 1000}
        connection = Connection(self._kafka.bootstrap, timeout)
        producer = TransactionalProducer(connection, f"{member.group}-{instance}", MESSAGE_BYTES)
        writer = KafkaWriter(member, producer, StageStats(), Counter(), system_clock(), lambda: None)
        return self._stack.enter_context(closing(writer))

    def add_partition(self):
        self._kafka.add_partitions(self.topic, 3)


@pytest.fixture(params=["fake", pytest.param("kafka", marks=pytest.mark.slow)])
def ports(request):
    with ExitStack() as stack:
        yield Fake() if request.param == "fake" else Real(request.getfixturevalue("kafka"), stack)


def leave_open(ports, writer, value):
    """Have a record in the log, in a transaction that is still open."""
    end = ports.end()
    writer.send(ports.write(value))
    ports.until(lambda: writer.send([]) or ports.end() > end)


# Logs and transactions


def test_the_cluster_describes_the_topics_that_exist(ports):
    found = ports.cluster.describe([ports.topic, unique("absent")])

    assert {name: topic.partitions for name, topic in found.items()} == {ports.topic: 2}
    assert ports.cluster.describe([ports.topic]) == found
    assert ports.topic in ports.cluster.topic_names()
    assert (
        ports.cluster.beginning_offsets([ports.first])
        == ports.cluster.end_offsets([ports.first])
        == {ports.first: 0}
    )


def test_a_reader_gets_what_was_committed_and_passes_markers_and_aborted_records(ports):
    _, writer = ports.owner()
    writer.send(ports.write(b"a"))
    assert ports.commit(writer, b"b", None) == [1, 2]
    assert ports.commit(writer, b"c") == [4]
    ports.until(lambda: ports.end() == 6)
    leave_open(ports, writer, b"aborted")
    writer.abort()

    assert ports.read(before=8) == [(0, b"a"), (1, b"b"), (2, None), (4, b"c")]
    assert ports.read(before=8, start=3) == [(4, b"c")]


def test_an_open_transaction_hides_all_that_follows_it_but_not_from_the_high_watermark(ports):
    member, slow = ports.owner()
    leave_open(ports, slow, b"slow")
    ports.commit(ports.writer(member, "other"), b"quick")
    ports.until(lambda: ports.end() == 3)
    reader = ports.reader()
    reader.start({ports.first: 0})
    batch = ports.until(lambda: (batch := reader.read(10, 0.01)).next_offsets() and batch)

    assert (list(batch.records), batch.eof_offsets) == ([], {ports.first: 0})
    assert ports.end(stable=True) == 0
    ports.commit(slow)
    assert ports.read(before=4) == [(0, b"slow"), (1, b"quick")]


def test_a_reader_that_is_started_again_delivers_nothing_from_before(ports):
    _, writer = ports.owner()
    ports.commit(writer, *[b"%d" % n for n in range(20)])
    reader = ports.reader()
    reader.start({ports.first: 0})
    ports.until(lambda: reader.read(1, 0.01).records)
    reader.start({ports.first: 15})

    assert ports.until(lambda: reader.read(1, 0.01).offsets.tolist()) == [15]
    reader.stop([ports.first])
    assert not any(reader.read(10, 0.05).next_offsets() for _ in range(5))


@pytest.mark.parametrize("offset", [1, 100], ids=["purged", "past the end"])
def test_an_offset_that_the_log_lacks_is_reported_and_not_skipped(ports, offset):
    _, writer = ports.owner()
    ports.commit(writer, b"a", b"b", b"c")
    ports.until(lambda: ports.end(stable=True) == 4)
    ports.cluster.delete_records({ports.first: 2})
    ports.until(lambda: ports.cluster.beginning_offsets([ports.first]) == {ports.first: 2})
    reader = ports.reader()
    reader.start({ports.first: offset})

    assert ports.until(lambda: reader.read(10, 0.01).out_of_range) == [ports.first]
    assert not any(reader.read(10, 0.05).next_offsets() for _ in range(5))
    reader.start({ports.first: 2})
    assert ports.until(lambda: reader.read(1, 0.01).offsets.tolist()) == [2]


def test_a_write_goes_where_java_would_put_its_key(ports):
    _, writer = ports.owner()
    keys = [b"key %d" % n for n in range(8)]
    by_key = [Write(ports.topic, key, key) for key in keys]
    count = writer.partition_count(ports.topic)
    routed = [Write(ports.topic, b"same", key, writer.partition_of(key, count)) for key in keys]
    writer.commit(by_key + routed, {ports.first: 0})

    for partition in (ports.first, ports.second):
        here = [key for key in keys if java_partition(key, 2) == partition.number]
        assert [value for _, value in ports.read(2 * len(here) + 1, partition=partition)] == 2 * here


def test_a_transaction_that_times_out_is_aborted_and_its_writer_can_start_afresh(ports):
    member, _ = ports.owner()
    writer = ports.writer(member, "slow", impatient=True)
    leave_open(ports, writer, b"too slow")
    ports.until(lambda: member.poll() and ports.end(stable=True) == 2)

    with pytest.raises(Aborted):
        ports.commit(writer, b"too late")
    writer.abort()
    [offset] = ports.commit(writer, b"afresh")
    assert ports.read(before=offset + 2) == [(offset, b"afresh")]


def test_a_writer_is_fenced_by_a_later_one_with_its_id(ports):
    member, old = ports.owner()
    leave_open(ports, old, b"old")
    [offset] = ports.commit(ports.writer(member), b"new")

    with pytest.raises(Aborted):
        ports.commit(old)
    assert ports.read(before=offset + 2) == [(offset, b"new")]


# Groups


def test_the_next_owner_waits_until_the_last_has_seen_its_partitions_revoked(ports):
    old, writer = ports.owner()
    before, new = old.poll(), ports.member()
    for _ in range(60):  # Three heartbeats.
        assert new.poll() is None
        ports.sleep(0.05)

    assert ports.commit(writer, b"still mine") == [0]
    ports.until(lambda: all([old.poll() not in (None, before), new.poll()]))
    assert sorted([old.poll().partitions, new.poll().partitions]) == [(ports.first,), (ports.second,)]


def test_a_member_that_was_rebalanced_away_is_fenced(ports):
    old, writer = ports.owner(impatient=True)
    leave_open(ports, writer, b"zombie")
    new = ports.member()

    assert set(ports.until(new.poll).partitions) == {ports.first, ports.second}
    with pytest.raises(Aborted):
        ports.commit(writer, b"zombie")
    writer.abort()
    [offset] = ports.commit(ports.writer(new, "two"), b"heir")
    assert ports.read(before=offset + 1) == [(offset, b"heir")]

    ports.until(lambda: [len(each.partitions) for each in (old.poll(), new.poll()) if each] == [1, 1])
    [last] = ports.commit(writer, b"back")
    assert ports.read(before=last + 1) == [(offset, b"heir"), (last, b"back")]


def test_the_same_partitions_assigned_again_are_a_new_assignment(ports):
    member, _ = ports.owner()
    before, visitor = member.poll(), ports.member()
    assert member.poll() is before
    ports.until(lambda: all([member.poll(), visitor.poll()]))
    visitor.leave()
    ports.until(lambda: (now := member.poll()) and len(now.partitions) == 2)

    assert sorted(member.poll().partitions) == sorted(before.partitions)
    assert member.poll() != before


def test_an_added_partition_is_assigned(ports):
    member, _ = ports.owner()
    ports.add_partition()

    assert ports.until(lambda: (now := member.poll()) and Partition(ports.topic, 2) in now.partitions)


# Stores


@pytest.fixture(params=["fake", pytest.param("sqlite", marks=pytest.mark.slow)])
def disk(request, tmp_path):
    return MemoryDisk() if request.param == "fake" else SqliteDisk(tmp_path)


def test_a_store_shows_its_changes_at_once_and_keeps_only_those_committed(disk):
    with closing(disk.open(0, fresh=False)) as store:
        store.put({b"a": b"1", b"b": b"2"})
        store.commit(StorePosition(7, 2**40))
        store.put({b"a": None, b"b": b"3", b"c": b"4"})
        assert [store.get(key) for key in (b"a", b"b", b"c")] == [None, b"3", b"4"]

    with closing(disk.open(0, fresh=False)) as store:
        assert [store.get(key) for key in (b"a", b"b", b"c")] == [b"1", b"2", None]
        assert store.position == StorePosition(7, 2**40)
    for shard, fresh in ((1, False), (0, True)):
        with closing(disk.open(shard, fresh=fresh)) as store:
            assert (store.position, store.get(b"a")) == (StorePosition(), None)


def test_a_store_says_which_of_any_number_of_keys_it_holds(disk):
    keys = [b"%d" % number for number in range(40_001)]
    with closing(disk.open(0, fresh=True)) as store:
        store.put(dict.fromkeys(keys[::4], b"value"))

        assert store.existing(keys) == set(keys[::4])
        assert store.existing([]) == store.existing([b"1"]) == set()


def test_a_store_lists_the_keys_strictly_between_two_in_byte_order(disk):
    with closing(disk.open(0, fresh=True)) as store:
        store.put(dict.fromkeys([b"\xff", b"b", b"a\0", b"a", b"\x80"], b"value"))

        assert store.keys(b"a", b"\xff", 10) == [b"a\0", b"b", b"\x80"]
        assert store.keys(b"", b"\xff", 2) == [b"a", b"a\0"]


def test_the_inbox_hands_each_bucket_over_once_and_does_not_outlast_the_store(disk):
    with closing(disk.open(0, fresh=True)) as store:
        store.append_to_inbox(5, -1, [(0, b"x"), (1, b"y")])
        store.append_to_inbox(9, 1000, [(0, b"z")])
        store.commit(StorePosition(1))

        assert store.take_from_inbox(0, 8) == [(5, -1, b"x")]
        assert store.take_from_inbox(0, 9) == [(9, 1000, b"z")]
        assert store.take_from_inbox(0, 9) == []

    with closing(disk.open(0, fresh=False)) as store:
        assert store.take_from_inbox(1, 9) == []
