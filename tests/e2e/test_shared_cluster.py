"""On a shared cluster something is always odd. It must hurt only the record, key or topic concerned."""

import json
import sys
import time
from collections import Counter

import pytest
from confluent_kafka.admin import NewTopic

import kreservoir as library
from tests.e2e.sampler import IMPATIENT, Sampler, as_json, finals, orders, seen
from tests.support.broker import Cluster
from tests.support.kafka import Kafka, unique
from tests.support.oracle import Rules, hash_of
from tests.support.record import Record
from tests.support.release import CURRENT, release

DAY_MS = 86_400_000


def again(records, topic, incarnation=1):
    """Name the records of a re-created topic as the oracle needs them."""
    return [
        each._replace(topic=f"{topic}#{incarnation}") if each.topic == topic else each for each in records
    ]


def compacted(kafka, topic):
    """What a topic holds once it is compacted, and its tombstones have gone."""
    last = {(each.partition, each.key): each.value for each in kafka.read(topic)}
    return b"".join(filter(None, last.values()))


def shown(sampler):
    return {each["key"]: each for each in map(json.loads, sampler.command("show").stdout.splitlines())}


def test_wildcard_samplers_read_neither_each_others_snapshots_nor_records(make_sampler, kafka):
    team = unique("team")
    topic = kafka.create_topic(f"{team}-orders")
    kafka.create_topic(f"{team}-noise")
    flags = ("-t", f"^{team}", "--exclude-topic", f"^{team}-no")
    plain = make_sampler(*flags, topics=[topic], name=f"{team}-a", key_by=("topic",))
    own_topics = (
        f"--output-topic={team}-out",
        f"--records-topic={team}-rows",
        "--grace=0s",
        "--idle-timeout=1s",
    )
    custom = make_sampler(
        *flags, *own_topics, topics=[topic], name=f"{team}-b", key_by=("topic",), window=1000
    )
    custom.output = f"{team}-out"
    replicas = [plain.start(), custom.start()]
    for replica in replicas:
        replica.wait_until_ready()
    for name in (topic, f"{team}-noise"):
        kafka.produce(name, [Record(b"k", b"v")])
    plain.wait_until_exact()
    custom.wait_until_exact(until=finals)
    time.sleep(7)  # Each lists the topics again, and would then read the other's.

    assert kafka.read(f"{team}-rows")
    assert [replica.metric("records_consumed_total") for replica in replicas] == [1, 1]
    assert len(kafka.snapshots(plain.output)) == 1
    findings = map(json.loads, plain.command("check", *plain.flags).stdout.splitlines())
    assert [each["subject"] for each in findings if each["subject"].startswith("input")] == [f"input {topic}"]

    mistyped = plain.command("check", *plain.flags, f"--exclude-topic={team}-ordrs").stdout
    assert "names no topic that exists; did you mean" in mistyped
    mistyped = plain.command("check", *plain.flags, f"--exclude-topic=^{team}-ordrs").stdout
    assert "-ordrs matches no topic that exists" in mistyped
    assert "removes every topic" not in mistyped
    too_wide = plain.command("check", *plain.flags, f"--exclude-topic=^{team}.*").stdout
    assert "--exclude-topic removes every topic that --topic matches" in too_wide

    chained = make_sampler(topics=[plain.output], key_by=("topic",))
    chained.run_to_end()
    assert seen(chained.audit()) == {(plain.output.encode(), None): 1}


@pytest.mark.parametrize("running", [False, True], ids=["stopped", "running"])
def test_one_recreated_topic_of_thirty_is_read_anew_and_every_count_is_kept(make_sampler, kafka, running):
    team = unique("team")
    topics = [kafka.create_topic(f"{team}-{number}", partitions=1) for number in range(30)]
    sampler = make_sampler("-t", f"^{team}", topics=topics, key_by=("topic",), size=20)
    for topic in topics:
        kafka.produce(topic, orders(30))
    if running:
        replica = sampler.start()
        sampler.wait_until_exact()
    else:
        sampler.run_to_end()

    old = kafka.read(topics[0])
    kafka.delete_topic(topics[0])
    kafka.create_topic(topics[0], partitions=1)
    for topic in topics[:2]:
        kafka.produce(topic, orders(40, seed=1))  # Longer than before, so that no offset is out of range.
    records = old + again(kafka.read(*topics), topics[0])
    if running:
        history = sampler.wait_until_exact(records=records)
        sampler.wait_for_metric("partitions_restarted_total", 1, topic=topics[0])
        log = replica.log
    else:
        log = sampler.run_to_end().stderr
        history = sampler.audit(records)

    assert Counter(seen(history).values()) == {70: 2, 30: 28}
    assert log.count(f"{topics[0]} was deleted and created again") == 1
    assert "reset" not in log
    snapshot = shown(sampler)[topics[0]]
    assert {(it["topic"], it.get("incarnation", 0)) for it in snapshot["records"]} == {
        (topics[0], 0),
        (topics[0], 1),
    }
    assert [snapshot["offsets"][name] for name in (f"{topics[0]}#0", topics[0])] == [
        {"0": [0, 30]},
        {"0": [0, 40]},
    ]
    verdict = sampler.command("verify", status=1).stderr
    assert "29 of the 30 snapshots equal the input" in verdict
    assert f"1 of the samples cannot be verified: the topic {topics[0]} has been re-created" in verdict


