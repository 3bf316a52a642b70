"""The input of docs/recipes.md. `python -m tests.recipes.topics HOST:PORT` loads it into a broker."""

import json
import random
import sys
from collections.abc import Iterator

from tests.support.kafka import Kafka
from tests.support.record import Record

START = 1_717_232_400_000
"""2024-06-01 09:00 UTC."""
HOUR = 3_600_000

TENANTS = {"megacorp": 24_000, "bigbox": 5_000, "airline": 900, "florist": 96, "beekeeper": 4}


def compact(**fields: object) -> bytes:
    return json.dumps(fields, separators=(",", ":")).encode()


def requests() -> Iterator[Record]:
    """Three hours of a web service, keyed by tenant. One tenant fails far more often than the others."""
    rng = random.Random(1)
    tenants = [tenant for tenant, count in TENANTS.items() for _ in range(count)]
    rng.shuffle(tenants)
    for n, tenant in enumerate(tenants):
        failed = rng.random() < (0.12 if tenant == "bigbox" else 0.02)
        value = compact(
            path=rng.choice(["/", "/cart", "/item", "/pay", "/search"]),
            status=503 if failed else 200,
            ms=10 + int(200 * rng.random() ** 3),
            user=f"u{int(500 * rng.random() ** 3)}@example.com",
        )
        headers = (("authorization", b"Bearer %08x" % rng.getrandbits(32)),)
        yield Record(tenant.encode(), value, headers, START + n * 3 * HOUR // len(tenants))


def dead_letters() -> Iterator[Record]:
    """Orders that a consumer gave up on, with the reason in a header. A flood of one hides the others."""
    rng = random.Random(2)
    letters = [(b"Timeout", compact(order=n, total=rng.randint(5, 500))) for n in range(4_800)]
    letters += [(b"UnknownCurrency", compact(order=n, currency="XBT")) for n in range(4_800, 4_997)]
    letters += [(b"ParseError", b'{"order":%d,"total":' % n) for n in range(4_997, 5_000)]
    rng.shuffle(letters)
    for n, (error, value) in enumerate(letters):
        yield Record(None, value, (("error", error),), START + n * 1000)


TOPICS = {"requests": requests, "orders.dlq": dead_letters}


def load(kafka: Kafka) -> None:
    for topic, records in TOPICS.items():
        kafka.produce(kafka.create_topic(topic, partitions=3), records())


if __name__ == "__main__":
    load(Kafka(sys.argv[1]))
