"""The production stages under seeded faults. `make simulate` runs many more seeds."""

import itertools
import math
from collections import Counter
from dataclasses import replace

import pytest

from kreservoir.core.formats import state
from kreservoir.core.formats.framing import unframe
from tests.simulation.broker import Transaction
from tests.simulation.process import LOOSE_ENDS, POINTS, Killed
from tests.simulation.run import play, running, simulate
from tests.simulation.scenario import ERASURES, NAME, ROOMY, Scenario, plan_of
from tests.simulation.test_long_life import restart
from tests.simulation.verdict import judge
from tests.simulation.world import World
from tests.support.oracle import Rules
from tests.support.record import Record

SEEDS = 500

MUST_HAPPEN = {
    *("all time", "tumbling", "sliding", "weights", "decay", "filter", "records topic"),
    *("idle timeout", "exit at end", "SQLite", "refresh", "final only", "an upgrade", *ERASURES),
    "a replica of format 1 asked for the upgrade",
    "new candidates were written beside a base",
    "thresholds were handed over",
    "a fault struck as something was erased",
    "a final snapshot was amended",
    "a record was withheld",
    "an erasure rule was cancelled",
    "a key expired",
    "a key started afresh",
    *(f"a crash at {point}" for point in POINTS),
    *(f"a shard was taken over {case}" for case in LOOSE_ENDS),
    "a fault struck as a window closed",
    "a commit succeeded and its answer was lost",
    "a commit went through after it was given up",
    "a transaction timed out",
    "a producer was fenced by its epoch",
    "a zombie was fenced by its generation",
    "a zombie committed, having passed the fence",
    "a reader was out of range in s.shuffle",  # A zombie, which must not take deleted flushes for lost data.
    "a replica was told to stop",
    "a kept store was opened",
    "a disk was put back as it once was",
    "a disk was damaged",
    "compaction",
    "a partition was added",
    "a topic was added",
    "input was aborted",
    "a record was late",
    "a clock jumped",
    "a replica started with a wrong clock",
    "a topic was re-created",
    "a sample held records of two incarnations",
    "a topic was refused",
    "a partition lost its leader",
    "healthy topics were published beside a spoiled one",
    "a deployment",
    "a sampler was added",
    "a sampler left the file",
    "a sampler returned to the file",
    "replicas with different files ran side by side",
    "a sampler read its backlog apart from the others",
    "a sampler was published beside one whose output was refused",
    "a sampler was reset while the others ran",
    "a name was used again after a reset",
    "a reservoir got a smaller size",
    "a delivery report had no offset",
    "a snapshot listed a gap",
    "a snapshot was split",
    "a snapshot lost a part",
    "a state record was split",
    "log: %s, so it is rebuilt",
    "log: scan waits for merge to catch up",
    "log: waiting for the brokers: %s",
}


@pytest.mark.slow
def test_every_snapshot_is_exact_in_hundreds_of_seeds_that_reach_every_rare_case():
    happened = Counter()
    for seed in range(4 * SEEDS):
        happened += simulate(seed)
        # Any change to the stages reshuffles what the seeds do, so a rare case may need a few more.
        if seed + 1 >= SEEDS and happened.keys() >= MUST_HAPPEN:
            break

    assert MUST_HAPPEN - happened.keys() == set()


def test_a_seed_replays_event_for_event():
    for seed in range(4):
        first, second = [], []
        simulate(seed, first.append)
        simulate(seed, second.append)

        assert first == second
        assert len(first) > 5


def test_a_failure_names_its_seed():
    def trace(line):
        if "a replica started" in line:
            raise ZeroDivisionError

    with pytest.raises(ZeroDivisionError, match=r"python -m tests\.simulation --replay 7"):
        simulate(7, trace)


