"""What the chart renders, held against Kubernetes's schemas and the sampler's own parser."""

import json
import tomllib
from pathlib import Path

import kubernetes_validate
import pytest
import yaml
from cloudcoil.models.keda.v1alpha1 import ScaledObject, TriggerAuthentication
from cloudcoil.models.prometheus_operator.v1 import PodMonitor, PrometheusRule, ServiceMonitor

from deploy.generate import dashboard
from deploy.generate.chart import CHART, Refused
from deploy.generate.values_schema import camel_case
from kreservoir.edges.config.flags import flags_of
from tests.deploy.tools import DEPLOY, MINIMAL, call, first, load, pod_of, render, template_of, workloads
from tests.support.broker import ROOT
from tests.support.release import COMMITS, release

MONITORED = load(DEPLOY / "examples/monitored.yaml") | {"keda": {"enabled": True}}
VALUES = {
    "minimal": MINIMAL,
    "scram": load(DEPLOY / "examples/strimzi-scram.yaml") | MONITORED,
    "mtls": load(DEPLOY / "examples/strimzi-mtls.yaml") | MONITORED,
    "cloud": load(DEPLOY / "examples/confluent-cloud.yaml"),
    "msk": load(DEPLOY / "examples/msk-iam.yaml") | {"serviceMonitor": {"enabled": True}},
    "everything": load(Path(__file__).with_name("everything.yaml")),
    "samplers": load(DEPLOY / "examples/samplers.yaml")
    | MONITORED
    | {"serve": {"enabled": True, "token": {"secretName": "web"}}},
    "job": MINIMAL | {"settings": {"exitAtEnd": True, "window": "1h", "recordsTopic": "sampled"}},
}
CUSTOM = {
    model.__name__: model
    for model in (PodMonitor, ServiceMonitor, PrometheusRule, ScaledObject, TriggerAuthentication)
}


@pytest.mark.parametrize("name", VALUES)
def test_strict_lint_passes(name):
    call("helm", "lint", "--strict", CHART, "--values", "-", input=json.dumps(VALUES[name]))


@pytest.mark.parametrize("name", VALUES)
def test_every_object_fits_its_schema(name):
    for each in render(VALUES[name], hooks=True):
        if model := CUSTOM.get(each["kind"]):
            # The models drop a field they do not know, which the comparison then shows.
            fitted = model.model_validate(each).model_dump(mode="json", by_alias=True, exclude_unset=True)
            assert fitted == each
        else:
            for kubernetes in ("1.27", "1.37"):
                kubernetes_validate.validate(each, kubernetes, strict=True)


def test_the_plain_manifests_fit_their_schemas():
    for each in yaml.safe_load_all((DEPLOY / "kubernetes/kreservoir.yaml").read_text()):
        kubernetes_validate.validate(each, "1.37", strict=True)


def test_brokers_and_topics_are_a_complete_install(parsed):
    flags = ["--set", "bootstrapServer=kafka:9092", "--set", "topics={orders}"]
    objects = list(yaml.safe_load_all(call("helm", "template", "sampler", CHART, "-n", "shop", *flags)))
    assert objects == render(MINIMAL, hooks=True)
    assert {each["kind"] for each in objects} == {
        "ConfigMap",
        "CronJob",
        "Job",
        "Deployment",
        "PodDisruptionBudget",
        "ServiceAccount",
    }
    settings = parsed(MINIMAL)
    assert (settings.bootstrap_server, settings.topic, settings.name) == (
        "kafka:9092",
        ["orders"],
        "shop.sampler",
    )
    assert (settings.listen, settings.memory, settings.kafka) == (("0.0.0.0", 9464), 512 << 20, {})


def test_every_pod_meets_the_restricted_standard():
    served = MINIMAL | {"serve": {"enabled": True, "token": {"secretName": "web"}}}
    pods = [template_of(each)["spec"] for each in workloads(render(served, hooks=True))]
    assert len(pods) == 7
    for pod in pods:
        assert pod["securityContext"]["runAsNonRoot"]
        assert pod["securityContext"]["seccompProfile"] == {"type": "RuntimeDefault"}
        assert pod["containers"][0]["securityContext"] == {
            "allowPrivilegeEscalation": False,
            "readOnlyRootFilesystem": True,
            "capabilities": {"drop": ["ALL"]},
        }
        assert (pod["automountServiceAccountToken"], pod["enableServiceLinks"]) == (False, False)
    assert "runAsUser" not in pod_of(render(VALUES["everything"]))["securityContext"]


