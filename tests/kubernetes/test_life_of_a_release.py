"""One sampler, from format 1 to its uninstall, under traffic. Each test goes on from the one before."""

import json
import re
import time
import urllib.error
import urllib.request

import pytest

from tests.kubernetes.broker import TENANTS
from tests.kubernetes.namespace import SLOW_S, image
from tests.kubernetes.prometheus import SECONDS_A_MINUTE, Prometheus
from tests.kubernetes.release import Release, image_values
from tests.support.audit import Incomplete, audit
from tests.support.oracle import Rules
from tests.support.release import release as released
from tests.support.waiting import wait_for

HTTP = urllib.request.build_opener(urllib.request.ProxyHandler({}))
ADDRESS = re.compile(rb"\d+@example\.com")
FIXED_FOR_A_NAME = {"settings": {"keyBy": "value:total"}}


@pytest.fixture(scope="module")
def release(namespace, values):
    return Release(namespace, "sampler", values)


@pytest.fixture(scope="module")
def fresh(namespace, values):
    """A second sampler, for what only a first install shows, and for what destroys."""
    return Release(namespace, "fresh", values)


@pytest.fixture(scope="module")
def prometheus(release):
    return Prometheus(release)


@pytest.fixture
def exact(kafka, traffic):
    """Audits every snapshot so far, once they cover the input. Addresses are left out of the comparison."""

    def masked(records):
        return [
            each._replace(value=each.value and ADDRESS.sub(b"[redacted]", each.value)) for each in records
        ]

    def attempt(sampler):
        try:
            output = list(without_the_sweep(masked(kafka.read(f"{sampler}.samples"))))
            return audit(Rules(sampler, size=10), masked(kafka.read("orders")), output)
        except Incomplete:
            return None

    def exact(release):
        with traffic.paused():
            history = wait_for(lambda: attempt(release.sampler), "exact snapshots", SLOW_S, every_s=2)
        assert {key for key, _ in history} == set(TENANTS)
        return history

    return exact


def without_the_sweep(output):
    """A sweep may publish a key once more with nothing new but its masks, which the audit would refuse."""
    previous, repeated = {}, set()
    for message in output:
        snapshot = json.loads(message.value)
        content = snapshot["seen"], snapshot["records"]
        if previous.get(message.key) == content and message.key not in repeated:
            repeated.add(message.key)
            continue
        previous[message.key] = content
        sequence = b'"sequence":%d' % (snapshot["sequence"] - (message.key in repeated))
        yield message._replace(value=re.sub(rb'"sequence":\d+', sequence, message.value))


def latest(kafka, release):
    """The output topic, as compaction would leave it."""
    messages = {record.key: record.value for record in kafka.read(f"{release.sampler}.samples")}
    return [value for value in messages.values() if value]


def wait_for_alerts(prometheus, *names):
    try:
        wait_for(lambda: prometheus.firing() == set(names), f"the alerts {names}", SLOW_S, every_s=1)
    except TimeoutError as error:
        pytest.fail(f"{error}, but these fire: {prometheus.firing()}")


def test_the_namespace_refuses_a_pod_that_is_not_restricted(namespace):
    status, output = namespace.attempt("kubectl", "run", "unconfined", f"--image={image('IMAGE')}")
    assert status
    assert 'violates PodSecurity "restricted' in output


@pytest.mark.parametrize(
    ("mistake", "complaint"),
    [
        ({"settings": {"size": "many"}}, "/settings/size"),
        ({"kafka": {"sasl": {"secretName": "absent"}}}, "The Secret absent is missing"),
        ({"kafka": {"sasl": {"secretName": "wrong"}}}, "Invalid username or password"),
    ],
    ids=["a wrong value", "a missing Secret", "a wrong password"],
)
def test_helm_refuses_an_install_and_says_why(namespace, fresh, mistake, complaint):
    if "password" in complaint:
        namespace.create("Secret", "wrong", stringData={"password": "not-the-one"})
    output = fresh.attempt(mistake, succeeds=False)
    assert complaint in output
    assert "not-the-one" not in output
    assert f"Deployment/{fresh.name}-kreservoir" not in fresh.objects()
    fresh.helm("uninstall", "--ignore-not-found")


