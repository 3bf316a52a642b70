"""Erasure rules, added masks and expiry, stored by the release of format 2 and obeyed by the current code."""

import hmac
import json
from functools import partial

from tests.compatibility.comparison import in_parallel, json_lines
from tests.e2e.sampler import as_json
from tests.support.erasure_audit import audit_lives
from tests.support.record import Record
from tests.support.release import release
from tests.support.waiting import wait_for

T0 = 1_700_000_040_000
MINUTE = 60_000
SECRET = "0123456789abcdef" * 2


def customers(each, minute=0):
    """So many records for each of the keys a, b and c. Every other one is Ann's."""
    return [
        Record(key, as_json(user=("ann", "bob")[n % 2], phone=n), timestamp=T0 + minute * MINUTE)
        for key in (b"a", b"b", b"c")
        for n in range(each)
    ]


def hashed(key):
    """As docs/privacy.md defines it."""
    start = b"hash:" + hmac.new(SECRET.encode(), key, "sha256").hexdigest()[:24].encode()
    return start + hmac.new(SECRET.encode(), start, "sha256").hexdigest()[:8].encode()


def latest(sampler, stored_as=lambda key: key):
    """Audit every snapshot, and return the latest of each live reservoir by its plain key and window."""
    records = sampler.kafka.read(sampler.topic)
    plain = {stored_as(record.key): record.key for record in records}
    records = [record._replace(key=stored_as(record.key)) for record in records]
    lives = audit_lives(sampler.rules, records, sampler.kafka.read(sampler.output))
    return {
        (plain[key], window): each[-1].snapshots[-1]
        for (key, window), each in lives.items()
        if not each[-1].tombstone
    }


def counts(snapshots):
    return {key.decode(): snapshot["seen"] for (key, _), snapshot in snapshots.items()}


def values(snapshots, field):
    """None stands for a withheld record."""
    records = [record for snapshot in snapshots.values() for record in snapshot["records"]]
    return {record["value"] and record["value"][field] for record in records}


def test_keyed_rules_and_an_added_mask_stay_in_force_until_cancelled(make_sampler, handover, tmp_path):
    def forget(command, *args):
        return json_lines(sampler.command("forget", *args, "--yes", command=command, env=env).stdout)

    def wait_for_counts(**expected):
        wait_for(lambda: counts(latest(sampler, hashed)) == expected, f"the counts {expected}", every_s=0.5)
        return latest(sampler, hashed)

    first, second = handover
    (tmp_path / "secret").write_text(SECRET + "\n")
    env = {"KRESERVOIR_HASH_SECRET_FILE": str(tmp_path / "secret")}
    sampler = make_sampler("--hash=key", "--state-dir", tmp_path / "store", size=30, seed="fixed")
    stricter = ("--redact=value:phone", "--size=20")
    sampler.feed(customers(40))
    sampler.run_to_end(command=first, env=env)
    old = sampler.start(*stricter, command=first, env=env).wait_until_ready()
    [key_rule], [value_rule], [cancelled] = in_parallel(
        partial(forget, first), ["--key=a", "value:user=ann", "--key=b"]
    )
    forget(first, "--lift", cancelled["id"])
    sampler.feed(customers(10))
    wait_for_counts(b=10, c=50)
    old.stop()
    assert stored_rules(sampler) == {
        key_rule["id"]: (None, True, False),
        value_rule["id"]: ("value:user", True, False),
        cancelled["id"]: (None, True, True),
    }

    sampler.run_to_end(command=second, env=env, status=2)
    new = sampler.start(*stricter, command=second, env=env).wait_until_ready()
    sampler.feed(customers(100))
    snapshots = wait_for_counts(b=110, c=150)
    assert new.metric("restored_bytes_total") == 0, "the state directory was rebuilt, not used"
    assert values(snapshots, "user") == {None, "bob"}
    assert values(snapshots, "phone") == {None, "[redacted]"}
    assert {snapshot["size"] for snapshot in snapshots.values()} == {20}
    listed = {rule["id"]: rule for rule in forget(second, "--list")}
    assert listed.keys() == {key_rule["id"], value_rule["id"]}
    assert all(rule["keyed"] and rule["carried_out"] for rule in listed.values())
    assert forget(second, "--key=a") == [listed[key_rule["id"]]], "the same rule got another id"

    in_parallel(partial(forget, second, "--lift"), listed)
    sampler.feed(customers(10))
    assert values({"a": wait_for_counts(a=10, b=120, c=160)[b"a", None]}, "user") == {"ann", "bob"}
    sampler.command("verify", env=env)


def stored_rules(sampler):
    """The source of each rule in the positions topic, whether it is keyed, and whether it is cancelled."""
    found = {}
    for message in sampler.kafka.read(f"{sampler.name}.positions"):
        if message.key.startswith(b"order/"):
            stored = json.loads(message.value)
            rule = stored["order"]
            assert stored.keys() == {"order", "lifted"}
            assert rule.keys() == {"id", "source", "digests", "keyed", "fingerprint"}
            found[rule["id"]] = rule["source"], rule["keyed"], stored["lifted"]
    return found


def test_rules_that_the_release_only_recorded_are_applied_to_its_final_windows(make_sampler):
    old = release(2).command
    sampler = make_sampler(window=MINUTE, weight_by="bytes", size=10)
    sampler.feed(customers(12) + customers(12, minute=5))
    sampler.run_to_end(command=old)
    in_parallel(
        lambda rule: sampler.command("forget", rule, "--yes", command=old, status=1),
        ["--key=a", "value:user=ann"],
    )
    listed = json_lines(sampler.command("forget", "--list").stdout)
    assert {(rule["source"], rule["keyed"], rule["carried_out"]) for rule in listed} == {
        ("--key", False, False),
        ("value:user", False, False),
    }

    sampler.feed(customers(12, minute=5))
    sampler.run_to_end()
    snapshots = latest(sampler)
    assert {place: (each["seen"], each.get("amended")) for place, each in snapshots.items()} == {
        (b"b", T0): (12, True),
        (b"c", T0): (12, True),
        (b"b", T0 + 5 * MINUTE): (24, None),
        (b"c", T0 + 5 * MINUTE): (24, None),
    }
    assert values(snapshots, "user") == {None, "bob"}


def test_keys_that_the_release_expired_start_afresh_and_those_it_kept_expire(sampler):
    old = release(2).command
    sampler.feed(customers(30))
    replica = sampler.start("--expire=2s", command=old)
    sampler.wait_for_metric("reservoirs_expired_total", 3)
    replica.stop()
    sampler.feed([record for record in customers(9) if record.key != b"c"])
    sampler.run_to_end("--expire=1h", command=old)

    sampler.feed([record for record in customers(6) if record.key != b"a"])
    sampler.run_to_end("--expire=1h")
    assert counts(latest(sampler)) == {"a": 9, "b": 15, "c": 6}
    sampler.start("--expire=2s")
    sampler.wait_for_metric("reservoirs_expired_total", 3)
    assert not latest(sampler)
