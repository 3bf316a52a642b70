"""`promtool test rules`: each alert fires on its own fault, and nothing fires without one.

A case is a healthy sampler's series, a minute apart for three hours, with a few of them replaced. Each case
runs as if Prometheus scraped every minute, and again as if it scraped every 15 s. `deployment` puts a case's
sampler beside others in one process.
"""

import re

import pytest
import yaml

from deploy.generate.plain import ALERTS
from tests.deploy.tools import call, load, of_process, of_sampler
from tests.support.broker import ROOT

RULES = {rule["alert"].removeprefix("Kreservoir"): rule for rule in load(ALERTS)["groups"][0]["rules"]}

CONSUMED = 'records_consumed_total{topic="orders"}'
LAG = 'consumer_lag_records{topic="orders",partition="0"}'
LOST = 'offsets_lost_total{topic="orders"}'
UNPUBLISHED = "oldest_unpublished_timestamp_seconds"
STALLED = 'partition_stalled{topic="orders",partition="0"}'
PAUSED = 'topic_paused{topic="orders"}'
LIMIT = 'limits_reached_total{limit="reservoir_size"}'
FUTURE = 'future_records_total{topic="orders"}'
WATERMARK = "watermark_timestamp_seconds"
STATE = 'sampler_state{sampler="orders",state="paused"}'
STARTED = "process_start_time_seconds"

PEER = 'instance="b"'
NEW = 'instance="b",pod_template_hash="new"'
DEADLINE = 'kube_deployment_status_condition{deployment="kreservoir",condition="Progressing",status="false"}'

BUSY = {
    "up": "1x180",
    STARTED: "0x180",
    "brokers_reachable": "1x180",
    "schema_registry_down": "0x180",
    STATE: "0x180",
    'stage_ready{stage="merge"}': "0 0 1x178",
    CONSUMED: "0+60000x180",
    LAG: "2000x180",
    LOST: "0x180",
    STALLED: "0x180",
    PAUSED: "0x180",
    LIMIT: "0x180",
    FUTURE: "0x180",
    "erasure_bound_seconds": "57660x180",
    "erase_within_seconds": "86400x180",
    "clock_skew_seconds": "0.01x50 86400 0.01x128",
    'records_skipped_total{reason="filtered"}': "0+50000x180",
    'records_skipped_total{reason="late"}': "0+60x180",
    UNPUBLISHED: "0 55+60x179",
    "interval_seconds": "10x180",
    WATERMARK: "0 30+60x179",
    "reservoirs": "200000+10x180",
    "reservoir_seen_records": "5000000+10000x180",
    'aborts_total{stage="scan"}': "0x30 2x150",
    'rebalances_total{stage="merge"}': "1x30 9x150",
    "process_resident_memory_bytes": "500000000x180",
    "memory_budget_bytes": "536870912x180",
    "store_bytes": "1000000000x180",
}
IDLE = BUSY | {
    CONSUMED: "0+60000x10 600000x170",
    LAG: "1x180",
    UNPUBLISHED: "0x180",
    WATERMARK: "600x180",
    'records_skipped_total{reason="filtered"}': "0x180",
    'records_skipped_total{reason="late"}': "5x180",
    "reservoirs": "600000x180",
    "reservoir_seen_records": "600000x180",
}

HEALTHY = {
    "busy": BUSY,
    "idle, behind a transaction marker": IDLE,
    "a trickle": IDLE | {CONSUMED: " ".join(f"{n}x3" for n in range(46)), WATERMARK: "0x180"},
    "a long interval": BUSY | {"interval_seconds": "14400x180", UNPUBLISHED: "1x180"},
    "a forgotten key that goes on sending": BUSY
    | {'records_skipped_total{reason="forgotten"}': "0+9000x180"},
    "a short pause": BUSY | {STATE: "0x100 1x3 0x76"},
    "replaying old records": BUSY | {WATERMARK: "1+1x180"},
    "one restart": BUSY | {"up": "1x59 0 0 1x119", STARTED: "0x59 3700x120"},
    "a loss from before Prometheus began": BUSY | {LOST: "7x180", STARTED: "-9000x180"},
    "a replica that was deleted": BUSY | {f"up{{{PEER}}}": "1x50 0 0 0 stale"},
    "a new replica that takes two minutes to answer": BUSY | {f"up{{{PEER}}}": "_x50 0 0 1x128"},
    "a rollout with a long restore": BUSY
    | {
        f"up{{{NEW}}}": "_x50 0 1x129",
        f'stage_ready{{{NEW},stage="merge"}}': "_x51 0x25 1x103",
        f"restoring_shards{{{NEW}}}": "_x51 2x25 0x103",
    },
    "another deployment's stuck rollout": BUSY | {DEADLINE.replace("kreservoir", "other"): "1x180"},
    "a change that is old only by the age of its scrape": BUSY
    | {UNPUBLISHED: " ".join(f"{max(240 * n - 300, 0)} _ _ _" for n in range(46))},
}