def test_every_setting_arrives_intact_large_numbers_included(parsed):
    settings = parsed(VALUES["everything"])
    given = VALUES["everything"]["settings"]
    assert settings.topic == ["orders", r"^logs\.[a-z]{1,3}"]
    assert (settings.exclude_topic, settings.max_time_ahead) == (["logs.raw", r"^logs\.tmp"], 600_000)
    assert (settings.key_by, settings.where) == (given["keyBy"], given["where"])
    assert (settings.size, settings.seed, settings.max_record_bytes) == (100_000, "12345678901", 1_048_576)
    assert (settings.memory, settings.half_life, settings.idle_timeout) == (3 * 10**9, 5_400_000, None)
    assert (settings.listen, settings.omit_offsets, settings.exit_at_end) == (("::", 8080), True, False)
    assert (settings.hash_secret, settings.erase_within) == ("hashing/secret", 3_600_000)
    assert settings.registry_config["basic.auth.user.info"] == "registry:secret"
    assert settings.kafka.items() >= {
        ("socket.receive.buffer.bytes", "1048576"),
        ("enable.ssl.certificate.verification", "true"),
        ("ssl.key.password", "identity/password"),
        ("client.id", "from-file"),
    }
    not_given = {camel_case(name) for name in flags_of("run") if name not in settings.origins}
    assert not_given == {"recordsTopic", "config", "expire"}
    assert parsed(MINIMAL | {"settings": {"expire": "1h"}}).expire == 3_600_000


def test_a_config_file_can_be_mounted(parsed, tmp_path):
    (tmp_path / "sampler.toml").write_text("size = 7")
    assert parsed(MINIMAL | {"settings": {"config": str(tmp_path / "sampler.toml")}}).size == 7


def test_exit_at_end_makes_a_job(parsed):
    assert {each["kind"] for each in render(VALUES["job"])} == {
        "ConfigMap",
        "CronJob",
        "Job",
        "ServiceAccount",
    }
    settings = parsed(VALUES["job"])
    assert (settings.exit_at_end, settings.records_topic) == (True, "sampled")


def test_scram_takes_its_password_and_authority_from_secrets(parsed):
    properties = parsed(VALUES["scram"]).kafka
    assert Path(properties.pop("ssl.ca.location")).read_text() == "my-cluster-cluster-ca-cert/ca.crt"
    assert properties == {
        "security.protocol": "SASL_SSL",
        "sasl.mechanism": "SCRAM-SHA-512",
        "sasl.username": "orders-sampler",
        "sasl.password": "orders-sampler/password",
    }


def test_mutual_tls_keeps_trust_apart_from_identity(parsed):
    properties = parsed(VALUES["mtls"]).kafka
    assert properties.pop("security.protocol") == "SSL"
    assert {name: Path(path).read_text() for name, path in properties.items()} == {
        "ssl.ca.location": "my-cluster-cluster-ca-cert/ca.crt",
        "ssl.certificate.location": "orders-sampler/user.crt",
        "ssl.key.location": "orders-sampler/user.key",
    }


def test_confluent_cloud_takes_its_whole_login_from_a_secret(parsed):
    assert parsed(VALUES["cloud"]).kafka == {
        "security.protocol": "SASL_SSL",
        "sasl.mechanism": "PLAIN",
        "sasl.username": "confluent-cloud/username",
        "sasl.password": "confluent-cloud/password",
    }


def test_a_mechanism_among_the_properties_gets_its_protocol(parsed):
    assert parsed(VALUES["msk"]).kafka == {
        "security.protocol": "SASL_SSL",
        "sasl.mechanism": "AWS_MSK_IAM",
        "aws.region": "eu-west-1",
    }


