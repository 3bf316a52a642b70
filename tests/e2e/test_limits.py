"""At a limit the sampler works. Past one it refuses quickly, with nothing lost, and never loops."""

import json
import random

from tests.e2e.sampler import as_json, finals, seen
from tests.support.record import Record
from tests.support.waiting import wait_for


def test_the_largest_size_is_sampled_and_one_more_is_refused(make_sampler):
    sampler = make_sampler(size=100_000)
    assert "--size" in sampler.run_to_end("--size=100001", status=2).stderr
    sampler.feed([Record(b"k", b"v")] * 100_010)
    sampler.run_to_end("--interval=1h")

    latest = sampler.audit()[b"k", None][-1]
    assert (latest["seen"], len(latest["records"])) == (100_010, 100_000)


def test_a_reservoir_too_large_for_the_memory_gets_a_smaller_size_and_stays_exact(make_sampler):
    sampler = make_sampler("--memory=192MiB", size=100)
    rng = random.Random(0)
    sampler.feed(
        [Record(b"large", rng.randbytes(200_000)) for _ in range(100)] + [Record(b"small", b"v")] * 200
    )
    log = sampler.run_to_end().stderr

    history = sampler.audit(may_shrink=lambda key: key == b"large")
    assert seen(history) == {(b"large", None): 100, (b"small", None): 200}
    assert 40 < history[b"large", None][-1]["size"] < 63
    assert log.count("the key 'large' outgrew 16 MiB") == 1
    sampler.command("verify")


def test_a_record_that_was_stored_under_a_larger_limit_is_truncated_in_its_snapshots(sampler):
    sampler.feed([Record(b"k", b"x" * 1_500_000)])
    sampler.run_to_end("--max-record-bytes=2MiB")
    sampler.feed([Record(b"k", b"small")])
    log = sampler.run_to_end().stderr

    shown = json.loads(sampler.command("show").stdout)
    assert shown["seen"] == 2
    assert {record.get("value_bytes") for record in shown["records"]} == {None, 1_500_000}
    assert "key 'k' does not fit in a message" in log


def test_thousands_of_headers_and_keys_that_grow_sixfold_in_json_still_fit(make_sampler):
    sampler = make_sampler(key_by=("header:h",))
    sampler.feed([Record(b"k", b"v", (("h", b"many"),) * 50_000), Record(b"k", b"v", (("", None),) * 99_999)])
    sampler.feed([Record(b"\x01" * 130_000, b"\x02" * 120_000, (("h", b"\x03" * 4096),))] * 6)
    sampler.run_to_end()

    assert seen(sampler.audit()) == {(b"many", None): 1, (None, None): 1, (b"\x03" * 4096, None): 6}


def test_an_output_topic_for_small_messages_is_refused_or_fitted(make_sampler, kafka):
    sampler = make_sampler(size=100)
    kafka.create_topic(sampler.output, config={"max.message.bytes": 50_000})
    rng = random.Random(0)
    sampler.feed([Record(b"k", rng.randbytes(3000)) for _ in range(100)])
    assert "max.message.bytes" in sampler.run_to_end(status=2).stderr

    sampler.run_to_end("--max-record-bytes=4KiB")
    assert sampler.audit()[b"k", None][-1]["parts"] > 8


def test_a_message_limit_lowered_under_a_running_sampler_stops_it(sampler, kafka):
    replica = sampler.start().wait_until_ready()
    kafka.configure_topic(sampler.output, {"max.message.bytes": 10_000})
    wait_for(lambda: kafka.topic_config(sampler.output)["max.message.bytes"] == "10000", "the new limit")
    sampler.feed([Record(b"k", random.Random(0).randbytes(100_000))])
    replica.wait_for_exit(1)
    assert "max.message.bytes" in replica.log

    kafka.configure_topic(sampler.output, {"max.message.bytes": 1 << 20})
    wait_for(lambda: kafka.topic_config(sampler.output)["max.message.bytes"] != "10000", "the old limit")
    sampler.run_to_end()
    assert seen(sampler.audit()) == {(b"k", None): 1}


def test_a_key_for_every_record_is_sampled_exactly_with_a_warning(make_sampler):
    sampler = make_sampler(key_by=("value:id",))
    sampler.feed([Record(None, as_json(id=n)) for n in range(10_500)])
    log = sampler.run_to_end().stderr

    assert log.count("copying the topic") == 1
    assert len(sampler.audit()) == 10_500


def test_a_thousand_windows_leave_the_state_of_one(make_sampler, kafka):
    sampler = make_sampler("--grace=0s", "--idle-timeout=never", window=1000, partitions=1)
    sampler.start()
    live_bytes = []
    for start, stop in ((0, 10), (10, 1001)):
        sampler.feed([Record(b"k", b"v", timestamp=10**12 + 1000 * n + 1) for n in range(start, stop)])
        sampler.wait_until_exact(until=lambda history, stop=stop: len(finals(history)) == stop - 1)
        state = {(each.partition, each.key): each.value for each in kafka.read(f"{sampler.name}.state")}
        live_bytes.append(sum(len(value or b"") for value in state.values()))

    assert live_bytes[1] < 1.5 * live_bytes[0]
