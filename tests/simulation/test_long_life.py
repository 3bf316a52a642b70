"""What a sampler writes, holds and says over a long and uneventful life."""

import json
import math
from contextlib import contextmanager

from kreservoir.core.formats import flush, framing, state
from kreservoir.core.formats.candidate import unpack
from kreservoir.stages.merge.flush_ledger import MAX_GAPS
from tests.simulation.broker import Transaction
from tests.simulation.run import running
from tests.simulation.scenario import NAME, plan_of
from tests.simulation.verdict import judge, open_reservoirs
from tests.simulation.world import World
from tests.support.erasure_audit import audit_lives
from tests.support.flushes import tallies_in
from tests.support.oracle import Rules
from tests.support.record import Record

RULES = Rules(NAME, size=50)


@contextmanager
def living(rules=RULES, trace=None, **plan):
    with running(World(0, trace), plan_of(rules, **plan), partitions=1, sqlite=False) as sampler:
        sampler.add_replica()
        yield sampler


def feed(sampler, count, key=b"k"):
    for _ in range(count):
        sampler.broker.append(sampler.inputs[0], Record(key, b'{"pad":"%b"}' % (b"x" * 50)))


def settle(sampler):
    sampler.wait_until(
        lambda: sampler.positions.offsets.has_merged(sampler.end_of_input()), "the records to be merged", 3000
    )


def restart(sampler):
    [old] = sampler.running
    old.stopping = True
    sampler.wait_until(lambda: sampler.running and old not in sampler.running, "a new replica")


def written(sampler, topic):
    return sampler.broker.committed(f"{NAME}.{topic}")


def snapshots(sampler):
    return [json.loads(each.value) for each in written(sampler, "samples")]


def test_a_change_costs_the_state_topic_a_fraction_of_its_reservoir():
    with living() as sampler:
        feed(sampler, 1000)
        settle(sampler)
        before = len(written(sampler, "state"))
        for _ in range(40):
            feed(sampler, 10)
            settle(sampler)
        rows = [
            each for each in written(sampler, "state")[before:] if each.key[:1] != state.CHECKPOINT_PREFIX
        ]
        judge(sampler, RULES, None)

    whole = len(written(sampler, "samples")[-1].value)
    assert sum(len(each.value or b"") for each in rows) < 40 * whole / 10


def test_a_restarted_replica_sends_only_what_beats_the_thresholds_of_merge():
    with living() as sampler:
        feed(sampler, 2000)
        settle(sampler)
        restart(sampler)
        before = len(written(sampler, "shuffle"))
        feed(sampler, 100)
        settle(sampler)
        judge(sampler, RULES, None)

    flushes = [
        flush.decode_flush(framing.unframe(it.key, it.value, "")[0])
        for it in written(sampler, "shuffle")[before:]
    ]
    tallies = [tally for each in flushes for bucket in each.buckets for tally in tallies_in(bucket.tallies)]
    assert sum(tally[2] for tally in tallies) == 100
    assert (
        sum(len(tally[3]) for tally in tallies) < 15
    )  # About 51 in 2,000 do. Without thresholds, over 50 would.


def test_a_displaced_record_leaves_the_state_within_a_quarter_of_erase_within():
    def stored():
        rows = {each.key: each.value for each in written(sampler, "state")}
        kept, _ = state.read_reservoir(state.reservoir_name(None, bucket, b"k"), rows.get)
        return [unpack(each).offset for each in kept.candidates]

    with living(erase_within_s=400) as sampler:
        feed(sampler, 200)
        settle(sampler)
        bucket = next(each.key[9] for each in written(sampler, "state") if each.key[:1] == state.BASE_PREFIX)
        feed(sampler, 40)
        settle(sampler)
        assert len(stored()) > 51
        sampler.world.sleep(102)

        assert len(stored()) == 51
        assert len(snapshots(sampler)) == len({each["seen"] for each in snapshots(sampler)})


def test_refresh_delays_a_small_change_for_no_longer_than_it_says_across_a_restart():
    with living(refresh_s=60) as sampler:
        feed(sampler, 5000)
        settle(sampler)
        sampler.world.sleep(61)
        assert snapshots(sampler)[-1]["seen"] == 5000

        changed_at = sampler.world.now
        feed(sampler, 1)
        sampler.world.sleep(30)
        restart(sampler)
        sampler.world.sleep(changed_at + 55 - sampler.world.now)
        assert snapshots(sampler)[-1]["seen"] == 5000
        assert not sampler.has_published(sampler.end_of_input())
        sampler.world.sleep(6.5)  # A flush and a commit come on top.
        assert snapshots(sampler)[-1]["seen"] == 5001
        judge(sampler, RULES, None)


