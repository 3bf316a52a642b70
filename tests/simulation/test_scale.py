"""More windows and more records than a test on real Kafka has time for."""

import json
import math
from collections import defaultdict

import pytest

from kreservoir.core.formats import flush
from kreservoir.core.formats.flush import Flush
from kreservoir.core.formats.record import RecordContent, encode
from tests.simulation.run import running
from tests.simulation.scenario import NAME, plan_of
from tests.simulation.verdict import judge
from tests.simulation.world import EPOCH_S, World
from tests.support.flushes import buckets_by_shard, packed
from tests.support.oracle import Rules
from tests.support.record import Record


@pytest.mark.parametrize("panes", [1, 3])
@pytest.mark.slow
def test_state_stays_flat_over_a_thousand_windows(panes):
    world, rules = World(0), Rules(NAME, size=1, window=100 * panes, slide=100)
    sizes = defaultdict(list)
    with running(world, plan_of(rules), partitions=1, sqlite=True) as sampler:
        broker, names = sampler.broker, sampler.plan.names
        sampler.add_replica()
        for window in range(1010):
            world.sleep(EPOCH_S + window / 10 + 0.05 - world.now)
            for key in (b"steady", b"only in %d" % window):
                broker.append(broker.logs["in", 0], Record(key, b"{}"))
            for topic in (names.state, names.positions):
                broker.logs[topic, 0].compact(math.inf, tombstones=False)
            for topic in names.internal_topics:
                # What lies in an open transaction cannot be compacted yet, and is not state.
                log = broker.logs[topic, 0]
                settled = [each for each in log.messages if each.record.offset < log.stable]
                sizes[topic].append(sum(len(each.value() or b"") for each in settled))
            [replica] = sampler.running
            sizes["store"].append(replica.stats.store_bytes)
            sizes["reservoirs"].append(replica.sampler_stats.reservoirs)
        sampler.wait_until(lambda: sampler.has_published(sampler.end_of_input()), "the last records")
        history = judge(sampler, rules, final_before=EPOCH_S * 1000 + 100_000)

    assert sum(key == b"steady" and snapshots[-1]["final"] for (key, _), snapshots in history.items()) >= 1000
    for what, series in sizes.items():
        # Anything that is left behind by each window would be four times as much by then.
        assert 0 < sum(series[800:1000]) <= 1.5 * sum(series[100:300]), what


def test_counts_and_offsets_above_2_to_the_32_survive_merging_and_a_restart():
    """The first five billion records come as two flushes, made here as scan would have made them."""
    world, half = World(0), 2_500_000_000
    with running(world, plan_of(Rules(NAME, size=4)), partitions=1, sqlite=True) as sampler:
        broker, names = sampler.broker, sampler.plan.names
        source = broker.logs["in", 0]
        body = encode(RecordContent(b"k", b"{}", None, 1), 1000)
        for start in (0, half):
            candidates = [packed(start + n, "in", 0, start + n, body) for n in range(5)]
            [buckets] = buckets_by_shard([(b"k", 0, half, candidates)], 1)
            message = Flush({source.partition: (start, start + half)}, [], {"in": 1}, {}, False, buckets)
            [fragment] = flush.fragments(b"%d" % start, message, 10_000)
            broker.append(broker.logs[names.shuffle, 0], Record(b"%d" % start, fragment))
        source.start = source.end = 2 * half
        broker.append(broker.logs[names.positions, 0], Record(b"next/in/0", b"%d" % source.start))

        sampler.tamper = lambda disk: disk.put_back({})
        sampler.add_replica()
        for _ in range(2):
            broker.append(source, Record(b"k", b"{}"))
            sampler.wait_until(lambda: sampler.has_published(sampler.end_of_input()), "the snapshot")
            [replica] = sampler.running
            replica.stopping = True
            sampler.wait_until(lambda old=replica: old not in sampler.running, "the replica to stop")

    latest = json.loads(broker.committed(names.output)[-1].value)
    assert latest["seen"] == 5_000_000_002
    assert latest["offsets"] == {"in": {"0": [0, 5_000_000_002]}}
    assert [(r["offset"], r["probability"]) for r in latest["records"]] == [
        (offset, 4 / 5_000_000_002) for offset in range(4)
    ]
    assert replica.stats.restored_bytes > 0
