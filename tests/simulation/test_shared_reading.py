"""How often the samplers of a deployment fetch the records of a topic that they share."""

from dataclasses import replace

import pytest

from tests.simulation.clients import FakeReader
from tests.simulation.scenario import NAME, ROOMY, plan_of
from tests.simulation.test_long_life import feed, living, restart, settle
from tests.simulation.verdict import judge
from tests.support.oracle import Rules

FIRST, SECOND, LATE = (Rules(f"{NAME}/{name}", size=5) for name in ("first", "second", "late"))
BUDGET = replace(ROOMY, live_lag_records=100)


@pytest.fixture
def fetched(monkeypatch):
    """Collect the offset of each record that any reader fetches from the input."""
    offsets, read = [], FakeReader.read

    def noting(self, limit, wait_s):
        batch = read(self, limit, wait_s)
        offsets.extend(each.record.offset for each in batch.records if each.record.topic == "in")
        return batch

    monkeypatch.setattr(FakeReader, "read", noting)
    return offsets


def add(first, rules):
    first.file = [*first.file, plan := plan_of(rules, budget=BUDGET)]
    added = first.neighbour(plan)
    restart(first)
    return added


def test_samplers_that_are_caught_up_read_a_topic_once(fetched):
    with living(FIRST, budget=BUDGET) as first:
        settle(first)
        second = add(first, SECOND)
        feed(first, 5000)
        settle(first)
        settle(second)
        assert fetched == list(range(5000))

        late = add(first, LATE)
        settle(late)
        assert fetched == 2 * list(range(5000))

        feed(first, 50)
        for sampler, rules in ((first, FIRST), (second, SECOND), (late, LATE)):
            settle(sampler)
            first.world.sleep(3)
            judge(sampler, rules, None)
        assert fetched[10_000:] == list(range(5000, 5050))
