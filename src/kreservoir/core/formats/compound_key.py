"""Reads the key of a sampler with several `--key-by` sources, which is the text of a JSON array."""

import msgspec

from kreservoir.core.formats.message import parse_key_text
from kreservoir.core.records import Key

_decode = msgspec.json.Decoder(list[str | None]).decode


def key_parts(key: Key) -> list[Key]:
    """Return the value of each source, or nothing if this is not a compound key."""
    if key is None or not key.startswith(b"["):
        return []
    try:
        return [None if part is None else parse_key_text(part) for part in _decode(key)]
    except ValueError:
        return []
