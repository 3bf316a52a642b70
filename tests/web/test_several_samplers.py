"""`serve` with a deployment or several names, on a real broker."""

import json
import sys
from contextlib import contextmanager

import httpx

from tests.support.kafka import unique
from tests.support.process import kreservoir
from tests.support.record import Record
from tests.support.secure import PASSWORD, secure_kafka
from tests.support.snapshots import messages
from tests.support.waiting import PATIENCE_S, wait_for
from tests.web.shop import START, Shop, running

HASTY = [
    sys.executable,
    "-c",
    "from kreservoir.edges.kafka import output_topic; from kreservoir.edges.web import follower; "
    "output_topic.REFRESH_S = follower.LOCATE_S = 0.5; import kreservoir.__main__",
]


@contextmanager
def serving(directory, *flags):
    with (
        running(directory, "serve", *flags, command=HASTY) as address,
        httpx.Client(base_url=address, trust_env=False, timeout=PATIENCE_S) as client,
    ):
        yield client


def listed(client, member):
    return {each["name"]: each[member] for each in client.get("api/samplers").json()["items"]}


def expect_seen(client, seen):
    wait_for(lambda: listed(client, "seen") == seen, f"the samplers {seen}")


def publish(kafka, topic, sampler, seen, key=b"k"):
    kafka.produce(topic, [Record(*message) for message in messages(key=key, sampler=sampler, seen=seen)])


def test_a_deployments_samplers_come_and_go_while_it_is_served_beside_a_plain_sampler(kafka, tmp_path):
    def deploy(**samplers):
        tables = (f'[samplers.{it}]\ntopic = "{topic}"\n{more}\n' for it, more in samplers.items())
        (file := tmp_path / "deployment.toml").write_text(f'name = "{name}"\n' + "".join(tables))
        kreservoir("run", "-e", "-b", kafka.bootstrap, "--config", file, "--shards=2", "--listen=127.0.0.1:0")

    name, own_topic, topic, shop = unique("platform"), unique(), kafka.create_topic(), Shop(kafka)
    everything, errors, added = (f"{name}/{each}" for each in ("everything", "errors", "added"))
    kafka.produce(topic, [Record(b"k", b'{"status":%d}' % status) for status in [200] * 7 + [500] * 3])
    shop.sample([Record(b"k", b"{}", (), START)])
    deploy(everything="", errors=f'where = ["value:status>=500"]\noutput_topic = "{own_topic}"')

    with serving(tmp_path, *shop.flags, "--name", name, "--name", errors, "--gauge=n=count") as client:
        expect_seen(client, {everything: 10, errors: 3, shop.name: 1})
        assert listed(client, "output_topic") == {
            everything: f"{name}.samples",
            errors: own_topic,
            shop.name: f"{shop.name}.samples",
        }
        wait_for(lambda: not client.get("api/status").json()["loading"], "the server to load")
        assert f'name="n",sampler="{errors}"}} 3.0' in client.get("metrics").text
        shown = kreservoir("show", "-b", kafka.bootstrap, "--name", errors).stdout
        assert client.get("api/snapshots", params={"sampler": errors}).json()["items"] == [json.loads(shown)]

        deploy(added='where = ["value:status=200"]')
        expect_seen(client, {everything: 10, errors: 3, added: 7, shop.name: 1})
        kreservoir("reset", "-b", kafka.bootstrap, "--name", everything, "--yes")
        expect_seen(client, {errors: 3, added: 7, shop.name: 1})

    mistyped = f"{name}/erors"
    with serving(tmp_path, "-b", kafka.bootstrap, "--name", mistyped, "--name", errors) as client:
        expect_seen(client, {mistyped: 0, errors: 3})
        assert f"did you mean {errors}?" in listed(client, "problem")[mistyped]


def test_without_a_positions_topic_the_samplers_are_found_in_the_output_topic(kafka, tmp_path):
    name = unique()
    topic, first, second = kafka.create_topic(f"{name}.samples", 1), f"{name}/first", f"{name}/second"
    publish(kafka, topic, first, 1)
    publish(kafka, topic, f"{name}-other/first", 9)
    with serving(tmp_path, "-b", kafka.bootstrap, "--name", name) as client:
        expect_seen(client, {first: 1})
        assert client.get("api/status").json()["lists_samplers"]
        publish(kafka, topic, second, 2)
        expect_seen(client, {first: 1, second: 2})
        kafka.produce(topic, [Record(messages(sampler=first)[0][0], None)])
        expect_seen(client, {second: 2})


def test_a_topic_that_is_missing_or_in_a_newer_format_stops_only_its_own_samplers(kafka, tmp_path):
    good, late, newer = names = unique(), unique(), unique()
    publish(kafka, kafka.create_topic(f"{good}.samples"), good, 1)
    [(key, value)] = messages(sampler=newer)
    kafka.produce(
        kafka.create_topic(f"{newer}.samples"), [Record(key, value.replace(b'"version":1', b'"version":9'))]
    )
    with serving(tmp_path, "-b", kafka.bootstrap, *(f"--name={name}" for name in names)) as client:
        wait_for(lambda: not client.get("api/status").json()["loading"], "the server to load")
        problems = listed(client, "problem")
        assert problems[good] is None
        assert f"'{late}.samples' does not exist" in problems[late]
        assert "version 9" in problems[newer]
        kafka.delete_topic(f"{newer}.samples")
        for name in (late, newer):
            publish(kafka, kafka.create_topic(f"{name}.samples"), name, 2)
        expect_seen(client, {good: 1, late: 2, newer: 2})
        wait_for(lambda: client.get("api/status").json()["connected"], "the problems to go")


def test_a_topic_that_may_not_be_read_stops_only_its_own_samplers(kafka_jars, tmp_path_factory, pytestconfig):
    base = tmp_path_factory.getbasetemp()
    with secure_kafka(base.parent if hasattr(pytestconfig, "workerinput") else base) as secure:
        kafka = secure.root
        allowed, described, hidden = names = unique(), unique(), unique()
        for name in names:
            publish(kafka, kafka.create_topic(f"{name}.samples"), name, 1)
        login = "security.protocol=SASL_PLAINTEXT", "sasl.mechanism=PLAIN", "sasl.username=limited"
        flags = [f"-X{each}" for each in (*login, f"sasl.password={PASSWORD}")] + [
            f"--name={it}" for it in names
        ]

        def expect_problems(expected):
            def are_as_expected():
                found = listed(client, "problem")
                return all(
                    words in (found[name] or "none") for name, words in zip(names, expected, strict=True)
                )

            wait_for(are_as_expected, f"the problems {expected}")

        some = [("topic", f"{allowed}.samples", "Read"), ("topic", f"{described}.samples", "Describe")]
        with serving(tmp_path_factory.mktemp("web"), "-b", secure.addresses["PLAIN"], *flags) as client:
            with secure.allowing(some):
                expect_problems(["none", "needs the ACL Read", "needs the ACL Describe"])
                publish(kafka, f"{allowed}.samples", allowed, 4, b"later")
                expect_seen(client, {allowed: 5, described: 0, hidden: 0})
            expect_problems(["not authorized"] * 3)
            with secure.allowing([("topic", f"{name}.samples", "Read") for name in names]):
                expect_problems(["none"] * 3)
                expect_seen(client, {allowed: 5, described: 1, hidden: 1})
