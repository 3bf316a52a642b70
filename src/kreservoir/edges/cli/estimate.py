"""`kreservoir estimate STAT [SOURCE]`: estimate a statistic for each key, window and group."""

import logging
from collections import Counter
from contextlib import closing

from kreservoir.core.estimate.question import Answer, Question, answers
from kreservoir.core.privacy.field_names import FieldNames
from kreservoir.core.sampler import Definition
from kreservoir.core.snapshot.snapshot import Snapshot
from kreservoir.edges.cli.show import chosen_snapshots, selection_of
from kreservoir.edges.config.settings import Settings
from kreservoir.edges.store.spill import SpillFile
from kreservoir.edges.text.destination import destination, export_format
from kreservoir.edges.text.estimates import write_estimates

log = logging.getLogger(__name__)

_SNAPSHOTS_FOR_FIELDS = 100
"""If a source is in no record, the warning lists the fields of this many snapshots."""


def main(settings: Settings) -> int:
    question = Question.parse(
        settings.stat, settings.source, settings.where, settings.confidence, settings.by
    )
    format = export_format(settings.format, settings.output)
    warnings = _EstimateWarnings(question)
    with (
        chosen_snapshots(settings, selection_of(settings), warn_if_stopped=format == "table") as snapshots,
        closing(SpillFile()) as spill,
        destination(settings.output, format) as out,
    ):
        results = answers(question, map(warnings.note_snapshot, snapshots), settings.total, spill)
        lines = map(warnings.note_answer, results)
        write_estimates(
            lines, format, out, stat=settings.stat, confidence=settings.confidence, grouped=bool(settings.by)
        )
    warnings.warn()
    return 0


class _EstimateWarnings:
    """Gathers warnings from the snapshots and answers as they stream past, and logs them at the end."""

    def __init__(self, question: Question) -> None:
        self._question = question
        self._absent_sources = question.sources
        self._fields = FieldNames(Definition(seed=""))  # Snapshots are masked already.
        self._advice = Counter[str]()
        self._snapshots = self._answers = self._missing = self._withheld = 0
        self._has_gaps = False

    def note_snapshot(self, snapshot: Snapshot) -> Snapshot:
        self._snapshots += 1
        self._has_gaps |= bool(snapshot.gaps)
        self._withheld += sum(record.withheld for record in snapshot.records)
        if self._absent_sources:
            self._absent_sources = self._question.absent([snapshot], self._absent_sources)
        if self._absent_sources and self._snapshots <= _SNAPSHOTS_FOR_FIELDS:
            for record in snapshot.records:
                self._fields.add_document("value", bytes(record.raw_value))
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
        for source in self._absent_sources:
            log.warning("no sampled record has %s. %s", source, self._fields.describe("value"))
        if not self._answers:
            log.warning("there is no group: no sampled record both matches and shows %s", self._question.by)
        if self._missing:
            # A record whose group is hidden is missing from every group.
            amount = "some" if self._question.by else self._missing
            reason = "a value is absent, truncated, redacted or not a number"
            log.warning("left out %s sampled records: %s", amount, reason)
        if self._withheld:
            log.warning("%d sampled records are withheld: they count, but show no field", self._withheld)
        for advice, count in self._advice.most_common():
            subject = "1 estimate is" if count == 1 else f"{count:,} estimates are"
            log.warning("%s unreliable: %s", subject, advice)
        if self._has_gaps:
            log.warning("estimates omit input that was deleted before it was read: see the snapshots' `gaps`")
