"""What operators do to a sampler. It stays exact, or it stops and says why."""

import pytest

from tests.e2e.sampler import orders, seen
from tests.support.record import Record


@pytest.fixture
def used(sampler):
    """A sampler that has read 600 records, and stopped."""
    sampler.feed(orders(600))
    sampler.run_to_end()
    return sampler


def test_deleted_or_expired_group_offsets_count_nothing_twice(used, kafka):
    for deleted in kafka.admin.delete_consumer_groups([f"{used.name}.scan", f"{used.name}.merge"]).values():
        deleted.result()
    used.feed(orders(300))
    used.run_to_end()

    assert sum(seen(used.audit()).values()) == 900


@pytest.mark.parametrize("offset", [0, 1_000_000], ids=["back", "forward"])
def test_reset_group_offsets_neither_repeat_nor_skip(used, kafka, offset):
    used.feed(orders(300))
    kafka.set_committed(f"{used.name}.scan", used.topic, offset)
    kafka.set_committed(f"{used.name}.merge", f"{used.name}.shuffle", offset)
    used.run_to_end()

    assert sum(seen(used.audit()).values()) == 900


def test_input_deleted_unread_is_logged_counted_and_listed_as_a_gap(used, kafka):
    used.feed(orders(300))
    records = kafka.read(used.topic)
    kafka.delete_records(used.topic, 1, before=257)
    kafka.delete_records(used.topic, 2, before=100)  # These had been read, so they are no gap.
    replica = used.start().wait_until_ready()

    def lost(record):
        return record.partition == 1 and 200 <= record.offset < 257

    history = used.wait_until_exact(records=records, excused=lost)
    assert sum(seen(history).values()) == 900 - 57
    assert history[b"tenant-0", None][-1]["gaps"] == [[used.topic, 1, 200, 257]]
    used.wait_for_metric("offsets_lost_total", 57, topic=used.topic)
    assert any(used.topic in line and "200" in line and "257" in line for line in replica.log.splitlines())


def test_input_deleted_before_the_first_start_is_no_gap(sampler, kafka):
    sampler.feed([Record(b"k", b"v", partition=0)] * 100)
    kafka.delete_records(sampler.topic, 0, before=40)
    sampler.run_to_end()

    latest = sampler.audit()[b"k", None][-1]
    assert (latest["offsets"][sampler.topic]["0"], latest["gaps"]) == ([40, 100], [])


def test_partitions_added_under_a_running_sampler_are_read(used, kafka):
    used.start().wait_until_ready()
    kafka.add_partitions(used.topic, 5)
    used.feed(orders(500))

    assert sum(seen(used.wait_until_exact()).values()) == 1100


def delete(kafka, topic):
    kafka.delete_topic(topic)


def recreate(kafka, topic):
    partitions, config = len(kafka.partitions(topic)), kafka.topic_config(topic)
    kafka.delete_topic(topic)
    kafka.create_topic(topic, partitions, {name: config[name] for name in ("cleanup.policy", "retention.ms")})


def expire(kafka, topic):
    kafka.configure_topic(topic, {"cleanup.policy": "delete"})
    for partition, end in kafka.ends(topic).items():
        kafka.delete_records(topic, partition, before=end)
    kafka.configure_topic(topic, {"cleanup.policy": "compact"})


def overwrite(kafka, topic):
    kafka.produce(
        topic, [record._replace(value=b"\xc1 junk", timestamp=None) for record in kafka.read(topic)]
    )


def drop_the_largest_message(kafka, topic):
    largest = max(kafka.read(topic), key=lambda record: len(record.value or b""))
    kafka.produce(topic, [largest._replace(value=None, timestamp=None)])


