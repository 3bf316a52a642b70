"""Trouble stays as small as its cause: one clock, topic, key or store does not hurt the rest."""

import json
import math
from dataclasses import replace

import pytest
from msgspec.structs import replace as replace_fields

from kreservoir.core.errors import Aborted
from kreservoir.core.formats import state
from kreservoir.core.privacy.redactor import Redactor
from kreservoir.stages.merge import amender
from kreservoir.stages.merge.flush_ledger import FORMER_INPUT_MS
from kreservoir.stages.stage import STUCK_AFTER_S
from tests.simulation.clients import FakeWriter
from tests.simulation.run import running
from tests.simulation.scenario import NAME, ROOMY, plan_of
from tests.simulation.test_long_life import feed, living, restart, snapshots, written
from tests.simulation.verdict import judge, open_reservoirs
from tests.simulation.world import World
from tests.support.erasure_audit import audit_lives
from tests.support.oracle import Rules
from tests.support.record import Record

DAY_S = 86_400
ALL_TIME, WINDOWED = Rules(NAME, size=50), Rules(NAME, size=50, window=60_000)


def send(sampler, topic, count=1, key=b"k", value=b"{}", partition=0):
    for _ in range(count):
        sampler.broker.append(sampler.broker.logs[topic, partition], Record(key, value))


def settle(sampler, *topics):
    end_offsets = sampler.end_of_input(topics or None)
    sampler.wait_until(lambda: sampler.has_published(end_offsets) and sampler.at_rest(), "the snapshots", 300)


def latest(sampler, key="k"):
    return [each for each in map(json.loads, filter(None, values(sampler))) if each["key"] == key][-1]


def values(sampler):
    return [each.value for each in written(sampler, "samples")]


def count(lines, text):
    return sum(text in line for line in lines)


def apply(sampler, write):
    revision = sampler.record(write)
    sampler.wait_until(lambda: sampler.positions.offsets.applied_revision() >= revision, "the policy", 3000)


def forget(sampler, key=None, value=None):
    redactor = Redactor(sampler.plan.definition, salt=sampler.positions.policy.salt)
    rule = redactor.rule_for_value(value) if value else redactor.rule_for_keys([key])
    apply(sampler, sampler.positions.policy_log.write_rule(rule))


def compacted(sampler):
    """What the output topic holds once it is compacted, and its tombstones have gone."""
    last = {(each.partition, each.key): each.value for each in written(sampler, "samples")}
    return [value for value in last.values() if value]


# Clocks


def set_the_clock_a_day_ahead(sampler, from_the_start):
    if from_the_start:
        sampler.prepare = lambda process: setattr(process, "skew_s", DAY_S)
        restart(sampler)
    sampler.running[0].skew_s = DAY_S
    sampler.world.sleep(7)
    assert round(sampler.running[0].stats.clock_skew_seconds) == DAY_S
    sampler.running[0].skew_s = 0


@pytest.mark.parametrize("from_the_start", [False, True])
@pytest.mark.parametrize("records_before", [0, 1])
def test_a_wall_clock_that_is_a_day_ahead_closes_no_window(from_the_start, records_before):
    lines = []
    with living(WINDOWED, lines.append, idle_timeout_s=2, grace_ms=5000) as sampler:
        feed(sampler, records_before)
        sampler.world.sleep(5)
        set_the_clock_a_day_ahead(sampler, from_the_start)
        feed(sampler, 10)
        settle(sampler)

    assert latest(sampler)["seen"] == records_before + 10
    assert count(lines, "clock is 1d ahead") == 1


@pytest.mark.parametrize("from_the_start", [False, True])
def test_a_wall_clock_that_is_a_day_ahead_neither_expires_a_key_nor_keeps_it_longer(from_the_start):
    with living(expire_s=100) as sampler:
        feed(sampler, 1)
        sampler.world.sleep(5)
        set_the_clock_a_day_ahead(sampler, from_the_start)
        feed(sampler, 1, b"other")
        sampler.world.sleep(60)
        assert len(open_reservoirs(sampler)) == 2
        sampler.wait_until(lambda: not open_reservoirs(sampler), "both keys to expire", 70)


def test_late_records_are_logged_whenever_their_number_has_doubled():
    lines = []
    with living(WINDOWED, lines.append) as sampler:
        feed(sampler, 1)
        for _ in range(8):
            settle(sampler)
            sampler.broker.append(sampler.inputs[0], Record(b"k", b"{}", timestamp=1_600_000_000_000))
        settle(sampler)

    assert [line.rpartition(": ")[2] for line in lines if "Skipped as late" in line] == [
        "1.",
        "2.",
        "4.",
        "8.",
    ]


