"""The figures of every run so far, in one JSON file."""

import json
import os
import platform
import re
import subprocess
from collections.abc import Callable
from functools import cache
from importlib.metadata import version
from operator import itemgetter
from pathlib import Path
from statistics import median

from benchmarks.meter import Figures

PUBLISHED = Path(__file__).with_name("results.json")


def rate(run: Figures) -> float:
    return run["records"] / run["seconds"]


def cpu_us(run: Figures) -> float:
    return run["cpu_seconds"] / run["records"] * 1e6


def peak_mib(run: Figures) -> float:
    return run["peak_bytes"] / 2**20


class Results:
    """Series of runs, named like `few/bare`."""

    def __init__(self, path: Path, scale: float = 1) -> None:
        kept = json.loads(path.read_text()) if path.exists() else {}
        if kept.get("scale", scale) != scale:
            raise SystemExit(
                f"{path} was measured at --scale {kept['scale']:g}. Name another with --results."
            )
        self._path, self._scale = path, scale
        self.machine: str = kept.get("machine", "")
        self._series: dict[str, list[Figures]] = kept.get("series", {})
        self._new: dict[str, list[Figures]] = {}

    def __contains__(self, series: str) -> bool:
        return series in self._series

    def runs(self, series: str) -> list[Figures]:
        return self._series[series]

    def median(self, series: str, figure: str | Callable[[Figures], float]) -> float:
        return median(map(itemgetter(figure) if isinstance(figure, str) else figure, self._series[series]))

    def add(self, series: str, run: Figures) -> None:
        """Save a run.

        The runs of this process replace the series' earlier runs, so that no median mixes two versions of
        the code. If the machine has changed, the earlier runs of every series are dropped.
        """
        if self.machine != (machine := _machine()):
            self.machine, self._series = machine, {}
        self._new.setdefault(series, []).append({name: round(value, 4) for name, value in run.items()})
        self._series |= self._new
        kept = {"machine": self.machine, "scale": self._scale, "series": self._series}
        self._path.write_text(json.dumps(kept, indent=1) + "\n")


@cache
def _machine() -> str:
    model = re.search(r"model name\s*: (.*)", Path("/proc/cpuinfo").read_text())
    memory_gib = os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE") / 2**30
    java = subprocess.run(["java", "--version"], capture_output=True, text=True, check=True).stdout.split()[1]
    return (
        f"{len(os.sched_getaffinity(0))} cores ({model[1] if model else platform.machine()}), "
        f"{memory_gib:.0f} GiB, Python {platform.python_version()}, "
        f"confluent-kafka {version('confluent-kafka')}, Java {java}"
    )
