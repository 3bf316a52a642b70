"""The chart with `samplers`, which makes a release a deployment of several samplers."""

import json
import subprocess
import tomllib
from pathlib import Path

import pytest

from deploy.generate.chart import CHART, Refused
from deploy.generate.values_schema import camel_case
from kreservoir.edges.config.flags import SAMPLER_SETTINGS, flags_of
from tests.deploy.tools import (
    DEPLOY,
    call,
    first,
    load,
    mount_samplers,
    pod_of,
    render,
    template_of,
    workloads,
)
from tests.support.kafka import unique
from tests.support.process import COMMAND, environment
from tests.support.record import Record

EXAMPLE = load(DEPLOY / "examples/samplers.yaml")
SERVED = EXAMPLE | {"serve": {"enabled": True, "token": {"secretName": "web"}}}
BROKERS = {"bootstrapServer": "kafka:9092"}
ORDERS = {"topics": ["orders"]}


def file_of(objects, pod):
    [volume] = [each for each in pod["volumes"] if each["name"] == "samplers"]
    return first(objects, "ConfigMap", volume["configMap"]["name"])


def tables(values):
    objects = render(values)
    return tomllib.loads(file_of(objects, pod_of(objects))["data"]["samplers.toml"])["samplers"]


def test_names_regular_expressions_numbers_and_false_survive_as_toml():
    where = [r'value:path~^/a\.b"c\\$', "value:a<1&'é😀'\t#", "value:x=two\nlines"]
    samplers = {
        "team.a-b_C": {"topics": [r"^logs\.[a-z]{1,3}"], "where": where, "window": False, "keyBy": "none"},
        "7": {"maxRecordBytes": 1_048_576, "seed": 2**53 - 1, "omitOffsets": True},
        "defaults": {},
    }
    found = tables(BROKERS | ORDERS | {"samplers": samplers})
    assert found == {
        "team.a-b_C": {"topic": [r"^logs\.[a-z]{1,3}"], "where": where, "window": False, "key_by": "none"},
        "7": {"max_record_bytes": 1_048_576, "seed": 2**53 - 1, "omit_offsets": True},
        "defaults": {},
    }
    assert {type(found["7"][each]) for each in ("max_record_bytes", "seed")} == {int}


def test_every_setting_of_a_sampler_has_a_value_that_becomes_its_key():
    undone = set(SAMPLER_SETTINGS) - {"topic", "redact", "redact_pattern", "keep", "hash"}
    masks = {"redact": "value:a", "redactPattern": "email", "keep": "value:b", "hash": "value:c"}
    sampler = ORDERS | masks | {camel_case(name): False for name in undone}
    values = BROKERS | {"samplers": {"a": sampler}, "hashSecret": {"secretName": "hashing"}}
    assert set(tables(values)["a"]) == set(SAMPLER_SETTINGS)


def test_the_example_gives_each_sampler_its_own_settings_over_the_defaults(parsed):
    settings = parsed(EXAMPLE)
    found = {
        each.name: (each.topic, each.size, each.window, each.redact_pattern, each.names.output)
        for each in settings.samplers
    }
    assert found == {
        "platform/errors": (["orders", r"^logs\."], 200, 3_600_000, ["email"], "oncall.samples"),
        "platform/logins": (["logins"], 200, 3_600_000, ["email"], "platform.samples"),
        "platform/orders": (["orders"], 500, None, ["email"], "platform.samples"),
    }
    assert (settings.listen, settings.memory) == (("0.0.0.0", 9464), 512 << 20)


def test_a_sampler_without_settings_is_the_plain_sampler_of_the_same_values(parsed):
    everything = load(Path(__file__).with_name("everything.yaml"))
    plain, [sampler] = parsed(everything), parsed(everything | {"samplers": {"a": {}}}).samplers
    different = {name for name in flags_of("run") if getattr(plain, name) != getattr(sampler, name)}
    assert different == {"name", "config"}


def test_serve_gets_every_sampler_and_its_own_settings(parsed):
    settings = parsed(SERVED | {"settings": {"topKeys": 3}}, "Deployment", "-serve")
    assert (settings.name, len(settings.samplers)) == ("platform", 3)
    assert (settings.listen, settings.top_keys) == (("0.0.0.0", 8080), 10)


def test_a_sampler_can_go_without_the_login_for_the_registry(parsed):
    samplers = {"a": {}, "b": {"schemaRegistry": "https://other", "schemaRegistryAuth": False}}
    registry = {"settings": {"schemaRegistry": "https://main"}, "schemaRegistryAuth": {"secretName": "login"}}
    settings = parsed(BROKERS | ORDERS | registry | {"samplers": samplers})
    assert [each.registry_config for each in settings.samplers] == [
        {"url": "https://main", "basic.auth.user.info": "registry:secret"},
        {"url": "https://other"},
    ]


