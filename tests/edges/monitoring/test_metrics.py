import dataclasses
from collections import Counter

from hypothesis import example, given
from hypothesis import strategies as st
from prometheus_client import generate_latest
from prometheus_client.parser import text_string_to_metric_families

from deploy.generate import metrics_page
from kreservoir.core.records import Partition
from kreservoir.edges.monitoring.metrics import ReplicaMetrics, registry_of
from kreservoir.stages.stats import StageStats, Stats


def scrape(stats):
    text = generate_latest(registry_of(ReplicaMetrics(stats, 0.5, 2**29, erase_within_s=60))).decode()
    return [sample for family in text_string_to_metric_families(text) for sample in family.samples]


def values(stats):
    return {
        (sample.name.removeprefix("kreservoir_"), *sorted(sample.labels.values())): sample.value
        for sample in scrape(stats)
    }


def busy():
    """Every number differs from every other, so a metric that reads the wrong one shows."""
    numbers = iter(range(1000, 2000))

    def filled(stats):
        for field in dataclasses.fields(stats):
            if type(getattr(stats, field.name)) in (int, float, bool):
                setattr(stats, field.name, next(numbers))
        return stats

    return filled(Stats(scan=filled(StageStats()), merge=filled(StageStats()))), set(
        range(1000, next(numbers))
    )


def test_the_promised_names_carry_the_right_numbers():
    stats = Stats(
        consumed=Counter(orders=5),
        lag={Partition("orders", 0): 3, Partition("orders", 1): 4},
        reservoirs=2,
        snapshots=9,
        stalled=(Partition("orders", 1),),
        written_bytes=Counter({"s.state": 70}),
    )
    stats.skipped["late"] += 1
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
    numbers.remove(stats.consumed_from_former_topics)  # It is for the last line of the log.
    assert sorted(value for value in exported if value in numbers) == sorted(numbers)


def test_every_series_exists_from_start_up_under_one_prefix():
    assert values(Stats()).keys() == values(busy()[0]).keys()
    assert all(sample.name.startswith("kreservoir_") for sample in scrape(Stats()))


def test_no_key_is_exported_unasked():
    assert not [sample for sample in scrape(Stats()) if "key" in sample.labels]


@given(st.sets(st.none() | st.binary(max_size=200) | st.text().map(str.encode), max_size=5))
@example({None, b"null", b"", b"\xff", b"/w==", b'a"b\\n\n', b"\x1b[2J", "\u202e".encode()})
@example({b"a" * 4000, b"a" * 4001})
def test_top_keys_of_any_bytes_are_short_printable_and_distinct(keys):
    samples = [s for s in scrape(Stats(top_keys=[(key, 1) for key in keys])) if "key" in s.labels]
    assert len({(s.labels["key"], s.labels["encoding"]) for s in samples}) == len(keys)
    assert all(s.labels["key"].isprintable() and len(s.labels["key"]) < 150 for s in samples)


def test_a_readable_key_is_its_own_label():
    assert values(Stats(top_keys=[("東京".encode(), 8)]))["top_key_seen_records", "text", "東京"] == 8


def test_the_reference_page_is_up_to_date():
    assert metrics_page.PATH.read_text() == metrics_page.render(), "run `make generate`"
