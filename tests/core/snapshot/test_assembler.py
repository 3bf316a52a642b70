from kreservoir.core.snapshot.assembler import Assembler
from tests.support.snapshots import messages, snapshot


def test_a_snapshot_is_given_once_its_last_part_arrives():
    assembler = Assembler()
    *before, last = [assembler.add(*pair) for pair in messages(range(20), message_bytes=1000)]
    assert before == [None] * len(before) != []
    assert last == snapshot(range(20))
    assert assembler.incomplete == []


def test_a_newer_snapshot_discards_the_parts_of_an_older_one_only_in_its_own_partition():
    *begun, last = messages(range(20), message_bytes=1000)
    [newer] = messages(sequence=2)
    for partition, expected in ((0, None), (1, snapshot(range(20)))):
        assembler = Assembler()
        for pair in begun:
            assembler.add(*pair, partition=0)
        assert assembler.add(*newer, partition=partition) == snapshot(sequence=2)
        assert assembler.add(*last, partition=0) == expected
