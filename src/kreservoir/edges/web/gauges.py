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
from kreservoir.edges.web.samples import ServedSamplers, ServedSamples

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

    def __init__(self, served: ServedSamplers, gauges: dict[str, Question], top_keys: int) -> None:
        self._served, self._gauges, self._top_keys = served, gauges, top_keys
        self._estimates: dict[str | None, list[tuple[str, str, Estimate]]] = {}
        self._versions: dict[str | None, str] = {}
        self._worker: threading.Thread | None = None
        self._lock = threading.Lock()

    def collect(self) -> Iterator[GaugeMetricFamily]:
        samplers, is_list = self._served.samplers, self._served.is_list
        with self._lock:
            if self._gauges and not (self._worker and self._worker.is_alive()):
                self._worker = threading.Thread(
                    target=self._refresh, args=[samplers], name="gauges", daemon=True
                )
                self._worker.start()
        if self._worker:
            self._worker.join(_WAIT_S)

        def family(name: str, meaning: str, *labels: str) -> GaugeMetricFamily:
            return GaugeMetricFamily(name, meaning, labels=("sampler", *labels) if is_list else labels)

        estimates = family(
            "kreservoir_estimate",
            "Each --gauge's estimate and 95% interval, for the busiest keys. An empty key means all keys.",
            *("name", "key", "bound"),
        )
        reliable = family(
            "kreservoir_estimate_reliable",
            "0 if a --gauge's estimate is marked as unreliable, and otherwise 1.",
            *("name", "key"),
        )
        connected = family("kreservoir_serve_connected", "1 while the output topic can be read.")
        ages = family("kreservoir_estimate_age_seconds", "Age of the newest snapshot.")
        for samples in samplers:
            sampler = [samples.name or ""] if is_list else []
            for name, key, estimate in self._estimates.get(samples.name, ()):
                reliable.add_metric([*sampler, name, key], estimate.reliable)
                for bound in ("estimate", "low", "high"):
                    if (value := getattr(estimate, bound)) is not None:
                        estimates.add_metric([*sampler, name, key, bound], value)
            connected.add_metric(sampler, samples.problem is None)
            if (published_at := samples.index.published_at) is not None:
                ages.add_metric(sampler, max(0.0, time.time() - published_at / 1000))
        yield from (estimates, reliable, connected)
        if ages.samples:
            yield ages

    def _refresh(self, samplers: list[ServedSamples]) -> None:
        for gone in self._versions.keys() - {each.name for each in samplers}:
            del self._versions[gone], self._estimates[gone]
        for samples in samplers:
            name, version = samples.name, samples.version
            # While the index loads, a total would cover only some keys.
            if samples.loading or self._versions.get(name) == version:
                continue
            try:
                self._estimates[name], self._versions[name] = list(self._estimate(samples.index)), version
            except KreservoirError as error:
                log.warning("the gauges of %s keep their last values: %s", name, error)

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
