from kreservoir.core.records import Partition
from kreservoir.edges.kafka.reader import FetchWait

TIERED, LOCAL = Partition("t", 0), Partition("t", 1)


def test_a_silent_partition_is_named_once_although_another_delivers():
    wait, named = FetchWait(100), []
    wait.watch([TIERED, LOCAL])
    for tenth in range(60):
        wait.watch([LOCAL])
        named.append(wait.overdue(tenth / 10))

    assert list(filter(None, named)) == [TIERED]


def test_neither_a_partition_at_its_end_nor_a_pause_in_reading_is_silence():
    wait = FetchWait(100)
    wait.watch([TIERED])
    assert not any(wait.overdue(hour * 3600) for hour in range(5))
    wait.unwatch([TIERED])
    assert not any(wait.overdue(20_000 + tenth / 10) for tenth in range(600))


def test_the_wait_grows_to_a_limit_and_returns_once_all_is_read():
    wait, steps = FetchWait(100), []
    wait.watch([TIERED])
    for _ in range(4):
        wait.lengthen()
        steps.append(wait.ms)
    assert steps == [500, 2500, 12_500, 12_500]
    assert not wait.shorten()

    wait.unwatch([TIERED])
    assert (wait.shorten(), wait.ms, wait.shorten()) == (True, 100, False)
