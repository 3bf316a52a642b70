"""The dashboard's figures, from a real Prometheus that holds known series, scraped every 15 s or every 60 s.

Grafana's data source has its default settings, so it assumes 15 s in both cases.
"""

import time
from collections import defaultdict
from functools import partial

import pytest

from tests.deploy import grafana
from tests.deploy.grafana import PANELS
from tests.deploy.prometheus import Prometheus
from tests.deploy.tools import call, of_process, of_sampler

HOUR = 3600
START = int(time.time()) // HOUR * HOUR - 5 * HOUR
"""Every other time in this file is in seconds after this one."""
END = 4 * HOUR
POINTS_S = [15, 30, 120, 900]
"""What a point of a graph stands for, when the time on show grows from an hour to a week."""
EVENTS_AT = [HOUR + 7, HOUR + 9, 2 * HOUR + 31, 3 * HOUR + 58]


def state(sampler, current):
    return {
        f'sampler_state{{sampler="{sampler}",state="{each}"}}': int(each == current)
        for each in ("running", "paused", "removed")
    }


def replica(now, started, name="orders", **changes):
    return unnamed(now, started, **changes) | state(name, "running")


def unnamed(now, started, **changes):
    """One busy replica, without sampler_state. It restores a shard before anything scrapes it."""
    age = now - started
    events = sum(started <= at <= now for at in EVENTS_AT)
    return {
        "build_info{}": 1,
        "process_start_time_seconds{}": START + started,
        'stage_ready{stage="scan"}': 1,
        'stage_ready{stage="merge"}': 1,
        "brokers_reachable{}": 1,
        'records_consumed_total{topic="orders"}': 5000 * age,
        'records_skipped_total{reason="late"}': 3 * age,
        'offsets_lost_total{topic="orders"}': 4,
        "backlog_records{}": 2500,
        'partition_stalled{topic="orders",partition="0"}': 1,
        'topic_paused{topic="orders"}': 1,
        "snapshots_published_total{}": 20 * age,
        "last_snapshot_timestamp_seconds{}": START + now - 6,
        "oldest_unpublished_timestamp_seconds{}": START + now - 17,
        "watermark_timestamp_seconds{}": START + now - 45,
        "interval_seconds{}": 10,
        "reservoirs_expired_total{}": 2 * age,
        'written_bytes_total{topic="samples"}': 7000 * age,
        "shuffled_bytes_total{}": 900 * age,
        'throttled_seconds_total{stage="scan"}': 0.25 * age,
        "records_written_total{}": 11 * age,
        "records_left_out_total{}": 0.5 * age,
        "reservoirs{}": 40,
        "reservoir_seen_records{}": 1000,
        "process_resident_memory_bytes{}": 3e8,
        "memory_budget_bytes{}": 5e8,
        "store_bytes{}": 8e6,
        "process_cpu_seconds_total{}": 0.6 * age,
        "scan_held_back{}": 1,
        "schema_registry_down{}": 0,
        'commits_total{stage="scan"}': 2.5 * age,
        'commit_seconds_total{stage="scan"}': 0.1 * age,
        'aborts_total{stage="scan"}': events,
        'rebalances_total{stage="scan"}': 1 + 2 * events,
        "restoring_shards{}": 3,
        "restores_total{}": 1 + events,
        "restored_bytes_total{}": 500 + 100 * events,
        'top_key_seen_records{key="a",encoding="text"}': 70,
    } | changes


def serve(now, started):
    estimates = [("", "estimate", 101), ("", "low", 99), ("", "high", 103)]
    estimates += [("a", "estimate", 102), ("b", "estimate", 101), ("c", "estimate", 100)]
    return {"estimate_age_seconds{}": 8} | {
        f'estimate{{name="mean",key="{key}",bound="{bound}"}}': value for key, bound, value in estimates
    }


def serve_several(now, started):
    doubled = {name: 2 * value for name, value in serve(now, started).items()}
    return {
        name.replace("{", f'{{sampler="{sampler}",'): value
        for sampler, metrics in (("platform/orders", serve(now, started)), ("platform/errors", doubled))
        for name, value in metrics.items()
    }


def stuck(now, started):
    return replica(now, started, "refunds", **{'records_consumed_total{topic="orders"}': 9})


