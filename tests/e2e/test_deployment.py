"""Many samplers in one deployment: what they share, how they come and go, and the commands for them."""

import gc
import json
import os
import time

import pytest

import kreservoir as library
from kreservoir.core.errors import BadSettings
from kreservoir.core.sampler import Names
from kreservoir.edges.kafka.admin.cluster import KafkaCluster
from kreservoir.edges.kafka.connection import Connection
from kreservoir.edges.service.window_retention import remove_old_windows
from kreservoir.edges.subscriber.subscriber import locate_all
from tests.e2e.sampler import as_json, orders, seen
from tests.support.kafka import unique
from tests.support.process import kreservoir
from tests.support.record import Record
from tests.support.waiting import wait_for

DAY_MS = 86_400_000


def requests(count, start=0):
    now_ms = int(time.time() * 1000)
    return [
        Record(
            b"host-%d" % (n % 3),
            as_json(tenant=f"t{n % 5}", status=200 + 100 * (n % 4), email=f"u{n}@example.com", card=n),
            timestamp=now_ms,
        )
        for n in range(start, start + count)
    ]


def stored_rows(deployment, sampler_id):
    """Return the keys of one sampler that the state topic holds once it is compacted."""
    rows = {each.key: each.value for each in deployment.kafka.read(f"{deployment.name}.state")}
    return [key for key, value in rows.items() if value and key[1:].startswith(b"\xff%b\0" % sampler_id)]


def test_each_sampler_publishes_what_it_would_alone_with_the_same_seed(deployment, kafka, make_sampler):
    first, second = kafka.create_topic(partitions=3), kafka.create_topic(partitions=2)
    kafka.produce(first, requests(600))
    kafka.produce(second, requests(300))
    errors = {"where": ("value:status>=500",), "window": 3_600_000}
    members = [
        deployment.add("tenants", [first], size=7, key_by=("value:tenant",)),
        deployment.add("errors", [first, second], {"output_topic": unique("oncall")}, **errors),
        deployment.add("heavy", [second], weight_by="value:status", key_by=("none",)),
    ]
    before = kafka.topics()
    deployment.run_to_end()

    created = {topic for topic in kafka.topics() - before if topic.startswith(deployment.name)}
    assert created == {f"{deployment.name}.{kind}" for kind in ("shuffle", "state", "positions", "samples")}
    assert kafka.topic_config(f"{deployment.name}.samples")["cleanup.policy"] == "compact"
    assert kafka.topic_config(members[1].output)["cleanup.policy"] == "compact,delete"
    for member in members:
        member.audit()
        rules = {key: value for key, value in vars(member.rules).items() if key not in ("name", "seed")}
        alone = make_sampler(topics=member.topics, seed=member.name, **rules)
        alone.run_to_end()
        together, apart = (library.latest(kafka.bootstrap, each.name) for each in (member, alone))
        assert {each.sampler for each in together} == {member.name}
        assert [(it.key, it.window, it.seen, it.offsets, it.records) for it in together] == [
            (it.key, it.window, it.seen, it.offsets, it.records) for it in apart
        ]
    assert "the snapshots of all 3 samplers equal the input" in deployment.command("verify").stderr


def test_masks_at_the_top_hold_for_every_sampler_and_each_has_its_own_erasure_rules(deployment, kafka):
    deployment.top["redact_pattern"] = ["email"]
    strict = deployment.add("strict", settings={"redact": ["value:card"]}, size=100)
    lax = deployment.add("lax", strict.topics, size=100)
    strict.feed(requests(30))
    deployment.start()
    wait_for(
        lambda: f"{deployment.name}.samples" in kafka.topics() and lax.counts() and strict.counts(),
        "snapshots",
    )
    strict.command("forget", "--key", "host-0", "--yes")
    strict.feed(requests(30, start=30))

    wait_for(lambda: lax.counts() == dict.fromkeys(["host-0", "host-1", "host-2"], 20), "all three keys")
    wait_for(lambda: strict.counts() == dict.fromkeys(["host-1", "host-2"], 20), "the other two keys")
    for member, cards_are_masked in ((strict, True), (lax, False)):
        values = [it.value for each in library.latest(kafka.bootstrap, member.name) for it in each.records]
        assert {value["email"] for value in values} == {"[redacted]"}
        assert {value["card"] == "[redacted]" for value in values} == {cards_are_masked}
    assert lax.command("forget", "--list").stdout == ""


