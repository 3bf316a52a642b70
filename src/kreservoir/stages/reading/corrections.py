"""Where a sampler that release 1 created now reads its input otherwise than it did then."""

import logging
from collections.abc import Iterable, Sequence

from kreservoir.core.fields import times
from kreservoir.core.fields.batch import Fields
from kreservoir.core.fields.consumed import Decoder
from kreservoir.core.fields.filter import Filter
from kreservoir.core.fields.source import Source

log = logging.getLogger(__name__)

_LOOKED_AT = 64
"""Times, in a batch. A producer spells all of its times alike."""


class Corrections:
    def __init__(self, time_by: Source | None, where: Sequence[Filter], decoder: Decoder | None) -> None:
        self._time_by = time_by
        self._timed = [each for each in where if each.time is not None]
        self._decoder = decoder
        self._watching = False
        self.met: list[str] = []

    def watch(self) -> None:
        """Call it if release 1 created the sampler. The first correction that is met is then logged."""
        self._watching = True
        if self._decoder:
            self._decoder.comparing = True

    def observe(self, fields: Fields) -> None:
        if not self._watching:
            return
        self.note(fields.notes.readings)
        if self._time_by and any(map(_is_newly_read, fields.some_texts(self._time_by, _LOOKED_AT))):
            self.note(["the spelling of its times"])
        for where in self._timed:
            if any(_compares_otherwise(where, it) for it in fields.some_texts(where.source, _LOOKED_AT)):
                self.note(["times in a filter"])

    def note(self, readings: Iterable[str] = ()) -> None:
        """The decoder's are noted with them."""
        if not self._watching:
            return
        for reading in sorted({*readings, *(self._decoder.readings if self._decoder else ())}):
            if reading not in self.met:
                self.met.append(reading)
                if len(self.met) == 1:
                    log.warning("%s", self.explanation)

    @property
    def explanation(self) -> str | None:
        """For the log, and for `verify` when samples differ."""
        if not self.met:
            return None
        return (
            f"Release 1 created this sampler, and misread or could not read: {', '.join(self.met)}. "
            "Records that it sampled stay as it read them, often under the key null, and later ones are "
            "read correctly. So `verify` finds a difference until `kreservoir reset`, or a new --name."
        )


def _is_newly_read(text: bytes) -> bool:
    return not times.is_epoch_or_iso(text) and times.instant(text) is not None


def _compares_otherwise(where: Filter, text: bytes) -> bool:
    """Release 1 compared the two as text."""
    time, literal = times.instant(text), str(where.literal).encode()
    if time is None or where.time is None:
        return False
    return (time > where.time, time == where.time) != (text > literal, text == literal) or text[:1] in b"[{"
