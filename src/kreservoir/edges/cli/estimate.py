"""`kreservoir estimate STAT [SOURCE]`: estimate a statistic for each key, window and group."""

import logging
from collections import Counter
from collections.abc import Callable, Iterable, Iterator
from contextlib import closing
from dataclasses import replace
from functools import partial
from itertools import chain
from typing import TextIO, cast

import msgspec

from kreservoir.core.estimate.question import Answer, Question, answers
from kreservoir.core.fields.source import Source
from kreservoir.core.formats.message import format_bytes
from kreservoir.core.snapshot.file_columns import match_sampled_column
from kreservoir.core.snapshot.rows import Cell
from kreservoir.core.snapshot.snapshot import Snapshot
from kreservoir.edges.cli.show import chosen_snapshots, selection_of
from kreservoir.edges.config.settings import Settings
from kreservoir.edges.store.spill import SpillFile
from kreservoir.edges.subscriber.absent_sources import AbsentSources
from kreservoir.edges.text.destination import destination, export_format
from kreservoir.edges.text.output import write_csv, write_json
from kreservoir.edges.text.table import Table, TableColumn, key_label, window_label

log = logging.getLogger(__name__)

_COLUMNS = {
    **dict.fromkeys(("key", "key_encoding"), str),
    **dict.fromkeys(("window_start", "window_end"), int),
    **dict.fromkeys(("estimate", "low", "high"), float),
    **dict.fromkeys(("matches", "missing", "unreached", "seen", "withheld"), int),
    "reliable": bool,
    "advice": str,
}
_GROUP_COLUMNS = dict.fromkeys(("group", "group_encoding"), str)


def main(settings: Settings) -> int:
    question = Question.parse(
        settings.stat, settings.source, settings.where, settings.confidence, settings.by
    )
    format = export_format(settings.format, settings.output, [settings.from_file])
    with (
        chosen_snapshots(settings, selection_of(settings), warn_if_stopped=format == "table") as chosen,
        closing(SpillFile()) as spill,
        destination(settings.output, format) as out,
    ):
        if settings.from_file:
            question = _with_sources(question, partial(match_sampled_column, chosen.all_snapshots))
        warnings = _EstimateWarnings(question)
        results = answers(question, map(warnings.note_snapshot, chosen.snapshots), settings.total, spill)
        _write(map(warnings.note_answer, results), format, out, settings)
    warnings.warn()
    return 0


def _with_sources(question: Question, change: Callable[[Source], Source]) -> Question:
    return replace(
        question,
        source=question.source and change(question.source),
        filters=tuple(replace(each, source=change(each.source)) for each in question.filters),
        by=question.by and change(question.by),
    )


class _EstimateWarnings:
    """Gathers warnings from the snapshots and answers as they stream past, and logs them at the end."""

    def __init__(self, question: Question) -> None:
        self._question = question
        self._absent_sources = AbsentSources(question)
        self._advice = Counter[str]()
        self._snapshots = self._answers = self._missing = self._withheld = 0
        self._has_gaps = False

    def note_snapshot(self, snapshot: Snapshot) -> Snapshot:
        self._snapshots += 1
        self._has_gaps |= bool(snapshot.gaps)
        self._withheld += sum(record.withheld for record in snapshot.records)
        self._absent_sources.look_in(snapshot)
        return snapshot

    def note_answer(self, answer: Answer) -> Answer:
        self._answers += 1
        self._missing += answer.result.missing
        if answer.result.advice:
            self._advice[answer.result.advice] += 1
        return answer

    def warn(self) -> None:
        if not self._snapshots:
            return
        self._absent_sources.warn()
        if not self._answers:
            log.warning("there is no group: no sampled record both matches and shows %s", self._question.by)
        if self._missing:
            # A record whose group is hidden is missing from every group.
            amount = "some" if self._question.by else self._missing
            reason = "a value is absent, null, truncated, redacted or not a number"
            log.warning("left out %s sampled records: %s", amount, reason)
        if self._withheld:
            log.warning("%d sampled records are withheld: they count, but show no field", self._withheld)
        for advice, count in self._advice.most_common():
            subject = "1 estimate is" if count == 1 else f"{count:,} estimates are"
            log.warning("%s unreliable: %s", subject, advice)
        if self._has_gaps:
            log.warning("estimates omit input that was deleted before it was read: see the snapshots' `gaps`")


def _write(answers: Iterable[Answer], format: str, out: TextIO, settings: Settings) -> None:
    columns: dict[str, type] = {**_COLUMNS, **(_GROUP_COLUMNS if settings.by else {}), "final": bool}
    match format:
        case "json":
            for answer in answers:
                write_json(msgspec.json.encode(answer.as_dict()), out)
        case "csv":
            write_csv(chain([columns], (_cells(answer, columns) for answer in answers)), out)
        case "parquet":
            from kreservoir.edges.text.parquet import write_parquet

            write_parquet(columns, (_cells(answer, columns) for answer in answers), out.buffer)
        case _:
            _write_table(iter(answers), out, settings.stat, f"{settings.confidence * 100:g}%")


def _cells(answer: Answer, columns: Iterable[str]) -> list[Cell]:
    line = answer.as_dict()
    if answer.window:
        line |= {"window_start": answer.window.start, "window_end": answer.window.end}
    return cast(list[Cell], list(map(line.get, columns)))


def _write_table(answers: Iterator[Answer], out: TextIO, stat: str, level: str) -> None:
    if (first := next(answers, None)) is None:
        return
    numbers = (stat, f"{level} low", f"{level} high", "matches", "missing", "seen")
    columns = [
        TableColumn("key", elastic=True),
        *([TableColumn("window")] if first.window else []),
        *([TableColumn("group", elastic=True)] if first.grouped else []),
        *(TableColumn(title, numeric=True) for title in numbers),
        TableColumn(""),
    ]
    Table(columns, out).print(map(_row, chain([first], answers)))


def _row(answer: Answer) -> list[str]:
    result = answer.result
    return [
        "all keys" if answer.total else key_label(*format_bytes(answer.key)),
        *([window_label(answer.window)] if answer.window else []),
        *([key_label(*format_bytes(answer.group))] if answer.grouped else []),
        *map(_format_value, (result.estimate, result.low, result.high)),
        *map(_format_value, (result.matches, result.missing, answer.seen)),
        "" if result.reliable else "unreliable",
    ]


def _format_value(number: float | None) -> str:
    if number is None:
        return "?"
    return f"{number:,.0f}" if 1e5 <= abs(number) < 1e15 else f"{number:,.6g}"
