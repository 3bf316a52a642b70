"""`kreservoir demo` brings its own broker. These tests compare its samples with the oracle's."""

import csv
import json
import os
import pty
import re
import signal
import socket
import subprocess
from contextlib import suppress
from itertools import islice
from threading import Timer

import pytest

from kreservoir.edges.demo import traffic
from tests.support import oracle
from tests.support.oracle import Rules
from tests.support.process import COMMAND, environment, kreservoir
from tests.support.record import Record
from tests.support.waiting import PATIENCE_S

DEMO = ("demo", "--listen=127.0.0.1:0")
HOUR = 3_600_000


def demo(*flags, **options):
    return [json.loads(line) for line in kreservoir(*DEMO, *flags, **options).stdout.splitlines()]


def require_exact(snapshots, rules, pairs):
    """`pairs` are the keys and values that were fed."""
    records = [Record(key, value, (), 1, "demo", 0, offset) for offset, (key, value) in enumerate(pairs)]
    expected = oracle.reservoirs(rules, records)
    found = [(s["key"] and s["key"].encode(), s["window"] and s["window"]["start"]) for s in snapshots]
    assert found == sorted(expected, key=lambda each: (each[0] is not None, each))
    for snapshot, reservoir in zip(snapshots, found, strict=True):
        entries = expected[reservoir]
        sample, sampled = entries[: rules.size], snapshot["records"]
        assert (snapshot["seen"], snapshot["final"]) == (len(entries), rules.window is not None)
        assert [each["offset"] for each in sampled] == [each.record.offset for each in sample]
        assert [each["value"] for each in sampled] == [json.loads(each.record.value) for each in sample]
        chances = [oracle.probability(rules, each, entries) for each in sample]
        assert [each["probability"] for each in sampled] == pytest.approx(chances, rel=1e-5)


def keyless(rows):
    return [(None, json.dumps(row).encode()) for row in rows]


def write_lines(path, pairs):
    path.write_bytes(b"\n".join(value for _, value in pairs))
    return path


def test_generated_traffic_equals_the_oracle():
    snapshots = demo("--duration=100ms")
    seen = {each["key"]: each["seen"] for each in snapshots}
    assert seen["beekeeper"] == 5
    assert seen["megacorp"] > 20_000
    require_exact(snapshots, Rules("demo"), islice(traffic.generate(PATIENCE_S), sum(seen.values())))


def test_a_csv_file_out_of_time_order_gives_final_weighted_windows(tmp_path):
    rows = [
        {"shop": f"s{n % 3}" if n % 50 else None, "at": 1_700_000_000 + n * 7919 % 20_000, "total": n % 11}
        for n in range(3000)
    ]
    rows.append({"shop": "future", "at": 4_000_000_000, "total": 1})
    with (tmp_path / "sales.csv").open("w", newline="") as file:
        csv.writer(file, delimiter=";").writerows([rows[0], *(row.values() for row in rows)])
    rules = Rules("demo", 5, None, ("value:shop",), (), 2 * HOUR, HOUR, "value:at", "value:total", HOUR)
    require_exact(demo(tmp_path / "sales.csv", *rules.flags()), rules, keyless(rows))


def test_a_file_far_larger_than_the_broker_keeps_loses_nothing(tmp_path):
    """Every record is a candidate for one shard, so the shuffle topic overflows as the input does."""
    pairs = keyless({"n": n, "pad": os.urandom(2000).hex()} for n in range(4000))
    rules = Rules("demo", size=4000)
    require_exact(demo(write_lines(tmp_path / "large.jsonl", pairs), *rules.flags()), rules, pairs)


def test_a_record_larger_than_the_broker_keeps_is_truncated_like_any_other(tmp_path):
    pairs = keyless([{"n": 0}, {"pad": "x" * (6 << 20)}, {"pad": "y" * (6 << 20)}, {"n": 3}])
    (snapshot,) = demo(write_lines(tmp_path / "huge.jsonl", pairs))
    cut = {each["offset"]: each.get("value_bytes") for each in snapshot["records"]}
    assert cut == {0: None, 1: len(pairs[1][1]), 2: len(pairs[2][1]), 3: None}


