"""Masks and erasure rules match more than they did in format 2, so an upgrade applies them again."""

import json

from tests.compatibility.test_erasure import MINUTE, SECRET, T0, hashed
from tests.support.record import Record
from tests.support.release import release
from tests.support.waiting import wait_for

ENV = {"KRESERVOIR_HASH_SECRET": SECRET}
CARD = "4111\u20131111\u20131111\u20131111"


def records(*values, minute):
    return [Record(b"k", json.dumps(value).encode(), timestamp=T0 + minute * MINUTE) for value in values]


def in_a_final_and_an_open_window(*values):
    return records(*values, minute=0) + records(*values, minute=5)


def published(sampler):
    """The values in the latest snapshot of each window, in order of offset."""
    latest = {json.dumps(it["window"]): it for it in sampler.kafka.snapshots(sampler.output)}
    snapshots = sorted(latest.values(), key=lambda it: it["window"]["start"])
    assert [it["final"] for it in snapshots] == [True, False]
    return [[r["value"] for r in sorted(it["records"], key=lambda r: r["offset"])] for it in snapshots]


def windowed(make_sampler, *flags):
    return make_sampler(*flags, "--idle-timeout=never", window=MINUTE, size=10, partitions=1)


def test_the_stored_records_and_final_windows_of_format_2_are_masked_again(make_sampler):
    def values(nested_email, email, password, card):
        return [
            {"user": {"email": nested_email}, "password": password},
            {"user.email": email},
            {"message": f'body: {{"password":"{password}"}}'},
            {"note": card},
        ]

    masks = ("--hash=value:user.email", "--redact=value:..password", "--redact-pattern=card")
    sampler = windowed(make_sampler, *masks)
    sampler.feed(in_a_final_and_an_open_window(*values("a@example.com", "b@example.com", "s3cret", CARD)))
    sampler.run_to_end(command=release(2).command, env=ENV)
    before = published(sampler)
    assert [[str(it).count(leak) for leak in ("b@example.com", "s3cret", CARD)] for it in before] == [
        [1] * 3
    ] * 2

    assert "the stored samples will be rewritten" in sampler.run_to_end(env=ENV).stderr
    expected = values(
        hashed(b"a@example.com").decode(), hashed(b"b@example.com").decode(), *["[redacted]"] * 2
    )
    assert published(sampler) == [expected] * 2
    assert expected[0] == before[0][0], "a hash was hashed again"
    sampler.command("verify", env=ENV)

    # The open window closes from the state topic alone, and nothing is amended a second time.
    sampler.feed(records({}, minute=10))
    sampler.run_to_end(env=ENV)
    finals = [it for it in sampler.kafka.snapshots(sampler.output) if it["final"]]
    assert [it.get("amended") for it in finals] == [None, True, None]
    assert sorted(str(it["value"]) for it in finals[-1]["records"]) == sorted(map(str, expected))


def test_the_erasure_rules_of_format_2_are_applied_again(make_sampler):
    old, sampler = release(2).command, windowed(make_sampler)
    values = [{"user": {"id": 7}}, {"user.id": 7}, {"log": 'got {"user":{"id":7}}'}, {"user.id": 8}]
    sampler.feed(in_a_final_and_an_open_window(*values))
    sampler.run_to_end(command=old)
    recorded = sampler.command("forget", "value:..user.id=7", "--yes", status=1)
    assert "The rule reaches those places when you upgrade" in recorded.stderr
    sampler.run_to_end(command=old)
    assert published(sampler) == [[None, *values[1:]]] * 2

    sampler.run_to_end()
    assert published(sampler) == [[None, None, None, values[3]]] * 2
    sampler.command("verify")


def test_a_sampler_of_format_1_is_masked_again_at_each_upgrade_even_after_compaction(make_sampler):
    sampler = windowed(make_sampler, "--redact=value:user.email")
    sampler.feed(
        in_a_final_and_an_open_window({"user": {"email": 1}}, {"USER": {"email": 2}}, {"user.email": 3})
    )
    for version in (1, 2):
        sampler.run_to_end(command=release(version).command)
        assert [str(it).count("[redacted]") for it in published(sampler)] == [version] * 2
    sampler.run_to_end()
    assert [str(it).count("[redacted]") for it in published(sampler)] == [3] * 2

    kafka, positions = sampler.kafka, f"{sampler.name}.positions"
    before = kafka.read(positions)
    kafka.configure_topic(
        positions, {"segment.ms": 100, "max.compaction.lag.ms": 100, "min.compaction.lag.ms": 0}
    )

    def is_compacted():
        kafka.produce(positions, [Record(b"output/records", b"null")])  # Only an append closes a segment.
        keys = [it.key for it in kafka.read(positions) if it.offset <= before[-1].offset]
        return len(set(keys)) == len(keys) < len(before)

    wait_for(is_compacted, "compaction", every_s=1)
    ends = kafka.ends(sampler.output)
    sampler.run_to_end()
    assert kafka.ends(sampler.output) == ends
    stored = {it.key: (it.offset, json.loads(it.value)) for it in kafka.read(positions)}
    manifests = {
        it["version"]: offset for key, (offset, it) in stored.items() if key.startswith(b"manifest/")
    }
    applied = {it["carried_out"] for key, (_, it) in stored.items() if key.startswith(b"published/")}
    assert (list(manifests), applied) == ([1, 2, 3], {manifests[3] + 1})
