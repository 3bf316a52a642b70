"""A stand-in for the rules by which Grafana turns the dashboard into queries, and answers into panels.

The rules are those of Grafana's pkg/promlib/models/query.go, its BarGauge.tsx, its merge transformation,
and the DataSourceVariable of its library Scenes.
"""

import json
import re

from deploy.generate import dashboard

BOARD = json.loads(dashboard.PATH.read_text())
PANELS = {panel["title"]: panel for panel in BOARD["panels"] if panel["type"] != "row"}
VARIABLES = {each["name"]: each for each in BOARD["templating"]["list"]}

SOURCE_SCRAPE_S = 15
"""The scrape interval that a data source assumes until someone sets it, whatever Prometheus really does."""


def seconds(duration):
    return int(duration[:-1]) * {"s": 1, "m": 60}[duration[-1]]


def request(target, point_s=SOURCE_SCRAPE_S, **chosen):
    """Return a query's PromQL and its step. `point_s` is the time on show divided by the panel's width."""
    values = {
        name: each.get("allValue") or each.get("current", {}).get("value") for name, each in VARIABLES.items()
    } | chosen

    def filled(text):
        return re.sub(r"\$([a-z_]+)", lambda found: values[found[1]], text)

    # A query's own minimum step takes the place of the data source's scrape interval.
    scrape_s = seconds(filled(target["interval"])) if "interval" in target else SOURCE_SCRAPE_S
    step_s = max(point_s, scrape_s)
    values |= {"__interval": f"{step_s}s", "__rate_interval": f"{max(point_s + scrape_s, 4 * scrape_s)}s"}
    return filled(target["expr"]), step_s


def rows(panel, answers):
    """A table's rows, by heading. `answers` has Prometheus's result for each of the panel's queries."""
    merge, organize = panel["transformations"]
    assert (merge["id"], organize["id"]) == ("merge", "organize")
    assert {target["format"] for target in panel["targets"]} == {"table"}
    merged = {}
    for target, answer in zip(panel["targets"], answers, strict=True):
        for series in answer:
            row = merged.setdefault(frozenset(series["metric"].items()), dict(series["metric"]))
            row[f"Value #{target['refId']}"] = float(series["value"][1])

    def cell(field, value):
        heading = organize["options"]["renameByName"].get(field, field)
        for mapping in column(panel, heading).get("mappings", ()):
            value = mapping["options"][f"{value:g}"]["text"]
        return heading, value

    return [dict(cell(*each) for each in row.items()) for row in merged.values()]


def column(panel, heading):
    overrides = [each for each in panel["fieldConfig"]["overrides"] if each["matcher"]["options"] == heading]
    return {each["id"]: each["value"] for override in overrides for each in override["properties"]}


def chosen_by_click(panel, row):
    """The variables that the link in a row's first cell takes from that row."""
    [link] = column(panel, "Sampler")["links"]
    assert link["url"].startswith(f"/d/{BOARD['uid']}?")
    found = re.findall(r"var-(\w+)=\$\{__data\.fields\.(\w+):percentencode\}", link["url"])
    return {variable: row[heading] for variable, heading in found}


def bar_lengths(panel, values):
    """As shares of the full width. The scale runs between the extremes, unless the panel sets its ends."""
    config = panel["fieldConfig"]["defaults"]
    low, high = config.get("min", min(values)), config.get("max", max(values))
    return [min(max((value - low) / (high - low), 0), 1) for value in values]


def colour(panel, value):
    """None stands for no data."""
    steps = panel["fieldConfig"]["defaults"]["thresholds"]["steps"]
    reached = [each for each in steps[1:] if value is not None and value >= each["value"]]
    return [steps[0], *reached][-1]["color"]


def data_source(names, default):
    """The one that the dashboard opens with, among the Prometheus data sources that are called `names`."""
    current = VARIABLES["datasource"].get("current", {})
    wants_default = current.get("text") == current.get("value") == "default"
    return default if wants_default and default in names else min(names)
