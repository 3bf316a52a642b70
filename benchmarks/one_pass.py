"""Compares `kreservoir sample` with the bare consumer loop, and with `kcat | shuf -n`."""

import json
import shlex
import subprocess
import time
from collections.abc import Iterator

from benchmarks.broker import trial
from benchmarks.jobs import Job
from benchmarks.meter import Figures, measure
from benchmarks.race import race
from benchmarks.results import Results, cpu_us, peak_mib, rate
from benchmarks.traffic import Traffic
from tests.support.kafka import Kafka
from tests.support.process import COMMAND, environment

PEERS = {"bare": "bare loop", "sample": "`kreservoir sample`", "kcat": "kcat piped to `shuf -n`"}
SMALL = Traffic(1000, 10, "zipf")
LEAST_SPEED = 0.8
"""The target for the speed of `sample`, as a fraction of the bare loop's speed."""
MOST_FIRST_OUTPUT_S = 1.0

_KCAT_TUNING = "-X queued.min.messages=10000000 -X queued.max.messages.kbytes=1048576 -X fetch.wait.max.ms=10"
"""Without these settings, kcat would sleep whenever its queue is full, and at the end of each partition."""


def read(kafka: Kafka, job: Job, peer: str) -> Figures:
    """Time one of `PEERS` from launch to exit. The kcat pipe keeps a single sample, and counts nothing."""
    if peer == "bare":
        return race(kafka, job, peer, 1)
    records = job.traffic.records
    with trial(kafka) as (_, directory):
        kept = directory / "kept"
        if peer == "sample":
            figures = measure([*COMMAND, "sample", "-b", kafka.bootstrap, *job.flags, "-o", kept], directory)
            with kept.open() as lines:
                found, due = sum(json.loads(line)["seen"] for line in lines), records
        else:
            kcat = f"kcat -C -e -q -b {kafka.bootstrap} -t {job.traffic.topic} {_KCAT_TUNING}"
            pipe = f"{kcat} | shuf -n {job.size} > {shlex.quote(str(kept))}"
            figures = measure(["bash", "-o", "pipefail", "-c", pipe], directory)
            found, due = len(kept.read_bytes().splitlines()), min(job.size, records)
    if found != due:
        raise RuntimeError(f"{peer} accounts for {found:,} records, not {due:,}")
    return figures | {"records": records}


def first_output(kafka: Kafka) -> Figures:
    """Time `sample` from launch to its first line of output, on the topic of `SMALL`."""
    argv = [*COMMAND, "sample", "-b", kafka.bootstrap, "-t", SMALL.topic]
    started = time.monotonic()
    with subprocess.Popen(argv, env=environment(), stdout=subprocess.PIPE) as process:
        line, seconds = process.stdout.readline(), time.monotonic() - started
        process.stdout.read()
    if process.returncode or not line:
        raise RuntimeError(f"sample printed {len(line)} bytes, and exited with {process.returncode}")
    return {"seconds": seconds}


def table(results: Results) -> Iterator[tuple[str, ...]]:
    """Yield the header and the rows of the table for the series `sample/PEER`."""
    yield "program", "records/s", "CPU per record", "peak memory"
    for peer, label in PEERS.items():
        if (series := f"sample/{peer}") in results:
            # For a pipe, the meter sees only the shell's own memory.
            memory = "not measured" if peer == "kcat" else f"{results.median(series, peak_mib):.0f} MiB"
            yield (
                label,
                f"{results.median(series, rate):,.0f}",
                f"{results.median(series, cpu_us):.2f} µs",
                memory,
            )


def targets(results: Results) -> Iterator[tuple[str, str, str, str, bool]]:
    """Yield a row for each target: the job, the measure, the result, the target, and whether it is met."""
    if "sample/sample" in results and "sample/bare" in results:
        ratio = results.median("sample/sample", rate) / results.median("sample/bare", rate)
        yield (
            "sample",
            "speed over bare loop",
            f"{ratio:.2f}",
            f"at least {LEAST_SPEED}",
            ratio >= LEAST_SPEED,
        )
    if "sample/first" in results:
        seconds, most = results.median("sample/first", "seconds"), MOST_FIRST_OUTPUT_S
        yield "sample", "first output, small topic", f"{seconds:.2f} s", f"under {most:g} s", seconds < most
