"""The chart in docs/performance.md: speed and memory side by side, a group of bars for each job."""

from pathlib import Path

import matplotlib
from matplotlib.figure import Figure

from benchmarks.jobs import MAIN, PEERS
from benchmarks.results import Results, peak_mib, rate

COLOURS = {"kreservoir": "#1f6feb", "bare": "#d0d7de"}
PEER_COLOUR = "#8c959f"
PANELS = {"Thousands of records a second": lambda run: rate(run) / 1000, "Peak memory, MiB": peak_mib}
STYLE = {"svg.fonttype": "none", "svg.hashsalt": "kreservoir", "font.size": 9}


@matplotlib.rc_context(STYLE)
def draw(results: Results, path: Path) -> None:
    groups = {job: peers for job in MAIN if (peers := [p for p in PEERS if f"{job}/{p}" in results])}
    heights = [len(peers) for peers in groups.values()]
    figure = Figure(figsize=(8.5, 0.5 + 0.28 * sum(heights)), layout="constrained")
    grid = figure.subplots(len(groups), 2, sharex="col", sharey="row", squeeze=False, height_ratios=heights)
    for row, (job, peers) in zip(grid, groups.items(), strict=True):
        for axes, measure in zip(row, PANELS.values(), strict=True):
            lengths = [results.median(f"{job}/{peer}", measure) for peer in peers]
            colours = [COLOURS.get(peer, PEER_COLOUR) for peer in peers]
            bars = axes.barh([PEERS[peer] for peer in peers], lengths, height=0.72, color=colours)
            axes.bar_label(bars, fmt="{:,.0f}", padding=3)
            axes.margins(x=0.12)
            axes.spines[["top", "right", "bottom"]].set_visible(False)
            axes.tick_params(left=False, bottom=False, labelbottom=False)
        row[0].invert_yaxis()
        row[0].set_ylabel(job, fontsize=11, fontweight="bold", labelpad=10)
    for axes, title in zip(grid[0], PANELS, strict=True):
        axes.set_title(title, loc="left", fontweight="bold")
    figure.savefig(path, metadata={"Date": None})
