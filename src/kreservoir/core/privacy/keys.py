"""A reservoir's key under `--hash`: each of its sources that a hash covers is replaced by that hash."""

from base64 import b64decode
from collections.abc import Collection
from contextlib import suppress
from itertools import product

import msgspec

from kreservoir.core.fields.source import Source
from kreservoir.core.log import Key
from kreservoir.core.privacy.hashing import Hasher
from kreservoir.core.privacy.selector import Selector
from kreservoir.core.sampler.definition import Definition

_MAX_SOURCES = 10
_parts = msgspec.json.Decoder(list[str | None]).decode


def hashed_sources(definition: Definition) -> list[bool]:
    """For each source of `--key-by`, whether it is hashed."""
    hashes = [Selector.parse(text) for text in definition.hash]
    places = [Selector.of(Source.parse(text)) for text in definition.key_by]
    return [place is not None and any(it.covers(place) for it in hashes) for place in places]


def hashed_key(key: Key, hashed: list[bool], hasher: Hasher) -> Key:
    """A key of several sources is a JSON array. One of another shape names no reservoir, and stays itself."""
    if key is None or not any(hashed):
        return key
    if len(hashed) == 1:
        return hasher(key)
    with suppress(ValueError):
        parts = zip(_parts(key), hashed, strict=True)
        return msgspec.json.encode(
            [hasher(_bytes(it)).decode() if hide and it is not None else it for it, hide in parts]
        )
    return key


def _bytes(part: str) -> bytes:
    if part.startswith("base64:"):
        with suppress(ValueError):
            return b64decode(part.removeprefix("base64:"), validate=True)
    return part.encode()


def spellings(plain: Collection[Key], secret: str | None) -> frozenset[Key]:
    """Every way that these keys may be stored, for a reader who does not know which sources are hashed."""
    found = set(plain)
    if secret:
        hasher = Hasher(secret)
        for key in filter(None, plain):
            found.add(hasher(key))
            with suppress(ValueError):
                if 1 < (sources := len(_parts(key))) <= _MAX_SOURCES:
                    choices = product((False, True), repeat=sources)
                    found.update(hashed_key(key, list(hashed), hasher) for hashed in choices)
    return frozenset(found)