def test_flags_find_a_column_in_any_letter_case():
    flags = (
        "--key-by=value:shop",
        "--where=value:total>1",
        "--redact=value:email",
        "--weight-by=value:total",
    )
    (snapshot,) = demo("-", *flags, input="SHOP,Total,EMail\na,2,secret\nb,1,secret\n")
    assert snapshot["key"] == "a"
    assert [each["value"] for each in snapshot["records"]] == [
        {"SHOP": "a", "Total": 2, "EMail": "[redacted]"}
    ]


def test_a_fault_deep_in_a_file_gives_no_sample_of_the_part_before_it():
    done = kreservoir(*DEMO, "-", input="a,b\n" + "1,2\n" * 5000 + '3,"open\n', status=2)
    assert "standard input, line 5002" in done.stderr
    assert not done.stdout


def test_a_file_without_rows_says_so():
    done = kreservoir(*DEMO, "-", input="a,b\n")
    assert "0 records read, so there is no sample" in done.stderr
    assert not done.stdout


def test_a_port_that_was_asked_for_must_be_free():
    with socket.create_server(("127.0.0.1", 0)) as taken:
        address = f"127.0.0.1:{taken.getsockname()[1]}"
        assert address in kreservoir("demo", "--listen", address, status=1).stderr


def on_a_terminal(*flags, interrupt_at, feed=b""):
    """Press Ctrl-C when `interrupt_at` is shown, and return the status and the output. Stdin stays open."""
    screen, terminal = pty.openpty()
    env = environment({"TERM": "xterm", "COLUMNS": "100", "LINES": "24"})
    shown, interrupted = b"", False
    with subprocess.Popen(
        [*COMMAND, *DEMO, *flags], env=env, stdin=subprocess.PIPE, stdout=terminal, stderr=terminal
    ) as process:
        os.close(terminal)
        watchdog = Timer(2 * PATIENCE_S, process.kill)
        watchdog.start()
        process.stdin.write(feed)
        process.stdin.flush()
        with suppress(OSError):  # Linux raises this when the other end is closed.
            while chunk := os.read(screen, 1 << 16):
                shown += chunk
                if not interrupted and re.search(interrupt_at, shown):
                    interrupted = True
                    process.send_signal(signal.SIGINT)
        process.wait()
        watchdog.cancel()
    os.close(screen)
    return process.returncode, re.sub(r"\x1b\[[0-9;?]*[A-Za-z]", "", shown.decode())


def test_a_terminal_gets_a_live_table_and_after_ctrl_c_the_result():
    status, shown = on_a_terminal("--duration=1h", interrupt_at=b"beekeeper")
    live, _, result = shown.rpartition("KEY ")
    assert status == 0
    assert re.search(r"beekeeper +5 +5 ", live)
    assert re.search(r"beekeeper +5 +5 ", result)
    counts = re.findall(r"^[a-z]+ +([0-9,]+) ", result, re.MULTILINE)
    assert f"{sum(int(count.replace(',', '')) for count in counts):,} records read" in result


def test_ctrl_c_on_a_silent_pipe_gives_the_sample_so_far_and_says_so():
    status, shown = on_a_terminal("-", interrupt_at=b"2,000 rows", feed=b'{"a":1}\n' * 2000)
    assert status == 130
    assert "100 sampled of 2,000 seen" in shown
    assert "only the first 2,000 rows" in shown


def test_lines_of_a_log_have_keys_times_and_weights():
    log = (
        '192.0.2.1 - - [29/Feb/2024:12:00:00 +0000] "GET /a HTTP/1.1" 200 12\n'
        '192.0.2.2 - - [29/Feb/2024:12:00:01 +0000] "GET /b HTTP/1.1" 404 7\n'
    )
    flags = ("--key-by", r'match:" (\d+) ', "--time-by", r"match:\[(.*?)\]", "--weight-by", r"match:(\d+)$")
    snapshots = demo("-", *flags, "--window=1s", input=log)
    assert [(it["key"], it["window"]["start"], it["records"][0]["value"]) for it in snapshots] == [
        ("200", 1_709_208_000_000, log.splitlines()[0]),
        ("404", 1_709_208_001_000, log.splitlines()[1]),
    ]
