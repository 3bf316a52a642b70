"""The delay from record to snapshot, under a steady load."""

import time
from collections import defaultdict
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, closing
from functools import cache
from itertools import cycle

import numpy as np
from confluent_kafka import murmur2

from benchmarks import traffic
from benchmarks.broker import trial
from benchmarks.jobs import Job
from benchmarks.meter import PATIENCE_S, Figures
from benchmarks.snapshots import Output
from tests.support import wire
from tests.support.kafka import Kafka
from tests.support.process import Replica
from tests.support.waiting import wait_for

TICK_S = 0.02
LOAD_S = 30


class Load:
    """Sends produce requests at every tick. They are encoded in advance and reused, to save CPU time."""

    def __init__(self, kafka: Kafka, topic: str, job: Job, rate: float) -> None:
        numbers, values = next(job.traffic.chunks())
        self.per_tick = max(1, min(round(rate * TICK_S), len(values)))
        self.numbers = numbers[: len(values) - len(values) % self.per_tick]
        self._tick_s = self.per_tick / rate
        self._topic = topic
        cluster = kafka.admin.list_topics(topic)
        leaders = {n: cluster.brokers[each.leader] for n, each in cluster.topics[topic].partitions.items()}
        self._leaders = {n: f"{leader.host}:{leader.port}" for n, leader in leaders.items()}
        keys = [traffic.key(number) for number in self.numbers.tolist()]
        self._ticks = [
            self._encode(keys[first : first + self.per_tick], values[first : first + self.per_tick])
            for first in range(0, len(keys), self.per_tick)
        ]

    def send(self, goes_on: Callable[[], bool]) -> list[float]:
        """Send as long as it `goes_on`, and return the time at which each tick's records were sent."""
        sent_at: list[float] = []
        with ExitStack() as stack:
            sockets = {each: stack.enter_context(wire.connect(each)) for each in set(self._leaders.values())}
            started, ticks = time.monotonic(), cycle(self._ticks)
            while goes_on():
                sent_at.append(time.monotonic())
                for leader, batches in next(ticks).items():
                    wire.append(sockets[leader], self._topic, batches)
                time.sleep(max(0.0, started + len(sent_at) * self._tick_s - time.monotonic()))
        return sent_at

    def _encode(self, keys: list[bytes], values: list[bytes]) -> dict[str, dict[int, bytes]]:
        records, batches = defaultdict(list), defaultdict(dict)
        for key, value in zip(keys, values, strict=True):
            records[murmur2(key, len(self._leaders))].append(wire.record(key, value))
        for partition, own in records.items():
            batches[self._leaders[partition]][partition] = wire.batch(own)
        return batches


def measure(kafka: Kafka, job: Job, rate: float, interval_s: int) -> Figures:
    with trial(kafka) as (name, directory):
        topic = kafka.create_topic(f"{name}-input", job.traffic.partitions)
        load = Load(kafka, topic, job, rate)
        flags = ["--name", name, "--topic", topic, "--size", job.size, "--interval", f"{interval_s}s"]
        with Replica("-b", kafka.bootstrap, *flags, directory=directory) as replica:
            replica.wait_until_ready()
            end = cache(lambda: time.monotonic() + LOAD_S)
            _, delays = watch(kafka, name, replica, load, lambda: time.monotonic() < end())
    p50, p99, longest = np.percentile(delays, [50, 99, 100]).tolist()
    return {
        "asked_rate": rate,
        "rate": len(delays) / LOAD_S,
        "p50_s": p50,
        "p99_s": p99,
        "longest_s": longest,
    }


def watch(
    kafka: Kafka, name: str, replica: Replica, load: Load, goes_on: Callable[[], bool]
) -> tuple[np.ndarray, np.ndarray]:
    """Send the load. Return when each record was sent, and how much later a snapshot that counts it came."""
    sightings = defaultdict(list)
    with closing(Output(kafka, name)) as output, ThreadPoolExecutor(1) as pool:
        sending = pool.submit(load.send, goes_on)

        def all_seen() -> bool:
            replica.require_alive()
            for _, head in output.read(TICK_S):
                if head and head.part == head.parts - 1:
                    sightings[head.key.encode()].append((head.seen, time.monotonic()))
            if not sending.done():
                return False
            return sum(each[-1][0] for each in sightings.values()) == len(sending.result()) * load.per_tick

        wait_for(all_seen, "the last snapshots", PATIENCE_S, every_s=0)

    sent_at = np.repeat(sending.result(), load.per_tick)
    numbers = np.resize(load.numbers, len(sent_at))
    return sent_at[np.argsort(numbers, kind="stable")], delays_of(numbers, sent_at, sightings)


def delays_of(numbers: np.ndarray, sent_at: np.ndarray, sightings: dict[bytes, list]) -> np.ndarray:
    """Return each record's delay, in the order of the keys.

    A key stays in one partition, so a snapshot that counts n of the key's records counts the first n.
    """
    order = np.argsort(numbers, kind="stable")
    keys, firsts = np.unique(numbers[order], return_index=True)
    delays = []
    for number, times in zip(keys.tolist(), np.split(sent_at[order], firsts[1:]), strict=True):
        seen, seen_at = np.array(sightings[traffic.key(number)]).T
        delays.append(seen_at[np.searchsorted(seen, np.arange(1, len(times) + 1))] - times)
    return np.concatenate(delays)
