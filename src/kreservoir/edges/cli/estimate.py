"""`kreservoir estimate STAT [SOURCE]`: a figure for each key, window and group, from the latest snapshots."""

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


def main(settings: Settings) -> int:
    question = Question.parse(
        settings.stat, settings.source, settings.where, settings.confidence, settings.by
    )
    format = export_format(settings.format, settings.output)
    caveats = _Caveats(question)
    with (
        chosen_snapshots(settings, selection_of(settings), watch=format == "table") as snapshots,
        closing(SpillFile()) as spill,
        destination(settings.output, format) as out,
    ):
        lines = map(
            caveats.of_answer, answers(question, map(caveats.of_snapshot, snapshots), settings.total, spill)
        )
        write_estimates(
            lines, format, out, stat=settings.stat, confidence=settings.confidence, grouped=bool(settings.by)
        )
    caveats.warn()
    return 0


class _Caveats:
    """Gathered from the snapshots and answers as they go by, and said once at the end."""

    def __init__(self, question: Question) -> None:
        self._question = question
        self._absent = question.sources
        self._fields = FieldNames(Definition(seed=""))  # Snapshots are masked already.
        self._advice = Counter[str]()
        self._snapshots = self._answers = self._missing = self._withheld = 0
        self._gaps = False

    def of_snapshot(self, snapshot: Snapshot) -> Snapshot:
        self._snapshots += 1
        self._gaps |= bool(snapshot.gaps)
        self._withheld += sum(record.withheld for record in snapshot.records)
        if self._absent:
            self._absent = self._question.absent([snapshot], self._absent)
        if self._absent and self._snapshots <= _SNAPSHOTS_FOR_FIELDS:
            for record in snapshot.records:
                self._fields.add_document("value", bytes(record.raw_value))
        return snapshot

    def of_answer(self, answer: Answer) -> Answer:
        self._answers += 1
        self._missing += answer.result.missing
        if answer.result.advice:
            self._advice[answer.result.advice] += 1
        return answer

    def warn(self) -> None:
        if not self._snapshots:
            return
        for source in self._absent:
            log.warning("no sampled record has %s. %s", source, self._fields.describe("value"))
        if not self._answers:
            log.warning("there is no group: no sampled record both matches and shows %s", self._question.by)
        if self._missing:
            # A record whose group is hidden is missing from every group.
            which = "some" if self._question.by else self._missing
            log.warning(
                "left out %s sampled records: a value is absent, cut, redacted or not a number", which
            )
        if self._withheld:
            log.warning("%d sampled records are withheld: they count, but show no field", self._withheld)
        for advice, count in self._advice.most_common():
            log.warning(
                "%s unreliable: %s", "1 figure is" if count == 1 else f"{count:,} figures are", advice
            )
        if self._gaps:
            log.warning(
                "some input was deleted before it was read, and is in no figure: see `gaps` in the snapshots"
            )