@pytest.mark.parametrize(
    "point",
    [
        "writer.produce",
        "writer.fence",
        "writer.end",
        "writer.ended",
        "store.commit",
        "cluster.delete_records",
    ],
)
@pytest.mark.slow
def test_a_crash_at_each_step_of_each_transaction_in_turn(point):
    """One small run in which windows close, repeated with the crash a step later each time."""
    rules = Rules(NAME, size=2, window=2000, slide=1000)
    budget = replace(ROOMY, chunk_bytes=1, transaction_bytes=1)
    plan = plan_of(rules, records_topic=True, budget=budget, interval_s=1.5)
    scenario = Scenario(
        rules,
        plan,
        partitions=1,
        keys=2,
        records=8,
        disorder_ms=0,
        replicas=1,
        sqlite=False,
        duration_s=2,
        faults=0,
    )

    for spared in itertools.count():
        world = World(0)
        with running(world, plan, scenario.partitions, sqlite=False) as sampler:
            sampler.ambushes[point] = crash_after(spared)
            play(sampler, scenario)
        assert world.events["a window became final"]
        if not world.events["the crash"]:
            break

    assert spared >= 2


def test_a_kept_store_that_lost_its_checkpoint_does_not_pass_for_a_new_shard():
    """Once its windows have closed a shard has no reservoirs, so its digest is that of an empty store."""
    world, rules = World(0), Rules(NAME, window=1000)
    with running(world, plan_of(rules, idle_timeout_s=1), partitions=1, sqlite=False) as sampler:
        sampler.tamper = lambda disk: disk.put_back({0: ({}, disk.image()[0][1])})
        sampler.add_replica()
        for _ in range(2):
            sampler.broker.append(sampler.inputs[0], Record(b"key", b"{}"))
            world.sleep(15)
            restart(sampler)

        assert len(judge(sampler, rules, final_before=math.inf)) == 2
    assert world.events["log: %s, so it is rebuilt"] == 1


def test_progress_is_announced_in_the_transaction_that_makes_it():
    """Were a shard to change hands between the two, a scan that waits for the status would wait for ever."""
    world, budget = World(0), replace(ROOMY, transaction_bytes=1)
    plan = plan_of(Rules(NAME), budget=budget)
    with running(world, plan, partitions=1, sqlite=False) as sampler:
        sampler.add_replica()
        sampler.broker.append(sampler.inputs[0], Record(b"key", b"{}"))
        world.sleep(10)
        logs = sampler.broker.logs

    made = {}
    for each in logs[plan.names.state, 0].history:
        if each.key() == state.CHECKPOINT_PREFIX + state.FIRST_PART:
            checkpoint = state.decode_checkpoint(unframe(each.key(), each.value(), "a checkpoint")[0])
            made.setdefault(checkpoint.progress.last_flush_offset, each.transaction)
    made.pop(-1, None)
    announced = {it.transaction for it in logs[plan.names.positions, 0].history if it.key() == b"published/0"}
    assert made
    assert set(made.values()) <= announced


def crash_after(spared):
    def fault(process, point):
        if not spared:
            process.world.note("the crash")
            raise Killed
        process.ambushes[point] = crash_after(spared - 1)

    return fault


def test_a_transaction_that_the_brokers_leave_hanging_is_named_and_waited_out():
    lines = []
    world, rules = World(0, lines.append), Rules(NAME, size=1)
    with running(world, plan_of(rules), partitions=1, sqlite=False) as sampler:
        broker, hanging = sampler.broker, Transaction("a replica of the past")
        names = sampler.plan.names
        sampler.add_replica()
        world.sleep(10)
        offset = broker.append(broker.logs[names.positions, 0], Record(b"next/in/0", b"0"), hanging)
        broker.group(names.scan_group).rebalance()
        world.sleep(10)
        broker.append(broker.logs["in", 0], Record(b"k", b"{}"))
        world.sleep(90)
        [warning] = [line for line in lines if "scan waits" in line]
        assert f"s.positions[0] cannot be read past offset {offset}, where a transaction" in warning

        broker.end(hanging, commit=False)
        sampler.wait_until(lambda: sampler.has_published(sampler.end_of_input()), "the snapshot")
        assert len(judge(sampler, rules, final_before=None)) == 1
