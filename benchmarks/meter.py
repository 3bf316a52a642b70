"""The time, CPU and peak memory of a process. It reads /proc, so it needs Linux."""

import json
import os
import re
import subprocess
import time
from collections.abc import Sequence
from contextlib import ExitStack, closing
from pathlib import Path

from tests.support.process import environment

Figures = dict[str, float]

PATIENCE_S = 3600


def measure(command: Sequence[object], directory: Path, patience_s: float = PATIENCE_S) -> Figures:
    """Measure a command from launch to exit. Any figures that it prints as JSON override the measured."""
    return measure_together(command, [directory], patience_s)[0]


def measure_together(
    command: Sequence[object], directories: Sequence[Path], patience_s: float = PATIENCE_S
) -> list[Figures]:
    """Measure one process in each directory, all at once. If one fails, the others are killed."""
    with ExitStack() as stack:
        runs = [stack.enter_context(closing(_Run(command, each, patience_s))) for each in directories]
        while None in (figures := [run.look() for run in runs]):
            time.sleep(0.02)
        return figures


class _Run:
    def __init__(self, command: Sequence[object], directory: Path, patience_s: float) -> None:
        self._output, self._log = directory / "output", directory / "log"
        argv, env = [str(word) for word in command], environment({"TMPDIR": str(directory)})
        self._command, self._patience_s = " ".join(argv), patience_s
        self._peak_bytes = 0
        self._figures: Figures | None = None
        with self._output.open("wb") as stdout, self._log.open("wb") as stderr:
            self._started = time.monotonic()
            self._process = subprocess.Popen(
                argv, cwd=directory, env=env, stdin=subprocess.DEVNULL, stdout=stdout, stderr=stderr
            )

    def look(self) -> Figures | None:
        """Return the process's figures, or None while it is still running."""
        if self._figures:
            return self._figures
        process = self._process
        ended, status, usage = os.wait4(process.pid, os.WNOHANG)
        seconds = time.monotonic() - self._started
        if not ended:
            # wait4 reports a peak too, but on Linux a child inherits its parent's peak.
            self._peak_bytes = max(self._peak_bytes, peak_bytes_of(process.pid))
            if seconds > self._patience_s:
                raise TimeoutError(f"{self._command} did not end:\n{_tail(self._log)}")
            return None
        process.returncode = os.waitstatus_to_exitcode(status)
        if process.returncode:
            raise RuntimeError(f"{self._command} exited with {process.returncode}:\n{_tail(self._log)}")
        cpu_seconds = usage.ru_utime + usage.ru_stime
        self._figures = {"seconds": seconds, "cpu_seconds": cpu_seconds, "peak_bytes": self._peak_bytes}
        self._figures |= json.loads(self._output.read_text() or "{}")
        return self._figures

    def close(self) -> None:
        self._process.kill()
        self._process.wait()


def peak_bytes_of(pid: int) -> int:
    found = re.search(r"VmHWM:\s*(\d+) kB", Path(f"/proc/{pid}/status").read_text())
    return int(found[1]) << 10 if found else 0


def _tail(log: Path) -> str:
    return log.read_text(errors="replace")[-3000:]