def test_a_null_removes_a_sampler_or_a_setting():
    samplers = {"a": ORDERS | {"size": None, "redact": None}, "b": None}
    assert tables(BROKERS | {"samplers": samplers}) == {"a": {"topic": ["orders"]}}
    assert render(BROKERS | ORDERS | {"samplers": {"b": None}}) == render(BROKERS | ORDERS)


def test_every_pod_has_the_file_and_the_hook_has_a_copy_of_its_own():
    objects, without_hooks = render(SERVED, hooks=True), render(SERVED)
    files = {each["kind"]: file_of(objects, template_of(each)["spec"]) for each in workloads(objects)}
    assert files["Job"]["data"] == files["CronJob"]["data"] == files["Deployment"]["data"]
    assert files["Job"] not in without_hooks
    assert files["Job"]["metadata"]["annotations"]["helm.sh/hook-weight"] == "-1"
    assert files["Deployment"]["immutable"]
    assert files["Deployment"]["metadata"]["annotations"]["helm.sh/resource-policy"] == "keep"


def test_a_changed_sampler_restarts_the_replicas_and_serve_and_runs_a_new_hook():
    def pods(values):
        found = workloads(render(values, hooks=True))
        deployments = [template_of(each) for each in found if each["kind"] == "Deployment"]
        return [*deployments, first(found, "Job")["metadata"]["name"]]

    changed = SERVED | {"samplers": SERVED["samplers"] | {"logins": {"topics": ["logins"]}}}
    assert [old != new for old, new in zip(pods(SERVED), pods(changed), strict=True)] == [True] * 3
    assert pods(SERVED) == pods(SERVED | {"samplers": dict(reversed(SERVED["samplers"].items()))})


def test_a_file_of_your_own_needs_no_topics():
    objects = render(BROKERS | {"settings": {"config": "/etc/own/samplers.toml"}})
    assert first(objects, "ConfigMap")["data"]["KRESERVOIR_CONFIG"] == "/etc/own/samplers.toml"


def test_the_login_for_a_registry_may_be_for_one_sampler_and_stays_out_of_the_config_maps():
    samplers = {"avro": ORDERS | {"schemaRegistry": "https://registry"}, "json": ORDERS}
    objects = render(BROKERS | {"samplers": samplers, "schemaRegistryAuth": {"secretName": "registry"}})
    secrets = [each["secret"]["secretName"] for each in pod_of(objects)["volumes"] if "secret" in each]
    assert secrets == ["registry"]


@pytest.mark.parametrize(
    ("values", "topic"),
    [
        ({"samplers": {"a": ORDERS, "b": ORDERS}}, "orders"),
        ({"topics": ["unused"], "samplers": {"a": ORDERS}}, "orders"),
        (ORDERS | {"samplers": {"a": {}, "b": {"topics": ["refunds"]}}}, None),
        ({"samplers": {"a": {"topics": ["^orders"]}}}, None),
    ],
)
def test_keda_names_a_topic_only_if_no_sampler_reads_another(values, topic):
    objects = render(BROKERS | values | {"keda": {"enabled": True}})
    [trigger] = first(objects, "ScaledObject")["spec"]["triggers"]
    assert trigger["metadata"]["consumerGroup"] == "shop.sampler.scan"
    assert trigger["metadata"].get("topic") == topic
    assert ("excludePersistentLag" in trigger["metadata"]) == (topic is None)


def test_the_notes_say_where_each_sampler_publishes():
    command = ("helm", "install", "sampler", CHART, "-n", "shop", "--dry-run=client", "--output=json")
    notes = json.loads(call(*command, "--values", "-", input=json.dumps(EXAMPLE)))["info"]["notes"]
    assert "The sampler platform/errors publishes to the topic oncall.samples.\n" in notes
    assert "The sampler platform/orders publishes to the topic platform.samples.\n" in notes
    assert "deploy/job --namespace shop sampler show --name platform/errors\n" in notes


@pytest.mark.parametrize(
    ("settings", "sampler", "complaint"),
    [
        ({}, {"topics": None}, "samplers.a.topics is required"),
        ({}, {"topics": []}, "/samplers/a/topics"),
        ({}, {"topic": "orders"}, "'topic' not allowed"),
        ({}, {"key_by": "topic"}, "'key_by' not allowed"),
        ({}, {"shards": 4}, "'shards' not allowed"),
        ({}, {"size": 100_001}, "/samplers/a/size"),
        ({}, {"window": True}, "/samplers/a/window"),
        ({"redact": "value:a"}, {"redact": False}, "/samplers/a/redact"),
        ({}, {"schemaRegistryAuth": "a:b"}, "/samplers/a/schemaRegistryAuth"),
        ({}, {"schemaRegistry": "https://a:b@registry"}, "samplers.a.schemaRegistry would put a login"),
        (
            {"schemaRegistry": "https://a:b@registry"},
            {"schemaRegistry": False},
            "settings.schemaRegistry would",
        ),
        ({}, {"slide": "1m"}, "samplers.a.slide needs samplers.a.window\n"),
        ({"window": "1h", "slide": "1m"}, {"window": False}, "set samplers.a.slide to false"),
        ({"window": "1h"}, {"expire": "1d"}, "set samplers.a.window to false"),
        ({"expire": "1d"}, {"window": "1h"}, "set samplers.a.expire to false"),
        ({}, {"hash": "value:id"}, "samplers.a.hash needs hashSecret.secretName"),
        ({"hash": "value:id"}, {"hash": []}, "settings.hash needs hashSecret.secretName"),
        ({"config": "/etc/own.toml"}, {}, "settings.config and samplers"),
    ],
)
def test_a_mistake_is_refused_by_name(settings, sampler, complaint):
    with pytest.raises(Refused, match=complaint):
        render(BROKERS | {"settings": settings, "samplers": {"a": ORDERS | sampler}})


