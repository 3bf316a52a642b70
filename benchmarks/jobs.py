"""The jobs that the benchmark measures, and the targets that their results should meet."""

from dataclasses import dataclass, replace

from benchmarks.traffic import Traffic

PEERS = {
    "bare": "bare loop",
    "kreservoir": "kreservoir",
    "heap": "Streams heap",
    "dsl": "Streams DSL",
    "quix": "Quix",
}


@dataclass(frozen=True, slots=True)
class Job:
    traffic: Traffic
    size: int
    field: str | None = None
    """The JSON field that is the key, or None for the Kafka key."""
    options: tuple[str, ...] = ()
    """Additional flags for `kreservoir run`."""
    peers: tuple[str, ...] = ("kreservoir",)
    erasure_rules: int = 0
    """The number of erasure rules to create before timing starts."""

    @property
    def flags(self) -> list[str]:
        key_by = ["--key-by", f"value:{self.field}"] if self.field else []
        return ["--topic", self.traffic.topic, "--size", str(self.size), *key_by, *self.options]

    def scaled(self, scale: float) -> "Job":
        return replace(self, traffic=self.traffic.scaled(scale))


_FEW = Traffic(10_000_000, 1000, "zipf")
_BESIDE_BARE = ("bare", "kreservoir")

MAIN = ("few", "field", "many")
JOBS = {
    "few": Job(_FEW, 100, peers=tuple(PEERS)),
    "field": Job(_FEW, 100, "region", peers=tuple(PEERS)),
    "many": Job(Traffic(5_000_000, 1_000_000, "uniform"), 10, peers=tuple(PEERS)),
    "windows": Job(_FEW, 100, options=("--window", "1h")),
    "weights": Job(_FEW, 100, "region", options=("--weight-by", "value:amount")),
    "erasure": Job(_FEW, 100, erasure_rules=1000),
    "large": Job(Traffic(200_000, 100, "zipf", record_bytes=10_000), 100, peers=_BESIDE_BARE),
    "wide": Job(replace(_FEW, partitions=200), 100, peers=_BESIDE_BARE),
    "keys-100k": Job(Traffic(200_000, 100_000, "even"), 10),
    "keys-1m": Job(Traffic(2_000_000, 1_000_000, "even"), 10),
    "keys-10m": Job(Traffic(20_000_000, 10_000_000, "even"), 10),
}

SPEED_TARGETS = [
    # Each row has kreservoir's job, the job and peer to compare its speed with, and the minimum ratio.
    ("few", "few", "bare", 0.6),
    ("few", "few", "heap", 1.1),
    ("few", "few", "dsl", 10),
    ("few", "few", "quix", 15),
    ("field", "field", "heap", 2.5),
    ("field", "field", "dsl", 8),
    ("many", "many", "heap", 0.5),
    ("many", "many", "dsl", 2),
    ("many", "many", "quix", 3),
    ("windows", "few", "kreservoir", 0.7),
    ("erasure", "few", "kreservoir", 0.9),
    ("weights", "field", "kreservoir", 0.7),
]
MEMORY_TARGETS_MIB = {
    "few": 192,
    "field": 256,
    "many": 384,
    "keys-100k": 512,
    "keys-1m": 512,
    "keys-10m": 512,
}
DELAYS = {
    # Each row has the interval in seconds, the load as a share of top speed, a statistic of the delay, and
    # the limit of that statistic in seconds.
    "delay/10s": (10, 0.5, "p99", 11),
    "delay/1s": (1, 0.5, "p99", 1.5),
    "delay/1s-light": (1, 0.05, "longest", 3),
}
RESTORE_TARGET_RATE = 100_000
IDLE_TARGET_CORES = 0.02
VIEW_TARGET_MS = 200
SERVE_TARGET_MIB = 512
BILL_TARGETS = [
    # Each row has a variant of the job `steady`, a label, some topics, and the maximum number of bytes
    # written to those topics for each input byte.
    ("default", "internal bytes", ("shuffle", "state", "positions"), 1.5),
    ("refresh", "all bytes", ("shuffle", "state", "positions", "samples"), 2),
]
