"""A glance at many documents at once, which spares an order the walk through nearly all of them."""

import re
from collections.abc import Iterable, Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from kreservoir.core.privacy.selector import Path, fold
from kreservoir.core.privacy.walk import OTHER_IMAGE

# After a name: a string that holds no document, or a number or a literal. Both groups are empty for any other
# value, and for what only looks like a member, within a string.
_SCALAR = rb"""(?:"\s*:\s*(?:"(?!\s*[\[{])([^"\n]*)"|([^\s"\[{,}\]]+)|)|["']{0,16}\s{0,16}[:=])"""


class Glance(NamedTuple):
    values: list[bytes]
    """Of every member whose name ends as the path does, wherever it is."""
    places: list[int]
    """Where each of them is, for `Lines.rows`."""
    unclear: set[int]
    """The documents in which a walk might find more."""


class Lines:
    """What is said of a payload that is not JSON means nothing."""

    def __init__(self, payloads: Sequence[bytes]) -> None:
        self._payloads = payloads
        self._joined = b"\n".join(payloads)

    def glance(self, path: Path) -> Glance:
        """The path's names are folded."""
        name = path[-1] if path else None
        if not isinstance(name, str) or not name.isascii() or name in OTHER_IMAGE:
            return Glance([], [], set(range(len(self._payloads))))
        joined, plain = self._joined, name.encode()
        members = list(re.finditer(re.escape(plain) + _SCALAR, self._lowered))
        spans = [member.span(member.lastindex) for member in members if member.lastindex]
        unclear = self.rows(member.start() for member in members if not member.lastindex)
        if b"\\" in joined or not joined.isascii():
            unclear.update(row for row, payload in enumerate(self._payloads) if _disguises(payload, plain))
        return Glance([joined[start:stop] for start, stop in spans], [start for start, _ in spans], unclear)

    def rows(self, places: Iterable[int]) -> set[int]:
        found = list(places)
        return set(self._ends.searchsorted(found, side="right").tolist()) if found else set()

    @cached_property
    def _lowered(self) -> bytes:
        return self._joined.lower()

    @cached_property
    def _ends(self) -> NDArray[np.int64]:
        return np.cumsum([len(payload) + 1 for payload in self._payloads])


def _disguises(payload: bytes, name: bytes) -> bool:
    """Whether an escape, or a letter such as ß that folds to others, may hide a name or a value."""
    if b"\\" in payload:
        return True
    if payload.isascii():
        return False
    folded = fold(payload.decode(errors="replace")).encode()
    return folded.count(name) != payload.lower().count(name)
