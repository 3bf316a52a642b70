import math

import pytest
from hypothesis import given
from hypothesis import strategies as st

from kreservoir.core.sampler import Names
from kreservoir.edges.kafka.admin.erasure_bound import (
    KAFKA_DEFAULTS,
    bound_of,
    erasure_limits,
    nearest_values,
    settings_to_lower,
)

NAMES = Names("s", "s.samples")
HOUR, DAY = 3600, 86_400


def at_the_limits(erase_within_s=DAY, **options):
    """Return the loosest settings that `run` leaves as they are."""
    return {
        topic: {"cleanup.policy": "delete" if topic == NAMES.shuffle else "compact"}
        | {setting: str(limit) for setting, limit in limits.items()}
        for topic, limits in erasure_limits(NAMES, erase_within_s, **options).items()
    }


def output_bound(changes):
    return bound_of({NAMES.output: at_the_limits()[NAMES.output] | changes}, NAMES, DAY)


@given(st.integers(1, 3650 * DAY), st.booleans())
def test_the_limits_always_meet_erase_within(erase_within_s, expire_shuffle):
    configs = at_the_limits(erase_within_s, expire_shuffle=expire_shuffle)
    bound = bound_of(configs, NAMES, erase_within_s, "no such request" * expire_shuffle)
    assert erase_within_s / 2 < bound.seconds <= erase_within_s
    assert not bound.causes


@pytest.mark.parametrize(
    ("changes", "hours"),
    [
        ({}, 2 * (1 + 3) + 8 + 0.75),
        ({"segment.ms": "604800000"}, 2 * (2.4 + 3) + 8 + 0.75),  # The compaction lag closes a segment too.
        ({"min.compaction.lag.ms": "36000000"}, 2 * (1 + 10) + 8 + 0.75),
        ({"max.compaction.lag.ms": "36000000"}, 2 * 10 + 8 + 0.75),
        ({"max.compaction.lag.ms": str(2**63 - 1)}, math.inf),
        ({"max.compaction.lag.ms": "9223372036854"}, math.inf),  # This is Redpanda's default.
        ({"delete.retention.ms": "-1"}, math.inf),
        ({"cleanup.policy": "delete", "retention.ms": "7200000"}, 2 + 1 + 0.75),
        ({"cleanup.policy": "delete", "retention.ms": "-1"}, math.inf),
        ({"cleanup.policy": "compact,delete", "retention.ms": "604800000"}, 2 * (1 + 3) + 8 + 0.75),
        ({"cleanup.policy": "compact,delete", "retention.ms": "0", "delete.retention.ms": "-1"}, 1 + 0.75),
        ({"redpanda.storage.mode": "tiered", "redpanda.storage.mode.impl": "tiered_v1"}, math.inf),
        ({"redpanda.storage.mode": "tiered", "redpanda.storage.mode.impl": "tiered_v2"}, 16.75),
        ({"redpanda.storage.mode": "local", "redpanda.remote.write": "true"}, 16.75),
        ({"redpanda.storage.mode": "unset", "redpanda.remote.write": "true"}, math.inf),
    ],
)
def test_the_bound_of_an_output_topic(changes, hours):
    bound = output_bound(changes)
    assert bound.seconds == pytest.approx(hours * HOUR)
    assert bool(bound.causes) == (hours > 24)


def test_a_shuffle_topic_that_nothing_empties_has_no_bound():
    bound = bound_of(at_the_limits(), NAMES, DAY, "the principal lacks the ACL Delete")
    assert bound.seconds == math.inf
    assert "on s.shuffle, records cannot be deleted (the principal lacks the ACL Delete)" in str(bound)


def test_never_is_lowered_however_it_is_spelled():
    limits = {"delete.retention.ms": 5, "segment.ms": 5, "file.delete.delay.ms": 5, "retention.ms": 5}
    assert list(settings_to_lower(limits, {"delete.retention.ms": "-1", "retention.ms": "5"})) == [
        "delete.retention.ms",
        "segment.ms",
    ]


def test_the_nearest_values_stop_short_of_the_present_one():
    assert nearest_values("segment.ms", 8_640_000, {"segment.ms": "21600000"}) == [10_800_000, 14_400_000]
    assert [ms // 86_400_000 for ms in nearest_values("retention.ms", -1, KAFKA_DEFAULTS)] == [
        365,
        90,
        30,
        14,
    ]
    assert nearest_values("segment.bytes", 64 << 20, KAFKA_DEFAULTS) == []