HALTED = {
    STATE: "0x100 1x80",
    CONSUMED: "0+60000x100 6000000x80",
    LAG: "2000x100 2000+60000x80",
    STALLED: "0x100 1x80",
    UNPUBLISHED: "0x100 6000x80",
    'records_skipped_total{reason="late"}': "0x180",
}
"""A paused sampler, with all that follows from the pause."""

FAULTS = [
    ("Down", {"up": "1x100 0x80"}),
    ("Down", {"up": "1x100 stale"}),
    ("ReplicaDown", {f"up{{{PEER}}}": "1x100 0x80"}),
    ("ReplicaDown", {f"up{{{PEER}}}": "1x100" + " 0 0 0 1" * 20}),
    (
        "RolloutStuck",
        {f"up{{{NEW}}}": "_x100 1x80", f'stage_ready{{{NEW},stage="merge"}}': "_x100 0x10 stale"},
    ),
    ("RolloutStuck", {DEADLINE: "0x100 1x80"}),
    ("PartitionStalled", {STALLED: "0x100 1x80"}),
    ("TopicPaused", {PAUSED: "0x100 1x80"}),
    ("TopicPaused", HALTED | {PAUSED: "0x100 1x80", UNPUBLISHED: "0x180"}),
    ("RegistryUnreachable", HALTED | {"schema_registry_down": "0x100 1x80"}),
    ("SamplerPaused", {STATE: "0x100 1x80"}),
    ("SamplerPaused", HALTED),
    ("LimitReached", {LIMIT: "0x100 1x80"}),
    ("LimitReached", {LIMIT: "_x100 1x80", STARTED: "_x100 5990x80"}),
    ("FutureRecords", {FUTURE: "0x100 10x80"}),
    ("FutureRecords", {FUTURE: "_x100 10x80", STARTED: "_x100 5990x80"}),
    ("ErasureBoundTooLong", {"erasure_bound_seconds": "57660x100 1260060x80"}),
    ("ErasureBoundTooLong", {"erasure_bound_seconds": "57660x100 " + "Inf " * 80}),
    ("ClockWrong", {"clock_skew_seconds": "0x100 -3600x80"}),
    ("Restarting", {STARTED: "0x100 6000+60x80"}),
    ("BrokersUnreachable", {"brokers_reachable": "1x100 0x80"}),
    ("RegistryUnreachable", {"schema_registry_down": "0x100 1x80"}),
    ("NotReady", {'stage_ready{stage="merge"}': "1x60 0x120"}),
    ("Stalled", IDLE | {LAG: "1x100 50+50x80"}),
    ("Lagging", {LAG: "0x60 400000x120"}),
    ("SnapshotsOverdue", {UNPUBLISHED: "0x100 6000x80"}),
    ("InputLost", {LOST: "0x100 7x80"}),
    ("InputLost", {LOST: "_x100 7x80", STARTED: "_x100 5990x80"}),
    ("InputLost", {LOST: "_x100 7x80"}),
    ("FutureRecords", {FUTURE: "_x100 10x80"}),
    ("RecordsSkipped", {'records_skipped_total{reason="late"}': "0x60 0+6000x120"}),
    ("WatermarkStuck", {WATERMARK: "600x180"}),
    ("RunawayKeys", {"reservoirs": "0+9000x180", "reservoir_seen_records": "0+10000x180"}),
    ("TransactionsAborting", {'aborts_total{stage="scan"}': "0x60 0+2x120"}),
    ("Rebalancing", {'rebalances_total{stage="merge"}': "0x60 0+1x120"}),
    ("OverMemoryBudget", {"process_resident_memory_bytes": "620000000x180"}),
    ("StoreFilling", {"store_bytes": "9000000000x180"}),
]


SAMPLER_FAULTS = [(alert, fault) for alert, fault in FAULTS if STATE in fault or of_sampler("", fault)]
LARGE = BUSY | {
    CONSUMED: "0+60000000x180",
    "interval_seconds": "14400x180",
    UNPUBLISHED: "1x180",
    "reservoir_seen_records": "5000000000+10000x180",
}
"""A healthy sampler whose figures would hide another's fault, if the two were added up or mixed."""


