"""A sampler under steady traffic, in one of its modes, and the faults that can be done to it."""

import json
import random
import threading
import time
from collections import Counter
from contextlib import closing
from pathlib import Path
from typing import NamedTuple

from confluent_kafka import OFFSET_END

from tests.e2e.neighbours import Neighbours
from tests.e2e.sampler import History, Sampler, as_json, finals
from tests.support.audit import audit_records_topic
from tests.support.kafka import Kafka, unique
from tests.support.oracle import Rules
from tests.support.process import Replica
from tests.support.record import Record
from tests.support.release import release
from tests.support.waiting import PATIENCE_S, wait_for

KEYS = [f"tenant-{n}" for n in range(8)]
PARTITIONS = 3
BURST_S = 1.0
"""Each key gets two records this often. A steadier flow would only add transactions, which cost the most."""
DISORDER_MS = 1000
GRACE_MS = 3000


class Mode(NamedTuple):
    rules: dict[str, object]
    idle_partition: bool = False
    """A further partition that stays empty, so that only `--idle-timeout` lets a window close."""
    flags: tuple[str, ...] = ()
    upgrade: bool = False
    """The release of format 1 runs the first replica."""
    has_neighbours: bool = False
    """The sampler is one of a deployment, and each replica that starts has other neighbours in its file."""


MODES = {
    "uniform": Mode({}),
    "refreshed": Mode({"size": 50}, flags=("--refresh=6s",), upgrade=True),
    "final-only": Mode({"window": 2000}, flags=("--final-only",)),
    "weighted": Mode({"key_by": ("value:tenant",), "weight_by": "value:total"}),
    "decayed": Mode({"half_life": 5000}),
    "tumbling": Mode({"window": 2000}, idle_partition=True),
    "sliding": Mode({"window": 6000, "slide": 2000, "weight_by": "value:total", "half_life": 5000}),
    "deployment": Mode({}, has_neighbours=True),
}
NEIGHBOURS = {
    "tenants": {"key_by": ("value:tenant",), "size": 3},
    "large": {"where": ("value:total>500",), "weight_by": "value:total"},
    "windows": {"window": 5000},
}


