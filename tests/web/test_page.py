"""The page in real Chromium, and the API beside the commands: one sampler, one server and one browser."""

import csv
import io
import json
import shutil

import httpx
import pyarrow.parquet
import pytest
from playwright.sync_api import expect

from tests.support.process import kreservoir
from tests.support.record import Record
from tests.support.waiting import PATIENCE_S, wait_for
from tests.web.shop import HOUR, START, Shop, chromium, orders, running

TOKEN = "a-token-for-the-tests"
MARKUP = "<img src=x onerror=alert(1)>"
ODD_KEYS = {
    MARKUP.encode(): MARKUP,
    b"a/../b%2F?c#d&e +": "a/../b%2F?c#d&e +",
    "🐝 hive".encode(): "🐝 hive",
    b"\xff\x00\xfe": "/wD+base64",
    b"9223372036854775807": "9223372036854775807",
    b"null": "null",
    None: "nullno key",
    b"": '""empty',
}
"""Each, and the text that the page has for it. A tag follows what could pass for other text."""
ODD_VALUE = '{"n":%d,"id":9223372036854775807,"price":1.10,"10":"=1+1","2":"%s","__proto__":"100%%25 / 🐝"}'
LAST_HOUR = START + 2 * HOUR

expect.set_options(timeout=PATIENCE_S * 250)


@pytest.fixture(scope="module")
def shop(kafka):
    shop = Shop(kafka)
    odd = [Record(key, (ODD_VALUE % (n, MARKUP)).encode(), (), LAST_HOUR) for n, key in enumerate(ODD_KEYS)]
    crowd = [Record(b"tenant-%d" % n, b"{}", (), LAST_HOUR) for n in range(60) for _ in range(3)]
    rare = [Record(b"zz-beekeeper", value, (), LAST_HOUR) for value in (b"\xff\xfe", None)]
    shop.sample([*orders(3, {"megacorp": 400, "airline": 150}), *odd, *crowd, *rare])
    return shop


@pytest.fixture(scope="module")
def api(shop, tmp_path_factory):
    flags = ("--gauge", "errors=count where value:status>=500", "--top-keys=2")
    directory, env = tmp_path_factory.mktemp("web"), {"KRESERVOIR_WEB_TOKEN": TOKEN}
    with (
        running(directory, "serve", *shop.flags, *flags, env=env) as address,
        httpx.Client(
            base_url=address,
            headers={"Authorization": f"Bearer {TOKEN}"},
            trust_env=False,
            timeout=PATIENCE_S,
        ) as client,
    ):
        wait_for(lambda: not client.get("api/status").json()["loading"], "the server to load")
        yield client


@pytest.fixture(scope="module")
def context(api):
    """A browser that has signed in, once."""
    if not shutil.which("chromium"):
        pytest.skip("chromium is not installed")
    with chromium() as browser:
        context = browser.new_context(
            base_url=str(api.base_url), permissions=["clipboard-read", "clipboard-write"]
        )
        page = context.new_page()
        page.goto("/")
        for token, then in (("wrong", "That is not this server's token."), (TOKEN, "megacorp")):
            page.get_by_label("Token").fill(token)
            page.keyboard.press("Enter")
            expect(page.get_by_text(then)).to_be_visible()
        page.close()
        yield context


@pytest.fixture
def page(context, api):
    page, complaints = context.new_page(), []
    page.on("console", lambda line: complaints.append(line.text) if line.type == "error" else None)
    page.on("pageerror", lambda error: complaints.append(str(error)))
    page.on("request", lambda it: it.url.startswith(str(api.base_url)) or complaints.append(it.url))
    page.complaints = complaints
    yield page
    page.close()
    assert complaints == []


def downloaded(page, name):
    with page.expect_download() as download:
        page.get_by_role("link", name=name).click()
    return download.value.path().read_bytes()


def test_the_api_answers_as_the_commands_do(shop, api):
    def every_page(route, **parameters):
        pages = [api.get(route, params=parameters | {"limit": 7}).json()]
        while cursor := pages[-1]["next"]:
            pages.append(api.get(route, params=parameters | {"limit": 7, "cursor": cursor}).json())
        return [item for each in pages for item in each["items"]]

    where = "value:status>=500"
    for route, parameters, command in (
        ("snapshots", {}, ["show"]),
        ("snapshots", {"key": "airline", "since": START + HOUR, "merge": True, "where": where},
         ["show", "airline", "--since", START + HOUR, "--merge", "--where", where]),
        ("estimate", {"stat": "mean", "source": "value:ms", "by": "value:country"},
         ["estimate", "mean", "value:ms", "--by=value:country"]),
        ("estimate", {"stat": "p90", "source": "value:ms", "where": where, "total": True},
         ["estimate", "p90", "value:ms", "--where", where, "--total"]),
    ):  # fmt: skip
        printed = list(map(json.loads, kreservoir(*command, *shop.flags).stdout.splitlines()))
        assert printed
        assert every_page(f"api/{route}", **parameters) == printed
    assert 'kreservoir_estimate{bound="high",key="megacorp",name="errors"}' in api.get("metrics").text