def deployment(series):
    """The sampler of `series` as platform/orders, beside a large sampler, an idle one and a removed one."""
    found = {name: values for name, values in of_process(series).items() if name != STATE}
    for name, own in (("platform/orders", series), ("platform/large", LARGE), ("platform/idle", IDLE)):
        found |= of_sampler(name, own) | {STATE.replace("orders", name): own[STATE]}
    return found | {
        'sampler_state{sampler="platform/old",state="removed"}': "1x180",
        **of_sampler("platform/old", {"reservoirs": "600000x180", "reservoir_seen_records": "600000x180"}),
    }


def by_minute(values):
    """Write out promtool's notation, in which `1+2x3` is 1 3 5 7, and `_x3` is three missing scrapes."""
    for term in values.split():
        start, step, more = re.fullmatch(r"([^+x]+)(?:\+(\d+))?(?:x(\d+))?", term).groups()
        if start in ("_", "stale"):
            yield from [start] * int(more or 1)
        else:
            yield from (float(start) + n * int(step or 0) for n in range(int(more or 0) + 1))


def scraped(name, values, per_minute):
    """Counters rise evenly between the minutes, and gauges hold their values."""
    minutes = list(by_minute(values))
    for value, following in zip(minutes, [*minutes[1:], None], strict=True):
        rises = "_total" in name and isinstance(value, float) and isinstance(following, float)
        for n in range(per_minute):
            yield str(value + (following - value) * n / per_minute if rises else value)


def labelled(name):
    metric, _, labels = name.rstrip("}").partition("{")
    if metric.startswith("kube_"):
        return name
    instance = "" if "instance=" in labels else 'instance="a",'
    return f'{"" if metric == "up" else "kreservoir_"}{metric}{{job="kreservoir",{instance}{labels}}}'


