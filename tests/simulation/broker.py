"""As much of Kafka as the guarantees rest on: logs, transactions, compaction and classic consumer groups.

It is no kinder than the real one. Markers take offsets and arrive late, the group fence does not look at who
owns a partition, and a transaction that has passed the fence can commit after its member was expelled.
"""

from bisect import bisect_left
from dataclasses import dataclass, field
from functools import partial
from operator import attrgetter

from kreservoir.core.records import Partition
from tests.support.record import Record

_offset = attrgetter("record.offset")


@dataclass(eq=False)
class Transaction:
    producer: str
    committed: bool | None = None
    unmarked: list["Log"] = field(default_factory=list)


@dataclass(slots=True)
class Message:
    """A record in a log, with the methods of a consumed one."""

    record: Record
    transaction: Transaction | None
    appended_at: float
    timestamp_type: int = 1

    @property
    def committed(self):
        return self.transaction is None or self.transaction.committed

    def key(self):
        return self.record.key

    def value(self):
        return self.record.value

    def headers(self):
        return list(self.record.headers) or None

    def timestamp(self):
        return self.timestamp_type, self.record.timestamp


class Log:
    def __init__(self, partition, created_at, topic_id):
        self.partition = partition
        self.topic_id = topic_id
        self.created_at = created_at
        self.start = self.end = 0
        self.messages = []
        self.history = []
        """Every message there ever was."""
        self.open = {}
        """The first offset of each transaction that has no marker here yet."""
        self.readers = set()
        self.unreadable_until = 0.0

    @property
    def stable(self):
        return min(self.open.values()) if self.open else self.end

    def fetch(self, offset, limit):
        """Committed messages from an offset on, and the offset to fetch next."""
        stable = self.stable
        if offset >= stable:
            return [], offset
        first, last = (bisect_left(self.messages, at, key=_offset) for at in (offset, stable))
        found = [each for each in self.messages[first:last] if each.committed]
        return (found, stable) if len(found) <= limit else (found[:limit], found[limit].record.offset)

    def delete_before(self, offset):
        self.start = max(self.start, offset)
        del self.messages[: bisect_left(self.messages, self.start, key=_offset)]

    def compact(self, before, *, tombstones):
        """Keep each key's last committed message below an offset, or not even that if it is a tombstone."""
        cut = bisect_left(self.messages, min(before, self.stable), key=_offset)
        latest = {each.record.key: each for each in self.messages[:cut] if each.committed}
        kept = [each for each in latest.values() if tombstones or each.record.value is not None]
        self.messages[:cut] = sorted(kept, key=_offset)


class Broker:
    def __init__(self, world, *, session_s=10.0, transaction_s=10.0, max_poll_s=300.0):
        self.world = world
        self.session_s, self.transaction_s, self.max_poll_s = session_s, transaction_s, max_poll_s
        self.topics = {}
        self.logs = {}
        self.deleted_logs = []
        self.topic_ids = {}
        self.refused = set()
        """The topics that no client may read."""
        self.unwritable = set()
        """The topics that no client may write to."""
        self.leaderless = set()
        self.groups = {}
        self.epochs = {}
        self._latest = {}

    def grow(self, topic, partitions):
        """Create a topic, or add partitions to it."""
        if topic not in self.topics:
            self.topic_ids[topic] = (
                f"{self.topic_ids[topic]}, again" if topic in self.topic_ids else f"id of {topic}"
            )
        for number in range(self.topics.get(topic, 0), partitions):
            self.logs[topic, number] = Log(Partition(topic, number), self.world.now, self.topic_ids[topic])
        self.topics[topic] = partitions
        self._rebalance_readers_of(topic)

    def delete_topic(self, topic):
        self.deleted_logs += [self.logs.pop((topic, number)) for number in range(self.topics.pop(topic))]
        self._rebalance_readers_of(topic)

    def _rebalance_readers_of(self, topic):
        for group in self.groups.values():
            if any(topic in topics for topics in group.members.values()):
                self.world.after(self.world.random.uniform(0, 3), group.rebalance)

    def logs_of(self, *topics):
        return [log for log in self.logs.values() if log.partition.topic in topics]

    def committed(self, *topics):
        """Every record that was ever committed, whatever has become of it since."""
        return [each.record for log in self.logs_of(*topics) for each in log.history if each.committed]

    def append(self, log, record, transaction=None):
        if transaction and transaction not in log.open:
            log.open[transaction] = log.end
            transaction.unmarked.append(log)
        key, value, headers, timestamp = record[:4]
        placed = Record(key, value, headers, timestamp or int(self.world.now * 1000), *log.partition, log.end)
        timestamp_type = 2 if log.partition.topic.endswith(".positions") else 1
        log.messages.append(message := Message(placed, transaction, self.world.now, timestamp_type))
        log.history.append(message)
        log.end += 1
        return placed.offset

    def fence_producer(self, producer):
        """Start a new epoch, which aborts what the last one left open."""
        if producer in self._latest:
            self.end(self._latest[producer], commit=False)
        self.epochs[producer] = self.epochs.get(producer, 0) + 1
        return self.epochs[producer]

    def begin(self, producer):
        if previous := self._latest.get(producer):
            for log in list(previous.unmarked):
                self._mark(previous, log)
        transaction = self._latest[producer] = Transaction(producer)
        self.world.after(self.transaction_s, partial(self._time_out, transaction))
        return transaction

    def end(self, transaction, *, commit):
        """The first decision stands."""
        if transaction.committed is None:
            transaction.committed = commit
            for log in transaction.unmarked:
                delay_s = self.world.random.uniform(0, 1.5 if self.world.chance(0.05) else 0.01)
                self.world.after(delay_s, partial(self._mark, transaction, log))

    def group(self, name):
        return self.groups.setdefault(name, Group(self))

    def _time_out(self, transaction):
        if transaction.committed is None:
            self.world.note("a transaction timed out", transaction.producer)
            self.fence_producer(transaction.producer)

    def _mark(self, transaction, log):
        if log.open.pop(transaction, None) is not None:
            transaction.unmarked.remove(log)
            log.end += 1


class Group:
    """Eager: a new generation begins only when every member has given up its partitions, or been expelled."""

    def __init__(self, broker):
        self._broker = broker
        self.members = {}
        """The topics that each member subscribes to."""
        self.generation = 0
        self.assignments = {}
        self.joined = None
        """The members that have joined the rebalance, during one."""

    def rebalance(self):
        if self.joined is None:
            self.joined = set()

    def join(self, member, topics):
        self.rebalance()
        self.members[member] = topics
        self.joined.add(member)
        self._complete()

    def remove(self, member):
        if self.members.pop(member, None) is not None:
            self.rebalance()
            self._complete()

    def _complete(self):
        if not self.joined.issuperset(self.members):
            return
        self.joined = None
        self.generation += 1
        members = self._broker.world.random.sample(list(self.members), len(self.members))
        self.assignments = {member: [] for member in members}
        for turn, partition in enumerate(sorted(log.partition for log in self._broker.logs.values())):
            if takers := [member for member in members if partition.topic in self.members[member]]:
                self.assignments[takers[turn % len(takers)]].append(partition)