def test_a_first_install_samples_exactly(namespace, fresh, exact):
    namespace.create("Secret", "hashing", stringData={"secret": "0123456789abcdef" * 2})
    fresh.apply({"hashSecret": {"secretName": "hashing"}})
    exact(fresh)


def test_the_first_config_map_outlives_a_failed_rollout_to_an_image_that_is_not_there(fresh):
    broken = {"image": {"tag": "absent", "pullPolicy": "Never"}, "settings": {"interval": "3s"}}
    fresh.attempt(broken, "--no-hooks", succeeds=True)
    fresh.replace_a_pod()
    fresh.helm("rollback")
    fresh.settle()


def test_the_forget_job_erases_a_key_and_leaves_no_trace_of_it(namespace, fresh, kafka):
    fresh.job("forget", "--yes", "--key", "tenant-3")
    keys = {json.loads(each)["key"].encode() for each in latest(kafka, fresh)}
    assert keys == set(TENANTS) - {b"tenant-3"}
    assert "tenant-3" not in json.dumps(namespace.get("jobs,pods"))


def test_the_reset_job_is_refused_until_the_sampler_has_stopped(fresh, kafka):
    assert "running" in fresh.job("reset", "--yes", status=1)
    fresh.apply({"replicas": 0})
    fresh.job("reset", "--yes")
    assert {topic for topic in kafka.topics() if topic.startswith(fresh.sampler)} <= {
        f"{fresh.sampler}.samples"
    }
    fresh.helm("uninstall")
    wait_for(lambda: not fresh.objects(), "the release's objects to go")


def test_format_1_is_upgraded_with_its_own_values(release, exact):
    old = image_values(image("FORMAT_1_IMAGE")) | {"replicas": 2}
    release.apply(old, chart=released(1).tree / "deploy/helm/kreservoir")
    exact(release)
    release.apply(image_values(image("IMAGE")))
    assert "ConfigMap/sampler-kreservoir" in release.objects()
    exact(release)


@pytest.mark.parametrize("replicas", [1, 3, 2])
def test_it_scales_and_prometheus_finds_each_pod_by_annotation(release, prometheus, exact, replicas):
    release.apply({"replicas": replicas})
    up = f'up{{job="{release.sampler}-kreservoir"}} == 1'
    wait_for(lambda: prometheus.labels("pod", up) == release.ready(), "the targets", every_s=1)
    exact(release)


def test_no_alert_fires_while_all_is_well(prometheus):
    longest_s = 30 * SECONDS_A_MINUTE
    time.sleep(longest_s)
    assert prometheus.firing(within=f"{longest_s // 2}s") == set()
    assert prometheus.firing(pace="", within="1h") == set()


def test_a_refused_upgrade_touches_nothing(release):
    pods = release.ready()
    output = release.attempt(FIXED_FOR_A_NAME, succeeds=False)
    assert "--key-by" in output
    assert "Nothing was changed" in output
    assert set(release.pods()) == pods
    release.replace_a_pod()
    release.settle()


def test_without_the_hook_the_rollout_sticks_alerts_fire_and_old_pods_still_restart(release, prometheus):
    release.apply({"settings": {"interval": "3s"}})
    good = release.revision()
    release.attempt(FIXED_FOR_A_NAME, "--no-hooks", succeeds=True)
    wait_for_alerts(prometheus, "RolloutStuck", "ReplicaDown")
    release.replace_a_pod()
    assert len(release.ready()) == 2
    release.helm("rollback", good)
    release.settle()
    wait_for_alerts(prometheus)


def test_a_pod_that_is_killed_is_replaced(release, exact):
    release.replace_a_pod("--grace-period=0", "--force")
    release.settle()
    exact(release)


def test_after_kubectl_scale_the_documented_flag_gives_helm_the_count_back(namespace, release):
    namespace.kubectl("scale", release.deployment, "--replicas=1")
    release.apply({}, "--force-conflicts")


