"""Judging a finished run, from what the broker holds and nothing else."""

import json
import math

from kreservoir.core.formats import state
from tests.simulation.scenario import BIG_KEYS
from tests.support import oracle
from tests.support.audit import Incomplete, Mismatch, audit, audit_records_order, audit_records_topic, covers

RESERVOIR_PREFIXES = (state.BASE_PREFIX, state.HEAD_PREFIX, state.ADDITION_PREFIX)
_LISTING_S = 5
"""A new topic that matches a regular expression goes unnoticed for up to this long, and holds no window."""


def judge(sampler, rules, final_before):
    """Returns each reservoir's snapshots. Windows that start before `final_before` have to be final."""
    broker, names, note = sampler.broker, sampler.plan.names, sampler.world.note
    inputs = sampler.input_by_incarnation()
    records = committed_in(inputs)
    history = audit_output(sampler, rules)
    if names.records:
        audit_records_topic(history, records, broker.committed(names.records))
        if not sampler.began_in_format_1:  # That release wrote the records in order of rank.
            audit_records_order(history, broker.committed(names.records))

    still_open = open_reservoirs(sampler)
    for (key, window), entries in oracle.reservoirs(rules, records).items():
        latest = history.get((key, window), [None])[-1]
        if sampler.plan.final_only and (key, window) in still_open:
            if window < (final_before or -math.inf):
                raise Incomplete(f"key {key!r} has no final snapshot of window {window}")
            continue
        for record in (e.record for e in entries if not (latest and covers(latest, e.record))):
            log = inputs[record.topic, record.partition]
            if record.offset < log.start:
                continue
            if (latest and not latest["final"]) or not _may_be_late(sampler, rules, log, record, window):
                raise Incomplete(f"key {key!r} in window {window} leaves out {record}")
            note("a record was late")
        if latest and window is not None and window < final_before and not latest["final"]:
            raise Incomplete(f"key {key!r} has no final snapshot of window {window}")

    for snapshots in history.values():
        for snapshot in snapshots:
            _judge_snapshot(sampler, inputs, snapshot)
    if any(message.value is None for message in sampler.committed(names.output)):
        note("a snapshot lost a part")
    _judge_state(sampler, history)
    return history


def audit_output(sampler, rules):
    """Check each snapshot against the input. What it may leave out is not judged here."""
    output = sampler.plan.names.output
    return audit(
        rules,
        committed_in(sampler.input_by_incarnation()),
        sampler.committed(output),
        partitions=sampler.broker.topics[output],
        excused=lambda _: True,
        may_shrink=lambda key: may_shrink(sampler, key),
    )


def committed_in(logs):
    return [each.record for log in logs.values() for each in log.history if each.committed]


def may_shrink(sampler, key):
    """Only the key with the large records may get a smaller size, and only if memory is tight."""
    is_tight = sampler.plan.process.budget.reservoir_bytes < 1 << 20
    return is_tight and (key in BIG_KEYS or not sampler.plan.definition.key_by)


def _may_be_late(sampler, rules, log, record, window):
    """Only if its own partition had passed the window, or was silent or still unknown when the clock did."""
    plan = sampler.plan
    if window is None or plan.process.bounded:
        return False
    closes_at = window + rules.window + plan.definition.grace_ms
    if log.partition.topic in sampler.once_refused:
        return True  # No window waits for a paused topic.
    for message in log.history:
        if message.record is record:
            known_by = log.created_at + (
                0 if record.topic == "in" and not sampler.broker.deleted_logs else _LISTING_S
            )
            idle = plan.idle_timeout_s is not None and message.appended_at * 1000 >= closes_at
            return idle or known_by * 1000 >= closes_at
        time = oracle.time_of(rules, message.record) or 0
        if message.committed and closes_at <= time <= sampler.world.now * 1000:
            return True
    raise LookupError(record)


def _judge_snapshot(sampler, inputs, snapshot):
    note = sampler.world.note
    for topic, partition, _, stop in snapshot["gaps"]:
        note("a snapshot listed a gap")
        if stop > inputs[topic, partition].start:
            raise Mismatch(f"a gap in {topic}[{partition}] runs to {stop}, over records that are still there")
    if sampler.plan.final_only and not (snapshot["final"] and snapshot["sequence"] == 1):
        raise Mismatch(f"the window {snapshot['window']} was published before it was final")
    if snapshot["size"] < sampler.plan.definition.size:
        note("a reservoir got a smaller size")
    if len({sampled.get("incarnation") for sampled in snapshot["records"]}) > 1:
        note("a sample held records of two incarnations")
    if snapshot["parts"] > 1:
        note("a snapshot was split")
    if snapshot["final"]:
        note("a window became final")
        if snapshot["published_at"] < snapshot["window"]["end"] + sampler.plan.definition.grace_ms:
            raise Mismatch(f"the window {snapshot['window']} was final at {snapshot['published_at']}")


def _state_rows(sampler):
    return {record.key: record.value for record in sampler.committed(sampler.plan.names.state)}


def open_reservoirs(sampler):
    """Return the reservoirs that still have a row in the state topic, once it is compacted."""
    keys = [
        key for key, value in _state_rows(sampler).items() if value and key.startswith(RESERVOIR_PREFIXES)
    ]
    return {state.parse_name(key[:-2])[::-1] for key in keys}


def _judge_state(sampler, history):
    """The state topic holds the open reservoirs and no others."""
    stored, note = open_reservoirs(sampler), sampler.world.note
    unfinished = {reservoir for reservoir, snapshots in history.items() if not snapshots[-1]["final"]}
    if differing := stored & history.keys() if sampler.plan.final_only else stored ^ unfinished:
        raise Mismatch(f"the state topic and the snapshots disagree on whether {differing} are open")
    for key in _state_rows(sampler):
        if key.startswith(state.ADDITION_PREFIX):
            note("new candidates were written beside a base")
        elif not key.endswith(state.FIRST_PART):
            note("a state record was split")
    if any(json.loads(table) for table in sampler.positions.thresholds.encoded.values()):
        note("thresholds were handed over")
