"""The page of a sample of Kafka Connect envelopes, in real Chromium."""

import csv
import shutil

import pytest
from playwright.sync_api import expect

from tests.support.connect import DAY, ORDER, envelope, order
from tests.support.waiting import PATIENCE_S
from tests.web.shop import chromium, running

expect.set_options(timeout=PATIENCE_S * 250)


@pytest.mark.skipif(not shutil.which("chromium"), reason="chromium is not installed")
def test_the_records_the_fields_and_the_download_show_the_same_values(tmp_path):
    rows = [order(day=DAY + n % 2, total=(1250 + 100 * n).to_bytes(2)) for n in range(20)]
    (file := tmp_path / "orders.jsonl").write_bytes(b"\n".join(envelope(ORDER, row) for row in rows))
    with (
        running(tmp_path, "sample", file, "--key-by=value:payload.name", "--web") as address,
        chromium() as browser,
    ):
        page = browser.new_page()
        page.goto(address)
        page.get_by_role("link", name="ann").click()
        expect(page.get_by_role("row").filter(has_text="12.50")).to_contain_text("2024-02-29T12:00:00")
        expect(page.get_by_role("columnheader").nth(2)).to_contain_text("payload.")
        with page.expect_download() as download:
            page.get_by_role("link", name="CSV").click()
        table = csv.DictReader(download.value.path().read_text().splitlines())
        assert ("12.50", "2024-02-29") in [
            (it["value.payload.total"], it["value.payload.day"]) for it in table
        ]

        page.get_by_role("link", name="Fields", exact=True).click()
        expect(page.locator("[data-id='value:payload.total']")).to_contain_text("median 21.5")
        page.get_by_role("link", name="2024-03-01").click()
        expect(page.get_by_text("10 sampled records match.")).to_be_visible()
