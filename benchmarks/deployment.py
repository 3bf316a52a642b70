"""Many samplers in one process: their speed, their cost at rest, and one's backlog beside another's delay."""

import json
import os
import re
import time
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from pathlib import Path

import numpy as np

from benchmarks import delay
from benchmarks.broker import trial
from benchmarks.jobs import Job
from benchmarks.live import IDLE_S
from benchmarks.meter import PATIENCE_S, Figures, measure, peak_bytes_of
from benchmarks.results import Results, cpu_us, peak_mib, rate
from benchmarks.snapshots import account_for
from benchmarks.traffic import Traffic
from tests.support.kafka import Kafka
from tests.support.process import COMMAND, Replica
from tests.support.waiting import wait_for

COUNTS = (100, 300)
PARTITIONS = 3
LIVE_RATE = 20_000
LIVE_INTERVAL_S = 1
AFTERWARDS_S = 15
"""The live traffic goes on for this long after the backlog, to give the delay to compare with."""
BACKLOGS = {"few": Traffic(10_000_000, 1000, "zipf"), "many": Traffic(10_000_000, 1_000_000, "uniform")}


def spread(job: Job, samplers: int, *, by_key: bool = True) -> Job:
    return replace(job, traffic=replace(job.traffic, partitions=PARTITIONS, topics=samplers, by_key=by_key))


def read_all(kafka: Kafka, job: Job, *, as_one_sampler: bool = False) -> Figures:
    """Time a sampler for each of the job's topics, or else one sampler that keeps the same reservoirs."""
    records = job.traffic.records
    with trial(kafka) as (name, directory):
        flags = _flags(kafka, name, directory, _tables(job))
        if as_one_sampler:
            topics = job.traffic.topic_names
            one = ["--topic", ",".join(topics), *["--key-by=topic", "--key-by=key"] * (len(topics) > 1)]
            flags = ["-b", kafka.bootstrap, "--name", name, "--size", job.size, *one]
        figures = measure([*COMMAND, "run", "-e", "--listen", "127.0.0.1:0", *flags], directory)
        return figures | {"records": records, "reservoirs": account_for(kafka, name, records, job.size)}


def at_rest(kafka: Kafka, job: Job, **settings: object) -> Figures:
    """Let the samplers read and publish all their input, and then measure the process."""
    with trial(kafka) as (name, directory):
        flags = _flags(kafka, name, directory, _tables(job, **settings))
        with Replica(*flags, directory=directory) as replica:
            replica.wait_until_ready()
            wait_for(lambda: _is_done(replica, job.traffic.records), "the samplers", PATIENCE_S, every_s=2)
            time.sleep(IDLE_S)  # A replica returns the memory that it has freed twice a minute.
            started, before = time.monotonic(), _cpu_seconds(replica)
            time.sleep(IDLE_S)
            return {
                "cores": (_cpu_seconds(replica) - before) / (time.monotonic() - started),
                "resident_bytes": replica.metric("process_resident_memory_bytes"),
                "peak_bytes": peak_bytes_of(replica.process.pid),
                "connections": _connections(replica),
            }


def beside_backlog(kafka: Kafka, live: Job, backlog: Job) -> Figures:
    """Measure one sampler's delay while a new one reads and publishes a backlog, and again after that."""
    with trial(kafka) as (name, directory):
        topic = kafka.create_topic(f"{name}-input", live.traffic.partitions)
        load = delay.Load(kafka, topic, live, LIVE_RATE)
        tables = {
            "live": {"topic": topic, "size": live.size, "interval": f"{LIVE_INTERVAL_S}s"},
            "new": {"topic": backlog.traffic.topic, "size": backlog.size, "output_topic": f"{name}.new"},
        }
        with Replica(*_flags(kafka, name, directory, tables), directory=directory) as replica:
            replica.wait_until_ready()
            started = checked_at = time.monotonic()
            read_at = done_at = float("inf")

            def goes_on() -> bool:
                nonlocal checked_at, read_at, done_at
                if (now := time.monotonic()) > checked_at + 0.5 and done_at > now:
                    checked_at, labels = now, {"sampler": f"{name}/new"}
                    if replica.metric("records_consumed_total", **labels) == backlog.traffic.records:
                        read_at = min(read_at, now)
                    done_at = now if _is_done(replica, backlog.traffic.records, **labels) else done_at
                return now < done_at + AFTERWARDS_S

            sent_at, delays = delay.watch(kafka, name, replica, load, goes_on)
            peak_bytes = peak_bytes_of(replica.process.pid)
    figures = {"read_s": read_at - started, "peak_bytes": peak_bytes}
    for when, chosen in (("during", sent_at < read_at), ("after", sent_at > done_at)):
        figures[f"{when}_p50_s"], figures[f"{when}_p99_s"] = np.percentile(delays[chosen], [50, 99]).tolist()
    return figures


def _tables(job: Job, **settings: object) -> dict[str, dict]:
    topics = job.traffic.topic_names
    return {f"s{n}": {"topic": topic, "size": job.size, **settings} for n, topic in enumerate(topics)}


