"""`kreservoir demo [FILE]`: run the service on an embedded broker, with generated traffic or a file."""

import logging
import signal
import sys
import time
from contextlib import closing
from dataclasses import replace
from pathlib import Path

from rich.console import Console, Group, RenderableType
from rich.table import Table
from rich.text import Text

from kreservoir.core.privacy import validation
from kreservoir.core.snapshot.snapshot import Snapshot
from kreservoir.core.units import format_time
from kreservoir.edges.cli.sample import describe_counts, file_opener
from kreservoir.edges.cli.serve import WebPage
from kreservoir.edges.config.settings import Settings
from kreservoir.edges.demo import traffic
from kreservoir.edges.demo.sampler import DemoSampler
from kreservoir.edges.files.csv_table import match_column_names
from kreservoir.edges.monitoring import logs, progress
from kreservoir.edges.service.lifecycle import HostOptions
from kreservoir.edges.text.destination import export_format
from kreservoir.edges.text.output import print_snapshots
from kreservoir.edges.text.table import key_label
from kreservoir.edges.text.terminal import printable
from kreservoir.stages.plan import SamplerPlan

log = logging.getLogger(__name__)

_LIVE_INTERVAL_S = 0.4
_FILE_INTERVAL_S = 86_400.0
"""Only the last snapshots of a file are shown, so publishing earlier ones would be wasted work."""
_MIN_WIDTH_FOR_EXAMPLES = 56
"""A narrower terminal shows only the counts, without an example record."""


def main(settings: Settings) -> int:
    export_format(settings.format, settings.output, [settings.file])
    if "log_level" not in settings.origins:
        logs.configure("warning")
    page = WebPage(settings)
    sampler, frame = _file_demo(settings, settings.file) if settings.file else _traffic_demo(settings, page)
    with closing(sampler.latest), page.showing(sampler.latest, loading=settings.file is not None):
        with progress.live_display(frame) as draw:
            sampler.run(draw)
        _print(sampler, settings)
        if not sampler.interrupted.is_set():
            page.linger()
        elif settings.file:
            log.warning("interrupted, so this is a sample of only the first %s rows", f"{sampler.end:,}")
            return 128 + signal.SIGINT
    return 0


def _host(settings: Settings) -> HostOptions:
    """With --web, the page is served at --listen, so the metrics take any free port."""
    return replace(settings.host_options, listen=("127.0.0.1", 0)) if settings.web else settings.host_options


def _plan(settings: Settings, interval_s: float) -> SamplerPlan:
    return settings.plan if "interval" in settings.origins else replace(settings.plan, interval_s=interval_s)


def _traffic_demo(settings: Settings, page: WebPage) -> tuple[DemoSampler, progress.Render]:
    duration_s = settings.duration / 1000
    plan = _plan(settings, _LIVE_INTERVAL_S)
    sampler = DemoSampler(plan, settings.read_options, _host(settings), traffic.generate(duration_s))
    title = f"{len(traffic.TENANTS)} tenants share a topic. Each key gets its true count and a fair sample."
    started = time.monotonic()

    def frame(console: Console) -> RenderableType:
        status = "Ctrl-C ends it early" if sampler.end is None else "finishing"
        status += f"; see {page.address}" if page.address else ""
        done = (time.monotonic() - started) / duration_s
        footer = progress.progress_line(done, f"{sampler.feed.sent:,} records sent; {status}", console.width)
        return _live_table(title, sampler.latest.busiest(max(1, console.height - 8)), footer, console.width)

    return sampler, frame


def _file_demo(settings: Settings, path: Path) -> tuple[DemoSampler, progress.Render]:
    file = file_opener(settings)(path)
    definition = match_column_names(file.columns, settings.definition)
    # Names in different letter case may have matched one column, so the masks are checked again.
    validation.check_masks(definition, records_topic=settings.records_topic is not None)
    plan = replace(_plan(settings, _FILE_INTERVAL_S), definition=definition).with_process(bounded=True)
    records = ((None, value) for value in file.values())
    sampler = DemoSampler(plan, settings.read_options, _host(settings), records, file.timestamp)

    def frame(console: Console) -> RenderableType:
        words = f"{sampler.feed.read:,} rows of {file.name}"
        if sampler.end is not None:
            words += f"; {sampler.stats.snapshots:,} snapshots published"
        return progress.progress_line(file.fraction_read(), words, console.width)

    return sampler, frame


def _print(sampler: DemoSampler, settings: Settings) -> None:
    latest = sampler.latest
    print_snapshots(latest, settings.format, file=settings.output)
    summary = describe_counts(sampler.end or 0, sampler.stats.skipped)
    if not latest:
        log.warning("%s, so there is no sample", summary)
    elif sys.stderr.isatty():
        hint = "--format json or csv prints every sampled record"
        if settings.file and "key_by" not in settings.origins:
            hint = "--key-by value:NAME, or match:REGEX for text, keeps a sample for each key"
        print(f"\n{summary}. {hint}.", file=sys.stderr)
        command = "kreservoir sample -b localhost:9092 -t TOPIC"
        print(f"Next, on a topic of yours (it only reads): {command}", file=sys.stderr)


def _live_table(title: str, snapshots: list[Snapshot], footer: RenderableType, width: int) -> RenderableType:
    windowed = any(snapshot.window for snapshot in snapshots)
    table = Table(box=None, pad_edge=False, expand=width >= _MIN_WIDTH_FOR_EXAMPLES)
    table.add_column("KEY", style="cyan", no_wrap=True, min_width=9, max_width=max(9, width // 4))
    if windowed:
        table.add_column("WINDOW", no_wrap=True)
    table.add_column("SEEN", style="bold", justify="right", no_wrap=True, min_width=9)
    table.add_column("SAMPLED", justify="right", no_wrap=True)
    if table.expand:
        table.add_column("ONE OF THEM", style="dim", no_wrap=True, ratio=1)
    for snapshot in snapshots:
        cells = [
            key_label(snapshot.key, snapshot.key_encoding),
            *([format_time(snapshot.window.start).partition("T")[2]] if snapshot.window else []),
            f"{snapshot.seen:,}",
            f"{len(snapshot.records):,}",
            *([_example(snapshot)[:width]] if table.expand else []),
        ]
        table.add_row(*(Text(printable(cell)) for cell in cells))
    return Group(Text(title), "", table, "", footer)


def _example(snapshot: Snapshot) -> str:
    """Return the newest value in the sample, so that the viewer sees the sample change."""
    return max(snapshot.records, key=lambda record: record.offset).value_text or ""
