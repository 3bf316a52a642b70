"""The API says what the commands say on standard error."""

import pytest

from kreservoir.core.privacy.hashing import Hasher
from tests.support.snapshots import HOUR, messages

ROUTES = ["snapshots?", "estimate?stat=count&", "profile?", "compare?with=k&", "windows?", "download?"]


def warnings(client, url):
    answer = client.get(f"/api/{url}")
    assert answer.status_code == 200
    is_file = url.startswith("download")
    return answer.headers.get_list("Kreservoir-Warning") if is_file else answer.json().get("warnings", [])


@pytest.mark.parametrize("route", ROUTES)
def test_a_parameter_that_is_given_twice_gets_a_warning(serve, route):
    client = serve(messages())
    assert warnings(client, f"{route}key=k") == []
    [warning] = warnings(client, f"{route}key=other&key=k")
    assert "`key` takes one value but was given 2 times" in warning


def test_filters_may_be_repeated(serve):
    assert warnings(serve(messages()), "snapshots?where=key=k&where=topic=in") == []


@pytest.mark.parametrize("route", ROUTES)
def test_an_answer_from_part_of_the_topic_says_so(serve, samples, route):
    samples.loading = True
    assert "still loading" in warnings(serve(messages()), f"{route}key=k")[0]


@pytest.mark.parametrize("route", [route for route in ROUTES if route != "windows?"])
def test_windows_that_are_open_or_reach_outside_the_range_get_warnings(serve, route):
    found = warnings(serve(messages(window=0)), f"{route}key=k&merge=true&since=1970-01-01T00:30Z")
    assert ["not final" in found[0], "taken whole" in found[1]] == [True, True]


def test_an_estimate_of_a_window_says_whether_every_key_in_it_is_final(serve):
    def final(pairs):
        return [(key, value.replace(b'"final":false', b'"final":true')) for key, value in pairs]

    client = serve(final(messages(window=0)), final(messages(window=HOUR)), messages(key=b"a", window=HOUR))
    totals = client.get("/api/estimate?stat=count&total=true").json()["items"]
    assert [item["final"] for item in totals] == [True, False]


@pytest.mark.parametrize("route", ROUTES)
def test_a_missing_key_is_answered_with_similar_ones(serve, route):
    client, url = serve(messages(key='["鍵","5"]'.encode())), f"{route}key=鍵"
    if route.startswith(("profile", "compare")):
        answer = client.get(f"/api/{url}")
        assert (answer.status_code, '["鍵","5"]' in answer.json()["error"]) == (404, True)
    else:
        [warning] = warnings(client, url)
        assert warning.replace("\\u9375", "鍵").endswith('like it: ["鍵","5"]')


def test_a_visitor_is_told_to_give_the_hash_and_not_to_set_a_secret(serve):
    [warning] = warnings(serve(messages(key=Hasher("secret")(b"k"))), "snapshots?key=k")
    assert "give a key's hash" in warning


def test_a_key_without_a_window_in_the_range_is_not_blamed_on_its_spelling(serve):
    answer = serve(messages(window=0)).get("/api/profile?key=k&since=1h")
    assert (answer.status_code, "between `since` and `until`" in answer.json()["error"]) == (404, True)


@pytest.mark.parametrize("total", ["true", "false"])
@pytest.mark.parametrize(("key_by", "is_exact"), [("value:tenant", True), ("value:owner", False)])
def test_the_snapshot_says_whether_a_group_is_a_key(serve, key_by, is_exact, total):
    client = serve(messages([{"tenant": "k"}] * 20, seen=1000, key_by=(key_by,)))
    [item] = client.get(f"/api/estimate?stat=count&by=value:tenant&total={total}").json()["items"]
    assert (item["low"] == 1000) == is_exact
