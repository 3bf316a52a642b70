import math

from kreservoir.stages.scan.lag import Backlog


def ages(*checks):
    """Yield the age after each check. Checks are a second apart, and each is (offset read, end offset)."""
    backlog = Backlog()
    for now, (reached, end) in enumerate(checks):
        backlog.note(reached, end - reached, now)
        yield backlog.age_s


def test_a_busy_topic_has_no_backlog_though_records_are_always_waiting():
    assert list(ages((0, 300_000), (400_000, 700_000), (800_000, 1_100_000))) == [0, 0, 0]


def test_a_backlog_ages_until_all_its_records_have_been_read():
    assert list(ages((0, 90), (40, 95), (89, 99), (90, 100), (100, 100))) == [0, 1, 2, 0, 0]


def test_a_large_backlog_is_old_from_its_first_record_to_its_last():
    end = 10_000_000
    assert list(ages((0, end), (end - 1, end), (end, end))) == [math.inf, math.inf, 0]
