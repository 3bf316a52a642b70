"""The Grafana dashboard, built with Grafana's Foundation SDK.

promql.py explains how queries are written. None is empty for a healthy sampler, idle or not, except those of
keys and samples, and the table's last snapshot.
The SDK warns that it prefers its second dashboard model, which Grafana before version 12 cannot load.
"""

import re

from grafana_foundation_sdk.builders import bargauge, common, dashboard, prometheus, stat, table, timeseries
from grafana_foundation_sdk.cog.encoder import JSONEncoder
from grafana_foundation_sdk.models import common as options
from grafana_foundation_sdk.models import dashboard as model
from grafana_foundation_sdk.models.prometheus import PromQueryFormat

from deploy.generate.chart import CHART
from deploy.generate.promql import (
    EVERY,
    STATES,
    TILE_S,
    age,
    events,
    own,
    own_rate,
    own_sum,
    present_rate,
    rate,
    served,
    state,
)

PATH = CHART / "dashboards/kreservoir.json"

SOURCE = options.DataSourceRef(type_val="prometheus", uid="${datasource}")
CHOSEN = 'job=~"$job", instance=~"$instance"'
SERVED = 'job=~"$job-serve"'
"""`serve` is scraped apart from the replicas, under their job with this suffix."""
PAGE = "http://localhost:8080"
SCRAPE_INTERVALS = ["5s", "15s", "30s", "1m", "2m"]
SAMPLER_LINK = (
    "/d/kreservoir?var-job=${__data.fields.Job:percentencode}"
    "&var-sampler=${__data.fields.Sampler:percentencode}"
    "&${datasource:queryparam}&${scrape:queryparam}&${page:queryparam}&${__url_time_range}"
)
NO_SAMPLES = "Run kreservoir serve with --gauge to see figures here"


def query(expression: str, legend: str = "") -> prometheus.Dataquery:
    def selector(found: re.Match[str]) -> str:
        metric, matchers = found.groups()
        chosen = SERVED if metric.startswith("kreservoir_estimate") else CHOSEN
        return f"{metric}{{{chosen}{matchers and ', '}{matchers}}}"

    expression = re.sub(r"(\w+)\{(.*?)\}", selector, expression).replace("[]", "[$__rate_interval]")
    built = prometheus.Dataquery().datasource(SOURCE).expr(expression).legend_format(legend)
    # Grafana does not ask Prometheus how often it scrapes. Unless a query has a minimum step, Grafana assumes
    # 15 s by default, and its rate interval then holds only one sample if the scrapes are a minute apart.
    return built.interval("$scrape") if "$__" in expression else built


def current() -> common.ReduceDataOptions:
    return common.ReduceDataOptions().calcs(["lastNotNull"])


def thresholds(below: str, *colours: str | float) -> dashboard.ThresholdsConfig:
    """`colours` is the colour from 0, then each bound with the colour from there up."""
    steps = [
        model.Threshold(value=bound, color=colour)
        for bound, colour in zip((None, 0, *colours[1::2]), (below, *colours[::2]), strict=True)
    ]
    return dashboard.ThresholdsConfig().mode(model.ThresholdsMode.ABSOLUTE).steps(steps)


def tile(title: str, description: str, unit: str, expression: str, *colours: str | float) -> stat.Panel:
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
        # Grafana gives "No data" the colour below every bound.
        .thresholds(thresholds("gray", *colours))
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
        .display_name("${__field.labels.sampler} ${__field.labels.key}")
        .orientation(options.VizOrientation.HORIZONTAL)
        # Or the scale starts at the smallest figure, whose bar is then empty however large the figure is.
        .min(0)
        .color_scheme(dashboard.FieldColor().mode(model.FieldColorModeId.THRESHOLDS))
        .thresholds(thresholds("orange", "blue"))
        .reduce_options(current())
        .with_target(query(f"sort_desc(topk(25, {by_key}))", "{{key}}").ref_id("A").instant())
    )


