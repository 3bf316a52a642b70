"""A temporary file for the blocks of an estimate that would not fit in memory."""

import os
import pickle
from collections.abc import Callable
from tempfile import SpooledTemporaryFile
from typing import TypeVar, cast

from kreservoir.core.errors import Failure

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
