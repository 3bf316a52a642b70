"""The PromQL that several panels of the dashboard share.

Queries are written short: `[]` is Grafana's rate interval, and `{}` after a metric selects the chosen jobs
and instances. dashboard.py fills both in. A metric that belongs to a sampler is read through `own`.
"""

import re

STARTED = "kreservoir_process_start_time_seconds{}"
PLAIN = 'sampler!~".+/.+"'
"""Selects the plain samplers in kreservoir_sampler_state. In a deployment, a sampler's name has a slash."""
EVERY = ".+"
TILE_S = 240
"""A tile looks back this far, whatever time is on show. It holds four scrapes that are a minute apart."""
STATES = {"removed": "gray", "running": "green", "down": "red", "paused": "orange"}
"""The table numbers these from 0. It lists the highest first, and shows the highest if replicas disagree."""


def own(expression: str, samplers: str = "$sampler") -> str:
    """The series of the chosen samplers, each with the label `sampler`. It must come before any aggregation.

    A plain sampler's metrics lack that label, so they take it from their replica's kreservoir_sampler_state.
    A replica of a release without that metric has no name, and is shown whichever sampler is chosen.
    """

    def matching(matcher: str) -> str:
        return re.sub(r"\{(.*?)\}", lambda found: f"{{{found[1]}{found[1] and ', '}{matcher}}}", expression)

    def plain(matcher: str) -> str:
        state = f"kreservoir_sampler_state{{{matcher}}}"
        # A rate outlives its replica by the length of its window, so the name must do so too.
        window = re.search(r"\[.*?\]", expression)
        return f"last_over_time({state}{window[0]})" if window else state

    # If an instance was started again under another name, two names would make the join fail.
    names = plain(f'{PLAIN}, sampler=~"{samplers}"')
    name = f"topk by (job, instance) (1, group by (job, instance, sampler) ({names}))"
    unlabelled, chosen = matching('sampler=""'), matching(f'sampler=~"{samplers}|"')
    named = f"({unlabelled}) * on (job, instance) group_left (sampler) {name}"
    return f"({named} or ({chosen}) unless on (job, instance) {plain(PLAIN)})"


def served(metric: str, matchers: str = "") -> str:
    """Like `own`, for `serve`, whose job tells a plain sampler from another."""
    others = f'kreservoir_sampler_state{{{PLAIN}, sampler!~"$sampler"}}'
    return (
        f'{metric}{{{matchers}{matchers and ", "}sampler=~"$sampler|"}}'
        f' unless on (job) label_replace({others}, "job", "$1-serve", "job", "(.*)")'
    )


def rate(counter: str, by: str) -> str:
    return f"sum by ({by}) (rate({counter}{{}}[]))"


def own_rate(counter: str, by: str = "job, sampler", matchers: str = "") -> str:
    return f"sum by ({by}) {own(f'rate({counter}{{{matchers}}}[])')}"


def own_sum(gauge: str, by: str = "job, sampler", samplers: str = "$sampler") -> str:
    return f"sum by ({by}) {own(gauge + '{}', samplers)}"


def present_rate(counter: str, samplers: str = "$sampler") -> str:
    """For a tile, by sampler. It is empty until the second scrape, and 0 if there is no such counter."""
    mean = f"sum by (job, sampler) {own(f'rate({counter}{{}}[{TILE_S}s])', samplers)}"
    # rate() divides by the whole window, even if the sampler has run for only a part of it.
    counters = own(f"present_over_time({counter}{{}}[{TILE_S}s])", samplers)
    starts = f"{counters} * on (job, instance) group_left () min_over_time({STARTED}[{TILE_S}s])"
    part = f"(time() - min by (job, sampler) ({starts})) / {TILE_S}"
    running = own_sum("kreservoir_backlog_records", samplers=samplers)
    zero = f"0 * {running} unless {own_sum(counter, samplers=samplers)}"
    return f"{mean} / ({part} > 0 < 1) or {mean} or ({zero})"


def events(counter: str, by: str) -> str:
    """How many happened since the graph's previous point.

    increase() would give fractions, draw each event at several points, and miss what a replica counted before
    its first scrape, which is when it restores. Taking the last values bridges any scrapes that failed.
    """
    now, before = "last_over_time(%s[])", "last_over_time(%s[1h] offset $__interval)"
    series = f"{counter}{{}}"
    same_process = f"{before % series} unless on (job, instance) {now % STARTED} != {before % STARTED}"
    return f"sum by ({by}) ({now % series} - ({same_process}) >= 0 or {now % series})"


def age(timestamp: str) -> str:
    """Seconds from then until the scrape, or 0 while the timestamp is 0."""
    return f"(timestamp({timestamp}{{}}) - {timestamp}{{}}) * ({timestamp}{{}} > bool 0)"


def state() -> str:
    """Each sampler's number in STATES. It stays in the table for an hour after its last replica."""
    number = {name: index for index, name in enumerate(STATES)}
    reported = " or ".join(
        f'{number[name]} * (kreservoir_sampler_state{{state="{name}"}} == 1)'
        for name in ("paused", "running", "removed")
    )
    # A sampler that was reset also stops being reported, but its job is still there.
    gone = "last_over_time(kreservoir_sampler_state{}[1h]) unless on (job) kreservoir_build_info{}"
    return f"max by (job, sampler) ({reported}) or {number['down']} * group by (job, sampler) ({gone})"
