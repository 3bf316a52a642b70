"""The page of several samplers, in real Chromium. The tests fill the server's indexes themselves."""

import json
import shutil

import pytest
from playwright.sync_api import expect

from kreservoir.edges.config.values import moment
from kreservoir.edges.store.snapshot_index import TopicIndex
from kreservoir.edges.web.app import SiteOptions, serving
from kreservoir.edges.web.samples import ServedSamplers, ServedSamples
from tests.support.snapshots import messages
from tests.support.waiting import PATIENCE_S
from tests.web.shop import chromium

ODD_NAME = "platform/<img src=x onerror=alert(1)>&key=k#" + "long" * 20
NAMES = ["platform/errors", "platform/orders", ODD_NAME, *(f"platform/team-{n:02d}" for n in range(12))]

expect.set_options(timeout=PATIENCE_S * 250)


@pytest.fixture(scope="module")
def browser():
    if not shutil.which("chromium"):
        pytest.skip("chromium is not installed")
    with chromium() as browser:
        yield browser


@pytest.fixture
def served():
    """Every sampler has the key `k` and a key of its own. All their records have the same offsets."""
    topic = TopicIndex(lambda sampler: True)
    for n, name in enumerate(NAMES, 1):
        for key in (b"k", b"only-%d" % n):
            topic.add(*messages([{"from": name}] * (3 if n == 1 else 1), key, sampler=name, seen=100 * n)[0])
    return ServedSamplers(
        [ServedSamples(topic.of(it), output_topic="platform.samples") for it in NAMES], True
    )


@pytest.fixture
def page(browser, served):
    with serving(
        SiteOptions(listen=("127.0.0.1", 0), memory_bytes=512 << 20, parse_time=moment), served
    ) as url:
        page, errors = browser.new_page(base_url=url), []
        page.on("pageerror", lambda error: errors.append(str(error)))
        yield page
        page.close()
    assert errors == []


def link(page, name):
    return page.get_by_role("main").get_by_role("link", name=name, exact=True)


@pytest.mark.parametrize("name", ["platform/orders", ODD_NAME])
def test_every_view_link_and_download_follows_the_chosen_sampler(page, name):
    own_key = f"only-{NAMES.index(name) + 1}"
    page.set_viewport_size({"width": 375, "height": 700})
    page.goto("/")
    expect(page.locator("tbody a")).to_have_text(NAMES)
    assert page.evaluate("document.documentElement.scrollWidth") == 375
    link(page, name).click()
    expect(page.locator("tbody a")).to_have_text(["k", own_key])
    assert page.evaluate("document.documentElement.scrollWidth") == 375
    link(page, "k").click()
    page.reload()
    expect(page.locator("tbody td").last).to_contain_text(name[:100])
    with page.expect_download() as download:
        link(page, "JSON Lines").click()
    assert json.loads(download.value.path().read_text())["value"] == {"from": name}
    for tab, words in (
        ("Fields", name[:20]),
        ("Estimate", f"{NAMES.index(name) + 1}00"),
        ("Compare", own_key),
    ):
        link(page, tab).click()
        expect(page.locator(f".card > .{tab.lower()}")).to_contain_text(words)

    link(page, "← All keys").click()
    link(page, own_key).click()
    page.get_by_role("banner").get_by_role("link", name=name).click()
    expect(page).to_have_title(f"{name} · kreservoir")
    link(page, "← All samplers").click()
    expect(page.locator("h1")).to_have_text("Samplers")
    expect(page.locator("main img, #status img")).to_have_count(0)


def test_a_long_list_has_a_filter_which_the_address_holds(page, served):
    page.goto("/")
    expect(page.locator("tbody tr")).to_have_count(len(NAMES))
    page.keyboard.press("/")
    page.keyboard.type("ORD")
    expect(page.locator("tbody a")).to_have_text(["platform/orders"])
    link(page, "platform/orders").click()
    expect(page.locator("tbody a")).to_have_text(["k", "only-2"])
    page.go_back()
    expect(page.get_by_label("Filter samplers")).to_have_value("ORD")
    page.get_by_label("Filter samplers").fill("nothing")
    expect(page.get_by_text("No sampler matches")).to_be_visible()

    served.samplers = served.samplers[:2]
    page.goto("/")
    expect(page.locator("tbody tr")).to_have_count(2)
    expect(page.get_by_label("Filter samplers")).to_have_count(0)


def test_nothing_of_the_former_sampler_stays_while_the_next_one_loads(page):
    def go(address):
        page.evaluate(
            "it => { history.pushState(null, '', it); dispatchEvent(new Event('popstate')); }", address
        )

    page.goto("/?sampler=platform/errors&key=k")
    page.locator("tbody a").last.click()
    expect(page.locator("dialog")).to_contain_text("platform/errors")
    held = []
    page.route("**/api/status?sampler=*orders", lambda route: held.append(route))
    with page.expect_request("**/api/status?sampler=*orders"):
        go(page.url.replace("errors", "orders"))
    assert "platform/errors" not in page.locator("body").text_content()
    page.unroute_all()
    expect(page.locator("tbody td").last).to_have_text("platform/orders")
    assert "platform/errors" not in page.locator("body").text_content()


def test_a_problem_shows_only_on_its_own_sampler_and_clears_by_itself(page, served):
    page.goto("/")
    served.samplers[1].problem = "the ACL <b>Read</b> is missing"
    expect(page.locator("tbody tr").first).to_contain_text("the ACL <b>Read</b> is missing")
    expect(page.get_by_role("status")).to_be_empty()
    link(page, "platform/orders").click()
    expect(page.get_by_role("status")).to_contain_text("is missing")
    served.samplers[1].problem = None
    expect(page.get_by_role("status")).to_be_empty()


def test_a_sampler_that_goes_leaves_a_way_back_and_shows_again_when_it_returns(page, served):
    everything = served.samplers
    page.goto("/?sampler=platform/errors&key=gone")
    link(page, "See all keys").click()
    expect(page.locator("tbody a")).to_have_text(["k", "only-1"])
    served.samplers = []
    expect(page.get_by_text("This sampler is not here")).to_be_visible()
    served.samplers = everything
    expect(page.locator("tbody a")).to_have_text(["k", "only-1"])
    served.samplers = []
    link(page, "See all samplers").click()
    expect(page.get_by_text("No samplers yet")).to_be_visible()
    served.samplers = everything[:1]
    expect(page.locator("tbody a")).to_have_text(["platform/errors"])
