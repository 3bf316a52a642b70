"""The benchmark's own checks and arithmetic. Nothing here is timed."""

import json
import sys

import numpy as np
import pytest

from benchmarks import deployment, fleet, page, replicas, report
from benchmarks.delay import delays_of
from benchmarks.jobs import Job
from benchmarks.meter import measure_together
from benchmarks.results import PUBLISHED, Results
from benchmarks.snapshots import account_for
from benchmarks.traffic import Traffic, load
from tests.support.kafka import unique
from tests.support.record import Record


def results_of(tmp_path, series):
    path = tmp_path / "results.json"
    path.write_text(json.dumps({"machine": "a machine", "series": series}))
    return Results(path)


def run(seconds):
    return {"records": 1000, "seconds": seconds, "cpu_seconds": seconds, "peak_bytes": 300 << 20}


def test_the_page_holds_the_saved_results():
    text = page.PAGE.read_text(encoding="utf-8")
    assert page.filled(text, Results(PUBLISHED)) == text, "run make bench ARGS=--report"


def test_targets_are_judged_on_medians(tmp_path):
    results = results_of(tmp_path, {"few/bare": [run(7)], "few/kreservoir": [run(1), run(99), run(10)]})
    assert list(report.targets(results))[1:] == [
        ("few", "speed over bare loop", "0.70", "at least 0.6", "met"),
        ("few", "peak memory", "300 MiB", "at most 192 MiB", "**missed**"),
    ]


def test_results_of_another_scale_are_refused(tmp_path):
    (tmp_path / "results.json").write_text('{"scale": 0.01}')
    with pytest.raises(SystemExit, match=r"--scale 0\.01"):
        Results(tmp_path / "results.json")


def test_a_record_is_delayed_until_the_first_snapshot_that_counts_it():
    sightings = {b"tenant-0": [(2, 10.0), (3, 20.0)], b"tenant-1": [(1, 5.0)]}
    delays = delays_of(np.array([0, 1, 0, 0]), np.array([1.0, 2.0, 3.0, 4.0]), sightings)
    assert delays.tolist() == [9, 7, 16, 3]


def test_even_traffic_visits_every_key_before_any_twice():
    [(numbers, _)] = Traffic(2000, 1000, "even").chunks()
    assert sorted(numbers[:1000]) == sorted(numbers[1000:]) == list(range(1000))


def test_snapshots_must_account_for_every_record(kafka):
    def snapshot(key, seen, held):
        value = {"key": key, "seen": seen, "part": 0, "parts": 1, "records": [{}] * held}
        return Record(key.encode(), json.dumps(value).encode())

    name = unique()
    topic = kafka.create_topic(f"{name}.samples", 1)
    kafka.produce(topic, [snapshot("a", 2, 2), snapshot("b", 1, 1), snapshot("a", 9, 3)])
    assert account_for(kafka, name, records=10, size=3) == 2
    with pytest.raises(RuntimeError, match="count 10 records, not 11"):
        account_for(kafka, name, records=11, size=3)
    with pytest.raises(RuntimeError, match="hold 4 sampled records, not 5"):
        account_for(kafka, name, records=10, size=4)


def test_two_replicas_share_a_job_and_account_for_it(kafka, monkeypatch, tmp_path):
    monkeypatch.setattr("benchmarks.broker.CACHE", tmp_path)
    job = Job(Traffic(2000, 10, "zipf"), size=3)
    load(kafka, job.traffic)
    figures = replicas.share(kafka, job, 2)
    assert 1000 <= figures["most_records"] <= figures["records"] == 2000
    assert figures["most_bytes"] < figures["peak_bytes"]


def test_a_process_that_fails_ends_those_beside_it(tmp_path):
    homes = [tmp_path / "3600", tmp_path / "0"]
    for home in homes:
        home.mkdir()
    script = "import pathlib, time; time.sleep(int(pathlib.Path.cwd().name)); exit(3)"
    with pytest.raises(RuntimeError, match="exited with 3"):
        measure_together([sys.executable, "-c", script], homes)


@pytest.mark.slow
def test_a_fleet_is_repeatable_and_multiplies_requests_but_not_output():
    one, four, again = (fleet.simulate(count, rate=50, seconds=10) for count in (1, 4, 4))
    assert four == again
    assert four["samples_bytes"] == pytest.approx(one["samples_bytes"], rel=0.2)
    for kind in ("produce_requests", "transaction_requests", "admin_requests"):
        assert one[kind] < four[kind] <= 4.4 * one[kind]


@pytest.mark.parametrize(("by_key", "reservoirs"), [(True, 10), (False, 30)])
def test_a_job_is_spread_over_the_samplers_of_a_deployment(kafka, monkeypatch, tmp_path, by_key, reservoirs):
    monkeypatch.setattr("benchmarks.broker.CACHE", tmp_path)
    job = deployment.spread(Job(Traffic(2000, 10, "zipf"), size=3), 3, by_key=by_key)
    load(kafka, job.traffic)
    assert deployment.read_all(kafka, job)["reservoirs"] == reservoirs
