"""Runs `kreservoir` so that it reports its live bytes on SIGUSR1. It needs glibc 2.33 or later."""

import ctypes
import os
import re
import runpy
import signal
import sys
from pathlib import Path

COMMAND = (sys.executable, __file__)
_FIELDS = (
    "arena",
    "ordblks",
    "smblks",
    "hblks",
    "hblkhd",
    "usmblks",
    "fsmblks",
    "uordblks",
    "fordblks",
    "top",
)


class _Mallinfo(ctypes.Structure):
    _fields_ = [(name, ctypes.c_size_t) for name in _FIELDS]


def report_path(directory: Path, pid: int) -> Path:
    return directory / f"live-bytes-{pid}"


def _malloc_bytes() -> int:
    mallinfo2 = ctypes.pythonapi.mallinfo2
    mallinfo2.restype = _Mallinfo
    info = mallinfo2()
    return info.uordblks + info.hblkhd


def _small_object_bytes(scratch: Path) -> int:
    """Python keeps small objects apart from malloc's heap, and tells their size only to standard error."""
    stderr = os.dup(2)
    with scratch.open("w") as file:
        os.dup2(file.fileno(), 2)
        sys._debugmallocstats()
        os.dup2(stderr, 2)
    os.close(stderr)
    [number] = re.findall(r"# bytes in allocated blocks += +([\d,]+)", scratch.read_text())
    return int(number.replace(",", ""))


def _report(*_: object) -> None:
    path = report_path(Path(os.environ["TMPDIR"]), os.getpid())
    scratch = path.with_suffix(".partial")
    scratch.write_text(str(_malloc_bytes() + _small_object_bytes(scratch)))
    scratch.rename(path)


if __name__ == "__main__":
    signal.signal(signal.SIGUSR1, _report)
    runpy.run_module("kreservoir", run_name="__main__")
