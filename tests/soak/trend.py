"""What a replica holds of its machine, and whether that grows.

glibc's malloc keeps the free memory at the end of each arena (its "top chunk"). The threads of each new Kafka
client use other arenas, so these free ends add up for a long time. Their sum is at most the number of arenas
times the largest end, so the soak fails if either of those grows. It also fails if the slack grows by more
than the free ends can explain.
"""

import json
import math
import re
import signal
from pathlib import Path
from statistics import median
from typing import NamedTuple

from tests.soak import heap
from tests.support.process import Replica
from tests.support.waiting import wait_for

MIB = 1 << 20


class Usage(NamedTuple):
    live_mib: float
    """What the process has allocated and not freed."""
    slack_mib: float
    """The rest of its private resident memory. What can grow here is freed memory that an allocator keeps."""
    ends_mib: float
    """The sum of the arenas' free ends. It has no limit of its own, and is added to the slack's limit."""
    max_end_mib: float
    arenas: float
    files: float
    threads: float
    store_mib: float
    series: float


LIMITS = Usage(
    live_mib=1.5,
    slack_mib=1.5,
    ends_mib=math.inf,
    max_end_mib=1.5,
    arenas=2,
    files=2,
    threads=1,
    store_mib=1,
    series=4,
)
"""The growth that is still noise, however long the run."""


def usage(replica: Replica) -> Usage:
    """Linux only. The replica must have been started with `heap.COMMAND`."""
    process = Path(f"/proc/{replica.process.pid}")
    store_bytes = replica.metric("store_bytes")
    memory = _heap_report(replica)
    live_mib, ends_mib = memory["live_bytes"] / MIB, [end / MIB for end in memory["arena_ends"]]
    status = dict(re.findall(r"(\w+):\s+(\d+)", (process / "status").read_text()))
    return Usage(
        live_mib=live_mib,
        slack_mib=int(status["RssAnon"]) / 1024 - live_mib,
        ends_mib=sum(ends_mib),
        max_end_mib=max(ends_mib, default=0),
        arenas=len(ends_mib) + 1,
        files=len(list((process / "fd").iterdir())),
        threads=int(status["Threads"]),
        store_mib=store_bytes / MIB,
        series=sum(not line.startswith("#") for line in replica.get("/metrics")[1].splitlines()),
    )


def _heap_report(replica: Replica) -> dict:
    path = heap.report_path(replica.log_path.parent, replica.process.pid)
    path.unlink(missing_ok=True)
    replica.process.send_signal(signal.SIGUSR1)
    wait_for(path.exists, "the replica to report on its heap", every_s=0.005)
    return json.loads(path.read_text())


def first_and_last(samples: list[Usage]) -> tuple[Usage, Usage]:
    """The medians of the first and the last tenth, so that no passing peak decides."""
    count = max(3, len(samples) // 10)
    first, last = (
        Usage(*map(median, zip(*part, strict=True))) for part in (samples[:count], samples[-count:])
    )
    return first, last


def limits(samples: list[Usage]) -> Usage:
    _, last = first_and_last(samples)
    return LIMITS._replace(slack_mib=LIMITS.slack_mib + last.ends_mib)


def growing(samples: list[Usage]) -> list[str]:
    measures = zip(Usage._fields, *first_and_last(samples), limits(samples), strict=True)
    return [name for name, first, last, limit in measures if last - first > limit]


def report(samples: list[Usage]) -> str:
    lines = [f"{'':12}{'first':>9}{'last':>9}{'growth':>9}{'limit':>9}{'peak':>9}"]
    peaks = map(max, zip(*samples, strict=True))
    rows = zip(Usage._fields, *first_and_last(samples), limits(samples), peaks, strict=True)
    for name, first, last, limit, peak in rows:
        lines.append(f"{name:12}{first:9.2f}{last:9.2f}{last - first:+9.2f}{limit:9.2f}{peak:9.2f}")
    return "\n".join(lines)
