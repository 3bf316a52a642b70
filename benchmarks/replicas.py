"""One job, shared among replicas on this machine."""

import re
from pathlib import Path

from benchmarks.broker import trial
from benchmarks.jobs import Job
from benchmarks.meter import Figures, measure_together
from benchmarks.snapshots import account_for
from tests.support.kafka import Kafka
from tests.support.process import COMMAND

COUNTS = (1, 2)


def share(kafka: Kafka, job: Job, count: int) -> Figures:
    """Launch `count` replicas together, and time them until the last has exited."""
    records = job.traffic.records
    with trial(kafka) as (name, directory):
        homes = [directory / str(number) for number in range(count)]
        for home in homes:
            home.mkdir()
        place = ["-b", kafka.bootstrap, "--name", name, "--listen", "127.0.0.1:0"]
        runs = measure_together([*COMMAND, "run", "-e", *place, *job.flags], homes)
        account_for(kafka, name, records, job.size)
        return {
            "records": records,
            "seconds": max(run["seconds"] for run in runs),
            "cpu_seconds": sum(run["cpu_seconds"] for run in runs),
            "peak_bytes": sum(run["peak_bytes"] for run in runs),
            "most_bytes": max(run["peak_bytes"] for run in runs),
            "most_records": max(map(_records_read, homes)),
        }


def _records_read(home: Path) -> int:
    if not (found := re.search(r"stopped after (\d+) records", (home / "log").read_text())):
        raise RuntimeError("a replica did not log how many records it read")
    return int(found[1])
