"""The Grafana dashboard, built with Grafana's Foundation SDK.

Queries are written short: `[]` is Grafana's rate interval, and `{}` after a metric selects the chosen jobs
and instances. None is empty for a healthy sampler, idle or not, except those of keys and samples.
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
SERVED = 'job=~"$job-serve"'
"""`serve` is scraped apart from the replicas, under their job with this suffix."""
PAGE = "http://localhost:8080"
NO_SAMPLES = "Run kreservoir serve with --gauge to see figures here"


def query(expression: str, legend: str = "") -> prometheus.Dataquery:
    chosen = SERVED if re.search("kreservoir_(estimate|serve)", expression) else CHOSEN
    expression = re.sub(r"\{(.*?)\}", lambda own: f"{{{chosen}{own[1] and ', '}{own[1]}}}", expression)
    expression = expression.replace("[]", "[$__rate_interval]")
    return prometheus.Dataquery().datasource(SOURCE).expr(expression).legend_format(legend)


def rate(counter: str, by: str = "job") -> str:
    return f"sum by ({by}) (rate({counter}{{}}[]))"


def events(counter: str) -> str:
    return f"sum by (stage) (increase({counter}{{}}[]))"


def age(timestamp: str) -> str:
    """Seconds from then until the scrape, or 0 while the timestamp is 0."""
    return f"(timestamp({timestamp}{{}}) - {timestamp}{{}}) * ({timestamp}{{}} > bool 0)"


def current() -> common.ReduceDataOptions:
    return common.ReduceDataOptions().calcs(["lastNotNull"])


def tile(title: str, description: str, unit: str, expression: str, *colours: str | float) -> stat.Panel:
    """`colours` is the colour from 0, then each bound with the colour from there up."""
    # Grafana gives "No data" the colour below every bound.
    steps = [
        model.Threshold(value=bound, color=colour)
        for bound, colour in zip((None, 0, *colours[1::2]), ("gray", *colours[::2]), strict=True)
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


def bars(title: str, description: str, when_empty: str, by_key: str) -> bargauge.Panel:
    return (
        bargauge.Panel()
        .title(title)
        .description(description)
        .datasource(SOURCE)
        .unit("short")
        .no_value(when_empty)
        # Or Grafana leaves a lone bar unnamed.
        .display_name("${__field.labels.key}")
        .orientation(options.VizOrientation.HORIZONTAL)
        .color_scheme(dashboard.FieldColor().mode(model.FieldColorModeId.FIXED).fixed_color("blue"))
        .reduce_options(current())
        .with_target(query(f"sort_desc(topk(25, {by_key}))", "{{key}}").ref_id("A").instant())
    )


def variable(name: str, values: str) -> dashboard.QueryVariable:
    return (
        dashboard.QueryVariable(name)
        .label(name.title())
        .datasource(SOURCE)
        .query(values)
        .refresh(model.VariableRefresh.ON_TIME_RANGE_CHANGED)
        .sort(model.VariableSort.ALPHABETICAL_ASC)
    )


def several(name: str, values: str) -> dashboard.QueryVariable:
    return (
        variable(name, values)
        .multi(True)
        .include_all(True)
        .all_value(".+")
        .current(model.VariableOption(selected=True, text=["All"], value=["$__all"]))
    )


# label_values looks only at the time on show, so a sampler that died before it could not be chosen.
JOBS = "query_result(group by (job) (last_over_time(kreservoir_build_info[30d])))"
KEY_PAGE = (
    dashboard.DashboardLink("Open the key's page")
    .url("${page:raw}/?key=${__field.labels.key:percentencode}")
    .target_blank(True)
)
SNAPSHOT_AGE = age("kreservoir_last_snapshot_timestamp_seconds")
UNPUBLISHED_AGE = age("kreservoir_oldest_unpublished_timestamp_seconds")
PUBLISH_DELAY = f"clamp_min({UNPUBLISHED_AGE} - kreservoir_interval_seconds{{}}, 0)"
CONSUMED = "sum(rate(kreservoir_records_consumed_total{}[]))"
NOTHING = "0 * max(kreservoir_build_info{})"
"""0 for a sampler that is there to say so."""
ESTIMATE = 'max by (job) (kreservoir_estimate{name="$gauge", key="", bound="%s"})'

# fmt: off
ROWS = {
    "Is it up, keeping up and publishing?": [
        tile("Replicas ready", "Replicas that reach the brokers, are in both groups and have restored.",
             "none", "sum(min by (job, instance) (kreservoir_stage_ready{})"
             " * on (job, instance) kreservoir_brokers_reachable{}) or vector(0)", "red", 1, "green"),
        tile("Records read", "Input records a second.", "cps", f"{CONSUMED} or {NOTHING}", "blue"),
        tile("Time behind", "How long the waiting input would take to read, at the present rate.", "s",
             f"sum(kreservoir_backlog_records{{}}) / clamp_min({CONSUMED} or vector(0), 1)",
             "green", 60, "orange", 300, "red"),
        tile("Snapshots published", "Snapshots a second. An idle topic makes none.", "cps",
             "sum(rate(kreservoir_snapshots_published_total{}[]))", "blue"),
        tile("Publishing delay", "How far beyond --interval the oldest unpublished change has waited.", "s",
             f"max({PUBLISH_DELAY})", "green", 30, "orange", 300, "red"),
        tile("Input lost", "Offsets deleted before they were read, since these replicas started.", "short",
             "sum(last_over_time(kreservoir_offsets_lost_total{}[]))"
             f" or {NOTHING}", "green", 1, "red"),
    ],
    "Input": [
        graph("Throughput", "Input records a second, by topic.", "cps",
              {"{{topic}}": rate("kreservoir_records_consumed_total", "topic")}),
        graph("Lag", "Offsets not yet read, by replica. One far above the rest has a hot partition.", "short",
              {"{{instance}}": "kreservoir_backlog_records{}",
               "stalled partitions": f"sum(kreservoir_partition_stalled{{}}) or {NOTHING}"}),
        graph("Skipped records", "Records a second that are left out of the samples, by reason.", "cps",
              {"{{reason}}": rate("kreservoir_records_skipped_total", "reason")}),
    ],
    "Output": [
        graph("Snapshots", "Snapshots published a second.", "cps",
              {"{{job}}": rate("kreservoir_snapshots_published_total")}),
        graph("Snapshot age", "The last snapshot ages on an idle topic; an unpublished change must not.", "s",
              {"last snapshot": f"min({SNAPSHOT_AGE} > 0) or vector(0)",
               "oldest unpublished change": f"max({UNPUBLISHED_AGE})"}),
        graph("Reservoirs expired", "Reservoirs a second that --expire drops.", "cps",
              {"{{job}}": rate("kreservoir_reservoirs_expired_total")}),
    ],
    "Samples": [
        graph("Estimate", "The chosen --gauge of serve, over all keys, with its interval.", "short",
              {f"{{{{job}}}} {bound}": ESTIMATE % bound for bound in ("estimate", "low", "high")})
        .no_value(NO_SAMPLES).min(None).fill_opacity(0),
        bars("Estimate by key", "The same for the --top-keys of serve. A bar opens the key's page.",
             NO_SAMPLES, 'max by (key) (kreservoir_estimate{name="$gauge", key!="", bound="estimate"})')
        .span(8).height(8).data_links([KEY_PAGE]),
        graph("Age of the samples", "Since the newest snapshot that serve has read.", "s",
              {"{{job}}": "max by (job) (kreservoir_estimate_age_seconds{})"}).no_value(NO_SAMPLES),
    ],
    "Load on the brokers": [
        graph("Bytes written", "Bytes a second to each of the sampler's own topics, before compression.",
              "Bps", {"{{topic}}": rate("kreservoir_written_bytes_total", "topic")}),
        graph("Shuffle", "Bytes a second from scan to merge. Far below the input, unless keys are many.",
              "Bps", {"{{job}}": rate("kreservoir_shuffled_bytes_total")}),
        graph("Time throttled", "Share of the time that a quota held back the worst replica's writes.",
              "percentunit", {"{{stage}}": "max by (stage) (rate(kreservoir_throttled_seconds_total{}[]))"}),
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
    "Keys": [
        bars("Busiest keys", "Records counted for each key. Empty without --top-keys N.",
             "Set --top-keys N to see keys here",
             "sum by (key, encoding) (kreservoir_top_key_seen_records{})")
        .span(24).height(10).min(0),
    ],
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
        .with_variable(several("job", JOBS).regex('/job="([^"]+)"/'))
        .with_variable(several("instance", 'label_values(kreservoir_build_info{job=~"$job"}, instance)'))
        .with_variable(variable("gauge", f"label_values(kreservoir_estimate{{{SERVED}}}, name)"))
        .with_variable(dashboard.TextBoxVariable("page").label("Address of serve").default_value(PAGE))
    )
    for title, panels in ROWS.items():
        board.with_row(dashboard.Row(title))
        for panel in panels:
            board.with_panel(panel)
    built = board.build()
    for number, panel in enumerate(built.panels, 1):
        panel.id_val = number
    return JSONEncoder(sort_keys=True, indent=2).encode(built) + "\n"
