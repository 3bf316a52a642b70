from types import SimpleNamespace

import msgspec

from kreservoir.core.sampler import Names
from kreservoir.stages.merge.thresholds import ThresholdTable
from kreservoir.stages.positions import PositionsTopic
from tests.support.settings import load


def test_a_new_owner_leaves_out_the_thresholds_of_windows_that_have_closed():
    plan = load("run -b localhost:9092 -t input --name s --window 1s").plan
    positions = PositionsTopic(Names.of("s"), SimpleNamespace(start=lambda offsets: None)).sampler("s")
    positions.thresholds.encoded[0] = positions.thresholds.write(
        0, [(b"k", 0, 9, 5), (b"k", 1000, 9, 5)]
    ).value

    table = ThresholdTable(plan, positions, 0, first_open_window=1000)
    [write] = table.writes(SimpleNamespace(erases_key=lambda key: False), swept=True)
    assert [window for _, window, _, _ in msgspec.json.decode(write.value)] == [1000]
