"""`kreservoir demo [FILE]`: the service on an embedded broker, fed with generated traffic or a file."""

import logging
import signal
import sys
import time
from contextlib import closing
from dataclasses import replace
from pathlib import Path

from rich.console import Console, RenderableType

from kreservoir.core.privacy import redaction
from kreservoir.edges.config.settings import Settings
from kreservoir.edges.demo import display, traffic
from kreservoir.edges.demo.sampler import Sampler
from kreservoir.edges.files.columns import matched_to
from kreservoir.edges.files.file import File
from kreservoir.edges.monitoring import logs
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
    if settings.file is None:
        _print(_sample_traffic(settings), settings)
        return 0
    sampler = _sample_file(settings, settings.file)
    _print(sampler, settings)
    if sampler.interrupted.is_set():
        log.warning("interrupted, so this is a sample of only the first %s rows", f"{sampler.end:,}")
        return 128 + signal.SIGINT
    return 0


def _plan(settings: Settings, interval_s: float) -> Plan:
    return settings.plan if "interval" in settings.origins else replace(settings.plan, interval_s=interval_s)


def _sample_traffic(settings: Settings) -> Sampler:
    duration_s = settings.duration / 1000
    sampler = Sampler(
        _plan(settings, _LIVE_INTERVAL_S), settings.payloads, settings.host, traffic.generate(duration_s)
    )
    title = f"{len(traffic.TENANTS)} tenants share a topic. Each key gets its true count and a fair sample."
    started = time.monotonic()

    def frame(console: Console) -> RenderableType:
        doing = "Ctrl-C ends it early" if sampler.end is None else "finishing"
        done = (time.monotonic() - started) / duration_s
        footer = display.progress(done, f"{sampler.feed.sent:,} records sent; {doing}", console.width)
        return display.live_table(
            title, sampler.latest.busiest(max(1, console.height - 8)), footer, console.width
        )

    with display.screen() as draw:
        sampler.run(lambda: draw(frame))
    return sampler


def _sample_file(settings: Settings, path: Path) -> Sampler:
    file = File(path, settings.encoding, settings.decimal, settings.file_format)
    definition = matched_to(file.columns, settings.definition)
    # Two spellings may have become one column.
    redaction.check(definition, records_topic=settings.records_topic is not None)
    plan = replace(_plan(settings, _FILE_INTERVAL_S), definition=definition, bounded=True)
    if settings.definition.needs_time and settings.time_by is None:
        log.warning(
            "every row has the time of the file itself; name one with --time-by value:NAME or match:REGEX"
        )
    records = ((None, value) for value in file.values())
    sampler = Sampler(plan, settings.payloads, settings.host, records, file.timestamp)

    def frame(console: Console) -> RenderableType:
        words = f"{sampler.feed.read:,} rows of {file.name}"
        if sampler.end is not None:
            words += f"; {sampler.stats.snapshots:,} snapshots published"
        return display.progress(file.fraction_read(), words, console.width)

    with display.screen() as draw:
        sampler.run(lambda: draw(frame))
    return sampler


def _print(sampler: Sampler, settings: Settings) -> None:
    with closing(sampler.latest) as latest:
        print_snapshots(latest, settings.format, file=settings.output)
        skipped = [f"{count:,} {reason}" for reason, count in sampler.stats.skipped.items() if count]
        summary = f"{sampler.end:,} {'record' if sampler.end == 1 else 'records'} read"
        summary += f" (skipped: {', '.join(skipped)})" if skipped else ""
        if not latest:
            log.warning("%s, so there is no sample", summary)
        elif sys.stderr.isatty():
            hint = "--format json or csv prints every sampled record"
            if settings.file and "key_by" not in settings.origins:
                hint = "--key-by value:NAME, or match:REGEX for text, keeps a sample for each key"
            print(f"\n{summary}. {hint}.", file=sys.stderr)
            print(f"Next, on a topic of yours (it only reads): {_NEXT_STEP}", file=sys.stderr)
