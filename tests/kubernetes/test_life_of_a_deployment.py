"""Samplers come and go in one release, under traffic. Each test goes on from the one before."""

import json
import time
import urllib.request

import pytest

from tests.kubernetes.broker import TENANTS
from tests.kubernetes.namespace import SLOW_S
from tests.kubernetes.prometheus import SECONDS_A_MINUTE, Prometheus
from tests.kubernetes.release import Release
from tests.support.audit import Incomplete, audit
from tests.support.oracle import Rules
from tests.support.waiting import wait_for

HTTP = urllib.request.build_opener(urllib.request.ProxyHandler({}))
TOKEN = "a-token-of-the-tests-own-making"

SAMPLERS = {
    "orders": {},
    "large.v2": {"where": ["value:total>=250"], "size": 5, "outputTopic": "large.samples"},
    "cheap": {"where": ["value:total<100"], "keyBy": "none"},
}
RULES = {
    "orders": Rules("platform/orders", size=10),
    "large.v2": Rules("platform/large.v2", size=5, where=("value:total>=250",)),
    "cheap": Rules("platform/cheap", size=10, where=("value:total<100",), key_by=("none",)),
    "added": Rules("platform/added", size=3, weight_by="value:total"),
}
KEPT = ("orders", "large.v2", "added")


@pytest.fixture(scope="module")
def release(namespace, values):
    namespace.create("Secret", "web", stringData={"token": TOKEN})
    namespace.create("Secret", "hashing", stringData={"secret": "0123456789abcdef" * 2})
    own = {
        "name": "platform",
        "samplers": SAMPLERS,
        "replicas": 2,
        "hashSecret": {"secretName": "hashing"},
        "serve": {"enabled": True, "token": {"secretName": "web"}},
    }
    return Release(namespace, "platform", values | own)


@pytest.fixture(scope="module")
def prometheus(release):
    return Prometheus(release)


def output_of(kafka, sampler):
    messages = kafka.read(SAMPLERS.get(sampler, {}).get("outputTopic", "platform.samples"))
    return [each for each in messages if json.loads(each.key)["sampler"] == RULES[sampler].name]


@pytest.fixture
def exact(kafka, traffic):
    """Audits every snapshot so far of each sampler, once they cover the input from its very beginning."""

    def attempt(sampler):
        try:
            return audit(RULES[sampler], kafka.read("orders"), output_of(kafka, sampler))
        except Incomplete:
            return None

    def exact(*samplers):
        with traffic.paused():
            histories = [
                wait_for(lambda each=each: attempt(each), f"exact snapshots of {each}", SLOW_S, every_s=2)
                for each in samplers
            ]
        snapshots = [snapshot for history in histories for each in history.values() for snapshot in each]
        assert [each["gaps"] for each in snapshots if each["gaps"]] == []
        return snapshots

    return exact


def states(release):
    lines = release.job("list", "--format", "json", "--log-level", "error").splitlines()
    return {row["name"].removeprefix("platform/"): row["state"] for row in map(json.loads, lines)}


def test_an_install_runs_every_sampler_exactly(release, exact):
    release.apply({})
    exact(*SAMPLERS)
    assert states(release) == dict.fromkeys(SAMPLERS, "running")


def test_a_wrong_sampler_is_refused_by_name_and_touches_nothing(release):
    pods = release.ready()
    output = release.attempt({"samplers": {"cheap": {"keyBy": "value:total"}}}, succeeds=False)
    assert "platform/cheap" in output
    assert "Nothing was changed" in output
    assert set(release.pods()) == pods


def test_a_sampler_is_added_and_reads_the_backlog(release, prometheus, exact):
    before = release.ready()
    release.reuse("--set", "samplers.added.size=3", "--set", "samplers.added.weightBy=value:total")
    assert not before & release.ready()
    exact(*RULES)
    reading = "rate(kreservoir_records_consumed_total[20s]) > 0"
    names = {each.name for each in RULES.values()}
    wait_for(lambda: prometheus.labels("sampler", reading) == names, "each sampler's rate", every_s=1)


