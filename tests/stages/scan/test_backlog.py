import math

from kreservoir.stages.scan.lag import Backlog


def ages(*surveys):
    """A survey a second, each of how far the partitions have been read and where they end."""
    backlog = Backlog()
    for now, (reached, end) in enumerate(surveys):
        backlog.note(reached, end - reached, now)
        yield backlog.age_s


def test_a_busy_topic_has_none_though_records_are_always_waiting():
    assert list(ages((0, 300_000), (400_000, 700_000), (800_000, 1_100_000))) == [0, 0, 0]


def test_it_ages_until_all_that_was_in_it_has_been_read():
    assert list(ages((0, 90), (40, 95), (89, 99), (90, 100), (100, 100))) == [0, 1, 2, 0, 0]


def test_a_long_one_is_old_from_its_first_record_to_its_last():
    end = 10_000_000
    assert list(ages((0, end), (end - 1, end), (end, end))) == [math.inf, math.inf, 0]