def deployment(now, started, errors="paused"):
    """`orders` is as busy as a plain replica. Every figure of `errors` is different, and `old` is removed."""
    busy = unnamed(now, started)
    other = {name: 3 * value + 1 for name, value in busy.items()} | {
        'records_consumed_total{topic="orders"}': 9,
        "last_snapshot_timestamp_seconds{}": START + now - 900,
        "oldest_unpublished_timestamp_seconds{}": START + now - 890,
        "watermark_timestamp_seconds{}": 0,
        "interval_seconds{}": 600,
        "scan_held_back{}": 1,
        "schema_registry_down{}": 1,
        'partition_stalled{topic="orders",partition="0"}': 0,
        'topic_paused{topic="orders"}': 1,
    }
    return (
        of_process(busy)
        | of_sampler("platform/orders", busy)
        | state("platform/orders", "running")
        | of_sampler("platform/errors", other)
        | state("platform/errors", errors)
        | of_sampler("platform/old", {"reservoirs{}": 7, "reservoir_seen_records{}": 70})
        | state("platform/old", "removed")
    )


def with_new_sampler(now, started):
    added = of_sampler("growing/added", unnamed(now, started)) | state("growing/added", "running")
    return with_old_sampler(now, started, None) | added


def with_old_sampler(now, started, old="growing/reset"):
    busy = unnamed(now, started)
    kept = of_process(busy) | of_sampler("growing/kept", busy) | state("growing/kept", "running")
    return kept | (state(old, "removed") if old else {})


def without_topics(now, started):
    metrics = replica(now, started, **{"backlog_records{}": 0})
    return {name: value for name, value in metrics.items() if 'topic="orders"' not in name}


# The job, the instance, its metrics, and when the process starts and ends.
PROCESSES = [
    ("steady", "a", replica, 0, END),
    ("steady", "b", replica, 0, END),
    ("steady-serve", "a", serve, 0, END),
    ("new", "a", replica, HOUR + 600, END),
    ("rollout", "old", replica, 0, HOUR + 600),
    ("rollout", "new", replica, HOUR + 600, END),
    ("restarted", "a", replica, 0, HOUR - 600),
    ("restarted", "a", replica, HOUR - 600, END),
    ("gaps", "a", replica, 0, END),
    ("stuck", "a", stuck, 0, END),
    ("empty", "a", without_topics, 0, END),
    ("platform", "a", deployment, 0, END),
    ("platform", "b", partial(deployment, errors="running"), 0, END),
    ("platform-serve", "a", serve_several, 0, END),
    ("growing", "old", with_old_sampler, 0, HOUR + 600),
    ("growing", "new", with_new_sampler, HOUR + 600, END),
    ("renamed", "a", partial(replica, name="before"), 0, HOUR),
    ("renamed", "a", partial(replica, name="after"), HOUR, END),
    ("earlier-release", "a", unnamed, 0, END),
    ("dead", "a", replica, 0, HOUR),
]


@pytest.fixture(scope="module", params=[15, 60], ids="{}s".format)
def scrape_s(request):
    return request.param


@pytest.fixture(scope="module")
def prometheus(scrape_s, tmp_path_factory):
    lines = defaultdict(list)
    for job, instance, metrics, started, ended in PROCESSES:
        # Prometheus spreads its targets over the interval.
        phase_s = scrape_s * (0.7 if instance == "b" else 0.3)
        for number, beat in enumerate(range(started, ended, scrape_s)):
            if job == "gaps" and number % 7 == 6:
                continue
            for series, value in metrics(beat + phase_s, started).items():
                name, _, labels = series.replace('key="",', "").rstrip("}").partition("{")
                labels = f'job="{job}",instance="{instance}",{labels}'.rstrip(",")
                lines[name].append(f"kreservoir_{name}{{{labels}}} {value} {START + beat + phase_s}\n")
    directory = tmp_path_factory.mktemp("figures")
    (directory / "series").write_text("".join(line for each in lines.values() for line in each) + "# EOF\n")
    call("promtool", "tsdb", "create-blocks-from", "openmetrics", directory / "series", directory / "data")
    with Prometheus().running(directory, {}) as prometheus:
        yield prometheus


def figures(prometheus, title, job, at, point_s=15, target=0, **chosen):
    query, _ = grafana.request(PANELS[title]["targets"][target], point_s, job=job, gauge="mean", **chosen)
    return [
        float(each["value"][1]) for each in prometheus.api("query", query=query, time=START + at)["result"]
    ]


def table(prometheus, at, **chosen):
    panel = PANELS["All samplers"]
    queries = [grafana.request(target, **chosen)[0] for target in panel["targets"]]
    answers = [prometheus.api("query", query=query, time=START + at)["result"] for query in queries]
    return sorted(grafana.rows(panel, answers), key=lambda row: (row["Job"], row.get("Sampler")))