def test_an_authority_leaves_the_protocol_of_a_properties_file_alone(parsed):
    file = {"secretName": "client", "key": "sasl.properties"}
    settings = parsed(MINIMAL | {"kafka": {"propertiesFile": file, "tls": {"ca": {"secretName": "ca"}}}})
    assert settings.kafka["security.protocol"] == "SASL_SSL"


def test_windows_weights_and_decay_arrive(parsed):
    definition = parsed(VALUES["everything"]).definition
    assert (definition.window_ms, definition.slide_ms, definition.grace_ms) == (3_600_000, 600_000, 120_000)
    assert (definition.time_by, definition.weight_by) == ("value:at", "bytes")


@pytest.mark.parametrize(
    ("limit", "mebibytes"),
    [("240Mi", 192), ("1Gi", 819), ("1.5Gi", 1228), ("1G", 762), ("1e9", 762), (2**31, 1638), (None, 512)],
)
def test_memory_is_four_fifths_of_the_limit(parsed, limit, mebibytes):
    assert parsed(MINIMAL | {"resources": {"limits": {"memory": limit}}}).memory == mebibytes << 20


def test_only_a_changed_setting_restarts_the_pods():
    def template(**values):
        return first(render(MINIMAL | values), "Deployment")["spec"]["template"]

    assert template(replicas=3) == template() != template(settings={"interval": "1s"})


def test_keda_follows_the_scan_group_with_the_same_login():
    objects = render(VALUES["scram"])
    assert "replicas" not in first(objects, "Deployment")["spec"]
    [trigger] = first(objects, "ScaledObject")["spec"]["triggers"]
    assert trigger["metadata"] == {
        "bootstrapServers": "my-cluster-kafka-bootstrap.shop.svc:9093",
        "consumerGroup": "orders-sampler.scan",
        "lagThreshold": "1000000",
        "offsetResetPolicy": "latest",
        "topic": "orders",
        "sasl": "scram_sha512",
        "tls": "enable",
    }
    authentication = first(objects, "TriggerAuthentication")
    assert authentication["metadata"]["name"] == trigger["authenticationRef"]["name"]
    assert authentication["spec"]["secretTargetRef"] == [
        {"parameter": "password", "name": "orders-sampler", "key": "password"},
        {"parameter": "ca", "name": "my-cluster-cluster-ca-cert", "key": "ca.crt"},
    ]
    [username] = authentication["spec"]["configMapTargetRef"]
    assert first(objects, "ConfigMap", username["name"])["data"][username["key"]] == "orders-sampler"


def test_keda_gets_names_that_resolve_in_its_own_namespace():
    brokers = "a:1, SSL://b:2,c,d.kafka:4,10.0.0.5:5,[::1]:6"
    values = MINIMAL | {"bootstrapServer": brokers, "keda": {"enabled": True}}
    [trigger] = first(render(values), "ScaledObject")["spec"]["triggers"]
    qualified = "a.shop.svc:1,b.shop.svc:2,c.shop.svc,d.kafka:4,10.0.0.5:5,[::1]:6"
    assert trigger["metadata"]["bootstrapServers"] == qualified


@pytest.mark.parametrize(
    "name",
    [
        "deploy/examples/confluent-cloud.yaml",
        "deploy/examples/monitored.yaml",
        "deploy/examples/msk-iam.yaml",
        "deploy/examples/strimzi-mtls.yaml",
        "deploy/examples/strimzi-scram.yaml",
        "deploy/helm/kreservoir/values.yaml",
        "tests/deploy/everything.yaml",
    ],
)
@pytest.mark.parametrize("format_version", COMMITS)
def test_values_of_an_earlier_release_give_the_same_settings_and_selector(format_version, name):
    tree = release(format_version).tree
    values = MINIMAL | {key: value for key, value in load(tree / name).items() if value or key not in MINIMAL}
    chart = tree / "deploy/helm/kreservoir"
    command = ("helm", "template", "sampler", chart, "-n", "shop", "--no-hooks", "--values", "-")
    old, new = (
        [each for each in yaml.safe_load_all(call(*command, input=json.dumps(values))) if each],
        render(values),
    )
    assert first(new, "ConfigMap")["data"] == first(old, "ConfigMap")["data"]
    assert first(new, "Deployment")["spec"]["selector"] == first(old, "Deployment")["spec"]["selector"]
    assert comparable(pod_of(new), CHART) == comparable(pod_of(old), chart)


