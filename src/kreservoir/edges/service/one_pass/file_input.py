"""Reads files for `sample`. File n acts as partition n of a topic, and a row's number as its offset."""

import logging
import os
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from threading import Event

import msgspec
import numpy as np

from kreservoir.core.errors import KreservoirError
from kreservoir.core.fields import document
from kreservoir.core.fields.times import NO_TIME
from kreservoir.core.formats.flush import Gap
from kreservoir.core.privacy import validation
from kreservoir.core.privacy.selector import fold_case
from kreservoir.core.records import Batch, Partition, PartitionRun
from kreservoir.core.sampler import Definition
from kreservoir.core.snapshot.file_columns import FILE_TOPIC
from kreservoir.edges.files.csv_table import match_column_names
from kreservoir.edges.files.file import InputFile
from kreservoir.edges.service.one_pass.one_pass import InputSection
from kreservoir.edges.service.read_options import ReadOptions
from kreservoir.edges.text import textfile
from kreservoir.stages.offline.local_merge import TimeRange

log = logging.getLogger(__name__)

_BATCH_RECORDS = 2000
_BATCH_BYTES = 4 << 20
_CREATE_TIME = 1


class _FileRecord(msgspec.Struct, gc=False):
    """A row of a file, with the methods of a Kafka record."""

    line: bytes
    timestamp_ms: int

    def key(self) -> None:
        return None

    def value(self) -> bytes:
        return self.line

    def headers(self) -> None:
        return None

    def timestamp(self) -> tuple[int, int]:
        return _CREATE_TIME, self.timestamp_ms


@dataclass
class FileInput:
    paths: Sequence[Path]
    open_file: Callable[[Path], InputFile]
    definition: Definition
    read_options: ReadOptions
    within: TimeRange
    time_by: str | None
    """Rows have no timestamps of their own, so the time range `within` applies to this field."""

    def __post_init__(self) -> None:
        self._file: InputFile | None = None
        self._file_number = 0
        self.name = ", ".join("standard input" if str(path) == "-" else path.name for path in self.paths)
        if len(self.paths) > 3:
            self.name = f"{len(self.paths):,} files"
        self.gaps: list[Gap] = []
        self.is_empty = True
        self.has_left_out = False
        for path in self.paths[1:]:  # Report a mistyped name now, not after reading all the files before it.
            if str(path) != "-" and not path.is_fifo():
                textfile.open_binary(path).close()

    def sections(self, interrupted: Event) -> Iterator[InputSection]:
        spellings: dict[str, str] = {}
        for number, path in enumerate(self.paths):
            self._file_number = number
            self._file = file = self.open_file(path)
            _warn_of_other_spelling(file, spellings)
            definition = match_column_names(file.columns, self.definition)
            # Two names that differ in case may now mean the same column, so the masks are checked again.
            validation.check_masks(definition, records_topic=False)
            partition = Partition(FILE_TOPIC, number)
            batches = self._batches(file, partition, interrupted)
            if not self.within.is_all_time:
                batches = self._in_range(batches, file)
            yield InputSection(definition, {partition: 0}, batches)
            if interrupted.is_set():
                return

    def fraction_read(self) -> float | None:
        done = self._file.fraction_read() if self._file else None
        return None if done is None else (self._file_number + done) / len(self.paths)

    def is_final(self, start: int, end: int) -> bool:
        return self.within.since <= start and end <= self.within.until

    def wake(self) -> None:
        """End standard input, in case a read is blocked on it. A signal handler calls this."""
        if str(self.paths[self._file_number]) == "-":
            os.dup2(os.open(os.devnull, os.O_RDONLY), 0)

    def _batches(self, file: InputFile, partition: Partition, interrupted: Event) -> Iterator[Batch]:
        values, offset = file.values(), 0
        while rows := _next_rows(file, values, interrupted):
            self.is_empty = False
            yield Batch(rows, np.arange(offset, offset + len(rows)), [PartitionRun(partition, 0, len(rows))])
            offset += len(rows)
            if interrupted.is_set():
                return

    def _in_range(self, batches: Iterator[Batch], file: InputFile) -> Iterator[Batch]:
        # A batch reader parses times only if its definition needs them, which any half-life does.
        time_format = self.definition.time_format
        timed = Definition(seed="", key_by=(), half_life_ms=1, time_by=self.time_by, time_format=time_format)
        batch_reader = self.read_options.batch_reader(match_column_names(file.columns, timed))
        for batch in batches:
            if (times := batch_reader.columns(batch).times) is not None:
                self.has_left_out |= bool((times == NO_TIME).any())
                yield self.within.select(batch, times)
        batch_reader.finish()


def _warn_of_other_spelling(file: InputFile, spellings: dict[str, str]) -> None:
    """`spellings` has the first spelling of each column of the earlier files, by its name in one case."""
    for name in file.columns:
        if (earlier := spellings.setdefault(fold_case(name), name)) != name and earlier not in file.columns:
            log.warning(
                "%s has the column %r where an earlier file has %r. In the sample they are two fields, so "
                "give the files the same header before you estimate or export it",
                *(file.name, name, earlier),
            )
            return


def _next_rows(file: InputFile, values: Iterator[bytes], interrupted: Event) -> list[_FileRecord]:
    rows, size, timestamp = [], 0, file.timestamp
    try:
        for value in values:
            rows.append(_FileRecord(value, timestamp))
            size += len(value)
            if size >= _BATCH_BYTES or len(rows) >= _BATCH_RECORDS:
                return rows
    except KreservoirError:
        if not interrupted.is_set():
            raise
    # Ctrl-C can end a pipe in the middle of a row, and only a line of JSON shows whether it is complete.
    if rows and interrupted.is_set() and (file.columns or not document.is_json(rows[-1].line)):
        rows.pop()
    return rows
