"""The order in which `--records-topic` gets a key's records."""

import json

from tests.e2e.sampler import as_json, finals
from tests.support.audit import audit_records_order, audit_records_topic
from tests.support.kafka import unique
from tests.support.record import Record

T0, MINUTE = 1_700_000_040_000, 60_000


def test_a_keys_records_arrive_in_order_of_offset_each_with_its_own_probability(make_sampler, kafka):
    topic = unique("sampled")
    sampler = make_sampler(
        "--records-topic", topic, window=MINUTE, partitions=1, size=20, weight_by="value:n"
    )
    sampler.feed([Record(b"order-1", as_json(n=n + 1), timestamp=T0 + n * 1000) for n in range(120)])
    sampler.feed([Record(b"later", as_json(n=1), timestamp=T0 + 5 * MINUTE)])
    sampler.run_to_end()

    history, written = sampler.audit(), kafka.read(topic)
    steps = [json.loads(record.value)["n"] for record in written]
    assert (len(finals(history)), len(steps)) == (2, 40)
    assert steps == sorted(steps)
    audit_records_topic(history, kafka.read(sampler.topic), written)
    audit_records_order(history, written)
