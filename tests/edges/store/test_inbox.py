from contextlib import closing

from hypothesis import given
from hypothesis import strategies as st

from kreservoir.edges.store.inbox import Inbox

BUCKETS = range(3)
flushes = st.dictionaries(st.sampled_from(BUCKETS), st.binary(max_size=40))
collections = st.tuples(st.sampled_from(BUCKETS), st.integers(0, 5))


@given(st.lists(flushes | collections, max_size=40), st.sampled_from([1, 150, 10**6]))
def test_the_inbox_returns_what_a_list_would_whatever_its_segment_size(
    tmp_path_factory, steps, segment_bytes
):
    waiting, through = {bucket: [] for bucket in BUCKETS}, dict.fromkeys(BUCKETS, -1)
    with closing(Inbox(tmp_path_factory.getbasetemp(), segment_bytes)) as inbox:
        for offset, step in enumerate(steps):
            if isinstance(step, dict):
                inbox.append(offset, -offset, list(step.items()))
                for bucket, tallies in step.items():
                    waiting[bucket].append((offset, -offset, tallies))
                continue
            bucket, behind = step
            through[bucket] = max(through[bucket], offset - behind)
            due = [entry for entry in waiting[bucket] if entry[0] <= through[bucket]]
            assert inbox.take(bucket, through[bucket]) == due
            del waiting[bucket][: len(due)]

        assert {bucket: inbox.take(bucket, len(steps)) for bucket in BUCKETS} == waiting
        assert inbox.size_bytes == 0


def test_an_inbox_that_is_never_empty_still_gives_its_disk_back(tmp_path):
    with closing(Inbox(tmp_path, segment_bytes=5000)) as inbox:
        for offset in range(1000):
            inbox.append(offset, 0, [(0, bytes(1000))])
            inbox.take(0, offset - 1)
            assert 1000 < inbox.size_bytes < 7000
        assert list(tmp_path.iterdir()) == []


def test_what_was_taken_leaves_the_disk_by_the_next_round(tmp_path):
    with closing(Inbox(tmp_path)) as inbox:
        for offset in range(20):
            inbox.append(offset, 0, [(0, bytes(1000))])
            inbox.take(0, offset - 1)
            assert inbox.size_bytes < 3000