def samplers_table(title: str, description: str, columns: dict[str, tuple[str, str]]) -> table.Panel:
    """`columns` has the unit and the query of each heading. Each query gives a figure by job and sampler."""
    panel = (
        table.Panel().title(title).description(description).datasource(SOURCE).unit("short").filterable(True)
    )

    def style(heading: str, properties: dict[str, object]) -> None:
        panel.override_by_name(heading, [model.DynamicConfigValue(*each) for each in properties.items()])

    headings = {"sampler": "Sampler", "job": "Job"}
    for letter, (heading, (unit, expression)) in zip("ABCDE", columns.items(), strict=True):
        panel.with_target(query(expression).ref_id(letter).instant().format(PromQueryFormat.TABLE))
        headings[f"Value #{letter}"] = heading
        style(heading, {"unit": unit})
    states = {
        str(number): {"text": name, "color": colour} for number, (name, colour) in enumerate(STATES.items())
    }
    style(
        "State",
        {"mappings": [{"type": "value", "options": states}], "custom.cellOptions": {"type": "color-text"}},
    )
    style("Sampler", {"links": [{"title": "Show only this sampler", "url": SAMPLER_LINK}]})
    layout = {
        "excludeByName": {"Time": True},
        "indexByName": {name: index for index, name in enumerate(headings)},
        "renameByName": headings,
    }
    return (
        panel.with_transformation(model.DataTransformerConfig("merge", options={}))
        .with_transformation(model.DataTransformerConfig("organize", options=layout))
        .sort_by([common.TableSortByFieldState().display_name("State").desc(True)])
        .span(24)
        .height(8)
    )


def option(value: str, selected: bool = True) -> model.VariableOption:
    return model.VariableOption(selected=selected, text=value, value=value)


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
        .all_value(EVERY)
        .current(model.VariableOption(selected=True, text=["All"], value=["$__all"]))
    )


# label_values looks only at the time on show, so a sampler that died before it could not be chosen.
JOBS = "query_result(group by (job) (last_over_time(kreservoir_build_info[30d])))"
KEY_PAGE = (
    dashboard.DashboardLink("Open the key's page")
    .url(
        "${page:raw}/?sampler=${__field.labels.sampler:percentencode}&key=${__field.labels.key:percentencode}"
    )
    .target_blank(True)
)
SNAPSHOT_AGE = age("kreservoir_last_snapshot_timestamp_seconds")
UNPUBLISHED_AGE = age("kreservoir_oldest_unpublished_timestamp_seconds")
PUBLISH_DELAY = own(f"clamp_min({UNPUBLISHED_AGE} - kreservoir_interval_seconds{{}}, 0)")
CONSUMED = present_rate("kreservoir_records_consumed_total")
NOTHING = "0 * max(kreservoir_build_info{})"
"""0 for a sampler that is there to say so."""
ESTIMATE = served("kreservoir_estimate", 'name="$gauge", key="", bound="%s"')
ESTIMATE_BY_KEY = served("kreservoir_estimate", 'name="$gauge", key!="", bound="estimate"')
SAMPLER = "{{job}} {{sampler}}"

