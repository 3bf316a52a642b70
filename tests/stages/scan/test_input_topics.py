import pytest

from kreservoir.core.errors import CorruptState
from kreservoir.core.records import Partition
from kreservoir.stages.ports import NO_TOPIC_ID, TopicInfo
from kreservoir.stages.position_records import Incarnation, Offsets, SamplerInfo
from kreservoir.stages.scan.input_topics import InputTopics, OwnTopics
from kreservoir.stages.scan.resume import readable_partitions, resume_points
from kreservoir.stages.stats import SamplerStats
from tests.simulation.scenario import plan_of
from tests.support.oracle import Rules

PLAN = plan_of(Rules("s"), topics=("orders",))
ORDERS = Partition("orders", 0)


class Brokers:
    """All their topics have one id, and begin at offset 3."""

    def __init__(self, topic_id):
        self.topic_id = topic_id

    def describe(self, names):
        return dict.fromkeys(names, TopicInfo(self.topic_id, 1))

    def beginning_offsets(self, partitions):
        return dict.fromkeys(partitions, 3)


def test_brokers_without_ids_are_warned_of_once(caplog):
    own = OwnTopics(PLAN.names, {})
    for now in range(3):
        own.check(Brokers(NO_TOPIC_ID).describe(own.names), now)

    assert caplog.text.count("no ids") == 1


@pytest.mark.parametrize("stored", [{}, dict.fromkeys(PLAN.names.internal_topics, NO_TOPIC_ID)])
def test_an_id_gained_in_an_upgrade_is_accepted_and_then_watched(stored):
    own = OwnTopics(PLAN.names, stored)
    # While the upgrade rolls, some brokers answer with the id and some without.
    for topic_id in (NO_TOPIC_ID, "first", NO_TOPIC_ID, "first"):
        own.check(Brokers(topic_id).describe(own.names), 0)

    with pytest.raises(CorruptState, match="deleted and created again"):
        own.check(Brokers("second").describe(own.names), 0)


def test_a_matched_topic_that_is_deleted_is_named_once(caplog):
    inputs = InputTopics(plan_of(Rules("s"), topics=("^.*",)), SamplerStats())

    def refresh(existing, now):
        inputs.note_resolved(existing)
        inputs.refresh(Brokers("id").describe(inputs.to_describe(now)), now)

    refresh({"orders", "refunds"}, 0)
    assert not caplog.text

    for now in (10, 20):
        refresh({"orders"}, now)
    assert inputs.readable.keys() == {"orders"}
    assert [text.split(",")[0] for text in caplog.messages] == ["the topic refunds is no longer input"]


def read_up_to_100(incarnation):
    stored = Offsets(SamplerInfo("s.positions", ""))
    stored.next, stored.incarnations = {ORDERS: 100}, {ORDERS: incarnation}
    return stored


@pytest.mark.parametrize(
    ("known_id", "topic_id", "truncated_at", "expected"),
    [
        ("first", "first", None, (100, Incarnation("first"))),
        ("first", NO_TOPIC_ID, None, (100, Incarnation("first"))),
        (NO_TOPIC_ID, "first", None, (100, Incarnation("first"))),
        ("first", "second", None, (3, Incarnation("second", 1, 3, "first"))),
        ("first", "second", 40, (3, Incarnation("second", 1, 3, "first"))),
        ("first", "first", 40, (40, Incarnation("first", 1, 40))),
        (NO_TOPIC_ID, NO_TOPIC_ID, 40, (3, Incarnation(NO_TOPIC_ID, 1, 3))),
    ],
)
def test_where_a_partition_resumes(known_id, topic_id, truncated_at, expected):
    stored, brokers = read_up_to_100(Incarnation(known_id)), Brokers(topic_id)
    truncated = {} if truncated_at is None else {ORDERS: truncated_at}

    assert resume_points([ORDERS], truncated, brokers.describe(["orders"]), stored, brokers) == {
        ORDERS: expected
    }


def test_a_broker_that_still_gives_the_former_id_does_not_start_the_topic_again():
    stored = read_up_to_100(Incarnation("second", 1, 0, "first"))

    assert readable_partitions([ORDERS], Brokers("first").describe(["orders"]), stored) == {}
    assert readable_partitions([ORDERS], Brokers("second").describe(["orders"]), stored) == {ORDERS: "second"}
