"""The other samplers of a simulated deployment, which come and go while the faults strike.

They read the same topics as the scenario's sampler, with settings of their own. A rollout replaces the
replicas one by one, so those with the old file and those with the new one run side by side for a while.
"""

import json
from dataclasses import dataclass, replace

import msgspec

from kreservoir.core.formats import state
from tests.simulation.scenario import NAME, Scenario
from tests.simulation.verdict import audit_output
from tests.support.audit import Incomplete, Mismatch


@dataclass
class Neighbour:
    sampler: object
    rules: object
    erased_at: float | None = None
    """When every shard had said that it had deleted the sampler's state."""


class Neighbours:
    def __init__(self, sampler, scenario):
        self._sampler, self._world, self._scenario = sampler, sampler.world, scenario
        self._all = []
        self._underway = 0
        if not sampler.plan.names.within_deployment:
            return
        random, is_bounded = self._world.random, scenario.plan.process.bounded
        for name in ("a", "b")[: random.randint(1, 2)]:
            first = self._add(name) if is_bounded or self._world.chance(0.5) else None
            if not is_bounded:
                self._underway += 1
                self._world.spawn(lambda name=name, first=first: self._live(name, first))

    @property
    def finished(self):
        return not self._underway

    @property
    def running(self):
        return [each for each in self._all if each.sampler.plan in self._sampler.file]

    def _live(self, name, neighbour):
        world, sampler = self._world, self._sampler
        if neighbour is None:
            self._pause()
            neighbour = self._add(name)
            self._roll_out("a sampler was added")
        if neighbour.sampler.plan.names.output != sampler.plan.names.output and world.chance(0.6):
            self._pause()
            world.note("an output topic was refused")
            sampler.broker.unwritable.add(neighbour.sampler.plan.names.output)
        if world.chance(0.6):
            self._pause()
            sampler.file = [plan for plan in sampler.file if plan != neighbour.sampler.plan]
            self._roll_out("a sampler left the file")
            self._pause()
            if (fate := world.random.choice(["stays away", "returns", "is reset", "is reset"])) == "returns":
                sampler.file = [*sampler.file, neighbour.sampler.plan]
                self._roll_out("a sampler returned to the file")
            elif fate == "is reset":
                self._reset(neighbour)
                if world.chance(0.5):
                    self._add(name)
                    self._roll_out("a name was used again after a reset")
        self._underway -= 1

    def _pause(self):
        self._world.sleep(self._world.random.uniform(0, self._scenario.duration_s / 2))

    def _add(self, name):
        main, random = self._sampler, self._world.random
        drawn = Scenario.draw(random, f"{NAME}/{name}")
        rules, plan = drawn.rules, drawn.plan
        if self._scenario.oversized:  # The memory then fits only an ordinary reservoir of that size.
            rules = replace(rules, size=self._scenario.rules.size)
        plan = replace(
            plan,
            process=main.plan.process,
            names=replace(
                plan.names, output=random.choice([plan.names.output, f"{name}.samples"]), records=None
            ),
            definition=msgspec.structs.replace(
                plan.definition, size=rules.size, shards=main.plan.definition.shards
            ),
            topics=random.choice([main.plan.topics, ("in",)]),
            refresh_s=None if main.plan.process.bounded else plan.refresh_s,
            expire_s=None,
        )
        main.file = [*main.file, plan]
        self._all.append(Neighbour(main.neighbour(plan), rules))
        return self._all[-1]

    def _roll_out(self, event):
        sampler, world = self._sampler, self._world
        world.note(event)
        while outdated := [each for each in sampler.running if self._is_outdated(each) and not each.stopping]:
            sampler.add_replica()
            world.sleep(world.random.uniform(0.1, 3))
            if any(not self._is_outdated(each) for each in sampler.running):
                world.note("replicas with different files ran side by side")
            outdated[0].stopping = True

    def _is_outdated(self, process):
        in_file = [plan.with_process(samplers=len(self._sampler.file)) for plan in self._sampler.file]
        return process.plans != in_file

    def _reset(self, neighbour):
        """Do what `reset` does, but do not wait for the last replica that has the sampler to have stopped."""
        sampler, name = neighbour.sampler, neighbour.sampler.plan.names.sampler
        main = self._sampler
        main.wait_until(
            lambda: all(each.has_registered for each in main.running), "the replicas to start", 600
        )
        end = main.broker.logs[sampler.positions.topic.partition].end
        main.wait_until(lambda: sampler.positions.topic.next_offset >= end, "the positions", 600)
        if not (positions := sampler.positions).sampler.stored_manifest:
            self._all.remove(neighbour)  # No replica got far enough to create it.
            return
        sampler.record(positions.sampler.write_fact("reset"))
        sampler.wait_until(lambda: sampler.positions and positions.offsets.is_erased(), f"{name} to go", 600)
        neighbour.erased_at = self._world.now
        self._world.note("a sampler was reset while the others ran")
        if any(json.loads(table) for table in positions.thresholds.encoded.values()):
            raise Mismatch(f"the thresholds of {name} outlive its reset")
        sampler.record(positions.sampler.write_fact("cleared"))
        self._world.sleep(0.01)

    def judge_those_that_left(self):
        for neighbour in (each for each in self._all if each not in self.running):
            sampler, names = neighbour.sampler, neighbour.sampler.plan.names
            rows = {record.key: record.value for record in sampler.committed(names.state)}
            if neighbour.erased_at is None:
                history = audit_output(sampler, neighbour.rules)
                stored = {state.parse_name(key[:-2])[::-1] for key in rows if rows[key] and key[:1] == b"r"}
                if (
                    lost := {each for each, snapshots in history.items() if not snapshots[-1]["final"]}
                    - stored
                ):
                    raise Incomplete(f"{names.sampler} has left the file, and lost the state of {lost}")
                continue
            if left := [key for key, value in rows.items() if value]:
                raise Mismatch(f"{names.sampler} was reset, but these rows are left: {left}")
            successors = [each for each in self.running if each.sampler.plan.names.sampler == names.sampler]
            for log in () if successors else sampler.broker.logs_of(names.output):
                for each in filter(sampler.owns, log.history):
                    if each.committed and each.appended_at > neighbour.erased_at:
                        raise Mismatch(f"{each.record} was published after {names.sampler} was reset")
