"""The other samplers in the deployment of a sampler that faults are done to. They come and go meanwhile."""

import random
from collections.abc import Callable

from tests.e2e.deployment import Deployment, Member
from tests.e2e.sampler import Sampler


class Neighbours:
    def __init__(self, main: Sampler, rules_by_name: dict[str, dict], seed: int):
        name, _, own_name = main.name.partition("/")
        self._deployment = deployment = Deployment(main.kafka, main.directory, name=name)
        deployment.replicas = main.replicas
        self._main = {own_name: Member(deployment, main.rules, main.topics, {})}
        self._rng = random.Random(seed)
        self._chosen: list[str] | None = None
        self._all = {}
        for own, rules in rules_by_name.items():
            # Not compacted, so that every snapshot is still there to be checked at the end.
            output = main.kafka.create_topic(f"{name}.{own}", partitions=2)
            settings = {"output_topic": output, "idle_timeout": "never"} | (
                {"grace": "3s"} if "window" in rules else {}
            )
            self._all[own] = deployment.add(own, main.topics, settings, **rules)

    def next_flags(self) -> list[object]:
        """Return the flags for a replica. Until `finish`, each has another choice of the neighbours."""
        chosen = self._chosen or [name for name in self._all if self._rng.random() < 0.6]
        self._deployment.file = self._main | {name: self._all[name] for name in chosen}
        return self._deployment.flags

    def finish(self, restart: Callable[[], None]) -> None:
        """Let all of them catch up, and audit every snapshot. Then reset one, while the others run."""
        self._chosen = list(self._all)
        restart()
        for neighbour in self._all.values():
            neighbour.wait_until_exact()
        leaving = self._all[self._chosen.pop(0)]
        restart()
        leaving.command("reset", "--yes")
        assert leaving.counts() == {}
