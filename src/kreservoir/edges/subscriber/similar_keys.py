"""Explains why a key has no snapshot, by looking at the keys that do have one.

A key must be given exactly as it is stored. These are the stored keys that a person may have meant:

    given       stored
    MegaCorp    megacorp                              another letter case, or spaces around it
    42          42.0, 042, or Java's binary long      another way to write the number
    /w==        base64:/w==                           a binary key, as JSON shows it
    megacorp    ["megacorp","5"], {"id":"megacorp"}   a part of a compound or JSON key
    shop        shop-a                                the start of a key
"""

import base64
from collections.abc import Collection, Iterable, Iterator
from contextlib import suppress
from decimal import Decimal
from itertools import chain
from uuid import UUID

import msgspec

from kreservoir.core.fields import document, number
from kreservoir.core.formats.compound_key import key_parts
from kreservoir.core.privacy.hashing import HASH
from kreservoir.core.records import Key
from kreservoir.edges.text.table import label_of

MAX_EXAMINED = 100_000
"""A hint is not worth a long wait, so the search gives up after this many keys or messages."""

NOTHING_YET = "with --final-only, a sampler publishes a window only when it is final"

_MAX_KEPT = 1000
"""For each kind of likeness. More are kept than shown, because tombstones may remove some."""
_MAX_SHOWN = 5
_MAX_LABEL_CHARS = 200
_SAME, _HAS_PART, _BEGINS = range(3)

_Form = Decimal | str | tuple["_Form", ...]
"""A key without the differences that people overlook."""
_decode_list = msgspec.json.Decoder(list[msgspec.Raw]).decode
_decode_object = msgspec.json.Decoder(dict[str, msgspec.Raw]).decode


class SimilarKeys:
    """Is told of each stored key, and remembers a bounded number that resemble one of the wanted keys."""

    def __init__(self, wanted: Collection[Key]) -> None:
        self.hashed = False
        """Whether some stored key is a hash, or has a hash as a part."""
        self.gave_up = False
        self._forms = set(chain.from_iterable(map(_given_forms, wanted)))
        self._starts = tuple(filter(None, (_text(key) for key in wanted if key)))
        self._found: list[set[Key]] = [set(), set(), set()]
        """The similar keys, by their likeness."""
        self._examined = 0

    def add(self, key: Key) -> None:
        self._examined += 1
        self.gave_up |= self._examined > MAX_EXAMINED
        if self.gave_up or key is None:
            return
        self.hashed = self.hashed or HASH.search(key) is not None
        if (likeness := self._likeness(key)) is not None and len(self._found[likeness]) < _MAX_KEPT:
            self._found[likeness].add(key)

    def add_all(self, keys: Iterable[Key]) -> "SimilarKeys":
        for key in keys:
            self.add(key)
            if self.gave_up:
                break
        return self

    def remove(self, key: Key) -> None:
        """Never suggest a key that has been erased or has expired."""
        for keys in self._found:
            keys.discard(key)

    def advice(self, if_hashed: str | None) -> str:
        """Return what to do about the missing key. `if_hashed` applies only if the stored keys are hashes."""
        # After giving up, a key that was found may have a tombstone in the part that was not examined.
        closest = [key for keys in self._found for key in sorted(filter(None, keys))]
        if closest and not self.gave_up:
            labels = ", ".join(_shortened(label_of(key)) for key in closest[:_MAX_SHOWN])
            more = " and more" if len(closest) > _MAX_SHOWN else ""
            return f"a key must be given whole and exactly, and these are like it: {labels}{more}"
        if self.hashed and if_hashed:
            return if_hashed
        if not (self._examined or self.gave_up):
            return f"no other key has one either ({NOTHING_YET})"
        unsearched = " (they could not all be searched for a similar one)" if self.gave_up else ""
        return f"check its spelling against the list of keys{unsearched}"

    def _likeness(self, key: bytes) -> int | None:
        parts = tuple(map(_form, key_parts(key) or _json_values(key)))
        if not self._forms.isdisjoint([_form(key), *_binary_forms(key), *([parts] if parts else [])]):
            return _SAME
        if not self._forms.isdisjoint([*parts, *(parts[:n] for n in range(1, len(parts)))]):
            return _HAS_PART
        starts = [_text(key), *(part for part in parts[:1] if isinstance(part, str))]
        return _BEGINS if any(start.startswith(self._starts) for start in starts) else None


def _text(key: bytes) -> str:
    return key.decode(errors="surrogateescape").strip().strip('"').casefold()


def _form(key: Key) -> _Form:
    if key is None:
        return "null"
    text = _text(key)
    as_number = number.as_decimal(text.encode(errors="surrogateescape"))
    return text if as_number is None else as_number


def _given_forms(key: Key) -> Iterator[_Form]:
    """A compound key may be given with spaces, with bare numbers, or without its brackets and quotes."""
    yield _form(key)
    if key and (values := _json_values(key) or key.strip(b"[]").split(b",")) != [key]:
        yield tuple(map(_form, values))


def _json_values(key: bytes) -> list[Key]:
    """Return the elements of a JSON array, or the values in a JSON object."""
    with suppress(ValueError, RecursionError):
        if key.startswith(b"["):
            return list(map(document.text_of, _decode_list(key)))
        if key.startswith(b"{") and _decode_object(key):
            return [document.text_of(leaf) for _, leaf in document.leaves(key)]
    return []


def _binary_forms(key: bytes) -> Iterator[_Form]:
    if label_of(key).startswith("base64:"):
        yield _form(base64.b64encode(key))
        if len(key) in (4, 8):
            yield Decimal(int.from_bytes(key, signed=True))
        if len(key) == 16:
            yield str(UUID(bytes=key))


def _shortened(label: str) -> str:
    return label if len(label) <= _MAX_LABEL_CHARS else f"{label[:_MAX_LABEL_CHARS]}..."