def test_refresh_does_not_delay_a_new_key_or_a_sample_that_is_a_tenth_new():
    with living(refresh_s=3600) as sampler:
        feed(sampler, 1, b"new")
        feed(sampler, 100)
        settle(sampler)
        before = snapshots(sampler)[-1]["sequence"]
        feed(sampler, 100)
        settle(sampler)

    latest = {each["key"]: each for each in snapshots(sampler)}
    assert latest["new"]["seen"] == 1
    assert latest["k"]["sequence"] > before
    assert latest["k"]["seen"] > 150


def test_with_ever_new_keys_and_expire_the_state_levels_off():
    sizes = []
    with living(expire_s=20) as sampler:
        for second in range(300):
            feed(sampler, 2, b"key %d" % second)
            feed(sampler, 1, b"steady")
            sampler.world.sleep(1)
            if second % 50 == 49:
                [replica] = sampler.running
                sizes.append((len(open_reservoirs(sampler)), replica.stats.store_bytes))
        settle(sampler)
        lives = audit_lives(RULES, sampler.broker.committed("in"), written(sampler, "samples"))

    assert all(20 <= count <= 28 for count, _ in sizes), sizes
    assert sizes[-1][1] < 1.3 * sizes[1][1]
    assert [life.snapshots[-1]["seen"] for life in lives[b"steady", None]] == [300]
    assert replica.sampler_stats.expired == sum(bool(each[-1].tombstone) for each in lives.values()) > 270


def test_a_key_does_not_expire_while_its_records_wait_in_a_backlog():
    with living(expire_s=20) as sampler:
        feed(sampler, 3)
        settle(sampler)
        sampler.inputs[0].unreadable_until = sampler.world.now + 50
        feed(sampler, 1)
        sampler.world.sleep(49)
        settle(sampler)

    assert snapshots(sampler)[-1]["seen"] == 4


def test_gaps_stay_few_however_often_input_is_lost():
    with living() as sampler:
        log = sampler.inputs[0]
        for _ in range(3 * MAX_GAPS):
            feed(sampler, 1)
            settle(sampler)
            feed(sampler, 2)
            log.delete_before(log.end)
        feed(sampler, 1)
        settle(sampler)

    latest = snapshots(sampler)[-1]
    assert latest["seen"] == 3 * MAX_GAPS + 1
    assert len(latest["gaps"]) == MAX_GAPS
    lost = {offset for offset in range(log.end - 1) if offset % 3}
    assert lost <= {offset for *_, start, stop in latest["gaps"] for offset in range(start, stop)}


def test_a_partition_that_has_lag_and_delivers_nothing_is_named_until_it_moves():
    lines = []
    with living(trace=lines.append) as sampler:
        sampler.world.sleep(100)
        [replica] = sampler.running
        assert replica.sampler_stats.stalled == ()
        sampler.inputs[0].unreadable_until = math.inf
        feed(sampler, 3)
        sampler.world.sleep(200)
        assert replica.sampler_stats.stalled == (("in", 0),)
        assert sum("in[0] has 3 offsets to read after 0" in line for line in lines) == 1

        sampler.inputs[0].unreadable_until = 0
        settle(sampler)
        sampler.world.sleep(3)
        assert replica.sampler_stats.stalled == ()


def test_a_store_is_not_called_rebuilt_when_its_topic_holds_only_aborted_records():
    world = World(0)
    with running(world, plan_of(RULES, interval_s=1000), partitions=1, sqlite=False) as sampler:
        broker, aborted = sampler.broker, Transaction("a replica of the past")
        broker.append(broker.logs[f"{NAME}.state", 0], Record(b"c\0\0", b"never committed"), aborted)
        broker.end(aborted, commit=False)
        sampler.add_replica()
        world.sleep(10)
        broker.group(sampler.plan.names.merge_group).rebalance()
        world.sleep(10)

    assert world.events["a kept store was opened"]
    assert not world.events["log: %s, so it is rebuilt"]