# Topics


def test_topics_that_a_pattern_no_longer_matches_leave_the_snapshots_and_their_records_stay():
    with living(topics=("^in.*",), interval_s=5) as sampler:
        for number in range(3):
            sampler.broker.grow(topic := f"in-{number}", 2)
            send(sampler, topic, 2)
            settle(sampler)
            sampler.broker.delete_topic(topic)
        send(sampler, "in")
        sampler.world.sleep(20)
        judge(sampler, ALL_TIME, None)
        assert (len(latest(sampler)["offsets"]), latest(sampler).get("partial_offsets")) == (4, None)

        send(sampler, "in")
        settle(sampler)
        sampler.world.sleep(FORMER_INPUT_MS / 1000)
        send(sampler, "in")
        send(sampler, "in", key=b"new")
        settle(sampler)

    old, new = latest(sampler), latest(sampler, "new")
    assert old["offsets"] == new["offsets"] == {"in": {"0": [0, 4]}}
    assert (old["seen"], len(old["records"]), old["partial_offsets"]) == (9, 9, True)
    assert "partial_offsets" not in new
    assert sampler.positions.offsets.shards[0].published.keys() == {("in", 0)}


def test_a_partition_that_loses_records_goes_on_from_its_end_in_a_new_incarnation():
    lines = []
    with living(trace=lines.append) as sampler:
        send(sampler, "in", 10)
        settle(sampler)
        log = sampler.inputs[0]
        log.end, log.messages = 6, log.messages[:6]
        sampler.world.sleep(5)
        send(sampler, "in", 7)
        settle(sampler)

    snapshot = latest(sampler)
    assert (snapshot["seen"], snapshot["incarnations"]) == (17, {"in": {"0": 1}})
    assert snapshot["offsets"] == {"in": {"0": [6, 13]}, "in#0": {"0": [0, 10]}}
    assert count(lines, "in[0] was read up to offset 10, but now ends before that") == 1
    assert sampler.running[0].sampler_stats.restarted == {"in": 1}


@pytest.mark.parametrize("trouble", ["refused", "deleted"])
def test_a_topic_in_trouble_is_named_once_holds_no_window_and_resumes_by_itself(trouble, caplog):
    caplog.set_level("INFO", "kreservoir")
    lines = []
    with living(WINDOWED, lines.append, topics=("in", "in2"), idle_timeout_s=60) as sampler:
        broker = sampler.broker
        broker.grow("in2", 1)
        send(sampler, "in2")
        settle(sampler)
        stats = sampler.running[0].sampler_stats
        broker.refused.add("in2") if trouble == "refused" else broker.delete_topic("in2")
        send(sampler, "in")
        sampler.world.sleep(2 * FORMER_INPUT_MS / 1000)
        assert stats.paused == {"in": False, "in2": True}
        assert not open_reservoirs(sampler)

        broker.refused.clear() if trouble == "refused" else broker.grow("in2", 1)
        send(sampler, "in2", 3)
        settle(sampler)
        sampler.world.sleep(3)

    assert (latest(sampler)["seen"], stats.paused["in2"]) == (3, False)
    assert latest(sampler)["offsets"]["in2"] == {"0": [0, 4 if trouble == "refused" else 3]}
    assert count(lines, "in2 is paused") == count(lines, "so it is no longer paused") == 1


def test_a_partition_without_a_leader_is_reported_as_stalled_and_the_others_go_on():
    with living(topics=("^in.*",)) as sampler:
        sampler.broker.grow("in2", 1)
        settle(sampler)
        sampler.broker.leaderless.add(("in2", 0))
        send(sampler, "in", 3)
        sampler.world.sleep(STUCK_AFTER_S + 100)

    [replica] = sampler.running
    assert (latest(sampler)["seen"], replica.sampler_stats.stalled, replica.stats.scan.stuck) == (
        3,
        (("in2", 0),),
        None,
    )


def test_topics_that_come_and_go_do_not_keep_a_silent_partition_from_becoming_idle():
    with living(WINDOWED, topics=("^in.*",), idle_timeout_s=60) as sampler:
        feed(sampler, 1)
        for _ in range(10):
            sampler.world.sleep(20)
            sampler.broker.group(sampler.plan.names.scan_group).rebalance()

    assert latest(sampler)["final"]


