"""The API and the metrics of a server that has several samplers."""

import pytest
from prometheus_client.parser import text_string_to_metric_families

from kreservoir.edges.store.snapshot_index import TopicIndex
from kreservoir.edges.web.gauges import parse_gauges
from kreservoir.edges.web.samples import ServedSamples
from tests.support.snapshots import messages, snapshot

SEEN = {"platform/errors": 111, "platform/orders": 222}
ROUTES = [
    "status?",
    "keys?",
    "windows?key=k&",
    "snapshots?",
    "estimate?stat=count&",
    "profile?key=k&",
    "compare?key=k&with=k&",
    "download?",
]


@pytest.fixture
def client(serve, served):
    topic = TopicIndex(lambda sampler: True)
    for name, seen in SEEN.items():
        topic.add(*messages([{f"n{seen}": 1}], sampler=name, seen=seen)[0])
    served.samplers = [ServedSamples(topic.of(name), output_topic="platform.samples") for name in SEEN]
    served.is_list = True
    return serve(gauges=parse_gauges(["n=count"]))


def series(client, name):
    families = text_string_to_metric_families(client.get("/metrics").text)
    return [(it.labels, it.value) for family in families for it in family.samples if it.name == name]


def test_the_samplers_are_listed_a_page_at_a_time_and_can_be_searched(client, served):
    served.samplers[1].problem, served.samplers[1].output_topic = "no ACL", "Oncall.samples"
    first = client.get("/api/samplers?limit=1").json()
    assert first["items"] == [
        {
            "name": "platform/errors",
            "output_topic": "platform.samples",
            "loading": False,
            "progress": 1,
            "problem": None,
            "keys": 1,
            "seen": 111,
            "published_at": snapshot().published_at,
        }
    ]
    for asked in (f"cursor={first['next']}", "search=ORD", "search=oncall"):
        [item] = client.get(f"/api/samplers?{asked}").json()["items"]
        assert (item["name"], item["problem"]) == ("platform/orders", "no ACL")


def test_every_route_that_reads_samples_takes_the_parameter(client):
    paths = client.get("/openapi.json").json()["paths"]
    taking = {
        path
        for path, methods in paths.items()
        if "sampler" in [each["name"] for each in methods["get"].get("parameters", [])]
    }
    assert taking == paths.keys() - {"/api/session", "/api/samplers"}
    assert taking == {f"/api/{route.partition('?')[0]}" for route in ROUTES}


@pytest.mark.parametrize("route", ROUTES[1:])
def test_a_route_answers_for_the_sampler_that_is_named(client, route):
    for name, seen in SEEN.items():
        text = client.get(f"/api/{route}sampler={name}").text
        assert [each for each in SEEN.values() if str(each) in text] == [seen]


def test_a_download_is_named_after_its_sampler(client):
    answer = client.get("/api/download?sampler=platform/orders&key=k")
    assert 'filename="platform_orders-k.jsonl"' in answer.headers["content-disposition"]


@pytest.mark.parametrize("route", ROUTES[1:])
@pytest.mark.parametrize("blank", ["", "sampler="])
def test_a_request_that_names_no_sampler_is_told_the_names(client, route, blank):
    answer = client.get(f"/api/{route}{blank}")
    assert (answer.status_code, answer.json()["parameter"]) == (400, "sampler")
    assert "'platform/errors', 'platform/orders'" in answer.json()["error"]


@pytest.mark.parametrize("route", ROUTES)
@pytest.mark.parametrize(
    ("typed", "is_near"), [("platform/ordrs", True), ("orders", True), ("platform/x", False)]
)
def test_a_mistyped_sampler_gets_a_suggestion(client, route, typed, is_near):
    answer = client.get(f"/api/{route}sampler={typed}")
    assert (answer.status_code, answer.json()["parameter"]) == (404, "sampler")
    assert ("did you mean platform/orders?" in answer.json()["error"]) == is_near


@pytest.mark.parametrize("is_list", [False, True])
def test_the_only_sampler_need_not_be_named_but_another_name_is_refused(serve, served, is_list):
    served.is_list = is_list
    client = serve(messages())
    assert client.get("/api/keys").json() == client.get("/api/keys?sampler=s").json()
    assert client.get("/api/status").json()["sampler"] == "s"
    assert client.get("/api/keys?sampler=t").status_code == 404


def test_the_status_is_of_one_sampler_or_of_all_together(client, served):
    def status(asked=""):
        answer = client.get(f"/api/status?{asked}").json()
        return [answer[member] for member in ("sampler", "samplers", "seen", "loading", "problem")]

    served.samplers[0].loading = True
    assert status() == [None, 2, 333, True, None]
    assert "warnings" not in client.get("/api/keys?sampler=platform/orders").json()
    version = client.get("/api/status").json()["version"]
    served.samplers[0].problem = "no ACL"
    assert status() == [None, 2, 333, False, "no ACL"]
    assert status("sampler=platform/errors") == ["platform/errors", 1, 111, True, "no ACL"]
    assert status("sampler=platform/orders") == ["platform/orders", 1, 222, False, None]
    assert client.get("/api/status").json()["version"] != version


def test_a_deployment_without_samplers_still_answers(client, served):
    served.samplers = []
    assert client.get("/api/status").json()["samplers"] == 0
    assert "has no samplers" in client.get("/api/keys").json()["error"]


def test_the_metrics_name_their_sampler_and_go_with_it(client, served):
    def counts():
        return {labels["sampler"]: value for labels, value in series(client, "kreservoir_estimate")}

    served.samplers[0].problem = "no ACL"
    assert counts() == SEEN
    assert series(client, "kreservoir_serve_connected") == [
        ({"sampler": "platform/errors"}, 0),
        ({"sampler": "platform/orders"}, 1),
    ]
    for name in ("kreservoir_estimate_reliable", "kreservoir_estimate_age_seconds"):
        assert [labels["sampler"] for labels, _ in series(client, name)] == list(SEEN)
    served.samplers = served.samplers[1:]
    assert counts() == {"platform/orders": 222}


def test_a_plain_samplers_metrics_have_no_such_label(serve):
    text = serve(messages(), gauges=parse_gauges(["n=count"])).get("/metrics").text
    assert "kreservoir_serve_connected 1.0" in text
    assert 'kreservoir_estimate{bound="low",key="",name="n"} 1.0' in text
    assert "sampler=" not in text
