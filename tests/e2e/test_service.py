"""Starting, stopping and sharing the work, and the topics on both sides."""

import json

import pytest

from tests.e2e.sampler import orders, seen
from tests.support.broker import free_port
from tests.support.kafka import unique
from tests.support.process import kreservoir
from tests.support.record import Record
from tests.support.waiting import wait_for


def test_a_restart_goes_on_from_the_state_topic_and_publishes_only_what_changed(sampler):
    sampler.feed(orders(2000))
    sampler.run_to_end()
    before = sampler.audit()
    sampler.run_to_end()
    assert sampler.audit() == before

    sampler.feed([Record(b"tenant-3", b"again")] * 500)
    sampler.run_to_end()
    after = sampler.audit()
    assert [reservoir for reservoir in after if after[reservoir] != before[reservoir]] == [
        (b"tenant-3", None)
    ]


def test_an_empty_topic_ends_at_once_with_nothing_published(sampler, kafka):
    sampler.run_to_end()
    assert kafka.read(sampler.output) == []


def test_two_replicas_share_the_work(sampler):
    replicas = [sampler.start(), sampler.start()]
    for replica in replicas:
        replica.wait_until_ready()
    wait_for(
        lambda: all(r.metric("assigned_partitions", stage=s) for r in replicas for s in ("scan", "merge")),
        "both replicas to have work",
    )
    for seed in range(3):
        sampler.feed(orders(2000, keys=40, seed=seed))
        sampler.wait_until_exact()

    sampler.wait_for_metric("records_consumed_total", 6000, topic=sampler.topic)
    sampler.wait_for_metric("reservoirs", 40)
    assert all(r.metric("records_consumed_total") and r.metric("snapshots_published_total") for r in replicas)


def test_two_replicas_with_exit_at_end_both_wait_for_every_shard(sampler):
    sampler.feed(orders(5000, keys=40))
    replicas = [sampler.start("-e"), sampler.start("-e")]
    wait_for(
        lambda: not all(replica.alive for replica in replicas), "the first replica to exit", every_s=0.02
    )
    assert sum(seen(sampler.audit()).values()) == 5000
    for replica in replicas:
        replica.wait_for_exit()


def test_sigterm_commits_what_was_read_and_leaves_both_groups(sampler, kafka):
    sampler.feed(orders(3))
    replica = sampler.start("--interval=1h").wait_until_ready()
    sampler.feed(orders(900))
    # Lag is known only once the partitions have been fetched, so zero must hold for a few scrapes.
    calm = iter(range(10, -1, -1))
    wait_for(lambda: replica.metric("consumer_lag_records") == 0 and not next(calm), "the input to be read")
    replica.stop()

    groups = [f"{sampler.name}.scan", f"{sampler.name}.merge"]
    assert [g.result().members for g in kafka.admin.describe_consumer_groups(groups).values()] == [[], []]
    assert kafka.committed(groups[0], sampler.topic) == kafka.ends(sampler.topic)
    sampler.run_to_end()
    assert sum(seen(sampler.audit()).values()) == 903


def test_a_replica_reports_health_and_metrics_and_logs_json(sampler):
    replica = sampler.start().wait_until_ready()
    sampler.feed(orders(700))
    history = sampler.wait_until_exact()

    assert replica.get("/healthz")[0] == 200
    sampler.wait_for_metric("records_consumed_total", 700, topic=sampler.topic)
    sampler.wait_for_metric("snapshots_published_total", sum(map(len, history.values())))
    wait_for(lambda: replica.metric("consumer_lag_records", topic=sampler.topic) == 0, "no lag")
    assert "tenant-" not in replica.get("/metrics")[1]
    for topic in (sampler.output, f"{sampler.name}.state", f"{sampler.name}.shuffle"):
        assert replica.metric("written_bytes_total", topic=topic) > 0
    written = sum(len(each.key) + len(each.value) for each in sampler.kafka.read(sampler.output))
    sampler.wait_for_metric("written_bytes_total", written, topic=sampler.output)
    replica.stop()
    assert replica.log.count(f"caught up. Snapshots go to the topic {sampler.output}, every 1s.") == 1
    assert {type(json.loads(line)) for line in replica.log.splitlines()} == {dict}
    assert "tenant-" not in replica.log


def test_settings_come_from_flags_then_the_environment_then_a_file(sampler, kafka, tmp_path):
    config = tmp_path / "sampler.toml"
    config.write_text(f'topic = ["{sampler.topic}"]\nname = "beaten"\nsize = 1\nlisten = "127.0.0.1:0"\n')
    env = {"BOOTSTRAP_SERVER": kafka.bootstrap, "NAME": sampler.name, "SIZE": "2", "EXIT_AT_END": "true"}
    sampler.feed(orders(300))
    kreservoir("run", "--config", config, "--size=5", env={f"KRESERVOIR_{k}": v for k, v in env.items()})

    assert len(sampler.audit()) == 7


