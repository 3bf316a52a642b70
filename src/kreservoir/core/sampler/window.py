"""Tumbling and sliding windows, aligned to the epoch. All times are epoch milliseconds."""

from dataclasses import dataclass

MAX_PANES = 1000
"""Per window. A record changes one snapshot for each, so this bounds the output that one record can cause."""


@dataclass(frozen=True, slots=True)
class Windows:
    """Windows that start every `slide_ms`. Pane `n` is the time [n * slide, (n + 1) * slide)."""

    length_ms: int
    slide_ms: int
    grace_ms: int

    def starts(self, pane: int, first_open: int) -> range:
        """The starts of the windows that hold a pane, leaving out those before `first_open`."""
        last = pane * self.slide_ms
        return range(max(last - self.length_ms + self.slide_ms, first_open), last + 1, self.slide_ms)

    def first_open(self, watermark: int) -> int:
        """The start of the earliest window that is not final at a watermark."""
        return ((watermark - self.grace_ms - self.length_ms) // self.slide_ms + 1) * self.slide_ms
