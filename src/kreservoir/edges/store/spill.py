"""A temporary file for the blocks of an estimate that would not fit in memory."""

import os
import pickle
from collections.abc import Callable
from tempfile import SpooledTemporaryFile
from typing import TypeVar

from kreservoir.core.errors import Failure

T = TypeVar("T")

_IN_MEMORY_BYTES = 8 << 20


class SpillFile:
    """It reads back only what it wrote itself, to a file that has no name. For one thread."""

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
            again: T = pickle.load(self._file)
            return again

        return fetch

    def close(self) -> None:
        self._file.close()
