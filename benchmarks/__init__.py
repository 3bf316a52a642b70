"""Measures the speed and memory of kreservoir, and of the programs that it is compared with, its "peers".

docs/performance.md has the method and the results.
"""

from tests.support.broker import ROOT

CACHE = ROOT / ".cache" / "bench"
