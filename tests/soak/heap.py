"""Runs `kreservoir` so that it reports on its heap on SIGUSR1. It needs glibc 2.33 or later."""

import ctypes
import json
import os
import re
import runpy
import signal
import sys
from pathlib import Path
from xml.etree import ElementTree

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
    return directory / f"heap-{pid}"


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


def _arena_ends(scratch: Path) -> list[int]:
    """The free bytes at the end of each arena but the main one. `malloc_trim` cannot release them."""
    libc = ctypes.CDLL(None)
    libc.fopen.restype = ctypes.c_void_p
    file = ctypes.c_void_p(libc.fopen(bytes(scratch), b"w"))
    libc.malloc_info(0, file)
    libc.fclose(file)
    ends = []
    for arena in ElementTree.parse(scratch).findall("heap")[1:]:
        # The totals count the chunk at the end, and the list of sizes does not.
        free = sum(int(total.get("size")) for total in arena.findall("total"))
        ends.append(free - sum(int(chunks.get("total")) for chunks in arena.find("sizes")))
    return ends


def _report(*_: object) -> None:
    path = report_path(Path(os.environ["TMPDIR"]), os.getpid())
    scratch = path.with_suffix(".partial")
    live_bytes = _malloc_bytes() + _small_object_bytes(scratch)
    scratch.write_text(json.dumps({"live_bytes": live_bytes, "arena_ends": _arena_ends(scratch)}))
    scratch.rename(path)


if __name__ == "__main__":
    signal.signal(signal.SIGUSR1, _report)
    runpy.run_module("kreservoir", run_name="__main__")