def total(prometheus, title, job, point_s, target=0):
    """The sum of every point that a graph draws after the first half hour."""
    query, step_s = grafana.request(PANELS[title]["targets"][target], point_s, job=job)
    found = prometheus.api("query_range", query=query, start=START + HOUR // 2, end=START + END, step=step_s)
    return sum(float(value) for series in found["result"] for _, value in series["values"])


# For each query of each panel, the lines that the two replicas of `steady` give, at a time without events.
STEADY = {
    "All samplers": [[10_000], [5000], [80], [6], [1]],
    "Replicas ready": [[2]],
    "Records read": [[10_000]],
    "Time behind": [[0.5]],
    "Snapshots published": [[40]],
    "Publishing delay": [[7]],
    "Input lost": [[8]],
    "Throughput": [[10_000]],
    "Lag": [[2500, 2500], [2], [1]],
    "Skipped records": [[6]],
    "Snapshots": [[40]],
    "Snapshot age": [[6], [17]],
    "Reservoirs expired": [[4]],
    "Estimate": [[101], [99], [103]],
    "Estimate by key": [[102, 101, 100]],
    "Age of the samples": [[8]],
    "Bytes written": [[14_000]],
    "Shuffle": [[1800]],
    "Time throttled": [[0.25]],
    "Watermark delay": [[45]],
    "Late records": [[6]],
    "Records topic": [[22], [1]],
    "Reservoirs": [[40, 40]],
    "Memory": [[3e8, 3e8], [5e8]],
    "Store": [[8e6, 8e6]],
    "Records per reservoir": [[25]],
    "CPU": [[0.6, 0.6]],
    "Replicas waiting": [[2], [0], [0]],
    "Commits": [[5]],
    "Aborts": [[0]],
    "Commit time": [[0.04]],
    "Rebalances": [[0]],
    "Restores": [[6], [0]],
    "Restored": [[0, 0]],
    "Busiest keys": [[140]],
}


@pytest.mark.parametrize("title", PANELS)
def test_every_query_gives_the_right_figure_at_any_moment_and_zoom(prometheus, title):
    for point_s in POINTS_S:
        for at in range(END - 600, END - 540, 13):
            targets = range(len(PANELS[title]["targets"]))
            found = [figures(prometheus, title, "steady", at, point_s, target) for target in targets]
            assert found == [pytest.approx(each) for each in STEADY[title]], (point_s, at)


@pytest.mark.parametrize("title", [title for title in PANELS if title != "All samplers"])
@pytest.mark.parametrize(("job", "sampler"), [("platform", "platform/orders"), ("steady", "orders")])
def test_a_chosen_sampler_has_its_own_figures_whatever_else_runs(prometheus, title, job, sampler):
    targets = range(len(PANELS[title]["targets"]))
    found = [figures(prometheus, title, job, END - 600, target=each, sampler=sampler) for each in targets]
    assert found == [pytest.approx(each) for each in STEADY[title]]


@pytest.mark.parametrize("sampler", ["platform/orders", "orders"])
@pytest.mark.parametrize("title", ["Records read", "Time behind", "Snapshots", "Estimate", "Busiest keys"])
def test_choosing_a_sampler_leaves_out_those_of_other_jobs(prometheus, title, sampler):
    found = figures(prometheus, title, "(steady|stuck|platform)", END - 600, sampler=sampler)
    assert found == pytest.approx(STEADY[title][0])


def test_several_samplers_can_be_chosen(prometheus):
    found = figures(prometheus, "Snapshots published", ".+", HOUR, sampler="(platform/errors|refunds)")
    # The replica of an earlier release has no name, so it is always included.
    assert found == [pytest.approx(2 * 60 + 20 + 20)]


def test_one_samplers_trouble_shows_when_all_are_chosen(prometheus):
    assert figures(prometheus, "Time behind", "platform", HOUR) == [2 * 7501]
    assert figures(prometheus, "Publishing delay", "platform", HOUR) == [pytest.approx(890 - 600)]
    assert figures(prometheus, "Snapshot age", "platform", HOUR) == [pytest.approx(900)]
    waiting = [figures(prometheus, "Replicas waiting", "platform", HOUR, target=each) for each in range(3)]
    assert waiting == [[2], [2], [0]]


def test_the_table_has_a_row_for_every_sampler_whichever_is_chosen(prometheus):
    busy = {"Records read": 10_000, "Lag": 5000, "Keys": 80, "Last snapshot": 6, "State": "running"}
    paused = {"Records read": 0, "Lag": 15_002, "Keys": 242, "Last snapshot": 900, "State": "paused"}
    expected = [
        {"Job": "dead", "Sampler": "orders", "State": "down"},
        {"Job": "platform", "Sampler": "platform/errors"} | paused,
        {"Job": "platform", "Sampler": "platform/old", "Keys": 14, "State": "removed"},
        {"Job": "platform", "Sampler": "platform/orders"} | busy,
        {"Job": "steady", "Sampler": "orders"} | busy,
    ]
    found = table(prometheus, HOUR + 1200, job="dead|platform|steady", sampler="orders")
    assert found == [pytest.approx(row) for row in expected]


def test_a_click_on_a_row_shows_that_samplers_figures(prometheus):
    rows = table(prometheus, HOUR, job="platform|steady|stuck")
    assert len(rows) == 5
    for row in rows:
        chosen = grafana.chosen_by_click(PANELS["All samplers"], row)
        assert sum(figures(prometheus, "Reservoirs", at=HOUR, **chosen)) == row["Keys"]


def test_a_sampler_that_was_reset_leaves_the_table_and_a_new_one_has_its_full_rate(prometheus, scrape_s):
    for age in range(2 * scrape_s, 400, 17):
        added = table(prometheus, HOUR + 600 + age, job="growing")[0]
        assert (added["Sampler"], added["Records read"]) == ("growing/added", pytest.approx(5000))
    names = [row["Sampler"] for row in table(prometheus, HOUR + 1200, job="growing")]
    assert names == ["growing/added", "growing/kept"]


def test_a_replica_that_has_stopped_adds_no_row_without_a_name(prometheus):
    for at in range(HOUR + 600, HOUR + 1000, 30):
        assert [row.get("Sampler") for row in table(prometheus, at, job="rollout")] == ["orders"]


def test_an_instance_that_changes_its_name_breaks_no_query(prometheus):
    for title in ("Records read", "Snapshots", "Lag"):
        assert figures(prometheus, title, "renamed", HOUR + 130)


def test_a_replica_of_an_earlier_release_is_still_shown(prometheus):
    assert figures(prometheus, "Records read", "earlier-release", HOUR) == [pytest.approx(5000)]
    assert figures(prometheus, "Lag", "earlier-release", HOUR) == [2500]


@pytest.mark.parametrize("title", ["Records read", "Throughput"])
def test_a_rate_survives_a_failed_scrape(prometheus, title):
    """If the scrape at the window's edge is missing, Prometheus covers at least 2.5 of the 4 intervals."""
    for at in range(HOUR, HOUR + 600, 20):
        [rate] = figures(prometheus, title, "gaps", at)
        assert 5000 * 2.5 / 4 <= round(rate) <= 5000


@pytest.mark.parametrize("point_s", POINTS_S)
@pytest.mark.parametrize(
    ("job", "events", "starts"),
    [("steady", 8, 0), ("gaps", 4, 0), ("new", 2, 1), ("rollout", 4, 1), ("restarted", 4, 1)],
)
def test_each_event_is_drawn_once_even_if_it_came_before_the_first_scrape(
    prometheus, job, events, starts, point_s
):
    assert total(prometheus, "Aborts", job, point_s) == events
    assert total(prometheus, "Rebalances", job, point_s) == starts + 2 * events
    assert total(prometheus, "Restores", job, point_s, target=1) == starts + events
    assert total(prometheus, "Restored", job, point_s) == 500 * starts + 100 * events


def test_the_tiles_of_a_new_sampler_are_empty_after_one_scrape_and_right_after_two(prometheus, scrape_s):
    for title, right in (("Records read", 5000), ("Time behind", 0.5), ("Snapshots published", 20)):
        assert figures(prometheus, title, "new", HOUR + 600 + scrape_s) == []
        for age in range(2 * scrape_s, 400, 17):
            assert figures(prometheus, title, "new", HOUR + 600 + age) == [pytest.approx(right)], age


def test_the_tiles_show_the_present_however_long_the_time_on_show(prometheus):
    assert figures(prometheus, "Records read", "new", HOUR + 1200, point_s=HOUR) == [pytest.approx(5000)]
    assert figures(prometheus, "Input lost", "rollout", HOUR + 1200, point_s=HOUR) == [4]


def test_a_sampler_whose_pattern_matches_no_topic_reads_nothing_and_is_not_behind(prometheus):
    for title in ("Records read", "Time behind", "Input lost"):
        assert figures(prometheus, title, "empty", HOUR) == [0]


def test_a_busy_sampler_does_not_hide_one_that_is_stuck(prometheus):
    [behind] = figures(prometheus, "Time behind", "steady|stuck", HOUR)
    assert (behind, grafana.colour(PANELS["Time behind"], behind)) == (2500, "red")


@pytest.mark.parametrize("title", [title for title, panel in PANELS.items() if "gauge" in panel["type"]])
def test_bars_are_in_proportion_to_their_figures(title):
    assert grafana.bar_lengths(PANELS[title], [102, 101, 100]) == [1, 101 / 102, 100 / 102]


def test_a_negative_estimate_does_not_look_like_a_positive_one():
    panel = PANELS["Estimate by key"]
    assert panel["fieldConfig"]["defaults"]["color"]["mode"] == "thresholds"
    assert grafana.colour(panel, -5) != grafana.colour(panel, 0) == grafana.colour(panel, 5)


def test_the_dashboard_opens_with_the_default_data_source():
    assert grafana.data_source(["Archive", "Production"], default="Production") == "Production"
