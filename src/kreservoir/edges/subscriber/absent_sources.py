"""Warns of a source that no sampled record has, since it is more often mistyped than rare."""

import logging

from kreservoir.core.estimate.question import Question
from kreservoir.core.privacy.field_names import FieldNames
from kreservoir.core.sampler import Definition
from kreservoir.core.snapshot.snapshot import Snapshot

log = logging.getLogger(__name__)

_SNAPSHOTS_FOR_FIELDS = 100
"""The warning lists the fields that the records of this many snapshots have."""


class AbsentSources:
    """Tracks which of a question's sources have not been found in any snapshot so far."""

    def __init__(self, question: Question) -> None:
        self.sources = question.sources
        self._question = question
        self._fields = FieldNames(Definition(seed=""))  # Snapshots are masked already.
        self._snapshots = 0

    def look_in(self, snapshot: Snapshot) -> None:
        self._snapshots += 1
        if self.sources:
            self.sources = self._question.absent([snapshot], self.sources)
        if self.sources and self._snapshots <= _SNAPSHOTS_FOR_FIELDS:
            for record in snapshot.records:
                self._fields.add_document("value", bytes(record.raw_value))

    def warn(self) -> None:
        for source in self.sources if self._snapshots else ():
            log.warning("no sampled record has %s. %s", source, self._fields.describe("value"))
