"""Run many seeds, or replay one: `python -m tests.simulation --help`."""

import argparse
import gc
import os
import sys
import time
import traceback
from collections import Counter
from concurrent.futures import ProcessPoolExecutor

from tests.simulation.run import simulate


def attempt(seed):
    try:
        return simulate(seed), None
    except Exception as error:
        return Counter(), "".join(traceback.format_exception_only(error))


def main():
    parser = argparse.ArgumentParser(prog="python -m tests.simulation")
    parser.add_argument("--seeds", type=int, default=10_000, help="how many to run")
    parser.add_argument("--first", type=int, default=0, help="the seed to begin with")
    parser.add_argument("--workers", type=int, default=os.cpu_count())
    parser.add_argument("--replay", type=int, metavar="SEED", help="run one seed, and print all that happens")
    options = parser.parse_args()
    if options.replay is not None:
        simulate(options.replay, print)
        return 0

    gc.freeze()
    gc.set_threshold(50_000)
    started, reached, failures = time.monotonic(), Counter(), 0
    seeds = range(options.first, options.first + options.seeds)
    with ProcessPoolExecutor(options.workers) as pool:
        for count, (events, failure) in enumerate(pool.map(attempt, seeds, chunksize=10), 1):
            reached.update(events.keys())
            if failure:
                failures += 1
                print(failure, flush=True)
            if count % 500 == 0:
                print(f"{count} seeds in {time.monotonic() - started:.0f} s", file=sys.stderr)
    print("  seeds  in which")
    for event, count in sorted(reached.items()):
        print(f"{count:7}  {event}")
    print(f"{failures} of {len(seeds)} seeds failed")
    return 1 if failures else 0


if __name__ == "__main__":
    sys.exit(main())
