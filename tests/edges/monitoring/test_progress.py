import io
import logging
import sys

import pytest

from kreservoir.core.records import Partition
from kreservoir.edges.monitoring.progress import CatchUpReporter
from kreservoir.stages.stats import SamplerStats, StageStats, Stats


def watch(lags, read_a_second=1000, merge_ready=True, paused=False):
    """Tick once a second, with each lag in turn."""
    sampler = SamplerStats(paused={"t": paused})
    stats = Stats({"s": sampler}, StageStats(ready=True), StageStats(ready=merge_ready))
    progress = CatchUpReporter(stats, "See s.samples.", iter(range(len(lags))).__next__)
    for lag in lags:
        sampler.lag = {Partition("t", 0): lag}
        progress.tick()
        sampler.consumed["t"] += read_a_second
    progress.close()


@pytest.fixture(autouse=True)
def _at_info(caplog):
    caplog.set_level(logging.INFO)


def test_a_log_gets_a_line_every_ten_seconds_and_then_caught_up_once(caplog):
    watch([*range(20_000, 0, -1000), 0, 5000, 0])
    assert caplog.messages == [
        "catching up: 5%, 19,000 records to go, about 19 s left",
        "catching up: 55%, 9,000 records to go, about 9 s left",
        "caught up. See s.samples.",
    ]


def test_live_traffic_counts_as_caught_up(caplog):
    watch([80, 120, 90])
    assert caplog.messages == ["caught up. See s.samples."]


def test_a_paused_topic_is_not_said_to_be_caught_up(caplog):
    watch([0], paused=True)
    assert caplog.messages == ["caught up, except for 1 paused topic. See s.samples."]


def test_no_time_is_promised_while_the_lag_does_not_fall(caplog):
    watch([80, 80, 90], read_a_second=0)
    assert caplog.messages == ["catching up: 0%, 80 records to go"]


def test_a_replica_that_still_restores_has_not_caught_up(caplog):
    watch([0, 0], merge_ready=False)
    assert caplog.messages == []


class Terminal(io.StringIO):
    def isatty(self):
        return True


def test_a_terminal_gets_a_bar_instead(caplog, monkeypatch):
    monkeypatch.setenv("TERM", "xterm")
    monkeypatch.setenv("COLUMNS", "100")
    monkeypatch.setattr(sys, "stderr", terminal := Terminal())
    watch([4000, 3000, 0])

    assert "━" in terminal.getvalue()
    assert "3,000 records to go, about 3 s left" in terminal.getvalue()
    assert caplog.messages == ["caught up. See s.samples."]
    assert sys.stderr is terminal
