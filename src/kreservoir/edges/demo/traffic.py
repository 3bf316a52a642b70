"""Generated requests to a shop. Its largest tenant floods the topic, and the smallest sends five records."""

import random
import time
from collections.abc import Iterator
from itertools import count, repeat
from typing import NamedTuple

import msgspec

from kreservoir.core.records import Key

_TICKS_PER_S = 20
_BACKLOG_PER_TICK = 20_000
_POOL_SIZE = 4000
"""Values are drawn from a fixed pool, since generating each one would cost more than sampling it."""


class Tenant(NamedTuple):
    name: str
    per_second: int
    backlog: int = 0
    """The number of records that the tenant sends at the start, on top of its rate."""


TENANTS = (
    Tenant("megacorp", 50_000, backlog=1_000_000),
    Tenant("bigbox", 8_000),
    Tenant("airline", 1_500),
    Tenant("grocer", 300),
    Tenant("bookshop", 40),
    Tenant("florist", 4, backlog=8),
    Tenant("bakery", 1, backlog=6),
    Tenant("beekeeper", 0, backlog=5),
)


def generate(duration_s: float) -> Iterator[tuple[Key, bytes]]:
    """Yield keys and values at the tenants' rates. If the caller is slower, all tenants slow down alike."""
    rng = random.Random(0)
    requests = [_request(rng) for _ in range(_POOL_SIZE)]
    started = time.monotonic()
    for tick in count():
        for tenant in TENANTS:
            values = rng.choices(requests, k=_total_sent(tenant, tick + 1) - _total_sent(tenant, tick))
            yield from zip(repeat(tenant.name.encode()), values)
        elapsed_s, due_s = time.monotonic() - started, (tick + 1) / _TICKS_PER_S
        if max(elapsed_s, due_s) >= duration_s:
            return
        time.sleep(max(0.0, due_s - elapsed_s))


def _total_sent(tenant: Tenant, ticks: int) -> int:
    return min(tenant.backlog, ticks * _BACKLOG_PER_TICK) + ticks * tenant.per_second // _TICKS_PER_S


def _request(rng: random.Random) -> bytes:
    status = rng.choices([200, 404, 500, 503], [90, 5, 3, 2])[0]
    request = {
        "path": rng.choice(["/", "/search", "/item", "/cart", "/pay"]),
        "status": status,
        "ms": 1 + round(rng.lognormvariate(6.0 if status >= 500 else 3.5, 0.7)),
        "user": f"u{rng.randrange(1000)}@example.com",
    }
    return msgspec.json.encode(request)