# Keys


def test_a_key_that_outgrows_its_memory_gets_a_smaller_size_and_no_other_key_does():
    lines = []
    with living(trace=lines.append, budget=replace(ROOMY, reservoir_bytes=20_000)) as sampler:
        for _ in range(3):
            send(sampler, "in", 40, b"big", b"x" * 1000)
            send(sampler, "in", 40)
            settle(sampler)
            restart(sampler)
        judge(sampler, ALL_TIME, None)

    assert (latest(sampler, "big")["size"], latest(sampler, "big")["seen"]) == (11, 120)
    assert latest(sampler)["size"] == 50
    assert count(lines, "the key 'big' outgrew") == 1


def test_a_slow_mask_is_applied_outside_transactions_while_other_shards_publish(monkeypatch):
    def slowly(self, candidates):
        sampler.world.sleep(0.02 * len(candidates))
        return redact_candidates(self, candidates)

    def trickle():
        while True:
            send(sampler, "in", key=b"d")
            sampler.world.sleep(1)

    redact_candidates, rules = Redactor.redact_candidates, Rules(NAME, size=2000)
    with living(rules, shards=2, budget=replace(ROOMY, chunk_bytes=5000)) as sampler:
        send(sampler, "in", 2000, b"a", b'{"user":"ann"}')
        settle(sampler)
        monkeypatch.setattr(Redactor, "redact_candidates", slowly)
        began_ms, timeouts = sampler.world.now * 1000, sampler.world.events["a transaction timed out"]
        sampler.world.spawn(trickle)
        forget(sampler, value="value:user=ann")

    done_ms = latest(sampler, "a")["published_at"]
    meanwhile = [each for each in snapshots(sampler) if began_ms < each["published_at"] < done_ms]
    assert done_ms - began_ms > 40_000
    assert len(meanwhile) > 10
    assert sampler.world.events["a transaction timed out"] == timeouts
    assert b"ann" not in b"".join(compacted(sampler))


def test_keys_that_begin_after_an_expiry_share_their_start_offsets_until_the_last_has_gone():
    def live_rows(prefix):
        rows = {each.key: each.value for each in written(sampler, "state")}
        return [value for key, value in rows.items() if value and key.startswith(prefix)]

    with running(World(0), plan_of(ALL_TIME, expire_s=60), partitions=100, sqlite=False) as sampler:
        sampler.add_replica()
        for name in (b"first", b"second"):
            for number in range(20):
                send(sampler, "in", key=b"%b %d" % (name, number), partition=number)
                sampler.world.sleep(0.2)
            settle(sampler)
            assert max(map(len, live_rows(state.BASE_PREFIX))) < 300
            assert len(live_rows(state.START_OFFSETS_PREFIX)) == (name == b"second")
            sampler.wait_until(
                lambda: not open_reservoirs(sampler) and sampler.at_rest(), "the keys to expire"
            )

        assert not live_rows(state.START_OFFSETS_PREFIX)
        audit_lives(ALL_TIME, sampler.broker.committed("in"), written(sampler, "samples"))


def test_a_smaller_size_reaches_the_open_windows_and_leaves_the_final_ones():
    with living(WINDOWED) as sampler:
        for _ in range(2):
            feed(sampler, 60)
            sampler.world.sleep(61)
        definition = replace_fields(sampler.plan.definition, size=5)
        apply(sampler, sampler.positions.policy_log.write_definition("smaller", definition))

    assert {(it["final"], it["size"]) for it in map(json.loads, compacted(sampler))} == {
        (True, 50),
        (False, 5),
    }


# The output topic


@pytest.mark.parametrize("rules", [ALL_TIME, WINDOWED], ids=["all-time", "windowed"])
def test_erasure_reaches_every_snapshot_after_the_output_has_gained_partitions(rules):
    with living(rules) as sampler:
        for partitions in (1, 3, 7):
            sampler.broker.grow(f"{NAME}.samples", partitions)
            for number in range(6):
                send(sampler, "in", key=b"u%d" % number, value=b'{"user":"ann"}')
            send(sampler, "in", key=b"new with %d" % partitions)
            sampler.world.sleep(35)
        forget(sampler, key=b"u0")
        forget(sampler, value="value:user=ann")

    assert {each.partition for each in written(sampler, "samples")} != {0}
    assert b"u1" in (left := b"".join(compacted(sampler)))
    assert b"u0" not in left
    assert b"ann" not in left


