import pytest

from kreservoir.core.errors import CorruptState
from kreservoir.core.sampler import Names
from kreservoir.stages.ports import TopicInfo
from kreservoir.stages.scan.input_topics import NO_TOPIC_ID, InputTopics

NAMES = Names("s", "s.samples")


class Brokers:
    """All their topics have one id."""

    def __init__(self, topic_id):
        self.topic_id = topic_id

    def describe(self, names):
        return dict.fromkeys(names, TopicInfo(self.topic_id, 1))


def test_brokers_without_ids_are_warned_of_once(caplog):
    inputs = InputTopics(["orders"], NAMES, Brokers(NO_TOPIC_ID))
    for now in range(3):
        assert inputs.describe({}, now).keys() == {"orders"}

    assert caplog.text.count("no ids") == 1


@pytest.mark.parametrize("stored", [{}, dict.fromkeys(["orders", *NAMES.internal_topics], NO_TOPIC_ID)])
def test_an_id_gained_in_an_upgrade_is_accepted_and_then_watched(stored):
    brokers = Brokers(NO_TOPIC_ID)
    inputs = InputTopics(["orders"], NAMES, brokers)
    # While the upgrade rolls, some brokers answer with the id and some without.
    for brokers.topic_id in (NO_TOPIC_ID, "first", NO_TOPIC_ID, "first"):
        inputs.describe(stored, 0)

    brokers.topic_id = "second"
    with pytest.raises(CorruptState, match="deleted and created again"):
        inputs.describe(stored, 0)


def test_a_stored_id_is_compared_with_a_real_one_only():
    InputTopics(["orders"], NAMES, Brokers(NO_TOPIC_ID)).describe({"orders": "first"}, 0)
    with pytest.raises(CorruptState, match="orders was deleted and created again"):
        InputTopics(["orders"], NAMES, Brokers("second")).describe({"orders": "first"}, 0)
