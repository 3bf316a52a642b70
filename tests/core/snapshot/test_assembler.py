from kreservoir.core.snapshot.assembler import Assembler
from tests.support.snapshots import messages, snapshot


def test_a_snapshot_is_given_once_its_last_part_arrives():
    assembler = Assembler()
    *before, last = [assembler.add(*pair) for pair in messages(range(20), message_bytes=1000)]
    assert before == [None] * len(before) != []
    assert last == snapshot(range(20))
    assert assembler.incomplete == []
