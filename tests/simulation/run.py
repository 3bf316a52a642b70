"""One seed: traffic and faults for a while, then calm until all is published, then the verdict."""

import logging
import math
import tempfile
from contextlib import contextmanager
from functools import partial

from tests.simulation.broker import Broker
from tests.simulation.disks import MemoryDisk, SqliteDisk
from tests.simulation.erasure import Eraser
from tests.simulation.faults import Faults
from tests.simulation.neighbours import Neighbours
from tests.simulation.sampler import Sampler, Stuck
from tests.simulation.scenario import NAME, Scenario
from tests.simulation.verdict import judge, open_reservoirs
from tests.simulation.world import World

MAX_STEPS = 300
"""The most steps that each replica may take, after the last fault, to publish what is waiting."""


def simulate(seed, trace=None):
    """Returns how often each event happened. What it raises says how to see it again."""
    world = World(seed, trace)
    scenario = Scenario.draw(world.random, f"{NAME}/main" if seed % 4 == 3 else NAME)
    world.note("the scenario", scenario)
    try:
        with running(
            world, scenario.plan, scenario.partitions, sqlite=scenario.sqlite, runs_format_1=scenario.upgrade
        ) as sampler:
            play(sampler, scenario)
    except Exception as error:
        error.add_note(f"Seed {seed} failed. Replay it with: python -m tests.simulation --replay {seed}")
        raise
    world.events.update(scenario.modes())
    return world.events


@contextmanager
def running(world, plan, partitions, *, sqlite, runs_format_1=False):
    """A sampler of the topic `in`, as yet without replicas. Its log lines count as events."""
    broker = Broker(world, session_s=world.random.uniform(1.5, 3), transaction_s=world.random.uniform(1.5, 6))
    broker.grow("in", partitions)
    handler = logging.Handler()
    handler.emit = lambda line: world.note(f"log: {line.msg}", line.getMessage())
    logger = logging.getLogger("kreservoir")
    logger.addHandler(handler)
    propagate, logger.propagate = logger.propagate, False
    try:
        with tempfile.TemporaryDirectory(prefix="kreservoir-simulation-") as directory:
            try:
                yield Sampler(
                    broker,
                    plan,
                    partial(SqliteDisk, directory) if sqlite else MemoryDisk,
                    runs_format_1=runs_format_1,
                )
            finally:
                world.end()
    finally:
        logger.removeHandler(handler)
        logger.propagate = propagate


def play(sampler, scenario):
    """Raises unless the sampler published all that it should have, and nothing else."""
    world, changes_topics = sampler.world, not (scenario.upgrade or scenario.plan.process.bounded)
    faults = Faults(sampler, erasing=bool(scenario.erasures), changes_topics=changes_topics)
    eraser, neighbours = Eraser(sampler, scenario), Neighbours(sampler, scenario)
    duration_s = scenario.duration_s
    if scenario.plan.process.bounded:
        _produce(sampler, scenario)
        sampler.wait_until(lambda: not any(log.open for log in sampler.inputs), "the input's markers")
        sampler.end_offsets, duration_s = sampler.end_of_input(), 2.0
    else:
        world.spawn(lambda: _produce(sampler, scenario))
    for _ in range(scenario.replicas):
        sampler.add_replica(world.random.uniform(0, 2))
    for _ in range(scenario.faults):
        world.after(world.random.triangular(0, duration_s), faults.strike)
    if scenario.upgrade:
        world.after(world.random.uniform(2, duration_s), lambda: _upgrade(sampler))
    world.sleep(duration_s + 1)
    sampler.wait_until(lambda: neighbours.finished, "the rollouts", 900)
    if not scenario.plan.process.bounded:
        _require_progress(sampler, faults)
    sampler.wait_until(lambda: eraser.finished, "the erasures", 600)

    everyone = [(sampler, scenario.rules), *((each.sampler, each.rules) for each in neighbours.running)]
    final_before = [-math.inf] * len(everyone)
    if scenario.plan.process.bounded:
        sampler.wait_until(lambda: sampler.done and not sampler.running, "every replica to exit")
    else:
        final_before = _finish(everyone, scenario, faults)
    if scenario.erasures:
        eraser.judge()
    else:
        judge(sampler, scenario.rules, final_before[0])
    for (other, rules), first_open_window in zip(everyone[1:], final_before[1:], strict=True):
        judge(other, rules, first_open_window)
    neighbours.judge_those_that_left()
    if scenario.plan.expire_s:
        sampler.wait_until(lambda: not open_reservoirs(sampler), "every key to expire")


