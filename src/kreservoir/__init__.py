"""An exact, fair, fixed-size sample of every key in a Kafka topic."""

from importlib import import_module
from typing import TYPE_CHECKING

__all__ = ["Reservoir", "Snapshot", "latest", "merge", "sample", "subscribe"]

if TYPE_CHECKING:
    from kreservoir.core.algorithm_r import sample
    from kreservoir.core.reservoir import Reservoir
    from kreservoir.core.snapshot.merging import merge
    from kreservoir.core.snapshot.snapshot import Snapshot
    from kreservoir.edges.subscriber.subscriber import latest, subscribe
else:
    # Each name is imported on first use, so that `kreservoir --help` loads neither numpy nor Kafka's client.
    _MODULES = {
        "Reservoir": "core.reservoir",
        "Snapshot": "core.snapshot.snapshot",
        "latest": "edges.subscriber.subscriber",
        "merge": "core.snapshot.merging",
        "sample": "core.algorithm_r",
        "subscribe": "edges.subscriber.subscriber",
    }

    def __getattr__(name):
        if name not in _MODULES:
            raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
        return getattr(import_module(f"{__name__}.{_MODULES[name]}"), name)

    def __dir__():
        return sorted([*globals(), *__all__])
