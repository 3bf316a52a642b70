"""A real Prometheus scrapes the Compose file's sampler, under its traffic, and answers the dashboard."""

import re
import sys
import time
from contextlib import ExitStack, suppress
from typing import NamedTuple

import pytest

from deploy.generate import dashboard
from deploy.generate.plain import ALERTS
from kreservoir.edges.monitoring.metrics import METRICS
from tests.deploy import grafana
from tests.deploy.grafana import BOARD, PANELS, VARIABLES
from tests.deploy.prometheus import Prometheus
from tests.deploy.tools import DEPLOY, SAMPLER_METRICS, background, call, load
from tests.support.broker import free_port
from tests.support.kafka import unique
from tests.support.process import COMMAND, Replica, environment
from tests.support.record import Record
from tests.support.waiting import wait_for

QUERIES = [(title, target["expr"]) for title, panel in PANELS.items() for target in panel["targets"]]
RULES = load(ALERTS)["groups"][0]["rules"]
SERVICES = load(DEPLOY / "compose/compose.yaml")["services"]
SAMPLER, SERVE = (SERVICES[name]["environment"] for name in ("sampler", "serve"))
SERVE_SCRAPE = load(DEPLOY / "prometheus/prometheus.yml")["scrape_configs"][1]
SAMPLES = ["Estimate"] * 3 + ["Estimate by key", "Age of the samples"]

WINDOWED = {"KRESERVOIR_WINDOW": "5s", "KRESERVOIR_GRACE": "1s", "KRESERVOIR_INTERVAL": "5s"}
WINDOWED["KRESERVOIR_REDACT"] = "value:email"  # The traffic lacks it, which a metric counts.


DEPLOYMENT = """
interval = "2s"

[samplers.orders]
topic = "{orders}"
top_keys = 3
redact = "value:email"

[samplers.windowed]
topic = "{orders}"
window = "5s"
grace = "1s"
interval = "5s"

[samplers.idle]
topic = "{empty}"
"""
JOBS = ["kreservoir", "windowed", "idle", "deployment"]


class Dashboard(Prometheus):
    def ask(self, query, job=".+", **chosen):
        """The values of a dashboard's query, with Grafana's variables filled in."""
        target = {"expr": query, "interval": "5s"}
        query, _ = grafana.request(target, 5, job=job, gauge="order_value", **chosen)
        return [float(series["value"][1]) for series in self.api("query", query=query)["result"]]

    def panel(self, title, job, **chosen):
        return self.ask(PANELS[title]["targets"][0]["expr"], job, **chosen)

    def table(self):
        """The rows of the table, by sampler."""
        panel = PANELS["All samplers"]
        answers = [self.api("query", query=grafana.request(each)[0])["result"] for each in panel["targets"]]
        return {row["Sampler"]: row for row in grafana.rows(panel, answers)}


class Running(NamedTuple):
    prometheus: Dashboard
    replicas: dict[str, Replica]
    topic: str
    names: dict[str, str]


@pytest.fixture(scope="module")
def running(kafka, tmp_path_factory):
    """Four jobs: Compose's own, one with windows, one with defaults on an empty topic, and a deployment."""
    directory = tmp_path_factory.mktemp("monitoring")
    orders, empty = kafka.create_topic(), kafka.create_topic()
    (directory / "samplers.toml").write_text(DEPLOYMENT.format(orders=orders, empty=empty))
    jobs = {
        "kreservoir": SAMPLER | {"KRESERVOIR_TOPIC": orders},
        "windowed": WINDOWED | {"KRESERVOIR_TOPIC": orders, "KRESERVOIR_RECORDS_TOPIC": unique("sampled")},
        "idle": {"KRESERVOIR_TOPIC": empty},
        "deployment": {"KRESERVOIR_CONFIG": str(directory / "samplers.toml")},
    }
    names = {job: unique(job) for job in jobs}
    with ExitStack() as stack:
        traffic = (sys.executable, DEPLOY / "compose/traffic.py", kafka.bootstrap, orders)
        stack.enter_context(background(*traffic, log=directory / "traffic.log"))
        replicas = {
            job: stack.enter_context(
                Replica("-b", kafka.bootstrap, "--name", names[job], directory=directory, env=variables)
            )
            for job, variables in jobs.items()
        }
        scrapes = [
            {"job_name": job, "static_configs": [{"targets": [replica.wait_until_ready().address]}]}
            for job, replica in replicas.items()
        ]
        address = f"127.0.0.1:{free_port()}"
        serve = ("serve", "-b", kafka.bootstrap, "--name", names["kreservoir"], "--listen", address)
        stack.enter_context(background(*COMMAND, *serve, log=directory / "serve.log", env=environment(SERVE)))
        scrapes.append(SERVE_SCRAPE | {"static_configs": [{"targets": [address]}]})
        every = {"scrape_interval": "2s", "evaluation_interval": "2s"}
        config = {"global": every, "rule_files": [str(ALERTS)], "scrape_configs": scrapes}
        prometheus = stack.enter_context(Dashboard().running(directory, config))
        wait_for(
            lambda: len(prometheus.ask("count_over_time(kreservoir_build_info[1m]) > 3")) == 4, "scrapes"
        )
        wait_for(lambda: prometheus.panel("Estimate by key", "kreservoir"), "the first figures of serve")
        yield Running(prometheus, replicas, orders, names)


