"""Measures how broker traffic grows with the number of replicas, in the seeded simulation."""

import itertools
import json
import random
from collections import Counter

from benchmarks import traffic
from benchmarks.meter import Figures
from tests.simulation.broker import Broker
from tests.simulation.disks import MemoryDisk
from tests.simulation.process import CalmProcess
from tests.simulation.sampler import Sampler
from tests.simulation.scenario import NAME, plan_of
from tests.simulation.world import World
from tests.support.oracle import Rules
from tests.support.record import Record

COUNTS = (1, 2, 4, 8, 16)
RATE = 2000
KEYS = 1000
SIZE = 10
PARTITIONS = 16
SHARDS = 8
INTERVAL_S = 10.0
WARM_UP_S = 25.0
"""The warm-up ends between two merge rounds, and so does the measurement, which counts whole rounds."""
SECONDS = 30.0

_TICK_S = 0.1
_EVENT = b'{"id":%d,"status":200,"ms":%d,"method":"GET","path":"/api/orders/%d"}'
_REQUESTS_TO_COMMIT = 4
"""A commit takes at least AddPartitionsToTxn, AddOffsetsToTxn, TxnOffsetCommit and EndTxn."""


def simulate(replicas: int, rate: float, seconds: float = SECONDS) -> Figures:
    """Return the bytes and requests of all replicas over `seconds`. Raise if the snapshots miss a record."""
    world = World(0)
    broker = Broker(world)
    broker.grow("in", PARTITIONS)
    plan = plan_of(Rules(NAME, size=SIZE), shards=SHARDS, interval_s=INTERVAL_S)
    sampler = Sampler(broker, plan, MemoryDisk, new_process=CalmProcess)
    try:
        world.spawn(lambda: _produce(sampler, rate, WARM_UP_S + seconds))
        for _ in range(replicas):
            sampler.add_replica()
        world.sleep(WARM_UP_S)
        before = _bill(sampler)
        world.sleep(seconds)
        bill = _bill(sampler)
        sampler.wait_until(lambda: sampler.has_published(sampler.end_of_input()), "the last records")
    finally:
        world.end()
    _account(sampler)
    return {"seconds": seconds} | {name: total - before[name] for name, total in bill.items()}


def _produce(sampler: Sampler, rate: float, seconds: float) -> None:
    """Send any key to any partition, so that every replica reads every key.

    The input has its own random generator, so it is the same for any number of replicas.
    """
    draw, logs, sent = random.Random(1), sampler.inputs, 0
    zipf = list(itertools.accumulate(1 / rank for rank in range(1, KEYS + 1)))
    for tick in range(1, round(seconds / _TICK_S) + 1):
        for number in draw.choices(range(KEYS), cum_weights=zipf, k=round(rate * tick * _TICK_S) - sent):
            sent += 1
            value = _EVENT % (sent, draw.randrange(500), draw.randrange(10**5))
            sampler.broker.append(draw.choice(logs), Record(traffic.key(number), value))
        sampler.world.sleep(_TICK_S)


def _bill(sampler: Sampler) -> dict[str, int]:
    """Return the bytes written and the requests made since the simulation began."""
    bill, batches = {}, set()
    for topic in sampler.plan.names.own_topics:
        messages = [each for log in sampler.broker.logs_of(topic) for each in log.history]
        bill[f"{topic.rpartition('.')[2]}_bytes"] = sum(_size_bytes(each.record) for each in messages)
        batches |= {(each.transaction, topic, each.record.partition) for each in messages}
    calls = sum((process.calls for process in sampler.running), Counter())
    return bill | {
        "produce_requests": len(batches),
        "transaction_requests": _REQUESTS_TO_COMMIT * calls["writer.end"],
        "admin_requests": sum(count for point, count in calls.items() if point.startswith("cluster.")),
    }


def _size_bytes(record: Record) -> int:
    return sum(len(each or b"") for each in (record.key, record.value, *itertools.chain(*record.headers)))


def _account(sampler: Sampler) -> None:
    latest = {record.key: record.value for record in sampler.broker.committed(sampler.plan.names.output)}
    counted = sum(json.loads(value)["seen"] for value in latest.values())
    if counted != (records := sum(log.end for log in sampler.inputs)):
        raise RuntimeError(f"the snapshots count {counted:,} records, not {records:,}")
