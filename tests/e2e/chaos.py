"""`make chaos`: faults on three brokers, under live traffic, with a sampler in each mode side by side.

One of them belongs to a deployment, whose other samplers come and go with every replica that starts.

SIGTERM ends the faults early, and what was published until then is still audited.
"""

import argparse
import itertools
import random
import shutil
import signal
import statistics
import sys
import tempfile
import threading
import time
import traceback
from collections import defaultdict
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack
from functools import partial
from pathlib import Path
from typing import TypeVar

from tests.e2e.live import FAULTS, MODES, Live
from tests.e2e.sampler import finals, seen
from tests.support.broker import RESTARTABLE, Broker, Cluster
from tests.support.kafka import Kafka

T = TypeVar("T")

CALM_S = 45
"""Between broker faults. Replica faults go on throughout."""
LOSS_S = 30
"""How long a killed broker stays away after snapshots have resumed without it."""
FLAGS = ("--interval=2s", "-Xfetch.wait.max.ms=500")
"""Fewer requests, since three brokers and up to twenty replicas share one machine."""
STEADY_QUORUM = {"controller.quorum.fetch.timeout.ms": 6000, "controller.quorum.election.timeout.ms": 3000}
"""Controllers that share a few cores with everything else would otherwise keep holding elections."""


class Tally:
    """Counts faults and their recovery times, for any number of threads."""

    def __init__(self) -> None:
        self.recoveries: dict[str, list[float | None]] = defaultdict(list)
        self._began = time.monotonic()
        self._lock = threading.Lock()

    def add(self, fault: str, target: str, recovery_s: float | None) -> None:
        with self._lock:
            self.recoveries[fault].append(recovery_s)
            count = sum(map(len, self.recoveries.values()))
            took = "" if recovery_s is None else f", {recovery_s:.1f} s"
            print(f"{time.monotonic() - self._began:5.0f} s  {count:3}  {target}: {fault}{took}", flush=True)

    def report(self) -> None:
        print("\n| fault | count | median recovery, s | longest, s |\n| --- | --- | --- | --- |")
        for fault, recoveries in sorted(self.recoveries.items()):
            times = [each for each in recoveries if each is not None]
            figures = f"{statistics.median(times):.1f} | {max(times):.1f}" if times else " | "
            print(f"| {fault} | {len(recoveries)} | {figures} |")


class Chaos:
    def __init__(self, cluster: Cluster, samplers: list[Live], faults: int):
        self.tally = Tally()
        self.samplers = samplers
        self._cluster, self._faults = cluster, faults
        self._tickets = itertools.count(1)
        self._over = threading.Event()

    def run(self, seed: int) -> None:
        """A sampler that fails is reported and dropped, since the others may have more to show."""
        signal.signal(signal.SIGTERM, lambda *_: self._over.set())
        with ThreadPoolExecutor(len(self.samplers)) as pool:
            for n, live in enumerate(self.samplers.copy()):
                pool.submit(self._hurt_replicas, live, seed + n)
            try:
                self._hurt_brokers()
            finally:
                self._over.set()

    def attempt(self, step: Callable[[Live], T], live: Live) -> T | None:
        try:
            return step(live)
        except Exception:
            print(f"{live.name} FAILED\n{traceback.format_exc()}", flush=True)
            self.samplers = [each for each in self.samplers if each is not live]
            if not self.samplers:
                self._over.set()
            return None

    def attempt_on_all(self, step: Callable[[Live], object]) -> None:
        with ThreadPoolExecutor(len(MODES)) as pool:
            list(pool.map(partial(self.attempt, step), self.samplers))

    def _another(self) -> bool:
        if next(self._tickets) > self._faults:
            self._over.set()
        return not self._over.is_set()

    def _hurt_replicas(self, live: Live, seed: int) -> None:
        rng = random.Random(seed)
        while True:
            for fault in rng.sample(FAULTS, len(FAULTS)):
                if live not in self.samplers or not self._another():
                    return
                recovery_s = self.attempt(fault, live)
                if live in self.samplers:
                    self.tally.add(fault.__name__.replace("_", " "), live.name, recovery_s)

    def _hurt_brokers(self) -> None:
        brokers = itertools.cycle(self._cluster.brokers)
        for fault, blow in itertools.cycle([("broker lost", Broker.kill), ("broker restart", Broker.stop)]):
            if self._over.wait(CALM_S) or not self._another():
                return
            broker, began = next(brokers), time.monotonic()
            blow(broker)
            self.attempt_on_all(Live.wait_for_progress)
            self.tally.add(fault, broker.directory.name, time.monotonic() - began)
            if blow is Broker.kill:
                self._over.wait(LOSS_S)
            broker.start()


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--faults", type=int, default=200)
    parser.add_argument("--seed", type=int, default=0, help="fixes the order of faults, but not their timing")
    options = parser.parse_args()
    directory = Path(tempfile.mkdtemp(prefix="kreservoir-chaos-"))
    print(f"Logs are in {directory}, and stay there if the run fails.", flush=True)

    cluster = Cluster(directory, brokers=3, properties=STEADY_QUORUM, version=RESTARTABLE)
    with cluster, ExitStack() as stack:
        kafka = Kafka(cluster.bootstrap, {"log_level": 0})
        samplers = [
            stack.enter_context(Live(kafka, mode, directory, *FLAGS, seed=options.seed + n))
            for n, mode in enumerate(MODES)
        ]
        for live in samplers:
            live.wait_for_progress()
        chaos = Chaos(cluster, samplers, options.faults)
        chaos.run(options.seed)
        chaos.tally.report()
        chaos.attempt_on_all(Live.stop_traffic)

        print("\n| mode | records | snapshots, all exact | final | aborted | late records |")
        print("| --- " * 6 + "|")
        for mode, live in zip(MODES, samplers, strict=True):
            if live not in chaos.samplers or not (history := chaos.attempt(Live.finish, live)):
                continue
            records, snapshots = len(kafka.read(live.topic)), sum(map(len, history.values()))
            aborted = len(kafka.read(live.output, committed=False)) - snapshots
            late = records - sum(seen(history).values()) if live.mode.idle_partition else 0
            print(
                f"| {mode} | {records} | {snapshots} | {len(finals(history))} | {aborted} | {late} |",
                flush=True,
            )
    if failed := [live.name for live in samplers if live not in chaos.samplers]:
        sys.exit(f"Failed: {', '.join(failed)}")
    shutil.rmtree(directory)


if __name__ == "__main__":
    main()
