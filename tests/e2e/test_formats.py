"""Keys and values that are not strict JSON, from the topic to `show`, `estimate` and `verify`."""

import json
import shutil
import subprocess
from pathlib import Path

import pytest

from tests.support.broker import java
from tests.support.kafka import unique
from tests.support.messages import batch, message, reading
from tests.support.process import kreservoir
from tests.support.record import Record
from tests.support.release import release

T0 = 1_700_000_040_000
NEARLY = [
    b'\xef\xbb\xbf{"t":"a","x":1}',
    b'{"t":"a","x":NaN}',
    b'{"t":"a","x":2}\0',
    b'{"t":"a","x":3,"city":"Z\xfcrich"}',
    b't=a x=4 city="New York"',
]


def lines(done):
    def refuse(constant):
        raise AssertionError(f"{constant} is not JSON")

    return [json.loads(line, parse_constant=refuse) for line in done.stdout.splitlines()]


@pytest.mark.skipif(not shutil.which("javac"), reason="it needs a JDK")
def test_what_javas_serializers_write_is_read_back():
    keys = [("long", it) for it in (42, 200, -1, 2**63 - 1)] + [("int", it) for it in (42, -(2**31))]
    keys.append(("uuid", "00c0ffee-0000-4000-8000-00000000002a"))
    keys += [("windowed", "shop-a"), ("session-long", 42)]
    source = Path(__file__).parents[1] / "support" / "JavaKeys.java"
    command = java(str(source), *(f"{format}={key}" for format, key in keys))
    written = subprocess.run(command, capture_output=True, text=True, check=True).stdout.split()
    for (format, key), data in zip(keys, written, strict=True):
        columns = reading(key_format=format).columns(batch(message(key=bytes.fromhex(data))))
        assert columns.keys == [str(key).encode()]


def test_a_long_key_is_shown_and_found_as_its_number_and_written_on_as_its_bytes(make_sampler, kafka):
    records_topic = unique("records")
    sampler = make_sampler("--key-format=long", "--records-topic", records_topic, window=60_000, partitions=1)
    first = [Record(number.to_bytes(8), NEARLY[1], timestamp=T0) for number in (42, 200)]
    sampler.feed([*first, Record(bytes(8), b"{}", timestamp=T0 + 600_000)])
    sampler.run_to_end()
    (snapshot,) = lines(sampler.command("show", "42"))
    assert (snapshot["key"], [it["key"] for it in snapshot["records"]]) == ("42", ["42"])
    assert {it[:2] for it in kafka.read(records_topic)} == {it[:2] for it in first}


def test_windowed_keys_and_binary_headers_are_read_by_the_sampler_and_by_estimate(make_sampler, kafka):
    sampler = make_sampler("--key-format=windowed", "--where=header-int:tries>=2")
    sampler.feed(
        [
            Record(b"shop-a" + (T0 + n * 60_000).to_bytes(8), b"{}", (("tries", n.to_bytes(4)),))
            for n in (1, 2, 200)
        ]
    )
    sampler.run_to_end()
    (snapshot,) = lines(sampler.command("show"))
    assert (snapshot["key"], [it["key"] for it in snapshot["records"]]) == ("shop-a", ["shop-a"] * 2)
    (total,) = lines(sampler.command("estimate", "sum", "header-int:tries"))
    assert total["estimate"] == 202


def test_nearly_json_and_logfmt_have_keys_estimates_and_masks(make_sampler):
    sampler = make_sampler("--redact=value:city", key_by=("value:t",))
    sampler.feed([Record(None, value) for value in [*NEARLY, b'{"t":']])
    assert "--key-by value:t is missing from 17% of 6 records" in sampler.run_to_end().stderr
    shown = sampler.command("show")
    assert {it["key"]: it["seen"] for it in lines(shown)} == {None: 1, "a": 5}
    assert [it["value_encoding"] for it in lines(shown)[1]["records"]].count("json") >= 4
    assert shown.stdout.count("[redacted]") == 2
    assert "York" not in shown.stdout
    (mean,) = lines(sampler.command("estimate", "mean", "value:x", "--key=a"))
    assert mean["estimate"] == 2.5
    assert "is missing from 17%" in kreservoir("check", *sampler.flags).stdout


def test_unreadable_payloads_are_counted_by_cause(make_sampler):
    sampler = make_sampler(key_by=("value:t",))
    sampler.feed([Record(None, value) for value in (b'{"t":', b"prose", b"prose", *NEARLY)])
    replica = sampler.start()
    sampler.wait_for_metric("payloads_unreadable_total", 2, cause="text")
    assert replica.metric("payloads_unreadable_total", cause="malformed_json") == 1


def test_a_sampler_of_format_1_goes_on_and_verify_says_why_it_differs(make_sampler):
    sampler = make_sampler(key_by=("value:t",))
    sampler.feed([Record(None, value) for value in NEARLY])
    sampler.run_to_end(command=release(1).command)
    sampler.feed([Record(None, value) for value in NEARLY])
    assert sampler.run_to_end().stderr.count("created with stored format 1") == 1
    assert {it["key"]: it["seen"] for it in lines(sampler.command("show"))} == {None: 5, "a": 5}
    last_line = kreservoir("verify", *sampler.flags, status=1).stderr.splitlines()[-1]
    assert "nearly JSON" in last_line


def test_one_wild_time_makes_no_record_late(make_sampler):
    sampler = make_sampler(window=60_000, time_by="value:at", key_by=("none",), partitions=1)
    for times in ([T0, T0 + 1, T0 + 300 * 86_400_000], [T0 + 2, T0 + 3]):
        sampler.feed([Record(None, b'{"at":%d}' % time) for time in times])
        sampler.run_to_end()
    assert [(it["seen"], it["final"]) for it in lines(sampler.command("show"))] == [(4, False), (1, False)]
