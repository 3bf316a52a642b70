"""Where this release corrects how the release of format 2 read input, `verify` explains the difference."""

import json

import pytest

from tests.support.connect import DAY, ORDER, Avro, Envelopes, order
from tests.support.record import Record
from tests.support.registry import FakeRegistry
from tests.support.release import release

CASES = {
    "envelope": ("--key-by=value:payload.day", Envelopes.write(ORDER, order(day=DAY)), "did not decode all"),
    "time": ("--where=value:at>1700000000000", b'{"at":"2024-02-29T12:00:00Z"}', "with an epoch time"),
    "mask": ("--redact-pattern=card", json.dumps({"note": "score=0.4111111111111111"}).encode(), "now shown"),
}


@pytest.mark.parametrize("case", CASES)
def test_verify_names_the_corrected_reading_and_no_other(make_sampler, case):
    flag, value, cause = CASES[case]
    upgraded, new = make_sampler(flag, partitions=1), make_sampler(flag, partitions=1)
    for sampler in (upgraded, new):
        sampler.feed([Record(b"k", value), Record(b"k", b'{"at":1800000000000}')])
    upgraded.run_to_end(command=release(2).command)
    upgraded.run_to_end()
    new.run_to_end()

    said = upgraded.command("verify", status=1).stderr
    assert [it for _, _, it in CASES.values() if it in said] == [cause]
    assert "format 1" not in said
    new.command("verify")


def test_verify_names_the_logical_types_of_avro(make_sampler):
    with FakeRegistry() as registry:
        sampler = make_sampler("--key-by=value:day", f"--schema-registry={registry.url}", partitions=1)
        sampler.feed([Record(b"k", Avro(registry).write(ORDER, order(day=DAY)))])
        sampler.run_to_end(command=release(2).command)
        sampler.run_to_end()
        found = sampler.command("verify", f"--schema-registry={registry.url}", status=1)
    assert str(DAY) in found.stdout
    assert "did not decode all the dates" in found.stderr