def comparable(pod, chart):
    """The pod without its ConfigMap's name and the default image tag, which differ between releases."""
    [container] = pod["containers"]
    del container["envFrom"][0]
    default_tag = load(chart / "Chart.yaml")["appVersion"]
    container["image"] = container["image"].removesuffix(f":{default_tag}")
    return pod


@pytest.mark.parametrize(
    "asked", [{"scrapeAnnotations": {"enabled": True}}, {"podAnnotations": {"prometheus.io/scrape": "true"}}]
)
def test_with_annotations_the_pods_carry_the_job_that_the_alerts_watch(asked):
    objects = render(MINIMAL | asked | {"alerts": {"enabled": True}}, hooks=True)
    pods = {each["metadata"]["name"]: template_of(each)["metadata"] for each in workloads(objects)}
    replica = pods.pop("sampler-kreservoir")
    assert replica["annotations"] == {"prometheus.io/scrape": "true", "prometheus.io/port": "9464"}
    assert replica["labels"]["job"] == "shop.sampler-kreservoir"
    [group] = first(objects, "PrometheusRule")["spec"]["groups"]
    assert all('job="shop.sampler-kreservoir"' in rule["expr"] for rule in group["rules"])
    assert [name for name, pod in pods.items() if "annotations" in pod] == []


def test_a_selector_takes_the_place_of_the_job():
    objects = render(MINIMAL | {"alerts": {"enabled": True, "selector": 'pod=~"sampler-.*"'}})
    [group] = first(objects, "PrometheusRule")["spec"]["groups"]
    assert all(
        '{pod=~"sampler-.*"' in rule["expr"] and 'job="' not in rule["expr"] for rule in group["rules"]
    )


def test_the_alerts_watch_the_job_that_the_monitor_names():
    objects = render(VALUES["everything"])
    [endpoint] = first(objects, "PodMonitor")["spec"]["podMetricsEndpoints"]
    assert endpoint["relabelings"][0]["replacement"] == "shop/sampler-kreservoir"
    assert pod_of(objects)["containers"][0]["ports"] == [{"name": endpoint["port"], "containerPort": 8080}]
    [group] = first(objects, "PrometheusRule")["spec"]["groups"]
    rules = {rule["alert"]: rule for rule in group["rules"]}
    assert all('job="shop/sampler-kreservoir"' in rule["expr"] for rule in rules.values())
    assert "KreservoirRebalancing" not in rules
    assert "> 20000000\n" in rules["KreservoirRunawayKeys"]["expr"]
    assert rules["KreservoirDown"]["labels"] == {"severity": "critical", "team": "data"}


def test_the_service_monitor_finds_the_service_and_that_the_pods():
    objects = render(VALUES["msk"])
    monitor, service = first(objects, "ServiceMonitor")["spec"], first(objects, "Service")
    pod_labels = first(objects, "Deployment")["spec"]["template"]["metadata"]["labels"]
    assert monitor["selector"]["matchLabels"].items() <= service["metadata"]["labels"].items()
    assert service["spec"]["selector"].items() <= pod_labels.items()
    assert service["spec"]["ports"] == [{"name": monitor["endpoints"][0]["port"], "port": 9464}]


def test_the_dashboard_reaches_its_config_map_unchanged():
    [found] = [
        each for each in render(VALUES["everything"]) if "grafana_dashboard" in each["metadata"]["labels"]
    ]
    assert found["data"]["kreservoir.json"] == dashboard.PATH.read_text()
    assert found["metadata"]["namespace"] == "monitoring"


