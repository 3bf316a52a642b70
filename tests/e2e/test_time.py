"""Windows, weights and decay."""

import random
import time

import pytest

from tests.e2e.sampler import as_json, finals, orders, seen
from tests.support.audit import audit_records_topic
from tests.support.kafka import unique
from tests.support.record import Record
from tests.support.waiting import wait_for

T0 = 1_700_000_040_000
"""A whole minute."""
SECOND, MINUTE, YEAR = 1000, 60_000, 365 * 86_400_000


def over_ten_minutes(count=3000):
    """In no order at all."""
    rng = random.Random(0)
    return [record._replace(timestamp=T0 + rng.randrange(10 * MINUTE)) for record in orders(count)]


def at(key, timestamp, partition=0):
    return Record(key, b"v", timestamp=timestamp, partition=partition)


@pytest.mark.parametrize(
    "rules",
    [
        {},
        {"slide": 20 * SECOND},
        {"weight_by": "value:total"},
        {"slide": 30 * SECOND, "weight_by": "bytes", "half_life": 10 * SECOND},
    ],
    ids=["tumbling", "sliding", "tumbling-weighted", "sliding-weighted-decayed"],
)
def test_windows_close_behind_the_watermark_and_the_rest_survive_a_restart(make_sampler, rules):
    sampler = make_sampler("--grace=30s", window=MINUTE, **rules)
    sampler.feed(over_ten_minutes())
    sampler.run_to_end()
    history = sampler.audit()
    # The watermark is just short of ten minutes, which less the grace is short of nine and a half.
    assert finals(history) == {(key, start) for key, start in history if start + MINUTE < T0 + 570 * SECOND}

    sampler.feed([at(b"tenant-0", T0 + 599 * SECOND), *(at(b"next", T0 + YEAR, p) for p in range(3))])
    sampler.run_to_end()
    history = sampler.audit()
    assert finals(history) == {(key, start) for key, start in history if key != b"next"}


def test_a_window_includes_its_start_and_not_its_end(make_sampler):
    sampler = make_sampler(window=MINUTE)
    sampler.feed([at(b"k", T0 + ms) for ms in (-1, 0, MINUTE - 1, MINUTE)])
    sampler.run_to_end()

    assert seen(sampler.audit()) == {(b"k", T0 - MINUTE): 1, (b"k", T0): 2, (b"k", T0 + MINUTE): 1}


def test_a_quiet_stream_gets_its_finals_and_then_has_no_state(make_sampler, kafka):
    sampler = make_sampler("--grace=1s", "--idle-timeout=2s", window=2 * SECOND, slide=SECOND)
    sampler.feed([record._replace(partition=0) for record in orders(300, keys=60)])
    replica = sampler.start()
    sampler.wait_until_exact(until=lambda history: finals(history) == history.keys())

    wait_for(lambda: replica.metric("reservoirs") == 0, "the reservoirs to go")
    state = {(each.partition, each.key): each.value for each in kafka.read(f"{sampler.name}.state")}
    assert not [key for (_, key), value in state.items() if value and b"tenant-" in key + value]
    assert set(kafka.topic_config(sampler.output)["cleanup.policy"].split(",")) == {"compact", "delete"}


def test_a_backlog_read_unevenly_makes_nothing_late(make_sampler):
    # Small fetches make the long partition take many intervals, while the short one is a day ahead at once.
    slow = ("-Xmax.partition.fetch.bytes=1", "--interval=100ms", "--idle-timeout=100ms", "--grace=0s")
    sampler = make_sampler(*slow, window=60 * MINUTE, partitions=2)
    day = 24 * 60 * MINUTE
    sampler.feed([at(b"k", T0 + day, partition=1)])
    producer = sampler.kafka.producer({"batch.num.messages": 10})
    sampler.kafka.produce(sampler.topic, [at(b"k", T0 + ms) for ms in range(0, day, 10 * SECOND)], producer)
    sampler.start()

    history = sampler.wait_until_exact(until=lambda history: len(finals(history)) == 24)
    assert sum(seen(history).values()) == 8641
    assert len({snapshots[-1]["offsets"][sampler.topic]["0"][1] for snapshots in history.values()}) > 1


def test_a_record_dated_in_the_future_is_sampled_and_makes_nothing_late(make_sampler):
    sampler = make_sampler("--grace=0s", "--idle-timeout=never", window=MINUTE, partitions=1)
    future = (int(time.time() * 1000) + YEAR) // MINUTE * MINUTE
    sampler.feed([at(b"k", T0), at(b"k", future)])
    sampler.start()
    sampler.wait_until_exact()
    sampler.feed([at(b"k", T0 + 1), at(b"k", T0 + MINUTE + 1)])

    history = sampler.wait_until_exact(until=finals)
    assert seen(history) == {(b"k", T0): 2, (b"k", T0 + MINUTE): 1, (b"k", future): 1}
    assert finals(history) == {(b"k", T0)}


