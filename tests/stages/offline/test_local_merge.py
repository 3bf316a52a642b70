from contextlib import closing
from dataclasses import replace

import numpy as np
import pytest

from kreservoir.core.formats.candidate import unpack
from kreservoir.core.records import Batch, Partition, PartitionRun
from kreservoir.edges.store.sqlite import SqliteStoreDirectory
from kreservoir.stages.offline.local_merge import LocalMerge, TimeRange
from kreservoir.stages.scan.scanner import Scanner
from tests.support import oracle
from tests.support.messages import message
from tests.support.oracle import Rules
from tests.support.record import Record
from tests.support.settings import load

IN = Partition("in", 0)


@pytest.mark.parametrize("bucket_bytes", [1, 6000, 1 << 30], ids=["always", "for busy keys", "never"])
@pytest.mark.parametrize("windows", [{}, {"window": 400, "slide": 200}], ids=["all time", "sliding"])
def test_the_sample_is_exact_however_often_buckets_go_to_the_store(bucket_bytes, windows, tmp_path):
    rules = Rules("s", size=3, **windows)
    keys = [None, b"", b"busy", b"busy", b"busy"]
    records = [
        Record(keys[n % 7] if n % 7 < 5 else b"k%d" % (n % 90), b"{}", (), n, *IN, n) for n in range(3000)
    ]
    settings = load(f"sample {' '.join(rules.flags())}")
    plan = settings.plan.with_process(budget=replace(settings.plan.process.budget, bucket_bytes=bucket_bytes))
    scanner = Scanner(plan, settings.read_options.batch_reader(plan.definition), {IN: 0}, 0.0)

    with closing(SqliteStoreDirectory(tmp_path, "", 1 << 20).open(0, fresh=True)) as store:
        sample = LocalMerge(plan, store)
        for start in range(0, len(records), 250):
            rows = [message(it.value, it.key, None, it.timestamp) for it in records[start : start + 250]]
            scanner.process(Batch(rows, np.arange(start, start + 250), [PartitionRun(IN, 0, 250)]), 0.0)
            sample.drain_scanner(scanner)
        found = [
            ((key, window), (reservoir.seen, [unpack(each).offset for each in reservoir.candidates]))
            for key, window, reservoir in sample.reservoirs()
        ]

    expected = oracle.reservoirs(rules, records)
    assert len(found) == len(expected)
    assert dict(found) == {at: (len(all), [e.record.offset for e in all[:4]]) for at, all in expected.items()}


def test_a_range_keeps_its_start_drops_its_end_and_reaches_as_far():
    other = Partition("in", 1)
    batch = Batch(
        list("abcde"), np.array([0, 1, 2, 7, 8]), [PartitionRun(IN, 0, 3), PartitionRun(other, 3, 5)]
    )
    within = TimeRange(10, 20).select(batch, np.array([9, 10, 19, 20, -(2**63)]))

    assert (list(within.records), within.offsets.tolist(), within.runs) == (
        ["b", "c"],
        [1, 2],
        [PartitionRun(IN, 0, 2)],
    )
    assert within.next_offsets() == {IN: 3, other: 9}
