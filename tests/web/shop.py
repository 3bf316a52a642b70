"""Made-up orders of a shop's tenants, and `kreservoir serve` over a sampler of them."""

import json
import math
import random
import re
import shutil
import subprocess
from contextlib import contextmanager

from tests.support.kafka import unique
from tests.support.process import COMMAND, environment, kreservoir
from tests.support.record import Record
from tests.support.waiting import wait_for

HOUR = 3_600_000
START = 1_772_355_600_000
"""2026-03-01T09:00Z."""
TENANTS = {"megacorp": 900, "bigbox": 420, "airline": 260, "grocer": 150, "bookshop": 40, "florist": 9}
"""Orders in an average hour."""


def orders(hours, tenants=TENANTS):
    """In time order. From its third hour on, the airline's card payments often fail, and slowly."""
    rng = random.Random(0)
    for hour in range(hours):
        for tenant, rate in tenants.items():
            for _ in range(round(rate * (1 + 0.4 * math.sin(hour / 2)))):
                failed = rng.random() < (0.45 if tenant == "airline" and hour >= 2 else 0.03)
                order = {
                    "id": rng.randrange(2**62, 2**63),
                    "status": 502 if failed else rng.choices([200, 404], [19, 1])[0],
                    "ms": round(rng.lognormvariate(6.5 if failed else 4, 0.6)),
                    "total": round(rng.lognormvariate(3.6, 0.5), 2),
                    "payment": {"method": "card" if failed else rng.choice(["card", "invoice", "wallet"])},
                    "country": rng.choices(["DE", "US", "FR", "JP", "BR"], [5, 4, 3, 2, 1])[0],
                    **({"coupon": rng.choice(["SPRING", "WELCOME"])} if rng.random() < 0.3 else {}),
                }
                at = START + hour * HOUR + rng.randrange(HOUR)
                yield Record(tenant.encode(), json.dumps(order).encode(), (("client", b"web"),), at)


class Shop:
    def __init__(self, kafka, name=None):
        self.kafka, self.name, self.topic = kafka, name or unique("orders"), kafka.create_topic(partitions=1)
        self.flags = ("-b", kafka.bootstrap, "--name", self.name)

    def sample(self, records):
        self.kafka.produce(self.topic, sorted(records, key=lambda record: record.timestamp))
        own = ("-t", self.topic, "--window=1h", "--shards=2", "--listen=127.0.0.1:0")
        kreservoir("run", "-e", *self.flags, *own)


@contextmanager
def running(directory, *arguments, env=None, command=COMMAND):
    """A command that serves the page, and the page's address. SIGTERM must end it quietly."""
    log = directory / f"{unique('web')}.log"
    with log.open("wb") as out:
        argv = [*command, *map(str, arguments), "--listen=127.0.0.1:0"]
        process = subprocess.Popen(argv, env=environment(env), stdout=subprocess.DEVNULL, stderr=out)

    def announced():
        assert process.poll() is None, log.read_text()
        return re.search(r"(?:samples on|stays at) (http://[\d.:]+/)", log.read_text())

    try:
        yield wait_for(announced, "the page's address", every_s=0.05)[1]
        process.terminate()
        assert process.wait(60) == 0, log.read_text()
        assert "Traceback" not in log.read_text(), log.read_text()
    finally:
        process.kill()
        process.wait()


@contextmanager
def chromium():
    from playwright.sync_api import sync_playwright

    quiet = [
        "--disable-background-networking",
        "--disable-component-update",
        "--disable-sync",
        "--disable-quic",
    ]
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(
            executable_path=shutil.which("chromium"), args=[*quiet, "--no-first-run", "--disable-gpu"]
        )
        yield browser
        browser.close()
