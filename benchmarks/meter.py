"""The time, CPU and peak memory of one process. It reads /proc, so it needs Linux."""

import json
import os
import re
import subprocess
import time
from collections.abc import Sequence
from pathlib import Path

from tests.support.process import environment

Figures = dict[str, float]

PATIENCE_S = 3600


def measure(command: Sequence[object], directory: Path, patience_s: float = PATIENCE_S) -> Figures:
    """Run it from launch to exit. Figures that it prints as JSON replace those taken from outside."""
    output, log = directory / "output", directory / "log"
    argv, env = [str(word) for word in command], environment({"TMPDIR": str(directory)})
    with output.open("wb") as stdout, log.open("wb") as stderr:
        started = time.monotonic()
        process = subprocess.Popen(
            argv, cwd=directory, env=env, stdin=subprocess.DEVNULL, stdout=stdout, stderr=stderr
        )
    peak_bytes = 0
    try:
        # wait4 reports a peak too, but Linux starts it from the parent's.
        while not (ended := os.wait4(process.pid, os.WNOHANG))[0]:
            peak_bytes = max(peak_bytes, peak_bytes_of(process.pid))
            if time.monotonic() - started > patience_s:
                raise TimeoutError(f"{' '.join(argv)} did not end:\n{_tail(log)}")
            time.sleep(0.02)
    except BaseException:
        process.kill()
        process.wait()
        raise
    seconds = time.monotonic() - started
    _, status, usage = ended
    process.returncode = os.waitstatus_to_exitcode(status)
    if process.returncode:
        raise RuntimeError(f"{' '.join(argv)} exited with {process.returncode}:\n{_tail(log)}")
    figures = {"seconds": seconds, "cpu_seconds": usage.ru_utime + usage.ru_stime, "peak_bytes": peak_bytes}
    return figures | json.loads(output.read_text() or "{}")


def peak_bytes_of(pid: int) -> int:
    found = re.search(r"VmHWM:\s*(\d+) kB", Path(f"/proc/{pid}/status").read_text())
    return int(found[1]) << 10 if found else 0


def _tail(log: Path) -> str:
    return log.read_text(errors="replace")[-3000:]
