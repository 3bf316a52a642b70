"""Runs `kreservoir` under a cap on its memory and its CPU time. It reads /proc, so it needs Linux."""

import os
import subprocess
import time
from pathlib import Path
from typing import NamedTuple

from benchmarks.meter import peak_bytes_of
from tests.support.process import COMMAND, environment

MIB = 1 << 20
MEMORY_CAP_MIB = 640
"""The default `--memory`, and the quarter more that the manual allows."""
_TIMEOUT_S = 900


class Finished(NamedTuple):
    stdout: Path
    log: str
    peak_mib: float
    cpu_s: float


def run_capped(
    *args: object, directory: Path, cpu_s: float, memory_mib: float = MEMORY_CAP_MIB, status: int = 0
) -> Finished:
    """Run to the end. The process is killed, and the test fails, as soon as it passes a cap."""
    stdout, stderr = directory / "stdout", directory / "stderr"
    env = environment({"TMPDIR": str(directory)})
    with stdout.open("wb") as out, stderr.open("wb") as err:
        argv = [*COMMAND, *map(str, args)]
        process = subprocess.Popen(argv, env=env, stdin=subprocess.DEVNULL, stdout=out, stderr=err)
    deadline, peak_mib, used_s = time.monotonic() + _TIMEOUT_S, 0.0, 0.0
    try:
        while process.poll() is None:
            peak_mib, used_s = max(peak_mib, peak_bytes_of(process.pid) / MIB), cpu_seconds_of(process.pid)
            assert peak_mib <= memory_mib, f"it took {peak_mib:.0f} MiB, and the cap is {memory_mib:.0f}"
            assert used_s <= cpu_s, f"it took over {cpu_s} s of CPU:\n{stderr.read_text()[-2000:]}"
            assert time.monotonic() < deadline, f"it did not end:\n{stderr.read_text()[-2000:]}"
            time.sleep(0.01)
    finally:
        process.kill()
        process.wait()
    log = stderr.read_text(errors="replace")
    assert process.returncode == status, f"exit {process.returncode}, not {status}:\n{log[-4000:]}"
    assert "Traceback" not in log, log[-4000:]
    print(f"kreservoir {args[0]}: {peak_mib:.0f} MiB, {used_s:.1f} s of CPU")
    return Finished(stdout, log, peak_mib, used_s)


def cpu_seconds_of(pid: int) -> float:
    user_ticks, system_ticks = Path(f"/proc/{pid}/stat").read_text().rpartition(")")[2].split()[11:13]
    return (int(user_ticks) + int(system_ticks)) / os.sysconf("SC_CLK_TCK")