def test_several_topics_feed_the_same_reservoirs_and_more_can_be_added(sampler, kafka):
    sampler.topics.append(kafka.create_topic(partitions=2))
    for topic in sampler.topics:
        kafka.produce(topic, orders(400))
    sampler.run_to_end()
    sampler.topics.append(kafka.create_topic(partitions=1))
    kafka.produce(sampler.topics[-1], orders(400))
    sampler.run_to_end()

    history = sampler.audit()
    assert (len(history), sum(seen(history).values())) == (7, 1200)


def test_a_regular_expression_finds_new_topics_and_never_our_own(make_sampler, kafka):
    name = unique("s")
    topics = [kafka.create_topic(f"{name}.{suffix}") for suffix in ("eu", "us")]
    kafka.produce(kafka.create_topic(f"not-{name}"), orders(10))
    sampler = make_sampler("-t", f"^{name}.*", name=name, topics=topics, key_by=("topic",))
    for topic in topics:
        kafka.produce(topic, orders(100))
    sampler.start()
    sampler.wait_until_exact()
    topics.append(kafka.create_topic(f"{name}.asia"))
    kafka.produce(topics[-1], orders(100))

    history = sampler.wait_until_exact()
    assert seen(history) == {(topic.encode(), None): 100 for topic in topics}
    assert history[topics[-1].encode(), None][-1]["offsets"].keys() == set(topics)


def test_start_latest_applies_once_and_not_to_later_partitions(make_sampler, kafka):
    sampler = make_sampler("--start=latest", partitions=2)
    sampler.feed([Record(b"k", b"before")] * 20)
    sampler.run_to_end()
    kafka.add_partitions(sampler.topic, 3)
    sampler.feed([Record(b"k", b"after")] * 30)
    sampler.run_to_end()

    latest = sampler.audit(excused=lambda record: record.value == b"before")[b"k", None][-1]
    assert latest["seen"] == 30
    assert latest["offsets"] == {sampler.topic: {"0": [10, 20], "1": [10, 20], "2": [0, 10]}}


def test_the_topics_it_creates_keep_what_they_must(sampler, kafka):
    sampler.run_to_end()

    for suffix in ("state", "positions", "samples"):
        assert kafka.topic_config(f"{sampler.name}.{suffix}")["cleanup.policy"] == "compact"
    shuffle = kafka.topic_config(f"{sampler.name}.shuffle")
    assert (shuffle["cleanup.policy"], shuffle["retention.ms"]) == ("delete", "-1")


def test_suitable_topics_made_by_someone_else_are_accepted(make_sampler, kafka):
    output = kafka.create_topic(partitions=5, config={"cleanup.policy": "delete"})
    sampler = make_sampler("--output-topic", output)
    sampler.output = output
    kafka.create_topic(f"{sampler.name}.shuffle", 4, {"retention.ms": -1})
    kafka.create_topic(f"{sampler.name}.state", 4, {"cleanup.policy": "compact"})
    kafka.create_topic(f"{sampler.name}.positions", 1, {"cleanup.policy": "compact"})
    sampler.feed(orders(500, keys=30))
    sampler.run_to_end()

    assert len(sampler.audit()) == 30
    assert f"{sampler.name}.samples" not in kafka.topics()


@pytest.mark.parametrize(
    ("partitions", "policy", "named"), [(4, "delete", "compact"), (3, "compact", "partitions")]
)
def test_an_unsuitable_state_topic_is_refused(sampler, kafka, partitions, policy, named):
    topic = kafka.create_topic(f"{sampler.name}.state", partitions, {"cleanup.policy": policy})
    done = sampler.run_to_end(status=None)

    assert done.returncode in (1, 2)
    assert topic in done.stderr
    assert named in done.stderr


def test_a_missing_input_topic_is_named(make_sampler, kafka):
    sampler = make_sampler(topics=[kafka.create_topic(), unique("absent")])
    done = sampler.run_to_end(status=None)

    assert done.returncode in (1, 2)
    assert sampler.topics[1] in done.stderr
    assert sampler.topics[1] not in kafka.topics()


def test_unreachable_brokers_end_the_start_within_30_seconds():
    address = f"127.0.0.1:{free_port()}"
    done = kreservoir(
        "run", "-b", address, "-t", "t", "--name=s", "--listen=127.0.0.1:0", status=1, timeout_s=30
    )

    assert address in done.stderr
    assert "refused" in done.stderr.lower()


@pytest.mark.parametrize(
    ("flags", "named"),
    [
        (["--size=0"], "--size"),
        (["--key-by=valeu:a"], "--key-by"),
        (["--window=10s", "--slide=3s"], "--slide"),
        (["--window=1001s", "--slide=1s"], "--slide"),
        (["--records-topic=sampled"], "--records-topic"),
    ],
)
def test_a_wrong_setting_exits_2_names_the_flag_and_creates_nothing(sampler, kafka, flags, named):
    assert named in sampler.run_to_end(*flags, status=2).stderr
    assert not [topic for topic in kafka.topics() if topic.startswith(sampler.name)]
