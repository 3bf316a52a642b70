"""A stand-in for the rules by which Grafana turns the dashboard into queries, and answers into bars.

The rules are those of Grafana's pkg/promlib/models/query.go, its BarGauge.tsx, and the DataSourceVariable of
its library Scenes.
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
        return re.sub(r"\$(\w+)", lambda found: values[found[1]], text)

    # A query's own minimum step takes the place of the data source's scrape interval.
    scrape_s = seconds(filled(target["interval"])) if "interval" in target else SOURCE_SCRAPE_S
    step_s = max(point_s, scrape_s)
    values |= {"__interval": f"{step_s}s", "__rate_interval": f"{max(point_s + scrape_s, 4 * scrape_s)}s"}
    return filled(target["expr"]), step_s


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
