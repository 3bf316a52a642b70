"""The audit is worth something only if it can fail: spoil real output in many small ways, and it must."""

import json

import pytest
from confluent_kafka import murmur2

from tests.e2e.sampler import orders
from tests.support import oracle
from tests.support.audit import Incomplete, Mismatch, audit

T0 = 1_700_000_040_000

FALSEHOODS = {
    "seen is": lambda s: s.update(seen=s["seen"] + 1),
    "sequences": lambda s: s.update(sequence=2),
    "follows a final": lambda s: s.update(final=True),
    "several generations": lambda s: s.update(generation=1),
    "window is": lambda s: s["window"].update(end=0),
    "holds": lambda s: s["records"].reverse(),
    "probability": lambda s: s["records"][0].update(probability=s["records"][0]["probability"] * 1.001),
    "value is": lambda s: s["records"][0]["value"].update(order=float(s["records"][0]["value"]["order"])),
    "value_encoding is": lambda s: s["records"][0].update(value_encoding="text"),
    "was cut": lambda s: s["records"][0].update(truncated=True),
    "covers no record": lambda s: s.update(gaps=[[t, p, 0, 999] for t in s["offsets"] for p in range(3)]),
}


def test_the_audit_rejects_every_kind_of_wrong_output(make_sampler, kafka):
    sampler = make_sampler(window=60_000, weight_by="value:total")
    for seed in range(2):
        sampler.feed([record._replace(timestamp=T0) for record in orders(300, seed=seed)])
        sampler.run_to_end()
    records, output = kafka.read(sampler.topic), kafka.read(sampler.output)
    first, *rest = output

    def check(messages):
        audit(sampler.rules, records, messages, partitions=len(kafka.partitions(sampler.output)))

    check([first._replace(value=json.dumps(json.loads(first.value)).encode()), *rest])
    for complaint, falsify in FALSEHOODS.items():
        falsify(snapshot := json.loads(first.value))
        with pytest.raises(Mismatch, match=complaint):
            check([first._replace(value=json.dumps(snapshot).encode()), *rest])
    for complaint, messages in {
        "sequences": [first, *output],
        "the message key is": [first._replace(key=first.key.replace(b",", b", ")), *rest],
        " is in ": [first._replace(partition=first.partition + 1), *rest],
        "tombstoned while in use": [*output, first._replace(value=None)],
    }.items():
        with pytest.raises(Mismatch, match=complaint):
            check(messages)
    with pytest.raises(Incomplete):
        check(output[:-1])


def test_the_oracle_places_keys_as_the_client_library_does():
    keys = [bytes(range(200, 200 + length)) for length in range(1, 20)]
    assert [oracle.java_partition(key, 1000) for key in keys] == [murmur2(key, 1000) for key in keys]
