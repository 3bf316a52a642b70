import itertools
import time

import pytest
from hypothesis import given
from hypothesis import strategies as st

from kreservoir.edges.text.table import label_of
from kreservoir.edges.web import limits
from kreservoir.edges.web.parameters import parse_label
from tests.support.snapshots import HOUR, messages

KEYS = [None, b"", b"null", b'""', b"base64:/w==", b"\xff", b"a\nb"]


def every_page(client, route, **parameters):
    pages = [client.get(route, params=parameters).json()]
    while cursor := pages[-1]["next"]:
        pages.append(client.get(route, params=parameters | {"cursor": cursor}).json())
    return [page["items"] for page in pages]


def test_keys_come_busiest_first_a_page_at_a_time(serve):
    client = serve(*(messages(key=b"Key-%d" % n, seen=n) for n in range(1, 5)))
    pages = every_page(client, "/api/keys", limit=3, search="key", sort="seen")
    assert [[(item["key"], item["seen"], item["share"]) for item in page] for page in pages] == [
        [("Key-4", 4, 0.4), ("Key-3", 3, 0.3), ("Key-2", 2, 0.2)],
        [("Key-1", 1, 0.1)],
    ]


@given(st.sampled_from(KEYS) | st.binary() | st.text().map(str.encode) | st.text('" a').map(str.encode))
def test_a_label_is_printable_and_names_its_key(key):
    label = label_of(key)
    assert label
    assert label.isprintable()
    assert parse_label(label) == key


def test_a_label_finds_one_key_where_the_key_argument_finds_two(serve):
    client = serve(*(messages(key=key, seen=n) for n, key in enumerate(KEYS, 1)))
    for item in client.get("/api/keys").json()["items"]:
        [found] = client.get("/api/snapshots", params={"key": item["label"], "exact": True}).json()["items"]
        assert found["seen"] == item["seen"]
    assert [item["key"] for item in client.get("/api/snapshots?key=null").json()["items"]] == [None, "null"]
    assert len(sum(every_page(client, "/api/snapshots", limit=1), [])) == len(KEYS)  # noqa: RUF017


def test_a_page_can_end_among_one_snapshots_groups(serve):
    client = serve(*(messages([{"g": group} for group in "xyz"], key) for key in (b"a", b"b", b"c")))
    pages = every_page(client, "/api/estimate", stat="count", by="value:g", limit=2)
    assert [item["key"] + item["group"] for page in pages for item in page] == [
        k + g for k in "abc" for g in "xyz"
    ]


def test_empty_parameters_are_left_out(serve):
    answer = serve(messages()).get("/api/estimate?stat=count&source=&key=k&where=&by=&total=&since=&limit=")
    assert [item["estimate"] for item in answer.json()["items"]] == [1]


def test_a_profile_is_of_the_newest_window_unless_one_is_named(serve):
    client = serve(*(messages([{f"f{n}": 1}], window=n * HOUR) for n in range(3)))
    for asked, field in (("", "value:f2"), (f"&window={HOUR}", "value:f1"), ("&window=0", "value:f0")):
        assert client.get(f"/api/profile?key=k{asked}").json()["fields"][0]["source"] == field
    assert [page[0]["window"]["start"] for page in every_page(client, "/api/windows", key="k", limit=1)] == [
        2 * HOUR,
        HOUR,
        0,
    ]


@pytest.mark.parametrize(
    ("asked", "status", "parameter", "cause"),
    [
        ("keys?limit=1000000", 422, "limit", "less than or equal to 1000"),
        ("keys?sort=size", 422, "sort", "'seen' or 'key'"),
        ("keys?serach=a", 422, "serach", "no such parameter"),
        ("keys?cursor=a%ff", 400, "cursor", "`next` of a page"),
        ("snapshots?where=value:a", 400, "where", "SOURCE OP LITERAL"),
        ("snapshots?where=value:a~(", 400, "where", "RE2"),
        ("snapshots?where=value:a~" + ".{999}" * 9, 400, "where", "too complex"),
        ("snapshots?" + "where=key~a&" * 4, 400, "where", "at most 3"),
        ("estimate?stat=count&by=match:" + ".{999}" * 9, 400, "by", "too complex"),
        ("snapshots?" + "where=key=a&" * 17, 422, "where", "at most 16"),
        ("snapshots?since=soon", 400, "since", "not a time"),
        ("snapshots?since=1h&until=2h", 400, "since", "earlier than"),
        ("snapshots?window=" + "9" * 30, 422, "window", "less than"),
        ("estimate", 422, "stat", "required"),
        ("estimate?stat=mode", 400, "stat", "not a statistic"),
        ("estimate?stat=sum&source=total", 400, "source", "value:total"),
        ("estimate?stat=count&confidence=nan", 422, "confidence", "should be"),
        ("profile?key=nobody", 404, "key", "no sample"),
        ("compare?key=k", 400, "with", "name the other"),
        ("compare?key=k&with=nobody", 404, "with", "no sample"),
        ("nothing", 404, None, "openapi.json"),
    ],
)
def test_a_bad_request_gets_its_cause_as_json(serve, asked, status, parameter, cause):
    answer = serve(messages()).get(f"/api/{asked}")
    assert (answer.status_code, answer.json()["parameter"]) == (status, parameter)
    assert cause in answer.json()["error"]


def test_large_snapshots_make_short_pages_and_one_beyond_the_memory_is_refused(serve):
    large = [messages(["x" * 200_000] * 25, key) for key in (b"a", b"b")]
    assert list(map(len, every_page(serve(*large), "/api/snapshots"))) == [1, 1]
    answer = serve(memory_bytes=192 << 20).get("/api/snapshots")
    assert (answer.status_code, "--memory" in answer.json()["error"]) == (422, True)


def test_a_search_that_runs_out_of_time_goes_on_in_the_next_page_and_a_total_is_refused(serve, monkeypatch):
    client = serve(*(messages([{"n": n}], b"%02d" % n) for n in range(20)), request_s=5)
    clock = type(time)("clock")
    clock.monotonic = itertools.count().__next__
    monkeypatch.setattr(limits, "time", clock)
    pages = every_page(client, "/api/snapshots", where="value:n>=13")
    assert pages[0] == []
    assert [int(item["key"]) for page in pages for item in page] == list(range(13, 20))
    assert client.get("/api/estimate?stat=count&total=true").status_code == 422


def test_it_answers_while_it_loads_and_says_how_far_it_is(serve, samples):
    samples.loading, samples.progress = True, 0.25
    status = serve(messages(seen=7)).get("/api/status").json()
    assert (status["loading"], status["progress"], status["keys"], status["seen"]) == (True, 0.25, 1, 7)


def test_the_totals_do_not_lag_behind_the_end_of_loading(serve, samples, monkeypatch):
    monkeypatch.setattr(time, "thread_time", itertools.count(step=1000).__next__)
    samples.loading = True
    assert serve(messages(key=b"a")).get("/api/status").json()["keys"] == 1
    client = serve(messages(key=b"b"))
    samples.show(samples.index, loading=False)
    assert client.get("/api/status").json()["keys"] == 2