# fmt: off
ROWS = {
    "Samplers": [
        samplers_table(
            "All samplers",
            "Every sampler of the chosen jobs. Click a name to narrow the other panels to that sampler. Keys "
            "counts a key once for each open window. The last snapshot is blank if the present replicas have "
            "published none.",
            {"Records read": ("cps", present_rate("kreservoir_records_consumed_total", EVERY)),
             "Lag": ("short", own_sum("kreservoir_backlog_records", samplers=EVERY)),
             "Keys": ("short", own_sum("kreservoir_reservoirs", samplers=EVERY)),
             "Last snapshot": ("s", f"min by (job, sampler) {own(f'{SNAPSHOT_AGE} > 0', EVERY)}"),
             "State": ("none", state())}),
    ],
    "Is it up, keeping up and publishing?": [
        tile("Replicas ready",
             "Replicas that reach the brokers, have joined both consumer groups and have restored their "
             "state.",
             "none", "sum(min by (job, instance) (kreservoir_stage_ready{})"
             " * on (job, instance) kreservoir_brokers_reachable{}) or vector(0)", "red", 1, "green"),
        tile("Records read",
             "Input records read per second, over the last four minutes. A record counts once for each "
             "sampler of its topic.", "cps",
             f"sum({CONSUMED})", "blue"),
        tile("Time behind",
             "How long the waiting input would take to read, at the rate of the last four minutes. Of "
             "several samplers, this is the one that is furthest behind.", "s",
             f"max({own_sum('kreservoir_backlog_records')} / clamp_min({CONSUMED}, 1))",
             "green", 60, "orange", 300, "red"),
        tile("Snapshots published",
             "Snapshots published per second, over the last four minutes. A snapshot is the count and sample "
             "of one key. None are published while the input is idle.",
             "cps", f"sum({present_rate('kreservoir_snapshots_published_total')})", "blue"),
        tile("Publishing delay", "How far beyond --interval the oldest unpublished change has waited.", "s",
             f"max{PUBLISH_DELAY}", "green", 30, "orange", 300, "red"),
        tile("Input lost", "Offsets deleted before they were read, since these replicas started.", "short",
             f"sum{own(f'last_over_time(kreservoir_offsets_lost_total{{}}[{TILE_S}s])')}"
             f" or {NOTHING}", "green", 1, "red"),
    ],
    "Input": [
        graph("Throughput", "Input records read per second, by sampler and topic.", "cps",
              {"{{sampler}} {{topic}}": own_rate("kreservoir_records_consumed_total", "sampler, topic")}),
        graph("Lag",
              "Offsets not yet read, by replica. A replica far above the others has a hot partition.",
              "short",
              {"{{instance}}": own_sum("kreservoir_backlog_records", "job, instance"),
               "stalled partitions": f"sum{own('kreservoir_partition_stalled{}')} or {NOTHING}",
               "paused topics": f"sum(max by (topic) {own('kreservoir_topic_paused{}')}) or {NOTHING}"}),
        graph("Skipped records", "Records per second that are left out of the samples, by reason.", "cps",
              {"{{reason}}": own_rate("kreservoir_records_skipped_total", "reason")}),
    ],
    "Output": [
        graph("Snapshots", "Snapshots published per second. A snapshot is one key's count and sample.",
              "cps", {SAMPLER: own_rate("kreservoir_snapshots_published_total")}),
        graph("Snapshot age",
              "The age of the last snapshot, which grows while the input is idle, and the age of the oldest "
              "unpublished change, which should not keep growing. Of several samplers, each is the oldest.",
              "s",
              {"last snapshot": f"max(min by (job, sampler) {own(f'{SNAPSHOT_AGE} > 0')}) or vector(0)",
               "oldest unpublished change": f"max{own(UNPUBLISHED_AGE)}"}),
        graph("Reservoirs expired", "Idle keys that --expire drops, per second.", "cps",
              {SAMPLER: own_rate("kreservoir_reservoirs_expired_total")}),
    ],
    "Samples": [
        graph("Estimate",
              "The estimate over all keys, with its confidence interval, for the chosen --gauge of "
              "kreservoir serve.", "short",
              {f"{SAMPLER} {bound}": f"max by (job, sampler) ({ESTIMATE % bound})"
               for bound in ("estimate", "low", "high")})
        .no_value(NO_SAMPLES).min(None).fill_opacity(0),
        bars("Estimate by key",
             "The chosen estimate for each of the --top-keys of kreservoir serve. Click a bar to open that "
             "key's page. Bars start at 0, so a negative estimate, which is orange, is not drawn to scale.",
             NO_SAMPLES, f"max by (sampler, key) ({ESTIMATE_BY_KEY})")
        .span(8).height(8).data_links([KEY_PAGE]),
        graph("Age of the samples", "The age of the newest snapshot that kreservoir serve has read.", "s",
              {SAMPLER: f"max by (job, sampler) ({served('kreservoir_estimate_age_seconds')})"})
        .no_value(NO_SAMPLES),
    ],
    "Load on the brokers": [
        graph("Bytes written", "Bytes per second to each of kreservoir's own topics, before compression.",
              "Bps", {"{{topic}}": rate("kreservoir_written_bytes_total", "topic")}),
        graph("Shuffle",
              "Bytes per second that the scan stage sends to the merge stage. This is far less than the "
              "input, unless there are very many keys.",
              "Bps", {SAMPLER: own_rate("kreservoir_shuffled_bytes_total")}),
        graph("Time throttled", "The share of time that a broker quota delayed writes, on the worst replica.",
              "percentunit", {"{{stage}}": "max by (stage) (rate(kreservoir_throttled_seconds_total{}[]))"}),
    ],
    "Windows": [
        graph("Watermark delay",
              "How far the watermark is behind the clock, in the slowest shard. The watermark is the event "
              "time that closes windows. Without windows, the delay is 0.",
              "s", {SAMPLER: f"max by (job, sampler) {own(age('kreservoir_watermark_timestamp_seconds'))}"}),
        graph("Late records", "Records per second that arrived after all their windows were final.", "cps",
              {SAMPLER: own_rate("kreservoir_records_skipped_total", matchers='reason="late"')}),
        graph("Records topic", "Sampled records per second, written to --records-topic or left out.", "cps",
              {"written": f"sum{own('rate(kreservoir_records_written_total{}[])')}",
               "left out (truncated or withheld)":
                   f"sum{own('rate(kreservoir_records_left_out_total{}[])')}"}),
    ],
    "Reservoirs and resources": [
        graph("Reservoirs",
              "Reservoirs by replica. A reservoir is the count and sample of one key, or of one key in one "
              "open window.", "short",
              {"{{instance}}": own_sum("kreservoir_reservoirs", "job, instance")}),
        graph("Memory", "Each replica's resident memory, and the budget that --memory sets.", "bytes",
              {"{{instance}}": "kreservoir_process_resident_memory_bytes{}",
               "budget": "max(kreservoir_memory_budget_bytes{})"}),
        graph("Store", "The size on disk of each replica's local copy of the state.", "bytes",
              {"{{instance}}": "kreservoir_store_bytes{}"}),
        graph("Records per reservoir",
              "The mean number of records counted per reservoir. A value near 1 means that the sampler is "
              "copying the topic, so check --key-by.", "short",
              {SAMPLER: f"{own_sum('kreservoir_reservoir_seen_records')}"
                        f" / clamp_min({own_sum('kreservoir_reservoirs')}, 1)"}),
        graph("CPU", "CPU use as a share of one core. If it stays near 100%, add replicas.", "percentunit",
              {"{{instance}}": "rate(kreservoir_process_cpu_seconds_total{}[])"}),
        graph("Replicas waiting",
              "Replicas on which a chosen sampler has paused reading input, by what it is waiting for.",
              "none",
              {"merge": f"sum(max by (job, instance) {own('kreservoir_scan_held_back{}')})",
               "schema registry": f"sum(max by (job, instance) {own('kreservoir_schema_registry_down{}')})",
               "brokers": "sum(1 - kreservoir_brokers_reachable{})"}),
    ],
    "Transactions": [
        graph("Commits", "Transactions committed per second, by stage.", "ops",
              {"{{stage}}": rate("kreservoir_commits_total", "stage")}),
        graph("Aborts",
              "Transactions aborted since the previous point, by stage. Their work is repeated. A few aborts "
              "at each rebalance are normal.", "none",
              {"{{stage}}": events("kreservoir_aborts_total", "stage")}),
        graph("Commit time", "The mean time of a commit.", "s",
              {"{{stage}}": f"{rate('kreservoir_commit_seconds_total', 'stage')}"
                            f" / clamp_min({rate('kreservoir_commits_total', 'stage')}, 1e-9)"}),
    ],
    "Rebalances and restores": [
        graph("Rebalances",
              "Partition assignments received since the previous point, by stage, summed over all replicas.",
              "none",
              {"{{stage}}": events("kreservoir_rebalances_total", "stage")}),
        graph("Restores",
              "Shards being restored from the state topic, and restores that finished since the previous "
              "point. A shard is a share of the keys.", "none",
              {"restoring": "sum(kreservoir_restoring_shards{})",
               "finished": f"sum({events('kreservoir_restores_total', 'job')})"}),
        graph("Restored",
              "Bytes read from the state topic by restores that finished since the previous point.",
              "bytes", {"{{instance}}": events("kreservoir_restored_bytes_total", "job, instance")}),
    ],
    "Keys": [
        bars("Busiest keys", "Records counted for each key. This panel is empty without --top-keys N.",
             "Set --top-keys N to see keys here",
             own_sum("kreservoir_top_key_seen_records", "sampler, key, encoding"))
        .span(24).height(10),
    ],
}
# fmt: on


