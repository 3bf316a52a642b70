"""A reservoir's key under `--hash`: each of its sources that a hash covers is replaced by that hash."""

from base64 import b64decode
from contextlib import suppress

import msgspec

from kreservoir.core.fields.source import Source
from kreservoir.core.log import Key
from kreservoir.core.privacy.hashing import Hasher
from kreservoir.core.privacy.selector import Selector
from kreservoir.core.sampler.definition import Definition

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
