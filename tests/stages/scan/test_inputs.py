import pytest

from kreservoir.core.errors import CorruptState
from kreservoir.core.sampler.names import Names
from kreservoir.stages.ports import Topic
from kreservoir.stages.scan.inputs import NO_ID, Inputs

NAMES = Names("s", "s.samples")


class Brokers:
    """All their topics have one id."""

    def __init__(self, topic_id):
        self.topic_id = topic_id

    def describe(self, names):
        return dict.fromkeys(names, Topic(self.topic_id, 1))


def test_brokers_without_ids_are_warned_of_once(caplog):
    inputs = Inputs(["orders"], NAMES, Brokers(NO_ID))
    for now in range(3):
        assert inputs.survey({}, now).keys() == {"orders"}

    assert caplog.text.count("no ids") == 1


@pytest.mark.parametrize("stored", [{}, dict.fromkeys(["orders", *NAMES.internal_topics], NO_ID)])
def test_an_id_gained_in_an_upgrade_is_accepted_and_then_watched(stored):
    brokers = Brokers(NO_ID)
    inputs = Inputs(["orders"], NAMES, brokers)
    # While the upgrade rolls, some brokers answer with the id and some without.
    for brokers.topic_id in (NO_ID, "first", NO_ID, "first"):
        inputs.survey(stored, 0)

    brokers.topic_id = "second"
    with pytest.raises(CorruptState, match="deleted and created again"):
        inputs.survey(stored, 0)


def test_a_stored_id_is_compared_with_a_real_one_only():
    Inputs(["orders"], NAMES, Brokers(NO_ID)).survey({"orders": "first"}, 0)
    with pytest.raises(CorruptState, match="orders was deleted and created again"):
        Inputs(["orders"], NAMES, Brokers("second")).survey({"orders": "first"}, 0)
