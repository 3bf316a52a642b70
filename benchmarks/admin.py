"""The memory of `check` and `reset`, on a sampler of a million keys."""

import shlex

from benchmarks.broker import trial
from benchmarks.jobs import Job
from benchmarks.meter import Figures, measure
from tests.support.kafka import Kafka
from tests.support.process import COMMAND

COMMANDS = ("check", "reset")
MOST_MIB = 256


def check_and_reset(kafka: Kafka, job: Job) -> Figures:
    with trial(kafka) as (name, directory):
        place = ["-b", kafka.bootstrap, "--name", name]
        measure([*COMMAND, "run", "-e", "--listen", "127.0.0.1:0", *place, *job.flags], directory)
        figures: Figures = {"keys": job.traffic.keys}
        for command, flags in zip(COMMANDS, (job.flags, ["--yes"]), strict=True):
            # `measure` parses standard output as JSON, so these commands print to standard error instead.
            run = measure(
                ["sh", "-c", f"exec {shlex.join([*COMMAND, command, *place, *flags])} >&2"], directory
            )
            figures |= {f"{command}_bytes": run["peak_bytes"], f"{command}_seconds": run["seconds"]}
        return figures
