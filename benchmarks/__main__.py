"""Measure kreservoir, and compare it with its peers: a plain consumer, Kafka Streams and Quix Streams.

Without --jobs or --extras, every part is measured except the two longest, keys-10m and web-1m.
"""

import argparse
import signal
import sys
import time
from collections.abc import Callable, Collection, Iterator
from contextlib import nullcontext, suppress
from functools import partial
from pathlib import Path
from subprocess import CalledProcessError
from typing import NamedTuple

from confluent_kafka import KafkaException

from benchmarks import (
    CACHE,
    admin,
    delay,
    deployment,
    fleet,
    live,
    one_pass,
    page,
    reading,
    replicas,
    report,
    steady,
    stores,
    web,
)
from benchmarks.broker import own_broker, trial, warm
from benchmarks.jobs import DELAYS, JOBS, MAIN, PEERS, Job
from benchmarks.meter import Figures, measure
from benchmarks.race import race
from benchmarks.results import PUBLISHED, Results, rate
from benchmarks.traffic import Traffic, load
from tests.support.broker import Unavailable
from tests.support.kafka import Kafka

PARTS = (
    "shuffle",
    "restore",
    "idle",
    "delay",
    "stores",
    "steady",
    "replicas",
    "fleet",
    "deployment",
    "deployment-mixed",
    "deployment-rest",
    "deployment-delay",
    "sample",
    "reading",
    "admin",
    "web",
    "web-1m",
)
EXTRAS = (*(name for name in JOBS if name not in MAIN), *PARTS)
LONG = ("keys-10m", "web-1m")
REPEATED = ("windows", "erasure", "sample", "replicas", "deployment")
JOB_RUNS = 3


class Step(NamedTuple):
    series: str
    traffic: Traffic | None
    run: Callable[[], Figures]


def main() -> int:
    options = _parse()
    CACHE.mkdir(parents=True, exist_ok=True)
    results = Results(options.results, options.scale)
    if options.report:
        page.publish(results)
        return 0
    # Treat SIGTERM like Ctrl-C, so that the broker and the measured program are stopped too.
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    with nullcontext(options.bootstrap) if options.bootstrap else own_broker() as bootstrap:
        kafka = Kafka(bootstrap)
        # These extras are compared with other series, so they take turns with the jobs and repeat as often.
        repeated = [name for name in options.extras if name in REPEATED]
        jobs = [step for name in [*options.jobs, *repeated] for step in _steps(name, kafka, results, options)]
        once = [name for name in options.extras if name not in REPEATED]
        extras = [step for name in once for step in _steps(name, kafka, results, options)]
        for traffic in dict.fromkeys(step.traffic for step in jobs + extras if step.traffic):
            load(kafka, traffic)
        if options.load_only:
            return 0
        steps = jobs * (options.runs or JOB_RUNS) + extras * (options.runs or 1)
        started, failed = time.monotonic(), []
        for number, step in enumerate(steps, 1):
            minutes = (time.monotonic() - started) / 60
            _say(f"{number:2}/{len(steps)} {minutes:4.1f} min  {step.series:22}", end="")
            for topic in step.traffic.topic_names if step.traffic and not options.bootstrap else ():
                warm(topic)
            if not _take(step, results):
                failed.append(step.series)
    print(report.text(results))
    if failed:
        _say(f"Failed: {', '.join(failed)}")
    return 1 if failed else 0


def _steps(name: str, kafka: Kafka, results: Results, options: argparse.Namespace) -> Iterator[Step]:
    jobs = {name: job.scaled(options.scale) for name, job in JOBS.items()}
    if job := jobs.get(name):
        for peer in (peer for peer in job.peers if peer in options.peers):
            yield Step(f"{name}/{peer}", job.traffic, partial(race, kafka, job, peer, options.cutoff_scale))
    elif name == "shuffle":
        for each in ("few", "field"):
            yield Step(f"shuffle/{each}", jobs[each].traffic, partial(live.shuffle, kafka, jobs[each]))
    elif name == "restore":
        yield Step("restore/many", jobs["many"].traffic, partial(live.restore, kafka, jobs["many"]))
    elif name == "idle":
        short = jobs["few"].scaled(0.01)
        yield Step("idle", short.traffic, partial(live.idle, kafka, short))
    elif name == "delay":

        def under_load(interval_s: int, share: float) -> Figures:
            if "few/kreservoir" not in results:
                raise RuntimeError("the top speed is not known yet: measure the job few first")
            top_speed = results.median("few/kreservoir", rate)
            return delay.measure(kafka, jobs["few"], share * top_speed, interval_s)

        for series, (interval_s, share, _, _) in DELAYS.items():
            yield Step(series, None, partial(under_load, interval_s, share))
    elif name == "stores":
        for store in stores.STORES:
            yield Step(f"stores/{store}", None, partial(_exercise_store, kafka, store, options.scale))
    elif name == "steady":
        backlog = round(steady.BACKLOG * options.scale)
        seconds = options.steady_seconds or steady.SECONDS * options.scale
        yield Step("steady", None, partial(steady.measure, kafka, options.variants, backlog, seconds))
    elif name == "replicas":
        few = jobs["few"]
        for count in replicas.COUNTS:
            yield Step(f"replicas/{count}", few.traffic, partial(replicas.share, kafka, few, count))
    elif name == "fleet":
        for count in fleet.COUNTS:
            yield Step(f"fleet/{count}", None, partial(fleet.simulate, count, fleet.RATE * options.scale))
    elif name.startswith("deployment"):
        yield from _deployment_steps(name, kafka, jobs, options.scale)
    else:
        yield from _command_steps(name, kafka, jobs, options.scale)


