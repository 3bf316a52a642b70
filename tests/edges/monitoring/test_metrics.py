import dataclasses
from collections import Counter

from hypothesis import example, given
from hypothesis import strategies as st
from prometheus_client import generate_latest
from prometheus_client.parser import text_string_to_metric_families

from deploy.generate import metrics_page
from kreservoir.core.records import Partition
from kreservoir.edges.monitoring.metrics import ReplicaMetrics, registry_of
from kreservoir.stages.stats import SamplerStats, StageStats, Stats


def scrape(stats):
    text = generate_latest(registry_of(ReplicaMetrics(stats, 2**29, erase_within_s=60))).decode()
    return [sample for family in text_string_to_metric_families(text) for sample in family.samples]


def values(stats):
    return {
        (sample.name.removeprefix("kreservoir_"), *sorted(sample.labels.values())): sample.value
        for sample in scrape(stats)
    }


def plain(**figures):
    return Stats({"s": SamplerStats(**{"interval_s": 0.5} | figures)})


def busy():
    """Every number differs from every other, so a metric that reads the wrong one shows."""
    numbers = iter(range(1000, 2000))

    def filled(stats):
        for field in dataclasses.fields(stats):
            if type(getattr(stats, field.name)) in (int, float, bool):
                setattr(stats, field.name, next(numbers))
        return stats

    sampler = filled(SamplerStats())
    numbers_of_flags, sampler.is_removed = {sampler.is_removed}, False
    stats = filled(Stats({"s": sampler}, filled(StageStats()), filled(StageStats())))
    return stats, set(range(1000, next(numbers))) - numbers_of_flags


def test_the_promised_names_carry_the_right_numbers():
    stats = plain(
        consumed=Counter(orders=5),
        lag={Partition("orders", 0): 3, Partition("orders", 1): 4},
        reservoirs=2,
        snapshots=9,
        stalled=(Partition("orders", 1),),
    )
    stats.written_bytes["s.state"] = 70
    stats.samplers["s"].skipped["late"] += 1
    assert values(stats).items() >= {
        (("records_consumed_total", "orders"), 5),
        (("records_skipped_total", "late"), 1),
        (("records_skipped_total", "filtered"), 0),
        (("consumer_lag_records", "1", "orders"), 4),
        (("backlog_records",), 7),
        (("partition_stalled", "0", "orders"), 0),
        (("partition_stalled", "1", "orders"), 1),
        (("written_bytes_total", "s.state"), 70),
        (("reservoirs",), 2),
        (("snapshots_published_total",), 9),
        (("interval_seconds",), 0.5),
        (("memory_budget_bytes",), 2**29),
    }


def test_every_number_the_stages_keep_is_exported_once():
    stats, numbers = busy()
    exported = [value for (name, *_), value in values(stats).items() if not name.startswith("process_")]
    numbers.remove(stats.samplers["s"].consumed_from_former_topics)  # It is for the last line of the log.
    assert sorted(value for value in exported if value in numbers) == sorted(numbers)


def test_every_series_exists_from_start_up_under_one_prefix():
    assert values(plain()).keys() == values(busy()[0]).keys()
    assert all(sample.name.startswith("kreservoir_") for sample in scrape(plain()))


def test_only_a_deployment_labels_its_samplers_metrics():
    names = {sample.name for sample in scrape(plain()) if "sampler" in sample.labels}
    assert names == {"kreservoir_sampler_state"}

    samplers = {
        "p/a": SamplerStats(snapshots=1, lag={Partition("t", 0): 5}),
        "p/b": SamplerStats(snapshots=2, output_problem="no ACL"),
        "p/gone": SamplerStats(is_removed=True, reservoirs=7),
    }
    found = values(Stats(samplers))
    assert found.items() >= {
        (("snapshots_published_total", "p/a"), 1),
        (("snapshots_published_total", "p/b"), 2),
        (("consumer_lag_records", "0", "p/a", "t"), 5),
        (("reservoirs", "p/gone"), 7),
        (("store_bytes",), 0),
    }
    states = {key[1:] for key, value in found.items() if key[0] == "sampler_state" and value}
    assert states == {("p/a", "running"), ("p/b", "paused"), ("p/gone", "removed")}
    of_removed = {key[0] for key in found if "p/gone" in key}
    assert of_removed == {"sampler_state", "reservoirs", "reservoir_seen_records"}


def test_no_key_is_exported_unasked():
    assert not [sample for sample in scrape(plain()) if "key" in sample.labels]


@given(st.sets(st.none() | st.binary(max_size=200) | st.text().map(str.encode), max_size=5))
@example({None, b"null", b"", b"\xff", b"/w==", b'a"b\\n\n', b"\x1b[2J", "\u202e".encode()})
@example({b"a" * 4000, b"a" * 4001})
def test_top_keys_of_any_bytes_are_short_printable_and_distinct(keys):
    samples = [s for s in scrape(plain(top_keys=[(key, 1) for key in keys])) if "key" in s.labels]
    assert len({(s.labels["key"], s.labels["encoding"]) for s in samples}) == len(keys)
    assert all(s.labels["key"].isprintable() and len(s.labels["key"]) < 150 for s in samples)


def test_a_readable_key_is_its_own_label():
    assert values(plain(top_keys=[("東京".encode(), 8)]))["top_key_seen_records", "text", "東京"] == 8


def test_the_reference_page_is_up_to_date():
    assert metrics_page.PATH.read_text() == metrics_page.render(), "run `make generate`"