def test_a_record_is_late_only_when_all_its_windows_are_final(make_sampler):
    sampler = make_sampler(
        "--grace=5s", "--idle-timeout=never", window=2 * MINUTE, slide=MINUTE, partitions=1
    )
    sampler.feed([at(b"k", T0), at(b"k", T0 + MINUTE + 6 * SECOND)])
    sampler.start().wait_until_ready()
    sampler.wait_until_exact(until=finals)
    sampler.feed([at(b"k", T0 - 1), at(b"stranger", T0 - 1), at(b"k", T0 + 1)])

    history = sampler.wait_until_exact(
        until=lambda history: seen(history)[b"k", T0] == 3, excused=lambda record: record.offset >= 2
    )
    assert seen(history) == {(b"k", T0 - MINUTE): 1, (b"k", T0): 3, (b"k", T0 + MINUTE): 1}
    sampler.wait_for_metric("records_skipped_total", 2, reason="late")


def test_times_are_read_as_people_write_them_and_bad_ones_are_counted_and_logged(make_sampler):
    sampler = make_sampler("--idle-timeout=never", window=SECOND, time_by="value:at", weight_by="value:w")
    seconds = T0 // 1000
    times = [seconds, seconds + 0.999, str(seconds), T0, T0 * 10**3, T0 * 10**6, str(T0 * 10**6)]
    times += ["2023-11-14T22:14:00Z", "2023-11-14 22:14:00.5", "2023-11-15T03:44:00+05:30"]
    times += ["2023-11-14 14:14:00-0800"]
    bad_times = [None, "yesterday", "2023-02-30T00:00:00Z", True, [T0], ""]
    bad_weights = [0, -1, "heavy", None, "NaN", "1e999", False]
    sampler.feed([Record(b"k", as_json(at=each, w="2.5"), partition=0) for each in times])
    sampler.feed([Record(b"k", as_json(at=each, w=1), partition=1) for each in bad_times] * 50)
    sampler.feed([Record(b"k", as_json(at=T0, w=each), partition=2) for each in bad_weights] * 50)
    replica = sampler.start().wait_until_ready()

    assert seen(sampler.wait_until_exact()) == {(b"k", T0): len(times)}
    sampler.wait_for_metric("records_skipped_total", 300, reason="no_time")
    sampler.wait_for_metric("records_skipped_total", 350, reason="bad_weight")
    complaints = [line for line in replica.log.splitlines() if sampler.topic in line and "offset" in line]
    assert 2 <= len(complaints) < 20


def test_weights_from_1e_minus_300_to_1e300(make_sampler):
    sampler = make_sampler(weight_by="value:w")
    rng = random.Random(0)
    spans = {b"tiny": (-300, -298), b"huge": (298, 300), b"both": (-300, 300), b"plain": (0, 2)}
    for _ in range(2):
        sampler.feed([Record(k, as_json(w=10 ** rng.uniform(*span))) for k, span in [*spans.items()] * 200])
        sampler.run_to_end()

    assert seen(sampler.audit()) == {(key, None): 400 for key in spans}


def test_a_year_of_decay_at_a_half_life_of_a_second_leaves_the_newest_records(make_sampler):
    sampler = make_sampler(half_life=SECOND)
    for start in (T0, T0 + YEAR):
        sampler.feed([each._replace(timestamp=start + 10 * n) for n, each in enumerate(orders(900, keys=3))])
        sampler.run_to_end()

    sampled = [record for snapshots in sampler.audit().values() for record in snapshots[-1]["records"]]
    assert len(sampled) == 15
    assert min(record["timestamp"] for record in sampled) >= T0 + YEAR


def test_the_records_topic_gets_each_final_windows_records_byte_for_byte(make_sampler, kafka):
    records_topic = unique("sampled")
    sampler = make_sampler(
        "--records-topic", records_topic, window=MINUTE, partitions=1, max_record_bytes=1024
    )
    values = [b' {\n  "a" : 1.10,\r\n"b":"\\u00e9"}\n', b"\xff\x00", b"", None, b"too long " * 200]
    headers = (("h", b"1"), ("h", b"\xfe"), ("none", None))
    sampler.feed([Record(key, value, headers, T0) for key in (None, b"", b"\x80") for value in values])
    sampler.feed([each._replace(timestamp=T0 + MINUTE) for each in orders(300)])
    sampler.run_to_end()
    sampler.feed([at(b"still open", T0 + 3 * MINUTE)])
    sampler.start().wait_until_ready()

    history = sampler.wait_until_exact(until=lambda history: len(finals(history)) == 10)
    written = kafka.read(records_topic)
    audit_records_topic(history, kafka.read(sampler.topic), written)
    assert len(written) == 3 * 4 + 7 * 5
