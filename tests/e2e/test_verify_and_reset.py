import json

from tests.e2e.sampler import as_json, orders, seen
from tests.support.audit import audit
from tests.support.process import kreservoir
from tests.support.record import Record
from tests.support.waiting import wait_for


def verify(sampler, status):
    done = kreservoir("verify", *sampler.flags, status=status)
    return done.stdout + done.stderr


def one_too_many(snapshot):
    snapshot["seen"] += 1
    return json.dumps(snapshot).encode()


def another_record(snapshot):
    snapshot["records"][0]["offset"] += 1
    return json.dumps(snapshot).encode()


def another_value(snapshot):
    snapshot["records"][0]["value"]["total"] += 1
    return json.dumps(snapshot).encode()


def test_verify_passes_exact_snapshots_and_names_the_key_of_a_wrong_one(sampler, kafka):
    sampler.feed(orders(900))
    sampler.run_to_end()
    sampler.feed(orders(100))  # Input that is not yet sampled is no difference.
    verify(sampler, 0)

    *_, message = (each for each in kafka.read(sampler.output) if b"tenant-3" in each.key)
    for falsify in (one_too_many, another_record, another_value, lambda snapshot: None):
        kafka.produce(sampler.output, [message._replace(value=falsify(json.loads(message.value)))])
        assert "tenant-3" in verify(sampler, 1)


def test_verify_knows_windows_weights_decay_and_late_records(make_sampler):
    sampler = make_sampler(window=60_000, slide=20_000, weight_by="value:total", half_life=5000)
    sampler.feed([each._replace(timestamp=10**12 + 400 * n) for n, each in enumerate(orders(900))])
    sampler.run_to_end()
    sampler.feed([Record(key, as_json(total=1), timestamp=10**12) for key in (b"tenant-0", b"only-late")])
    sampler.feed([Record(b"tenant-0", as_json(total=1), timestamp=10**12 + 360_000)])
    sampler.run_to_end()

    verify(sampler, 0)


def test_verify_says_when_retention_has_made_a_check_impossible(sampler, kafka):
    sampler.feed(orders(900))
    sampler.run_to_end()
    kafka.delete_records(sampler.topic, 0, before=100)

    assert "retention" in verify(sampler, None)


def test_verify_says_when_compaction_may_have_made_a_check_impossible(sampler, kafka):
    sampler.feed(orders(900))
    sampler.run_to_end()
    kafka.configure_topic(sampler.topic, {"cleanup.policy": "compact", "segment.ms": 100})

    def compacted():
        sampler.feed(orders(3))
        return len(kafka.read(sampler.topic)) < 900

    wait_for(compacted, "compaction", every_s=1)
    assert "compact" in verify(sampler, None)


def test_reset_needs_consent_and_no_running_replica(sampler, kafka):
    sampler.feed(orders(300))
    replica = sampler.start()
    history = sampler.wait_until_exact()
    assert "running" in sampler.command("reset", "--yes", status=1).stderr
    replica.stop()
    assert sampler.command("reset", status=None).returncode in (1, 2)

    assert f"{sampler.name}.state" in kafka.topics()
    assert sampler.audit() == history


def test_reset_removes_one_sampler_and_its_name_can_start_again(make_sampler, kafka):
    sampler = make_sampler()
    neighbour = make_sampler(
        "--output-topic", sampler.output, name=f"{sampler.name}.2", topics=sampler.topics
    )
    sampler.feed(orders(300))
    sampler.run_to_end()
    [generation] = {snapshot["generation"] for snapshot in kafka.snapshots(sampler.output)}
    neighbour.run_to_end()
    sampler.command("reset", "--yes")

    compacted = {message.key: message.value for message in kafka.read(sampler.output)}
    assert [json.loads(key)["sampler"] for key, value in compacted.items() if value] == [neighbour.name] * 7
    ours = {f"{sampler.name}.{suffix}" for suffix in ("shuffle", "state", "positions", "scan", "merge")}
    groups = {group.group_id for group in kafka.admin.list_consumer_groups().result().valid}
    assert not ours & (kafka.topics() | groups)
    assert {sampler.topic, f"{neighbour.name}.state"} <= kafka.topics()

    ends = kafka.ends(sampler.output)
    again = make_sampler(name=sampler.name, topics=sampler.topics, size=9)
    again.run_to_end()
    output = [each for each in kafka.read(sampler.output) if each.offset >= ends[each.partition]]
    history = audit(again.rules, kafka.read(sampler.topic), output)
    assert sum(seen(history).values()) == 300
    assert history[b"tenant-0", None][0]["generation"] > generation


def test_reset_is_the_way_out_of_a_damaged_state_topic(sampler, kafka):
    sampler.feed(orders(300))
    sampler.run_to_end()
    kafka.delete_topic(f"{sampler.name}.state")
    sampler.command("reset", "--yes")
    sampler.run_to_end()

    verify(sampler, 0)


def test_reset_empties_an_output_topic_of_its_own_at_once_and_keeps_its_settings(sampler, kafka):
    kafka.create_topic(sampler.output, 2, {"cleanup.policy": "compact", "compression.type": "zstd"})
    sampler.feed(orders(300))
    sampler.run_to_end()
    config = kafka.topic_config(sampler.output)
    sampler.command("reset", "--yes")

    assert kafka.ends(sampler.output) == {0: 0, 1: 0}
    assert kafka.topic_config(sampler.output) == config


def test_reset_of_an_unknown_name_says_so_and_offers_the_known(sampler):
    sampler.run_to_end()
    done = kreservoir("reset", "-b", sampler.kafka.bootstrap, "--name", f"{sampler.name}x")
    assert f"no sampler '{sampler.name}x'" in done.stderr
    assert done.stderr.count(sampler.name) == 2
