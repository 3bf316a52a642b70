"""One sampler on real Kafka, with the oracle looking on."""

import json
import random
import signal
from pathlib import Path

from tests.support.audit import Incomplete, audit
from tests.support.kafka import Kafka
from tests.support.oracle import Reservoir, Rules
from tests.support.process import Replica, kreservoir
from tests.support.record import Record
from tests.support.waiting import wait_for

History = dict[Reservoir, list[dict]]

IMPATIENT = ("-Xsession.timeout.ms=4000", "-Xheartbeat.interval.ms=500", "-Xtransaction.timeout.ms=5000")
"""So that a fault is noticed in half the usual time."""


def as_json(**fields: object) -> bytes:
    return json.dumps(fields, ensure_ascii=False).encode()


def orders(count: int, keys: int = 7, seed: int = 0) -> list[Record]:
    """Ordinary traffic: every key occurs, a few of them often."""
    rng = random.Random(seed)
    tenants = [n if n < keys else int(keys * rng.random() ** 3) for n in range(count)]
    return [
        Record(b"tenant-%d" % tenant, as_json(order=n, total=rng.randint(1, 500)))
        for n, tenant in enumerate(tenants)
    ]


def seen(history: History) -> dict[Reservoir, int]:
    return {reservoir: snapshots[-1]["seen"] for reservoir, snapshots in history.items()}


def finals(history: History) -> set[Reservoir]:
    return {reservoir for reservoir, snapshots in history.items() if snapshots[-1]["final"]}


class Sampler:
    """It reads `topics`, unless `flags` has a `-t` of its own; the oracle always reads `topics`."""

    def __init__(self, kafka: Kafka, rules: Rules, topics: list[str], directory: Path, *flags: object):
        self.kafka, self.rules, self.topics, self.directory = kafka, rules, topics, directory
        self.name = rules.name
        self.output = f"{self.name}.samples"
        self.replicas: list[Replica] = []
        self.audited_at: dict[int, int] | None = None
        """The ends of the output topic when `wait_until_exact` last looked."""
        self._flags = flags

    def __enter__(self) -> "Sampler":
        return self

    def __exit__(self, *_: object) -> None:
        for replica in self.replicas:
            replica.kill()

    @property
    def topic(self) -> str:
        return self.topics[0]

    @property
    def flags(self) -> list[object]:
        inputs = [] if "-t" in self._flags else [f"--topic={topic}" for topic in self.topics]
        quick = ["--shards=4", "--interval=1s"]
        return ["-b", self.kafka.bootstrap, *inputs, *quick, *self.rules.flags(), *self._flags]

    def feed(self, records: list[Record]) -> None:
        self.kafka.produce(self.topic, records)

    def run_to_end(self, *flags: object, **options):
        return kreservoir("run", "-e", "--listen=127.0.0.1:0", *self.flags, *flags, **options)

    def start(self, *flags: object, **options) -> Replica:
        self.replicas.append(Replica(*self.flags, *flags, directory=self.directory, **options))
        return self.replicas[-1]

    def require_no_crash(self) -> None:
        """Fail at once, with its log, if a replica has exited with an error."""
        for replica in self.replicas:
            if replica.process.poll() not in (None, 0, -signal.SIGKILL):
                replica.require_alive()

    def command(self, *args: object, **options):
        """One that finds the sampler by its name alone."""
        return kreservoir(*args, "-b", self.kafka.bootstrap, "--name", self.name, **options)

    def read_output(self) -> list[Record]:
        return self.kafka.read(self.output)

    def audit(self, records: list[Record] | None = None, **options) -> History:
        """`records` is the input, when the topics no longer hold it all."""
        output = self.read_output()
        if records is None:
            records = self.kafka.read(*self.topics)
        partitions = len(self.kafka.partitions(self.output))
        return audit(self.rules, records, output, partitions=partitions, **options)

    def wait_until_exact(self, until=lambda history: True, records=None, **options) -> History:
        """Audit until the snapshots cover all the input and satisfy `until`. A wrong one fails at once."""
        self.audited_at, problem = None, ""

        def attempt() -> History | None:
            nonlocal problem
            self.require_no_crash()
            if (ends := self.kafka.ends(self.output)) == self.audited_at:
                return None
            self.audited_at = ends
            try:
                history = self.audit(records, **options)
            except Incomplete as error:
                problem = str(error)
                return None
            problem = "the snapshots are exact, but not what the test waits for"
            return history if until(history) else None

        try:
            return wait_for(attempt, f"the snapshots of {self.name}", every_s=0.5)
        except TimeoutError as error:
            raise TimeoutError(f"{error}: {problem}\n{self.replicas[-1].log[-3000:]}") from None

    def wait_for_metric(self, name: str, value: float, **labels: str) -> None:
        """Summed over the live replicas."""

        def total() -> float:
            return sum(replica.metric(name, **labels) for replica in self.replicas if replica.alive)

        wait_for(lambda: total() >= value, f"{name}{labels} to reach {value}")
        assert total() == value, f"{name}{labels} is {total()}, not {value}"