@pytest.mark.parametrize("name", ["a/b", "a b", 'a"', ""])
def test_a_name_that_a_sampler_cannot_have_is_refused(name):
    with pytest.raises(Refused, match="invalid propertyName"):
        render(BROKERS | {"samplers": {name: ORDERS}})


def test_a_default_may_need_a_setting_that_each_sampler_has():
    samplers = {"a": ORDERS | {"window": "1h"}, "b": ORDERS | {"slide": False}}
    assert set(tables(BROKERS | {"settings": {"slide": "1m"}, "samplers": samplers})) == {"a", "b"}


def run_pod(values, root, *workload, arguments=None):
    """Run the command of the pod of that kind and suffix of a name, with its variables and its file."""
    objects = render(values, hooks=True)
    pod = template_of(first(objects, *workload))["spec"]
    [container] = pod["containers"]
    mount_samplers(objects, pod, root)
    variables = first(objects, "ConfigMap", container["envFrom"][0]["configMapRef"]["name"])["data"]
    variables["KRESERVOIR_CONFIG"] = f"{root}{variables['KRESERVOIR_CONFIG']}"
    command = container.get("command") or [*COMMAND, *(arguments or container["args"])]
    return subprocess.run(command, env=environment(variables), capture_output=True, text=True, timeout=300)


@pytest.fixture
def values(kafka):
    topic = kafka.create_topic()
    kafka.produce(topic, [Record(b"a", b'{"status": %d}' % status) for status in (200, 200, 500)])
    return {
        "bootstrapServer": kafka.bootstrap,
        "name": unique(),
        "topics": [topic],
        "settings": {"shards": 1, "where": "value:status>=500", "size": 7, "outputTopic": unique()},
        "samplers": {"errors": {"outputTopic": unique(), "size": 3}, "all.v2": {"where": False}},
    }


def test_the_hook_checks_every_sampler(values, tmp_path):
    passed = run_pod(values, tmp_path, "Job")
    assert passed.returncode == 0, passed.stderr
    values["samplers"]["errors"]["keyBy"] = "vale:id"
    failed = run_pod(values, tmp_path, "Job")
    assert failed.returncode == 1
    assert "errors" in failed.stderr
    assert "vale:id" in failed.stderr
    assert "Nothing was changed" in failed.stdout


def test_the_hook_refuses_a_sampler_whose_topic_is_missing(values, tmp_path):
    values["samplers"]["errors"]["topics"] = [missing := unique()]
    failed = run_pod(values, tmp_path, "Job")
    assert failed.returncode == 1
    assert f"{missing} does not exist" in failed.stdout


def test_the_jobs_work_on_the_deployment_and_on_one_sampler(values, tmp_path):
    def job(command, *arguments):
        done = run_pod(values, tmp_path, "CronJob", f"-{command}", arguments=arguments)
        assert done.returncode == 0, done.stderr
        return done.stdout

    def seen(sampler):
        return [json.loads(line)["seen"] for line in job("check", "show", "--name", sampler).splitlines()]

    errors, everything = (f"{values['name']}/{each}" for each in values["samplers"])
    job("check", "run", "--exit-at-end", "--listen=127.0.0.1:0")
    assert (seen(errors), seen(everything)) == ([1], [3])
    commands = [
        each["metadata"]["name"].rpartition("-")[2] for each in render(values) if each["kind"] == "CronJob"
    ]
    assert commands == ["check", "list", "reset", "verify"]
    for output in (job("check"), job("list")):
        assert errors in output
        assert everything in output
    job("verify")
    job("check", "forget", "--list", "--name", errors)

    # The defaults say nothing about a sampler that has been removed.
    del values["samplers"]["errors"]
    job("verify")
    assert seen(errors) == [1]
    job("check", "reset", "--yes", "--name", errors)
    assert (errors in job("list"), seen(everything)) == (False, [3])
    job("reset")
    assert values["name"] not in job("list")
