"""The Grafana dashboard, built with Grafana's Foundation SDK.

Queries are written short: `[]` is Grafana's rate interval, and `{}` after a metric selects the chosen jobs
and instances. None is empty for a healthy sampler, idle or not, except that of the busiest keys.
The SDK warns that it prefers its second dashboard model, which Grafana before version 12 cannot load.
"""

import re

from grafana_foundation_sdk.builders import bargauge, common, dashboard, prometheus, stat, timeseries
from grafana_foundation_sdk.cog.encoder import JSONEncoder
from grafana_foundation_sdk.models import common as options
from grafana_foundation_sdk.models import dashboard as model

from deploy.generate.chart import CHART

PATH = CHART / "dashboards/kreservoir.json"

SOURCE = options.DataSourceRef(type_val="prometheus", uid="${datasource}")
CHOSEN = 'job=~"$job", instance=~"$instance"'


def query(expression: str, legend: str = "") -> prometheus.Dataquery:
    expression = re.sub(r"\{(.*?)\}", lambda own: f"{{{CHOSEN}{own[1] and ', '}{own[1]}}}", expression)
    expression = expression.replace("[]", "[$__rate_interval]")
    return prometheus.Dataquery().datasource(SOURCE).expr(expression).legend_format(legend)


def rate(counter: str, by: str = "job") -> str:
    return f"sum by ({by}) (rate({counter}{{}}[]))"


def events(counter: str) -> str:
    return f"sum by (stage) (increase({counter}{{}}[]))"


def age(timestamp: str) -> str:
    """Seconds since then, or 0 while the timestamp is 0."""
    return f"(time() - {timestamp}{{}}) * ({timestamp}{{}} > bool 0)"


def current() -> common.ReduceDataOptions:
    return common.ReduceDataOptions().calcs(["lastNotNull"])


def tile(title: str, description: str, unit: str, expression: str, *colours: str | float) -> stat.Panel:
    """`colours` is the lowest colour, then each bound with the colour from there up."""
    steps = [
        model.Threshold(value=bound, color=colour)
        for bound, colour in zip((None, *colours[1::2]), colours[::2], strict=True)
    ]
    return (
        stat.Panel()
        .title(title)
        .description(description)
        .datasource(SOURCE)
        .unit(unit)
        .span(4)
        .height(4)
        .reduce_options(current())
        .graph_mode(options.BigValueGraphMode.NONE)
        .color_mode(options.BigValueColorMode.BACKGROUND)
        .thresholds(dashboard.ThresholdsConfig().mode(model.ThresholdsMode.ABSOLUTE).steps(steps))
        # Instant, or a sampler that has died would go on showing its last good value.
        .with_target(query(expression).ref_id("A").instant())
    )


def graph(title: str, description: str, unit: str, lines: dict[str, str]) -> timeseries.Panel:
    """`lines` has a query for each legend."""
    legend = (
        common.VizLegendOptions()
        .show_legend(True)
        .display_mode(options.LegendDisplayMode.LIST)
        .placement(options.LegendPlacement.BOTTOM)
    )
    panel = timeseries.Panel().title(title).description(description).datasource(SOURCE).unit(unit)
    for letter, (label, expression) in zip("ABCD", lines.items(), strict=False):
        panel.with_target(query(expression, label).ref_id(letter).range())
    tooltip = common.VizTooltipOptions().mode(options.TooltipDisplayMode.MULTI)
    return panel.span(8).height(8).min(0).fill_opacity(10).legend(legend).tooltip(tooltip)


def busiest_keys() -> bargauge.Panel:
    expression = "sort_desc(topk(25, sum by (key, encoding) (kreservoir_top_key_seen_records{})))"
    return (
        bargauge.Panel()
        .title("Busiest keys")
        .description("Records counted for each key. Empty until the sampler is given --top-keys N.")
        .datasource(SOURCE)
        .unit("short")
        .no_value("Set --top-keys N to see keys here")
        .span(24)
        .height(10)
        .min(0)
        .orientation(options.VizOrientation.HORIZONTAL)
        .color_scheme(dashboard.FieldColor().mode(model.FieldColorModeId.FIXED).fixed_color("blue"))
        .reduce_options(current())
        .with_target(query(expression, "{{key}}").ref_id("A").instant())
    )


