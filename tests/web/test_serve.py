"""The commands that serve the page: how they start, refuse to, and outlast their brokers."""

import re
import shutil
import socket
import sys
import time

import httpx
import pytest
from playwright.sync_api import expect

from tests.support.broker import Cluster
from tests.support.kafka import Kafka, unique
from tests.support.process import kreservoir
from tests.support.record import Record
from tests.support.snapshots import messages
from tests.support.waiting import PATIENCE_S, wait_for
from tests.web.shop import chromium, running


def test_mistakes_are_refused_with_their_remedy(kafka):
    serve = ("serve", "-b", kafka.bootstrap, "--name", unique())
    assert "KRESERVOIR_WEB_TOKEN" in kreservoir(*serve, "--listen=:0", status=2).stderr
    assert "does not exist" in kreservoir(*serve, "--listen=0", status=1).stderr
    with socket.create_server(("127.0.0.1", 0)) as taken:
        assert "a free port" in kreservoir(*serve, "--listen", taken.getsockname()[1], status=1).stderr
    bare = "import sys; sys.modules['fastapi'] = None; import kreservoir.__main__"
    assert "kreservoir[web]" in kreservoir(*serve, command=[sys.executable, "-c", bare], status=2).stderr


@pytest.mark.parametrize("command", ["demo", "sample"])
def test_a_file_is_shown_on_the_same_page(command, tmp_path):
    (tmp_path / "rows.csv").write_text("tenant,total\n" + "large,1\n" * 500 + "small,2\n" * 5)
    with running(tmp_path, command, tmp_path / "rows.csv", "--key-by=value:tenant", "--web") as address:
        assert "page/app.js" in httpx.get(address, trust_env=False).text
        keys = httpx.get(f"{address}api/keys", trust_env=False).json()["items"]
        assert [(each["key"], each["seen"]) for each in keys] == [("large", 500), ("small", 5)]


def test_it_outlasts_its_topic_and_then_shows_only_the_new_one(kafka, tmp_path):
    def publish(key):
        kafka.produce(kafka.create_topic(topic, 1), [Record(*message) for message in messages(key=key)])

    def get(route):
        return httpx.get(f"{address}api/{route}", trust_env=False, timeout=PATIENCE_S).json()

    def keys():
        return [each["key"] for each in get("keys")["items"]]

    topic = unique()
    publish(b"old")
    with running(tmp_path, "serve", "-b", kafka.bootstrap, "--output-topic", topic) as address:
        wait_for(keys, "the first key")
        kafka.delete_topic(topic)
        assert topic in wait_for(lambda: get("status")["problem"], "a complaint")
        assert keys() == ["old"]
        publish(b"new")
        wait_for(lambda: keys() == ["new"] and get("status")["connected"], "the new topic's key")


def test_what_retention_has_deleted_goes_when_the_topic_is_reread(kafka, tmp_path):
    def keys():
        found = httpx.get(f"{address}api/keys?sort=key", trust_env=False, timeout=PATIENCE_S).json()
        return [each["key"] for each in found["items"]]

    topic = kafka.create_topic(partitions=1)
    kafka.produce(topic, [Record(*message) for key in (b"gone", b"kept") for message in messages(key=key)])
    hasty = "from kreservoir.edges.web import follower; follower.RELOAD_S = 1; import kreservoir.__main__"
    serve = ("serve", "-b", kafka.bootstrap, "--output-topic", topic)
    with running(tmp_path, *serve, command=[sys.executable, "-c", hasty]) as address:
        wait_for(lambda: keys() == ["gone", "kept"], "both keys")
        kafka.delete_records(topic, 0, before=1)
        wait_for(lambda: keys() == ["kept"], "the deleted key to go")


def test_without_its_broker_the_page_keeps_the_last_samples_and_says_how_old_they_are(kafka_jars, tmp_path):
    if not shutil.which("chromium"):
        pytest.skip("chromium is not installed")
    with Cluster(tmp_path) as cluster, chromium() as browser:
        kafka, page = Kafka(cluster.bootstrap), browser.new_page()
        topic, banner = kafka.create_topic("s.samples", 1), page.get_by_role("status")
        with running(tmp_path, "serve", "-b", cluster.bootstrap, "--name=s") as address:
            page.goto(address)
            expect(page.get_by_text("No samples yet")).to_be_visible(timeout=PATIENCE_S * 1000)
            [(key, value)] = messages([{"a": "kept"}])
            published_at = b'"published_at":%d' % ((time.time() - 3.5 * 3600) * 1000)
            kafka.produce(topic, [Record(key, re.sub(rb'"published_at":\d+', published_at, value))])
            page.get_by_role("link", name="k", exact=True).click()
            cluster.brokers[0].kill()
            expect(banner).to_contain_text("Kafka cannot be read", timeout=PATIENCE_S * 1000)
            page.reload()
            expect(page.get_by_text("kept")).to_be_visible(timeout=PATIENCE_S * 1000)
            expect(banner).to_contain_text("published 3 h ago")
        expect(banner).to_contain_text("The server is not answering", timeout=PATIENCE_S * 1000)
        expect(page.get_by_text("kept")).to_be_visible()