def _require_progress(sampler, faults):
    """Once the faults stop, the healthy topics must be published soon, even while another stays spoiled."""
    world = sampler.world
    world.sleep(3)
    faults.cease()
    while world.now < faults.calm_at:
        world.sleep(faults.calm_at - world.now)
    sampler.wait_until(lambda: not any(log.open for log in sampler.inputs), "the input's markers")
    healthy, first_step = faults.healthy_topics, sampler.steps
    if healthy:
        end_offsets = sampler.end_of_input(healthy)
        sampler.wait_until(lambda: sampler.has_published(end_offsets), "the healthy topics to be published")
    if (steps := sampler.steps - first_step) > MAX_STEPS * len(sampler.running):
        raise Stuck(f"{len(sampler.running)} replicas took {steps} steps to publish the healthy topics")
    if healthy and healthy != {log.partition.topic for log in sampler.inputs}:
        world.note("healthy topics were published beside a spoiled one")
    if healthy and sampler.broker.unwritable:
        world.note("a sampler was published beside one whose output was refused")
    faults.heal_topics()


def _upgrade(sampler):
    sampler.runs_format_1 = False
    sampler.add_replica()


def _produce(sampler, scenario):
    """In bursts, to partitions of which some are all but silent. Some bursts are transactions."""
    world, broker, random = sampler.world, sampler.broker, sampler.world.random
    began, bursts = world.now, random.randint(2, 8)
    rates = [random.choice([1, 1, 0.05]) for _ in range(8)]
    for burst, at_s in enumerate(sorted(random.uniform(0, scenario.duration_s) for _ in range(bursts))):
        world.sleep(max(0.0, began + at_s - world.now))
        transaction = broker.begin(f"input-{burst}") if world.chance(0.25) else None
        logs = sampler.inputs
        for log in random.choices(logs, rates[: len(logs)], k=scenario.records // bursts) if logs else ():
            broker.append(log, scenario.record(random, world.now), transaction)
        if transaction:
            commit = world.chance(0.6)
            world.note("input was committed" if commit else "input was aborted")
            world.after(random.uniform(0, 1), lambda t=transaction, c=commit: broker.end(t, commit=c))


def _finish(everyone, scenario, faults):
    """Close the windows, by silence or by a last record in every partition.

    Return the first window that is left open, for each of the samplers, which are given with their rules.
    """
    main = everyone[0][0]
    world = main.world
    main.wait_until(lambda: not any(log.open for log in main.inputs), "the input's markers")
    last_ms = int(world.now * 1000)
    by_silence = len(everyone) == 1 and main.plan.idle_timeout_s is not None
    for log in main.inputs[: 1 if by_silence else None]:
        main.broker.append(log, scenario.record(world.random, world.now, orderly=True))
    world.after(3, faults.cease)
    first_open_windows = []
    for sampler, rules in everyone:
        first_open_window = None
        if rules.window:
            due = (last_ms - sampler.plan.definition.grace_ms - rules.window) // rules.slide + by_silence
            first_open_window = due * rules.slide + 1
        has_published = partial(sampler.has_published, sampler.end_of_input(), first_open_window)
        sampler.wait_until(has_published, f"everything of {rules.name} to be published")
        first_open_windows.append(first_open_window)
    faults.cease()
    # A round may be under way, and the judge wants to find it whole.
    main.wait_until(lambda: all(sampler.at_rest() for sampler, _ in everyone), "the last round to end")
    return first_open_windows
