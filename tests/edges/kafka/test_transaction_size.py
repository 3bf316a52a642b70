import pytest

from kreservoir.edges.kafka.producer import Throttle, TransactionSizer

MIB = 1 << 20


class Clock:
    now = 0.0

    def __call__(self):
        return self.now


@pytest.fixture
def clock():
    return Clock()


def test_it_doubles_while_transactions_go_through_but_not_on_a_trickle(clock):
    sizer, sizes = TransactionSizer(Throttle(clock)), []
    for _ in range(100):
        sizer.committed(1000, waited_s=0.01)
    for _ in range(8):
        sizes.append(sizer.size_bytes // MIB)
        sizer.committed(sizer.size_bytes, waited_s=0.01)

    assert sizes == [1, 2, 4, 8, 16, 32, 64, 64]


def test_an_abort_or_a_slow_commit_shrinks_it_but_never_to_nothing(clock):
    sizer = TransactionSizer(Throttle(clock))
    for _ in range(6):
        sizer.committed(64 * MIB, waited_s=0)
    sizer.aborted(8 * MIB)
    assert sizer.size_bytes == 4 * MIB
    sizer.committed(4 * MIB, waited_s=9)
    assert sizer.size_bytes == 2 * MIB
    for _ in range(50):
        sizer.aborted(10)
    assert sizer.size_bytes == 64 << 10


@pytest.mark.parametrize(("asked_s", "waited_s"), [(4, 4), (86_400, 90)])
def test_it_is_nothing_while_the_brokers_make_us_wait(clock, asked_s, waited_s):
    sizer = TransactionSizer(throttle := Throttle(clock))
    throttle.note(asked_s)
    clock.now = waited_s - 0.1
    assert sizer.size_bytes == 0
    clock.now = waited_s
    assert sizer.size_bytes == MIB


def test_waits_that_overlap_are_counted_once(clock):
    throttle = Throttle(clock)
    assert [throttle.note(wait_s) for wait_s in (3, 2, 0, 5)] == [3, 0, 0, 2]
    clock.now = 20
    assert throttle.note(1) == 1


def test_the_timeout_is_longer_only_under_a_quota(clock):
    throttle = Throttle(clock)
    throttle.note_timeout(10)
    assert throttle.timeout_s == 10
    throttle.note(1)
    throttle.note_timeout(10)
    assert throttle.timeout_s == 30
    throttle.note_timeout(30)
    assert throttle.timeout_s == 90

    clock.now = 1000
    assert throttle.timeout_s == 10
    throttle.note(1)
    assert throttle.timeout_s == 30
