"""What a subscriber does with snapshots: join their parts, merge windows, and turn them into tables."""

from kreservoir.core.formats.message import SampledRecord, Window
from kreservoir.core.snapshot.snapshot import NotASnapshot, Snapshot

__all__ = ["NotASnapshot", "SampledRecord", "Snapshot", "Window"]
"""Earlier releases exported these names from here, and their pickles refer to this path."""