def _flags(kafka: Kafka, name: str, directory: Path, tables: dict[str, dict]) -> list[object]:
    with (path := directory / "deployment.toml").open("w") as file:
        for sampler, table in tables.items():
            settings = (f"{key} = {json.dumps(value)}" for key, value in table.items())
            print(f"[samplers.{sampler}]", *settings, sep="\n", file=file)
    return ["-b", kafka.bootstrap, "--name", name, "--config", path]


def _is_done(replica: Replica, records: int, **labels: str) -> bool:
    has_read = replica.metric("records_consumed_total", **labels) == records
    is_merged = has_read and replica.metric("snapshots_published_total", **labels)
    return bool(is_merged) and not replica.metric("oldest_unpublished_timestamp_seconds", **labels)


def _cpu_seconds(replica: Replica) -> float:
    """Read this from /proc, since a scrape of hundreds of samplers would add to it."""
    fields = Path(f"/proc/{replica.process.pid}/stat").read_text().rpartition(")")[2].split()
    return (int(fields[11]) + int(fields[12])) / os.sysconf("SC_CLK_TCK")


def _connections(replica: Replica) -> int:
    """Count the process's established TCP connections."""
    process, sockets = Path(f"/proc/{replica.process.pid}"), set()
    for descriptor in process.glob("fd/*"):
        with suppress(OSError):
            sockets.update(re.findall(r"socket:\[(\d+)\]", os.readlink(descriptor)))
    rows = [line.split() for name in ("tcp", "tcp6") for line in (process / "net" / name).open()]
    return sum(row[3] == "01" and row[9] in sockets for row in rows)


def deployment_speed(results: Results) -> Iterator[tuple[str, ...]]:
    yield "input", "read by", "reservoirs", "records/s", "CPU µs/record", "peak MiB", "runs"
    rows = [
        ("deployment/1", "1 topic", "1 sampler"),
        *((f"deployment/{n}", f"{n} topics, each with its own keys", f"{n} samplers") for n in COUNTS),
        ("deployment-mixed/1", f"{COUNTS[0]} topics, each with all keys", "1 sampler"),
        (f"deployment-mixed/{COUNTS[0]}", f"{COUNTS[0]} topics, each with all keys", f"{COUNTS[0]} samplers"),
    ]
    for series, topics, samplers in rows:
        if series in results:
            count, speed, cpu, peak = (
                results.median(series, by) for by in ("reservoirs", rate, cpu_us, peak_mib)
            )
            figures = f"{count:,.0f}", f"{round(speed, -3):,.0f}", f"{cpu:.1f}", f"{peak:.0f}"
            yield topics, samplers, *figures, str(len(results.runs(series)))


def deployment_rest(results: Results) -> Iterator[tuple[str, ...]]:
    yield "samplers at rest", "share of a core", "MiB", "connections"
    labels = {str(count): str(count) for count in COUNTS} | {"windows": f"{COUNTS[0]}, all with windows"}
    for variant, label in labels.items():
        if (series := f"deployment-rest/{variant}") in results:
            cores, size, connections = (
                results.median(series, by) for by in ("cores", "resident_bytes", "connections")
            )
            yield label, f"{cores:.1%}", f"{size / 2**20:.0f}", f"{connections:.0f}"


def deployment_delay(results: Results) -> Iterator[tuple[str, ...]]:
    yield "keys in the backlog", "seconds to read it", "median delay", "afterwards", "p99 delay", "afterwards"
    for name, traffic in BACKLOGS.items():
        if (series := f"deployment-delay/{name}") in results:
            figures = (f"{when}_{figure}_s" for figure in ("p50", "p99") for when in ("during", "after"))
            delays = (f"{results.median(series, by):.2f} s" for by in figures)
            yield f"{traffic.keys:,}", f"{results.median(series, 'read_s'):.0f}", *delays


def targets(results: Results) -> Iterator[tuple[str, str, str, str, bool]]:
    job = f"{COUNTS[0]} samplers"
    for part, keys in (("deployment", "own keys"), ("deployment-mixed", "all keys")):
        series, other = f"{part}/{COUNTS[0]}", f"{part}/1"
        if series in results and other in results:
            ratio, peak = (
                results.median(series, rate) / results.median(other, rate),
                results.median(series, peak_mib),
            )
            yield job, f"speed over one sampler ({keys})", f"{ratio:.2f}", "at least 0.7", ratio >= 0.7
            yield job, f"peak memory ({keys})", f"{peak:.0f} MiB", "at most 512 MiB", peak <= 512
    if (series := f"deployment-rest/{COUNTS[0]}") in results:
        for figure, one, most in (("resident_bytes", 2**20, 256), ("connections", 1, 30), ("cores", 1, 0.1)):
            result = results.median(series, figure) / one
            what = "MiB" if one > 1 else figure
            yield job, f"{what} at rest", f"{result:.3g}", f"at most {most:g}", result <= most
    for name in BACKLOGS:
        for figure in ("p50", "p99") if (series := f"deployment-delay/{name}") in results else ():
            ratio = results.median(series, f"during_{figure}_s") / results.median(series, f"after_{figure}_s")
            yield "backlog", f"growth of the {figure} delay ({name})", f"{ratio:.2f}", "at most 2", ratio <= 2