def test_promtool_accepts_the_metrics(running):
    for replica in running.replicas.values():
        call("promtool", "check", "metrics", input=replica.get("/metrics")[1])


@pytest.mark.parametrize("job", [*JOBS, ".+"])
def test_every_dashboard_query_returns_numbers(running, job):
    prometheus = running.prometheus
    wait_for(lambda: prometheus.panel("Busiest keys", "kreservoir"), "the first top keys")
    answers = {}

    def empty():
        """A scrape that times out leaves a gap, so each query may be asked again."""
        answers.update({each: prometheus.ask(each[1], job) for each in QUERIES if not answers.get(each)})
        return [title for (title, _), values in answers.items() if not values]

    expected = {
        "windowed": [*SAMPLES, "Busiest keys"],
        "idle": ["All samplers", *SAMPLES, "Busiest keys"],  # It has no last snapshot.
        "deployment": SAMPLES,
    }.get(job, [])
    with suppress(TimeoutError):
        wait_for(lambda: empty() == expected, "an answer to each query")
    assert empty() == expected
    assert [each for each, values in answers.items() if not all(0 <= value < 1e12 for value in values)] == []


def test_the_panels_tell_the_truth(running):
    prometheus = running.prometheus
    wait_for(lambda: prometheus.panel("Replicas ready", ".+") == [4], "four ready replicas")
    assert prometheus.panel("Replicas ready", "gone") == [0]
    for title in ("Records read", "Snapshots published", "Reservoirs", "Bytes written", "Commits", "Store"):
        wait_for(lambda title=title: min(prometheus.panel(title, "kreservoir")) > 0, f"{title} to rise")
    for title in ("Records read", "Time behind", "Publishing delay", "Input lost", "Watermark delay"):
        wait_for(lambda title=title: prometheus.panel(title, "idle") == [0], f"{title} to rest at 0")
    wait_for(lambda: len(prometheus.panel("Busiest keys", "kreservoir")) == 10, "ten top keys")


def test_the_table_lists_plain_samplers_and_those_of_a_deployment_alike(running):
    prometheus, names = running.prometheus, running.names
    busy = {
        names["kreservoir"],
        names["windowed"],
        *(f"{names['deployment']}/{each}" for each in ("orders", "windowed")),
    }
    idle = {names["idle"], f"{names['deployment']}/idle"}
    figures = ("Records read", "Keys", "Last snapshot")

    def complete():
        rows = prometheus.table()
        return all(rows.get(name, {}).get(each, 0) > 0 for name in busy for each in figures) and rows

    rows = wait_for(complete, "the figures of every busy sampler")
    assert {name: row["State"] for name, row in rows.items()} == dict.fromkeys(busy | idle, "running")
    for name in idle:
        assert [rows[name].get(each) for each in ("Lag", *figures)] == [0, 0, 0, None]
    for name, row in rows.items():
        chosen = grafana.chosen_by_click(PANELS["All samplers"], row)
        [rate] = wait_for(lambda chosen=chosen: prometheus.panel("Records read", **chosen), "the rate")
        assert (rate > 0) == (name in busy)


def test_only_the_metrics_of_a_sampler_in_a_deployment_name_it(running):
    def labelled(job):
        query = f'group by (__name__) ({{job="{job}", sampler!=""}})'
        found = running.prometheus.api("query", query=query)["result"]
        return {each["metric"]["__name__"].removeprefix("kreservoir_") for each in found}

    with suppress(TimeoutError):
        wait_for(lambda: labelled("deployment") >= SAMPLER_METRICS, "every metric of a sampler")
    assert labelled("deployment") == {*SAMPLER_METRICS, "sampler_state"}
    assert labelled("kreservoir") == {"sampler_state"}


def test_the_samples_show_the_mean_of_the_traffic_between_its_bounds(running):
    def figures():
        return [
            value
            for target in PANELS["Estimate"]["targets"]
            for value in running.prometheus.ask(target["expr"])
        ]

    # Its totals are log-normal, with a mean of 33.
    wait_for(
        lambda: len(now := figures()) == 3 and 15 < now[1] < now[0] < now[2] < 70, "a figure near the mean"
    )
    wait_for(lambda: len(running.prometheus.panel("Estimate by key", "kreservoir")) == 10, "ten keys")
    [link] = PANELS["Estimate by key"]["fieldConfig"]["defaults"]["links"]
    assert link["url"].endswith(
        "/?sampler=${__field.labels.sampler:percentencode}&key=${__field.labels.key:percentencode}"
    )


