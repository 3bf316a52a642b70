"""How soon snapshots resume after SIGKILL and SIGTERM, with the sampler's and the broker's default timing."""

import argparse
import tempfile
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

from tests.e2e.chaos import Tally
from tests.e2e.live import Live
from tests.support.broker import Cluster
from tests.support.kafka import Kafka

BROKER_DEFAULTS = {
    "transaction.abort.timed.out.transaction.cleanup.interval.ms": 10_000,
    "group.initial.rebalance.delay.ms": 3000,
}
SAMPLER_DEFAULTS = ("--interval=10s", "--shards=8")
FAULTS = [
    Live.kill,
    Live.kill_in_a_transaction,
    Live.kill_one_of_two,
    Live.terminate,
    Live.terminate_one_of_two,
]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--repeats", type=int, default=5)
    repeats = parser.parse_args().repeats

    with tempfile.TemporaryDirectory() as name, Cluster(Path(name), properties=BROKER_DEFAULTS) as cluster:
        kafka, tally = Kafka(cluster.bootstrap), Tally()

        def measure(fault) -> None:
            with Live(kafka, "uniform", Path(name), *SAMPLER_DEFAULTS) as live:
                live.wait_for_progress()
                for _ in range(repeats):
                    tally.add(fault.__name__.replace("_", " "), live.name, fault(live))
                live.finish()

        with ThreadPoolExecutor(len(FAULTS)) as pool:
            list(pool.map(measure, FAULTS))
        tally.report()


if __name__ == "__main__":
    main()
