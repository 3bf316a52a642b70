"""`python -m tests.web.screenshot` makes docs/web.png, from a real sampler on a broker of its own."""

import tempfile
from contextlib import ExitStack
from pathlib import Path

from tests.support.broker import ROOT, Cluster
from tests.support.kafka import Kafka
from tests.web.shop import Shop, chromium, orders, running

VIEW = "?key=airline&tab=compare&with=megacorp"

with ExitStack() as stack:
    directory = Path(stack.enter_context(tempfile.TemporaryDirectory()))
    shop = Shop(Kafka(stack.enter_context(Cluster(directory)).bootstrap), "orders")
    shop.sample(orders(4))
    address = stack.enter_context(running(directory, "serve", *shop.flags))
    page = stack.enter_context(chromium()).new_page(viewport={"width": 1120, "height": 798})
    page.goto(address + VIEW)
    page.wait_for_selector(".tile")
    page.wait_for_selector(".pill.live")
    page.screenshot(path=ROOT / "docs/web.png")