def test_windows_from_before_and_after_a_recreation_merge_exactly(make_sampler, kafka):
    sampler = make_sampler(partitions=1, window=DAY_MS, size=10)
    for day in (0, 1):
        if day:
            kafka.delete_topic(sampler.topic)
            kafka.create_topic(sampler.topic, partitions=1)
        sampler.feed([Record(b"k", b"v", timestamp=(19_000 + day) * DAY_MS)] * 50)
        sampler.run_to_end()
    merged = library.merge(library.latest(kafka.bootstrap, sampler.name))

    ranks = {
        (incarnation, offset): hash_of(sampler.name, f"{sampler.topic}{suffix}", 0, offset)
        for incarnation, suffix in enumerate(["", "#1"])
        for offset in range(50)
    }
    assert [(each.incarnation, each.offset) for each in merged.records] == sorted(ranks, key=ranks.get)[:10]
    assert merged.offsets == {sampler.topic: {0: (0, 50)}, f"{sampler.topic}#0": {0: (0, 50)}}


def test_a_named_topic_that_is_deleted_is_paused_even_across_a_restart(make_sampler, kafka):
    sampler = make_sampler(topics=[kafka.create_topic(), gone := kafka.create_topic()])
    kafka.produce(gone, orders(30))
    old = kafka.read(gone)
    replica = sampler.start()
    sampler.wait_until_exact()
    kafka.delete_topic(gone)
    sampler.wait_for_metric("topic_paused", 1, topic=gone)
    replica.stop()
    assert replica.log.count(f"{gone} is paused") == 1
    assert gone in sampler.run_to_end(status=1).stderr
    assert "paused" in sampler.command("check", *sampler.flags).stdout
    assert json.loads(sampler.command("list").stdout)["inputs"] == [sampler.topic]

    sampler.start()
    sampler.feed(orders(50))
    sampler.wait_until_exact(records=old + kafka.read(sampler.topic))
    kafka.create_topic(gone, partitions=1)
    kafka.produce(gone, orders(7))
    history = sampler.wait_until_exact(records=old + again(kafka.read(*sampler.topics), gone))
    assert sum(seen(history).values()) == 87


@pytest.mark.usefixtures("kafka_jars")
def test_a_topic_without_a_leader_holds_up_no_other(tmp_path):
    with Cluster(tmp_path, brokers=3) as cluster:
        kafka = Kafka(cluster.bootstrap, {"log_level": 0})
        victim = max(kafka.admin.list_topics(timeout=30).brokers)
        kafka.admin.create_topics([NewTopic("fragile", 1, replica_assignment=[[victim]])])["fragile"].result()
        topics = [kafka.create_topic(partitions=1), "fragile"]
        with Sampler(kafka, Rules(unique("s"), size=5), topics, tmp_path, *IMPATIENT) as sampler:
            kafka.produce("fragile", orders(20))
            old = kafka.read("fragile")
            replica = sampler.start()
            sampler.wait_until_exact()
            cluster.brokers[-1].stop()
            sampler.feed(orders(50))
            sampler.wait_until_exact(records=old + kafka.read(sampler.topic))
            replica.stop()

            sampler.start()
            sampler.feed(orders(50))
            sampler.wait_until_exact(records=old + kafka.read(sampler.topic))
            assert sampler.replicas[-1].metric("consumer_lag_records", topic="fragile") > 0


WITH_A_MOVABLE_CLOCK = """
import os, runpy, sys, time
flag, true_time = sys.argv.pop(1), time.time
time.time = lambda: true_time() + 86_400 * os.path.exists(flag)
runpy.run_module("kreservoir", run_name="__main__")
"""


@pytest.mark.parametrize("from_the_start", [False, True], ids=["jumps", "starts-wrong"])
def test_a_wall_clock_that_is_a_day_ahead_drops_no_record_and_expires_no_key(
    make_sampler, tmp_path, from_the_start
):
    flag = tmp_path / "ahead"
    command = (sys.executable, "-c", WITH_A_MOVABLE_CLOCK, str(flag))
    samplers = [make_sampler("--idle-timeout=1s", window=60_000), make_sampler("--expire=1h")]
    for sampler in samplers:
        sampler.feed(orders(30))
        sampler.run_to_end()
    if from_the_start:
        flag.touch()
    replicas = [sampler.start(command=command).wait_until_ready() for sampler in samplers]
    flag.touch()
    time.sleep(7)
    assert [round(replica.metric("clock_skew_seconds"), -2) for replica in replicas] == [86_400] * 2
    flag.unlink()

    for sampler, replica in zip(samplers, replicas, strict=True):
        sampler.feed(orders(30))
        assert sum(seen(sampler.wait_until_exact()).values()) == 60
        assert replica.log.count("this host's clock is") == 1
        assert "Invalid timestamp" not in replica.log