def test_a_rare_key_is_found_by_keyboard_and_its_records_open(page, shop):
    page.goto("/")
    expect(page.locator("tbody tr").first).to_contain_text("megacorp")
    expect(page.get_by_text("zz-beekeeper")).to_have_count(0)
    page.keyboard.press("/")
    page.keyboard.type("BEEK")
    expect(page.locator("tbody tr")).to_have_count(1)
    page.get_by_role("link", name="zz-beekeeper").press("Enter")
    page.locator("tbody tr", has_text="base64").get_by_role("link").press("Enter")
    expect(page.locator("dialog pre").first).to_have_text("//4=")
    page.reload()  # The address holds the open record.
    page.locator("dialog .details div", has_text="Topic").get_by_role("button").click()
    assert page.evaluate("navigator.clipboard.readText()") == shop.topic
    page.keyboard.press("Escape")
    expect(page.locator("dialog")).to_have_count(0)


def test_odd_keys_and_values_show_unchanged(page):
    page.goto("/?rows=100")
    links = page.locator(".keys tbody a")
    expect(links.first).to_be_visible()
    names = links.all_text_contents()
    for n, name in enumerate(ODD_KEYS.values()):
        if n:
            page.go_back()
        links.nth(names.index(name)).click()
        expect(page.locator("h1")).to_have_text(name)
        cells = page.locator("tbody td").all_text_contents()[2:]
        assert cells == [str(n), "9223372036854775807", "1.10", "=1+1", MARKUP, "100%25 / 🐝"]
    assert page.locator("th").all_text_contents()[2:] == ["n", "id", "price", "10", "2", "__proto__"]
    assert b",'=1+1," in downloaded(page, "CSV")
    page.locator("tbody a").click()
    expect(page.locator("dialog pre").first).to_contain_text('"id": 9223372036854775807,')
    expect(page.locator("main img")).to_have_count(0)


def test_a_filter_narrows_the_table_and_its_downloads(page, api):
    page.goto("/?key=airline")
    box = page.get_by_role("textbox", name="Filter")
    box.fill("status>=500")
    box.press("Enter")
    expect(page.get_by_role("alert")).to_contain_text("Did you mean 'value:status'?")
    expect(box).to_have_value("status>=500")
    assert "400" in page.complaints.pop()  # The browser's own note of the refusal.

    box.fill("value:status>=500")
    box.press("Enter")
    [whole] = api.get("api/snapshots", params={"key": "airline", "window": LAST_HOUR}).json()["items"]
    ids = [record["value"]["id"] for record in whole["records"] if record["value"]["status"] >= 500]
    expect(page.locator("tbody td:nth-child(3)")).to_have_text(list(map(str, ids)))
    assert [json.loads(line)["value"]["id"] for line in downloaded(page, "JSON Lines").splitlines()] == ids
    assert [
        int(row["value.id"]) for row in csv.DictReader(io.StringIO(downloaded(page, "CSV").decode()))
    ] == ids
    assert pyarrow.parquet.read_table(io.BytesIO(downloaded(page, "Parquet")))["value.id"].to_pylist() == ids


def test_fields_times_and_comparisons_show_what_was_planted(page):
    page.set_viewport_size({"width": 375, "height": 700})
    page.goto("/?key=airline")
    for tab, shown, words in (
        ("Fields", ".tile:has-text('value:payment.method') .label >> nth=0", "card"),
        ("Over time", ".chart circle >> nth=2", "11:00 – 12:00: 200 (exact)"),  # noqa: RUF001
        ("Compare", ".tile:has-text('value:status')", "p < 0.001"),
    ):
        page.get_by_role("link", name=tab).click()
        expect(page.locator(shown)).to_contain_text(words)
        assert page.evaluate("document.documentElement.scrollWidth") == 375
    page.get_by_label("With another key").fill("megacorp")
    page.keyboard.press("Enter")
    expect(page.locator(".legend")).to_contain_text("megacorp")
    expect(page.locator(".alike")).to_contain_text("header:client")
    expect(page.locator(".tile", has_text="value:status")).to_be_visible()


def test_the_list_updates_live_and_keeps_the_readers_place(page, shop, api):
    page.goto("/")
    row = page.locator("tbody tr[data-id=tenant-40]")
    row.get_by_role("link").focus()
    place = row.bounding_box()["y"]
    shop.sample([Record(b"tenant-40", b"{}", (), LAST_HOUR + HOUR - 1)] * 5000)
    expect(row).to_contain_text("5,003")
    expect(row.get_by_role("link")).to_be_focused()
    assert row.bounding_box()["y"] == place
    page.reload()
    expect(page.locator("tbody tr").first).to_contain_text("tenant-40")
