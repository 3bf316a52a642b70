"""Measures `show` and `estimate` on a generated output topic that has a million keys."""

import json
from collections.abc import Iterator

from benchmarks.broker import trial
from benchmarks.meter import Figures, measure
from benchmarks.results import Results
from tests.support.kafka import Kafka
from tests.support.process import COMMAND
from tests.support.snapshots import messages

KEYS = 1_000_000
RECORDS_A_KEY = 5
MOST_MIB = 256
COMMANDS = {
    "show": ("show", "--sort", "seen"),
    "estimate": ("estimate", "p99", "value:ms", "--total"),
    "key": ("show", "key-0"),
}


def read(kafka: Kafka, keys: int) -> Figures:
    """Return the peak memory (`NAME_bytes`) and the time (`NAME_seconds`) of each of `COMMANDS`."""
    figures: Figures = {"keys": keys}
    with trial(kafka) as (name, directory):
        _publish(kafka, name, keys)
        kept = directory / "kept"
        for label, command in COMMANDS.items():
            run = measure([*COMMAND, *command, "-b", kafka.bootstrap, "--name", name, "-o", kept], directory)
            with kept.open() as lines:
                seen = sum(json.loads(line)["seen"] for line in lines)
            if seen != (due := RECORDS_A_KEY * (1 if label == "key" else keys)):
                raise RuntimeError(f"{' '.join(command)} accounts for {seen:,} records, not {due:,}")
            figures |= {f"{label}_bytes": run["peak_bytes"], f"{label}_seconds": run["seconds"]}
    return figures


def _publish(kafka: Kafka, name: str, keys: int) -> None:
    topic = kafka.create_topic(f"{name}.samples", 8)
    values = [{"ms": f"@.{n}", "note": "." * 160} for n in range(RECORDS_A_KEY)]
    [(key, value)] = messages(values, b"key-@", sampler=name)
    producer = kafka.producer({"compression.type": "lz4", "linger.ms": 50, "partitioner": "murmur2"})
    for n in range(keys):
        producer.produce(topic, value.replace(b"@", b"%d" % n), key.replace(b"@", b"%d" % n))
        if n % 20_000 == 0:
            producer.flush()
    producer.flush()


def table(results: Results) -> Iterator[tuple[str, ...]]:
    """Yield the header and the rows of the table for the series `reading`."""
    yield "command", "time", "peak memory"
    for label, command in COMMANDS.items():
        seconds = results.median("reading", f"{label}_seconds")
        yield f"`{' '.join(command)}`", f"{seconds:.1f} s", f"{_mib(results, label):.0f} MiB"


def targets(results: Results) -> Iterator[tuple[str, str, str, str, bool]]:
    """Yield a row for each target: the job, the measure, the result, the target, and whether it is met."""
    if "reading" in results:
        for label in ("show", "estimate"):
            mib, measured = _mib(results, label), f"memory at {results.median('reading', 'keys'):,.0f} keys"
            yield label, measured, f"{mib:.0f} MiB", f"under {MOST_MIB} MiB", mib < MOST_MIB


def _mib(results: Results, label: str) -> float:
    return results.median("reading", f"{label}_bytes") / 2**20
