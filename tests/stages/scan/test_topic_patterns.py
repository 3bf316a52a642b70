import pytest

from kreservoir.stages.scan.topic_patterns import resolve_topics
from tests.simulation.scenario import plan_of
from tests.support.oracle import Rules

WRITTEN = [
    f"{name}.{suffix}" for name in ("s", "t") for suffix in ("shuffle", "state", "positions", "samples")
]
INPUTS = {"orders", "logs.a", "logs.b", "wine.samples"}


class Brokers:
    def topic_names(self):
        return [*INPUTS, *WRITTEN, "__consumer_offsets", "oncall"]

    def outputs_among(self, topics, samplers):
        assert samplers == ["t"]
        return {"oncall"} & set(topics)


@pytest.mark.parametrize(
    ("topics", "excluded", "expected"),
    [
        (["^.*"], [], INPUTS),
        (["^.*", "t.samples", "oncall"], [], INPUTS | {"t.samples", "oncall"}),
        (["^.*"], ["orders", "logs"], INPUTS - {"orders"}),
        (["^.*"], [r"^logs\.", "^.*samples$"], {"orders"}),
        (["^logs", "logs.a"], ["^logs"], {"logs.a"}),
    ],
)
def test_a_pattern_skips_what_samplers_write_and_what_is_excluded(topics, excluded, expected):
    plan = plan_of(Rules("s"), topics=tuple(topics), excluded_topics=tuple(excluded))

    assert resolve_topics(plan, Brokers()) == expected