def test_samplers_come_and_go_while_the_others_run(deployment, kafka):
    stays = deployment.add("stays")
    goes = deployment.add("goes", stays.topics, key_by=("value:total",))
    stays.feed(orders(500))
    old = deployment.start().wait_until_ready()
    goes.wait_until_exact()
    assert "still in the file of a running replica" in goes.command("reset", "--yes", status=1).stderr

    # For a while the two replicas have different files, and each merges the sampler that it lacks.
    del deployment.file["goes"]
    comes = deployment.add("comes", stays.topics, size=3)
    new = deployment.start().wait_until_ready()
    stays.feed(orders(500, seed=1))
    stays.wait_until_exact()
    wait_for(lambda: comes.name in old.get("/metrics")[1], "the old replica to learn of the new sampler")
    assert old.metric("sampler_state", sampler=comes.name, state="removed") == 1
    assert new.metric("sampler_state", sampler=goes.name, state="removed") == 1
    old.stop()
    assert sum(seen(comes.wait_until_exact()).values()) == 1000
    rows = deployment.wait_for_states(stays="running", comes="running", goes="removed")
    assert rows["stays"]["lag"] == 0 < rows["stays"]["last_snapshot_at"]

    # A sampler that has left keeps its state, obeys `forget`, and goes on from there when it returns.
    forgotten = next(iter(goes.counts()))
    goes.command("forget", "--key", forgotten, "--yes")
    assert forgotten not in goes.counts()
    stays.feed(orders(500, seed=2))
    deployment.file["goes"] = goes
    deployment.roll_out()
    expected = sum(json.loads(each.value)["total"] != int(forgotten) for each in kafka.read(stays.topic))
    wait_for(lambda: sum(goes.counts().values()) == expected, "the sampler to catch up")

    del deployment.file["goes"]
    replica = deployment.roll_out()
    assert stored_rows(deployment, b"goes")
    goes.command("reset", "--yes")
    assert (goes.counts(), stored_rows(deployment, b"goes")) == ({}, [])
    assert "because it has been reset" in goes.command("show", status=1).stderr
    stays.feed(orders(100, seed=3))
    # The reset has had the shared output topic compacted, so `verify` below takes over from the audit.
    wait_for(lambda: sum(stays.counts().values()) == 1600, "the sampler that stays")
    assert goes.name not in replica.get("/metrics")[1]

    # The name is free for a sampler with other settings, which starts from nothing.
    again = deployment.add("goes", stays.topics, size=9)
    deployment.roll_out()
    wait_for(lambda: again.counts() == stays.counts(), "the new sampler of the same name")
    deployment.command("verify")


def test_a_stopped_deployment_can_reset_one_sampler_or_all(deployment, kafka):
    kept = deployment.add("kept")
    changed = deployment.add("changed", kept.topics, {"output_topic": unique("team")})
    kept.feed(orders(200))
    deployment.run_to_end()
    changed = deployment.add("changed", kept.topics, {"output_topic": changed.output}, size=8)
    refusal = deployment.run_to_end(status=2).stderr
    assert f"{changed.name}: the sampler" in refusal
    assert "--size was 5 and is now 8" in refusal

    assert "no replica is running" in changed.command("reset", "--yes").stderr
    assert "nothing was reset" in changed.command("reset", "--yes").stderr
    deployment.run_to_end()
    assert {each.size for each in library.latest(kafka.bootstrap, changed.name)} == {8}
    assert not stored_rows(deployment, b"changed")
    assert stored_rows(deployment, b"changed#1")
    kept.audit()

    assert "all 2 samplers of the deployment" in deployment.command("reset", status=2).stderr
    deployment.command("reset", "--yes")
    assert f"{deployment.name}.state" not in kafka.topics()
    assert kafka.read(kept.output, changed.output) == []


def test_an_empty_sampler_takes_other_settings_without_a_reset(deployment):
    other = deployment.add("other")
    deployment.add("typo", other.topics, where=("value:totl>0",))
    other.feed(orders(50))
    deployment.run_to_end()
    corrected = deployment.add("typo", other.topics, where=("value:total>0",))

    assert "holds nothing yet" in deployment.run_to_end().stderr
    assert sum(seen(corrected.audit()).values()) == 50


def test_old_windows_leave_the_shared_topic_and_the_snapshots_of_quiet_keys_stay(deployment, kafka):
    always = deployment.add("always")
    daily, weekly = (deployment.add(f"d{n}", always.topics, window=n * DAY_MS) for n in (1, 7))
    now_ms = int(time.time() * 1000)
    always.feed([Record(b"k", b"1", (), now_ms - days * DAY_MS, partition=0) for days in (30, 30, 0)])
    always.feed([Record(b"k", b"1", (), now_ms, partition=number) for number in (1, 2)])
    deployment.run_to_end()

    def finals_after(days):
        remove_old_windows(
            Names.of(deployment.name), KafkaCluster(Connection(kafka.bootstrap)), now_ms + days * DAY_MS
        )
        return [
            [it.final for it in library.latest(kafka.bootstrap, each.name)]
            for each in (always, daily, weekly)
        ]

    assert finals_after(6) == [[False], [True, False], [True, False]]
    assert finals_after(8) == [[False], [False], [True, False]]
    assert finals_after(15) == [[False], [False], [False]]


