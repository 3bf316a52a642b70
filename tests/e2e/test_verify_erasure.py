"""`verify` after orders, sweeps and expiry: what they changed passes, and what they missed does not."""

import json

from kreservoir import latest
from tests.e2e.sampler import as_json, orders
from tests.support.record import Record
from tests.support.waiting import wait_for


def replay(sampler, kafka, message):
    """Publish an old snapshot again, as if nothing had replaced it."""
    kafka.produce(sampler.output, [message._replace(timestamp=None)])


def last_of(key, sampler, kafka):
    return [each for each in kafka.read(sampler.output) if json.loads(each.key)["key"] == key][-1]


def test_erasure_rules_that_are_pending_applied_or_cancelled(sampler, kafka):
    sampler.feed([Record(b"tenant-%d" % (n % 3), as_json(user=f"u{n // 3 % 2}")) for n in range(12)])
    sampler.run_to_end()
    exposed, forgotten = (last_of(key, sampler, kafka) for key in ("tenant-0", "tenant-1"))
    for order in (["value:user=u0"], ["--key=tenant-1"]):
        sampler.command("forget", "--yes", *order, status=1)
    assert "is not applied yet" in sampler.command("verify", status=1).stderr

    sampler.run_to_end()
    sampler.command("verify")
    for stale, difference in ((exposed, "is not as the input has it"), (forgotten, "to be forgotten")):
        right = last_of(json.loads(stale.key)["key"], sampler, kafka)
        replay(sampler, kafka, stale)
        assert difference in sampler.command("verify", status=1).stdout
        replay(sampler, kafka, right)

    for line in sampler.command("forget", "--list").stdout.splitlines():
        sampler.command("forget", "--yes", "--lift", json.loads(line)["id"], status=None)
    sampler.run_to_end()
    sampler.feed([Record(b"tenant-1", as_json(user="u0"))])
    sampler.run_to_end()
    snapshots = latest(kafka.bootstrap, sampler.name)
    assert [(it.seen, sum(r.withheld for r in it.records)) for it in snapshots] == [(4, 2), (1, 0), (4, 2)]
    sampler.command("verify")


def test_more_masking_and_a_smaller_size_which_final_windows_do_not_take(make_sampler, kafka):
    sampler = make_sampler(window=60_000)
    sampler.feed([each._replace(timestamp=10**12 + 400 * n) for n, each in enumerate(orders(600))])
    sampler.run_to_end()
    unmasked = last_of("tenant-0", sampler, kafka)
    sampler.run_to_end("--size=2", "--redact=value:total")

    assert {each.size for each in latest(kafka.bootstrap, sampler.name)} == {2, 5}
    sampler.command("verify")
    replay(sampler, kafka, unmasked)
    assert "tenant-0" in sampler.command("verify", status=1).stdout


def test_keys_that_expired_and_one_that_returned(sampler, kafka):
    sampler.feed(orders(60))
    replica = sampler.start("--expire=2s")
    wait_for(lambda: sampler.output in kafka.topics() and kafka.snapshots(sampler.output), "snapshots")
    wait_for(lambda: not latest(kafka.bootstrap, sampler.name), "every key to expire", every_s=0.5)
    replica.stop()
    sampler.feed(orders(1))
    sampler.run_to_end("--expire=1h")

    assert [each.seen for each in latest(kafka.bootstrap, sampler.name)] == [1]
    assert "expired" in sampler.command("verify").stderr
