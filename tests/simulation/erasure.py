"""Adds masks and erasure rules during a run, and checks that nothing erased or expired comes back."""

import json
import math
from dataclasses import dataclass

from msgspec.structs import replace

from kreservoir.core.formats import state
from kreservoir.core.privacy.redactor import Redactor
from tests.simulation.verdict import RESERVOIR_PREFIXES, committed_in, may_shrink
from tests.support import oracle
from tests.support.audit import Incomplete, Mismatch, covers
from tests.support.erasure_audit import audit_lives


@dataclass
class Change:
    kind: str
    revision: int
    created_at: float
    done_at: float = math.inf
    """When the sampler reported that it had applied the change."""
    cancelled_at: float = math.inf


class Eraser:
    """Changes the policy as `forget` does, and as a replica with stricter settings does."""

    def __init__(self, sampler, scenario):
        self._sampler, self._world, self._rules = sampler, sampler.world, scenario.rules
        self._definition = scenario.plan.definition
        self._key = {"key": b"a", "value:tenant": b"0", "none": None}[self._rules.key_by[0]]
        self._changes = {}
        self._underway = 0
        for kind in scenario.erasures:
            if kind != "expiry":
                self._underway += 1
                self._world.spawn(
                    lambda k=kind: self._erase(k), self._world.random.uniform(1, scenario.duration_s)
                )

    @property
    def finished(self):
        return not self._underway

    def _erase(self, kind):
        sampler, world = self._sampler, self._world
        sampler.wait_until(lambda: sampler.positions.sampler.stored_manifest, "the manifest")
        positions = sampler.positions
        redactor, rule = Redactor(self._definition, salt=positions.policy.salt), None
        if kind.startswith("a rule"):
            rule = (
                redactor.rule_for_keys([self._key])
                if "key" in kind
                else redactor.rule_for_value("value:user=eve")
            )
            write = positions.policy_log.write_rule(rule)
        else:
            size = max(1, self._definition.size // 2)
            if kind == "a smaller size" and size == self._definition.size:
                self._underway -= 1
                return
            change = {"redact": ("value:phone",)} if kind == "a mask" else {"size": size}
            self._definition = replace(self._definition, **change)
            write = positions.policy_log.write_definition(kind, self._definition)
        change = self._changes[kind] = Change(kind, sampler.record(write), world.now)
        if not rule or world.chance(0.9):  # Otherwise the rule is cancelled before it is applied.
            sampler.wait_until(
                lambda: sampler.positions.offsets.applied_revision() >= change.revision, kind, 300
            )
            change.done_at = world.now
            self._require_gone(change)
        if rule and (change.done_at == math.inf or world.chance(0.5)):
            world.sleep(world.random.uniform(0, 2))
            revision, change.cancelled_at = (
                sampler.record(positions.policy_log.write_rule(rule, cancelled=True)),
                world.now,
            )
            world.note("an erasure rule was cancelled")
            sampler.wait_until(
                lambda: sampler.positions.offsets.applied_revision() >= revision, "the cancellation", 300
            )
        self._underway -= 1

    def _offends(self, change, message):
        """Whether a message of the state or output topic holds what the change has erased."""
        if change.kind == "a rule for a key":
            if message.topic.endswith(".samples"):
                return json.loads(message.key).get("key") == (self._key and self._key.decode())
            return (
                message.key.startswith(RESERVOIR_PREFIXES)
                and state.parse_name(message.key[:-2])[1] == self._key
            )
        return {"a mask": b"555-0100", "a rule for a value": b'"eve"'}.get(
            change.kind, b"\0" * 99
        ) in message.value

    def _logs(self):
        names = self._sampler.plan.names
        return self._sampler.broker.logs_of(names.state, names.output)

    def _require_gone(self, change):
        """Require that compaction would leave nothing of what the change erased."""
        for log in self._logs():
            own = (each for each in log.history if each.committed and self._sampler.owns(each))
            for message in {each.key(): each.record for each in own}.values():
                if message.value and self._offends(change, message):
                    raise Mismatch(f"{change.kind} is said to be applied, but {message} is left")

    def judge(self):
        sampler = self._sampler
        self._inputs = sampler.input_by_incarnation()
        records = committed_in(self._inputs)
        lives = audit_lives(self._rules, records, sampler.committed(sampler.plan.names.output))
        for change in self._changes.values():
            written = (
                each for log in self._logs() for each in log.history if each.committed and each.value()
            )
            for each in filter(sampler.owns, written):
                if change.done_at < each.appended_at < change.cancelled_at and self._offends(
                    change, each.record
                ):
                    raise Mismatch(f"after {change.kind}, {each.record} came back")
        by_place = {(each.topic, each.partition, each.offset): each for each in records}
        for reservoir, all_lives in lives.items():
            self._judge_ends(reservoir, all_lives, records)
            for snapshot in (snapshot for life in all_lives for snapshot in life.snapshots):
                if snapshot.get("amended"):
                    self._world.note("a final snapshot was amended")
                for sampled in snapshot["records"]:
                    self._judge_content(
                        sampled, by_place[sampled["topic"], sampled["partition"], sampled["offset"]]
                    )
        if not self._rules.window:
            self._judge_completeness(lives, records)

    def _judge_content(self, sampled, record):
        """Nothing is hidden without a reason."""
        value = oracle.parse_json(record.value)
        if value is oracle.NOT_JSON:
            return
        expected = json.loads(record.value)
        if sampled.get("withheld"):
            self._world.note("a record was withheld")
            allowed = "a rule for a value" in self._changes and expected.get("user") == "eve"
            if not allowed or (sampled["key"], sampled["value"], sampled["headers"]) != (None, None, []):
                raise Mismatch(f"{sampled} is wrongly withheld")
        elif sampled["value"] != expected and (
            "a mask" not in self._changes or sampled["value"] != expected | {"phone": "[redacted]"}
        ):
            raise Mismatch(f"{sampled} is not {record}")

    def _judge_ends(self, reservoir, lives, records):
        """A reservoir ends only by an erasure rule, or after its key was idle for long enough."""
        sampler = self._sampler
        if len(lives) > 1:
            self._world.note("a key started afresh")
        if "a rule for a key" in self._changes and reservoir[0] == self._key:
            return
        for life in (life for life in lives if life.tombstone):
            own = [
                r
                for r in records
                if oracle.key_of(self._rules, r) == reservoir[0] and covers(life.snapshots[-1], r)
            ]
            own = [record for record in own if not oracle.skip_reason(self._rules, record)]
            idle_s = self._appended_at(life.tombstone) - max(map(self._appended_at, own))
            if sampler.plan.expire_s is None or idle_s < sampler.plan.expire_s:
                raise Mismatch(f"{reservoir} was tombstoned after {idle_s:.1f} idle seconds")
            self._world.note("a key expired")

    def _judge_completeness(self, lives, records):
        """Each record was in a snapshot, unless it was erased, or expired while its snapshot was pending."""
        sampler, plan = self._sampler, self._sampler.plan
        for reservoir, entries in oracle.reservoirs(self._rules, records).items():
            if ("a rule for a key" in self._changes and reservoir[0] == self._key) or (
                plan.expire_s and plan.refresh_s
            ):
                continue
            latest = [life.snapshots[-1] for life in lives.get(reservoir, [])]
            for record in (entry.record for entry in entries):
                counted = sum(covers(snapshot, record) for snapshot in latest)
                if counted > 1 or (
                    not counted and record.offset >= self._inputs[record.topic, record.partition].start
                ):
                    raise Incomplete(f"{record} is counted {counted} times in the lives of {reservoir}")
            smallest = 1 if may_shrink(sampler, reservoir[0]) else self._definition.size
            is_alive = latest and not lives[reservoir][-1].tombstone
            if is_alive and not smallest <= latest[-1]["size"] <= self._definition.size:
                raise Incomplete(f"{reservoir} still has the size {latest[-1]['size']}")

    def _appended_at(self, record):
        log = (self._sampler.broker.logs | self._inputs)[record.topic, record.partition]
        return next(each.appended_at for each in log.history if each.record is record)