def test_no_tile_is_green_for_a_sampler_that_is_gone(running):
    for title, panel in PANELS.items():
        if panel["type"] == "stat":
            [value] = running.prometheus.panel(title, "gone") or [None]
            assert grafana.colour(panel, value) in ("gray", "red"), title


def test_a_sampler_can_be_chosen_long_after_its_last_scrape(running):
    query = re.fullmatch(r"query_result\((.*)\)", VARIABLES["job"]["query"])[1]
    found = running.prometheus.api("query", query=query, time=time.time() + 7 * 86_400)["result"]
    assert {series["metric"]["job"] for series in found} == set(running.replicas)


def test_the_publishing_delay_leaves_out_the_age_of_the_scrape(running):
    query, _ = grafana.request(PANELS["Publishing delay"]["targets"][0])
    wait_for(
        lambda: running.prometheus.ask("kreservoir_oldest_unpublished_timestamp_seconds > 0"), "a change"
    )
    [late] = running.prometheus.api("query", query=query, time=time.time() + 240)["result"]
    assert float(late["value"][1]) < 120


def test_the_panels_follow_windows(running, kafka):
    prometheus = running.prometheus
    wait_for(lambda: 0 < prometheus.panel("Watermark delay", "windowed")[0] < 120, "a recent watermark")
    wait_for(lambda: prometheus.panel("Records topic", "windowed")[0] > 0, "a final window's records")
    kafka.produce(running.topic, [Record(b"tenant-1", b"{}", timestamp=1_000_000)])
    wait_for(lambda: prometheus.panel("Late records", "windowed")[0] > 0, "the late record")
    assert prometheus.panel("Late records", "kreservoir") == [0]


def test_every_metric_in_a_query_or_an_alert_is_exported(running):
    """`or vector(0)` and an alert's silence would both hide a misspelt name."""
    prometheus = running.prometheus
    expressions = " ".join([*(query for _, query in QUERIES), *(rule["expr"] for rule in RULES)])
    used = set(re.findall(r"kreservoir_\w+", expressions)) | {f"kreservoir_{each.name}" for each in METRICS}
    wait_for(lambda: prometheus.panel("Busiest keys", "kreservoir"), "the first top keys")
    assert used - set(prometheus.api("label/__name__/values")) == set()


def test_no_alert_starts_on_a_healthy_or_an_idle_sampler(running):
    prometheus = running.prometheus
    for job in JOBS:
        expressions = {rule["alert"]: rule["expr"].replace('"kreservoir"', f'"{job}"') for rule in RULES}
        for alert, expression in expressions.items():
            # A rebalance or a slow broker may make one true for a moment, which its `for` would outlast.
            wait_for(
                lambda expression=expression: not prometheus.ask(expression), f"{alert} of {job} to clear"
            )


def test_the_dashboard_can_be_provisioned_and_explains_itself():
    assert (BOARD["uid"], BOARD["editable"]) == ("kreservoir", False)
    assert list(VARIABLES) == ["datasource", "job", "instance", "sampler", "gauge", "page", "scrape"]
    for title, panel in PANELS.items():
        assert panel["description"], title
        assert panel["type"] != "bargauge" or panel["fieldConfig"]["defaults"]["displayName"], title
        assert panel["fieldConfig"]["defaults"]["unit"], title
        assert {each["datasource"]["uid"] for each in (panel, *panel["targets"])} == {"${datasource}"}


def test_no_two_panels_overlap_or_leave_the_grid():
    cells = [
        (x, y)
        for box in (panel["gridPos"] for panel in BOARD["panels"])
        for x in range(box["x"], box["x"] + box["w"])
        for y in range(box["y"], box["y"] + box["h"])
    ]
    assert len(cells) == len(set(cells))
    assert {x for x, _ in cells} == set(range(24))


def test_queries_select_by_job_and_instance_and_by_sampler_where_there_is_one():
    for title, query in QUERIES:
        selectors = re.findall(r"kreservoir_(\w+)(\{.*?\})?", query)
        assert selectors, title
        for metric, selector in selectors:
            served = metric.startswith("estimate")
            chosen = re.escape(dashboard.SERVED if served else dashboard.CHOSEN)
            own = r'(, (reason|name|key|bound|state)!?="[$\w]*")*'
            sampler = r'(, sampler(=|=~|!~)"[^"]*")'
            times = (
                "*" if metric == "sampler_state" else "{1}" if served or metric in SAMPLER_METRICS else "{0}"
            )
            assert re.fullmatch(rf"\{{{chosen}{own}{sampler}{times}\}}", selector), (title, metric)