def test_a_pattern_never_matches_another_samplers_output(deployment, kafka):
    prefix = unique("logs")
    topic = kafka.create_topic(f"{prefix}.app", partitions=1)
    kafka.produce(topic, orders(20))
    everything = deployment.add("all", [topic], {"topic": f"^{prefix}"})
    old = deployment.start().wait_until_ready()
    everything.wait_until_exact()

    team = deployment.add("team", [topic], {"output_topic": f"{prefix}.team"})
    deployment.start().wait_until_ready()
    later = kafka.create_topic(f"{prefix}.later", partitions=1)
    wait_for(lambda: later in old.log, "the old replica to list the topics again")
    assert team.output not in old.log


def test_names_are_explained_by_every_command(deployment, kafka, make_sampler):
    member = deployment.add("orders")
    member.feed(orders(20))
    deployment.run_to_end()
    brokers = ("-b", kafka.bootstrap)

    for command in (["show"], ["tail"], ["estimate", "count"], ["forget", "--list"]):
        assert f"is a deployment, so give the name of one of its samplers. It has '{member.name}'" in (
            deployment.command(*command, status=2).stderr
        )
    with pytest.raises(BadSettings, match="is a deployment"):
        library.latest(kafka.bootstrap, deployment.name)
    for command in (["show"], ["verify"], ["list"], ["check"], ["reset", "--yes"]):
        mistyped = kreservoir(*command, *brokers, "--name", f"{deployment.name}/order", status=1)
        assert f"did you mean {member.name}?" in mistyped.stderr
    assert len(member.command("show").stdout.splitlines()) == 7
    assert len(kreservoir("show", *deployment.flags, "--name", member.name).stdout.splitlines()) == 7
    assert deployment.listing()["orders"]["state"] == "stopped"

    plain = kreservoir("run", "-e", *brokers, "-t", member.topic, "--name", deployment.name, status=2)
    assert "is a deployment of samplers" in plain.stderr
    assert "--shards 4, which cannot change" in deployment.run_to_end("--shards=2", status=2).stderr
    single = make_sampler()
    single.run_to_end()
    assert "is a single sampler" in deployment.run_to_end("--name", single.name, status=2).stderr


def test_a_sampler_without_snapshots_is_not_taken_for_a_mistyped_one(deployment, kafka):
    deployment.add("orders").feed(orders(20))
    quiet, team = deployment.add("quiet"), deployment.add("team", settings={"output_topic": unique("team")})
    team.feed(orders(20))
    deployment.run_to_end()

    [line] = quiet.command("show").stderr.splitlines()
    assert f"holds no snapshot of {quiet.name} yet" in line
    [line] = team.command("show", "--output-topic", quiet.output).stderr.splitlines()
    assert f"which publishes to {team.output}" in line
    assert "did you mean" not in deployment.command("verify", "--output-topic", quiet.output).stderr

    team.table["size"] = 6
    assert f"`kreservoir reset --name {team.name}`" in deployment.run_to_end(status=2).stderr


def test_check_covers_every_sampler_with_the_file_or_without(deployment, kafka):
    good = deployment.add("good")
    good.feed(orders(50))
    missing = deployment.add("missing", [unique("absent")])
    done = kreservoir("check", *deployment.flags, status=1)
    rows = [tuple(json.loads(line).values()) for line in done.stdout.splitlines()]

    assert ("ok", f"{good.name}: keys", "7 in all 50 records") in rows
    assert [subject for status, subject, _ in rows if status == "failed"] == [f"{missing.name}: input"]
    assert rows.count(("ok", f"topic {deployment.name}.state", "it will be created")) == 1
    assert "1 of the 2 samplers did not pass" in done.stderr
    assert not any(topic.startswith(deployment.name) for topic in kafka.topics())

    del deployment.file["missing"]
    deployment.run_to_end()
    for done in (deployment.command("check"), good.command("check")):
        assert "it exists, and accepts these settings" in done.stdout


def test_verify_names_the_sampler_that_differs(deployment, kafka):
    right = deployment.add("right")
    wrong = deployment.add("wrong", right.topics)
    right.feed(orders(50))
    deployment.run_to_end()
    message = wrong.read_output()[-1]
    snapshot = json.loads(message.value)
    kafka.produce(
        wrong.output, [message._replace(value=as_json(**snapshot | {"seen": snapshot["seen"] + 1}))]
    )

    done = deployment.command("verify", status=1)
    [row] = map(json.loads, done.stdout.splitlines())
    assert (row["sampler"], row["key"]) == (wrong.name, snapshot["key"])
    assert f"1 of the 2 samplers did not pass: {wrong.name}: 1 of the samples differ" in done.stderr
    right.command("verify")


def test_looking_samplers_up_leaves_no_connection_for_the_garbage_collector(deployment, kafka):
    deployment.add("orders")
    deployment.run_to_end()
    gc.collect()
    gc.disable()
    try:
        before = len(os.listdir("/dev/fd"))
        for _ in range(10):
            assert len(locate_all(Connection(kafka.bootstrap), deployment.name, None)) == 1
        assert len(os.listdir("/dev/fd")) < before + 10
    finally:
        gc.enable()
