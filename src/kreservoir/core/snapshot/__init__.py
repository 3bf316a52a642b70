"""Snapshots as a subscriber holds them: joined from their parts, merged, as tables, and ready for questions."""

from kreservoir.core.formats.message import SampledRecord, Window
from kreservoir.core.snapshot.snapshot import NotASnapshot, Snapshot

__all__ = ["NotASnapshot", "SampledRecord", "Snapshot", "Window"]
"""Released under this path, which pickles name too."""
