import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from msgspec.structs import replace

from kreservoir.core.errors import CorruptState
from kreservoir.core.formats.flush import Flush, PartitionTime, fragments
from kreservoir.core.formats.state import MAX_TIME_MS, ShuffleProgress
from kreservoir.core.records import Partition
from kreservoir.core.sampler import Windows
from kreservoir.stages.merge.flush_ledger import FlushLedger

SHUFFLE = Partition("s.shuffle", 0)
A, B = Partition("in", 0), Partition("in", 1)
SECONDS = Windows(length_ms=1000, slide_ms=1000, grace_ms=0)


def flush(ranges, times=None, gaps=(), end_of_time=False):
    return Flush(ranges, list(gaps), {"in": 2}, times or {}, end_of_time, [])


def applied(*flushes, windows=None):
    ledger = FlushLedger(SHUFFLE, ShuffleProgress(), windows)
    for offset, each in enumerate(flushes):
        ledger.apply(offset, each)
    return ledger


def read(ledger, log, stop):
    """Returns the offsets at which flushes were applied."""
    offsets = []
    for offset in range(ledger.progress.resume_offset, stop):
        if whole := ledger.assemble(offset, *log[offset]):
            ledger.apply(offset, whole)
            offsets.append(offset)
    return offsets


def seal(ledger, next_offset):
    """Return the progress as a shard stores it after a round, with the offset that it must resume from."""
    sealed, needed = ledger.seal(), ledger.first_needed_offset
    return replace(sealed, resume_offset=next_offset if needed is None else needed)


@st.composite
def shuffle_logs(draw):
    """The fragments of two scanners, interleaved."""
    queues = []
    for partition in (A, B):
        queue = []
        for n in range(draw(st.integers(1, 4))):
            name = f"{partition}/{n}".encode()
            message = flush(
                {partition: (10 * n, 10 * n + 10)}, {partition: PartitionTime(draw(st.integers(0, 5000)))}
            )
            queue += [
                (name, piece) for piece in fragments(name, message, draw(st.sampled_from([22, 35, 999])))
            ]
        queues.append(queue)
    turns = draw(st.permutations([queue for queue in (0, 1) for _ in queues[queue]]))
    return [queues[turn].pop(0) for turn in turns]


@settings(deadline=None)
@given(shuffle_logs(), st.data())
def test_owners_that_hand_over_anywhere_apply_each_flush_once_and_close_windows_alike(log, data):
    alone = FlushLedger(SHUFFLE, ShuffleProgress(), SECONDS)
    expected_offsets, expected = read(alone, log, len(log)), seal(alone, len(log))

    progress, offsets, closings = ShuffleProgress(), [], ()
    for _ in range(3):
        stop = data.draw(st.integers(progress.resume_offset, len(log)))
        ledger = FlushLedger(SHUFFLE, progress, SECONDS)
        offsets += read(ledger, log, stop)
        progress = seal(ledger, stop)
        closings += progress.closings
    last = FlushLedger(SHUFFLE, progress, SECONDS)
    offsets += read(last, log, len(log))
    progress = seal(last, len(log))

    assert offsets == expected_offsets
    assert len(offsets) == len({name for name, _ in log})
    assert closings + progress.closings == expected.closings
    assert (progress.coverage, progress.resume_offset) == (expected.coverage, len(log))


def test_a_shard_resumes_from_the_oldest_incomplete_flush():
    first, *_ = fragments(b"long", flush({A: (0, 5)}), 20)
    [short] = fragments(b"short", flush({B: (0, 5)}), 999)
    ledger = FlushLedger(SHUFFLE, ShuffleProgress(resume_offset=1), None)
    read(ledger, [None, (b"long", first), (b"short", short)], 3)
    sealed = seal(ledger, 3)

    assert (sealed.resume_offset, sealed.last_flush_offset, sealed.coverage.ranges) == (1, 2, {B: (0, 5)})


def test_a_flush_that_lacks_a_fragment_is_corruption():
    log = [(b"id", piece) for piece in fragments(b"id", flush({A: (0, 5)}), 15)]
    del log[1]

    with pytest.raises(CorruptState, match=r"part of the flush .* is missing"):
        read(FlushLedger(SHUFFLE, ShuffleProgress(), None), log, len(log))


@pytest.mark.parametrize("start", [9, 11], ids=["overlap", "hole"])
def test_a_flush_that_does_not_begin_where_the_last_ended_is_corruption(start):
    with pytest.raises(CorruptState, match=f"up to offset 10, but the next flush starts at {start}"):
        applied(flush({A: (3, 10)}), flush({A: (start, 20)}))


def test_gaps_that_touch_are_joined_and_others_kept_apart():
    ledger = applied(
        flush({A: (0, 5), B: (5, 7)}, gaps=[("in", 1, 5, 7), ("in", 0, 2, 5)]),
        flush({A: (5, 20)}, gaps=[("in", 0, 5, 8), ("in", 0, 9, 12)]),
        flush({A: (20, 21)}),
    )

    assert ledger.progress.coverage.gaps == [("in", 0, 2, 8), ("in", 0, 9, 12), ("in", 1, 5, 7)]
    assert ledger.progress.coverage.ranges == {A: (0, 21), B: (5, 7)}


def test_a_closing_keeps_the_coverage_of_its_moment_and_is_handed_over_once():
    ledger = applied(
        flush({A: (0, 1)}, {A: PartitionTime(2500)}),
        flush({B: (0, 1)}, {B: PartitionTime(1000)}),
        flush({B: (1, 2)}, {B: PartitionTime(1999)}),
        windows=SECONDS,
    )
    [closing] = ledger.seal().closings

    assert (closing.first_open_window, closing.coverage.ranges) == (1000, {A: (0, 1), B: (0, 1)})
    assert ledger.seal().closings == ()


@pytest.mark.parametrize("clock", [PartitionTime(), PartitionTime(100)])
def test_a_new_scanner_that_has_read_less_takes_no_time_back(clock):
    ledger = applied(
        flush({}, {A: PartitionTime(5000), B: PartitionTime(1000)}),
        flush({}, {A: clock, B: PartitionTime(4000)}),
        windows=SECONDS,
    )

    assert (ledger.progress.watermark, ledger.progress.first_open_window) == (4000, 4000)


def test_a_partition_that_wakes_up_in_the_past_reopens_no_window():
    ledger = applied(
        flush({}, {A: PartitionTime(5000), B: PartitionTime(idle_at_ms=6000)}),
        flush({}, {B: PartitionTime(10)}),
        windows=SECONDS,
    )

    assert (ledger.progress.watermark, ledger.progress.first_open_window) == (5000, 5000)


def test_the_end_of_time_closes_every_window_whatever_the_clocks_say():
    [closing] = applied(flush({A: (0, 1)}, end_of_time=True), windows=SECONDS).seal().closings

    assert closing.first_open_window == MAX_TIME_MS
