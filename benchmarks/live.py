"""What can be measured only on a sampler that stays up: shuffle, restore, idle CPU and delay."""

import time
from collections import defaultdict
from contextlib import closing
from itertools import cycle, islice
from pathlib import Path

import numpy as np

from benchmarks import traffic
from benchmarks.broker import trial
from benchmarks.jobs import Job
from benchmarks.meter import PATIENCE_S, Figures
from benchmarks.snapshots import Output
from tests.support.kafka import Kafka
from tests.support.process import Replica
from tests.support.waiting import wait_for

IDLE_S = 20
TICK_S = 0.01


def shuffle(kafka: Kafka, job: Job) -> Figures:
    with trial(kafka) as (name, directory), _sampler(kafka, job, name, directory) as replica:
        return _catch_up(replica, job)


def restore(kafka: Kafka, job: Job) -> Figures:
    """Do the job, then start again with an empty store. The first half gives the figures of `shuffle` too."""
    with trial(kafka) as (name, directory):
        with _sampler(kafka, job, name, directory) as replica:
            figures = _catch_up(replica, job)
            reservoirs = replica.metric("reservoirs")
            replica.stop()
        started = time.monotonic()
        with _sampler(kafka, job, name, directory, "--state-dir", directory / "empty") as replica:
            wait_for(lambda: not replica.alive or replica.get("/readyz")[0] == 200, "a restore", PATIENCE_S)
            wait_for(lambda: replica.metric("reservoirs") == reservoirs, "every reservoir to be back")
            seconds = time.monotonic() - started
            return figures | {
                "reservoirs": reservoirs,
                "restored_bytes": replica.metric("restored_bytes_total"),
                "seconds": seconds,
            }


def idle(kafka: Kafka, job: Job) -> Figures:
    with trial(kafka) as (name, directory), _sampler(kafka, job, name, directory) as replica:
        _catch_up(replica, job)
        started, before = time.monotonic(), replica.metric("process_cpu_seconds_total")
        time.sleep(IDLE_S)
        cpu_seconds = replica.metric("process_cpu_seconds_total") - before
        return {"cores": cpu_seconds / (time.monotonic() - started)}


def delay(kafka: Kafka, job: Job, rate: float, interval_s: int) -> Figures:
    """Feed the job's records at `rate`, and time each from `produce` to a subscriber's first sight of it."""
    numbers, values = next(job.traffic.chunks())
    # Made beforehand and repeated, so that the producer leaves the cores to the sampler.
    records = cycle(zip(values, map(traffic.key, numbers.tolist()), strict=True))
    duration_s = max(15, 3 * interval_s)
    tick_times, tick_counts, sent = [], [], 0
    sightings = defaultdict(list)
    with trial(kafka) as (name, directory):
        topic = kafka.create_topic(f"{name}-input", job.traffic.partitions)
        # Connected beforehand, or its first records would wait for that.
        producer = traffic.producer(kafka, linger_ms=20)
        producer.list_topics(topic)
        flags = ["--topic", topic, "--size", job.size, "--interval", f"{interval_s}s"]
        with Replica("-b", kafka.bootstrap, "--name", name, *flags, directory=directory) as replica:
            replica.wait_until_ready()
            with closing(Output(kafka, name)) as output:

                def watch(wait_s: float) -> None:
                    for _, head in output.read(wait_s):
                        if head and head.part == head.parts - 1:
                            sightings[head.key.encode()].append((head.seen, time.monotonic()))

                def all_seen() -> bool:
                    replica.require_alive()
                    watch(TICK_S)
                    return sum(each[-1][0] for each in sightings.values()) == sent

                produce = producer.produce
                started = time.monotonic()
                while (now := time.monotonic()) < started + duration_s:
                    # A producer that falls behind sends short ticks still, so that their times stay true.
                    count = int(min((now - started) * rate - sent, 5 * TICK_S * rate))
                    for value, key in islice(records, count):
                        produce(topic, value, key)
                    producer.poll(0)  # A record stays in its queue until its delivery is collected.
                    tick_times.append(now)
                    tick_counts.append(count)
                    sent += count
                    watch(TICK_S)
                wait_for(all_seen, "the last snapshots", every_s=0)

    delays = delays_of(np.resize(numbers, sent), np.repeat(tick_times, tick_counts), sightings)
    p50, p99, longest = np.percentile(delays, [50, 99, 100]).tolist()
    return {"asked_rate": rate, "rate": sent / duration_s, "p50_s": p50, "p99_s": p99, "longest_s": longest}


def delays_of(numbers: np.ndarray, sent_at: np.ndarray, sightings: dict[bytes, list]) -> np.ndarray:
    """A key stays in one partition, so a snapshot that has seen n of its records has seen the first n."""
    order = np.argsort(numbers, kind="stable")
    keys, firsts = np.unique(numbers[order], return_index=True)
    delays = []
    for number, times in zip(keys.tolist(), np.split(sent_at[order], firsts[1:]), strict=True):
        seen, seen_at = np.array(sightings[traffic.key(number)]).T
        delays.append(seen_at[np.searchsorted(seen, np.arange(1, len(times) + 1))] - times)
    return np.concatenate(delays)


def _sampler(kafka: Kafka, job: Job, name: str, directory: Path, *flags: object) -> Replica:
    return Replica("-b", kafka.bootstrap, "--name", name, *job.flags, *flags, directory=directory)


def _catch_up(replica: Replica, job: Job) -> Figures:
    def has_published_all() -> bool:
        merged = replica.metric("reservoir_seen_records") == job.traffic.records
        return merged and not replica.metric("oldest_unpublished_timestamp_seconds")

    replica.wait_until_ready()
    wait_for(has_published_all, "the sampler to catch up", PATIENCE_S, every_s=0.5)
    numbers, values = next(job.traffic.chunks())
    record_bytes = sum(map(len, [*values, *map(traffic.key, numbers.tolist())])) / len(values)
    return {
        "records": job.traffic.records,
        "input_bytes": record_bytes * job.traffic.records,
        "shuffled_bytes": replica.metric("shuffled_bytes_total"),
    }
