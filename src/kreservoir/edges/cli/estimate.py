"""`kreservoir estimate STAT [SOURCE]`: a figure for each key and window, from the latest snapshots."""

import logging
from collections.abc import Sequence
from dataclasses import asdict, astuple
from typing import NamedTuple

import msgspec

from kreservoir.core.estimate.question import Estimate, Question
from kreservoir.core.formats.message import Window
from kreservoir.core.snapshot.rows import field_names
from kreservoir.core.snapshot.snapshot import Snapshot
from kreservoir.edges.cli.show import chosen_snapshots
from kreservoir.edges.config.settings import Settings
from kreservoir.edges.text.output import choose_format, write_csv, write_json
from kreservoir.edges.text.table import Column, Table, key_label, window_label

log = logging.getLogger(__name__)


class _Line(NamedTuple):
    key: str | None
    key_encoding: str | None
    window: Window | None
    seen: int
    figures: Estimate


def main(settings: Settings) -> int:
    question = Question.parse(settings.stat, settings.source, settings.where, settings.confidence)
    snapshots = chosen_snapshots(settings)
    if settings.total:
        lines = [
            _Line(None, None, window, sum(each.seen for each in group), question.answer(group))
            for window, group in _by_window(snapshots)
        ]
    else:
        lines = [_Line(s.key, s.key_encoding, s.window, s.seen, question.answer([s])) for s in snapshots]

    match choose_format(settings.format):
        case "json":
            _print_json(lines, settings.total)
        case "csv":
            _print_csv(lines)
        case _ if lines:
            _print_table(lines, settings)
    _warn(question, [line.figures for line in lines], snapshots)
    return 0


def _by_window(snapshots: Sequence[Snapshot]) -> list[tuple[Window | None, list[Snapshot]]]:
    """Keys are added but windows never are, since sliding ones share records."""
    groups: dict[Window | None, list[Snapshot]] = {}
    for snapshot in sorted(snapshots, key=lambda each: each.window.start if each.window else 0):
        groups.setdefault(snapshot.window, []).append(snapshot)
    return list(groups.items())


def _print_json(lines: Sequence[_Line], total: bool) -> None:
    for key, encoding, window, seen, figures in lines:
        marks = {"key_encoding": encoding} if encoding else {"total": True} if total else {}
        write_json(
            msgspec.json.encode({"key": key, **marks, "window": window, **asdict(figures), "seen": seen})
        )


def _print_csv(lines: Sequence[_Line]) -> None:
    write_csv([["key", "key_encoding", "window_start", "window_end", *Estimate.__match_args__, "seen"]])
    write_csv(
        [key, encoding, *((window.start, window.end) if window else (None, None)), *astuple(figures), seen]
        for key, encoding, window, seen, figures in lines
    )


def _print_table(lines: Sequence[_Line], settings: Settings) -> None:
    level = f"{settings.confidence * 100:g}%"
    numbers = (settings.stat, f"{level} low", f"{level} high", "matches", "missing", "seen")
    windows = [Column("window")] if lines[0].window else []
    Table([Column("key", elastic=True), *windows, *(Column(title, numeric=True) for title in numbers)]).print(
        [
            "all keys" if settings.total else key_label(key, encoding),
            *([window_label(window)] if windows else []),
            *map(
                _figure, (figures.estimate, figures.low, figures.high, figures.matches, figures.missing, seen)
            ),
        ]
        for key, encoding, window, seen, figures in lines
    )


def _figure(number: float | None) -> str:
    if number is None:
        return "?"
    return f"{number:,.0f}" if 1e5 <= abs(number) < 1e15 else f"{number:,.6g}"


def _warn(question: Question, estimates: Sequence[Estimate], snapshots: Sequence[Snapshot]) -> None:
    for source in question.absent(snapshots):
        fields = ", ".join(name.replace(".", ":", 1)[:100] for name in field_names(snapshots[:100])[:40])
        log.warning("no sampled record has %s. Their values have %s", source, fields or "no JSON fields")
    if missing := sum(each.missing for each in estimates):
        log.warning("left out %d sampled records: a value is absent, cut, redacted or not a number", missing)
    if thin := sum(each.unreached > 0 for each in estimates):
        log.warning(
            "%d of these figures say little of old or light records, which had almost no chance to be kept. "
            "For recent figures, sample with --window",
            thin,
        )
    if any(snapshot.gaps for snapshot in snapshots):
        log.warning(
            "some input was deleted before it was read, and is in no figure: see `gaps` in the snapshots"
        )
