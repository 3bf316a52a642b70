"""Exports the estimates that --gauge defines as Prometheus metrics."""

import heapq
import logging
import re
import threading
import time
from collections.abc import Iterator, Sequence
from contextlib import closing

from prometheus_client.core import GaugeMetricFamily

from kreservoir.core.errors import BadSettings, KreservoirError
from kreservoir.core.estimate.question import Estimate, Question, answers
from kreservoir.core.fields.notation import QUOTED
from kreservoir.edges.store.snapshot_index import SnapshotIndex, SnapshotSummary
from kreservoir.edges.store.spill import SpillFile
from kreservoir.edges.text.table import label_of
from kreservoir.edges.web.samples import ServedSamples

log = logging.getLogger(__name__)

_GAUGE = re.compile(r"\s*(?P<name>[\w.:-]+)\s*=\s*(?P<stat>\S+)(?P<rest>.*)", re.DOTALL)
_WHERE = re.compile(rf"{QUOTED}|(?P<where>\swhere(\s|$))", re.IGNORECASE)
_WAIT_S = 4
"""How long a scrape waits for new estimates before it takes the old ones. Prometheus allows it 10 s."""


def parse_gauges(texts: Sequence[str]) -> dict[str, Question]:
    """Return the question of each --gauge by its name, or raise `BadSettings`."""
    gauges: dict[str, Question] = {}
    for text in texts:
        try:
            if not (parts := _GAUGE.fullmatch(text)):
                raise BadSettings("write NAME=STAT [SOURCE] [where FILTER], as in 'slow=p99 value:ms'")
            if (name := parts["name"]) in gauges:
                raise BadSettings(f"another gauge is named {name}")
            marked = _WHERE.sub(lambda match: "\0" if match["where"] else match[0], parts["rest"])
            source, *filters = marked.split("\0")
            gauges[name] = Question.parse(parts["stat"], source.strip() or None, filters)
        except BadSettings as error:
            raise BadSettings(f"--gauge {text!r}: {error}") from None
    return gauges


class GaugeCollector:
    """A Prometheus collector. A total over many keys can outlast a scrape, so a thread computes it."""

    def __init__(self, samples: ServedSamples, gauges: dict[str, Question], top_keys: int) -> None:
        self._samples, self._gauges, self._top_keys = samples, gauges, top_keys
        self._estimates: list[tuple[str, str, Estimate]] = []
        self._version: str | None = None
        self._worker: threading.Thread | None = None
        self._lock = threading.Lock()

    def collect(self) -> Iterator[GaugeMetricFamily]:
        samples = self._samples
        with self._lock:
            # While the index loads, a total would cover only some keys.
            is_stale = self._gauges and not samples.loading and self._version != samples.version
            if is_stale and not (self._worker and self._worker.is_alive()):
                self._worker = threading.Thread(target=self._refresh, name="gauges", daemon=True)
                self._worker.start()
        if self._worker:
            self._worker.join(_WAIT_S)

        estimates = GaugeMetricFamily(
            "kreservoir_estimate",
            "Each --gauge's estimate and 95% interval, for the busiest keys. An empty key means all keys.",
            labels=("name", "key", "bound"),
        )
        reliable = GaugeMetricFamily(
            "kreservoir_estimate_reliable",
            "0 if a --gauge's estimate is marked as unreliable, and otherwise 1.",
            labels=("name", "key"),
        )
        for name, key, estimate in self._estimates:
            reliable.add_metric((name, key), estimate.reliable)
            for bound in ("estimate", "low", "high"):
                if (value := getattr(estimate, bound)) is not None:
                    estimates.add_metric((name, key, bound), value)
        yield estimates
        yield reliable
        connected = samples.problem is None
        yield GaugeMetricFamily(
            "kreservoir_serve_connected", "1 while the output topic can be read.", connected
        )
        if (published_at := samples.index.published_at) is not None:
            age_s = max(0.0, time.time() - published_at / 1000)
            yield GaugeMetricFamily("kreservoir_estimate_age_seconds", "Age of the newest snapshot.", age_s)

    def _refresh(self) -> None:
        version = self._samples.version
        try:
            self._estimates, self._version = list(self._estimate(self._samples.index)), version
        except KreservoirError as error:
            log.warning("the gauges keep their last values: %s", error)

    def _estimate(self, index: SnapshotIndex) -> Iterator[tuple[str, str, Estimate]]:
        # Prefer the newest final window. Counts in open windows restart from zero, and draw a sawtooth.
        latest = max(((each.final, each.window) for each in index.summaries() if each.window), default=None)
        window = latest[1] if latest else None
        start = window.start if window else None

        def summaries() -> Iterator[SnapshotSummary]:
            return (each for each in index.summaries(since=start) if each.window == window)

        busiest = heapq.nlargest(self._top_keys, summaries(), key=lambda each: each.seen)
        for name, question in self._gauges.items():
            with closing(SpillFile()) as spill:
                for answer in answers(question, index.read(summaries()), total=True, spill=spill):
                    yield name, "", answer.result
            for snapshot in index.read(busiest):
                yield name, label_of(snapshot.key_bytes), question.answer([snapshot])
