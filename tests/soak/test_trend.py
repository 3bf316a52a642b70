from tests.soak.trend import Usage, growing

FLAT = Usage(
    live_mib=60,
    slack_mib=5,
    ends_mib=0,
    max_end_mib=0,
    arenas=16,
    files=90,
    threads=30,
    store_mib=1,
    series=70,
)


def test_a_slow_leak_is_a_trend():
    leaking = [FLAT._replace(live_mib=60 + n / 50, threads=30 + n // 30) for n in range(100)]
    assert growing(leaking) == ["live_mib", "threads"]


def test_so_is_freed_memory_that_piles_up():
    assert growing([FLAT._replace(slack_mib=5 + n / 50) for n in range(100)]) == ["slack_mib"]


def test_arenas_may_reach_the_same_peak_one_after_another():
    filling = [FLAT._replace(slack_mib=5 + n // 10, ends_mib=1 + n // 10, max_end_mib=1) for n in range(100)]
    assert growing(filling) == []


def test_neither_the_largest_free_end_nor_the_number_of_arenas_may_rise():
    rising = [FLAT._replace(max_end_mib=n / 50, arenas=16 + n // 20) for n in range(100)]
    assert growing(rising) == ["max_end_mib", "arenas"]


def test_a_passing_peak_is_not_a_trend():
    assert growing([FLAT] * 99 + [FLAT._replace(live_mib=200, files=500)]) == []
