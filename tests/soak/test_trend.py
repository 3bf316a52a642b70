from tests.soak.trend import Usage, growing

FLAT = Usage(memory_mib=60, files=90, threads=30, store_mib=1, series=70)


def test_a_slow_leak_is_a_trend():
    leaking = [FLAT._replace(memory_mib=60 + n / 50, threads=30 + n // 30) for n in range(100)]
    assert growing(leaking) == ["memory_mib", "threads"]


def test_a_passing_peak_is_not():
    assert growing([FLAT] * 99 + [FLAT._replace(memory_mib=200, files=500)]) == []