def test_old_pods_keep_their_file_through_a_failed_rollout(release):
    good = release.revision()
    release.attempt({"samplers": {"cheap": {"keyBy": "vale:total"}}}, "--no-hooks", succeeds=True)
    release.replace_a_pod()
    release.helm("rollback", good)
    release.settle()


def test_reset_is_refused_while_the_sampler_is_in_the_file(release):
    assert "platform/cheap" in release.job("reset", "--yes", "--name", "platform/cheap", status=1)
    assert states(release) == dict.fromkeys(RULES, "running")


def test_a_sampler_is_removed_and_keeps_its_state(release, kafka, prometheus, exact):
    release.reuse("--set", "samplers.cheap=null")
    exact(*KEPT)
    assert states(release) == dict.fromkeys(KEPT, "running") | {"cheap": "removed"}
    removed = 'kreservoir_sampler_state{state="removed"} == 1'
    wait_for(lambda: prometheus.labels("sampler", removed) == {"platform/cheap"}, "its state", every_s=1)
    # What it has published is exact, but it has stopped reading.
    with pytest.raises(Incomplete, match="leaves out"):
        audit(RULES["cheap"], kafka.read("orders"), output_of(kafka, "cheap"))
    shown = release.job("show", "--name", "platform/cheap", "--log-level", "error")
    assert len(json.loads(shown)["records"]) == RULES["cheap"].size


def test_no_alert_fires_for_a_removed_sampler(prometheus):
    wait_for(lambda: not prometheus.firing(), "the alerts of the rollouts to clear", SLOW_S, every_s=1)
    quiet_s = 15 * SECONDS_A_MINUTE
    time.sleep(quiet_s)
    assert prometheus.firing(within=f"{quiet_s}s") == set()


def test_the_removed_sampler_is_reset_while_the_others_run(release, kafka, exact):
    def containers():
        return {name: pod["status"]["containerStatuses"] for name, pod in release.pods().items()}

    before = containers()
    release.job("reset", "--yes", "--name", "platform/cheap")
    assert states(release) == dict.fromkeys(KEPT, "running")
    assert set({each.key: each.value for each in output_of(kafka, "cheap")}.values()) == {None}
    exact(*KEPT)
    assert containers() == before


def test_serve_lists_the_samplers_and_answers_for_each(namespace, release):
    namespace.kubectl("rollout", "status", f"{release.deployment}-serve", f"--timeout={SLOW_S}s")
    with namespace.forward("service/platform-kreservoir-serve", "http") as address:

        def get(path):
            request = urllib.request.Request(f"http://{address}{path}")
            request.add_header("Authorization", f"Bearer {TOKEN}")
            with HTTP.open(request, timeout=30) as answer:
                return answer.read().decode()

        def keys(name):
            return {item["key"].encode() for item in json.loads(get(f"/api/keys?sampler={name}"))["items"]}

        for name in (RULES[each].name for each in KEPT):
            assert name in get("/api/samplers")
            wait_for(lambda name=name: keys(name) == set(TENANTS), f"the keys of {name}", every_s=1)
            wait_for(lambda name=name: f'sampler="{name}"' in get("/metrics"), "its gauge", every_s=1)


def test_every_snapshot_is_exact_at_the_end(release, exact, capsys):
    snapshots = exact(*KEPT)
    release.job("verify")
    with capsys.disabled():
        print(f" {len(snapshots):,} snapshots ", end="")


def test_the_forget_job_erases_a_key_from_one_sampler_alone(release, kafka, exact):
    release.job("forget", "--yes", "--name", "platform/added", "--key", "tenant-3")
    latest = {each.key: each.value for each in output_of(kafka, "added")}
    keys = {json.loads(value)["key"].encode() for value in latest.values() if value}
    assert keys == set(TENANTS) - {b"tenant-3"}
    exact("orders", "large.v2")


def test_uninstall_leaves_no_file_of_samplers_behind(namespace, release):
    assert sum("samplers.toml" in each["data"] for each in namespace.get("configmaps")) == 4
    release.helm("uninstall")
    wait_for(lambda: not release.objects(), "the release's objects to go")