def variable(name: str, series: str) -> dashboard.QueryVariable:
    return (
        dashboard.QueryVariable(name)
        .label(name.title())
        .datasource(SOURCE)
        .query(f"label_values({series}, {name})")
        .refresh(model.VariableRefresh.ON_TIME_RANGE_CHANGED)
        .sort(model.VariableSort.ALPHABETICAL_ASC)
        .multi(True)
        .include_all(True)
        .all_value(".+")
        .current(model.VariableOption(selected=True, text=["All"], value=["$__all"]))
    )


SNAPSHOT_AGE = age("kreservoir_last_snapshot_timestamp_seconds")
UNPUBLISHED_AGE = age("kreservoir_oldest_unpublished_timestamp_seconds")
PUBLISH_DELAY = f"clamp_min({UNPUBLISHED_AGE} - kreservoir_interval_seconds{{}}, 0)"
CONSUMED = "sum(rate(kreservoir_records_consumed_total{}[]))"

# fmt: off
ROWS = {
    "Is it up, keeping up and publishing?": [
        tile("Replicas ready", "Replicas that reach the brokers, are in both groups and have restored.",
             "none", "sum(min by (job, instance) (kreservoir_stage_ready{})"
             " * on (job, instance) kreservoir_brokers_reachable{}) or vector(0)", "red", 1, "green"),
        tile("Records read", "Input records a second.", "cps", f"{CONSUMED} or vector(0)", "blue"),
        tile("Time behind", "How long the waiting input would take to read, at the present rate.", "s",
             f"sum(kreservoir_backlog_records{{}}) / clamp_min({CONSUMED} or vector(0), 1)",
             "green", 60, "orange", 300, "red"),
        tile("Snapshots published", "Snapshots a second. An idle topic makes none.", "cps",
             "sum(rate(kreservoir_snapshots_published_total{}[]))", "blue"),
        tile("Publishing delay", "How far beyond --interval the oldest unpublished change has waited.", "s",
             f"max({PUBLISH_DELAY})", "green", 30, "orange", 300, "red"),
        tile("Input lost", "Offsets deleted before they were read, since these replicas started.", "short",
             "sum(last_over_time(kreservoir_offsets_lost_total{}[])) or vector(0)", "green", 1, "red"),
    ],
    "Input": [
        graph("Throughput", "Input records a second, by topic.", "cps",
              {"{{topic}}": rate("kreservoir_records_consumed_total", "topic")}),
        graph("Lag", "Offsets not yet read, by replica. One far above the rest has a hot partition.", "short",
              {"{{instance}}": "kreservoir_backlog_records{}"}),
        graph("Skipped records", "Records a second that are left out of the samples, by reason.", "cps",
              {"{{reason}}": rate("kreservoir_records_skipped_total", "reason")}),
    ],
    "Output": [
        graph("Snapshots", "Snapshots published a second.", "cps",
              {"{{job}}": rate("kreservoir_snapshots_published_total")}),
        graph("Snapshot age", "The last snapshot ages on an idle topic; an unpublished change must not.", "s",
              {"last snapshot": f"min({SNAPSHOT_AGE} > 0) or vector(0)",
               "oldest unpublished change": f"max({UNPUBLISHED_AGE})"}),
        graph("Shuffle", "Bytes a second from scan to merge. Far below the input, unless keys are many.",
              "Bps", {"{{job}}": rate("kreservoir_shuffled_bytes_total")}),
    ],
    "Windows": [
        graph("Watermark delay", "How far the slowest shard's event time is behind now. 0 without windows.",
              "s", {"{{job}}": f"max by (job) ({age('kreservoir_watermark_timestamp_seconds')})"}),
        graph("Late records", "Records a second that came after all their windows were final.", "cps",
              {"{{job}}": 'sum by (job) (rate(kreservoir_records_skipped_total{reason="late"}[]))'}),
        graph("Records topic", "Sampled records a second for --records-topic.", "cps",
              {"written": "sum(rate(kreservoir_records_written_total{}[]))",
               "left out (cut or withheld)": "sum(rate(kreservoir_records_left_out_total{}[]))"}),
    ],
    "Reservoirs and resources": [
        graph("Reservoirs", "One for each key, or each key and open window.", "short",
              {"{{instance}}": "kreservoir_reservoirs{}"}),
        graph("Memory", "Resident memory, and the --memory that bounds it.", "bytes",
              {"{{instance}}": "kreservoir_process_resident_memory_bytes{}",
               "budget": "max(kreservoir_memory_budget_bytes{})"}),
        graph("Store", "The local store's size on disk.", "bytes",
              {"{{instance}}": "kreservoir_store_bytes{}"}),
        graph("Records per reservoir", "Near 1, the sampler is copying the topic: check --key-by.", "short",
              {"{{job}}": "sum by (job) (kreservoir_reservoir_seen_records{})"
                          " / clamp_min(sum by (job) (kreservoir_reservoirs{}), 1)"}),
        graph("CPU", "Share of one core. Near 100%, add replicas.", "percentunit",
              {"{{instance}}": "rate(kreservoir_process_cpu_seconds_total{}[])"}),
        graph("Replicas waiting", "Replicas whose scan is paused, by what it waits for.", "none",
              {"merge": "sum(kreservoir_scan_held_back{})",
               "schema registry": "sum(kreservoir_schema_registry_down{})",
               "brokers": "sum(1 - kreservoir_brokers_reachable{})"}),
    ],
    "Transactions": [
        graph("Commits", "Transactions committed a second.", "ops",
              {"{{stage}}": rate("kreservoir_commits_total", "stage")}),
        graph("Aborts", "Aborted work is done again. A few at each rebalance are normal.", "none",
              {"{{stage}}": events("kreservoir_aborts_total")}),
        graph("Commit time", "The mean time of a commit.", "s",
              {"{{stage}}": f"{rate('kreservoir_commit_seconds_total', 'stage')}"
                            f" / clamp_min({rate('kreservoir_commits_total', 'stage')}, 1e-9)"}),
    ],
    "Rebalances and restores": [
        graph("Rebalances", "Assignments received, summed over replicas.", "none",
              {"{{stage}}": events("kreservoir_rebalances_total")}),
        graph("Restores", "Shards being restored from the state topic, and restores finished.", "none",
              {"restoring": "sum(kreservoir_restoring_shards{})",
               "finished": "sum(increase(kreservoir_restores_total{}[]))"}),
        graph("Restored", "Bytes read from the state topic, counted as each restore ends.", "bytes",
              {"{{instance}}": "increase(kreservoir_restored_bytes_total{}[])"}),
    ],
    "Keys": [busiest_keys()],
}
# fmt: on


def render() -> str:
    board = (
        dashboard.Dashboard("kreservoir")
        .uid("kreservoir")
        .description("Per-key reservoir samplers for Kafka.")
        .tags(["kafka", "kreservoir"])
        .readonly()
        .refresh("30s")
        .time("now-1h", "now")
        .tooltip(model.DashboardCursorSync.CROSSHAIR)
        .with_variable(dashboard.DatasourceVariable("datasource").label("Data source").type("prometheus"))
        .with_variable(variable("job", "kreservoir_build_info"))
        .with_variable(variable("instance", 'kreservoir_build_info{job=~"$job"}'))
    )
    for title, panels in ROWS.items():
        board.with_row(dashboard.Row(title))
        for panel in panels:
            board.with_panel(panel)
    built = board.build()
    for number, panel in enumerate(built.panels, 1):
        panel.id_val = number
    return JSONEncoder(sort_keys=True, indent=2).encode(built) + "\n"
