"""`--refresh` and `--final-only`."""

import pytest

from kreservoir.core.errors import BadSettings
from tests.e2e.sampler import finals, orders, seen
from tests.support.settings import RUN, load

T0 = 1_700_000_040_000
MINUTE = 60_000


def test_a_bounded_run_publishes_what_refresh_has_held_back(make_sampler):
    sampler = make_sampler("--refresh=1h", size=100)
    sampler.feed(orders(20_000, keys=1))
    sampler.run_to_end()
    replica = sampler.start()
    sampler.feed(orders(3, keys=1))
    sampler.wait_for_metric("reservoir_seen_records", 20_003)
    replica.stop()
    assert sampler.kafka.snapshots(sampler.output)[-1]["seen"] == 20_000
    sampler.command("verify")

    sampler.run_to_end()
    assert list(seen(sampler.audit()).values()) == [20_003]


def test_with_final_only_a_window_is_published_once(make_sampler):
    sampler = make_sampler("--final-only", window=MINUTE)
    for minute in (0, 0, 5):
        sampler.feed([record._replace(timestamp=T0 + minute * MINUTE) for record in orders(60)])
        sampler.run_to_end()

    history = sampler.audit(excused=lambda record: record.timestamp > T0)
    assert finals(history) == history.keys()
    assert [len(snapshots) for snapshots in history.values()] == [1] * 7
    assert sum(seen(history).values()) == 120
    sampler.command("verify")


@pytest.mark.parametrize(
    ("flags", "remedy"),
    [
        ("--final-only", "--final-only needs a --window"),
        ("--refresh 5s", "Raise --refresh"),
        ("--expire 1h --window 1m", "Leave out --expire"),
    ],
)
def test_a_cadence_that_cannot_work_is_refused(flags, remedy):
    with pytest.raises(BadSettings, match=remedy):
        load(f"{RUN} {flags}")
