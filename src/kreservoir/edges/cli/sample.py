"""`kreservoir sample`: read topics or files once, change nothing, and print the sample."""

import logging
import signal
import sys
from collections.abc import Callable, Iterator, Mapping
from contextlib import closing, contextmanager
from functools import partial
from pathlib import Path
from threading import Event

from kreservoir.core.errors import BadSettings
from kreservoir.core.formats.state import MAX_TIME_MS, MIN_TIME_MS
from kreservoir.core.units import format_time
from kreservoir.edges.cli.serve import WebPage
from kreservoir.edges.config.settings import Settings
from kreservoir.edges.files.file import InputFile
from kreservoir.edges.monitoring.progress import progress_bar
from kreservoir.edges.service.one_pass.file_input import FileInput
from kreservoir.edges.service.one_pass.one_pass import OnePass, OnePassInput
from kreservoir.edges.service.one_pass.topic_input import TopicInput
from kreservoir.edges.store.selection import Selection, select
from kreservoir.edges.store.snapshot_index import SnapshotIndex
from kreservoir.edges.text.destination import export_format
from kreservoir.edges.text.output import print_snapshots
from kreservoir.stages.offline.local_merge import TimeRange

log = logging.getLogger(__name__)


def main(settings: Settings) -> int:
    format = export_format(settings.format, settings.output, settings.files)
    selection = Selection(sort=settings.sort, limit=settings.limit, records=settings.records)
    within, page = _time_range(settings), WebPage(settings)
    source = _file_input(settings, within) if settings.files else _topic_input(settings, within)
    with closing(SnapshotIndex()) as index, page.showing(index):
        with _interruptible(source) as interrupted:
            one_pass = OnePass(settings.plan, settings.read_options, source, interrupted)
            with progress_bar(partial(_progress, one_pass)) as each_step:
                one_pass.run(index, each_step)
        if not one_pass.reservoirs:
            log.warning("%s, so there is no sample", _why_nothing(one_pass, source, within))
        print_snapshots(select(index, selection), format, records=settings.records, file=settings.output)
        summary = describe_counts(one_pass.records_read, one_pass.skipped)
        if one_pass.was_interrupted:
            log.warning("interrupted, so this is the sample of only a part: %s", summary)
        elif one_pass.reservoirs and sys.stderr.isatty():
            print(f"\n{summary}.", file=sys.stderr)
        page.linger()
    return 128 + signal.SIGINT if one_pass.was_interrupted else 0


def _time_range(settings: Settings) -> TimeRange:
    since, until = settings.since, settings.until
    if since is not None and until is not None and since >= until:
        raise BadSettings(
            f"--since ({format_time(since)}) must be before --until ({format_time(until)}). "
            "A duration counts back from now, as in --since 2h --until 1h."
        )
    return TimeRange(MIN_TIME_MS if since is None else since, MAX_TIME_MS if until is None else until)


def _topic_input(settings: Settings, within: TimeRange) -> TopicInput:
    if not (settings.bootstrap_server and settings.topic):
        raise BadSettings(
            "`sample` needs -b/--bootstrap-server and -t/--topic, or a FILE (- is standard input); "
            "see `kreservoir sample --help`"
        )
    grace_ms = settings.grace if "grace" in settings.origins else None
    return TopicInput(settings.connection, settings.plan, within, grace_ms)


def _file_input(settings: Settings, within: TimeRange) -> FileInput:
    first = settings.files[0]
    if settings.origins.get("topic") == "--topic":
        raise BadSettings(f"`sample` reads topics or files, and got both --topic and {first}")
    if settings.origins.get("bootstrap_server") == "--bootstrap-server" and not first.exists():
        raise BadSettings(f"there is no file {first}; for a topic, write -t {first}")
    if settings.time_by is None and not within.is_all_time:
        raise BadSettings(
            "rows have no timestamps for --since and --until; name a field with --time-by value:NAME"
        )
    open_file = file_opener(settings)
    return FileInput(
        settings.files, open_file, settings.definition, settings.read_options, within, settings.time_by
    )


def file_opener(settings: Settings) -> Callable[[Path], InputFile]:
    if settings.time_by is None and settings.definition.needs_time:
        log.warning(
            "every row gets the file's modification time, unless you give --time-by value:NAME or match:REGEX"
        )
    return partial(
        InputFile, encoding=settings.encoding, decimal=settings.decimal, format=settings.file_format
    )


@contextmanager
def _interruptible(source: OnePassInput) -> Iterator[Event]:
    """The first Ctrl-C ends the input, so that the sample is printed. The second ends the command."""
    interrupted = Event()

    def on_signal(*_: object) -> None:
        signal.signal(signal.SIGINT, signal.default_int_handler)
        interrupted.set()
        if isinstance(source, FileInput):
            source.wake()

    signal.signal(signal.SIGINT, on_signal)
    try:
        yield interrupted
    finally:
        signal.signal(signal.SIGINT, signal.default_int_handler)


def _progress(one_pass: OnePass) -> tuple[float | None, str]:
    hint = f"{one_pass.reservoirs:,} samples ready" if one_pass.reservoirs else "Ctrl-C prints their sample"
    return one_pass.source.fraction_read(), f"{one_pass.records_read:,} records; {hint}"


def describe_counts(read: int, skipped: Mapping[str, int]) -> str:
    reasons = ", ".join(f"{count:,} {reason}" for reason, count in skipped.items() if count)
    return f"{read:,} record{'s' * (read != 1)} read" + f" (skipped: {reasons})" * bool(reasons)


def _why_nothing(one_pass: OnePass, source: OnePassInput, within: TimeRange) -> str:
    if one_pass.records_read or one_pass.was_interrupted:
        return describe_counts(one_pass.records_read, one_pass.skipped)
    if source.has_left_out:
        return f"no record of {source.name} could be counted"
    if source.is_empty or within.is_all_time:
        return f"there are no records in {source.name}"
    since = f" from {format_time(within.since)}" if within.since != MIN_TIME_MS else ""
    until = f" before {format_time(within.until)}" if within.until != MAX_TIME_MS else ""
    return f"there are no records in {source.name}{since}{' and' * bool(since and until)}{until}"
