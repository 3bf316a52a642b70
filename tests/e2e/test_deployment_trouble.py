"""One sampler of a deployment lacks its topic, a right or its registry, and the others go on."""

import json
import socket

from tests.e2e.deployment import Deployment
from tests.e2e.sampler import as_json, orders, seen
from tests.e2e.test_registry_trouble import KEYED, decoded, visit
from tests.e2e.test_security import LIMITED, login
from tests.e2e.test_security import secure as secure
from tests.support.kafka import unique
from tests.support.record import Record
from tests.support.registry import FakeRegistry
from tests.support.waiting import wait_for


def require_goes_on(member):
    member.feed(orders(100))
    member.wait_until_exact()


def test_a_sampler_waits_for_its_topic(deployment, kafka):
    healthy, waiting = deployment.add("healthy"), deployment.add("waiting", [unique("later")])
    replica = deployment.start().wait_until_ready()
    require_goes_on(healthy)
    rows = deployment.wait_for_states(healthy="running", waiting="paused")
    assert f"the input topic {waiting.topic} does not exist" in rows["waiting"]["reason"]
    assert replica.metric("sampler_state", sampler=waiting.name, state="paused") == 1
    [line] = [json.loads(line) for line in replica.log.splitlines() if "is paused" in line]
    assert line["sampler"] == waiting.name

    kafka.create_topic(waiting.topic, partitions=2)
    require_goes_on(waiting)
    deployment.wait_for_states(healthy="running", waiting="running")


def test_a_bounded_run_finishes_the_other_samplers_and_then_fails(deployment):
    healthy, missing = deployment.add("healthy"), deployment.add("missing", [unique("absent")])
    healthy.feed(orders(100))

    done = deployment.run_to_end(status=1)
    assert f"1 of the 2 samplers could not finish: {missing.name}: the input topic" in done.stderr
    assert sum(seen(healthy.audit()).values()) == 100


def test_a_sampler_waits_for_its_rights(secure, tmp_path):
    with Deployment(secure.root, tmp_path) as deployment:
        name, limited = deployment.name, login(secure, "PLAIN", LIMITED)
        healthy, unread = deployment.add("healthy"), deployment.add("unread")
        unwritten = deployment.add("unwritten", healthy.topics, {"output_topic": unique("team")})
        unread.feed(orders(50))
        shared = [(kind, f"{name}*", "All") for kind in ("topic", "group", "transactional id")]
        with secure.allowing(
            [*shared, ("topic", healthy.topic, "Read"), ("topic", unread.topic, "Describe")]
        ):
            replica = deployment.start(*limited).wait_until_ready()
            require_goes_on(healthy)
            rows = deployment.wait_for_states(healthy="running", unread="paused", unwritten="paused")
            assert f"Read on the topic '{unread.topic}'" in rows["unread"]["reason"]
            assert f"on the topic '{unwritten.output}'" in rows["unwritten"]["reason"]

            granted = [("topic", unwritten.output, each) for each in ("Create", "DescribeConfigs")]
            with secure.allowing([*granted, ("topic", unread.topic, "Read")]):
                with secure.allowing([("topic", unwritten.output, "Write")]):
                    wait_for(lambda: unwritten.output in secure.root.topics(), "the output to be created")
                    unwritten.wait_until_exact()
                    unread.wait_until_exact()

                # The right to write goes while records flow, and the shuffle topic is still emptied.
                require_goes_on(healthy)
                deployment.wait_for_states(healthy="running", unread="running", unwritten="paused")
                ends = secure.root.ends(f"{name}.shuffle")
                require_goes_on(healthy)
                wait_for(
                    lambda: all(
                        start >= ends[n] for n, start in secure.root.starts(f"{name}.shuffle").items()
                    ),
                    "the flushes to be deleted",
                )
                with secure.allowing([("topic", unwritten.output, "Write")]):
                    assert sum(seen(unwritten.wait_until_exact()).values()) == 300
                    replica.stop()


def test_a_sampler_waits_for_its_registry_and_catches_up_on_the_topic_that_it_shares(deployment):
    with FakeRegistry() as registry, socket.create_server(("127.0.0.1", 0)) as silent:
        raw = deployment.add("raw", settings={"value_format": "bytes"})
        avro = deployment.add("avro", raw.topics, {"schema_registry": registry.url}, **KEYED)
        deployment.add(
            "silent", raw.topics, {"schema_registry": f"http://127.0.0.1:{silent.getsockname()[1]}"}, **KEYED
        )
        record = visit(registry, f"{raw.topic}-value")
        registry.outage = 503, b"down"
        deployment.start().wait_until_ready()
        for total in range(200, 2001, 200):
            raw.feed([record] * 200)
            wait_for(lambda total=total: raw.counts() == {None: total}, "the sampler that needs no registry")
        rows = deployment.wait_for_states(raw="running", avro="paused", silent="paused")
        assert "HTTP 503" in rows["avro"]["reason"]

        registry.outage = None
        assert seen(avro.wait_until_exact(records=decoded(avro))) == {(b"eu", None): 2000}
        deployment.wait_for_states(raw="running", avro="running", silent="paused")


def test_a_mask_that_turns_out_to_be_mistyped_pauses_its_sampler_and_publishes_nothing(deployment):
    healthy = deployment.add("healthy")
    mistyped = deployment.add("mistyped", healthy.topics, {"redact": ["value:emial"]})
    replica = deployment.start().wait_until_ready()
    healthy.feed([Record(b"k", as_json(email="a@example.com"))] * 2000)
    healthy.wait_until_exact()

    rows = deployment.wait_for_states(healthy="running", mistyped="paused")
    assert "Use --redact value:email" in rows["mistyped"]["reason"]
    assert mistyped.read_output() == []
    replica.stop()
    assert f"{mistyped.name}: --redact value:emial matches none" in deployment.run_to_end(status=2).stderr