@pytest.mark.parametrize(
    ("values", "complaint"),
    [
        ({"bootstrapServer": ""}, "bootstrapServer is required"),
        ({"topics": []}, "topics is required"),
        ({"replica": 2}, "'replica' not allowed"),
        ({"settings": {"keyby": "topic"}}, "'keyby' not allowed"),
        ({"kafka": {"tls": {"ca": {"secret": "x"}}}}, "'secret' not allowed"),
        ({"alerts": {"thresholds": {"lag": 1}}}, "'lag' not allowed"),
        ({"settings": {"size": 100_001}}, "/settings/size"),
        ({"settings": {"seed": 2**60 + 1}}, "/settings/seed"),
        ({"settings": {"interval": 10}}, "/settings/interval"),
        ({"settings": {"slide": "1m"}}, "settings.slide needs settings.window"),
        ({"settings": {"memory": "1GiB"}}, "below resources.limits.memory"),
        ({"settings": {"schemaRegistry": "https://a:b@registry"}}, "move it to schemaRegistryAuth"),
        ({"resources": {"limits": {"memory": "239Mi"}}}, "at least 240Mi"),
        ({"resources": {"limits": {"memory": "512m"}}}, "resources.limits.memory: 512m is not a size"),
        ({"resources": {"limits": {"memory": "lots"}}}, "lots is not a size"),
        ({"kafka": {"sasl": {"mechanism": "PLAIN"}}}, "both a mechanism and a secretName"),
        ({"kafka": {"properties": {"sasl.password": "x"}}}, "move it to kafka.secretProperties"),
        ({"kafka": {"properties": {"basic.auth.user.info": "a:b"}}}, "move it to kafka.secretProperties"),
        ({"podMonitor": {"enabled": True}, "serviceMonitor": {"enabled": True}}, "enable one"),
        (VALUES["msk"] | {"keda": {"enabled": True}}, "authenticationName"),
        ({"podMonitor": {"enabled": True}, "scrapeAnnotations": {"enabled": True}}, "enable one"),
        ({"scrapeAnnotations": {"enabled": True}, "alerts": {"job": "a/b"}}, "alerts.job"),
        ({"settings": {"hash": "value:email"}}, "needs hashSecret.secretName"),
        ({"settings": {"hashSecret": "x"}}, "'hashSecret' not allowed"),
        ({"settings": {"finalOnly": True}}, "settings.finalOnly needs settings.window"),
        ({"settings": {"expire": "1d", "window": "1h"}}, "settings.expire is for"),
        ({"serve": None}, "use --reset-then-reuse-values"),
        ({"settings": {"keyFormat": "short"}}, "/settings/keyFormat"),
        ({"serve": {"enabled": True}}, "needs serve.token.secretName"),
        ({"serve": {"settings": {"webToken": "x"}}}, "'webToken' not allowed"),
        ({"serve": {"ingress": {"enabled": True}}}, "serve.ingress.host"),
        ({"alerts": {"enabled": True, "disabled": ["Down"]}}, "Down is not one of"),
        ({"keda": {"enabled": True, "minReplicas": 9}}, "above keda.maxReplicas"),
        ({"keda": {"enabled": True}, "kafka": {"propertiesFile": {"secretName": "x"}}}, "authenticationName"),
    ],
)
def test_typos_and_contradictions_are_refused_by_name(values, complaint):
    with pytest.raises(Refused, match=complaint):
        render(MINIMAL | values)


def test_the_chart_has_the_version_of_the_package():
    version = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]["version"]
    chart = load(CHART / "Chart.yaml")
    assert chart["version"] == chart["appVersion"] == version


def test_a_packaged_chart_points_at_the_pushed_image(tmp_path):
    call(DEPLOY / "package", "registry.example/kreservoir", tmp_path, "https://wiki.example/runbook")
    [archive] = tmp_path.glob("*.tgz")
    values = json.dumps(MINIMAL | {"alerts": {"enabled": True}})
    rendered = call("helm", "template", archive, "--values", "-", input=values)
    for text in (rendered, (tmp_path / "kreservoir.yaml").read_text()):
        pods = [template_of(each)["spec"] for each in workloads(filter(None, yaml.safe_load_all(text)))]
        assert {pod["containers"][0]["image"].split(":")[0] for pod in pods} == {
            "registry.example/kreservoir"
        }
    for text in (rendered, (tmp_path / "alerts.yaml").read_text()):
        assert "https://wiki.example/runbook#kreservoirdown" in text
