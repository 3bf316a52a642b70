"""Measures one run of one program on one job. The input topic must already be loaded."""

import subprocess
import sys
from functools import cache
from pathlib import Path

from benchmarks import CACHE
from benchmarks.broker import trial
from benchmarks.erasure_rules import create_with_rules
from benchmarks.jobs import Job
from benchmarks.meter import Figures, measure
from benchmarks.snapshots import account_for
from tests.support.broker import jars
from tests.support.kafka import Kafka
from tests.support.process import COMMAND

SOURCES = Path(__file__).with_name("peers")
QUIX = "quixstreams==3.28.1"
CUTOFFS_S = {"dsl": 40, "heap": 40, "quix": 25}


def race(kafka: Kafka, job: Job, peer: str, cutoff_scale: float) -> Figures:
    records = job.traffic.records
    with trial(kafka) as (name, directory):
        if peer == "kreservoir":
            place = ["-b", kafka.bootstrap, "--name", name, "--listen", "127.0.0.1:0"]
            if job.erasure_rules:
                create_with_rules([*place, *job.flags], job.erasure_rules)
            figures = measure([*COMMAND, "run", "-e", *place, *job.flags], directory)
            return figures | {"records": records, "reservoirs": account_for(kafka, name, records, job.size)}

        arguments = [kafka.bootstrap, job.traffic.topic, name, records]
        if peer == "bare":
            figures = measure([sys.executable, SOURCES / "bare.py", *arguments], directory)
            return figures | {"records": records}

        if peer == "quix":
            program = [_quix_python(), SOURCES / "quix.py"]
        else:
            kafka.create_topic(f"{name}.samples", job.traffic.partitions)
            program = [*_streams(), peer]
        cutoff_s = CUTOFFS_S[peer] * cutoff_scale
        command = [*program, *arguments, job.size, job.field or "", cutoff_s]
        figures = measure(command, directory, patience_s=cutoff_s + 180)
        return figures | {"cut_off": figures["records"] < records}


@cache
def _streams() -> list[str]:
    classes, libraries = CACHE / "classes", f"{jars()}/*"
    compiler = ["javac", "-proc:none", "-cp", libraries, "-d", classes]
    subprocess.run([*compiler, SOURCES / "Streams.java"], check=True)
    # On a small machine the JVM might choose the serial collector. This one gives the most throughput.
    options = ["-XX:+UseParallelGC", "-Dorg.slf4j.simpleLogger.defaultLogLevel=warn"]
    return ["java", *options, "-cp", f"{classes}:{libraries}", "Streams"]


@cache
def _quix_python() -> Path:
    """Return the Python of Quix's own virtual environment. Quix needs an older confluent-kafka."""
    home = CACHE / QUIX.replace("==", "-")
    python, installed = home / "bin" / "python", home / "installed"
    if not installed.exists():
        subprocess.run([sys.executable, "-m", "venv", home], check=True)
        subprocess.run(
            [python, "-m", "pip", "install", "-q", "--disable-pip-version-check", QUIX], check=True
        )
        installed.touch()
    return python
