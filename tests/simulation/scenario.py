"""What a seed asks for: a sampler's settings, its budgets, and the records that it will be given."""

import dataclasses
import json
from dataclasses import dataclass, replace

import msgspec

from kreservoir.core.sampler import Definition, Names
from kreservoir.stages.plan import MemoryBudget, ProcessPlan, SamplerPlan
from tests.support.oracle import Rules
from tests.support.record import Record

NAME = "s"
ROOMY = MemoryBudget.of(512 << 20, 1_000_000)
ERASURES = ("expiry", "a mask", "a smaller size", "a rule for a key", "a rule for a value")
_KEYS = [b"a", b"b", None, b"", b"\xff\x00", "ключ".encode(), b"c", b"d"]
BIG_KEYS = (b"big", b"99")
"""The key with the large records, by its Kafka key and by its tenant."""


@dataclass(frozen=True)
class Scenario:
    rules: Rules
    """The sampler's settings, for the oracle."""
    plan: SamplerPlan
    """The same settings, for the stages."""
    partitions: int
    keys: int
    records: int
    disorder_ms: int
    replicas: int
    sqlite: bool
    duration_s: float
    faults: int
    upgrade: bool = False
    """Whether replicas of format 1 begin the work."""
    erasures: tuple[str, ...] = ()
    oversized: bool = False
    """Whether one key's records are so large that its reservoir outgrows its share of memory."""

    @classmethod
    def draw(cls, random, name=NAME):
        """Only a plain sampler, whose name has no slash, may begin in an earlier format."""
        pick = random.choice
        slide = pick([None, 2000, 3000])
        weight_by, half_life = pick([(None, None)] * 3 + [("value:w", None), (None, 1000), ("bytes", 5000)])
        rules = Rules(
            name,
            size=pick([1, 2, 3, 6, 12]),
            key_by=pick([("key",), ("key",), ("value:tenant",), ("none",)]),
            where=pick([(), (), ("value:status<500",)]),
            window=slide and slide * pick([1, 1, 2, 3]),
            slide=slide,
            time_by=pick([None, "value:at"]) if slide or half_life else None,
            weight_by=weight_by,
            half_life=half_life,
        )
        budget = MemoryBudget(
            message_bytes=pick([1200, 1200, 1600, ROOMY.message_bytes]),
            flush_bytes=pick([1, 3000, ROOMY.flush_bytes, ROOMY.flush_bytes]),
            cache_bytes=pick([0, 500, ROOMY.cache_bytes]),
            bucket_bytes=pick([1, 3000, ROOMY.bucket_bytes, ROOMY.bucket_bytes]),
            chunk_bytes=pick([1, 1500, ROOMY.chunk_bytes]),
            transaction_bytes=pick([1, 3000, ROOMY.transaction_bytes]),
            reservoir_bytes=ROOMY.reservoir_bytes,
            live_lag_records=pick([0, 3, ROOMY.live_lag_records]),
        )
        plan = plan_of(
            rules,
            shards=pick([1, 2, 2, 3]),
            grace_ms=pick([0, 1000]),
            records_topic=bool(slide) and pick([False, True]),
            topics=pick([("in",), ("in",), ("^in.*",)]),
            budget=budget,
            interval_s=pick([1.5, 3.0]),
            idle_timeout_s=pick([None, 2.0]) if slide else None,
            bounded=random.random() < 0.12,
            top_keys=pick([0, 0, 2]),
            erase_within_s=pick([24.0, 86_400.0]),
        )
        upgrade = name == NAME and not plan.process.bounded and random.random() < 0.15
        erasures = ()
        if not (upgrade or plan.process.bounded) and random.random() < (0.3 if slide else 0.6):
            erasures = tuple(random.sample(ERASURES[1:], random.randint(1, 3)))
            if not slide and random.random() < 0.5:
                erasures = ("expiry", *erasures[1:])
            expire_s = pick([0.5, 2.0]) if "expiry" in erasures else None
            plan = replace(plan, expire_s=expire_s, names=replace(plan.names, records=None))
        if not plan.process.bounded and random.random() < 0.3:
            plan = replace(plan, refresh_s=pick([3.0, 10.0]))
        plan = replace(plan, final_only=bool(slide) and not upgrade and random.random() < 0.25)
        scenario = cls(
            rules,
            plan,
            partitions=pick([1, 2, 3, 3]),
            keys=random.randint(1, len(_KEYS)),
            records=random.randint(15, 60),
            disorder_ms=pick([0, 800, 6000]),
            replicas=pick([1, 2, 2, 2, 3]),
            sqlite=random.random() < 0.125,
            duration_s=random.uniform(6, 14),
            faults=random.randint(3, 11),
            upgrade=upgrade,
            erasures=erasures,
        )
        if erasures:  # Long enough for a key to go, and to come back.
            scenario = replace(scenario, duration_s=2 * scenario.duration_s, records=2 * scenario.records)
        if not (upgrade or plan.process.bounded) and plan.topics == ("in",) and random.random() < 0.3:
            scenario = replace(scenario, plan=replace(plan, topics=("in", "in2")))
        if not upgrade and random.random() < 0.15:
            return scenario.with_an_oversized_key()
        return scenario.crowded() if random.random() < 0.1 else scenario

    def with_an_oversized_key(self):
        budget = self.plan.process.budget
        room = {
            "reservoir_bytes": 500 * (self.rules.size + 1),
            "message_bytes": max(4000, budget.message_bytes),
        }
        return replace(self, plan=self.plan.with_process(budget=replace(budget, **room)), oversized=True)

    def crowded(self):
        """Several scanners with long flushes for one shard, which publishes each as soon as it is whole."""
        rules = replace(self.rules, size=6)
        definition = msgspec.structs.replace(self.plan.definition, size=6, shards=1)
        budget = replace(
            self.plan.process.budget, message_bytes=1200, bucket_bytes=1, flush_bytes=ROOMY.flush_bytes
        )
        plan = replace(self.plan, definition=definition).with_process(budget=budget)
        return replace(self, rules=rules, plan=plan, partitions=3, replicas=3, records=60)

    def modes(self):
        rules, plan = self.rules, self.plan
        holds = {
            "all time": not rules.window,
            "tumbling": rules.window and rules.window == rules.slide,
            "sliding": rules.window != rules.slide,
            "weights": rules.weight_by,
            "decay": rules.half_life,
            "filter": rules.where,
            "records topic": plan.names.records,
            "idle timeout": plan.idle_timeout_s,
            "exit at end": plan.process.bounded,
            "SQLite": self.sqlite,
            "refresh": plan.refresh_s,
            "final only": plan.final_only,
            "an upgrade": self.upgrade,
            "a deployment": plan.names.within_deployment,
        }
        return [mode for mode, held in holds.items() if held] + list(self.erasures)

    def record(self, random, now, *, orderly=False):
        """An `orderly` record bears the present time, and nothing leaves it out."""
        at = int(now * 1000)
        fields = {"tenant": random.randrange(self.keys), "status": 200, "w": 10.0 ** random.randint(-2, 2)}
        if not orderly:
            at += 60_000 if random.random() < 0.02 else -random.randint(0, self.disorder_ms)
            fields |= {"status": random.choice([200, 200, 503]), "pad": "x" * random.choice([0, 0, 100])}
            fields |= {"user": random.choice(["ann", "bob", "eve"]), "phone": "555-0100"}
        key = random.choice(_KEYS[: self.keys])
        if self.oversized and not orderly and random.random() < 0.4:
            key, fields = BIG_KEYS[0], fields | {"tenant": 99, "pad": "x" * random.choice([600, 2000])}
        value = json.dumps(fields | {"at": at}).encode()
        if not orderly and random.random() < 0.08:
            value = random.choice([None, b"{broken", b"\xfe", b'{"status":1,"w":0,"at":%d}' % at])
        headers = (("trace", b"1"),) if random.random() < 0.1 else ()
        return Record(key, value, headers, at)


def plan_of(rules, *, shards=1, grace_ms=0, records_topic=False, **plan):
    definition = Definition(
        seed=rules.name,
        size=rules.size,
        key_by=() if rules.key_by == ("none",) else rules.key_by,
        shards=shards,
        window_ms=rules.window,
        slide_ms=rules.slide or rules.window,
        grace_ms=grace_ms if rules.window else None,
        time_by=rules.time_by,
        weight_by=rules.weight_by,
        half_life_ms=rules.half_life,
        where=rules.where,
    )
    names = Names.of(rules.name, records=f"{rules.name}.records".replace("/", ".") if records_topic else None)
    process = {
        each.name: plan.pop(each.name) for each in dataclasses.fields(ProcessPlan) if each.name in plan
    }
    plan = {"topics": ("in",), "interval_s": 1.0} | plan
    return SamplerPlan(ProcessPlan(**{"budget": ROOMY} | process), names, definition, **plan)