def _deployment_steps(name: str, kafka: Kafka, jobs: dict[str, Job], scale: float) -> Iterator[Step]:
    few, first = jobs["few"], deployment.COUNTS[0]
    spread = {count: deployment.spread(few, count) for count in deployment.COUNTS}
    if name == "deployment":
        yield Step(f"{name}/1", few.traffic, partial(deployment.read_all, kafka, few, as_one_sampler=True))
        for count, job in spread.items():
            yield Step(f"{name}/{count}", job.traffic, partial(deployment.read_all, kafka, job))
    elif name == "deployment-mixed":
        mixed = deployment.spread(few, first, by_key=False)
        for count in (1, first):
            read = partial(deployment.read_all, kafka, mixed, as_one_sampler=count == 1)
            yield Step(f"{name}/{count}", mixed.traffic, read)
    elif name == "deployment-rest":
        at_rest = partial(deployment.at_rest, kafka)
        for count, job in spread.items():
            yield Step(f"{name}/{count}", job.traffic, partial(at_rest, job))
        yield Step(f"{name}/windows", spread[first].traffic, partial(at_rest, spread[first], window="1h"))
    else:
        for each, traffic in deployment.BACKLOGS.items():
            backlog = Job(traffic.scaled(scale), jobs[each].size)
            measure_delay = partial(deployment.beside_backlog, kafka, few, backlog)
            yield Step(f"{name}/{each}", backlog.traffic, measure_delay)


def _command_steps(name: str, kafka: Kafka, jobs: dict[str, Job], scale: float) -> Iterator[Step]:
    """Yield the steps that measure commands other than `run`."""
    if name == "sample":
        for peer in one_pass.PEERS:
            yield Step(
                f"sample/{peer}", jobs["few"].traffic, partial(one_pass.read, kafka, jobs["few"], peer)
            )
        yield Step("sample/first", one_pass.SMALL, partial(one_pass.first_output, kafka))
    elif name == "reading":
        yield Step(name, None, partial(reading.read, kafka, max(1, round(reading.KEYS * scale))))
    elif name == "admin":
        yield Step(name, jobs["keys-1m"].traffic, partial(admin.check_and_reset, kafka, jobs["keys-1m"]))
    elif name in ("web", "web-1m"):
        keys = web.KEYS * (10 if name == "web-1m" else 1)
        yield Step(name, None, partial(web.measure, kafka, max(100, round(keys * scale))))


def _exercise_store(kafka: Kafka, store: str, scale: float) -> Figures:
    with trial(kafka) as (_, directory):
        return measure([sys.executable, stores.__file__, store, round(stores.KEYS * scale)], directory)


def _take(step: Step, results: Results) -> bool:
    """Run the step and save its result. If it fails, report that and return False, so the others can run."""
    try:
        run = step.run()
    except (AssertionError, CalledProcessError, KafkaException, OSError, RuntimeError) as error:
        _say(f"FAILED: {error}")
        return False
    results.add(step.series, run)
    _say(report.line(run))
    return True


def _say(text: str, end: str = "\n") -> None:
    print(text, end=end, file=sys.stderr, flush=True)


def _parse() -> argparse.Namespace:
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    add = parser.add_argument
    choices = {
        "--jobs": (*MAIN, "steady"),
        "--extras": EXTRAS,
        "--peers": PEERS,
        "--variants": steady.VARIANTS,
    }
    for flag, known in choices.items():
        add(flag, type=partial(_some_of, known), default=[], help=f"comma-separated: {', '.join(known)}")
    add("--runs", type=partial(_positive, int), help="runs of each part (default: 3, or 1 for most extras)")
    add("--scale", type=partial(_positive, float), default=1, help="multiplies the number of records")
    add("--cutoff-scale", type=partial(_positive, float), default=1, help="multiplies the peers' time limits")
    add(
        "--steady-seconds",
        type=partial(_positive, float),
        help="duration of the job steady (default: 300 times --scale)",
    )
    add("--bootstrap", help="use this broker rather than start one")
    add("--results", type=Path, help="the file of results (default at full scale: benchmarks/results.json)")
    add("--load-only", action="store_true", help="load the topics and measure nothing")
    add("--report", action="store_true", help="only write the saved results into docs/performance.md")
    options = parser.parse_args()
    if options.report and options.scale != 1:
        parser.error("--report publishes only figures taken at full scale")
    if not options.jobs and not options.extras:
        options.jobs, options.extras = MAIN, [name for name in EXTRAS if name not in LONG]
    options.peers = options.peers or PEERS
    options.variants = options.variants or list(steady.VARIANTS)
    if "steady" in options.jobs:  # Its byte counts hardly vary, so it is run once, like an extra.
        options.jobs.remove("steady")
        options.extras = list(dict.fromkeys([*options.extras, "steady"]))
    if not options.results:
        whole = options.scale == 1 and not options.steady_seconds
        options.results = PUBLISHED if whole else CACHE / f"results-{options.scale:g}.json"
    return options


def _some_of(known: Collection[str], text: str) -> list[str]:
    names = text.split(",")
    if unknown := [name for name in names if name not in known]:
        raise argparse.ArgumentTypeError(f"{unknown[0]!r} is not one of {', '.join(known)}")
    return names


def _positive(kind: type, text: str) -> float:
    with suppress(ValueError):
        if 0 < (number := kind(text)) < float("inf"):
            return number
    raise argparse.ArgumentTypeError(f"{text!r} is not a positive {kind.__name__}")


if __name__ == "__main__":
    try:
        sys.exit(main())
    except Unavailable as error:
        sys.exit(f"Cannot run the benchmark: {error}.")
    except KeyboardInterrupt:
        sys.exit(130)
