"""What a sampler will cost in its first day, from a count of its input's keys.

The constants are fitted to the benchmark (docs/performance.md). It assumes that the traffic stays as it is.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from kreservoir.edges.service.key_count import KeyCount
from kreservoir.stages.plan import Plan

DAY_S = 86_400

_IDLE_BYTES = 100 << 20
_MEMORY_PER_STATE = 3
"""While catching up, until `--memory` is reached."""
_DISK_PER_STATE = 2
_PLACE_BYTES, _RESERVOIR_BYTES = 170, 100
"""What a stored record and a reservoir take beside the records' own bytes."""

# From here on, bytes are compressed.
_PACKED_PLACE_BYTES = 20
_SNAPSHOT_BYTES = 60
_CHANGE_BYTES = 60
"""A count in the shuffle, and a head in the state."""
_NEWCOMER_COPIES = 4
"""In the shuffle, in an addition, and in bases that are written anew."""

Floats = NDArray[np.float64]


class Forecast(NamedTuple):
    memory_bytes: float
    disk_bytes: float
    internal_bytes: float | None
    output_bytes: float | None
    """Written to one replica of the topics. None if the input's rate is not known."""


def forecast(count: KeyCount, plan: Plan, memory_bytes: int, period_s: float = DAY_S) -> Forecast:
    """For the period after it has caught up with the input."""
    size, windows = plan.definition.size, plan.definition.windows
    keys, shares = _classes(count)
    rates = shares * (count.per_second or 0.0)
    seen = shares * count.kept / count.share
    if windows:
        window_s, slide_s = windows.length_ms / 1000, windows.slide_ms / 1000
        seen = rates * window_s if count.per_second else seen
        begun, filling = period_s / slide_s, window_s / slide_s
        present = math.ceil((window_s + windows.grace_ms / 1000) / slide_s)
        held, newcomers = np.minimum(seen, size), begun * _entered(seen, size)
        finals = begun * -np.expm1(-seen)
    else:
        filling = present = 1
        later = seen + rates * period_s
        held, newcomers = np.minimum(later, size), _entered(later, size) - _entered(seen, size)
        finals = np.zeros_like(seen)

    record_bytes = count.record_bytes + _PLACE_BYTES
    state_bytes = present * float(keys @ (held * record_bytes + np.minimum(held, 1) * _RESERVOIR_BYTES))
    room = min(_IDLE_BYTES + _MEMORY_PER_STATE * state_bytes, memory_bytes), _DISK_PER_STATE * state_bytes
    if not count.per_second:
        return Forecast(*room, None, None)

    changes = filling * period_s / plan.interval_s * -np.expm1(-rates * plan.interval_s)
    published = changes * (not plan.final_only)
    if plan.refresh_s:
        by_tenths = newcomers / np.maximum(held / 10, 1)
        published = np.minimum(published, filling * period_s / plan.refresh_s + by_tenths)
    packed = count.packed_bytes + _PACKED_PLACE_BYTES
    internal = changes * _CHANGE_BYTES + newcomers * packed * _NEWCOMER_COPIES
    output = (published + finals) * (_SNAPSHOT_BYTES + np.maximum(held, 1) * packed)
    return Forecast(*room, float(keys @ internal), float(keys @ output))


def _classes(count: KeyCount) -> tuple[Floats, Floats]:
    """How many keys there are of each frequency, and the share of the records that each of them gets."""
    keys = np.array(list(count.frequencies.values()), np.float64)
    shares = np.array(list(count.frequencies), np.float64) / count.kept
    if not (unseen := count.keys - count.keys_seen):
        return keys, shares
    # After Good and Turing: the keys that were missed get what those seen once got, in the part not read.
    missed = count.frequencies[1] / count.kept * (1 - count.share)
    return np.append(keys, unseen), np.append(shares * (1 - missed), missed / unseen)


def _entered(seen: Floats, size: int) -> Floats:
    """How many of a reservoir's first records were ever in its sample: the n-th enters with chance k/n."""
    return np.where(seen <= size, seen, size * (1 + np.log(np.maximum(seen, size) / size)))
