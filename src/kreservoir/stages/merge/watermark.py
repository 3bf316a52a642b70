"""How far event time has come in a shard, judged from the scanners' reports alone."""

from collections.abc import Mapping

from kreservoir.core.formats.flush import Clock
from kreservoir.core.log import Partition


def watermark(clocks: Mapping[Partition, Clock], inputs: Mapping[str, int]) -> int | None:
    """The time that every input partition has passed, or None while one of them holds it.

    No clock is read here, so downtime closes no window and a replay closes each at the same flush.
    """
    reports = [
        clocks.get(Partition(topic, n), Clock()) for topic, count in inputs.items() for n in range(count)
    ]
    bounds = []
    for report in reports:
        bound = report.highest if report.idle_at is None else report.idle_at
        if bound is None or report.holding:
            return None
        bounds.append(bound)
    seen = [report.highest for report in reports if report.highest is not None]
    if seen and all(report.idle_at is not None for report in reports):
        # A quiet stream's time goes on from its last record, which may be far in the past.
        bounds.append(max(seen) + min(report.idle_for for report in reports))
    return min(bounds, default=None)
