"""What can be measured only on a sampler that stays up: shuffle, restore and idle CPU."""

import time
from pathlib import Path

from benchmarks import traffic
from benchmarks.broker import trial
from benchmarks.jobs import Job
from benchmarks.meter import PATIENCE_S, Figures
from tests.support.kafka import Kafka
from tests.support.process import Replica
from tests.support.waiting import wait_for

IDLE_S = 20


def shuffle(kafka: Kafka, job: Job) -> Figures:
    with trial(kafka) as (name, directory), _sampler(kafka, job, name, directory) as replica:
        return _catch_up(replica, job)


def restore(kafka: Kafka, job: Job) -> Figures:
    """Run the job, then time a restart with an empty store. The result includes that of `shuffle`."""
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
