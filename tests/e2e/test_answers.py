"""Slicing, merging, exporting and estimating what a real sampler published."""

import json
import random
import subprocess

import duckdb
import pytest

from kreservoir.edges.kafka.connection import Connection
from kreservoir.edges.kafka.output_topic import partition_of
from kreservoir.edges.subscriber.subscriber import locate_with_manifest, read_key
from tests.e2e.sampler import as_json, orders
from tests.support.process import COMMAND, environment, kreservoir
from tests.support.record import Record
from tests.support.snapshots import HOUR, snapshot

DAY = 24 * HOUR
START = 19_000 * DAY
TIMED = {"time_by": "value:at", "seed": "one seed", "size": 20}


def lines(done):
    return [json.loads(line) for line in done.stdout.splitlines()]


def timed(start, hours, count):
    """In the order of their times. One key is too quiet to be in every hour."""
    rng = random.Random(start)
    return [
        Record(
            b"quiet" if n % 200 == 99 else b"t%d" % (n % 3),
            as_json(at=start + n * hours * HOUR // count, total=rng.randint(1, 500)),
        )
        for n in range(count)
    ]


@pytest.mark.parametrize(
    "mode",
    [{"slide": HOUR // 2}, {"weight_by": "value:total", "half_life": 6 * HOUR}],
    ids=["sliding", "weighted"],
)
def test_a_merged_day_is_the_one_day_window_and_duckdb_agrees_with_estimate(make_sampler, mode, tmp_path):
    hourly = make_sampler(window=HOUR, **TIMED, **mode)
    daily = make_sampler(topics=hourly.topics, window=DAY, **TIMED, **(mode | {"slide": None}))
    hourly.feed(timed(START - 2 * HOUR, 28, 2800))
    hourly.run_to_end()
    daily.run_to_end()
    day = ("--since", "2022-01-08T00:00:00Z", "--until", "2022-01-09T00:00:00Z")

    def essence(done):
        return [[line[name] for name in ("key", "window", "seen", "records")] for line in lines(done)]

    expected = essence(daily.command("show", *day))
    assert [window for _, window, *_ in expected] == [{"start": START, "end": START + DAY}] * 4
    assert essence(hourly.command("show", "--merge", *day)) == expected

    hourly.command("show", "--merge", *day, "-o", tmp_path / "day.parquet")
    [total] = lines(hourly.command("estimate", "sum", "value:total", "--total", "--merge", *day))
    [(weighted,)] = duckdb.sql(
        f"""SELECT sum("value.total" / probability) FROM '{tmp_path}/day.parquet'"""
    ).fetchall()
    assert weighted == pytest.approx(total["estimate"], rel=1e-12)

    nothing = hourly.command("show", "--since", "1h")
    assert (nothing.stdout, "no snapshot in that time; its windows run from 2022" in nothing.stderr) == (
        "",
        True,
    )


def test_one_key_is_read_from_its_own_partition_and_those_it_had_before(kafka, make_sampler):
    sampler = make_sampler(window=HOUR, **TIMED)
    sampler.feed(timed(START, 2, 200))
    sampler.run_to_end()
    connection, before = Connection(kafka.bootstrap, {}), len(kafka.partitions(sampler.output))
    former = partition_of(sampler.name, b"t0", before)
    after = next(n for n in range(before + 1, 99) if partition_of(sampler.name, b"t0", n) != former)

    def read():
        index = read_key(connection, locate_with_manifest(connection, sampler.name, None), {b"t0"})
        return [(each.start - START) // HOUR for each in index.windows()], index.assembler.foreign_messages

    kafka.produce(
        sampler.output, [Record(b"junk", b"junk", partition=n) for n in range(before) if n != former]
    )
    assert read() == ([0, 1], 0)
    kafka.add_partitions(sampler.output, after)
    sampler.feed(timed(START + 2 * HOUR, 1, 100))
    sampler.run_to_end()
    assert read()[0] == [0, 1, 2]


def test_the_table_gives_ages_and_warns_only_of_a_sampler_that_has_stopped(sampler):
    sampler.feed(orders(100))
    replica = sampler.start()
    sampler.wait_until_exact()
    running = sampler.command("show", "--format", "table", "--sort", "seen", "--limit", 2)
    title, busiest, _ = (line.split() for line in running.stdout.splitlines())
    assert (title[3], busiest[0], busiest[3][-1], running.stderr) == ("AGE", "tenant-0", "s", "")
    replica.stop()
    assert "has stopped" in sampler.command("show", "--format", "table").stderr
    mistyped = kreservoir("show", "-b", sampler.kafka.bootstrap, "--name", sampler.name[:-1], status=1)
    assert f"did you mean {sampler.name}?" in mistyped.stderr


def test_sample_pipes_into_estimate(tmp_path):
    file = tmp_path / "requests.jsonl"
    file.write_bytes(
        b"".join(
            as_json(region="eu" if n % 4 else "us", status=500 if n < 4 else 200) + b"\n" for n in range(40)
        )
    )
    question = ["estimate", "--from", "-", "share", "--where", "value:status>=500", "--by", "value:region"]
    saved = kreservoir("sample", file).stdout
    done = subprocess.run(
        [*COMMAND, *question], input=saved, env=environment(), capture_output=True, text=True, check=True
    )
    assert [(line["group"], line["estimate"]) for line in lines(done)] == [("eu", 0.1), ("us", 0.1)]


@pytest.mark.parametrize(
    ("content", "sentence"),
    [
        (b"", "holds no snapshots"),
        (b'{"a":1}\n', "holds no snapshots"),
        (snapshot().to_json() + b'\n{"ver', "line 2 of"),
    ],
    ids=["empty", "other JSON", "cut short"],
)
def test_a_file_of_anything_else_gets_a_sentence(content, sentence, tmp_path):
    (file := tmp_path / "saved").write_bytes(content)
    done = kreservoir("estimate", "count", "--from", file, status=1)
    assert (sentence in done.stderr, done.stdout, len(done.stderr.splitlines())) == (True, "", 1)


def test_an_export_of_a_day_that_is_not_final_says_so(make_sampler, tmp_path):
    final_only = make_sampler("--final-only", window=DAY, **TIMED)
    hourly = make_sampler(topics=final_only.topics, window=HOUR, **TIMED)
    day = ("--since", "2022-01-08", "--until", "2022-01-09")
    export = ("show", *day, "-o", tmp_path / "day.parquet")

    final_only.feed(timed(START - DAY, 1, 30))
    final_only.run_to_end()
    assert "no snapshot yet (with --final-only" in final_only.command(*export).stderr

    final_only.feed(timed(START, 3, 90))
    final_only.run_to_end()
    empty = final_only.command(*export).stderr
    assert "day.parquet will have no rows" in empty
    assert "nothing has been published for the time after 2022-01-08T00:00:00Z" in empty

    hourly.run_to_end()
    assert "1 window is not final" in hourly.command(*export).stderr
    counts = hourly.command("estimate", "count", "--total", *day)
    assert [line["final"] for line in lines(counts)] == [True, True, False]
    assert "1 window is not final" in counts.stderr
    assert hourly.command("show").stderr == ""


def test_only_a_sampler_that_hashes_its_keys_is_said_to_need_the_secret(make_sampler):
    secret = {"KRESERVOIR_HASH_SECRET": "x" * 32}
    keys = make_sampler("--hash=key")
    values = make_sampler("--hash=value:order", topics=keys.topics)
    keys.feed(orders(20))
    for sampler in (keys, values):
        sampler.run_to_end(env=secret)
    assert "set KRESERVOIR_HASH_SECRET" in keys.command("show", "tenant-1").stderr
    wrong = keys.command("show", "tenant-1", env={"KRESERVOIR_HASH_SECRET": "y" * 32})
    assert "is not the secret" in wrong.stderr
    for done in (keys.command("show", "nobody", env=secret), values.command("show", "nobody")):
        assert ("check its spelling" in done.stderr, "HASH" in done.stderr) == (True, False)


def test_a_sum_of_a_csv_column_with_an_accounting_number_is_not_reliable(tmp_path):
    (file := tmp_path / "ledger.csv").write_text("amount\n10\n(3.50)\n2.5\n")
    saved = kreservoir("sample", file).stdout
    done = kreservoir("estimate", "--from", "-", "sum", "value:amount", input=saved)
    assert [(line["estimate"], line["reliable"]) for line in lines(done)] == [(12.5, False)]
    assert "some values of value:amount are not numbers" in done.stderr


def test_sample_says_what_its_limit_cut(tmp_path):
    (file := tmp_path / "rows.csv").write_text("shop,n\n" + "".join(f"s{n % 3},{n}\n" for n in range(30)))
    done = kreservoir("sample", file, "--key-by", "value:shop", "--records", "--limit", 12)
    assert len(lines(done)) == 12
    assert "first 12 of 30 sampled records, from 2 of 3 snapshots" in done.stderr
