"""The limit on the work that one record may cause.

A few compressed kilobytes can hold millions of values, and Python takes microseconds over each. So the code
that visits values one by one counts its steps, and gives up at a limit. It counts steps and not seconds, so
that every replica, and `verify`, gives up on the same records.
"""

from kreservoir.core.fields import document

MAX_STEPS = 200_000
"""This many steps take about a second."""
CHECK_STEPS = 50_000
"""The checks for mistyped paths walk a record once for each path, and lose little by skipping a large one."""
BYTES_PER_STEP = 64
MAX_PAYLOAD_BYTES = 8 << 20
"""Masks and erasure rules do not look into a larger payload, since they hold several copies of it as text."""


class OverBudgetError(Exception):
    """A record needs more work than its `Budget` allows."""


class Budget:
    __slots__ = ("steps",)

    def __init__(self, steps: int = MAX_STEPS) -> None:
        self.steps: float = steps

    def spend(self, steps: int, size: int = 0) -> None:
        """Pay for some steps, and for reading `size` bytes. Raise `OverBudgetError` if too little is left."""
        self.steps -= steps + size / BYTES_PER_STEP
        if self.steps < 0:
            raise OverBudgetError


def check_size(payload: bytes) -> None:
    """Raise `OverBudgetError` if a payload is too large for a mask or an erasure rule to look into."""
    # A payload that is too large to be repaired may have fields all the same.
    is_large = len(payload) > document.MAX_REWRITTEN_BYTES
    if is_large and (len(payload) > MAX_PAYLOAD_BYTES or not document.is_json(payload)):
        raise OverBudgetError
