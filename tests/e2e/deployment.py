"""A deployment of several samplers on real Kafka, each with the oracle looking on."""

import itertools
import json
from pathlib import Path

from kreservoir.core.formats.snapshot_encoder import key_prefix
from tests.e2e.sampler import Sampler
from tests.support.kafka import Kafka, unique
from tests.support.oracle import Rules
from tests.support.process import Replica, kreservoir
from tests.support.waiting import wait_for


class Member(Sampler):
    """One sampler of a deployment. `settings` are those of its table that the oracle need not know."""

    def __init__(self, deployment: "Deployment", rules: Rules, topics: list[str], settings: dict):
        super().__init__(deployment.kafka, rules, topics, deployment.directory)
        self.replicas = deployment.replicas
        self.output = settings.get("output_topic", f"{deployment.name}.samples")
        self.table = {"topic": topics}
        for flag in rules.flags():
            name, _, value = flag.removeprefix("--").partition("=")
            if name in ("key-by", "where"):
                self.table.setdefault(name, []).append(value)
            elif name != "name":
                self.table[name] = value or True
        self.table |= settings

    def read_output(self):
        return [each for each in super().read_output() if each.key.startswith(key_prefix(self.name))]

    def counts(self) -> dict[str, int]:
        """Return the count in each key's latest snapshot, leaving out those that were tombstoned."""
        latest = {each.key: each.value for each in self.read_output()}
        return {each["key"]: each["seen"] for each in map(json.loads, filter(None, latest.values()))}


class Deployment:
    def __init__(self, kafka: Kafka, directory: Path, **top: object):
        self.kafka, self.directory = kafka, directory
        self.top = {"name": unique("d"), "shards": 4, "interval": "1s"} | top
        self.name = self.top["name"]
        self.file: dict[str, Member] = {}
        """The samplers that a replica runs if it starts now."""
        self.replicas: list[Replica] = []
        self._versions = itertools.count()

    def __enter__(self) -> "Deployment":
        return self

    def __exit__(self, *_: object) -> None:
        for replica in self.replicas:
            replica.kill()

    def add(self, name: str, topics: list[str] | None = None, settings=None, size=5, **rules) -> Member:
        """Put a sampler in the file. It gets a new input topic unless it is given `topics`."""
        topics = topics or [self.kafka.create_topic(partitions=3)]
        self.file[name] = Member(
            self, Rules(f"{self.name}/{name}", size=size, **rules), topics, settings or {}
        )
        return self.file[name]

    @property
    def flags(self) -> list[object]:
        """Each call writes a new file, so that a running replica's is left alone."""
        tables = {"": self.top} | {f"[samplers.{name}]": each.table for name, each in self.file.items()}
        path = self.directory / f"{self.name}-{next(self._versions)}.toml"
        with path.open("w") as file:
            for heading, settings in tables.items():
                lines = [f"{key} = {json.dumps(value)}" for key, value in settings.items()]
                print(heading, *lines, sep="\n", file=file)
        return ["-b", self.kafka.bootstrap, "--config", path]

    def start(self, *flags: object, **options) -> Replica:
        self.replicas.append(Replica(*self.flags, *flags, directory=self.directory, **options))
        return self.replicas[-1]

    def roll_out(self, *flags: object) -> Replica:
        """Start a replica with the present file, and stop the others once it is ready."""
        *old, new = *(each for each in self.replicas if each.alive), self.start(*flags)
        new.wait_until_ready()
        for replica in old:
            replica.stop()
        return new

    def run_to_end(self, *flags: object, **options):
        return kreservoir("run", "-e", "--listen=127.0.0.1:0", *self.flags, *flags, **options)

    def command(self, *args: object, **options):
        """Run a command that finds the deployment by its name alone."""
        return kreservoir(*args, "-b", self.kafka.bootstrap, "--name", self.name, **options)

    def listing(self) -> dict[str, dict]:
        """Return the rows of `kreservoir list`, by each sampler's name in the file."""
        rows = map(json.loads, self.command("list").stdout.splitlines())
        return {row["name"].partition("/")[2]: row for row in rows}

    def wait_for_states(self, **expected: str) -> dict[str, dict]:
        def listed_so():
            rows = self.listing()
            return {name: row["state"] for name, row in rows.items()} == expected and rows

        return wait_for(listed_so, f"`list` to show {expected}")