@pytest.fixture(params=[15, 60], ids="{}s".format)
def promtool(request, tmp_path):
    def promtool(series, **checks):
        inputs = [
            {"series": labelled(name), "values": " ".join(scraped(name, values, 60 // request.param))}
            for name, values in series.items()
        ]
        case = {"interval": f"{request.param}s", "input_series": inputs, **checks}
        (tmp_path / "test.yaml").write_text(yaml.safe_dump({"rule_files": [str(ALERTS)], "tests": [case]}))
        call("promtool", "test", "rules", tmp_path / "test.yaml")

    return promtool


def firing(minute, *names, within="1m"):
    return {
        "expr": f'group by (alertname) (last_over_time(ALERTS{{alertstate="firing"}}[{within}]))',
        "eval_time": f"{minute}m",
        "exp_samples": [{"labels": f'{{alertname="Kreservoir{name}"}}', "value": 1} for name in names],
    }


@pytest.mark.parametrize("case", HEALTHY)
def test_a_healthy_sampler_never_fires_an_alert(promtool, case):
    promtool(HEALTHY[case], promql_expr_test=[firing(180, within="3h")])


@pytest.mark.parametrize(("alert", "fault"), FAULTS, ids=[alert for alert, _ in FAULTS])
def test_a_fault_fires_its_own_alert_and_no_other(promtool, alert, fault):
    promtool(BUSY | fault, promql_expr_test=[firing(5), firing(140, alert)])


@pytest.mark.parametrize("case", HEALTHY)
def test_a_healthy_deployment_never_fires_an_alert(promtool, case):
    promtool(deployment(HEALTHY[case]), promql_expr_test=[firing(180, within="3h")])


def naming(minute, alerts):
    """Exactly these alerts fire. `alerts` has the alert of each sampler."""
    return {
        "expr": 'group by (alertname, sampler) (ALERTS{alertstate="firing"})',
        "eval_time": f"{minute}m",
        "exp_samples": [
            {"labels": f'{{alertname="Kreservoir{alert}",sampler="{sampler}"}}', "value": 1}
            for sampler, alert in alerts.items()
        ],
    }


@pytest.mark.parametrize(("alert", "fault"), SAMPLER_FAULTS, ids=[alert for alert, _ in SAMPLER_FAULTS])
def test_in_a_deployment_a_fault_fires_for_its_own_sampler_alone(promtool, alert, fault):
    promtool(deployment(BUSY | fault), promql_expr_test=[firing(5), naming(140, {"platform/orders": alert})])


@pytest.mark.parametrize("alert", ["SamplerPaused", "Stalled", "SnapshotsOverdue", "PartitionStalled"])
@pytest.mark.parametrize(
    ("cause", "own"), [(PAUSED, "TopicPaused"), ("schema_registry_down", "RegistryUnreachable")]
)
def test_a_paused_sampler_silences_no_alert_of_another(promtool, alert, cause, own):
    fault = next(fault for name, fault in FAULTS if name == alert)
    paused = of_sampler("platform/idle", {cause: "1x180"}) | {
        STATE.replace("orders", "platform/idle"): "1x180"
    }
    expected = naming(140, {"platform/orders": alert, "platform/idle": own})
    promtool(deployment(BUSY | fault) | paused, promql_expr_test=[expected])


@pytest.mark.parametrize("arrange", [dict, deployment], ids=["plain", "deployment"])
@pytest.mark.parametrize("alert", ["Stalled", "Lagging", "SnapshotsOverdue", "PartitionStalled"])
def test_a_paused_topic_silences_no_alert_about_the_samplers_other_topics(promtool, alert, arrange):
    fault = next(fault for name, fault in FAULTS if name == alert)
    series = BUSY | fault | {STATE: "1x180", 'topic_paused{topic="refunds"}': "1x180"}
    promtool(arrange(series), promql_expr_test=[firing(140, alert, "TopicPaused")])


def test_a_sampler_that_is_paused_on_one_replica_during_a_rollout_fires_once(promtool):
    peer = {STATE.replace("orders", "platform/orders").replace("{", f"{{{PEER},"): "0x100 1x80"}
    expected = naming(140, {"platform/orders": "SamplerPaused"})
    promtool(deployment(BUSY) | peer, promql_expr_test=[expected])


def test_every_alert_about_a_sampler_names_it_in_its_description():
    for alert, _ in SAMPLER_FAULTS:
        assert "$labels.sampler" in RULES[alert]["annotations"]["description"], alert


@pytest.mark.parametrize(("sampler", "subject"), [(None, "a"), ("platform/orders", "platform/orders on a")])
def test_an_alert_about_a_replica_names_its_sampler_if_it_has_several(promtool, sampler, subject):
    series = BUSY | {LAG: "400500x180"}
    alert = {
        "exp_labels": {"severity": "warning", "job": "kreservoir", "instance": "a"}
        | ({"sampler": sampler} if sampler else {}),
        "exp_annotations": {
            "summary": "A sampler is behind its input.",
            "description": f"{subject} needs 6m 40s to read what is already waiting.",
            "runbook_url": "docs/runbook.md#kreservoirlagging",
        },
    }
    check = {"alertname": "KreservoirLagging", "eval_time": "60m", "exp_alerts": [alert]}
    promtool(deployment(series) if sampler else series, alert_rule_test=[check])


@pytest.mark.parametrize(
    ("alert", "figure"),
    [
        ("Stalled", 2000),
        ("Lagging", 400),
        ("SnapshotsOverdue", 2390),
        ("InputLost", 7),
        ("RecordsSkipped", 0.1),
        ("WatermarkStuck", 7800),
        ("TransactionsAborting", 30),
        ("Rebalancing", 30),
    ],
)
def test_an_alert_reports_the_right_figure(promtool, alert, figure):
    """That is the figure of its first fault at minute 140, give or take Prometheus's extrapolation."""
    fault = next(fault for name, fault in FAULTS if name == alert)
    check = {
        "expr": f"count(abs(({RULES[alert]['expr']}) / {figure} - 1) < 0.02)",
        "eval_time": "140m",
        "exp_samples": [{"labels": "{}", "value": 1}],
    }
    promtool(BUSY | fault, promql_expr_test=[check])


def test_a_new_pod_that_crashes_is_both_a_stuck_rollout_and_a_replica_that_is_down(promtool):
    series = BUSY | {f"up{{{NEW}}}": "_x100 0x80"}
    promtool(series, promql_expr_test=[firing(140, "ReplicaDown", "RolloutStuck")])


@pytest.mark.parametrize("sampler", [None, "platform/orders"])
def test_lost_input_is_described_and_then_forgotten(promtool, sampler):
    alert = {
        "exp_labels": {"severity": "warning", "job": "kreservoir", "topic": "orders"}
        | ({"sampler": sampler} if sampler else {}),
        "exp_annotations": {
            "summary": "Input was deleted before it was read.",
            "description": f"{sampler or 'kreservoir'} missed about 7k offsets of orders in the last hour.",
            "runbook_url": "docs/runbook.md#kreservoirinputlost",
        },
    }
    checks = [
        {"alertname": "KreservoirInputLost", "eval_time": "10m", "exp_alerts": [alert]},
        {"alertname": "KreservoirInputLost", "eval_time": "70m", "exp_alerts": []},
    ]
    series = BUSY | {LOST: "7000x180"}
    promtool(deployment(series) if sampler else series, alert_rule_test=checks)


def test_every_alert_has_a_fault_and_a_runbook_entry():
    entries = re.findall(r"^## Kreservoir(\w+)$", (ROOT / "docs/runbook.md").read_text(), re.MULTILINE)
    assert set(RULES) == {alert for alert, _ in FAULTS} == set(entries)