def test_more_superseded_snapshots_than_fit_in_memory_are_amended_in_shares(monkeypatch):
    def note_size(self, *arguments):
        note_superseded(self, *arguments)
        sizes.append(len(self._superseded_at))

    sizes, note_superseded = [], amender.FinalSnapshotAmender._note_superseded
    monkeypatch.setattr(amender, "MAX_SUPERSEDED", 8)
    monkeypatch.setattr(amender.FinalSnapshotAmender, "_note_superseded", note_size)
    with living(WINDOWED, idle_timeout_s=1, budget=replace(ROOMY, message_bytes=700)) as sampler:
        for number in range(40):
            for user in (b"ann", b"bob", b"eve"):
                send(sampler, "in", key=b"u%d" % number, value=b'{"user":"%b"}' % user)
        sampler.world.sleep(70)
        for user in ("ann", "bob"):
            forget(sampler, value=f"value:user={user}")
        lives = audit_lives(WINDOWED, sampler.broker.committed("in"), written(sampler, "samples"))

    left = b"".join(compacted(sampler))
    assert (left.count(b"ann"), left.count(b"bob"), left.count(b"eve")) == (0, 0, 40)
    assert all(life.snapshots[-1]["parts"] > 1 for [life] in lives.values())
    assert 0 < max(sizes) <= 9


# The store and the health check


def test_a_store_that_was_never_told_its_offset_is_rebuilt_after_compaction(monkeypatch):
    commit = FakeWriter.commit
    monkeypatch.setattr(FakeWriter, "commit", lambda *arguments: [None for _ in commit(*arguments)])
    with living(WINDOWED, idle_timeout_s=1) as sampler:
        feed(sampler, 3)
        settle(sampler)
        [disk] = sampler.disks
        image = disk.image()
        sampler.world.sleep(70)  # The window closes, so the state topic gets a tombstone for its reservoir.

        def lose_the_tombstone(disk):
            disk.put_back(image)
            sampler.broker.logs[f"{NAME}.state", 0].compact(math.inf, tombstones=False)

        sampler.tamper = lose_the_tombstone
        restart(sampler)
        feed(sampler, 1)
        settle(sampler)
        judge(sampler, WINDOWED, -math.inf)

    assert sampler.world.events["log: %s, so it is rebuilt"] == 1


def test_a_stage_whose_transactions_keep_aborting_is_stuck_until_one_commits(monkeypatch):
    def refuse_snapshots(self, writes):
        if any(write.topic.endswith(".samples") for write in writes):
            raise Aborted("too few replicas are in sync")
        send_writes(self, writes)

    send_writes = FakeWriter.send
    with living() as sampler, monkeypatch.context() as patch:
        patch.setattr(FakeWriter, "send", refuse_snapshots)
        feed(sampler, 1)
        sampler.world.sleep(STUCK_AFTER_S - 10)
        stats = sampler.running[0].stats
        assert stats.merge.stuck is None
        sampler.world.sleep(30)
        assert (stats.scan.stuck, stats.merge.stuck) == (
            None,
            "its transactions keep aborting: too few replicas are in sync",
        )

        patch.undo()
        settle(sampler)
        sampler.world.sleep(1)
        assert stats.merge.stuck is None


@pytest.mark.parametrize(("topic", "stage"), [("in", "scan"), (f"{NAME}.state", "merge")])
def test_a_stage_that_gets_none_of_the_records_that_it_needs_is_stuck(topic, stage):
    with living() as sampler:
        feed(sampler, 1)
        settle(sampler)
        sampler.broker.logs[topic, 0].unreadable_until = math.inf
        sampler.tamper = lambda disk: disk.put_back({})
        restart(sampler)
        feed(sampler, 1)
        sampler.world.sleep(STUCK_AFTER_S + 100)
        stuck = getattr(sampler.running[0].stats, stage).stuck

    assert f"{topic}[0]" in stuck


def test_an_outage_or_an_idle_topic_is_not_a_lack_of_progress():
    with living() as sampler:
        sampler.world.sleep(2 * STUCK_AFTER_S)
        [replica] = sampler.running
        feed(sampler, 1)
        sampler.world.sleep(0.5)
        replica.cut(2 * STUCK_AFTER_S)
        sampler.world.sleep(2 * STUCK_AFTER_S + 30)

    assert latest(sampler)["seen"] == 1
    assert not [event for event in sampler.world.events if "no progress" in event]