class Live(Sampler):
    """Each fault starts from one replica that is publishing, and ends with one.

    A fault returns the seconds from its blow until every key had a committed snapshot that was published
    after the victim had gone, or None if it has no one blow.
    """

    def __init__(self, kafka: Kafka, mode: str, directory: Path, *flags: object, seed: int = 0):
        self.mode = MODES[mode]
        rules = Rules(unique(mode) + "/main" * self.mode.has_neighbours, **{"size": 5} | self.mode.rules)
        topic = kafka.create_topic(partitions=PARTITIONS + self.mode.idle_partition)
        if rules.window:
            idle_timeout = "2s" if self.mode.idle_partition else "never"
            flags += (f"--grace={GRACE_MS}ms", f"--idle-timeout={idle_timeout}")
            flags += (f"--records-topic={rules.name}.records",)
        super().__init__(kafka, rules, [topic], directory, *flags)
        self._neighbours = Neighbours(self, NEIGHBOURS, seed) if self.mode.has_neighbours else None
        self.output = f"{self.name.partition('/')[0]}.samples"
        self._state_dir = directory / self.output
        # Not compacted, so that every snapshot is still there to be checked at the end.
        kafka.create_topic(self.output, PARTITIONS)
        self._seed = seed
        self._rng = random.Random(seed)
        self._written = Counter()
        self._covered = {key: Counter() for key in KEYS}
        self._published_at = dict.fromkeys(KEYS, 0)
        self._delayed: set[tuple[int, int]] = set()
        self._quiet = threading.Event()
        self._traffic = threading.Thread(target=self._write_and_watch, daemon=True)

    def __enter__(self) -> "Live":
        self._traffic.start()
        if self.mode.upgrade:
            self._run_format_1()
        self.replica = self._start_with_store()
        return self

    def __exit__(self, *_: object) -> None:
        self._quiet.set()
        super().__exit__()
        self._traffic.join()

    # Faults

    def kill(self) -> float:
        """SIGKILL. A new replica starts at once, on the store that the dead one left."""
        self._pause()
        return self._replace(self.replica.kill)

    def kill_in_a_transaction(self) -> float:
        """SIGKILL as snapshots are being written: with windows, as one closes."""
        return self._when_publishing(lambda: self._replace(self.replica.kill))

    def terminate(self) -> float:
        self._pause()
        return self._replace(self.replica.stop)

    def kill_one_of_two(self) -> float:
        return self._leave_a_survivor(Replica.kill)

    def terminate_one_of_two(self) -> float:
        return self._leave_a_survivor(Replica.stop)

    def freeze(self) -> float:
        """SIGSTOP, often in a transaction, until another replica has taken over. Then the zombie wakes."""
        stand_in = self._join()
        self._when_publishing(self.replica.freeze)
        recovery = self._recover(time.time(), time.time())
        self.replica.thaw()
        self._wait_for_work(self.replica)
        stand_in.stop()
        self.wait_for_progress()
        return recovery

    def scale(self) -> None:
        """From one replica to four, and back to any one of them."""
        replicas = [self.replica, *(self.start() for _ in range(3))]
        for replica in replicas:
            self._wait_for_work(replica)
        self.wait_for_progress()
        self._rng.shuffle(replicas)
        self.replica = replicas.pop()
        for replica in replicas:
            replica.stop()
        self.wait_for_progress()

    # Watching

    def wait_for_progress(self, written: Counter | None = None) -> None:
        """Until every key has a snapshot that covers more of each partition than is `written`, or is now."""
        written = written or self._written.copy()

        def progressed() -> bool:
            assert self._traffic.is_alive(), "the traffic has stopped"
            self.require_no_crash()
            return all(
                covered[p] > written[p] for covered in self._covered.values() for p in range(PARTITIONS)
            )

        wait_for(progressed, f"snapshots from {self.name} (logs are in {self.directory})", every_s=0.1)

    def stop_traffic(self) -> None:
        if not self._quiet.is_set():
            self.wait_for_progress()
            self._quiet.set()
            self._traffic.join()

    def finish(self) -> History:
        """Stop the traffic, and hold all that was ever published against the oracle."""
        self.stop_traffic()
        records = self.kafka.read(self.topic)
        newest = min(max(r.timestamp for r in records if r.partition == p) for p in range(PARTITIONS))

        def all_due_are_final(history: History) -> bool:
            if not self.rules.window:
                return True
            due = {(key, start) for key, start in history if start + self.rules.window + GRACE_MS < newest}
            return finals(history) >= (history.keys() if self.mode.idle_partition else due)

        def may_be_late(record: Record) -> bool:
            if "--final-only" in self.mode.flags:  # Its window may still be open.
                return record.timestamp + self.rules.window + GRACE_MS >= newest
            return self.mode.idle_partition and (record.partition, record.offset) in self._delayed

        history = self.wait_until_exact(all_due_are_final, records, excused=may_be_late)
        if self._neighbours:
            self._neighbours.finish(self._restart_gently)
        self.replica.stop()
        if self.kafka.ends(self.output) != self.audited_at:
            history = self.audit(records, excused=may_be_late)
        if self.rules.window:
            audit_records_topic(history, records, self.kafka.read(f"{self.name}.records"))
        for replica in self.replicas:
            assert replica.process.returncode in (0, -9), replica.log[-4000:]
            assert "Traceback" not in replica.log, replica.log[-4000:]
        return history

    def _write_and_watch(self) -> None:
        rng = random.Random(self._seed)
        producer = self.kafka.producer({"log_level": 0, "message.timeout.ms": 0})
        places = [(self.output, partition) for partition in range(PARTITIONS)]
        with closing(self.kafka.reader(places, wait_ms=1000)) as snapshots:
            written_at = 0.0
            while not self._quiet.wait(0.1):
                if time.monotonic() - written_at >= BURST_S:
                    written_at = time.monotonic()
                    for n, key in enumerate(rng.sample(KEYS * 2, len(KEYS) * 2)):
                        producer.produce(
                            self.topic,
                            as_json(tenant=key, total=rng.randint(1, 1000)),
                            key,
                            partition=n % PARTITIONS,
                            timestamp=int(time.time() * 1000) - rng.randrange(DISORDER_MS),
                            on_delivery=self._note_delivery,
                        )
                producer.poll(0.01)
                for message in snapshots.consume(10_000, 0):
                    if not message.error() and message.value():
                        snapshot = json.loads(message.value())
                        ends = {int(p): end for p, (_, end) in snapshot["offsets"][self.topic].items()}
                        self._covered[snapshot["key"]] |= Counter(ends)
                        self._published_at[snapshot["key"]] = snapshot["published_at"] / 1000
        producer.flush(PATIENCE_S)

    def _note_delivery(self, error, message) -> None:
        if error or message.offset() is None:  # A retry may be acknowledged without its offset.
            return  # The oracle is given what the topic holds, not what was sent.
        self._written[message.partition()] = message.offset() + 1
        # Held up past the grace, as by a lost broker, it may find its partition idle and rightly be late.
        if time.time() * 1000 - message.timestamp()[1] > GRACE_MS:
            self._delayed.add((message.partition(), message.offset()))

    # The steps that faults are made of

    def _pause(self) -> None:
        """So that blows fall at every point of the interval."""
        time.sleep(self._rng.random())

    @property
    def flags(self) -> list[object]:
        return [*self._neighbours.next_flags(), *self._flags] if self._neighbours else super().flags

    def _restart_gently(self) -> None:
        self.replica.stop()
        self.replica = self._start_with_store().wait_until_ready()

    def start(self, *flags: object, **options) -> Replica:
        return super().start(*self.mode.flags, *flags, **options)

    def _run_format_1(self) -> None:
        old = super().start("--state-dir", self._state_dir, command=release(1).command)
        self.wait_for_progress()
        old.kill()

    def _start_with_store(self) -> Replica:
        return self.start("--state-dir", self._state_dir)

    def _replace(self, blow) -> float:
        struck_at = time.time()
        self.replica.require_alive()
        blow()
        gone_at = time.time()
        self.replica = self._start_with_store()
        return self._recover(struck_at, gone_at)

    def _leave_a_survivor(self, blow) -> float:
        victim, self.replica = self.replica, self._join()
        self._pause()
        struck_at = time.time()
        victim.require_alive()
        blow(victim)
        return self._recover(struck_at, time.time())

    def _recover(self, struck_at: float, gone_at: float) -> float:
        """The seconds until snapshots resumed. It returns only once they count new records as well."""
        written = self._written.copy()

        def resumed() -> bool:
            self.require_no_crash()
            return min(self._published_at.values()) > gone_at

        wait_for(resumed, f"{self.name} to resume (logs are in {self.directory})", every_s=0.1)
        recovery = time.time() - struck_at
        self.wait_for_progress(written)
        return recovery

    def _join(self) -> Replica:
        replica = self.start()
        self._wait_for_work(replica)
        self.wait_for_progress()
        return replica

    def _wait_for_work(self, replica: Replica) -> None:
        """There are four shards, so each of up to four replicas gets one."""
        commits = replica.wait_until_ready().metric("commits_total", stage="merge")
        wait_for(
            lambda: replica.metric("commits_total", stage="merge") > commits,
            f"work for {replica.log_path}",
            every_s=0.5,
        )

    def _when_publishing(self, blow):
        """Strike on first sight of an uncommitted snapshot: a final one, if there are windows."""

        def publishing() -> bool:
            message = watcher.poll(0.5)
            snapshot = message is not None and not message.error() and message.value()
            return snapshot and (not self.rules.window or json.loads(snapshot)["final"])

        places = [(self.output, partition) for partition in range(PARTITIONS)]
        with closing(self.kafka.reader(places, committed=False, at=OFFSET_END)) as watcher:
            wait_for(publishing, f"{self.name} to publish", every_s=0)
            return blow()


FAULTS = [
    Live.kill,
    Live.kill_in_a_transaction,
    Live.kill_one_of_two,
    Live.freeze,
    Live.terminate,
    Live.scale,
]