@pytest.mark.parametrize(
    ("suffix", "damage"),
    [
        *(("state", d) for d in (delete, recreate, expire, overwrite, drop_the_largest_message)),
        ("positions", recreate),
        ("positions", overwrite),
        ("shuffle", recreate),
    ],
)
def test_a_damaged_internal_topic_stops_the_sampler_before_it_publishes(used, kafka, suffix, damage):
    records = kafka.read(used.topic)
    damage(kafka, f"{used.name}.{suffix}")
    used.feed(orders(300))
    error = used.run_to_end(status=1).stderr

    assert suffix in error
    assert "kreservoir reset" in error
    used.audit(kafka.read(used.topic), excused=lambda record: record not in records)


def test_flushes_deleted_before_they_were_merged_stop_the_sampler(used, kafka):
    shuffle = f"{used.name}.shuffle"
    for partition in kafka.partitions(shuffle):
        kafka.produce(shuffle, [Record(b"as if a flush", b"", partition=partition)])
        kafka.delete_records(shuffle, partition, before=kafka.ends(shuffle)[partition])
    used.feed(orders(300))
    error = used.run_to_end(status=1).stderr

    assert "deleted before it was merged" in error
    assert "kreservoir reset" in error


def test_partitions_added_to_our_own_topics_do_no_harm(used, kafka):
    for suffix in ("shuffle", "state", "positions"):
        kafka.add_partitions(f"{used.name}.{suffix}", 6)
    used.feed(orders(300))
    used.run_to_end()

    assert sum(seen(used.audit()).values()) == 900


@pytest.mark.parametrize("suffix", ["state", "samples"], ids=["state", "output"])
def test_a_topic_deleted_under_a_running_sampler_is_named(used, kafka, suffix):
    topic = f"{used.name}.{suffix}"
    replica = used.start().wait_until_ready()
    kafka.delete_topic(topic)
    used.feed(orders(300))

    replica.wait_for_exit(1)
    assert topic in replica.log.splitlines()[-1]
    assert ("kreservoir reset" in replica.log) == (suffix == "state")


def test_state_from_a_newer_version_is_refused_without_advice_to_reset(used, kafka):
    topic = f"{used.name}.state"
    last = kafka.read(topic)[-1]
    kafka.produce(topic, [last._replace(value=b"KR\x04" + last.value[3:], timestamp=None)])
    used.feed(orders(300))
    error = used.run_to_end(status=1).stderr

    assert "version 4" in error
    assert "Upgrade" in error
    assert "kreservoir reset" not in error


def test_a_client_property_that_breaks_the_guarantees_is_refused(sampler):
    assert "isolation.level" in sampler.run_to_end("-Xisolation.level=read_uncommitted", status=2).stderr


def test_a_client_property_that_only_a_consumer_refuses_is_named(sampler):
    assert "fetch.max.bytes" in sampler.run_to_end("-Xfetch.max.bytes=1024", status=2).stderr


def test_changed_sample_settings_are_refused_with_both_values_and_the_ways_out(used):
    error = used.run_to_end("--size=77", "--window=5m", status=2).stderr

    for expected in ("--size was 5 and is now 77", "--window", "5m", "--name", "reset", "takes its default"):
        assert expected in error
    assert "--shards" in used.run_to_end("--shards=5", status=2).stderr


@pytest.mark.parametrize("suffix", ["samples", "state"])
def test_our_own_topic_is_refused_as_input(sampler, suffix):
    topic = f"{sampler.name}.{suffix}"
    assert topic in sampler.run_to_end("--topic", topic, status=2).stderr


def test_a_strangers_topic_under_our_name_is_neither_adopted_nor_deleted(sampler, kafka):
    topic = kafka.create_topic(f"{sampler.name}.state", 4, {"cleanup.policy": "compact"})
    kafka.produce(topic, [Record(b"theirs", b"precious")])
    done = sampler.run_to_end(status=None)
    sampler.command("reset", "--yes", status=None)

    assert done.returncode in (1, 2)
    assert topic in done.stderr
    assert [record.value for record in kafka.read(topic)] == [b"precious"]