def test_a_redaction_is_added_in_place(release, kafka, exact):
    assert all(map(ADDRESS.search, latest(kafka, release)))
    release.apply({"settings": {"redact": ["value:email"]}})
    wait_for(lambda: not any(map(ADDRESS.search, latest(kafka, release))), "the sweep", every_s=2)
    exact(release)


def test_a_rollback_to_less_redaction_is_refused_and_touches_nothing(release):
    pods = release.ready()
    output = release.helm("rollback", succeeds=False)
    assert "--redact" in output
    assert set(release.pods()) == pods
    release.helm("rollback")
    release.replace_a_pod()
    release.settle()


def test_a_rollback_to_format_1_sticks_and_leaves_the_pods_healthy(release):
    good = release.revision()
    release.helm("rollback", 1)

    def log_fatal():
        statuses = [
            each for pod in release.pods().values() for each in pod["status"].get("containerStatuses", ())
        ]
        return [
            each["lastState"]
            for each in statuses
            if image("FORMAT_1_IMAGE") in each["image"] and each["restartCount"]
        ]

    wait_for(log_fatal, "the pod of format 1 to exit", every_s=1)
    release.replace_a_pod()
    release.helm("rollback", good)
    release.settle()


@pytest.mark.parametrize(("command", "words"), [("check", "it exists"), ("verify", "equal the input")])
def test_a_job_is_made_from_its_cron_job(namespace, release, command, words):
    namespace.kubectl("create", "job", command, f"--from=cronjob/sampler-kreservoir-{command}")
    [ending] = wait_for(
        lambda: [
            job["status"]
            for job in namespace.get("jobs")
            if job["metadata"]["name"] == command and job["status"].keys() & {"succeeded", "failed"}
        ],
        "the Job",
        SLOW_S,
        every_s=1,
    )
    log = namespace.kubectl("logs", f"job/{command}")
    assert ending.get("succeeded"), log
    assert words in log
    namespace.kubectl("delete", "job", command)


def test_serve_answers_through_its_service_to_the_token_alone(namespace, release):
    token = "a-token-of-the-tests-own-making"
    namespace.create("Secret", "web", stringData={"token": token})
    release.apply({"serve": {"enabled": True, "token": {"secretName": "web"}}})
    namespace.kubectl("rollout", "status", f"{release.deployment}-serve", f"--timeout={SLOW_S}s")
    with namespace.forward("service/sampler-kreservoir-serve", "http") as address:

        def get(path, token=token):
            headers = {
                "Authorization": f"Bearer {token}",
                "Host": f"sampler-kreservoir-serve.{namespace.name}.svc",
            }
            with HTTP.open(
                urllib.request.Request(f"http://{address}{path}", headers=headers), timeout=30
            ) as answer:
                return answer.read().decode()

        def keys():
            return {item["key"].encode() for item in json.loads(get("/api/keys"))["items"]}

        wait_for(lambda: keys() == set(TENANTS), "every key", every_s=1)
        wait_for(lambda: 'name="records"' in get("/metrics"), "the default gauge", every_s=1)
        with pytest.raises(urllib.error.HTTPError, match="401"):
            get("/api/keys", token="another")


def test_every_snapshot_is_exact_at_the_end(release, kafka, exact, capsys):
    history = exact(release)
    assert not any(map(ADDRESS.search, latest(kafka, release)))
    with capsys.disabled():
        records = sum(snapshots[-1]["seen"] for snapshots in history.values())
        print(f" {sum(map(len, history.values())):,} snapshots of {records:,} records ", end="")


def test_the_right_alert_fires_for_a_stopped_sampler(release, prometheus):
    wait_for_alerts(prometheus)
    release.apply({"replicas": 0})
    wait_for_alerts(prometheus, "Down")


def test_uninstall_leaves_nothing_in_the_namespace_and_everything_in_kafka(release, kafka):
    assert sum(name.startswith("ConfigMap/") for name in release.objects()) > 3
    release.helm("uninstall")
    wait_for(lambda: not release.objects(), "the release's objects to go")
    assert len(latest(kafka, release)) == len(TENANTS)
