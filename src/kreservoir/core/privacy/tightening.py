"""The changes that a sampler takes in place: those that can be carried out on what it has stored."""

from collections.abc import Iterator, Sequence

import msgspec

from kreservoir.core.errors import BadSettings
from kreservoir.core.privacy.hashing import SECRET
from kreservoir.core.privacy.keys import hashed_sources
from kreservoir.core.privacy.selector import Selector
from kreservoir.core.sampler.definition import Definition

_CHANGEABLE = ("size", "redact", "redact_pattern", "keep", "hash", "hash_fingerprint")


def tightens(definition: Definition, stored: Definition, name: str) -> bool:
    """False if the two sample alike. True if `definition` differs only by more masking or a smaller size.

    Raises `BadSettings`, with the reason, for any other difference.
    """
    unchanged = {field: getattr(stored, field) for field in _CHANGEABLE}
    changes = msgspec.structs.replace(definition, **unchanged).changes(stored)
    if refused := [*_loosenings(definition, stored), *changes]:
        raise BadSettings(
            f"the sampler {name!r} was created with other settings: {'; '.join(refused)}. "
            "Go back to the old settings, use a new --name, or start again with `kreservoir reset`."
        )
    return any(_loosenings(stored, definition))


def _loosenings(new: Definition, old: Definition) -> Iterator[str]:
    if new.size > old.size:
        yield f"--size was {old.size} and is now {new.size}, but the records that were passed over are gone"
    masked = "but stored records cannot be unmasked"
    for text in _uncovered(old.redact, new.redact):
        yield f"--redact {text} was set and is now not, {masked}"
    for text in _uncovered(old.hash, (*new.hash, *new.redact)):
        yield f"--hash {text} was set and is now not, {masked}"
    for text in sorted(set(old.redact_pattern) - set(new.redact_pattern)):
        yield f"--redact-pattern {text!r} was set and is now not, {masked}"
    if old.keep and not new.keep:
        yield "--keep was set and is now not, but the fields that it dropped are gone"
    for text in _uncovered(new.keep, old.keep) if old.keep else ():
        yield f"--keep {text} is new, but stored records have lost that field"
    if old.hash and new.hash and old.hash_fingerprint != new.hash_fingerprint:
        yield f"{SECRET} has changed, so new hashes would not match the stored ones"
    for text, was, now in zip(new.key_by, hashed_sources(old), hashed_sources(new), strict=True):
        if now and not was:
            yield f"--hash now covers the reservoir's key, {text}, which would rename every reservoir"


def _uncovered(texts: Sequence[str], by: Sequence[str]) -> list[str]:
    selectors = [Selector.parse(text) for text in by]
    return [text for text in texts if not any(it.covers(Selector.parse(text)) for it in selectors)]