def render() -> str:
    # Without the value "default", Grafana opens the dashboard with the first data source in the alphabet.
    source = (
        dashboard.DatasourceVariable("datasource")
        .label("Data source")
        .type("prometheus")
        .current(option("default"))
    )
    scrape = (
        dashboard.CustomVariable("scrape")
        .label("Scrape interval")
        .description("How often Prometheus scrapes the replicas. A longer time only smooths the graphs.")
        .values(",".join(SCRAPE_INTERVALS))
        .options([option(each, each == "1m") for each in SCRAPE_INTERVALS])
        .current(option("1m"))
    )
    board = (
        dashboard.Dashboard("kreservoir")
        .uid("kreservoir")
        .description("Per-key reservoir samplers for Kafka.")
        .tags(["kafka", "kreservoir"])
        .readonly()
        .refresh("30s")
        .time("now-1h", "now")
        .tooltip(model.DashboardCursorSync.CROSSHAIR)
        .with_variable(source)
        .with_variable(several("job", JOBS).regex('/job="([^"]+)"/'))
        .with_variable(several("instance", 'label_values(kreservoir_build_info{job=~"$job"}, instance)'))
        .with_variable(several("sampler", 'label_values(kreservoir_sampler_state{job=~"$job"}, sampler)'))
        .with_variable(variable("gauge", f"label_values(kreservoir_estimate{{{SERVED}}}, name)"))
        .with_variable(dashboard.TextBoxVariable("page").label("Address of serve").default_value(PAGE))
        .with_variable(scrape)
    )
    for title, panels in ROWS.items():
        board.with_row(dashboard.Row(title))
        for panel in panels:
            board.with_panel(panel)
    built = board.build()
    for number, panel in enumerate(built.panels, 1):
        panel.id_val = number
    return JSONEncoder(sort_keys=True, indent=2).encode(built) + "\n"
