"""What the chart puts beside the replicas: each revision's ConfigMap, the hook, the Jobs and `serve`."""

import subprocess
from functools import cache
from pathlib import Path

import pytest

from tests.deploy.tools import MINIMAL, first, load, pod_of, render, template_of, workloads
from tests.support.kafka import unique
from tests.support.process import environment

EVERYTHING = load(Path(__file__).with_name("everything.yaml"))


@cache
def everything():
    return render(EVERYTHING)


def test_a_config_map_never_changes_and_is_named_by_its_settings():
    def config_map(**values):
        objects = render(MINIMAL | values)
        [container] = pod_of(objects)["containers"]
        return first(objects, "ConfigMap", container["envFrom"][0]["configMapRef"]["name"])

    usual, other = config_map(), config_map(settings={"size": 5})
    assert usual == config_map(replicas=3)
    assert usual["metadata"]["name"] != other["metadata"]["name"]
    assert usual["immutable"]
    assert usual["metadata"]["annotations"]["helm.sh/resource-policy"] == "keep"


def test_the_hook_needs_nothing_that_the_release_has_yet_to_make():
    hooks = [each for each in render(EVERYTHING, hooks=True) if each not in everything()]
    settings, account, job = (first(hooks, kind) for kind in ("ConfigMap", "ServiceAccount", "Job"))
    pod = template_of(job)["spec"]
    assert pod["containers"][0]["envFrom"][0]["configMapRef"]["name"] == settings["metadata"]["name"]
    assert settings["data"] == first(everything(), "ConfigMap")["data"]
    assert pod["serviceAccountName"] == account["metadata"]["name"]
    assert account["metadata"]["annotations"]["eks.amazonaws.com/role-arn"] == "role"
    notes = [each["metadata"]["annotations"] for each in (settings, account, job)]
    assert {each["helm.sh/hook"] for each in notes} == {"pre-install,pre-upgrade,pre-rollback"}
    assert [each["helm.sh/hook-weight"] for each in notes] == ["-1", "-1", "0"]


def test_the_hook_and_the_jobs_can_be_turned_off():
    objects = render(MINIMAL | {"checkHook": {"enabled": False}, "jobs": {"enabled": False}}, hooks=True)
    assert [each["kind"] for each in workloads(objects)] == ["Deployment"]


def run_hook(values):
    objects = render(values, hooks=True)
    [container] = template_of(first(objects, "Job"))["spec"]["containers"]
    variables = environment(first(objects, "ConfigMap", "-hook")["data"])
    return subprocess.run(container["command"], env=variables, capture_output=True, text=True)


def test_the_hook_names_each_missing_secret():
    done = run_hook(MINIMAL | {"hashSecret": {"secretName": "pepper"}, "serve": EVERYTHING["serve"]})
    assert done.returncode == 1
    assert "The Secret pepper is missing from the namespace shop, or has no key secret." in done.stdout
    assert "The Secret web is missing from the namespace shop, or has no key token." in done.stdout


def test_the_hook_passes_or_fails_as_check_does(kafka):
    values = {"bootstrapServer": kafka.bootstrap, "topics": [kafka.create_topic()], "name": unique()}
    passed, failed = run_hook(values), run_hook(values | {"settings": {"keyBy": "vale:id"}})
    assert (passed.returncode, failed.returncode) == (0, 1)
    assert "it is new" in passed.stdout
    assert "--key-by" in failed.stderr
    assert "Nothing was changed" in failed.stdout


@pytest.mark.parametrize("command", ["check", "verify", "forget", "reset"])
def test_a_job_has_the_replicas_settings_and_login_and_never_starts_by_itself(parsed, command):
    replica, job = parsed(EVERYTHING), parsed(EVERYTHING, "CronJob", f"-{command}")
    assert (job.names, job.kafka, job.hash_secret) == (replica.names, replica.kafka, replica.hash_secret)
    pattern = first(everything(), "CronJob", f"-{command}")
    [container] = template_of(pattern)["spec"]["containers"]
    assert (container["args"][0], container["resources"]) == (command, {"limits": {"memory": "1Gi"}})
    assert pattern["spec"]["suspend"]


def test_each_selector_finds_its_own_pods_alone():
    objects = render(EVERYTHING, hooks=True)
    pods = {each["metadata"]["name"]: template_of(each)["metadata"]["labels"] for each in workloads(objects)}
    selecting = [each for each in objects if "selector" in each.get("spec", {})]
    assert {each["kind"] for each in selecting} == {
        "Deployment",
        "PodDisruptionBudget",
        "PodMonitor",
        "Service",
    }
    for each in selecting:
        selector = each["spec"]["selector"].get("matchLabels", each["spec"]["selector"])
        assert [name for name in pods if selector.items() <= pods[name].items()] == [each["metadata"]["name"]]


def test_the_longest_releases_get_names_that_fit_and_differ():
    values = MINIMAL | {"serve": EVERYTHING["serve"], "scrapeAnnotations": {"enabled": True}}
    one, other = (render(values, hooks=True, release="r" * 52 + last) for last in "ab")
    assert max(len(each["metadata"]["name"]) for each in one if each["kind"] == "CronJob") <= 52
    assert len(template_of(first(one, "Deployment"))["metadata"]["labels"]["job"] + "-serve") <= 63
    assert not {each["metadata"]["name"] for each in one} & {each["metadata"]["name"] for each in other}


def test_serve_has_its_token_its_names_and_a_budget_of_its_own(parsed):
    settings = parsed(EVERYTHING, "Deployment", "-serve")
    assert (settings.listen, settings.memory, settings.top_keys) == (("0.0.0.0", 8080), 819 << 20, 10)
    assert (settings.web_token, settings.names) == ("web/token", parsed(EVERYTHING).names)
    names = {"sampler-kreservoir-serve.shop.svc", "samples.example", "*.corp.example"}
    assert names <= set(settings.allow_host)
    assert "web-token" not in {volume["name"] for volume in pod_of(everything())["volumes"]}


def test_kubernetes_expands_nothing_in_a_gauge():
    [container] = template_of(first(everything(), "Deployment", "-serve"))["spec"]["containers"]
    assert {
        "name": "KRESERVOIR_GAUGE",
        "value": '["odd=count where value:path~^/$$(HOME)$$$$"]',
    } in container["env"]


def test_the_ingress_leads_to_serve_and_its_monitor_has_the_token():
    ingress, service, monitor = (
        first(everything(), kind, "-serve") for kind in ("Ingress", "Service", "PodMonitor")
    )
    [rule] = ingress["spec"]["rules"]
    assert rule["http"]["paths"][0]["backend"]["service"] == {
        "name": service["metadata"]["name"],
        "port": {"name": "http"},
    }
    assert service["spec"]["ports"] == [{"name": "http", "port": 8000, "targetPort": "http"}]
    [endpoint] = monitor["spec"]["podMetricsEndpoints"]
    assert endpoint["authorization"] == {"credentials": {"name": "web", "key": "token"}}
    assert endpoint["relabelings"][0]["replacement"] == "shop/sampler-kreservoir-serve"
