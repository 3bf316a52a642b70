"""Makes a closed pipe raise `BrokenPipeError` on Windows too, whose C library reports it as `EINVAL`."""

import errno
import io
import sys
from typing import Any


class PipeWriter(io.FileIO):
    def write(self, data: Any, /) -> int:
        try:
            return super().write(data)
        except OSError as error:
            if error.errno == errno.EINVAL:
                raise BrokenPipeError(errno.EPIPE, "Broken pipe") from None
            raise


def wrap_standard_output() -> None:
    """Only writes to standard output are translated, because any other `EINVAL` is a real failure."""
    pipe = PipeWriter(sys.stdout.fileno(), "w", closefd=False)
    sys.stdout = io.TextIOWrapper(io.BufferedWriter(pipe))