def test_records_from_the_future_are_named_and_counted_and_can_be_kept_out(make_sampler, kafka):
    now_ms, wild = int(time.time() * 1000), range(1500, 30_000, 3000)
    times = [2_903_299_200_000 if offset in wild else now_ms - 30_000 + offset for offset in range(30_000)]
    topic = kafka.create_topic(partitions=1)
    kafka.produce(topic, [Record(b"k", as_json(at=at)) for at in times])
    rules = {"topics": [topic], "half_life": 3_600_000, "time_by": "value:at", "size": 10}

    warned = make_sampler(**rules)
    replica = warned.start().wait_until_ready()
    warned.wait_for_metric("future_records_total", 10, topic=topic)
    assert all(f"offset {offset} of {topic}[0]" in replica.log for offset in wild)
    assert "--max-time-ahead" in replica.log

    guarded = make_sampler("--max-time-ahead=1h", **rules)
    guarded.start().wait_until_ready()
    history = guarded.wait_until_exact(
        records=[each for each in kafka.read(topic) if each.offset not in wild]
    )
    assert seen(history) == {(b"k", None): 29_990}
    guarded.wait_for_metric("records_skipped_total", 10, reason="future")
    guarded.command("verify")


@pytest.mark.parametrize("window", [None, DAY_MS], ids=["all-time", "windowed"])
@pytest.mark.parametrize("earlier", [CURRENT, 2], ids=["current", "format-2"])
def test_erasure_reaches_every_partition_of_an_output_that_has_grown(make_sampler, kafka, window, earlier):
    def publish(day, command):
        users = [
            Record(b"u%d" % n, as_json(user="ann"), timestamp=(19_000 + day) * DAY_MS) for n in range(12)
        ]
        sampler.feed(users)
        sampler.run_to_end(command=command)

    command = (CURRENT if earlier is CURRENT else release(earlier)).command
    sampler = make_sampler("--grace=0s", "--idle-timeout=never", partitions=1, window=window)
    publish(0, command)
    kafka.add_partitions(sampler.output, 7)
    for day in (0, 1):
        publish(day, command)
    kafka.add_partitions(sampler.output, 11)
    publish(1, command)

    sampler.start().wait_until_ready()
    for rule in ("--key=u0", "value:user=ann"):
        sampler.command("forget", rule, "--yes")
    left = compacted(kafka, sampler.output)
    assert (b'"u0"' in left, b'"ann"' in left) == (False, False)
    counts = Counter()
    for snapshot in library.latest(kafka.bootstrap, sampler.name):
        counts[snapshot.key] += snapshot.seen
    assert counts == {f"u{n}": 4 for n in range(1, 12)}
    assert sum(json.loads(line)["seen"] for line in sampler.command("show", "u5").stdout.splitlines()) == 4


def test_a_record_that_is_too_costly_to_mask_is_named_counted_once_and_withheld(make_sampler):
    sampler = make_sampler("--redact=value:..email", partitions=1)
    sampler.feed(
        [Record(b"k", as_json(email="a@example.com", numbers=[0] * count)) for count in (1, 250_000, 1)]
    )
    replica = sampler.start()
    sampler.wait_for_metric("snapshots_published_total", 1)

    assert replica.metric("limits_reached_total", limit="mask_work") == 1
    assert f"offset 1 of {sampler.topic}[0], of the key 'k'" in replica.log
    assert [each["offset"] for each in shown(sampler)["k"]["records"] if each.get("withheld")] == [1]


def test_a_record_is_stored_twice_only_for_a_records_topic(make_sampler, kafka):
    sampler = make_sampler("--grace=0s", partitions=1, window=DAY_MS)
    pretty = Record(b"k", b'{\n"marker": 1}', timestamp=19_000 * DAY_MS)
    sampler.feed([pretty])
    sampler.run_to_end()
    assert compacted(kafka, f"{sampler.name}.state").count(b"marker") == 1

    sampler.feed([pretty, *[pretty._replace(timestamp=19_001 * DAY_MS)] * 2])
    sampler.start(f"--records-topic={sampler.name}.records")
    sampler.wait_for_metric("records_left_out_total", 1)
    assert [each.value for each in kafka.read(f"{sampler.name}.records")] == [pretty.value]
