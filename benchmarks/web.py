"""How fast `serve` answers over many keys, and the memory that it takes.

`python -m benchmarks.web BROKERS [KEYS [SAMPLERS]]` measures it alone. With SAMPLERS, the keys are divided
among that many samplers of one deployment.
"""

import json
import random
import statistics
import subprocess
import sys
import time
from collections.abc import Iterator
from pathlib import Path

import httpx

from benchmarks import CACHE
from benchmarks.broker import trial
from benchmarks.meter import Figures, peak_bytes_of
from tests.support.broker import free_port
from tests.support.kafka import Kafka
from tests.support.process import COMMAND, environment
from tests.support.record import Record
from tests.support.snapshots import messages

KEYS = 100_000
_BUSY_KEYS = 20
_TRIES = 20
_PATIENCE_S = 3600


def measure(kafka: Kafka, keys: int = KEYS, samplers: int = 1) -> Figures:
    """Return the median and the slowest time of each view. A view's time is the total of its requests."""
    with trial(kafka) as (name, directory):
        names = [f"{name}/s{n}" for n in range(samplers)] if samplers > 1 else [name]
        keys_each = keys // samplers
        keys = keys_each * samplers
        kafka.produce(kafka.create_topic(f"{name}.samples", 8), _snapshots(names, keys_each))
        listen = f"127.0.0.1:{free_port()}"
        argv = [
            *COMMAND,
            "serve",
            "-b",
            kafka.bootstrap,
            "--name",
            name,
            "--listen",
            listen,
            "--log-level=warning",
        ]
        started = time.monotonic()
        server = subprocess.Popen(argv, env=environment({"TMPDIR": str(directory)}))
        try:
            with httpx.Client(base_url=f"http://{listen}/api/", trust_env=False, timeout=60) as client:
                loading = _while_loading(client, server, "samplers" if samplers > 1 else "keys")
                figures = {"keys": keys, "load_seconds": time.monotonic() - started}
                if (found := client.get("status").json()["keys"]) != keys:
                    raise RuntimeError(f"the server has {found:,} keys, not {keys:,}")
                sampler = f"sampler={names[-1]}"
                key = sampler + "&key=tenant-{n}&exact=true"
                views = {
                    "list": [f"status?{sampler}", f"keys?{sampler}&limit=50"],
                    "samplers": ["status", "samplers?limit=1000"],
                    "search": [f"keys?{sampler}&limit=50&search=-{keys_each - 1}"],
                    "key": [f"windows?{key}", f"snapshots?{key}"],
                    "fields": [f"windows?{key}", f"profile?{key}"],
                }
                times = {
                    view: [_ms(client, routes, n) for n in range(_TRIES)] for view, routes in views.items()
                }
                for view, each in ({"list_while_loading": loading} | times).items():
                    figures |= {f"{view}_ms": statistics.median(each), f"{view}_slowest_ms": max(each)}
            for figure, entries in (("open_files", "fd"), ("threads", "task")):
                figures[figure] = len(list(Path(f"/proc/{server.pid}/{entries}").iterdir()))
            return figures | {"peak_bytes": peak_bytes_of(server.pid)}
        finally:
            server.terminate()
            server.wait()


def _snapshots(names: list[str], keys: int) -> Iterator[Record]:
    """Yield each sampler's snapshots: of 100 records for a few keys, and of 10 for the rest."""
    rng = random.Random(0)

    def pattern(size: int) -> tuple[bytes, bytes]:
        values = [
            {
                "id": rng.getrandbits(63),
                "status": rng.choice([200, 500]),
                "ms": rng.randrange(900),
                "note": rng.randbytes(60).hex(),
            }
            for _ in range(size)
        ]
        [message] = messages(values, b"THE-KEY", seen=size * 100, sampler="THE-SAMPLER")
        return message

    busy, quiet = pattern(100), pattern(10)
    for n in range(keys):
        halves = [half.replace(b"THE-KEY", b"tenant-%d" % n) for half in (busy if n < _BUSY_KEYS else quiet)]
        for name in names:
            yield Record(*(half.replace(b"THE-SAMPLER", name.encode()) for half in halves))


def _while_loading(client: httpx.Client, server: subprocess.Popen[bytes], listing: str) -> list[float]:
    times, deadline = [], time.monotonic() + _PATIENCE_S
    while server.poll() is None and time.monotonic() < deadline:
        time.sleep(0.5)
        try:
            times.append(_ms(client, ["status", f"{listing}?limit=50"], 0))
        except httpx.ConnectError:
            continue
        if not client.get("status").json()["loading"]:
            return times
    raise RuntimeError("the server did not load the snapshots")


def _ms(client: httpx.Client, routes: list[str], n: int) -> float:
    started = time.perf_counter()
    for route in routes:
        client.get(route.format(n=n % _BUSY_KEYS)).raise_for_status()
    return 1000 * (time.perf_counter() - started)


if __name__ == "__main__":
    CACHE.mkdir(parents=True, exist_ok=True)
    print(json.dumps(measure(Kafka(sys.argv[1]), *map(int, sys.argv[2:])), indent=1))
