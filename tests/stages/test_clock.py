import pytest

from kreservoir.core.records import Batch
from kreservoir.stages.clock import LOG_APPEND_TIME, Clock
from tests.simulation.broker import Message
from tests.support.record import Record

DAY_S = 86_400


class Host:
    """The true time is `now`. The wall clock, the monotonic clock and the brokers can each be off."""

    def __init__(self, wall_s=0):
        self.now, self.wall_s, self.monotonic_s, self.broker_s = 1e9, wall_s, -1e9, 0
        self.clock = Clock(lambda: self.now + self.wall_s, lambda: self.now + self.monotonic_s)
        self.clock.start(int(self.now * 1000))

    def error_after(self, seconds, timestamp_type=LOG_APPEND_TIME):
        for _ in range(seconds):
            self.now += 1
            record = Record(b"", b"", timestamp=int((self.now + self.broker_s) * 1000))
            self.clock.observe(Batch([Message(record, None, self.now, timestamp_type)]))
        return round(self.clock.now() - self.now)


@pytest.mark.parametrize("skew_s", [-DAY_S, -20, 20, DAY_S])
def test_a_wall_clock_that_jumps_is_named_once_and_not_followed(skew_s, caplog):
    host = Host()
    host.wall_s = skew_s

    assert host.error_after(100) == 0
    assert host.clock.skew_s == skew_s
    assert caplog.text.count("ahead" if skew_s > 0 else "behind") == 1


@pytest.mark.parametrize("skew_s", [-DAY_S, DAY_S])
def test_a_replica_that_starts_with_a_wrong_clock_takes_the_brokers_time(skew_s):
    assert Host(skew_s).error_after(100) == 0


def test_a_broker_whose_clock_jumps_is_not_followed():
    host = Host()
    host.broker_s = DAY_S

    assert host.error_after(100) == 0


def test_after_a_suspend_the_clock_catches_up_once_the_brokers_have_agreed_for_a_while():
    host = Host()
    host.monotonic_s -= DAY_S

    assert host.error_after(100, timestamp_type=1) == -DAY_S, "a producer's timestamp is no second opinion"
    assert host.error_after(20) == -DAY_S
    assert host.error_after(20) == 0


def test_a_small_error_at_startup_is_named_and_its_correction_is_followed(caplog):
    host = Host(-30)
    assert "differ by 30 s" in caplog.text
    assert host.error_after(100) == -30

    host.wall_s = 0
    assert host.error_after(40) == 0
