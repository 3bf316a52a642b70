"""Temporary files for what would not fit in memory: the blocks of an estimate, and parts of snapshots."""

import os
import pickle
import sqlite3
import weakref
from collections.abc import Callable
from contextlib import suppress
from functools import cached_property
from tempfile import SpooledTemporaryFile
from typing import Any, TypeVar, cast

import msgspec
from msgspec.structs import replace

from kreservoir.core.errors import Failure
from kreservoir.core.formats.message import SampledRecord
from kreservoir.core.snapshot.assembler import Assembler, ReservoirInPartition
from kreservoir.core.snapshot.snapshot import Snapshot

T = TypeVar("T")

_IN_MEMORY_BYTES = 8 << 20


class SpillFile:
    """Call it with a block to get a function that loads the block again. It is not thread-safe.

    Pickle is safe here, because the file has no name and only this object writes to it.
    """

    def __init__(self) -> None:
        self._file = SpooledTemporaryFile(_IN_MEMORY_BYTES)  # noqa: SIM115

    def __call__(self, block: T, /) -> Callable[[], T]:
        try:
            start = self._file.seek(0, os.SEEK_END)
            pickle.dump(block, self._file)
            self._file.flush()
        except OSError as error:
            raise Failure(f"cannot keep the samples: {error}. Point TMPDIR at a disk with room.") from None

        def fetch() -> T:
            self._file.seek(start)
            return cast(T, pickle.load(self._file))

        return fetch

    def close(self) -> None:
        self._file.close()


class SpillingAssembler(Assembler):
    """Keeps the parts of incomplete snapshots on disk, since every partition may be in the middle of one."""

    def _join(self, reservoir: ReservoirInPartition, part: Snapshot) -> Snapshot | None:
        if part.parts == 1:
            return super()._join(reservoir, part)
        try:
            # One placeholder stands for the part's records, so the joined snapshot has one for each part.
            placeholder: Any = _SpilledRecords(self._db, part.records)
            if not (whole := super()._join(reservoir, replace(part, records=(placeholder,)))):
                return None
            placeholders = cast(tuple[_SpilledRecords, ...], whole.records)
            return replace(whole, records=tuple(record for each in placeholders for record in each.load()))
        except sqlite3.OperationalError as error:
            raise Failure(f"cannot keep the snapshots: {error}. Point TMPDIR at a disk with room.") from None

    @cached_property
    def _db(self) -> sqlite3.Connection:
        db = sqlite3.connect("", check_same_thread=False)
        # A part is written once and read once, so a larger cache would gain nothing.
        db.executescript(
            "PRAGMA journal_mode = OFF; PRAGMA secure_delete = FAST; PRAGMA cache_size = -100; "
            "CREATE TABLE parts (records)"
        )
        weakref.finalize(self, db.close)
        return db


class _SpilledRecords:
    """The records of one part, which stay on disk until the assembler drops this object."""

    def __init__(self, db: sqlite3.Connection, records: tuple[SampledRecord, ...]) -> None:
        self._db = db
        self._row = db.execute("INSERT INTO parts VALUES (?)", [msgspec.json.encode(records)]).lastrowid

    def load(self) -> list[SampledRecord]:
        [text] = self._db.execute("SELECT records FROM parts WHERE rowid = ?", [self._row]).fetchone()
        return msgspec.json.decode(text, type=list[SampledRecord])

    def __del__(self) -> None:
        with suppress(sqlite3.Error, AttributeError):  # The file may be closed, or the insert failed.
            self._db.execute("DELETE FROM parts WHERE rowid = ?", [self._row])
