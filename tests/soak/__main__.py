"""Leave a replica running, and fail if its memory, files, threads, store or series of metrics grow."""

import argparse
import itertools
import os
import sys
import tempfile
import time
from contextlib import ExitStack, closing
from pathlib import Path

from kreservoir.core.units import parse_duration
from tests.soak import trend
from tests.soak.cases import CASES, Case
from tests.support.broker import Cluster
from tests.support.kafka import Kafka

TICK_S = 0.1
DURATIONS_S = {"topics": 240, "churn": 3600}
LEAST_S = 60


def seconds(text: str) -> float:
    return parse_duration(text) / 1000


def soak(case: Case, warm_up_s: float, duration_s: float) -> list[str]:
    """Prints a report, and returns what is wrong."""
    replica = case.watched.wait_until_ready()
    samples, warm_at = [], time.monotonic() + warm_up_s
    for number in itertools.count():
        if (now := time.monotonic()) > warm_at + duration_s:
            break
        case.tick(number)
        if now > warm_at and number % 20 == 0 and case.settled:
            samples.append(trend.usage(replica))
        time.sleep(max(0.0, now + TICK_S - time.monotonic()))

    counts = ("commits", "aborts", "rebalances", "snapshots_published", "process_cpu_seconds")
    print(", ".join(f"{name} {replica.metric(f'{name}_total'):.0f}" for name in counts))
    print(trend.report(samples), flush=True)
    problems = [f"{name} grows" for name in trend.growing(samples)]
    if time.time() - replica.metric("last_snapshot_timestamp_seconds") > 30:
        problems.append(f"the replica stopped publishing:\n{replica.log[-3000:]}")
    replica.stop()
    return problems


def main() -> int:
    parser = argparse.ArgumentParser(prog="python -m tests.soak", description=__doc__)
    parser.add_argument("--case", choices=CASES, action="append", help="default: both, in turn")
    parser.add_argument("--duration", type=seconds, help="after the warm-up (default: topics 4m, churn 1h)")
    parser.add_argument("--warm-up", type=seconds, help="default: a fifth of the duration, and 90s at least")
    options = parser.parse_args()
    if options.duration is not None and options.duration < LEAST_S:
        parser.error(f"a trend needs a --duration of {LEAST_S}s or more")

    problems = []
    with ExitStack() as stack:
        directory = Path(stack.enter_context(tempfile.TemporaryDirectory(prefix="kreservoir-soak-")))
        bootstrap = os.environ.get("KRESERVOIR_TEST_BOOTSTRAP")
        kafka = Kafka(bootstrap or stack.enter_context(Cluster(directory)).bootstrap)
        for name in options.case or CASES:
            duration_s = options.duration or DURATIONS_S[name]
            warm_up_s = max(90, duration_s / 5) if options.warm_up is None else options.warm_up
            print(f"\n{name}: {duration_s:.0f} s, after {warm_up_s:.0f} s to warm up", flush=True)
            with closing(CASES[name](kafka, directory)) as case:
                problems += [f"{name}: {problem}" for problem in soak(case, warm_up_s, duration_s)]
    print("", *problems or ["Nothing grows."], sep="\n")
    return 1 if problems else 0


if __name__ == "__main__":
    sys.exit(main())
