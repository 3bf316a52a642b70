"""`kreservoir demo [FILE]`: the service on an embedded broker, fed with generated traffic or a file."""

import logging
import signal
import sys
import time
from contextlib import closing
from dataclasses import replace
from pathlib import Path

from rich.console import Console, RenderableType

from kreservoir.core.privacy import rules
from kreservoir.edges.cli import screen
from kreservoir.edges.cli.sample import account, file_opener
from kreservoir.edges.cli.serve import Page
from kreservoir.edges.config.settings import Settings
from kreservoir.edges.demo import display, traffic
from kreservoir.edges.demo.sampler import Sampler
from kreservoir.edges.files.columns import matched_to
from kreservoir.edges.monitoring import logs
from kreservoir.edges.service.lifecycle import Host
from kreservoir.edges.text.destination import export_format
from kreservoir.edges.text.output import print_snapshots
from kreservoir.stages.plan import Plan

log = logging.getLogger(__name__)

_NEXT_STEP = "kreservoir sample -b localhost:9092 -t TOPIC"
_LIVE_INTERVAL_S = 0.4
_FILE_INTERVAL_S = 86_400.0
"""Only a file's last snapshots are shown, so earlier ones would be wasted."""


def main(settings: Settings) -> int:
    export_format(settings.format, settings.output)
    if "log_level" not in settings.origins:
        logs.configure("warning")
    page = Page(settings)
    sampler, frame = _on_file(settings, settings.file) if settings.file else _on_traffic(settings, page)
    with closing(sampler.latest), page.showing(sampler.latest, loading=settings.file is not None):
        with screen.drawing(frame) as draw:
            sampler.run(draw)
        _print(sampler, settings)
        if not sampler.interrupted.is_set():
            page.linger()
        elif settings.file:
            log.warning("interrupted, so this is a sample of only the first %s rows", f"{sampler.end:,}")
            return 128 + signal.SIGINT
    return 0


def _host(settings: Settings) -> Host:
    """With --web, the page has --listen, and the metrics take any free port."""
    return replace(settings.host, listen=("127.0.0.1", 0)) if settings.web else settings.host


def _plan(settings: Settings, interval_s: float) -> Plan:
    return settings.plan if "interval" in settings.origins else replace(settings.plan, interval_s=interval_s)


def _on_traffic(settings: Settings, page: Page) -> tuple[Sampler, screen.Frame]:
    duration_s = settings.duration / 1000
    sampler = Sampler(
        _plan(settings, _LIVE_INTERVAL_S), settings.payloads, _host(settings), traffic.generate(duration_s)
    )
    title = f"{len(traffic.TENANTS)} tenants share a topic. Each key gets its true count and a fair sample."
    started = time.monotonic()

    def frame(console: Console) -> RenderableType:
        doing = "Ctrl-C ends it early" if sampler.end is None else "finishing"
        doing += f"; see {page.address}" if page.address else ""
        done = (time.monotonic() - started) / duration_s
        footer = screen.progress(done, f"{sampler.feed.sent:,} records sent; {doing}", console.width)
        return display.live_table(
            title, sampler.latest.busiest(max(1, console.height - 8)), footer, console.width
        )

    return sampler, frame


def _on_file(settings: Settings, path: Path) -> tuple[Sampler, screen.Frame]:
    file = file_opener(settings)(path)
    definition = matched_to(file.columns, settings.definition)
    # Two spellings may have become one column.
    rules.check(definition, records_topic=settings.records_topic is not None)
    plan = replace(_plan(settings, _FILE_INTERVAL_S), definition=definition, bounded=True)
    records = ((None, value) for value in file.values())
    sampler = Sampler(plan, settings.payloads, _host(settings), records, file.timestamp)

    def frame(console: Console) -> RenderableType:
        words = f"{sampler.feed.read:,} rows of {file.name}"
        if sampler.end is not None:
            words += f"; {sampler.stats.snapshots:,} snapshots published"
        return screen.progress(file.fraction_read(), words, console.width)

    return sampler, frame


def _print(sampler: Sampler, settings: Settings) -> None:
    latest = sampler.latest
    print_snapshots(latest, settings.format, file=settings.output)
    summary = account(sampler.end or 0, sampler.stats.skipped)
    if not latest:
        log.warning("%s, so there is no sample", summary)
    elif sys.stderr.isatty():
        hint = "--format json or csv prints every sampled record"
        if settings.file and "key_by" not in settings.origins:
            hint = "--key-by value:NAME, or match:REGEX for text, keeps a sample for each key"
        print(f"\n{summary}. {hint}.", file=sys.stderr)
        print(f"Next, on a topic of yours (it only reads): {_NEXT_STEP}", file=sys.stderr)
