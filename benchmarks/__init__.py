"""kreservoir's speed and memory beside its peers'. docs/performance.md has the method and the figures."""

from tests.support.broker import ROOT

CACHE = ROOT / ".cache" / "bench"
